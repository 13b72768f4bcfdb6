"""What the regressor and the classifier have in common: fitting, saving, and their attributes."""

import copy
import os
from dataclasses import replace
from typing import Any, Self

import numpy as np
import pyarrow as pa
from sklearn.base import BaseEstimator
from sklearn.utils.validation import check_is_fitted

from tdg.algebra.arrays import Floats, Mask
from tdg.algebra.tensor import every_cell
from tdg.encode.subjects import join, lacked_features
from tdg.errors import InputError, listing
from tdg.estimators import inputs
from tdg.estimators.cell_tables import as_list, cell_tables
from tdg.estimators.progress import Verbose
from tdg.estimators.subject_table import subject_table
from tdg.levels.covering import Reach, label_columns
from tdg.model import tables
from tdg.model.fitted import Model
from tdg.model.predict import Predictions, Predictor, joined_predictions
from tdg.model.summary import summarise
from tdg.settings import Columns
from tdg.stages.graph import Executor, fit_source
from tdg.store import runs
from tdg.system import files, limits
from tdg.table.frames import column_names, is_frame, open_data
from tdg.table.missing import check_columns, for_some_columns, with_missing
from tdg.table.names import Header, free_name, matching
from tdg.table.source import Source
from tdg.transfer.adapt import adapt

IN_MEMORY = "(a frame)"


def _described(features: Any) -> str:
    """A second table, as a manifest records it."""
    return files.anchor(features) if isinstance(features, str | os.PathLike) else IN_MEMORY


