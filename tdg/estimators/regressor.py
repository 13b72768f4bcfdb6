"""`TensorDG`: the pipeline as a scikit-learn regressor."""

import copy
import os
from collections.abc import Mapping, Sequence
from typing import Any, Literal, Self

import numpy as np
import pyarrow as pa
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.utils.validation import check_is_fitted

from tdg.algebra.arrays import Array
from tdg.algebra.tensor import every_cell
from tdg.data import limits
from tdg.data.frames import column_names, is_frame, open_data
from tdg.data.missing import check_columns, for_some_columns, with_missing
from tdg.errors import InputError
from tdg.estimators import inputs
from tdg.model import tables
from tdg.model.fitted import Model
from tdg.model.predict import Predictor, UnseenLevels
from tdg.model.summary import summarise
from tdg.settings import Method, Solver, Weighting
from tdg.stages.graph import fit_source
from tdg.store import runs
from tdg.transfer.adapt import adapt


class TensorDG(RegressorMixin, BaseEstimator):  # type: ignore[misc]
    """A linear model for every combination of group levels, the unseen ones too.

    In cell g = (i_1, …, i_q), E[y | x] = intercept_[g] + x' coef_[:, g]. Cells without rows get
    their coefficients by completing a tensor of low Tucker rank (Li and Zhang).

    Parameters
    ----------
    groups : names or positions of the group columns of X. Every other column is a feature.
    method : "spectral" is the paper's Algorithm 1, "refined" the penalised Tucker likelihood,
        "additive" crossed random slopes, and "pooled" one ridge with group main effects. "auto"
        stacks the last three by their error on held-out cells.
    ranks : (r_0, …, r_q), features first. By default they are chosen from the data.
    screening : whether the group Lasso selects the features. "auto" screens when the cells are too
        small for OLS on all of them.
    fit_intercept : give each cell an intercept.
    standardize : scale the features by their pooled deviation before any penalty.
    random_state : seed for the folds of cells and for divisions of rows.
    alpha : the screening penalty λ, "cv", or None for the noise-level rule.
    solver : "block", or "group-lasso" for the package of that name.
    sample_split : estimate the bases and the loadings from separate halves of each cell.
    body, arms : the paper's Ω_t and A_t as {group column: levels}. By default they are found.
    cv : folds of held-out cells, which weigh the methods and calibrate the intervals.
    weighting : whether `sample_weight` holds "survey" weights or each row's "frequency". "auto"
        takes small whole multiples of the least weight for frequencies.
    categorical : features that are categories although they look like numbers.
    label_case : "merge" or "keep" labels that differ only in case. "auto" merges stray spellings.
    unseen_levels : for a level never seen in training, raise an "error" or predict the "average"
        over the known levels, with a warning.
    missing : values that stand for a missing one, in the fit and in new rows: [-999] for every
        column, or {"dose": [-999]} for some. The response goes by the name of y, or else "y".

    Attributes
    ----------
    coef_ : (p, p_1, …, p_q) in the data's units, zero off the support. Formed on each access.
    intercept_ : (p_1, …, p_q).
    levels_ : the sorted levels of each group column.
    terms_ : the names of the p encoded features.
    support_ : a mask over them.
    ranks_ : (r_0, …, r_q).
    summary_ : what a run's manifest says of the model: errors, weights, spectra, notes.
    """

    def __init__(
        self,
        groups: Sequence[str | int],
        method: Method = "auto",
        ranks: Sequence[int] | None = None,
        screening: bool | Literal["auto"] = "auto",
        fit_intercept: bool = True,
        standardize: bool = True,
        random_state: inputs.RandomState = 0,
        *,
        alpha: float | Literal["cv"] | None = None,
        solver: Solver = "block",
        sample_split: bool = False,
        body: Mapping[str, Sequence[Any]] | None = None,
        arms: Mapping[str, Sequence[Any]] | None = None,
        cv: int = 5,
        weighting: Weighting = "auto",
        categorical: Sequence[str | int] | None = None,
        label_case: Literal["auto", "merge", "keep"] = "auto",
        unseen_levels: UnseenLevels = "error",
        missing: Sequence[Any] | Mapping[str, Any] = (),
    ) -> None:
        self.groups = groups
        self.method = method
        self.ranks = ranks
        self.screening = screening
        self.fit_intercept = fit_intercept
        self.standardize = standardize
        self.random_state = random_state
        self.alpha = alpha
        self.solver = solver
        self.sample_split = sample_split
        self.body = body
        self.arms = arms
        self.cv = cv
        self.weighting = weighting
        self.categorical = categorical
        self.label_case = label_case
        self.unseen_levels = unseen_levels
        self.missing = missing

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """X is a pandas or polars frame, an Arrow table, an array or a sparse matrix."""
        settings, X = inputs.settings_of(self), inputs.as_table(X)
        names = column_names(X)
        source, columns = inputs.labelled(
            X, y, sample_weight, names, self.groups, self.categorical, label_case=self.label_case
        )
        missing = inputs.missing_of(self)
        check_columns(missing, source.schema.names)
        self._model = fit_source(with_missing(source, missing), columns, settings)
        self._fitted_with: dict[str, Any] = settings.model_dump(mode="json") | {
            "groups": list(columns.groups)
            if is_frame(X)
            else list(map(names.index, columns.groups)),
            "categorical": list(columns.categorical),
            "label_case": self.label_case,
            "missing": list(missing),
        }
        inputs.remember_columns(self, X)
        inputs.warn(self._model.notes)
        return self

    def predict(self, X: Any) -> Array:
        """The expected response of each row, in any cell."""
        return np.asarray(self._predict(X, None)[0])

    def predict_interval(self, X: Any, level: float = 0.95) -> tuple[Array, Array]:
        """Bounds (lower, upper) that hold a new row's response with probability `level`."""
        value, margin = self._predict(X, level)
        return value - margin, value + margin

    def transfer(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """A new model, adapted to these rows of one or more cells (TensorTL). Levels may be new."""
        model, X = self._fitted, inputs.as_table(X)
        names, categories = inputs.known_columns(self, X), list(model.encoder.categories)
        source, columns = inputs.labelled(X, y, sample_weight, names, model.groups, categories)
        source = with_missing(source, self._missing(columns.response))
        adapted = copy.copy(self)
        adapted._model = adapt(
            model, source, columns.response, columns.weight, inputs.seed(self.random_state)
        )
        inputs.warn(note for note in adapted._model.notes if note not in model.notes)
        return adapted

    def coef_table(self) -> Any:
        """A pandas frame with a row per cell and supported term: estimate, std_error, status."""
        self._check_size(int(self.support_.sum()) * 8)
        parts = tables.coefficient_tables(self._fitted, np.flatnonzero(self.support_))
        return pa.concat_tables(parts).to_pandas()

    def cell_table(self) -> Any:
        """A pandas frame with a row per cell: rows, status, reason, expected_rmse."""
        return tables.cell_table(self._fitted).to_pandas()

    def save(self, folder: str | os.PathLike[str], *, overwrite: bool = False) -> None:
        """Write a folder that `load` and `tdg predict` open. It holds JSON and Parquet only."""
        model, names = self._fitted, getattr(self, "feature_names_in_", None)
        order = [f"x{j}" for j in range(self.n_features_in_)] if names is None else list(names)
        settings = self._fitted_with | {"unseen_levels": self.unseen_levels}
        extra = {"settings": settings, "seed": settings.get("random_state"), "columns": order}
        runs.save_model(model, folder, extra, overwrite=overwrite)

    @property
    def coef_(self) -> Array:
        model = self._fitted
        self._check_size(len(self.terms_))
        slopes = model.estimates(every_cell(model.rows.shape), np.arange(len(self.terms_)))[1]
        return slopes.T.reshape(-1, *model.rows.shape)

    @property
    def intercept_(self) -> Array:
        shape = self._fitted.rows.shape
        return self._fitted.estimates(every_cell(shape), np.empty(0, int))[0].reshape(shape)

    @property
    def levels_(self) -> list[list[Any]]:
        return [list(labels.values) for labels in self._fitted.encoder.groups]

    @property
    def terms_(self) -> list[str]:
        return list(self._fitted.encoder.terms)

    @property
    def support_(self) -> Array:
        return self._fitted.coefficients.support.copy()

    @property
    def ranks_(self) -> tuple[int, ...]:
        return self._fitted.ranks

    @property
    def summary_(self) -> dict[str, Any]:
        return summarise(self._fitted)

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "_model")

    def __sklearn_tags__(self) -> Any:
        return inputs.with_input_tags(super().__sklearn_tags__())

    @property
    def _fitted(self) -> Model:
        check_is_fitted(self)
        return self._model

    def _predict(self, X: Any, level: float | None) -> Array:
        """The predictions and their margins: 2 × rows."""
        model, X = self._fitted, inputs.as_table(X, least_rows=0)
        if self.unseen_levels not in ("error", "average"):
            raise InputError(
                f"'unseen_levels' is 'error' or 'average', not {self.unseen_levels!r}."
            )
        labels = [*model.groups, *model.encoder.categories]
        source = open_data(X, inputs.known_columns(self, X), labels, {})
        source = with_missing(source, self._fitted_with.get("missing", ()))
        predictor = Predictor(model, level, self.unseen_levels)
        parts = [(found.value, found.margin) for _, found in predictor.batches(source, [])]
        inputs.warn(predictor.notes)
        return np.hstack([np.empty((2, 0)), *parts])

    def _missing(self, response: str) -> list[str]:
        """The fit's `missing`, for rows whose `response` may have another name than it had."""
        missing, name = self._fitted_with.get("missing", ()), self._fitted.encoder.response
        own = for_some_columns(missing, [name]).get(name, ()) if response != name else ()
        return [*missing, *(f"{response}={code}" for code in own)]

    def _check_size(self, numbers_per_cell: int) -> None:
        size = 16 * numbers_per_cell * self._fitted.rows.size
        limits.check_memory(size, "Every cell's coefficients", "predict() does without them.")


def load(folder: str | os.PathLike[str]) -> TensorDG:
    """Open a saved model, a run folder, or the newest run in `runs/<cohort>`."""
    run = runs.open_run(folder)
    model, settings = run.model(), run.manifest["settings"]
    estimator = TensorDG(model.groups)
    estimator.set_params(**{k: v for k, v in settings.items() if k in estimator.get_params()})
    names = run.manifest.get("columns") or [*model.groups, *model.encoder.features]
    estimator._model, estimator.n_features_in_ = model, len(names)
    estimator._fitted_with = settings
    if not all(isinstance(group, int) for group in estimator.groups):
        estimator.feature_names_in_ = np.array(names, dtype=object)
    return estimator
