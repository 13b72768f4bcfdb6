"""New rows whose features are coded otherwise than in training, though each value is in range."""

from collections import Counter
from dataclasses import dataclass, field

import numpy as np
from scipy import special

from tdg.algebra.arrays import Array, Floats, Indices, Mask
from tdg.encode.profile import Profiles, has_long_tail
from tdg.errors import Note, count, listing

_SAMPLED_VALUES = 1 << 20  # of each batch
_SAMPLED_ROWS = (32, 512)  # the least and the most
_MOST_COUNTED = 100_000  # different rows; beyond that, chance plays no part
_LEAST_FEATURES = 5  # that share a shift
_LEAST_ROWS = 10  # that differ from each other
_AGREEING = 0.8  # the share of the features that move the same way
_SHIFT = 0.3  # deviations on average; halved doses move by about 0.5
_STANDARD_ERRORS = 4
_MOST_DEVIATIONS = 3  # that one feature adds to the average, so that no few decide it
_SPREAD = 1.6  # times as wide or as narrow; doses of 0 to 2 against 0 to 1 give 2
_ROWS_FOR_SPREAD = 30
_FALSE_ALARMS = 1e-3  # the chance that any marker of a random sample looks mirrored
_MOSTLY_MIRRORED = -0.5  # the correlation of old and new frequencies, each less a half
_DOSE_RANGE = 2  # as in 0, 1, 2 and -1, 0, 1
_CHI2_MEDIAN = 0.455


