"""A mixed model of the cells' coefficients, solved from their Gram matrices.

    θ_g = μ + Σ_c (R_c u_c)_g + e_g

Each covariance c, with root R_c, and the cells' own effects e have a variance for each `Part` of
the whitened coordinates, and each cell has its own noise. The effects are exact given the
variances. Their degrees of freedom use each cell's mean precision within a part, so that only a
matrix over the effects of one coordinate is ever inverted.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from tdg.algebra.arrays import (
    Floats,
    Indices,
    conjugate_gradient,
    dense_if_small,
    matvec,
)
from tdg.covariances.base import COMMON, Covariance, joint_root
from tdg.mixed.own_effects import shrinkage
from tdg.mixed.posterior import Posterior, RowPairs
from tdg.mixed.variances import LEAST, Acceleration, learned, moderated
from tdg.mixed.whitening import Whitened
from tdg.model.parts import Part

_MOST_ROUNDS = 25
_SETTLED = 0.05  # change in a log variance, far below its own sampling error
_ROUGH, _EXACT = 1e-2, 1e-10  # falls of the effects' residual: in a round, and at the end
_START = {Part.INTERCEPT: 0.2, Part.COMMON: 0.05, Part.OTHER: 0.1}  # shares of y's variance
_PRIOR_DF = 0.5  # towards the components' mean, which keeps one with few levels off zero
_ENOUGH_CELLS = 4  # more than the levels, from which the cells themselves show the variance of e_g
_NEARLY_FLAT = 1e-6  # prior precision of μ where the pooled ridge gives it none


@dataclass(frozen=True)
class RandomSlopes:
    """`effects` (m × k) holds the u of each of the `covariances` in turn, of which μ is the last.

    `own` (G × k) holds e_g and `noise` (G) σ²_g. `variances` has a row for each covariance but μ,
    then one for e, and a column for each `Part`. For each part, `posteriors` has that of the
    effects in one coordinate. `df` is the trace of the hat matrix.
    """

    covariances: tuple[Covariance, ...]
    effects: Floats
    own: Floats
    variances: Floats
    noise: Floats
    posteriors: tuple[Posterior, ...]
    df: float = 0.0

    @property
    def own_variance(self) -> Floats:
        """The variance of one coordinate of e_g, by part."""
        return np.asarray(self.variances[-1])

    def at(self, cells: Indices) -> Floats:
        """θ_g without e_g: what the levels of any `cells` imply."""
        return np.asarray(joint_root(self.covariances, cells) @ self.effects)

    def variance(self, cells: Indices) -> Floats:
        """The posterior variance of one coordinate of `at(cells)`, by part: cells × 3."""
        design = dense_if_small(joint_root(self.covariances, cells))
        return np.column_stack([posterior.variance(design) for posterior in self.posteriors])

    def error_draws(
        self, cells: Indices, part: Part, draws: int, rng: np.random.Generator
    ) -> Floats:
        """Draws of the error in one coordinate of `at(cells)`: cells × `draws`."""
        return self.posteriors[part].error_draws(joint_root(self.covariances, cells), draws, rng)


def fit_random_slopes(
    data: Whitened,
    covariances: Sequence[Covariance],
    known_noise: Floats | None = None,
    earlier: RandomSlopes | None = None,
) -> RandomSlopes:
    """Learn the variances, and the cells' noise unless that is known.

    The variances start from those of an `earlier` fit to nearly the same data, if there is one.
    """
    counts, solver = data.by_part.sum(axis=0), _Solver(data, covariances)
    start = max(data.y_squares.sum() / data.size.sum(), LEAST)
    shares = np.array([_START[part] for part in Part]) / np.maximum(counts, 1)
    variances = np.tile(start * shares, (len(covariances) + 1, 1))
    variances, acceleration = earlier.variances if earlier else variances, Acceleration()
    noise = np.full(len(data.size), start / 2) if known_noise is None else known_noise
    by_covariance = np.repeat(np.eye(len(covariances)), solver.widths, axis=1)
    for _ in range(_MOST_ROUNDS):
        fit = solver.given(variances, noise, _ROUGH)
        precision = np.column_stack([posterior.precision for posterior in fit.posteriors])
        leverage = np.column_stack([posterior.leverage for posterior in fit.posteriors])
        own_df = variances[-1] * precision * (1 - leverage) * counts
        effects_df = np.column_stack([posterior.df[:-1] for posterior in fit.posteriors])
        df = np.vstack([by_covariance @ effects_df * counts, own_df.sum(axis=0)])
        squares = np.vstack([by_covariance @ fit.effects[:-1] ** 2, np.square(fit.own).sum(axis=0)])
        squares = squares @ data.by_part
        mean = np.tile(squares.sum(axis=0) / np.maximum(df.sum(axis=0), 1e-12), (len(df), 1))
        if len(data.size) - sum(data.shape) >= _ENOUGH_CELLS:  # large main effects imply no e_g
            mean[-1] = np.minimum(mean[-1], np.median(noise / data.size))
        updated = learned(squares, df, mean, _PRIOR_DF)

        coef = solver.design @ fit.effects + fit.own
        residual = data.y_squares - np.vecdot(coef, 2 * data.with_y - matvec(data.gram, coef))
        left = np.maximum(data.size - own_df.sum(axis=1) - leverage @ counts, 1e-3)
        levelled = moderated(np.maximum(residual, 0), left) if known_noise is None else noise
        # A change matters by the degrees of freedom that it moves.
        moved = np.abs(np.log(updated / variances)) * np.minimum(df, 1)
        settled = max(moved.max(), np.abs(np.log(levelled / noise)).mean()) < _SETTLED
        variances, noise = updated if settled else acceleration.step(variances, updated), levelled
        if settled:
            break
    return replace(solver.given(variances, noise, _EXACT), df=float((data.size - left).sum()))


class _Solver:
    """The effects of one data set, for many variances in turn."""

    def __init__(self, data: Whitened, covariances: Sequence[Covariance]) -> None:
        self.data = data
        self.covariances = (*covariances, COMMON)
        self.widths = [covariance.width for covariance in covariances]
        root = joint_root(self.covariances, data.cells)
        self.design, self.pairs = dense_if_small(root), RowPairs.of(root)
        self.transposed = self.design.T
        self.effects = np.zeros((self.design.shape[1], len(data.parts)))

    def given(self, variances: Floats, noise: Floats, tolerance: float) -> RandomSlopes:
        """Integrate out each e_g exactly, then solve for the other effects from where they were."""
        data, design, transposed = self.data, self.design, self.transposed
        root = np.sqrt(variances[-1][data.parts])
        identity = np.eye(len(root))
        kept = shrinkage(data, variances[-1], noise)
        precision = identity - kept
        precision /= np.outer(root, root)
        score = matvec(kept, data.with_y / noise[:, None] * root) / root

        prior = 1 / np.repeat(variances[:-1], self.widths, axis=0)
        ridge = data.ridge * np.average(1 / noise, weights=data.size) + _NEARLY_FLAT * identity
        typical = np.maximum(np.diagonal(precision, axis1=1, axis2=2), 0) @ data.mean_by_part
        priors = np.vstack([prior, np.diagonal(ridge) @ data.mean_by_part + _NEARLY_FLAT])
        posteriors = tuple(
            Posterior(design, typical[:, part], priors[:, part], self.pairs) for part in Part
        )
        prior, of_part = prior[:, data.parts], [data.parts == part for part in Part]

        def apply(effects: Floats) -> Floats:
            penalty = np.vstack([prior * effects[:-1], ridge @ effects[-1]])
            return np.asarray(transposed @ matvec(precision, design @ effects) + penalty)

        def precondition(residual: Floats) -> Floats:
            pairs = zip(posteriors, of_part, strict=True)
            return np.hstack([posterior.covariance @ residual[:, at] for posterior, at in pairs])

        residual = transposed @ score - apply(self.effects)
        step = conjugate_gradient(apply, precondition, residual, 500, tolerance)
        self.effects = effects = self.effects + step
        own = root**2 * (score - matvec(precision, design @ effects))
        return RandomSlopes(self.covariances, effects, own, variances, noise, posteriors)
