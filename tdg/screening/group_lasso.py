"""The group Lasso of section 5.2, solved on a working set of features.

    min_b  (1/N) Σ_g ‖y_g − X_g b_g‖² + λ Σ_j ‖b_·j‖

The rows are read once to find the features that violate the optimality conditions and once more,
for those columns only, to form per-cell Gram matrices. All iterations run on those, and a path
of penalties keeps them.
"""

import warnings
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
from scipy import sparse

from tdg.algebra.arrays import Floats, Indices, Mask, outer
from tdg.design.design import Design
from tdg.design.scaling import Scaling
from tdg.screening.descent import Descent, duality_gap, norms
from tdg.screening.working_set import WorkingSet
from tdg.settings import Solver

TOLERANCE = 1e-9  # on the duality gap, as a share of the objective at zero
MAX_ITERATIONS = 20_000
_FIRST_SET = 40  # features in the first working set; one pass gathers so many as fast as one
_GROWTH = 3  # features that may join for each active one, as every round costs a pass
_NEARLY = 0.98  # of the penalty: a feature with such a pull is likely to enter as others move
_STALE_SHARE = 1 / 3  # of the violators at a new λ, which enter; they lower the others' pull
_ROUGH = 1e-3  # the fall of the gap that is enough to see which features enter next
_FEW_JOIN = 0.05  # share of a large set; once no more are joining, the set is taken for final


@dataclass(frozen=True)
class Solution:
    """`coef` (G × k) belongs to the standardised features `columns`; the others are zero.

    `gradient_norms` (p) are ‖X_j'r‖, which tell a warm start which features are next. A warm
    start on the same problem also takes over the `working` set.
    """

    alpha: float
    columns: Indices
    coef: Floats
    gradient_norms: Floats
    gap: float
    iterations: int
    converged: bool
    working: WorkingSet | None = field(default=None, repr=False)

    @property
    def norms(self) -> Floats:
        return norms(self.coef)

    @property
    def support(self) -> Indices:
        """Ŝ of the paper, strongest first: the features with ‖b_·j‖ ≥ λ."""
        order = np.argsort(-self.norms, kind="stable")
        return self.columns[order[self.norms[order] >= self.alpha]]

    def unconverged(self) -> str:
        return (
            f"The group Lasso did not converge at alpha={self.alpha:.3g}: its relative duality "
            f"gap is {self.gap:.1e}. A larger alpha makes the problem easier."
        )


