"""A fitted model: all that predicting, reporting and transfer need."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from tdg.algebra.arrays import Floats, Indices
from tdg.design.scaling import Scaling
from tdg.encode.encoder import Encoder
from tdg.errors import Note
from tdg.model.coefficients import Coefficients, joined
from tdg.model.components import Components
from tdg.model.inclusion import Inclusion
from tdg.model.outlook import FeatureEffect, Outlook
from tdg.model.status import Status
from tdg.model.subject_effects import SubjectEffects
from tdg.model.uncertainty import Uncertainty


@dataclass(frozen=True)
class Score:
    """A method's weight in unseen cells, and its error on held-out cells in the response's units.

    `se` is the standard error of `mse` across those cells, and `se_difference` that of its
    difference from the pooled model's. Each is None where there were too few. For a family with
    a link, `mse` is the mean deviance.
    """

    method: str
    weight: float | None
    mse: float | None
    se: float | None
    se_difference: float | None


@dataclass(frozen=True)
class KindError:
    """The model's error in one `kind` of prediction, on so many held-out `rows`.

    `mse` and `se` are as in a `Score`. `correlation` is between prediction and response within
    cells, and `weights` are those of the candidates' slopes in such predictions.
    """

    kind: str
    rows: int
    mse: float
    se: float | None
    correlation: float | None
    weights: dict[str, float]


@dataclass(frozen=True)
class RankCheck:
    """(joint rank, arm rank) by each criterion. If `violated`, the body misses a direction."""

    eigen_ratio: tuple[int, int]
    information: tuple[int, int]
    violated: bool


@dataclass(frozen=True)
class Spectrum:
    """The leading eigenvalues of one mode's Θ̃_t, and what Algorithm 2 made of them."""

    eigenvalues: tuple[float, ...]
    threshold: float
    rank: int
    check: RankCheck | None


@dataclass(frozen=True)
class ResidualBins:
    """Held-out rows in bins of their prediction, with no single row kept.

    Each bin has its mean `prediction`, its mean `observed` response, its `size` in rows, trials or
    exposure, and its residuals' `quantiles` at `LEVELS`. For each fifth of the rows, up to the
    predictions `upper_ends`, `coverage` is that of the 95% intervals.
    """

    LEVELS: ClassVar = (0.025, 0.25, 0.5, 0.75, 0.975)

    prediction: Floats
    observed: Floats
    size: Floats
    quantiles: Floats
    upper_ends: tuple[float, ...]
    coverage: tuple[float, ...]


@dataclass(frozen=True)
class SubjectErrors:
    """The error for `known` subjects, which had other rows in the fit, and for `new` ones.

    Known ones had the `known_share` of the rows behind the `scores`; None if no cell was held out.
    Both errors are `in_held_out_cells`, or else in cells with rows, and None where not measured.
    Of all `subjects`, `tested` were held out; `correlation` is between two errors of such a one.
    """

    column: str
    subjects: int
    known_share: float | None
    tested: int = 0
    in_held_out_cells: bool = False
    known: float | None = None
    new: float | None = None
    se_difference: float | None = None
    correlation: float | None = None


@dataclass(frozen=True)
class Diagnostics:
    """`body` holds labels, and `selected` the features that screening kept at `alpha`.

    Where no cell can be held out, `row_scores` compare the methods on `held_out_rows` instead.
    `references` score predictions without features; their `se_difference` is from the model's.
    """

    scores: tuple[Score, ...]
    held_out_cells: int
    spectra: tuple[Spectrum, ...]
    body: tuple[tuple[str, ...], ...]
    alpha: float | None
    selected: Indices
    held_out_rows: int = 0
    row_scores: tuple[Score, ...] = ()
    references: tuple[Score, ...] = ()
    residuals: ResidualBins | None = None
    subjects: SubjectErrors | None = None
    errors: tuple[KindError, ...] = ()
    components: Components | None = None
    cell_features: tuple[FeatureEffect, ...] = ()


@dataclass(frozen=True)
class Adaptation:
    """What transfer did in one cell: its `outcome`, and each `moved` term's change in its units."""

    cell: tuple[str, ...]
    rows: int
    outcome: str
    alpha: float | None
    moved: dict[str, float]


@dataclass(frozen=True)
class Population:
    """A sample of the training rows' encoded features, without their labels or response.

    Only a model that is not linear in them keeps one, as its means depend on more than theirs.
    """

    x: Floats
    weight: Floats


