"""What the regressor and the classifier have in common: fitting, saving, and their attributes."""

import copy
import os
from typing import Any, Self

import numpy as np
import pyarrow as pa
from sklearn.base import BaseEstimator
from sklearn.utils.validation import check_is_fitted

from tdg.algebra.arrays import Array
from tdg.algebra.tensor import every_cell
from tdg.data import limits
from tdg.data.frames import column_names, is_frame, open_data
from tdg.data.missing import check_columns, for_some_columns, with_missing
from tdg.data.names import free_name
from tdg.data.source import Source
from tdg.errors import InputError
from tdg.estimators import inputs
from tdg.model import tables
from tdg.model.fitted import Model
from tdg.model.predict import Predictions, Predictor, joined_predictions
from tdg.model.summary import summarise
from tdg.stages.graph import fit_source
from tdg.store import runs
from tdg.transfer.adapt import adapt


class TensorModel(BaseEstimator):  # type: ignore[misc]
    """A subclass lists the parameters in its `__init__`."""

    def _fit(self, X: Any, y: Any, sample_weight: Any, **fixed: Any) -> None:
        settings, X = inputs.settings_of(self, **fixed), inputs.as_table(X)
        names, given = column_names(X), self.get_params()
        sizes = {
            key: next(iter(inputs.named(given.get(key), names, f"the {key}")), None)
            for key in ("trials", "exposure")
        }
        source, columns = inputs.labelled(
            X,
            y,
            sample_weight,
            names,
            self.groups,
            self.categorical,
            label_case=self.label_case,
            **sizes,
        )
        missing = inputs.missing_of(self)
        check_columns(missing, source.schema.names)
        self._model = fit_source(with_missing(source, missing), columns, settings)
        groups = columns.groups if is_frame(X) else map(names.index, columns.groups)
        self._fitted_with: dict[str, Any] = (
            settings.model_dump(mode="json")
            | sizes
            | {
                "groups": list(groups),
                "categorical": list(columns.categorical),
                "label_case": self.label_case,
                "missing": list(missing),
            }
        )
        inputs.remember_columns(self, X)
        inputs.warn(self._model.notes, stacklevel=4)

    def predict_interval(self, X: Any, level: float = 0.95) -> tuple[Array, Array]:
        """Bounds (lower, upper) that hold a new row's response with probability `level`.

        For a yes/no response, they hold the probability of a yes.
        """
        found = self._predict(X, level)
        return found.lower, found.upper

    def transfer(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """A new model, adapted to these rows of one or more cells (TensorTL). Levels may be new."""
        model, X = self._fitted, inputs.as_table(X)
        names, categories = inputs.known_columns(self, X), list(model.encoder.categories)
        categories += filter(None, [model.encoder.outcome.size])  # no feature either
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
        runs.save_model(self._fitted, folder, self._recorded(), overwrite=overwrite)

    def _recorded(self) -> dict[str, Any]:
        """What a manifest says of how the model was fitted."""
        names = getattr(self, "feature_names_in_", None)
        order = [f"x{j}" for j in range(self.n_features_in_)] if names is None else list(names)
        settings = self._fitted_with | {"unseen_levels": self.unseen_levels}
        return {"settings": settings, "seed": settings.get("random_state"), "columns": order}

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
    def inclusion_(self) -> Array:
        return self._fitted.probability.copy()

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

    def _predict(self, X: Any, level: float | None) -> Predictions:
        model, source = self._fitted, self._new_rows(X)
        if self.unseen_levels not in ("error", "average"):
            raise InputError(
                f"'unseen_levels' is 'error' or 'average', not {self.unseen_levels!r}."
            )
        predictor = Predictor(model, level, self.unseen_levels)
        batches = [found for _, found in predictor.batches(source, [])]
        inputs.warn(predictor.notes, stacklevel=4)
        return joined_predictions(batches)

    def _new_rows(self, X: Any) -> Source:
        model, X = self._fitted, inputs.as_table(X, least_rows=0)
        names, encoder = inputs.known_columns(self, X), model.encoder
        numeric = set(encoder.features) - set(encoder.categories)
        # Columns that are no numeric features stay out of the matrix. There must be one such.
        labels, spare = [name for name in names if name not in numeric], free_name("row", names)
        source = open_data(
            X, names, labels, {} if labels else {spare: np.zeros(X.shape[0], np.int8)}
        )
        return with_missing(source, self._fitted_with.get("missing", ()))

    def _missing(self, response: str) -> list[str]:
        """The fit's `missing`, for rows whose `response` may have another name than it had."""
        missing, name = self._fitted_with.get("missing", ()), self._fitted.encoder.response
        own = for_some_columns(missing, [name]).get(name, ()) if response != name else ()
        return [*missing, *(f"{response}={code}" for code in own)]

    def _check_size(self, numbers_per_cell: int) -> None:
        size = 16 * numbers_per_cell * self._fitted.rows.size
        limits.check_memory(size, "Every cell's coefficients", "predict() does without them.")