@dataclass(frozen=True)
class Problem:
    """The `active` cells of a design, with standardised features and the response as it is."""

    design: Design
    scaling: Scaling
    active: Mask

    @property
    def total(self) -> float:
        """N."""
        return float(self.design.weight[self.active].sum())

    @property
    def height(self) -> int:
        """The rows of each of the `factors`."""
        return int(self.design.stored_rows.max()) + 1

    @cached_property
    def _offsets(self) -> Floats:
        """The row √W_g · mean_g that turns a centred Gram matrix into an uncentred one."""
        return np.sqrt(self.design.weight * self.active)[:, None] * self.design.mean

    def squares(self, columns: slice | Indices) -> Floats:
        """Each active cell's sums of squares of some of [X, y], in the data's units."""
        within = self.design.squares[:, columns] * self.active[:, None]
        return within if self.scaling.intercept else within + self._offsets[:, columns] ** 2

    def gradient(self, columns: Indices, coef: Floats) -> Floats:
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

    def gradient_norms(self, columns: Indices, coef: Floats) -> Floats:
        """‖X_j' r‖ over the cells, for each standardised feature."""
        lengths = norms(self.gradient(columns, coef))
        return lengths / self.scaling.scale[:-1] * self.scaling.usable

    @cached_property
    def null_gradient_norms(self) -> Floats:
        return self.gradient_norms(np.empty(0, int), np.empty((len(self.active), 0)))

    @property
    def alpha_max(self) -> float:
        """The least λ at which every coefficient is zero."""
        return float(2 * self.null_gradient_norms.max() / self.total)

    def grams(self, columns: Indices) -> Floats:
        """The cells' Gram matrices of [X[:, columns], y]."""
        grams = self.design.grams(columns)
        if not self.scaling.intercept:
            row = self._offsets[:, np.append(columns, -1)]
            grams += outer(row, row)
        scale = np.append(self.scaling.scale[columns], 1.0)
        grams /= np.outer(scale, scale)
        grams[~self.active] = 0
        return grams

    def cross_products(self, rows: Indices, columns: Indices) -> Floats:
        """The cells' X[:, rows]' X[:, columns]."""
        products, scale = self.design.cross_products(rows, columns), self.scaling.scale
        if not self.scaling.intercept:
            products += outer(self._offsets[:, rows], self._offsets[:, columns])
        products /= np.outer(scale[rows], scale[columns])
        return products

    def factors(self, columns: Indices) -> Floats:
        """Factors of `grams(columns)`."""
        factors = self.design.factors(columns)
        if not self.scaling.intercept:
            factors[:, -1] = self._offsets[:, np.append(columns, -1)]
        factors /= np.append(self.scaling.scale[columns], 1.0)
        factors[~self.active] = 0
        return factors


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
    y_squares = float(problem.squares(slice(-1, None)).sum())
    if solver == "group-lasso":
        tolerance = max(tolerance, 1e-5)  # that package stops on its step, not on the gap
    target = tolerance * y_squares / 2
    if start is None or not len(start.columns):
        columns, coef, gradient_norms = (
            np.empty(0, int),
            np.empty((cells, 0)),
            problem.null_gradient_norms,
        )
        gap = duality_gap(0.0, 0.0, y_squares, gradient_norms.max(), penalty)
    else:
        columns, coef, gradient_norms, gap = start.columns, start.coef, start.gradient_norms, np.inf
    working = start.working if start and start.working and start.working.rows is problem else None
    iterations = 0
    while gap > target and iterations < max_iterations:
        outside = gradient_norms * problem.scaling.usable
        outside[columns] = 0
        violators, room = int((outside > penalty).sum()), max(_FIRST_SET, _GROWTH * len(columns))
        is_stale = working is not None and not iterations  # the pulls date from a larger λ
        if is_stale:
            room = max(_FIRST_SET, min(room, int(_STALE_SHARE * violators)))
        working = _with_strongest(problem, working, columns, outside, penalty, room)
        descent = Descent(working, y_squares, penalty)
        if solver == "block":
            # While many features still wait outside, an exact solution would be wasted. That of a
            # small set costs less than the pass that it may save.
            is_early = violators > min(room, _FEW_JOIN * len(columns)) and not is_stale
            fall = _ROUGH if is_early and working.is_large else 0.0
            coef = working.placed(columns, coef)
            point = descent.minimise(coef, target / 2, max_iterations - iterations, fall)
            iterations += max(descent.iterations, 1)
        else:
            point = descent.at(
                _with_package(problem.factors(working.columns), penalty, max_iterations)
            )
            iterations += 1 if violators else max_iterations
        order = np.argsort(working.columns)  # in which a row's values are gathered fastest
        alive = order[norms(point.coef)[order] > 0]
        columns, coef = working.columns[alive], point.coef[:, alive]
        gradient_norms = problem.gradient_norms(columns, coef)
        gap = duality_gap(*descent.sums(point), gradient_norms.max(), penalty)
    relative, converged = 2 * gap / y_squares if y_squares else 0.0, bool(gap <= target)
    return Solution(alpha, columns, coef, gradient_norms, relative, iterations, converged, working)


def _with_strongest(
    problem: Problem,
    working: WorkingSet | None,
    active: Indices,
    outside: Floats,
    penalty: float,
    room: int,
) -> WorkingSet:
    """A set with the `active` features and up to `room` of those that pull hardest from `outside`.

    The `working` set serves again if it has every violator among them, or can be extended.
    """
    likely = max(int((outside > _NEARLY * penalty).sum()), _FIRST_SET - len(active))
    joining = np.argsort(-outside, kind="stable")[: min(likely, room, np.count_nonzero(outside))]
    wanted = np.union1d(active, joining)
    if working is None or len(working.columns) > _FIRST_SET + 2 * len(wanted):  # mostly idle
        return WorkingSet(problem, wanted)
    if np.isin(np.append(active, joining[outside[joining] > penalty]), working.columns).all():
        return working
    if not working.by_factors:
        return WorkingSet(problem, wanted)
    working.extend(np.setdiff1d(wanted, working.columns))
    return working


def _with_package(factors: Floats, penalty: float, most: int) -> Floats:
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
