"""Values that stand apart from the rest of their column: missing-value codes, and wild values.

The profiles show which columns may hold one. Only those are read again, for their exact tails.
"""

from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import takewhile
from string import digits

import numpy as np
from scipy import sparse

from tdg.algebra.arrays import Floats, Indices, Mask
from tdg.checks.small_codes import dose_code, may_be_scales, scale_codes
from tdg.encode.census import usable
from tdg.encode.encoder import Encoder
from tdg.encode.profile import Profile, Profiles, count_distinct, has_long_tail
from tdg.errors import Note, count
from tdg.system import runtime
from tdg.table.kinds import shown
from tdg.table.source import Piece, Source

_NINES = [10**digits - 1 for digits in range(1, 10)]
_SURVEY = [n - less for n in _NINES[1:5] for less in (1, 2)] + [77, 88, 777, 888, 7777, 8888]
_DECIMALS = [n + part for n in _NINES[1:5] for part in (0.9, 0.99)]
_FILL = [32767, 32768, 65535, 2**31 - 1, 2**31, 1e20, 1e30, 9.96921e36, 3.4028235e38]
# Sorted, in single precision, so that -99.9 is found in either width of float.
_CODES = np.unique(np.array([*_NINES, *_SURVEY, *_DECIMALS, *_FILL], np.float32))
_PLAIN_CODE = 99  # from here on, one occurrence is telling; a lone 9 or 88 may well be a value

# The gap that sets a value apart, in ranges of the others: (ordinarily, beside a long tail).
_CODE_GAP = (1, 3)
_WILD_GAP = (2, 10)
_CODE_RATIO = 1.5  # a positive code is at least this many times the others: no year 99 after 95
_STEPS = 5  # a code below a column that is never negative lies this many of its steps away
_NEIGHBOURS = 10  # distinct values that show what a step is
_MOST_WILD = 5  # rows; more than that, or than one in `_LEAST_ROWS`, are a population
_LEAST_ROWS = 20
_VARIANCE_SHARE = 0.05  # a wild value with less of its column's variance does little harm
_TAIL = 24  # distinct values kept at each end: the codes or wild values, and their neighbours
_MOST_SUSPECTS = 200  # columns that are read again
_NAMED = 3  # columns in one warning


@dataclass(frozen=True)
class Value:
    """One value of a column, its `rows`, and the piece and the row in it where it first occurs."""

    value: float
    rows: int
    first: tuple[int, int]


@dataclass(frozen=True)
class _Apart:
    """The `codes` and `wild` values of a column, whose other values span `low` to `high`."""

    column: int
    codes: list[Value]
    wild: list[Value]
    low: float
    high: float


def is_code(values: Floats) -> Mask:
    """Which values are among those that stand for missing by custom, such as -999 and 99."""
    with np.errstate(over="ignore"):
        size = np.abs(values).astype(np.float32)
    return np.asarray(_CODES[np.searchsorted(_CODES[:-1], size)] == size)


def find_outliers(
    source: Source, encoder: Encoder, profiles: Profiles, sample: Floats, rows: int
) -> tuple[Profiles, list[Note]]:
    """The warnings, and the profiles with `low` and `high` short of the values warned of.

    `sample` holds each column's sorted sample.
    """
    code, markers = dose_code(profiles, sample)
    is_scale = may_be_scales(profiles, sample) & (np.array(profiles.kinds) == "number")
    suspects = _suspects(profiles, sample, rows, is_scale, markers)
    columns = np.sort(suspects[:_MOST_SUSPECTS])
    if not len(columns):
        return profiles, []
    tails: list[list[Value]] = [[] for _ in columns]
    read = partial(_tails, encoder, columns)
    for part in runtime.current().mapper(read, list(enumerate(source.pieces))):
        tails = [_merged(*pair) for pair in zip(tails, part, strict=True)]
    low, high, found = profiles.low.copy(), profiles.high.copy(), []
    for column, tail in zip(columns, tails, strict=True):
        profile = profiles[profiles.names[column]]
        small = scale_codes({v.value: v.rows for v in tail}) if is_scale[column] else set()
        small |= {code} if column in markers else set()
        apart = _set_apart(column, tail, profile, rows * (1 - profile.missing_share), small)
        if apart.codes or apart.wild:
            low[column], high[column] = apart.low, apart.high
            found.append(apart)
    found.sort(key=lambda apart: apart.column != len(profiles) - 1)  # the response comes first
    report = _Report(source, encoder, profiles, len(suspects) > len(columns))
    return replace(profiles, low=low, high=high), report.codes(found) + report.wild(found)


