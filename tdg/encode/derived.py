"""Features that are computed from the encoded ones: spline bases, and a boosted prediction."""

from dataclasses import dataclass
from functools import cached_property
from importlib.util import find_spec
from typing import Any

import numpy as np

from tdg.algebra.arrays import Array
from tdg.errors import InputError

BOOSTED = "(boosted)"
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

    def basis(self, x: Array) -> Array:
        """Without the first B-spline, as they sum to one: rows × `width`."""
        from scipy.interpolate import BSpline

        knots = np.pad(self.knots, _DEGREE, mode="edge")
        every = BSpline(knots, np.eye(self.width + 1), _DEGREE)(np.clip(x, knots[0], knots[-1]))
        return np.asarray(every)[:, 1:]


def find_splines(x: Array) -> tuple[Spline, ...]:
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

    The boosters are LightGBM's text. They read the encoded features, then the cell's levels.
    """

    splines: tuple[Spline, ...] = ()
    boosters: tuple[str, ...] = ()

    def __bool__(self) -> bool:
        return bool(self.splines or self.boosters)

    @cached_property
    def _models(self) -> list[Any]:
        return [lightgbm().Booster(model_str=text) for text in self.boosters]

    def terms(self, encoded: list[str]) -> list[str]:
        bases = [f"s({encoded[s.column]})[{k}]" for s in self.splines for k in range(s.width)]
        return bases + [BOOSTED] * bool(self.boosters)

    def boosted(self, x: Array, levels: Array, which: int | None = None) -> Array:
        """The prediction of one booster, or the mean of all, on the link's scale."""
        models = self._models if which is None else [self._models[which]]
        rows = np.column_stack([x, levels])
        each = [model.predict(rows, raw_score=True, num_threads=1) for model in models]
        return np.asarray(np.mean(each, axis=0))

    def extended(self, x: Array, levels: Array) -> Array:
        """Rows of encoded features without gaps, followed by the derived ones."""
        bases = [spline.basis(x[:, spline.column]) for spline in self.splines]
        return np.column_stack([x, *bases, *([self.boosted(x, levels)] if self.boosters else [])])
