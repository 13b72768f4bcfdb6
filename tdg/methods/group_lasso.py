"""The group Lasso of section 5.2, solved on a working set of features.

    min_b  (1/N) Σ_g ‖y_g − X_g b_g‖² + λ Σ_j ‖b_·j‖

The rows are read once to find the features that violate the optimality conditions and once more,
for those columns only, to form per-cell Gram matrices. All iterations run on those.
"""

import warnings
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from tdg.arrays import Array, matvec, outer
from tdg.data.design import Design
from tdg.data.scaling import Scaling
from tdg.settings import Solver

TOLERANCE = 1e-9  # on the duality gap, as a share of the objective at zero
MAX_ITERATIONS = 20_000
_FIRST_SET = 40


@dataclass(frozen=True)
class Solution:
    """`coef` (G × k) belongs to the standardised features `columns`; the others are zero."""

    alpha: float
    columns: Array
    coef: Array
    gap: float
    iterations: int
    converged: bool

    @property
    def norms(self) -> Array:
        return _norms(self.coef)

    @property
    def support(self) -> Array:
        """Ŝ of the paper, strongest first: the features with ‖b_·j‖ ≥ λ."""
        order = np.argsort(-self.norms, kind="stable")
        support: Array = self.columns[order[self.norms[order] >= self.alpha]]
        return support


@dataclass(frozen=True)
class Problem:
    """The `active` cells of a design, with standardised features and the response as it is."""

    design: Design
    scaling: Scaling
    active: Array

    @property
    def total(self) -> float:
        """N."""
        return float(self.design.weight[self.active].sum())

    @cached_property
    def _offsets(self) -> Array:
        """The row √W_g · mean_g that turns a centred Gram matrix into an uncentred one."""
        offsets: Array = np.sqrt(self.design.weight * self.active)[:, None] * self.design.mean
        return offsets

    def squares(self, columns: slice) -> Array:
        """Each active cell's sums of squares of some of [X, y], in the data's units."""
        within = self.design.squares[:, columns] * self.active[:, None]
        squares: Array = (
            within if self.scaling.intercept else within + self._offsets[:, columns] ** 2
        )
        return squares

    def gradient(self, columns: Array, coef: Array) -> Array:
        """X_g'(y_g − X_g b_g) in the data's units: G × p."""
        raw = coef / self.scaling.scale[columns]
        if len(columns):
            products = self.design.gradient(columns, raw, self.active)
        else:
            products = self.design.with_y[:, :-1] * self.active[:, None]
        if not self.scaling.intercept:
            rest = self._offsets[:, -1] - (self._offsets[:, columns] * raw).sum(axis=1)
            products += self._offsets[:, :-1] * rest[:, None]
        return products

    def pulls(self, columns: Array, coef: Array) -> Array:
        """‖X_j' r‖ over the cells, for each standardised feature."""
        norms = _norms(self.gradient(columns, coef))
        pulls: Array = norms / self.scaling.scale[:-1] * self.scaling.usable
        return pulls

    @cached_property
    def first_pulls(self) -> Array:
        return self.pulls(np.empty(0, int), np.empty((len(self.active), 0)))

    @property
    def alpha_max(self) -> float:
        """The least λ at which every coefficient is zero."""
        return float(2 * self.first_pulls.max() / self.total)

    def grams(self, columns: Array) -> Array:
        """The cells' Gram matrices of [X[:, columns], y]."""
        grams = self.design.grams(columns)
        if not self.scaling.intercept:
            row = self._offsets[:, np.append(columns, -1)]
            grams += outer(row, row)
        scale = np.append(self.scaling.scale[columns], 1.0)
        grams /= np.outer(scale, scale)
        grams[~self.active] = 0
        return grams

    def factors(self, columns: Array) -> Array:
        """Factors of `grams(columns)`."""
        factors = self.design.factors(columns)
        if not self.scaling.intercept:
            factors = np.hstack([factors, self._offsets[:, None, np.append(columns, -1)]])
        factors /= np.append(self.scaling.scale[columns], 1.0)
        factors[~self.active] = 0
        return factors


class _Restricted:
    """The least-squares part on a working set, through Gram matrices or, if smaller, factors."""

    def __init__(self, problem: Problem, columns: Array) -> None:
        self.by_factors = len(columns) > 2 * problem.design.stored_rows.max()
        whole = problem.factors(columns) if self.by_factors else problem.grams(columns)
        self.matrix = np.ascontiguousarray(
            whole[:, :, :-1] if self.by_factors else whole[:, :-1, :-1]
        )
        if self.by_factors:
            self.with_y = matvec(self.matrix.mT, whole[:, :, -1])
            self.diagonal = np.einsum("gij,gij->gj", self.matrix, self.matrix)
        else:
            self.with_y = whole[:, :-1, -1].copy()
            self.diagonal = np.diagonal(self.matrix, axis1=1, axis2=2)

    def times(self, coef: Array) -> Array:
        """X_g'X_g b_g."""
        product = matvec(self.matrix, coef)
        return matvec(self.matrix.mT, product) if self.by_factors else product