def _suspects(
    profiles: Profiles, sample: Floats, rows: int, is_scale: Mask, markers: Indices
) -> Indices:
    """The columns whose extremes lie far enough from their middle, the farthest first.

    Those that may be a short scale are among them, and so are the `markers` that share a code.
    """
    lower, _, median, _, upper = profiles.quantiles.T
    low, high = profiles.minimum, profiles.maximum
    kinds, distinct = np.array(profiles.kinds), count_distinct(sample)
    with np.errstate(divide="ignore", invalid="ignore"):
        reach = np.maximum(high - median, median - low) / profiles.deviation
    is_far = np.maximum(high - upper, lower - low) >= _WILD_GAP[0] * (upper - lower)
    is_dosage = (low >= 0) & (high <= 2) & (distinct <= 3)  # of a rare allele, or an indicator
    wild = is_far & (reach**2 >= _VARIANCE_SHARE * rows) & ~is_dosage & (rows >= _LEAST_ROWS)
    ends_high = _stands_alone(high, sample, (high > 0) & is_code(high))
    is_minus_one = (low == -1) & (distinct > _NEIGHBOURS)
    ends_low = _stands_alone(low, sample, ((low < 0) & is_code(low)) | is_minus_one)
    coded = (ends_high | ends_low) & (kinds == "number") & (low < high)
    coded[markers] = True
    suspects = np.flatnonzero((wild & (kinds != "category")) | coded | is_scale)
    is_feature = suspects != len(profiles) - 1
    return suspects[np.lexsort((-reach[suspects], ~coded[suspects], is_feature))]


def _stands_alone(extreme: Floats, sample: Floats, among: Mask) -> Mask:
    """Which of the columns `among` have no sampled value but codes anywhere near their extreme."""
    values, alone = sample[among], among.copy()
    share = values / extreme[among, None]
    alone[among] = ~((share > 1 / _CODE_RATIO) & (share < 1) & ~is_code(values)).any(axis=1)
    return alone


def _tails(encoder: Encoder, columns: Indices, numbered: tuple[int, Piece]) -> list[list[Value]]:
    """The least and the greatest values of some columns of [X, y], in one piece."""
    number, piece = numbered
    features = columns[columns < len(encoder.origins)]
    origins = np.unique(encoder.origins[features])
    narrow = encoder.of_features([encoder.features[i] for i in origins])
    places = np.searchsorted(np.flatnonzero(np.isin(encoder.origins, origins)), features)
    tails: list[list[Value]] = [[] for _ in columns]
    start = 0
    for batch, x, where in narrow.batches(piece, encoder.roles):
        y, w = encoder.outcomes(batch, where)
        keep = usable(encoder.levels(batch), y, w)
        chosen = x[:, places].toarray() if sparse.issparse(x) else x[:, places]
        for i, values in enumerate([*chosen.T, y][: len(columns)]):
            rows = np.flatnonzero(keep & ~np.isnan(values) & _could_enter(tails[i], values))
            found, first, times = np.unique(values[rows], return_index=True, return_counts=True)
            new = [
                Value(float(found[j]), int(times[j]), (number, start + int(rows[first[j]])))
                for j in _ends(len(found))
            ]
            tails[i] = _merged(tails[i], new)
        start += len(y)
    return tails


