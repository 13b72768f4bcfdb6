"""`TensorDGClassifier`: the binomial family as a scikit-learn classifier."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, Literal, Self

import numpy as np
import pandas as pd
from sklearn.base import ClassifierMixin
from sklearn.utils import column_or_1d
from sklearn.utils.multiclass import check_classification_targets

from tdg.algebra.arrays import Array, Floats
from tdg.errors import InputError, listing
from tdg.estimators import inputs
from tdg.estimators.answers import AnsweringModel
from tdg.model.predict import UnseenLevels
from tdg.settings import Method, NewLevels, Nonlinear, Solver, Weighting
from tdg.table.labels import label_text


class TensorDGClassifier(ClassifierMixin, AnsweringModel):  # type: ignore[misc]
    """A logistic regression for every combination of group levels, the unseen ones too.

    It is `TensorDG(family="binomial")` for any two labels, and has its other parameters and
    attributes. The coefficients are log odds of `classes_[1]`.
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
        nonlinear: Nonlinear = "none",
        subject: str | int | None = None,
        subject_features: Any = None,
        subject_effects: bool = False,
        cell_features: Any = None,
        ordered: Sequence[Any] | Mapping[str, Sequence[Any]] | str | None = None,
        new_levels: NewLevels = "error",
        verbose: bool = False,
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
        self.nonlinear = nonlinear
        self.subject = subject
        self.subject_features = subject_features
        self.subject_effects = subject_effects
        self.cell_features = cell_features
        self.ordered = ordered
        self.new_levels = new_levels
        self.verbose = verbose

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        if y is None:
            raise InputError("Fitting requires y to be passed, but the target y is None.")
        labels = column_or_1d(y, warn=True)
        if pd.isna(labels).any():
            raise InputError("y contains NaN or a missing label. Leave those rows out.")
        check_classification_targets(labels)
        classes, is_yes = np.unique(labels, return_inverse=True)
        if len(classes) != 2:
            found = "one class" if len(classes) < 2 else listing(classes.tolist())
            raise InputError(f"Only binary classification is supported. y has {found}.")
        if sample_weight is not None:
            weight = np.asarray(inputs.vector(sample_weight, "sample_weight", len(labels)))
            if len(np.unique(is_yes[weight > 0])) == 1:
                raise InputError("The weights leave only one class.")
        self._fit(
            X, pd.Series(is_yes, name=getattr(y, "name", None)), sample_weight, family="binomial"
        )
        encoder, texts = self._model.encoder, tuple(str(label_text(c)) for c in classes.tolist())
        encoder = replace(encoder, outcome=replace(encoder.outcome, labels=texts))
        self._model, self.classes_ = replace(self._model, encoder=encoder), classes
        return self

    def predict_proba(self, X: Any, *, cell_features: Any = None) -> Floats:
        """Each row's probabilities of the two `classes_`."""
        yes = self._predict(X, None, cell_features).value
        return np.column_stack([1 - yes, yes])

    def predict(self, X: Any, *, cell_features: Any = None) -> Array:
        """The likelier class."""
        is_yes = self._predict(X, None, cell_features).value > 0.5
        return np.asarray(self.classes_[is_yes.astype(int)])

    def _recorded(self) -> dict[str, Any]:
        return super()._recorded() | {"classes": self.classes_.tolist()}

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.classifier_tags.multi_class = False
        return tags