class TensorModel(BaseEstimator):  # type: ignore[misc]
    """A subclass lists the parameters in its `__init__`."""

    verbose = False  # for an estimator that was pickled before it had this parameter

    def _fit(self, X: Any, y: Any, sample_weight: Any, **fixed: Any) -> None:
        settings, X = inputs.settings_of(self, **fixed), inputs.as_table(X)
        names, given = column_names(X), self.get_params()
        roles = {
            key: next(iter(inputs.named(given.get(key), names, f"the {key}")), None)
            for key in ("trials", "exposure", "subject")
        }
        missing, table = inputs.missing_of(self), None
        labels = [*inputs.names_among(self.groups), *inputs.names_among(self.categorical)]
        of_levels = cell_tables(self.cell_features, labels, missing)
        described = [name for source in of_levels for name in source.schema.names]
        if self.subject_features is not None:
            table = subject_table(
                self.subject_features, X, names, roles["subject"], labels, missing
            )
        source, columns = inputs.labelled(
            X,
            y,
            sample_weight,
            names,
            self.groups,
            inputs.without(self.categorical, {*described} - {*names}),
            table.schema.names if table else (),
            label_case=self.label_case,
            ordered=inputs.ordered_of(self.ordered, names),
            **roles,
        )
        source = with_missing(source, missing)
        if table and columns.subject:
            source = join(source, table, columns.subject)
        check_columns(missing, [*dict.fromkeys([*source.schema.names, *described])])
        categorical = (
            *columns.categorical,
            *matching(inputs.names_among(self.categorical), described),
        )
        columns = columns.model_copy(update={"categorical": tuple(dict.fromkeys(categorical))})
        source, executor = (
            replace(source, cell_features=of_levels),
            Verbose if self.verbose else Executor,
        )
        self._model = fit_source(source, columns, settings, executor)
        self._known_features = self.cell_features
        groups = columns.groups if is_frame(X) else map(names.index, columns.groups)
        self._fitted_with: dict[str, Any] = (
            settings.model_dump(mode="json")
            | roles
            | {
                "groups": list(groups),
                "categorical": list(columns.categorical),
                "label_case": self.label_case,
                "missing": list(missing),
                "subject_features": None if table is None else _described(self.subject_features),
                "cell_features": [_described(one) for one in as_list(self.cell_features)],
                "ordered": columns.model_dump(mode="json")["ordered"],
            }
        )
        inputs.remember_columns(self, X)
        inputs.warn(self._model.notes, stacklevel=4)

    def predict_interval(
        self, X: Any, level: float = 0.95, *, cell_features: Any = None
    ) -> tuple[Floats, Floats]:
        """Bounds (lower, upper) that hold a new row's response with probability `level`.

        For a yes/no response, they hold the probability of a yes.
        """
        found = self._predict(X, level, cell_features)
        return found.lower, found.upper

    def transfer(
        self, X: Any, y: Any, sample_weight: Any = None, *, cell_features: Any = None
    ) -> Self:
        """A new model, adapted to these rows of one or more cells (TensorTL). Levels may be new."""
        model, X = self._fitted, inputs.as_table(X)
        source, columns, table = self._labelled(X, y, sample_weight)
        if table:
            source = self._joined(source, table, every_row=False)
        adapted = copy.copy(self)
        adapted._model = adapt(
            model,
            source,
            columns.response,
            columns.weight,
            inputs.seed(self.random_state),
            self._reach(cell_features),
        )
        inputs.warn(note for note in adapted._model.notes if note not in model.notes)
        return adapted

    def _labelled(
        self, X: Any, y: Any, sample_weight: Any
    ) -> tuple[Source, Columns, Source | None]:
        """New rows with their response, and the table of subjects to join if they need it."""
        encoder, names = self._fitted.encoder, inputs.known_columns(self, X)
        size = encoder.size_column
        if size:
            size = Header(names).find(size, f"the {encoder.outcome.distribution.size_setting}")
        elif sample_weight is None and encoder.outcome.size in names and is_frame(X):
            sample_weight = X[encoder.outcome.size]  # the fit's weights were its trials or exposure
        apart = [*encoder.categories, *filter(None, [size])]  # from the matrix
        table = self._subject_table(X, names)
        joined = table.schema.names if table else ()
        subject = self._subject if self._subject in names else None
        source, columns = inputs.labelled(
            X, y, sample_weight, names, encoder.group_names, apart, joined, subject=subject
        )
        return with_missing(source, self._missing(columns.response)), columns, table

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
        settings = self._fitted_with | {
            "unseen_levels": self.unseen_levels,
            "new_levels": self.new_levels,
        }
        return {"settings": settings, "seed": settings.get("random_state"), "columns": order}

    @property
    def coef_(self) -> Floats:
        model = self._fitted
        self._check_size(len(self.terms_))
        slopes = model.estimates(every_cell(model.rows.shape), np.arange(len(self.terms_)))[1]
        return slopes.T.reshape(-1, *model.rows.shape)

    @property
    def intercept_(self) -> Floats:
        shape = self._fitted.rows.shape
        return self._fitted.estimates(every_cell(shape), np.empty(0, int))[0].reshape(shape)

    @property
    def levels_(self) -> list[list[Any]]:
        return [list(labels.values) for labels in self._fitted.encoder.groups]

    @property
    def terms_(self) -> list[str]:
        return list(self._fitted.encoder.terms)

    @property
    def support_(self) -> Mask:
        return self._fitted.coefficients.support.copy()

    @property
    def inclusion_(self) -> Floats:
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

    def _predict(self, X: Any, level: float | None, cell_features: Any = None) -> Predictions:
        model, source = self._fitted, self._new_rows(X)
        if self.unseen_levels not in ("error", "average"):
            raise InputError(
                f"'unseen_levels' is 'error' or 'average', not {self.unseen_levels!r}."
            )
        model, notes = self._reach(cell_features).covering(model, source)
        predictor = Predictor(model, level, self.unseen_levels)
        batches = [found for _, found in predictor.batches(source, [])]
        inputs.warn([*source.notes, *notes, *predictor.notes], stacklevel=4)
        return joined_predictions(batches)

    def _reach(self, cell_features: Any) -> Reach:
        """With further rows of the tables: those given, and any that `set_params` has put in."""
        further = as_list(cell_features)
        if self.cell_features is not getattr(self, "_known_features", None):
            further += as_list(self.cell_features)
        missing = self._fitted_with.get("missing", ())
        return Reach(self.new_levels, cell_tables(further, label_columns(self._fitted), missing))

    def _new_rows(self, X: Any) -> Source:
        model, X = self._fitted, inputs.as_table(X, least_rows=0)
        names, encoder = inputs.known_columns(self, X), model.encoder
        numeric = set(encoder.features) - set(encoder.categories)
        # Columns that are no numeric features stay out of the matrix. There must be one such.
        labels, spare = [name for name in names if name not in numeric], free_name("row", names)
        source = open_data(
            X, names, labels, {} if labels else {spare: np.zeros(X.shape[0], np.int8)}
        )
        source, table = (
            with_missing(source, self._fitted_with.get("missing", ())),
            self._subject_table(X, names),
        )
        return self._joined(source, table, every_row=True) if table else source

    def _subject_table(self, X: Any, names: list[str]) -> Source | None:
        """`subject_features`, if the model needs more than these columns."""
        encoder, settings = self._fitted.encoder, self._fitted_with
        if self.subject_features is None and not settings.get("subject"):
            return None
        lacked = lacked_features(encoder, names)
        if self._subject in names:  # the table may hold a group column
            lacked += [name for name in encoder.group_names if name not in names]
        if self.subject_features is None and lacked and settings.get("subject_features"):
            raise InputError(
                f"X lacks {listing(lacked, 3)}. The model was fitted with a table of subjects: "
                "give that or another with set_params(subject_features=...)."
            )
        if self.subject_features is None or not lacked:
            return None
        labels, missing = [*encoder.group_names, *encoder.categories], settings.get("missing", ())
        return subject_table(
            self.subject_features, X, names, self._subject, labels, missing, encoder
        )

    @property
    def _subject(self) -> str | None:
        return self.subject if isinstance(self.subject, str) else self._fitted_with.get("subject")

    def _joined(self, source: Source, table: Source, *, every_row: bool) -> Source:
        recode = self._fitted_with.get("recode")
        return join(source, table, str(self._subject), every_row=every_row, recode=recode)

    def _missing(self, response: str) -> list[str]:
        """The fit's `missing`, for rows whose `response` may have another name than it had."""
        missing, name = self._fitted_with.get("missing", ()), self._fitted.encoder.response
        own = for_some_columns(missing, [name]).get(name, ()) if response != name else ()
        return [*missing, *(f"{response}={code}" for code in own)]

    def _check_size(self, numbers_per_cell: int) -> None:
        size = 16 * numbers_per_cell * self._fitted.rows.size
        limits.check_memory(size, "Every cell's coefficients", "predict() does without them.")
