"""Codes for a missing value that are small numbers: beside a short scale, or beside doses.

They lie too near the other values to stand out as -999 does, so the other values' pattern tells.
"""

from collections.abc import Mapping

import numpy as np

from tdg.algebra.arrays import Floats, Indices, Mask
from tdg.encode.profile import Profiles

_GREATEST_CODE = 9  # of either sign
_HIGH_CODES = {7, 8, 9}  # "not applicable", "don't know" and "refused" in many surveys
_LONGEST_SCALE = 10
_LEAST_CODED = 2  # rows; one may be a slip
_EXPECTED_IN_GAP = 5  # rows; a count would leave such a gap empty less than once in 100
_LOPSIDED = 3  # a scale that goes this many times as far above zero as below is not bipolar

_DOSES = (0, 1, 2)
_LEAST_MARKERS = 5  # that share a code
_AGREEING = 0.9  # of the markers with a value outside the doses, the share that have the same one
_MOST_FAILED = 0.25  # of all calls; a commoner value is part of the coding
# A 3 may be the top of a questionnaire's scale. There it is commoner in items with more 2s.
_LEAST_MARKERS_FOR_3, _MOST_CORRELATED = 50, 0.3


def may_be_scales(profiles: Profiles, sample: Floats) -> Mask:
    """The columns of small whole numbers that `scale_codes` should see in full."""
    low, high = profiles.minimum, profiles.maximum
    is_small = (
        (low >= -_GREATEST_CODE) & (high <= _LONGEST_SCALE) & (low % 1 == 0) & (high % 1 == 0)
    )
    found = is_small & (((low < 0) & (high > -low)) | (low < -_DOSES[-1]) | np.isin(high, (8, 9)))
    found[found] = ~(sample[found] % 1 > 0).any(axis=1)
    return np.asarray(found)


def scale_codes(rows: Mapping[float, int]) -> set[float]:
    """The codes beside a scale that starts at 0 or 1. `rows` counts every value of a column."""
    if any(value % 1 or not -_GREATEST_CODE <= value <= _LONGEST_SCALE for value in rows):
        return set()
    bottom = top = 0 if 0 in rows else 1
    while top + 1 in rows:
        top += 1
    above, below = {value for value in rows if value > top}, {value for value in rows if value < 0}
    if bottom not in rows or top == bottom or not above <= _HIGH_CODES:
        return set()

    def stand_apart(codes: set[float], end: int) -> bool:
        nearest = min(codes, key=lambda code: abs(code - end))
        coded = sum(rows[code] for code in codes)
        expected = (abs(nearest - end) - 1) * np.sqrt(rows[end] * coded / len(codes))
        return coded >= _LEAST_CODED and bool(expected >= _EXPECTED_IN_GAP)

    found = above if above - {min(_HIGH_CODES)} and stand_apart(above, top) else set()
    is_bipolar = {-value for value in below} >= set(range(1, top + 1))
    if below and not is_bipolar:
        is_lopsided = top >= -_LOPSIDED * min(below) and sum(rows[v] for v in below) >= _LEAST_CODED
        found |= below if is_lopsided or stand_apart(below, bottom) else set()
    return found


def dose_code(profiles: Profiles, sample: Floats) -> tuple[float, Indices]:
    """The one value outside 0, 1 and 2 that recurs across markers, and those markers, if any."""
    low, high = profiles.minimum[:-1], profiles.maximum[:-1]
    is_low, is_high = (low < 0) & np.isin(high, _DOSES), np.isin(low, _DOSES) & (high > _DOSES[-1])
    columns = np.flatnonzero(is_low | is_high)
    if not (high[columns] >= _DOSES[-1]).any():  # as where the doses are -1, 0 and 1
        return np.nan, columns[:0]
    codes, values = np.where(is_low, low, high)[columns], sample[columns]
    is_whole = ~(values > np.floor(values)).any(axis=1) & (codes % 1 == 0)
    columns, codes, values = columns[is_whole], codes[is_whole], values[is_whole]
    if len(columns) < _LEAST_MARKERS:
        return np.nan, columns[:0]
    different, times = np.unique(codes, return_counts=True)
    code = float(different[times.argmax()])
    shares = np.array([(values == each).mean(axis=1) for each in (code, _DOSES[-1])])
    is_pure = ((values == code) | np.isin(values, _DOSES) | np.isnan(values)).all(axis=1)
    agrees = is_pure & (codes == code)
    failed, twos = shares[:, agrees]
    is_code = agrees.sum() >= _LEAST_MARKERS and agrees.sum() >= _AGREEING * is_pure.sum()
    is_code = is_code and failed.mean() <= _MOST_FAILED and 2 * (twos > 0).sum() >= len(twos)
    if is_code and code == _DOSES[-1] + 1:
        is_many = len(twos) >= _LEAST_MARKERS_FOR_3 and agrees.mean() >= _AGREEING
        is_code = is_many and _correlation(failed, twos) < _MOST_CORRELATED
    return code, columns[agrees] if is_code else columns[:0]


def _correlation(left: Floats, right: Floats) -> float:
    spread = left.std() * right.std()
    return float(np.mean((left - left.mean()) * right) / spread) if spread else 0.0
