"""Crossed random slopes: θ_g = μ + Σ_t a_{t, g_t} + e_g, with every variance learned.

Each of a_1, …, a_q and e has three variances, one for each part of whitened coordinate, and each
cell has its own noise. They come from fixed-point iteration on the marginal likelihood. The
effects are exact given the variances; their degrees of freedom use each cell's mean precision
within a part, which needs an inverse over the levels only.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import sparse, special

from tdg.algebra.arrays import Array, conjugate_gradient, dense_if_small, matvec, normal_draws
from tdg.algebra.pattern import indicators, level_columns, quadratic
from tdg.mixed.own_effects import OwnEffects
from tdg.mixed.whitening import Whitened
from tdg.model.parts import Part

_MOST_ROUNDS = 25
_SETTLED = 0.05  # change in a log variance, far below its own sampling error
_START = {Part.INTERCEPT: 0.2, Part.COMMON: 0.05, Part.OTHER: 0.1}  # shares of y's variance
_PRIOR_DF = 0.5  # towards the components' mean, which keeps one with few levels off zero
_ENOUGH_CELLS = 4  # more than the levels, from which the cells themselves show the variance of e_g
_LEAST_NOISE_DF = 4.0  # towards the pooled noise, however much the cells differ
_LOG_SPREAD = 0.05  # assumed of the cells' log noise, so that no huge cell gets all the weight
_LEAST = 1e-9  # variance, as a share of the response's


@dataclass(frozen=True)
class RandomSlopes:
    """`effects` ((L + 1) × k) holds a row for each level and μ last; `own` (G × k) holds e_g.

    `variances` ((q + 1) × 3) are those of a_1, …, a_q and e by part, and `noise` (G) is σ²_g.
    `precision` (G × 3) is what a cell tells about one coordinate of μ + Σ a, and `posterior`
    (3 × (L + 1) × (L + 1)) the covariance of the effects in one coordinate of each part. `df`
    is the trace of the hat matrix.
    """

    shape: tuple[int, ...]
    effects: Array
    own: Array
    variances: Array
    noise: Array
    precision: Array
    posterior: Array
    df: float = 0.0

    def _columns(self, cells: Array) -> Array:
        return np.column_stack([level_columns(cells, self.shape), np.full(len(cells), -1)])

    @property
    def own_variance(self) -> Array:
        """That of one coordinate of e_g, by part."""
        variance: Array = self.variances[-1]
        return variance

    @property
    def level_effects(self) -> Array:
        """A row for each level, with μ added to those of the first group column: L × k."""
        effects = self.effects[:-1].copy()
        effects[: self.shape[0]] += self.effects[-1]
        return effects

    def at(self, cells: Array) -> Array:
        """μ + Σ_t a_{t, g_t}."""
        values: Array = self.effects[self._columns(cells)].sum(axis=1)
        return values

    def variance(self, cells: Array) -> Array:
        """The posterior variance of one coordinate of `at(cells)`, by part: cells × 3."""
        return np.column_stack([quadratic(p, self._columns(cells)) for p in self.posterior])

    def error_draws(self, cells: Array, part: Part, draws: int, rng: np.random.Generator) -> Array:
        """From the posterior of one coordinate of `at(cells)`, about its mean: cells × `draws`."""
        effects = normal_draws(self.posterior[part], draws, rng)
        return np.asarray(sum(effects[column] for column in self._columns(cells).T))


def fit_random_slopes(data: Whitened, known_noise: Array | None = None) -> RandomSlopes:
    counts = data.by_part.sum(axis=0)
    modes = np.repeat(np.arange(len(data.shape)), data.shape)
    start = max(data.y_squares.sum() / data.size.sum(), _LEAST)
    shares = np.array([_START[part] for part in Part]) / np.maximum(counts, 1)
    variances = np.tile(start * shares, (len(data.shape) + 1, 1))
    noise = np.full(len(data.size), start / 2) if known_noise is None else known_noise
    design = sparse.hstack([indicators(data.cells, data.shape), np.ones((len(noise), 1))], "csr")
    design, own = dense_if_small(design), OwnEffects(data)
    for _ in range(_MOST_ROUNDS):
        fit = _given_variances(data, design, own, variances, noise)
        leverage = fit.precision * fit.variance(data.cells)
        own_df = variances[-1] * fit.precision * (1 - leverage) * counts
        learned = 1 - np.diagonal(fit.posterior, axis1=1, axis2=2).T[:-1] / variances[modes]
        by_mode = np.eye(len(data.shape))[modes].T
        df = np.vstack([by_mode @ learned * counts, own_df.sum(axis=0)])
        squares = np.vstack([by_mode @ fit.effects[:-1] ** 2, np.square(fit.own).sum(axis=0)])
        squares = squares @ data.by_part
        mean = np.tile(squares.sum(axis=0) / np.maximum(df.sum(axis=0), 1e-12), (len(df), 1))
        if len(data.size) - sum(data.shape) >= _ENOUGH_CELLS:  # large main effects imply no e_g
            mean[-1] = np.minimum(mean[-1], np.median(noise / data.size))
        updated = np.maximum((squares + _PRIOR_DF * mean) / (df + _PRIOR_DF), _LEAST)

        coef = fit.at(data.cells) + fit.own
        residual = data.y_squares - (coef * (2 * data.with_y - matvec(data.gram, coef))).sum(axis=1)
        left = np.maximum(data.size - own_df.sum(axis=1) - leverage @ counts, 1e-3)
        levelled = moderated(np.maximum(residual, 0), left) if known_noise is None else noise
        # A change matters by the degrees of freedom that it moves.
        moved = np.abs(np.log(updated / variances)) * np.minimum(df, 1)
        settled = max(moved.max(), np.abs(np.log(levelled / noise)).mean()) < _SETTLED
        variances, noise = updated, levelled
        if settled:
            break
    df_total = float((data.size - left).sum())
    return replace(_given_variances(data, design, own, variances, noise), df=df_total)


def moderated(squares: Array, df: Array) -> Array:
    """(RSS_g + d_0 s²) / (df_g + d_0), with the prior d_0 from the spread of log variances."""
    pooled = squares.sum() / df.sum()
    telling = df >= 2
    excess = 0.0
    if telling.sum() > 2:
        half = df[telling] / 2
        logs = np.log(np.maximum(squares[telling] / 2, _LEAST * half)) - special.digamma(half)
        weights = 1 / (special.polygamma(1, half) + _LOG_SPREAD)
        deviations = np.square(logs - np.average(logs, weights=weights))
        excess = np.average(deviations - special.polygamma(1, half), weights=weights)
    prior_df = max(2 / max(excess, 1e-9), _LEAST_NOISE_DF)
    variances: Array = np.maximum((squares + prior_df * pooled) / (df + prior_df), _LEAST)
    return variances


def _given_variances(
    data: Whitened, design: Any, own: OwnEffects, variances: Array, noise: Array
) -> RandomSlopes:
    """Integrate out each e_g exactly, then solve for the effects, the columns of `design`."""
    root = np.sqrt(variances[-1][data.parts])
    identity = np.eye(len(root))
    kept = own.shrinkage(variances[-1], noise)
    precision = (identity - kept) / np.outer(root, root)
    score = matvec(kept, data.with_y / noise[:, None] * root) / root

    transposed = design.T
    prior = 1 / np.repeat(variances[:-1], data.shape, axis=0)
    ridge = data.ridge * np.average(1 / noise, weights=data.size) + 1e-6 * identity
    share = data.mean_by_part
    typical = np.maximum(np.diagonal(precision, axis1=1, axis2=2), 0) @ share
    diagonals = np.vstack([prior, np.diagonal(ridge) @ share + 1e-6])
    posterior = np.linalg.inv(
        [
            transposed @ (design * typical[:, [part]]) + np.diag(diagonal)
            for part, diagonal in enumerate(diagonals.T)
        ]
    )

    def apply(effects: Array) -> Array:
        penalty = np.vstack([prior[:, data.parts] * effects[:-1], ridge @ effects[-1]])
        image: Array = transposed @ matvec(precision, design @ effects) + penalty
        return image

    def precondition(residual: Array) -> Array:
        return np.hstack([p @ residual[:, data.parts == part] for part, p in enumerate(posterior)])

    effects = conjugate_gradient(apply, precondition, transposed @ score, steps=500)
    own_effects = root**2 * (score - matvec(precision, design @ effects))
    return RandomSlopes(data.shape, effects, own_effects, variances, noise, typical, posterior)