@dataclass(frozen=True)
class Model:
    """`rows` (p_1 × … × p_q) counts each cell's rows, and `fill` (p) stands for missing values."""

    encoder: Encoder
    scaling: Scaling
    fill: Floats
    rows: Indices
    method: str
    ranks: tuple[int, ...]
    coefficients: Coefficients
    uncertainty: Uncertainty
    status: Status
    diagnostics: Diagnostics
    notes: tuple[Note, ...]
    adaptations: tuple[Adaptation, ...] = ()
    inclusion: Inclusion | None = None
    population: Population | None = None
    subject_effects: SubjectEffects | None = None
    outlooks: tuple[Outlook, ...] = ()

    def outlook(self, mode: int) -> Outlook | None:
        return next((outlook for outlook in self.outlooks if outlook.mode == mode), None)

    @property
    def groups(self) -> list[str]:
        return self.encoder.group_names

    @property
    def selected(self) -> Indices:
        """The sorted features with per-cell slopes, apart from those of a dense background."""
        is_dense = any(error.weights.get("dense") for error in self.diagnostics.errors)
        is_dense = is_dense or self.method == "dense"
        return np.sort(self.uncertainty.columns if is_dense else self.coefficients.columns)

    @property
    def probability(self) -> Floats:
        """Each feature's probability of being real; NaN where it was not estimated."""
        return self.inclusion.probability if self.inclusion else np.full(len(self.fill), np.nan)

    def response(
        self, predictor: Floats, cells: Indices, share: Floats | float = 1.0
    ) -> tuple[Floats, Floats]:
        """The mean at a standardised linear predictor and its derivative, in flat `cells`.

        A known subject's row has only a `share` of the variance about the predictor.
        """
        errors, unit = self.uncertainty, self.scaling.scale[-1]
        noise = errors.noise.flat[cells] * errors.spread.at(predictor)
        variance = share * unit**2 * (noise + errors.completion_error().flat[cells])
        mean, slope = self.encoder.outcome.distribution.expected(
            self.scaling.centre[-1] + unit * predictor, variance, errors.smearing**share
        )
        return mean, unit * slope

    def estimates(self, cells: Indices, features: Indices) -> tuple[Floats, Floats]:
        """The cells' intercepts, and their slopes on the sorted `features`, in the user's units."""
        coefficients, scaling = self.coefficients, self.scaling
        vectors, shift = coefficients.at(cells), scaling.centre[:-1] / scaling.scale[:-1]
        at_zero = joined(-shift[coefficients.columns], 1.0, -coefficients.shared @ shift)
        intercepts = scaling.centre[-1] + scaling.scale[-1] * (vectors @ at_zero)
        slopes = (
            coefficients.slopes(vectors, features) * scaling.scale[-1] / scaling.scale[features]
        )
        return intercepts, slopes

    def standard_errors(self, cells: Indices, features: Indices) -> tuple[Floats, Floats]:
        """Those of `estimates`."""
        errors, scaling, columns = self.uncertainty, self.scaling, self.coefficients.columns
        variance = errors.variance[tuple(cells.T)]
        shift = scaling.centre[:-1] / scaling.scale[:-1]
        others = np.setdiff1d(np.flatnonzero(self.coefficients.support), errors.columns)
        intercepts = variance @ errors.leverage(-shift[None, errors.columns])[0]
        intercepts += errors.shared_variance * np.square(shift[others]).sum()
        own = np.zeros((len(cells), len(columns)))
        own[:, : len(errors.columns)] = (
            variance[:, errors.parts] @ np.square(errors.transform[1:]).T
        )
        own[:, len(errors.columns) :] = errors.shared_variance
        rows = self.coefficients.own_row(cells)
        bound = errors.own_slope_variance[rows[rows >= 0]]
        own[rows >= 0, : bound.shape[1]] = np.maximum(own[rows >= 0, : bound.shape[1]], bound)
        slopes = np.full((len(cells), len(features)), errors.shared_variance)
        here = np.isin(columns, features)
        slopes[:, np.searchsorted(features, columns[here])] = own[:, here]
        if self.inclusion and self.diagnostics.alpha:
            slopes += self.inclusion.slope_variance[features]
        unit = scaling.scale[-1]
        if merged := {e.term: e.std_error for e in self.diagnostics.cell_features if e.is_merged}:
            stated = np.array([merged.get(term, 0.0) for term in self.encoder.terms])
            stated = np.square(stated * scaling.scale[:-1] / unit)
            slopes = np.where(stated[features] > 0, stated[features], slopes)
            intercepts += stated @ shift**2
        return unit * np.sqrt(intercepts), unit * np.sqrt(slopes) / scaling.scale[features]
