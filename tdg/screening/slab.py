"""How a real feature's slopes covary across cells, learned from all features together.

    b_gj = z_g'u_j + e_gj,    u_j ~ N(0, Σ),    e_gj ~ N(0, τ²)

z_g is a one, for the slope that is common to all cells, then the Kronecker product of the factors'
rows for the cell's levels. That is the paper's low-rank tensor as a prior. No G × G matrix is
formed: a feature's posterior is one solve in the few dimensions of u.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg, sparse

from tdg.algebra.arrays import Floats, Indices, matvec, outer
from tdg.algebra.tensor import Tucker, flat_index, row_kronecker
from tdg.screening.cavity import Cavity

_MOST_RANK = 4  # of a factor; columns that the data does not support shrink away
_MOST_DIMENSIONS = 27  # of the Kronecker product, as the cost grows with their square
_PRIOR_FEATURES = 10  # what a spherical Σ is worth, since few features may be real
_STRUCTURED_SHARE = 0.7  # of τ² that the factors start with; the rest leaves room to correct them
_LEAST = 1e-6  # a variance, as a share of the whole: enough to grow back from


@dataclass(frozen=True)
class Posterior:
    """Of k features, if they are real: u_j has `mean` (k × r) and `covariance` (k × r × r).

    `log_bayes` (k) is the log Bayes factor against no effect. `completed` and `slopes` (G × k) are
    the means of z_g'u_j and of b_gj, and `completed_variance` and `variance` their variances.
    """

    log_bayes: Floats
    mean: Floats
    covariance: Floats
    completed: Floats
    completed_variance: Floats
    slopes: Floats
    variance: Floats


@dataclass(frozen=True)
class Slab:
    """`covariance` is Σ and `own` is τ². Without `factors`, cells share only the common slope.

    A factor's rows have the prior covariance `spreads[t]`, and `df` counts what was learned.
    """

    covariance: Floats
    own: float
    factors: tuple[Floats, ...] = ()
    spreads: tuple[Floats, ...] = ()
    df: float = 0.0

    @classmethod
    def unstructured(cls, variance: float) -> "Slab":
        """A start with a fifth of a slope's `variance` common to all cells."""
        return cls(np.full((1, 1), variance / 5), variance * 4 / 5)

    @property
    def kronecker(self) -> Tucker:
        """The tensor whose scores are the Kronecker part of z_g."""
        ranks = [factor.shape[1] for factor in self.factors]
        identity = np.eye(len(self.covariance) - 1)
        return Tucker(identity, identity.reshape(-1, *ranks), self.factors)

    def loadings(self, cells: Indices) -> Floats:
        """z_g: cells × r."""
        rows = [row_kronecker(self.kronecker.rows(cells), len(cells))] if self.factors else []
        return np.column_stack([np.ones(len(cells)), *rows])

    def variance(self, cells: Indices) -> Floats:
        """z_g'Σ z_g + τ²: the prior variance of a real slope in each cell."""
        z = self.loadings(cells)
        return np.asarray((z @ self.covariance * z).sum(axis=1) + self.own)

    def posterior(self, cells: Indices, cavity: Cavity) -> Posterior:
        """With κ = 1 / (1 + τ²d), u_j has precision Σ⁻¹ + Σ_g κ d z z' and score Σ_g κ h z."""
        z, kept = self.loadings(cells), 1 / (1 + self.own * cavity.precision)
        pairs, rank = outer(z, z).reshape(len(z), -1), z.shape[1]
        information = ((kept * cavity.precision).T @ pairs).reshape(-1, rank, rank)
        covariance = np.linalg.inv(information + np.linalg.inv(self.covariance))
        score = (kept * cavity.score).T @ z
        mean = matvec(covariance, score)
        own = (np.log(kept) + self.own * kept * cavity.score**2).sum(axis=0)
        shrunk = np.linalg.slogdet(covariance)[1] - np.linalg.slogdet(self.covariance)[1]
        completed, spread = z @ mean.T, pairs @ covariance.reshape(-1, rank * rank).T
        return Posterior(
            log_bayes=(own + (score * mean).sum(axis=1) + shrunk) / 2,
            mean=mean,
            covariance=covariance,
            completed=completed,
            completed_variance=spread,
            slopes=kept * (completed + self.own * cavity.score),
            variance=kept**2 * spread + self.own * kept,
        )

    def log_bayes(self, cells: Indices, precision: Floats, scores: Floats) -> Floats:
        """That of `posterior` for any number of features that share one `precision` (G)."""
        z, kept = self.loadings(cells), 1 / (1 + self.own * precision)
        alike = self.posterior(cells, Cavity(precision[:, None], np.zeros((len(z), 1))))
        score = (kept[:, None] * z).T @ scores
        fit = np.einsum("g,gj,gj->j", self.own * kept, scores, scores)
        return np.asarray(
            alike.log_bayes + (fit + (alike.covariance[0] @ score * score).sum(0)) / 2
        )

    def learned(self, cells: Indices, cavity: Cavity, found: Posterior, real: Floats) -> "Slab":
        """One step of EM, with each feature weighted by its probability of being `real`."""
        kept = 1 / (1 + self.own * cavity.precision)
        precision, moments = (
            kept * cavity.precision,
            found.covariance + outer(found.mean, found.mean),
        )
        # MacKay's update, squares over degrees of freedom, reaches a small τ² much sooner than EM.
        df = (self.own * precision * (1 - precision * found.completed_variance)).sum(axis=0) @ real
        own = np.square(found.slopes - found.completed).sum(axis=0) @ real / max(df, 1e-300)
        total, weight = np.tensordot(real, moments, 1), max(real.sum(), 1e-300)
        slab, covariance = self, total / weight
        if self.factors:
            grams = np.tensordot(precision * real, moments, 1)
            slab = self._with_factors(cells, grams, (kept * cavity.score * real) @ found.mean)
            common, *others = np.diagonal(covariance)
            spherical = np.diag([common, *np.full(len(others), np.mean(others))])
            covariance = (total + _PRIOR_FEATURES * spherical) / (weight + _PRIOR_FEATURES)
        least = _LEAST * self.variance(cells).mean()
        return replace(
            slab, covariance=covariance + least * np.eye(len(total)), own=max(own, least)
        )

    def _with_factors(self, cells: Indices, grams: Floats, sides: Floats) -> "Slab":
        """A ridge for each level's row, from the cells' normal equations for z_g."""
        grams, sides = grams[:, 1:, 1:], sides[:, 1:] - grams[:, 1:, 0]  # the one stays a one
        factors, spreads, df = list(self.factors), list(self.spreads), 0.0
        for t, spread in enumerate(self.spreads):
            slopes = replace(self.kronecker, factors=tuple(factors)).sensitivity(cells, t)
            information = np.zeros((len(factors[t]), *spread.shape))
            score = np.zeros_like(factors[t])
            np.add.at(information, cells[:, t], slopes.mT @ grams @ slopes)
            np.add.at(score, cells[:, t], matvec(slopes.mT, sides))
            covariance = np.linalg.inv(information + np.linalg.inv(spread))
            factors[t] = matvec(covariance, score)
            spread = (outer(factors[t], factors[t]) + covariance).mean(axis=0)
            spreads[t] = spread + _LEAST * np.trace(spread) * np.eye(len(spread))
            df += np.vdot(covariance, information)
        return replace(self, factors=tuple(factors), spreads=tuple(spreads), df=float(df))

    def structured(self, cells: Indices, shape: tuple[int, ...], z_scores: Floats) -> "Slab":
        """With factors from how the likely features' `z_scores` (G × k) covary between levels."""
        most = max(1, min(_MOST_RANK, int(_MOST_DIMENSIONS ** (1 / len(shape)) + 1e-9)))
        factors = tuple(_first_factor(cells, shape, t, z_scores, most) for t in range(len(shape)))
        size = int(np.prod([factor.shape[1] for factor in factors]))
        common = max(self.covariance[0, 0], self.own / size)
        covariance = np.diag([common, *np.full(size, _STRUCTURED_SHARE * self.own / size)])
        spreads = tuple(np.eye(factor.shape[1]) for factor in factors)
        return Slab(covariance, (1 - _STRUCTURED_SHARE) * self.own, factors, spreads)


