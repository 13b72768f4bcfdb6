"""Crossed random slopes: θ_g = μ + Σ_t a_{t, g_t} + e_g, with every variance learned.

Each of a_1, …, a_q and e has three variances, one for each kind of whitened coordinate, and each
cell has its own noise. They come from fixed-point iteration on the marginal likelihood. The
effects are exact given the variances; their degrees of freedom use each cell's mean precision
within a kind, which needs an inverse over the levels only.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse, special

from tdg.algebra.arrays import Array, conjugate_gradient, matvec
from tdg.algebra.pattern import indicators, level_columns, quadratic
from tdg.regression.whitening import Whitened

_MOST_ROUNDS = 25
_LEAST = 1e-9  # variance, as a share of the response's


@dataclass(frozen=True)
class Additive:
    """`effects` ((L + 1) × k) holds a row for each level and μ last; `own` (G × k) holds e_g.

    `variances` ((q + 1) × 3) are those of a_1, …, a_q and e by kind, and `noise` (G) is σ²_g.
    `precision` (G × 3) is what a cell tells about one coordinate of μ + Σ a, and `posterior`
    (3 × (L + 1) × (L + 1)) the covariance of the effects in one coordinate of each kind.
    """

    shape: tuple[int, ...]
    effects: Array
    own: Array
    variances: Array
    noise: Array
    precision: Array
    posterior: Array

    def _columns(self, cells: Array) -> Array:
        return np.column_stack([level_columns(cells, self.shape), np.full(len(cells), -1)])

    def at(self, cells: Array) -> Array:
        """μ + Σ_t a_{t, g_t}."""
        values: Array = self.effects[self._columns(cells)].sum(axis=1)
        return values

    def variance(self, cells: Array) -> Array:
        """The posterior variance of one coordinate of `at(cells)`, by kind: cells × 3."""
        return np.column_stack([quadratic(p, self._columns(cells)) for p in self.posterior])


def fit_additive(data: Whitened) -> Additive:
    counts = data.by_kind.sum(axis=0)
    modes = np.repeat(np.arange(len(data.shape)), data.shape)
    start = max(data.energy.sum() / data.size.sum(), _LEAST)
    variances = np.tile(start * np.array([0.2, 0.05, 0.1 / max(counts[2], 1)]), (modes[-1] + 2, 1))
    noise = np.full(len(data.size), start / 2)
    for _ in range(_MOST_ROUNDS):
        fit = _given_variances(data, variances, noise)
        leverage = fit.precision * fit.variance(data.cells)
        own_df = variances[-1] * fit.precision * (1 - leverage) * counts
        learned = 1 - np.diagonal(fit.posterior, axis1=1, axis2=2).T[:-1] / variances[modes]
        by_mode = np.eye(len(data.shape))[modes].T
        df = np.vstack([by_mode @ learned * counts, own_df.sum(axis=0)])
        squares = np.vstack([by_mode @ fit.effects[:-1] ** 2, np.square(fit.own).sum(axis=0)])
        squares = squares @ data.by_kind
        # Half a degree of freedom for the components' mean keeps one with few levels off zero.
        mean = squares.sum(axis=0) / np.maximum(df.sum(axis=0), 1e-12)
        updated = np.maximum((squares + 0.5 * mean) / (df + 0.5), _LEAST)

        coef = fit.at(data.cells) + fit.own
        residual = data.energy - (coef * (2 * data.with_y - matvec(data.gram, coef))).sum(axis=1)
        left = np.maximum(data.size - own_df.sum(axis=1) - leverage @ counts, 1e-3)
        levelled = moderated(np.maximum(residual, 0), left)
        # A change matters by the degrees of freedom that it moves.
        moved = np.abs(np.log(updated / variances)) * np.minimum(df, 1)
        settled = max(moved.max(), np.abs(np.log(levelled / noise)).mean()) < 0.05
        variances, noise = updated, levelled
        if settled:
            break
    return _given_variances(data, variances, noise)


def moderated(squares: Array, df: Array) -> Array:
    """The cells' variances, drawn to their mean as far as their spread looks like chance."""
    pooled = squares.sum() / df.sum()
    telling = df >= 2
    excess = 0.0
    if telling.sum() > 2:
        half = df[telling] / 2
        logs = np.log(np.maximum(squares[telling] / 2, _LEAST * half)) - special.digamma(half)
        weights = 1 / (special.polygamma(1, half) + 0.05)
        deviations = np.square(logs - np.average(logs, weights=weights))
        excess = np.average(deviations - special.polygamma(1, half), weights=weights)
    prior_df = max(2 / max(excess, 1e-9), 4.0)
    variances: Array = np.maximum((squares + prior_df * pooled) / (df + prior_df), _LEAST)
    return variances


def _given_variances(data: Whitened, variances: Array, noise: Array) -> Additive:
    """Integrate out each e_g exactly, then solve for μ and the levels' effects."""
    root = np.sqrt(variances[-1][data.kinds])
    identity = np.eye(len(root))
    scaled = data.gram * (np.outer(root, root) / noise[:, None, None])
    kept = np.linalg.inv(scaled + identity)
    precision = (identity - kept) / np.outer(root, root)
    pull = matvec(kept, data.with_y / noise[:, None] * root) / root

    design = sparse.hstack([indicators(data.cells, data.shape), np.ones((len(noise), 1))], "csr")
    transposed = design.T.tocsr()
    prior = 1 / np.repeat(variances[:-1], data.shape, axis=0)
    ridge = data.ridge * np.average(1 / noise, weights=data.size) + 1e-6 * identity
    share = data.mean_by_kind
    typical = np.maximum(np.diagonal(precision, axis1=1, axis2=2), 0) @ share
    diagonals = np.vstack([prior, np.diagonal(ridge) @ share + 1e-6])
    posterior = np.linalg.inv(
        [
            (transposed @ design.multiply(typical[:, [kind]])).toarray() + np.diag(diagonal)
            for kind, diagonal in enumerate(diagonals.T)
        ]
    )

    def apply(effects: Array) -> Array:
        penalty = np.vstack([prior[:, data.kinds] * effects[:-1], ridge @ effects[-1]])
        image: Array = transposed @ matvec(precision, design @ effects) + penalty
        return image

    def precondition(residual: Array) -> Array:
        return np.hstack([p @ residual[:, data.kinds == kind] for kind, p in enumerate(posterior)])

    effects = conjugate_gradient(apply, precondition, transposed @ pull, steps=500)
    own = root**2 * (pull - matvec(precision, design @ effects))
    return Additive(data.shape, effects, own, variances, noise, typical, posterior)
