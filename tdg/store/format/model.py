"""The stored form of a fitted model."""

from tdg.algebra.tensor import Tucker
from tdg.design.scaling import Scaling
from tdg.errors import Note
from tdg.model.coefficients import Coefficients
from tdg.model.components import Components
from tdg.model.fitted import (
    Adaptation,
    Diagnostics,
    KindError,
    Model,
    Population,
    RankCheck,
    ResidualBins,
    Score,
    Spectrum,
    SubjectErrors,
)
from tdg.model.inclusion import Inclusion
from tdg.model.outlook import FeatureEffect, Outlook, RuleWeights
from tdg.model.status import Status
from tdg.model.subject_effects import SubjectEffects
from tdg.model.uncertainty import Calibration, Correlation, Spread, Uncertainty
from tdg.store.format.encoding import ENCODER, LABELS
from tdg.store.format.schema import ARRAY, SCALAR, SCALARS, dict_of, record, tuple_of

COEFFICIENTS = record(
    Coefficients,
    shape=SCALARS,
    columns=ARRAY,
    shared=ARRAY,
    effects=ARRAY,
    tuckers=tuple_of(record(Tucker, basis=ARRAY, core=ARRAY, factors=tuple_of(ARRAY))),
    cells=ARRAY,
    own=ARRAY,
)
CALIBRATION = record(Calibration, bias=ARRAY, spread=ARRAY, weights=ARRAY, df=SCALAR)
UNCERTAINTY = record(
    Uncertainty,
    columns=ARRAY,
    transform=ARRAY,
    kinds=ARRAY.held_in("parts"),
    exposure=ARRAY.held_in("mean_leverage"),
    variance=ARRAY,
    typical=ARRAY.held_in("unseen_variance"),
    noise=ARRAY,
    floor=ARRAY.held_in("own_slope_variance"),
    shared=SCALAR.held_in("shared_variance"),
    calibration=CALIBRATION,
    # From format 2:
    spread=record(Spread, knots=SCALARS, factors=SCALARS),
    dispersion=SCALAR,
    smearing=SCALAR,
    correlation=record(Correlation, intercept=ARRAY, common=ARRAY, other=ARRAY),
    # From format 3:
    background=SCALARS,
)
SCORE = record(Score, method=SCALAR, weight=SCALAR, mse=SCALAR, se=SCALAR, se_difference=SCALAR)
KIND_ERROR = record(
    KindError,
    kind=SCALAR,
    rows=SCALAR,
    mse=SCALAR,
    se=SCALAR,
    correlation=SCALAR,
    weights=dict_of(SCALAR),
)
RANK_CHECK = record(RankCheck, eigen_ratio=SCALARS, information=SCALARS, violated=SCALAR)
SPECTRUM = record(Spectrum, eigenvalues=SCALARS, threshold=SCALAR, rank=SCALAR, check=RANK_CHECK)
DIAGNOSTICS = record(
    Diagnostics,
    scores=tuple_of(SCORE),
    held_out_cells=SCALAR,
    spectra=tuple_of(SPECTRUM),
    body=tuple_of(SCALARS),
    alpha=SCALAR,
    selected=ARRAY,
    # From format 2:
    held_out_rows=SCALAR,
    row_scores=tuple_of(SCORE),
    references=tuple_of(SCORE),
    residuals=record(
        ResidualBins,
        prediction=ARRAY,
        observed=ARRAY,
        size=ARRAY,
        quantiles=ARRAY,
        upper_ends=SCALARS,
        coverage=SCALARS,
    ),
    subjects=record(
        SubjectErrors,
        column=SCALAR,
        subjects=SCALAR,
        known_share=SCALAR,
        tested=SCALAR,
        in_held_out_cells=SCALAR,
        known=SCALAR,
        new=SCALAR,
        se_difference=SCALAR,
        correlation=SCALAR,
    ),
    # From format 3:
    errors=tuple_of(KIND_ERROR),
    components=record(Components, variances=dict_of(SCALAR), cells=SCALARS, correlation=ARRAY),
    cell_features=tuple_of(
        record(
            FeatureEffect,
            term=SCALAR,
            key=SCALARS,
            estimate=SCALAR,
            std_error=SCALAR,
            deviation=SCALAR,
            on_slopes=SCALAR,
            is_merged=SCALAR,
        )
    ),
)
ADAPTATION = record(
    Adaptation, cell=SCALARS, rows=SCALAR, outcome=SCALAR, alpha=SCALAR, moved=dict_of(SCALAR)
)
INCLUSION = record(Inclusion, probability=ARRAY, effect=ARRAY, sets=ARRAY, doubt=SCALAR)
SUBJECT_EFFECTS = record(
    SubjectEffects,
    keys=LABELS,
    levels=tuple_of(SCALARS),
    columns=ARRAY,
    loadings=ARRAY,
    width=SCALAR,
    pairs=ARRAY,
    means=ARRAY,
    explained=ARRAY,
    offsets=ARRAY,
    noise=ARRAY,
    dispersion=SCALAR,
    factors=SCALARS,
)
RULE_WEIGHTS = record(RuleWeights, mixing=dict_of(SCALAR), cell_features=SCALARS)
OUTLOOK = record(
    Outlook,
    mode=SCALAR,
    intercept=RULE_WEIGHTS,
    slopes=RULE_WEIGHTS,
    shared=ARRAY,
    own=ARRAY,
    noise=SCALAR,
    levels=SCALAR,
    held_out=SCALAR,
    calibration=CALIBRATION,
)
MODEL = record(
    Model,
    encoder=ENCODER,
    scaling=record(Scaling, centre=ARRAY, scale=ARRAY, usable=ARRAY, intercept=SCALAR),
    fill=ARRAY,
    rows=ARRAY,
    method=SCALAR,
    ranks=SCALARS,
    coefficients=COEFFICIENTS,
    uncertainty=UNCERTAINTY,
    status=record(Status, index=ARRAY, statuses=SCALARS, reasons=SCALARS),
    diagnostics=DIAGNOSTICS,
    notes=tuple_of(record(Note, text=SCALAR, warning=SCALAR, advice=SCALAR)),
    adaptations=tuple_of(ADAPTATION),
    # From format 2:
    inclusion=INCLUSION,
    population=record(Population, x=ARRAY, weight=ARRAY),
    # From format 3:
    subject_effects=SUBJECT_EFFECTS,
    outlooks=tuple_of(OUTLOOK),
)