@dataclass
class Shifts:
    """Compares a sample of the rows that it sees with the `profiles` and `means` of training."""

    profiles: Profiles
    means: Floats
    _copies: Counter[float] = field(default_factory=Counter)  # of each different row
    _sums: Floats = field(init=False)  # rows, values and squares, less the means: 3 × features

    def __post_init__(self) -> None:
        self._sums = np.zeros((3, max(len(self.profiles) - 1, 0)))

    def see(self, x: Array) -> None:
        """A batch of encoded rows, with NaN where a value is missing."""
        width = self._sums.shape[1]
        if width < _LEAST_FEATURES:
            return
        rows = min(int(np.clip(_SAMPLED_VALUES // width, *_SAMPLED_ROWS)), len(x))
        chosen = np.random.default_rng(len(x)).choice(len(x), rows, replace=False)
        moved = x[np.sort(chosen), :width] - self.means[:width]
        is_known = ~np.isnan(moved)
        moved[~is_known] = 0
        self._sums += is_known.sum(axis=0), moved.sum(axis=0), np.square(moved).sum(axis=0)
        if len(self._copies) < _MOST_COUNTED:
            half = moved[:, width // 2 :]  # joined features come last, and tell subjects apart
            self._copies.update((half * np.sqrt(np.arange(half.shape[1]) + np.pi)).sum(1).tolist())

    @property
    def _independent(self) -> Floats:
        """Each feature's effective number of values, given that a subject's rows repeat them."""
        copies = np.array([*self._copies.values()], float)
        return np.asarray(self._sums[0] * copies.sum() / (copies @ copies))

    @property
    def notes(self) -> list[Note]:
        if not self._copies:
            return []
        profiles = self.profiles
        low, high, middle = profiles.low[:-1], profiles.high[:-1], profiles.quantiles[:-1]
        is_usable = (np.array(profiles.kinds[:-1]) == "number") & (high > low)
        is_usable &= (self._independent >= _LEAST_ROWS) & (profiles.deviation[:-1] > 0)
        is_whole = (np.column_stack([low, high, middle]) % 1 == 0).all(axis=1)
        is_dose = is_whole & (low >= -1) & (high - low <= _DOSE_RANGE) & (high <= _DOSE_RANGE)
        doses, others = np.flatnonzero(is_usable & is_dose), np.flatnonzero(is_usable & ~is_dose)
        texts = [self._all_mirrored(doses) or self._shared(doses) or self._mirrored(doses)]
        return [Note(text, True) for text in (*texts, self._shared(others)) if text]

    def _shared(self, columns: Indices) -> str:
        """The warning if most of these features moved one way, or changed their spread alike."""
        if len(columns) < _LEAST_FEATURES:
            return ""
        rows, sums, squares = self._sums[:, columns]
        deviation = self.profiles.deviation[columns]
        shift = np.clip(sums / rows / deviation, -_MOST_DEVIATIONS, _MOST_DEVIATIONS)
        spread = np.sqrt(np.maximum(squares / rows - (sums / rows) ** 2, 0)) / deviation
        independent = np.median(self._independent[columns])
        error = np.sqrt(self._mean_correlation(columns) / independent)
        size, agree = abs(shift.mean()), shift * np.sign(shift.mean()) > _SHIFT / 3
        if size >= max(_SHIFT, _STANDARD_ERRORS * error) and agree.mean() >= _AGREEING:
            change = f"are {'higher' if shift.mean() > 0 else 'lower'} than in training"
            change += f", by {size:.1f} standard deviations on average"
        else:
            is_wider = np.median(spread) > 1
            agree = spread > _SPREAD if is_wider else (spread < 1 / _SPREAD) & (spread > 0.01)
            agree &= is_wider | ~self._is_skewed(columns)  # few rows reach into a long tail
            if agree.mean() < _AGREEING or independent < _ROWS_FOR_SPREAD:
                return ""
            change = f"vary {np.median(spread):.2g} times as much as in training"
        return (
            f"{count(int(agree.sum()), 'feature')} of {len(columns):,} {change}: "
            f"{self._names(columns[agree])}. Check that they have the same coding and units."
        )

    def _is_skewed(self, columns: Indices) -> Mask:
        low, high = self.profiles.low[columns], self.profiles.high[columns]
        return np.asarray(
            has_long_tail(low, self.means[columns], high) & (high - low > _DOSE_RANGE)
        )

    def _mean_correlation(self, columns: Indices) -> float:
        """The variance of the mean of these features in one row, each being standardised."""
        among = np.isin(self.profiles.correlated, columns)
        if among.sum() < 2:
            return 1.0
        return max(float(self.profiles.correlation[np.ix_(among, among)].mean()), 1 / len(columns))

    def _off_centre(self, doses: Indices) -> tuple[Floats, Floats]:
        """Each marker's old and new mean, less the middle dose, about which a swap turns."""
        middle = (self.profiles.low[doses].min() + self.profiles.high[doses].max()) / 2
        old = self.means[doses] - middle
        return old, old + self._sums[1, doses] / self._sums[0, doses]

    def _all_mirrored(self, doses: Indices) -> str:
        if len(doses) < _LEAST_FEATURES:
            return ""
        old, new = self._off_centre(doses)
        size = np.sqrt((old @ old) * (new @ new))
        noise = self.profiles.deviation[doses] ** 2 / self._independent[doses]
        # Squared standard errors by which the mirror image fits better than the original.
        gain = np.sum(((new - old) ** 2 - (new + old) ** 2) / noise)
        is_clear = old @ old > 2 * noise.sum() and gain > _STANDARD_ERRORS**2
        return (
            self._mirror_warning(doses[old * new < 0])
            if is_clear and old @ new < _MOSTLY_MIRRORED * size
            else ""
        )

    def _mirrored(self, doses: Indices) -> str:
        """Markers whose frequency moved to its mirror image, by far more than the others moved."""
        if len(doses) < _LEAST_FEATURES:
            return ""
        old, new = self._off_centre(doses)
        noise = self.profiles.deviation[doses] ** 2 / self._independent[doses]
        # Relatives, or another population, move every frequency. The median shows by how much.
        noise *= max(float(np.median((new - old) ** 2 / noise)) / _CHI2_MEDIAN, 1.0)
        bound = special.chdtri(1, _FALSE_ALARMS / len(doses))
        is_mirrored = ((new - old) ** 2 - (new + old) ** 2 > bound * noise) & (
            (new + old) ** 2 < _MOST_DEVIATIONS**2 * noise
        )
        return self._mirror_warning(doses[is_mirrored]) if is_mirrored.any() else ""

    def _mirror_warning(self, columns: Indices) -> str:
        return (
            f"The allele frequencies of {count(len(columns), 'marker')} mirror those in training: "
            f"{self._names(columns)}. Check that the new genotypes count the same allele, on the "
            "same strand."
        )

    def _names(self, columns: Indices) -> str:
        return listing([self.profiles.names[column] for column in columns])