def solve(
    problem: Problem,
    alpha: float,
    start: Solution | None = None,
    solver: Solver = "block",
    tolerance: float = TOLERANCE,
    max_iterations: int = MAX_ITERATIONS,
) -> Solution:
    """Minimise the objective from `start`, until the duality gap is below `tolerance`."""
    cells, penalty = len(problem.active), alpha * problem.total / 2
    energy = float(problem.squares(slice(-1, None)).sum())
    if solver == "group-lasso":
        tolerance = max(tolerance, 1e-6)  # that package stops on its step, not on the gap
    target = tolerance * energy / 2
    columns, coef = (
        (start.columns, start.coef) if start else (np.empty(0, int), np.empty((cells, 0)))
    )
    pulls = np.zeros_like(problem.first_pulls) if len(columns) else problem.first_pulls
    gap = _gap(0.0, 0.0, energy, pulls.max(), penalty) if not len(columns) else np.inf
    iterations = 0
    while gap > target and iterations < max_iterations:
        outside = pulls.copy()
        outside[columns] = 0
        violators = np.flatnonzero(outside > penalty)
        room = max(_FIRST_SET, len(columns))
        added = violators[np.argsort(-outside[violators], kind="stable")[:room]]
        columns, coef = np.append(columns, added), np.pad(coef, ((0, 0), (0, len(added))))
        restricted = _Restricted(problem, columns)
        if solver == "block":
            # While features still wait outside, an exact solution would be wasted.
            aim = target / 2 if len(violators) <= room else max(target / 2, 1e-3 * gap)
            coef, used = _fista(restricted, coef, penalty, energy, aim, max_iterations - iterations)
        else:
            coef = _with_package(problem.factors(columns), penalty, max_iterations)
            used = 1 if len(added) else max_iterations
        iterations += used
        descent = restricted.with_y - restricted.times(coef)
        alive = _norms(coef) > 0
        sums = _sums(coef, descent, restricted.with_y, energy)
        columns, coef = columns[alive], coef[:, alive]
        pulls = problem.pulls(columns, coef)
        gap = _gap(*sums, pulls.max(), penalty)
    relative = 2 * gap / energy if energy else 0.0
    return Solution(alpha, columns, coef, relative, iterations, bool(gap <= target))


def _norms(coef: Array) -> Array:
    norms: Array = np.sqrt(np.einsum("gj,gj->j", coef, coef))
    return norms


def _sums(coef: Array, descent: Array, with_y: Array, energy: float) -> tuple[float, float, float]:
    """Σ_j ‖b_·j‖, b'X'r and ‖r‖²."""
    aligned = float(np.vdot(coef, descent))
    return float(_norms(coef).sum()), aligned, energy - float(np.vdot(coef, with_y)) - aligned


def _gap(size: float, aligned: float, residual: float, pull: float, penalty: float) -> float:
    """The duality gap of ½‖r‖² + penalty · Σ_j ‖b_·j‖ at the rescaled residual."""
    shrink = min(1.0, penalty / pull) if pull > 0 else 1.0
    return (1 - shrink) ** 2 * residual / 2 + penalty * size - shrink * aligned


def _fista(
    restricted: _Restricted, coef: Array, penalty: float, energy: float, target: float, most: int
) -> tuple[Array, int]:
    """Accelerated proximal gradient with restarts, a step per feature and a step search."""
    curvature = np.maximum(restricted.diagonal.max(axis=0), 1e-300)
    fitted = restricted.times(coef)
    point, point_fitted, momentum, stiffness = coef, fitted, 1.0, 1.0
    for iteration in range(1, most + 1):
        while True:
            step = 1 / (stiffness * curvature)
            trial = point + step * (restricted.with_y - point_fitted)
            norms = _norms(trial)
            trial *= np.maximum(norms - step * penalty, 0) / np.where(norms > 0, norms, 1.0)
            trial_fitted = restricted.times(trial)
            move = trial - point
            scaled = move * curvature
            allowed = stiffness * np.vdot(move, scaled) + 1e-15 * energy
            if np.vdot(move, trial_fitted - point_fitted) <= allowed:
                break
            stiffness *= 1.5
        advance = trial - coef
        if np.vdot(scaled, advance) < 0:
            momentum = 1.0
        following = (1 + np.sqrt(1 + 4 * momentum**2)) / 2
        push = (momentum - 1) / following
        point, point_fitted = trial + push * advance, trial_fitted + push * (trial_fitted - fitted)
        coef, fitted, momentum = trial, trial_fitted, following
        if iteration % 3 == 0:
            descent = restricted.with_y - fitted
            sums = _sums(coef, descent, restricted.with_y, energy)
            if _gap(*sums, _norms(descent).max(initial=0.0), penalty) <= target:
                return coef, iteration
    return coef, most


def _with_package(factors: Array, penalty: float, most: int) -> Array:
    """The working set's solution by the `group-lasso` package, on a block-diagonal matrix."""
    from group_lasso import GroupLasso

    cells, rows, width = factors.shape
    # Its loss is ‖r‖² / rows, and its step halves the gradient: so λ/4 in the paper's terms.
    model = GroupLasso(
        groups=np.tile(np.arange(width - 1), cells),
        group_reg=penalty / (2 * cells * rows),
        l1_reg=0,
        scale_reg="none",
        fit_intercept=False,
        n_iter=most,
        tol=1e-10,
        random_state=0,
        supress_warning=True,
    )
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # the caller judges convergence, by the duality gap
        model.fit(sparse.block_diag(factors[:, :, :-1], "csr"), factors[:, :, -1].reshape(-1, 1))
    return np.asarray(model.coef_).reshape(cells, width - 1)
