"""`GroupLassoScreen`: the screening stage as a scikit-learn selector."""

import warnings
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, Literal, Self

import numpy as np
from sklearn.base import BaseEstimator
from sklearn.exceptions import ConvergenceWarning
from sklearn.feature_selection import SelectorMixin
from sklearn.utils.validation import check_is_fitted

from tdg.algebra.arrays import Floats, Mask
from tdg.design.scaling import pooled_scaling
from tdg.encode.census import take_census
from tdg.errors import InputError, Note
from tdg.estimators import inputs
from tdg.fits.cohort import Cohort
from tdg.screening import group_lasso, penalty
from tdg.screening.group_lasso import Problem, Solution
from tdg.screening.in_place import design_in_place, is_matrix
from tdg.settings import Columns, Settings, Solver
from tdg.stages.ingest import ingest
from tdg.system import runtime
from tdg.table.frames import column_names, is_frame
from tdg.table.names import Header
from tdg.table.source import Source

_PATH_END = 0.1  # of λ_max; much below it, noise features enter by the hundred


class GroupLassoScreen(SelectorMixin, BaseEstimator):  # type: ignore[misc]
    """Select the features that matter in any cell, by the group Lasso of the paper's section 5.2.

        min_b  (1/N) Σ_g ‖y_g − X_g b_g‖² + alpha Σ_j ‖b_·j‖

    `transform` keeps the group columns, so that `TensorDG` can follow in a `Pipeline`, and each
    input column with an encoded feature j for which ‖b_·j‖ ≥ alpha.

    Parameters
    ----------
    groups : names or positions of the group columns of X.
    alpha : the paper's λ, "cv" for cross-validation over rows, or None for the noise-level rule.
    solver : "block", or "group-lasso" for the package of that name.
    fit_intercept : centre within cells, so that each has an intercept without a penalty.
    standardize : penalise the slopes of features scaled by their pooled deviation.
    tol : stop at this duality gap, as a share of the objective at zero.
    max_iter : warn and stop after this many iterations.
    warm_start : start from the last fit's solution, if the shapes agree and `alpha` is a number.
    random_state : seed for the folds of alpha="cv".

    Attributes
    ----------
    coef_ : (observed cells, p) in the data's units, cells in sorted order.
    intercept_ : (observed cells,).
    cells_ : the labels of each observed cell.
    terms_ : the names of the p encoded features.
    support_ : a mask over them.
    alpha_, dual_gap_, n_iter_ : the penalty used, the relative gap reached and the iterations.
    """

    def __init__(
        self,
        groups: Sequence[str | int],
        alpha: float | Literal["cv"] | None = None,
        solver: Solver = "block",
        fit_intercept: bool = True,
        standardize: bool = True,
        *,
        tol: float = group_lasso.TOLERANCE,
        max_iter: int = group_lasso.MAX_ITERATIONS,
        warm_start: bool = False,
        random_state: inputs.RandomState = 0,
    ) -> None:
        self.groups = groups
        self.alpha = alpha
        self.solver = solver
        self.fit_intercept = fit_intercept
        self.standardize = standardize
        self.tol = tol
        self.max_iter = max_iter
        self.warm_start = warm_start
        self.random_state = random_state

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        settings, X = self._settings(), inputs.as_table(X)
        names, alpha = column_names(X), settings.alpha
        with runtime.OneBlasThread():
            cohort, problem = self._read(settings, X, y, sample_weight, names)
            fits = hasattr(self, "coef_") and self.coef_.shape == cohort.design.mean[:, :-1].shape
            if self.warm_start and fits and isinstance(alpha, float):
                solution = self._solve(problem, alpha, self._solution)
            else:
                solution = penalty.solve_at(problem, alpha, self._solve, settings.random_state)
        self._keep(cohort, problem, solution, names)
        inputs.remember_columns(self, X)
        if not solution.converged:
            warnings.warn(solution.unconverged(), ConvergenceWarning, stacklevel=2)
        empty = Note(
            f"No feature was selected at alpha={self.alpha_:.3g}.", not self.support_.any()
        )
        inputs.warn([*cohort.notes, empty])
        return self

    def path(
        self, X: Any, y: Any, sample_weight: Any = None, *, alphas: int | Sequence[float] = 20
    ) -> tuple[Floats, Floats, Floats]:
        """The solutions for many penalties, from one reading of the rows. It fits nothing in place.

        `alphas` are the penalties, or how many to space evenly in log from the least one that
        selects nothing down to a tenth of it. As `sklearn.linear_model.lasso_path` does, it returns

        alphas : (m,), largest first.
        coefs : (observed cells, p, m), each laid out as `coef_`.
        dual_gaps : (m,), the relative gaps reached.
        """
        settings, X, asked = self._settings(), inputs.as_table(X), _checked_alphas(alphas)
        with runtime.OneBlasThread():
            cohort, problem = self._read(settings, X, y, sample_weight, column_names(X))
            if isinstance(asked, int):
                asked = (problem.alpha_max or 1.0) * np.geomspace(1, _PATH_END, asked)
            coefs = np.zeros((len(asked), len(cohort.cells), cohort.design.features))
            gaps = np.empty(len(asked))
            for step, solution in enumerate(penalty.path(problem, asked.tolist(), self._solve)):
                slopes = solution.coef / problem.scaling.scale[solution.columns]
                coefs[step][:, solution.columns], gaps[step] = slopes, solution.gap
                if not solution.converged:
                    warnings.warn(solution.unconverged(), ConvergenceWarning, stacklevel=2)
        inputs.warn(cohort.notes)
        return asked, np.moveaxis(coefs, 0, -1), gaps

    def _settings(self) -> Settings:
        settings = inputs.settings_of(self)
        if not (self.tol > 0 and self.max_iter >= 1):
            raise InputError("'tol' must be positive and 'max_iter' at least 1.")
        return settings

    def _read(
        self, settings: Settings, X: Any, y: Any, weight: Any, names: list[str]
    ) -> tuple[Cohort, Problem]:
        source, columns = inputs.labelled(X, y, weight, names, self.groups, None)
        cohort = _in_place(settings, source, columns) or ingest(settings, source, columns)
        if not cohort.design.features:
            raise InputError("Screening needs 1 feature(s) or more beside the group columns.")
        scaling = pooled_scaling(cohort.design, self.fit_intercept, self.standardize)
        return cohort, Problem(cohort.design, scaling, np.ones(len(cohort.cells), bool))

    def _solve(self, problem: Problem, alpha: float, start: Solution | None) -> Solution:
        return group_lasso.solve(problem, alpha, start, self.solver, self.tol, self.max_iter)

    def _keep(self, cohort: Cohort, problem: Problem, solution: Solution, names: list[str]) -> None:
        encoder, mean = cohort.encoder, cohort.design.mean
        self._solution: Solution = replace(solution, working=None)  # which would hold the rows
        self.coef_: Floats = np.zeros((len(mean), cohort.design.features))
        slopes = solution.coef / problem.scaling.scale[solution.columns]
        self.coef_[:, solution.columns] = slopes
        explained = (mean[:, solution.columns] * slopes).sum(axis=1)
        self.intercept_ = (mean[:, -1] - explained) * self.fit_intercept
        self.cells_ = [
            tuple(labels.values[i] for labels, i in zip(encoder.groups, cell, strict=True))
            for cell in cohort.cells
        ]
        self.terms_ = encoder.terms
        self.support_ = np.isin(np.arange(cohort.design.features), solution.support)
        self.alpha_, self.dual_gap_ = solution.alpha, solution.gap
        self.n_iter_ = max(solution.iterations, 1)
        kept = {
            *encoder.group_names,
            *(encoder.features[i] for i in encoder.origins[self.support_]),
        }
        self._mask = np.array([name in kept for name in names])

    def transform(self, X: Any) -> Any:
        """The group columns and the selected ones. A frame or a table stays one."""
        mask, X = self._get_support_mask(), inputs.as_table(X)
        names = inputs.known_columns(self, X)
        if not is_frame(X):
            return X[:, np.flatnonzero(mask)]
        header = Header(names)
        kept = [header.find(name, "a selected column") for name in self.get_feature_names_out()]
        at = list(map(names.index, kept))
        return X.iloc[:, at] if hasattr(X, "iloc") else X.select(kept)

    def _get_support_mask(self) -> Mask:
        check_is_fitted(self, "coef_")
        return self._mask

    def __sklearn_tags__(self) -> Any:
        return inputs.with_input_tags(super().__sklearn_tags__())


def _in_place(settings: Settings, source: Source, columns: Columns) -> Cohort | None:
    """A wide, complete matrix is not profiled, as that would take longer than the solver."""
    if columns.weight or not is_matrix(source):
        return None
    census = take_census(source, columns, fit_intercept=settings.fit_intercept)
    if (design := design_in_place(source, census)) is None:
        return None
    return Cohort(census.encoder, census.cells, census.rows, design, census.notes, None)


def _checked_alphas(alphas: Any) -> int | Floats:
    """A number of penalties, or the penalties with the largest first."""
    values = np.asarray(alphas)
    if values.dtype.kind in "iuf" and values.size and (np.isfinite(values) & (values > 0)).all():
        if values.ndim == 1:
            return -np.sort(-values.astype(float))
        if values.ndim == 0 and values.dtype.kind != "f":
            return int(values)
    raise InputError(
        f"'alphas' must be a list of positive penalties, or how many to take, not {alphas!r}."
    )
