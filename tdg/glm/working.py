"""Reweighted least squares: a yes/no or count response, linearised at a fit's predictions.

Each step is one pass over the rows. It leaves a `Design` of the working response, which every
least-squares method then fits as it would any other.
"""

from dataclasses import dataclass, replace

import numpy as np

from tdg.algebra.arrays import Array
from tdg.algebra.pattern import level_columns
from tdg.design.design import Design, regressors
from tdg.design.scaling import Scaling
from tdg.design.shards import Patched, Shard
from tdg.families import FAMILIES
from tdg.mixed.pooled_ridge import PooledRidge, fit_pooled
from tdg.model.coefficients import Shared, Terms, joined

_MOST_STEPS = 25
_SETTLED = 1e-3  # a step in the linear predictor, after which Newton's method is within its square
_MOST_OFF = 12.0  # a predictor's distance from the overall one, for a step to start from


@dataclass(frozen=True)
class LinearPredictor:
    """η = intercept[g] + [x[columns], x'directions] · slopes[g], in the data's units."""

    columns: Array
    directions: Array
    intercept: Array
    slopes: Array

    @classmethod
    def of(
        cls, vectors: Array, columns: Array, shared: Array, scaling: Scaling
    ) -> "LinearPredictor":
        """From the observed cells' standardised `Terms`."""
        terms, centre, scale = Terms.of(vectors), scaling.centre[:-1], scaling.scale[:-1]
        directions = (shared / scale).T
        slopes = np.hstack([terms.slopes / scale[columns], terms.shared])
        shift = slopes @ np.append(centre[columns], centre @ directions)
        return cls(columns, directions, terms.intercept - shift, slopes)

    def at(self, shard: Shard, fill: Array) -> Array:
        values, cell = regressors(shard, fill, self.columns, self.directions), shard.cell
        return np.asarray(self.intercept[cell] + np.einsum("ij,ij->i", values, self.slopes[cell]))


@dataclass(frozen=True)
class Response:
    """The real `rows` of one fit, which sees the `active` cells.

    `totals` and `sizes` (G) are each cell's weighted events, and its trials or exposure.
    Overdispersion `can_show` unless the response is binary, or each cell is a single row: then it
    could not be told from the cells' own effects.
    """

    rows: Design
    active: Array
    family: str
    totals: Array
    sizes: Array
    can_show: bool

    @classmethod
    def of(cls, rows: Design, active: Array, family: str) -> "Response":
        sums = np.sum(list(rows.each(_totals, len(active))), axis=0) / rows.unit
        is_binary = FAMILIES[family].has_labels and not sums[2].any()
        can_show = not is_binary and rows.stored_rows.max() > 1
        return cls(rows, active, family, sums[0], sums[1], can_show)

    @property
    def mean(self) -> float:
        """The mean response of the active cells."""
        total, size = self.totals @ self.active, self.sizes @ self.active
        return FAMILIES[self.family].overall_mean(float(total), float(size))

    def deviance(self, at: LinearPredictor) -> float:
        return float(sum(self.rows.each(_deviance, self.family, at, self.active)) / self.rows.unit)

    def linearised(self, at: LinearPredictor | None, df: float, condense: bool) -> Design:
        """The working response at a fit with `df` parameters, or halfway from y to its mean."""
        rows = self.rows
        found = list(rows.each(_linearised, self.family, at, self.mean, self.active))
        shards = [Patched(s, z, w) for s, (z, w, _) in zip(rows.shards, found, strict=True)]
        dispersion = 1.0
        if at and self.can_show:
            free = max(rows.stored_rows @ self.active - df, 1.0)
            pearson = sum(squares for _, _, squares in found) / rows.unit / free
            # Never below what the family itself allows at the rows' mean weight.
            dispersion = max(
                pearson, (rows.weight @ self.active) / (rows.stored_rows @ self.active)
            )
        return replace(rows.with_rows(shards, condense=condense), dispersion=dispersion)


def _totals(shard: Shard, fill: Array, cells: int) -> Array:
    size = shard.sizes
    each = (shard.w * size * shard.y, shard.w * size, (size != 1) | (shard.y % 1 != 0))
    return np.array([np.bincount(shard.cell, values, cells) for values in each])


def _deviance(shard: Shard, fill: Array, name: str, at: LinearPredictor, active: Array) -> float:
    w = shard.w * shard.sizes * active[shard.cell]
    return float(w @ FAMILIES[name].deviance(shard.y, at.at(shard, fill)))


def _linearised(
    shard: Shard, fill: Array, name: str, at: LinearPredictor | None, mean: float, active: Array
) -> tuple[Array, Array, float]:
    family = FAMILIES[name]
    overall = family.link(np.array(mean))
    predictor = at.at(shard, fill) if at else family.link((shard.y + mean) / 2)
    predictor = np.clip(predictor, overall - _MOST_OFF, overall + _MOST_OFF)
    z, variance = family.linearised(shard.y, predictor)
    w = shard.w * variance * shard.sizes
    return z, w, float((w * active[shard.cell]) @ np.square(z - predictor))


def steps(before: LinearPredictor, after: LinearPredictor, working: Design) -> Array:
    """Each cell's weighted root mean square change in η. Both must have the same columns."""
    directions = np.hstack([before.directions, after.directions])
    old, new = (np.split(fit.slopes, [len(fit.columns)], axis=1) for fit in (before, after))
    change = np.hstack([new[0] - old[0], -old[1], new[1]])
    means = np.hstack([working.mean[:, after.columns], working.mean[:, :-1] @ directions])
    level = after.intercept - before.intercept + (means * change).sum(axis=1)
    within = np.einsum(
        "gi,gij,gj->g", change, working.grams(after.columns, directions)[:, :-1, :-1], change
    )
    return np.asarray(np.sqrt(level**2 + np.maximum(within, 0) / working.weight))


def pooled_vectors(fit: PooledRidge, cells: Array, shape: tuple[int, ...], slopes: int) -> Array:
    """The cells' `Terms` under the pooled fit, with room for some `slopes` of their own."""
    intercepts = fit.effects[level_columns(cells, shape)].sum(axis=1)
    return joined(np.zeros((len(cells), slopes)), intercepts, np.eye(len(Shared))[Shared.POOLED])


def fit_pooled_glm(
    response: Response, scaling: Scaling, cells: Array, shape: tuple[int, ...], condense: bool
) -> tuple[PooledRidge, Design]:
    """The pooled ridge by reweighted least squares, and the working response that it settles on."""
    at, df, active = None, 0.0, response.active
    everything, nothing = np.flatnonzero(scaling.usable), np.empty(0, int)
    for _ in range(_MOST_STEPS):
        working = response.linearised(at, df, condense)
        (fit,) = fit_pooled(working, scaling, cells, shape, active[None], [everything], False)
        vectors, df = pooled_vectors(fit, cells, shape, 0), fit.ridge.df + sum(shape)
        before, at = at, LinearPredictor.of(vectors, nothing, fit.directions, scaling)
        if before and steps(before, at, working)[active].max() < _SETTLED:
            break
    return fit, working
