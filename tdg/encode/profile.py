"""What each column held in training: its kind, quantiles and extremes.

The extremes, the deviation and the share of missing values are exact. The quantiles ignore
weights, and come from a sample of the rows that is drawn as they stream past.
"""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import Any

import numpy as np
from scipy import sparse

from tdg.algebra.arrays import Array, Floats, Indices
from tdg.algebra.matrices import ABSENT, Repeated, filled, spans, with_nan

QUANTILES = (0.1, 0.25, 0.5, 0.75, 0.9)
_MOST_ROWS = 4096  # in the sample: they place a quantile within about 0.01
_LEAST_ROWS = 32
_SAMPLE_VALUES = 1 << 22  # bounds the sample of wide data: 83 rows of 50,000 features
_LONG_TAIL = 3  # times as far from the median as the other end; a normal sample stays below it
_NOTHING = partial(np.empty, 0)
_FOLD = 64  # rows laid side by side, as NumPy reduces short rows slowly


@dataclass(frozen=True)
class Profile:
    """One column. Its `kind` is number, boolean, date, month, time, duration or category.

    `low` and `high` are the extremes without the values that the fit warned of, and `quantiles`
    are at `QUANTILES`. Dates and times count days. All are NaN if the column was empty.
    """

    kind: str
    quantiles: tuple[float, ...]
    minimum: float
    maximum: float
    low: float
    high: float
    deviation: float
    missing_share: float


@dataclass(frozen=True, eq=False)
class Profiles(Mapping[str, Profile]):
    """The `Profile` of each encoded feature, then of the response, held as arrays of p + 1.

    `correlation` (k × k) is among the features `correlated`: all of them, unless they are many.
    """

    names: tuple[str, ...] = ()
    kinds: tuple[str, ...] = ()
    quantiles: Floats = field(default_factory=_NOTHING)
    minimum: Floats = field(default_factory=_NOTHING)
    maximum: Floats = field(default_factory=_NOTHING)
    low: Floats = field(default_factory=_NOTHING)
    high: Floats = field(default_factory=_NOTHING)
    deviation: Floats = field(default_factory=_NOTHING)
    missing_share: Floats = field(default_factory=_NOTHING)
    correlated: Indices = field(default_factory=lambda: np.empty(0, np.intp))
    correlation: Floats = field(default_factory=_NOTHING)

    def __getitem__(self, name: str) -> Profile:
        at = self._places[name]
        figures = self.minimum, self.maximum, self.low, self.high, self.deviation
        return Profile(
            self.kinds[at],
            tuple(self.quantiles[at].tolist()),
            *(float(figure[at]) for figure in (*figures, self.missing_share)),
        )

    def __iter__(self) -> Iterator[str]:
        return iter(self.names)

    def __len__(self) -> int:
        return len(self.names)

    @cached_property
    def _places(self) -> dict[str, int]:
        return {name: place for place, name in enumerate(self.names)}


def has_long_tail(low: Any, median: Any, high: Any) -> Any:
    """Whether a column is so skewed that wide gaps among its extreme values are natural."""
    above, below = high - median, median - low
    return np.maximum(above, below) > _LONG_TAIL * np.minimum(above, below)


@dataclass
class Sketch:
    """The extremes of [X, y] so far, and a sample that takes the share `rate` of the rows."""

    rate: float
    minimum: Floats
    maximum: Floats
    samples: list[Floats]

    @classmethod
    def empty(cls, rows: int, width: int) -> "Sketch":
        wanted = min(max(_SAMPLE_VALUES // width, _LEAST_ROWS), _MOST_ROWS)
        return cls(min(wanted / rows, 1.0), np.full(width, np.nan), np.full(width, np.nan), [])

    def see(self, x: Any, y: Floats, gaps: bool) -> None:
        low, high = extremes(x, gaps)
        random = np.random.default_rng(len(y))
        rows = np.sort(random.choice(len(y), math.ceil(self.rate * len(y)), replace=False))
        drawn: Any = x[rows].trimmed() if isinstance(x, Repeated) else x[rows]
        drawn = with_nan(drawn) if gaps else filled(drawn, None)
        sample = np.column_stack([drawn.toarray() if sparse.issparse(x) else drawn, y[rows]])
        self.add(Sketch(self.rate, np.append(low, y.min()), np.append(high, y.max()), [sample]))

    def add(self, other: "Sketch") -> None:
        self.minimum = np.fmin(self.minimum, other.minimum)
        self.maximum = np.fmax(self.maximum, other.maximum)
        self.samples += other.samples

    def ordered(self) -> Floats:
        """The sample as (p + 1) × rows, each column sorted, with NaN last."""
        columns, start = np.empty((len(self.minimum), sum(map(len, self.samples)))), 0
        for sample in self.samples:
            for span in spans(sample):  # by tiles, a transposition stays in the cache
                columns[span, start : start + len(sample)] = sample[:, span].T
            start += len(sample)
        columns.sort(axis=1)
        return columns


def quantiles(ordered: Floats) -> Floats:
    """The `QUANTILES` of each sorted column, as the nearest of its values."""
    last = np.maximum((~np.isnan(ordered)).sum(axis=1) - 1, 0)
    return np.take_along_axis(ordered, np.rint(np.outer(last, QUANTILES)).astype(int), axis=1)


def count_distinct(ordered: Floats) -> Indices:
    """How many different values each sorted column has."""
    return np.asarray(1 + (ordered[:, 1:] > ordered[:, :-1]).sum(axis=1))


def extremes(x: Any, gaps: bool = False) -> tuple[Floats, Floats]:
    """The least and the greatest value of each column, but for NaN and, with `gaps`, `ABSENT`."""
    if sparse.issparse(x):
        columns = x.tocsc()
        return columns.min(axis=0).toarray().ravel(), columns.max(axis=0).toarray().ravel()
    if isinstance(x, Repeated):
        own, shared = extremes(x.own, gaps), extremes(x.distinct, gaps)
        return np.append(own[0], shared[0]), np.append(own[1], shared[1])
    if gaps and x.dtype == np.int8:
        # Taking one away wraps ABSENT round to the greatest value, which is never the least.
        low, high = (x - np.int8(1)).min(axis=0) + np.int8(1), x.max(axis=0)
        return np.where(low == ABSENT, np.nan, low), np.where(high == ABSENT, np.nan, high)
    low, high = np.empty((2, x.shape[1]))
    for span in spans(x):
        low[span], high[span] = _reduced(np.fmin, x[:, span]), _reduced(np.fmax, x[:, span])
    return low, high


def _reduced(extreme: np.ufunc, x: Array) -> Array:
    whole, width = len(x) - len(x) % _FOLD, x.shape[1]
    if whole and width < _FOLD and x.strides[0] > x.strides[1]:
        folded = extreme.reduce(x[:whole].reshape(-1, _FOLD * width))
        x = np.vstack([folded.reshape(_FOLD, width), x[whole:]])
    return np.asarray(extreme.reduce(x))