def _first_factor(
    cells: Indices, shape: tuple[int, ...], mode: int, z: Floats, most: int
) -> Floats:
    """The leading eigenvectors of the mean products of two levels' cells in the same fibre."""
    levels, others = shape[mode], np.where(np.arange(len(shape)) == mode, 0, cells)
    fibre = np.unique(flat_index(others, shape), return_inverse=True)[1]

    def products(values: Floats) -> Floats:
        columns = fibre[:, None] * values.shape[1] + np.arange(values.shape[1])
        at = (np.repeat(cells[:, mode], values.shape[1]), columns.ravel())
        unfolded = sparse.csr_array((values.ravel(), at), (levels, columns.max() + 1))
        return np.asarray((unfolded @ unfolded.T).toarray())

    gram = products(z) / np.maximum(products(np.ones((len(z), 1))), 1)
    # The diagonal is mostly noise: as in factor analysis, start it at the row's largest entry.
    np.fill_diagonal(gram, 0)
    np.fill_diagonal(gram, np.abs(gram).max(axis=1))
    values, vectors = linalg.eigh(gram, subset_by_index=(max(levels - most, 0), levels - 1))
    values = np.maximum(values, values[-1] / 100) + 1e-300  # so that no column starts at zero
    return np.asarray(vectors * np.sqrt(values / values.mean() * levels))