def _could_enter(tail: list[Value], values: Floats) -> Mask | bool:
    if len(tail) < 2 * _TAIL:
        return True
    return np.asarray((values <= tail[_TAIL - 1].value) | (values >= tail[-_TAIL].value))


def _ends(size: int) -> list[int]:
    return [*range(min(_TAIL, size)), *range(max(_TAIL, size - _TAIL), size)]


def _merged(earlier: list[Value], later: list[Value]) -> list[Value]:
    known = {found.value: found for found in earlier}
    for new in later:
        old = known.get(new.value)
        known[new.value] = replace(old, rows=old.rows + new.rows) if old else new
    values = sorted(known)
    return [known[values[j]] for j in _ends(len(values))]


def _set_apart(
    column: int, tail: list[Value], profile: Profile, rows: float, small: set[float]
) -> _Apart:
    """Peel off a column's sorted `tail` its codes, the `small` ones too, then wild values."""
    median = profile.quantiles[2]
    codes = _codes(tail, median) if profile.kind == "number" else []
    codes = [found for found in tail if found in codes or found.value in small]
    rest = [found for found in tail if found not in codes]
    if not small and codes and profile.kind == "number":  # 8 and 9 may stand beside 99
        small = scale_codes({found.value: found.rows for found in rest})
        codes += [found for found in rest if found.value in small]
        rest = [found for found in rest if found.value not in small]
    wild = _wild(rest, median, min(_MOST_WILD, int(rows / _LEAST_ROWS)))
    share = sum(found.rows * (found.value - median) ** 2 for found in wild) / rows
    if not codes and share < _VARIANCE_SHARE * profile.deviation**2:
        wild = []
    rest = [found for found in rest if found not in wild]
    return _Apart(column, codes, wild, rest[0].value, rest[-1].value)


def _codes(tail: list[Value], median: float) -> list[Value]:
    values = np.array([found.value for found in tail])
    # Small codes are ordinary values where there are larger ones: 9 on a scale to 10, with 99.
    for least in (0, _CODES[1], _PLAIN_CODE):
        coded = is_code(values) & (np.abs(values) >= least)
        ordinary = np.flatnonzero(~coded & ((values != -1) | (least > 0)))
        if not len(ordinary):
            continue
        below, rest, above = np.split(np.array(tail, object), [ordinary[0], ordinary[-1] + 1])
        outer = [
            found
            for found in (*below, *above)
            if (found.rows > 1 or abs(found.value) >= _PLAIN_CODE or found.value < -1)
            and (found.value < 0 or found.value >= _CODE_RATIO * rest[-1].value)
            and (_is_below_zero(found, list(rest)) or _is_far_code(found, list(rest), median))
        ]
        if outer:
            return outer
    return []


def _is_far_code(found: Value, rest: list[Value], median: float) -> bool:
    if len(rest) == 1 or found.value == -1:
        return abs(found.value) >= _PLAIN_CODE and len(rest) == 1 and rest[0].value != 0
    return _is_apart(found.value, rest, median, _CODE_GAP)


def _is_below_zero(found: Value, rest: list[Value]) -> bool:
    """Whether it is negative among values that are not, and no mere continuation of them."""
    if not found.value < 0 <= rest[0].value or len(rest) < _NEIGHBOURS:
        return False
    near = rest[:_NEIGHBOURS]
    step = np.median(np.diff([other.value for other in near]))
    is_spike = found.rows > sum(other.rows for other in near)
    return bool(is_spike or rest[0].value - found.value >= _STEPS * step)


def _wild(tail: list[Value], median: float, most: int) -> list[Value]:
    """The most values, in up to `most` rows, that all lie far from the others."""
    farthest = sorted(tail, key=lambda found: -abs(found.value - median))
    for size in range(min(most, len(tail) - 2), 0, -1):
        wild = farthest[:size]
        rest = [found for found in tail if found not in wild]
        if sum(found.rows for found in wild) <= most and all(
            _is_apart(found.value, rest, median, _WILD_GAP) for found in wild
        ):
            return wild
    return []


