"""Random effects on rows: a design of features or of subjects, times a covariance between cells.

    A = Σ_c v_c R_c R_c' + F F'

The R_c are the roots of given covariances. The v_c are learned, and so is F, of low rank. Every
method takes m vectors over the N rows at a time, as N × m.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import linalg, sparse

from tdg.algebra.arrays import Floats, Indices, Matrix, Sparse
from tdg.dense.features import Features
from tdg.mixed.variances import learned

LOADING_PRECISION = 16.0  # of the prior on a cell's loading or log scale: a deviation of 0.25
_LOADING_DF = 0.1  # of that prior: the loadings' deviation is learned, and may shrink to nothing
_MOST_LOADING = 0.5  # deviation, at which one factor has a quarter of a cell's variance
_LONGEST = 1.0  # step of a log variance
_MOST_DENSE = 256  # columns of the roots, up to which a dense product beats a sparse one


class Gradient(NamedTuple):
    """What the gradient of the restricted likelihood is estimated from (Hutchinson 1989).

    Column 0 of both `probes` and `solved` is V⁻¹ y. The other columns of `probes` are random, and
    those of `solved` are V⁻¹ times them. `precision` (N) is about the diagonal of V⁻¹, and
    `by_cell` (G × N) adds up each cell's rows.
    """

    probes: Floats
    solved: Floats
    precision: Floats
    by_cell: Sparse


class RandomEffect(ABC):
    """`roots` are the R_c over all G cells. The first, which all cells share, starts with half of
    the `variance`.
    """

    prior_df = 0.5  # towards the components' mean, which keeps one with few levels off zero

    def __init__(self, roots: Sequence[Sparse], variance: float) -> None:
        self.roots = list(roots)
        shares = np.append(max(len(roots) - 1, 1), np.ones(len(roots) - 1))
        self.log_variances = np.log(variance * shares / shares.sum())
        self.loadings = np.zeros((roots[0].shape[0], 0))

    @property
    def variances(self) -> Floats:
        return np.asarray(np.exp(self.log_variances))

    def by_component(self) -> Floats:
        """The diagonal of each term of A, with that of F F' last: terms × G."""
        lengths = np.array([(root * root).sum(axis=1) for root in self.roots])
        return np.vstack([self.variances[:, None] * lengths, np.square(self.loadings).sum(axis=1)])

    @abstractmethod
    def product(self, values: Floats) -> Floats:
        """The covariance of the rows' effects, times `values`."""

    @abstractmethod
    def steps(self, gradient: Gradient) -> tuple[Floats, Floats]:
        """Steps of `log_variances` and of `loadings` that raise the likelihood."""

    def _variance_step(self, products: Floats) -> Floats:
        """From the products (components × m) of the probes and their solutions under R_c R_c'."""
        squares = self.variances**2 * products[:, 0]
        df = np.maximum(self.variances * products[:, 1:].mean(axis=1), 0)
        mean = squares.sum() / max(df.sum(), self.prior_df)
        step = np.log(learned(squares, df, mean, self.prior_df) / self.variances)
        return np.clip(step, -_LONGEST, _LONGEST)


