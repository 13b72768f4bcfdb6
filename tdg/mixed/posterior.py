"""Henderson's equations: the posterior of normal effects, given their variances."""

import numpy as np
from scipy import sparse

from tdg.algebra.arrays import (
    Floats,
    Matrix,
    Sparse,
    inverse_positive,
    inverse_root,
    normal_draws,
    outer,
)

_AT_A_TIME = 1 << 22  # entries of a design's product with the covariance
_FEW_ENTRIES = 8  # in a row, whose pairs are then quicker to add up than matrices are to multiply


class RowPairs:
    """The products z_i z_j within each row of a sparse design, for many weights in turn."""

    def __init__(self, design: Sparse) -> None:
        rows, self.width = design.shape
        columns, values = design.indices.reshape(rows, -1), design.data.reshape(rows, -1)
        self.at = (self.width * columns[:, :, None].astype(int) + columns[:, None, :]).reshape(
            rows, -1
        )
        self.products = outer(values, values).reshape(rows, -1)

    @classmethod
    def of(cls, design: Sparse) -> "RowPairs | None":
        """None unless every row has the same few entries."""
        counts = np.diff(design.indptr)
        return cls(design) if counts.min() == counts.max() <= _FEW_ENTRIES else None

    def gram(self, weights: Floats) -> Floats:
        """Z'W Z."""
        sums = np.bincount(
            self.at.ravel(), (self.products * weights[:, None]).ravel(), self.width**2
        )
        return np.asarray(sums, float).reshape(self.width, self.width)

    def quadratic(self, matrix: Floats) -> Floats:
        """z' matrix z for each row z."""
        return np.asarray(np.einsum("ij,ij->i", matrix.take(self.at), self.products))


class Posterior:
    """The effects u (m) of the model y = Z u + e, with u ~ N(0, Λ⁻¹) and e ~ N(0, W⁻¹).

    `design` is Z (n × m) and `precision` the diagonal of W. `prior` is Λ, or its diagonal. An
    effect whose prior precision is zero is a fixed one, and fixed effects may be collinear. The
    design's `pairs` only save time.
    """

    def __init__(
        self, design: Matrix, precision: Floats, prior: Floats, pairs: RowPairs | None = None
    ) -> None:
        self.design, self.precision, self.pairs = design, precision, pairs
        self.prior = np.diag(prior) if prior.ndim == 1 else prior
        gram = pairs.gram(precision) if pairs else design.T @ (design * precision[:, None])
        information = gram + self.prior
        if prior.ndim == 1 and prior.all():
            self.covariance = inverse_positive(np.asarray(information))
            self.rank = len(prior)
        else:
            root = inverse_root(information)
            self.covariance, self.rank = root @ root.T, root.shape[1]

    def mean(self, y: Floats) -> Floats:
        """E[u | y], for one response (n) or for several (n × k)."""
        return np.asarray(self.covariance @ (self.design.T @ (self.precision * y.T).T))

    def variance(self, design: Matrix) -> Floats:
        """Var(z'u | y) for each row z of another design."""
        step = max(_AT_A_TIME // max(len(self.prior), 1), 1)
        if not sparse.issparse(design):
            return np.asarray(np.vecdot(design @ self.covariance, design))
        blocks = (design[start : start + step] for start in range(0, design.shape[0], step))
        return np.concatenate([(rows * (rows @ self.covariance)).sum(axis=1) for rows in blocks])

    def error_draws(self, design: Matrix, draws: int, rng: np.random.Generator) -> Floats:
        """Draws of z'(u − E[u | y]) for each row z of another design: rows × `draws`."""
        return np.asarray(design @ normal_draws(self.covariance, draws, rng))

    @property
    def leverage(self) -> Floats:
        """The diagonal of the hat matrix."""
        variance = (
            self.pairs.quadratic(self.covariance) if self.pairs else self.variance(self.design)
        )
        return self.precision * variance

    @property
    def df(self) -> Floats:
        """Each effect's degrees of freedom: the share of its prior variance that y has removed."""
        return np.asarray(1 - np.vecdot(self.covariance, self.prior))