def _is_apart(value: float, rest: list[Value], median: float, gaps: tuple[int, int]) -> bool:
    low, high = rest[0].value, rest[-1].value
    # Where most rows hold a code, the median tells nothing of the others.
    is_long = low <= median <= high and has_long_tail(low, median, high)
    is_beside_tail = is_long and (value > high) == (high - median > median - low)
    ordinary, beside_tail = gaps
    gap = max(value - high, low - value)
    return bool(gap >= (beside_tail if is_beside_tail else ordinary) * (high - low))


@dataclass(frozen=True)
class _Report:
    """The warnings. If `is_partial`, there were more suspect columns than were read again."""

    source: Source
    encoder: Encoder
    profiles: Profiles
    is_partial: bool

    def codes(self, found: Sequence[_Apart]) -> list[Note]:
        """One warning for the columns that share their codes."""
        sharing = defaultdict(list)
        for apart in found:
            if apart.codes:
                sharing[tuple(shown(code.value, "number") for code in apart.codes)].append(apart)
        notes = []
        for codes, columns in sharing.items():
            names = Counter(self._input_name(apart.column) for apart in columns)
            prefixes = self._prefixes(list(names), [code.value for code in columns[0].codes])
            entries = ", ".join(f'"{prefix}{code}"' for prefix in prefixes for code in codes)
            cases = self._joined([self._case(apart, apart.codes) for apart in columns])
            text = f"A code for a missing value may have been fitted as a number: {cases}."
            notes.append(Note(f"{text} If so, set missing = [{entries}].", True))
        return notes

    def _prefixes(self, names: list[str], codes: list[float]) -> list[str]:
        """How entries of `missing` should name these columns, so that no true value is lost."""
        if len(names) <= _NAMED:
            return [f"{name}=" for name in names]
        shared = takewhile(lambda letters: len(set(letters)) == 1, zip(*names, strict=False))
        stem, profiles = "".join(each[0] for each in shared).rstrip(digits), self.profiles
        has_code = np.any([(profiles.minimum <= c) & (c <= profiles.maximum) for c in codes], 0)
        others = {self._input_name(int(column)) for column in np.flatnonzero(has_code)} - {*names}
        others = {name for name in others if not (stem and name.startswith(stem))}
        is_level = any(g.code(shown(c, "number")) >= 0 for g in self.encoder.groups for c in codes)
        if not (is_level or (others and (stem or not self.is_partial))):
            return [""]
        return [f"{stem}*="] if stem else [f"{name}=" for name in names]

    def wild(self, found: Sequence[_Apart]) -> list[Note]:
        if not (cases := [self._case(apart, apart.wild) for apart in found if apart.wild]):
            return []
        text = f"A wild value can decide the whole fit: {self._joined(cases)}."
        return [Note(f"{text} If it is a mistake, correct or empty it.", True)]

    def _case(self, apart: _Apart, values: list[Value]) -> str:
        kind = self.profiles.kinds[apart.column]
        piece, row = min(found.first for found in values)
        place = self.source.pieces[piece].describe(row, self._input_name(apart.column))
        held = " or ".join(shown(v.value, kind) for v in sorted(values, key=lambda v: v.first))
        return (
            f"{self.profiles.names[apart.column]!r} is {held} in "
            f"{count(sum(found.rows for found in values), 'row')} "
            f"(first: {place}), and otherwise "
            f"{shown(apart.low, kind)} to {shown(apart.high, kind)}"
        )

    def _joined(self, cases: list[str]) -> str:
        if len(cases) <= _NAMED:
            return "; ".join(cases)
        more = f"{'at least ' * self.is_partial}{count(len(cases) - _NAMED, 'more column')}"
        return f"{'; '.join(cases[:_NAMED])}; likewise {more}"

    def _input_name(self, column: int) -> str:
        origins = self.encoder.origins
        is_feature = column < len(origins)
        return self.encoder.features[origins[column]] if is_feature else self.encoder.response
