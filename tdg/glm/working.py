"""The working response: a response with a link, linearised at a fit's predictions.

Linearising is one pass over the rows. It leaves a `Design` of the working response, which every
least-squares method then fits as it would any other.
"""

from dataclasses import dataclass, replace

import numpy as np

from tdg.algebra.arrays import Floats, Indices, Mask
from tdg.algebra.pattern import level_columns
from tdg.design.design import Design
from tdg.design.passes import regressors
from tdg.design.scaling import Scaling
from tdg.design.shards import Patched, Shard
from tdg.encode.outcome import Outcome
from tdg.families.family import Family
from tdg.glm.reweighting import reweighed
from tdg.mixed.pooled_ridge import PooledRidge, fit_pooled
from tdg.model.coefficients import Shared, Terms, joined

_LEAST_NOISE = 1e-9  # a row's variance on the link's scale, should a fit be perfect
_SETTLED = 1e-3  # a step in the linear predictor, after which Newton's method is within its square
_MOST_OFF = 12.0  # a predictor's distance from the overall one, for a step to start from


@dataclass(frozen=True)
class LinearPredictor:
    """η = intercept[g] + [x[columns], x'directions] · slopes[g], in the data's units."""

    columns: Indices
    directions: Floats
    intercept: Floats
    slopes: Floats

    @classmethod
    def of(
        cls, vectors: Floats, columns: Indices, shared: Floats, scaling: Scaling
    ) -> "LinearPredictor":
        """From the observed cells' standardised `Terms`."""
        terms, centre, scale = Terms.of(vectors), scaling.centre[:-1], scaling.scale[:-1]
        directions = (shared / scale).T
        slopes = np.hstack([terms.slopes / scale[columns], terms.shared])
        shift = slopes @ np.append(centre[columns], centre @ directions)
        return cls(columns, directions, terms.intercept - shift, slopes)

    def at(self, shard: Shard, fill: Floats) -> Floats:
        values, cell = regressors(shard, fill, self.columns, self.directions), shard.cell
        return np.asarray(self.intercept[cell] + np.einsum("ij,ij->i", values, self.slopes[cell]))


@dataclass(frozen=True)
class Response:
    """The real `rows` of one fit, which sees the `active` cells, and the `outcome` that they hold.

    `totals` and `sizes` (G) are each cell's weighted events, and its trials or exposure. The
    dispersion is one if the response is binary, which cannot show any other. It is one too where
    each cell is a single row of counts, as it could not be told from the cells' own effects.
    Otherwise the fit `learns_dispersion`.
    """

    rows: Design
    active: Mask
    outcome: Outcome
    totals: Floats
    sizes: Floats
    learns_dispersion: bool

    @classmethod
    def of(cls, rows: Design, active: Mask, outcome: Outcome) -> "Response":
        sums = np.sum(list(rows.each(_totals, len(active))), axis=0) / rows.unit
        is_binary = outcome.distribution.has_labels and not sums[2].any()
        can_show = not is_binary and rows.stored_rows.max() > 1
        return cls(rows, active, outcome, sums[0], sums[1], can_show or not _is_counted(outcome))

    @property
    def mean(self) -> float:
        """The mean response of the active cells."""
        total, size = self.totals @ self.active, self.sizes @ self.active
        return self.outcome.distribution.overall_mean(float(total), float(size))

    def deviance(self, at: LinearPredictor) -> float:
        each = self.rows.each(_deviance, self.outcome.distribution, at, self.active)
        return float(sum(each) / self.rows.unit)

    def linearised(self, at: LinearPredictor | None, df: float, condense: bool) -> Design:
        """The working response at a fit with `df` parameters, or halfway from y to its mean.

        Its dispersion is the rows' weighted mean squared Pearson residual, times n / (n − df).
        """
        rows, family, active = self.rows, self.outcome.distribution, self.active
        found = list(rows.each(_linearised, family, at, self.mean, active))
        shards = [Patched(s, z, w) for s, (z, w, _) in zip(rows.shards, found, strict=True)]
        working, is_counted = rows.with_rows(shards, condense=condense), _is_counted(self.outcome)
        if not self.learns_dispersion or (is_counted and not at):
            return replace(working, dispersion=1.0)
        weight, n = float(rows.weight @ active), float(rows.size @ active)
        pearson = sum(squares for _, _, squares in found) / rows.unit / weight * n / max(n - df, 1)
        least = 1.0 if is_counted else _LEAST_NOISE * (working.weight @ active) / weight
        return replace(working, dispersion=float(max(pearson, least)))


def _is_counted(outcome: Outcome) -> bool:
    return outcome.counted and outcome.distribution.counts_events


def _totals(shard: Shard, fill: Floats, cells: int) -> Floats:
    size = shard.sizes
    each = (shard.w * size * shard.y, shard.w * size, (size != 1) | (shard.y % 1 != 0))
    return np.array([np.bincount(shard.cell, values, cells) for values in each])


def _deviance(
    shard: Shard, fill: Floats, family: Family, at: LinearPredictor, active: Mask
) -> float:
    w = shard.w * shard.sizes * active[shard.cell]
    return float(w @ family.deviance(shard.y, at.at(shard, fill)))


def _linearised(
    shard: Shard,
    fill: Floats,
    family: Family,
    at: LinearPredictor | None,
    mean: float,
    active: Mask,
) -> tuple[Floats, Floats, float]:
    """The rows' working response and weights, and the active ones' sum of Pearson's squares."""
    overall = family.link(np.array(mean))
    predictor = at.at(shard, fill) if at else family.link((shard.y + mean) / 2)
    predictor = np.clip(predictor, overall - _MOST_OFF, overall + _MOST_OFF)
    z, variance = family.linearised(shard.y, predictor)
    w = shard.w * variance * shard.sizes
    return z, w, float((w * active[shard.cell]) @ np.square(z - predictor))


def steps(before: LinearPredictor, after: LinearPredictor, working: Design) -> Floats:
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


def pooled_vectors(fit: PooledRidge, cells: Indices, shape: tuple[int, ...], slopes: int) -> Floats:
    """The cells' `Terms` under the pooled fit, with room for some `slopes` of their own."""
    intercepts = fit.effects[level_columns(cells, shape)].sum(axis=1)
    return joined(np.zeros((len(cells), slopes)), intercepts, np.eye(len(Shared))[Shared.POOLED])


def fit_pooled_glm(
    response: Response, scaling: Scaling, cells: Indices, shape: tuple[int, ...], condense: bool
) -> tuple[PooledRidge, Design]:
    """The pooled ridge by reweighted least squares, and the working response that it settles on."""
    active = response.active
    everything, nothing = np.flatnonzero(scaling.usable), np.empty(0, int)

    def predictor(fit: PooledRidge) -> LinearPredictor:
        vectors = pooled_vectors(fit, cells, shape, 0)
        return LinearPredictor.of(vectors, nothing, fit.directions, scaling)

    def linearise(fit: PooledRidge) -> Design:
        return response.linearised(predictor(fit), fit.ridge.df + sum(shape), condense)

    def fitted(working: Design, _: PooledRidge | None = None) -> PooledRidge:
        return fit_pooled(working, scaling, cells, shape, active[None], [everything], False)[0]

    def step(before: PooledRidge, after: PooledRidge, working: Design) -> float:
        return float(steps(predictor(before), predictor(after), working)[active].max())

    start = fitted(response.linearised(None, 0.0, condense))
    found = reweighed(start, linearise, fitted, step, _SETTLED)
    return found.estimate, found.working
