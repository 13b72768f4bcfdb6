"""Features that are computed from the encoded ones: spline bases, and a boosted prediction."""

from dataclasses import dataclass, replace
from functools import cached_property
from importlib.util import find_spec
from typing import Any

import numpy as np

from tdg.algebra.arrays import Floats, Indices
from tdg.algebra.tensor import every_cell
from tdg.errors import InputError

BOOSTED = "(boosted)"
_MOST_AVERAGED = 50  # cells whose boosted predictions stand for a new level
_DEGREE = 2  # smooth in value and slope, with one coefficient fewer than a cubic in every cell
_KNOTS = (0.02, 0.25, 0.5, 0.75, 0.98)  # quantiles; beyond the outer ones rows are too few to bend
_LEAST_VALUES = 5  # distinct; fewer leave a curve nothing to add to a line but noise


@dataclass(frozen=True)
class Spline:
    """B-splines of encoded feature `column`. They are flat beyond the outer `knots`."""

    column: int
    knots: tuple[float, ...]

    @property
    def width(self) -> int:
        return len(self.knots) + _DEGREE - 2

    def basis(self, x: Floats) -> Floats:
        """Without the first B-spline, as they sum to one: rows × `width`."""
        from scipy.interpolate import BSpline

        knots = np.pad(self.knots, _DEGREE, mode="edge")
        every = BSpline(knots, np.eye(self.width + 1), _DEGREE)(np.clip(x, knots[0], knots[-1]))
        return np.asarray(every)[:, 1:]


def find_splines(x: Floats) -> tuple[Spline, ...]:
    """One for each column of a sample of rows that takes enough values."""
    found = []
    for column, values in enumerate(x.T):
        knots = np.unique(np.quantile(values, _KNOTS, method="closest_observation"))
        if len(knots) > 1 and len(np.unique(values.clip(knots[0], knots[-1]))) >= _LEAST_VALUES:
            found.append(Spline(column, tuple(knots.tolist())))
    return tuple(found)


def has_lightgbm() -> bool:
    return find_spec("lightgbm") is not None


def lightgbm() -> Any:
    if not has_lightgbm():
        raise InputError(
            "Boosting needs LightGBM. Install the boost extra: pip install '.[boost]'."
        )
    import lightgbm

    return lightgbm


@dataclass(frozen=True)
class Derived:
    """The columns that follow the encoded features: the `splines`, then the `boosters`' mean.

    The boosters are LightGBM's text. They read the encoded features less their `origin`, then the
    cell's levels. `codes` has their number for each level of each group column, and -1 for a level
    that transfer added. They predict in standard units of the `response`: (its centre, its unit).
    `variance` is that of their mean prediction, as their disagreement shows it. A run of format 2
    has none of these.
    """

    splines: tuple[Spline, ...] = ()
    boosters: tuple[str, ...] = ()
    origin: tuple[float, ...] = ()
    response: tuple[float, float] = (0.0, 1.0)
    codes: tuple[tuple[int, ...], ...] = ()
    variance: float = 0.0

    def __bool__(self) -> bool:
        return bool(self.splines or self.boosters)

    @cached_property
    def _models(self) -> list[Any]:
        return [lightgbm().Booster(model_str=text) for text in self.boosters]

    def terms(self, encoded: list[str]) -> list[str]:
        bases = [f"s({encoded[s.column]})[{k}]" for s in self.splines for k in range(s.width)]
        return bases + [BOOSTED] * bool(self.boosters)

    def boosted(self, x: Floats, levels: Indices, which: int | None = None) -> Floats:
        """The prediction of one booster, or the mean of all, on the link's scale.

        A level that the boosters do not know gets the mean over those that they do.
        """
        models = self._models if which is None else [self._models[which]]
        x = x - np.array(self.origin or 0.0)

        def predicted(some: Floats, codes: Indices) -> Floats:
            rows = np.column_stack([some, codes])
            each = [model.predict(rows, raw_score=True, num_threads=1) for model in models]
            return np.asarray(self.response[0] + self.response[1] * np.mean(each, axis=0))

        if not self.codes:
            return predicted(x, levels)
        pairs = zip(self.codes, np.maximum(levels, -1).T, strict=True)
        codes = np.column_stack([np.append(own, -1)[level] for own, level in pairs])
        sizes, values = [max(own) + 1 for own in self.codes], np.zeros(len(x))
        for unknown in np.unique(codes < 0, axis=0):
            rows = ((codes < 0) == unknown).all(axis=1)
            options = every_cell(np.where(unknown, sizes, 1).tolist())
            options = np.random.default_rng(0).permutation(options)[:_MOST_AVERAGED]
            for option in options:
                values[rows] += predicted(x[rows], np.where(unknown, option, codes[rows]))
            values[rows] /= len(options)
        return values

    def with_levels(
        self, shape: tuple[int, ...], mode: int, size: int, moved: Indices
    ) -> "Derived":
        """For a model of this `shape` whose group column `mode` grows to `size` levels.

        `moved` are the new places of the old levels.
        """
        if not self.boosters:
            return self
        codes, own = list(self.codes or map(tuple, map(range, shape))), np.full(size, -1)
        own[moved] = codes[mode]
        codes[mode] = tuple(own.tolist())
        return replace(self, codes=tuple(codes))

    def extended(self, x: Floats, levels: Indices) -> Floats:
        """Rows of encoded features without gaps, followed by the derived ones."""
        bases = [spline.basis(x[:, spline.column]) for spline in self.splines]
        return np.column_stack([x, *bases, *([self.boosted(x, levels)] if self.boosters else [])])
