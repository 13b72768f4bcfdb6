"""`TensorDG`: the pipeline as a scikit-learn regressor."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, Literal, Self

import numpy as np
from sklearn.base import RegressorMixin
from sklearn.metrics import r2_score

from tdg.algebra.arrays import Floats
from tdg.encode.encoder import BATCH_ROWS, located
from tdg.encode.forms import learn_outcome
from tdg.estimators import inputs
from tdg.estimators.answers import AnsweringModel
from tdg.families import FAMILIES
from tdg.model.predict import UnseenLevels
from tdg.settings import Family, Method, NewLevels, Nonlinear, Solver, Weighting
from tdg.table.names import Header


class TensorDG(RegressorMixin, AnsweringModel):  # type: ignore[misc]
    """A linear model for every combination of group levels, the unseen ones too.

    In cell g = (i_1, …, i_q), E[y | x] = intercept_[g] + x' coef_[:, g]. Cells without rows get
    their coefficients by completing a tensor of low Tucker rank (Li and Zhang).

    Parameters
    ----------
    groups : names or positions of the group columns of X. Every other column is a feature.
    method : "spectral" is the paper's Algorithm 1, "refined" the penalised Tucker likelihood,
        "additive" crossed random slopes, and "pooled" one ridge with group main effects. "auto"
        stacks the last three, and rescreening's posterior mean, by their error on held-out cells.
    ranks : (r_0, …, r_q), features first. By default they are chosen from the data.
    screening : whether to select the features. "auto" does when the cells are too small for OLS on
        all of them.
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
    family : "binomial" for two labels or successes out of `trials`, with a logit link; "poisson"
        for counts, with a log link. The coefficients are on the link's scale.
    trials, exposure : the column of X that holds them. Predicted counts are for a row's exposure.
    log_response : fit log y, and predict the mean of y.
    nonlinear : add "splines" of the numeric features, a "boosted" prediction, or by "auto"
        whichever of those helps in held-out cells. They come last among the terms.
    subject : the column of X that names each row's subject, such as a patient. If subjects recur,
        `summary_` has the errors for known and for new ones, and intervals are for new ones.
    subject_features : more features, as a frame or a file with one row for each subject. They are
        looked up by `subject` in fitting, and in any later rows that lack them.
    subject_effects : add a known subject's own effect to its predictions, as (1 | subject) does in
        lme4, and narrow its intervals. The model then holds the subjects' keys.
    cell_features : what is known of levels or cells, as a frame, a file or a list of them. Each is
        keyed by one or more group columns, and may list levels that have no rows.
    ordered : group columns whose levels are numbers or dates, or {column: labels in order}.
        Neighbours then share more, and any other value is interpolated or forecast.
    new_levels : for a level of which nothing is known, raise an "error" or "predict" it as one more
        level of the population.
    verbose : name each stage of the fit on standard error, with the progress of long ones.

    Attributes
    ----------
    coef_ : (p, p_1, …, p_q) in the data's units, zero off the support. Formed on each access.
    intercept_ : (p_1, …, p_q).
    levels_ : the sorted levels of each group column.
    terms_ : the names of the p encoded features.
    support_ : a mask over them.
    inclusion_ : the probability that each has an effect; NaN under the paper's screening, or none.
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
        family: Family = "gaussian",
        trials: str | int | None = None,
        exposure: str | int | None = None,
        log_response: bool = False,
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
        self.family = family
        self.trials = trials
        self.exposure = exposure
        self.log_response = log_response
        self.nonlinear = nonlinear
        self.subject = subject
        self.subject_features = subject_features
        self.subject_effects = subject_effects
        self.cell_features = cell_features
        self.ordered = ordered
        self.new_levels = new_levels
        self.verbose = verbose

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """X is a pandas or polars frame, an Arrow table, an array or a sparse matrix."""
        self._fit(X, y, sample_weight)
        return self

    def predict(self, X: Any, *, cell_features: Any = None) -> Floats:
        """The expected response of each row. `cell_features` describe levels that came later."""
        return self._predict(X, None, cell_features).value

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """R² of the predictions. Two labels count as 0 and 1.

        With `trials`, it is the R² of the proportions, and a row counts by its trials.
        """
        encoder, X = self._fitted.encoder, inputs.as_table(X)
        outcome = replace(encoder.outcome, size=encoder.size_column)
        if outcome.exposure or not (outcome.labels or outcome.recode or outcome.size):
            return float(super().score(X, y, sample_weight))
        source, columns, _ = self._labelled(X, y, sample_weight)
        size = outcome.size and Header(source.schema.names).find(outcome.size, "the size")
        outcome, _ = learn_outcome(source, columns.response, None, replace(outcome, size=size))
        encoder = replace(
            encoder, response=columns.response, weight=columns.weight, outcome=outcome
        )
        parts = [
            (*encoder.outcomes(batch, where), outcome.sizes(batch, where))
            for piece in source.pieces
            for batch, where in located(piece, encoder.roles[len(encoder.groups) :], BATCH_ROWS)
        ]
        values, w, sizes = map(np.concatenate, zip(*parts, strict=True))
        keep = sizes > 0
        return float(r2_score(values[keep], self.predict(X)[keep], sample_weight=(w * sizes)[keep]))

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        family = FAMILIES.get(self.family)
        is_bounded = family is not None and bool(family.outside(np.array([-1.0]))[0])
        tags.target_tags.positive_only = is_bounded or bool(self.log_response)
        return tags