class FeatureEffect(RandomEffect):
    """Each of the `features` has slopes over the cells that are N(0, A).

    After the given `roots` comes the identity, for the slopes that are a cell's own.
    """

    def __init__(self, features: Features, roots: Sequence[Sparse], variance: float) -> None:
        super().__init__([*roots, sparse.eye_array(roots[0].shape[0], format="csr")], variance)
        self.features, self.widths = features, [root.shape[1] for root in roots]
        self._loading_precision = LOADING_PRECISION
        joint = sparse.hstack(roots, "csr")
        self._joint: Matrix = joint.toarray() if sum(self.widths) <= _MOST_DENSE else joint

    def shared_root(self) -> Matrix:
        """L = [√v_c R_c, …, F], such that A is L L' plus the variance of a cell's own slopes."""
        parts = [self._joint * np.repeat(np.sqrt(self.variances[:-1]), self.widths), self.loadings]
        return sparse.hstack(parts, "csr") if sparse.issparse(self._joint) else np.hstack(parts)

    def slopes(self, sums: Floats) -> Floats:
        """A times the features' `sums` (G × m × r)."""
        flat, root = sums.reshape(len(sums), -1), self.shared_root().astype(sums.dtype)
        own = float(self.variances[-1])
        if len(flat) <= 2 * root.shape[1]:
            covariance = root @ root.T + own * np.eye(len(flat), dtype=sums.dtype)
            return np.asarray(covariance @ flat).reshape(sums.shape)
        slopes = np.asarray(root @ (root.T @ flat))
        (add,) = linalg.get_blas_funcs(["axpy"], [slopes])  # in place, as the arrays are large
        return np.asarray(add(flat.ravel(), slopes.ravel(), a=own)).reshape(sums.shape)

    def product(self, values: Floats) -> Floats:
        return self.features.scores(self.slopes(self.features.sums(values)))

    def steps(self, gradient: Gradient) -> tuple[Floats, Floats]:
        solved, probes = map(self.features.sums, (gradient.solved, gradient.probes))
        root, columns = self.shared_root().astype(solved.dtype), sum(self.widths)
        ours, theirs = (
            (root.T @ sums.reshape(len(sums), -1)).reshape(-1, *sums.shape[1:])
            for sums in (solved, probes)
        )
        starts = np.cumsum([0, *self.widths[:-1]])
        shared = np.add.reduceat(np.vecdot(ours, theirs)[:columns], starts)
        products = [shared / self.variances[:-1, None], np.vecdot(solved, probes).sum(axis=0)]
        of_loadings = self._loading_step(probes, ours[columns:], gradient)
        return self._variance_step(np.vstack(products)), of_loadings

    def _loading_step(self, probes: Floats, factors: Floats, gradient: Gradient) -> Floats:
        """Newton's step with the average information. `factors` is F' times the solutions' sums.

        The prior's deviation is learned along the way, so that F fades where cells are all alike.
        """
        if not len(factors):
            return self.loadings
        products = probes.swapaxes(0, 1) @ factors.transpose(1, 2, 0)
        precision = self._loading_precision
        slope = products[0] - products[1:].mean(axis=0) - precision * self.loadings
        scores = self.features.scores(np.tile(factors[:, 0], (len(probes), 1, 1)))
        information = 2 * gradient.by_cell @ (gradient.precision[:, None] * scores**2)
        step, df = slope / (information + precision), information / (information + precision)
        squares = np.square(self.loadings + step).sum()
        spread = learned(squares, df.sum(), 1 / LOADING_PRECISION, _LOADING_DF)
        self._loading_precision = 1 / min(float(spread), _MOST_LOADING**2)
        return np.asarray(step)

    def start_low_rank(self, solved: Floats, rank: int) -> None:
        """Start F in the directions in which the cells' gradients agree most, at its prior size."""
        sums = self.features.sums(solved[:, :1])[:, 0].astype(float)
        sums /= np.maximum(np.linalg.norm(sums, axis=1, keepdims=True), 1e-300)
        directions = np.linalg.svd(sums, full_matrices=False)[0][:, :rank]
        self.loadings = np.sqrt(sums.any(axis=1).sum() / LOADING_PRECISION) * directions


class SubjectEffect(RandomEffect):
    """Each subject has effects over the cells that are N(0, A): what no feature explains of it."""

    prior_df = 0.02  # there are many subjects, and most of their components are near zero

    def __init__(
        self, subject: Indices, cell: Indices, roots: Sequence[Sparse], variance: float
    ) -> None:
        super().__init__(roots, variance)
        self.use_rows(subject, cell)

    def use_rows(self, subject: Indices, cell: Indices) -> None:
        """Keep the variances, but take these rows in place of the earlier ones."""
        crossed = (_crossed(subject, root[cell]) for root in self.roots)
        designs, self.pairs = zip(*crossed, strict=True)
        self.widths, self.design = [one.shape[1] for one in designs], sparse.hstack(designs, "csr")
        self._summing = self.design.T.tocsr()

    def effects(self, values: Floats) -> Floats:
        """The subjects' independent effects, if `values` is V⁻¹ y."""
        return np.asarray(
            np.repeat(self.variances, self.widths)[:, None] * (self._summing @ values)
        )

    def product(self, values: Floats) -> Floats:
        return np.asarray(self.design @ self.effects(values))

    def steps(self, gradient: Gradient) -> tuple[Floats, Floats]:
        products = (self._summing @ gradient.solved) * (self._summing @ gradient.probes)
        starts = np.cumsum([0, *self.widths[:-1]])
        return self._variance_step(np.add.reduceat(products, starts)), self.loadings


def _crossed(subject: Indices, root: Sparse) -> tuple[Sparse, Indices]:
    """The design of each subject's own copy of the effects in `root` (N × m), where it has rows.

    Its columns stand for the pairs that come with it, as subject × m + effect.
    """
    pairs = np.repeat(subject, np.diff(root.indptr)) * np.int64(root.shape[1]) + root.indices
    distinct, columns = np.unique(pairs, return_inverse=True)
    design = sparse.csr_array((root.data, columns, root.indptr), (len(subject), len(distinct)))
    return design, distinct
