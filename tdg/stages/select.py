"""Stage 9: weigh the candidates by their error on held-out cells, and say how sure that is."""

from dataclasses import dataclass

import numpy as np

from tdg.algebra.arrays import Array
from tdg.algebra.averages import cell_weights
from tdg.candidates import BASELINE, FALLBACK
from tdg.errors import Note
from tdg.model.coefficients import blend
from tdg.model.fitted import Diagnostics, Model, Score, Spectrum
from tdg.model.parts import Part
from tdg.model.uncertainty import Uncertainty
from tdg.settings import Settings, reads
from tdg.stacking import calibration
from tdg.stacking.calibration import correlated
from tdg.stacking.held_out import HeldOut, scores
from tdg.stacking.weights import cross_fitted, losses, stack_weights
from tdg.stages.ols import Statistics
from tdg.stages.refine import FullFit
from tdg.stages.screen import FINAL
from tdg.stages.spectral import Spectral
from tdg.stages.verdict import judge

_EIGENVALUES = 30  # kept of each mode, for the report


@dataclass(frozen=True)
class Stack:
    """The candidates' weights in the cells without rows, and in those with."""

    unseen: Array
    observed: Array


@reads("method", "ranks")
def select(
    settings: Settings, statistics: Statistics, spectral: Spectral, *fits: FullFit | HeldOut | None
) -> Model:
    """The model of one `method`, or for "auto" the stack, with its uncertainty and diagnostics."""
    (full,) = (fit for fit in fits if isinstance(fit, FullFit))
    folds = [fit for fit in fits if isinstance(fit, HeldOut)]
    held = HeldOut.joined(folds) if folds else None
    held_cells, held_rows = (None, held) if statistics.row_folds else (held, None)

    stack = _stack(settings.method, full, held_cells, held_rows)
    candidates = list(full.candidates.values())
    used = [
        c for c, weight in zip(candidates, stack.unseen + stack.observed, strict=True) if weight
    ]
    coefficients = blend([c.coefficients for c in candidates], stack.unseen, stack.observed)
    uncertainty = _uncertainty(statistics, full, stack, held_cells)
    status, doubts = judge(statistics, spectral, uncertainty, used, bool(coefficients.tuckers))

    # Those of the first low-rank candidate, whatever its weight, or else the paper's.
    ranks = [*(t for c in candidates for t in c.coefficients.tuckers), spectral.tucker][0].ranks
    remarks = list(dict.fromkeys(note for candidate in used for note in candidate.notes))
    if settings.ranks and settings.ranks != ranks:
        text = f"The ranks {settings.ranks} are more than the support, the body or the other ranks"
        remarks.append(Note(f"{text} allow; {ranks} are used.", True))
    row_counts = np.zeros(statistics.encoder.shape, int)
    row_counts[tuple(statistics.cells.T)] = statistics.rows
    scorer = _Scorer(
        settings.method, full, stack, float(statistics.screened.scaling.scale[-1] ** 2)
    )
    return Model(
        encoder=statistics.encoder,
        scaling=statistics.screened.scaling,
        fill=statistics.fill,
        rows=row_counts,
        method=settings.method,
        ranks=ranks,
        coefficients=coefficients,
        uncertainty=uncertainty,
        status=status,
        inclusion=statistics.screened.inclusion,
        diagnostics=_diagnostics(statistics, spectral, scorer, held_cells, held_rows),
        notes=(*statistics.notes_so_far, *spectral.notes, *remarks, *doubts),
    )


def _alone(name: str, full: FullFit) -> Array:
    """The weights that put everything on one candidate."""
    return np.array([float(other == name) for other in full.candidates])


def _stack(method: str, full: FullFit, cells: HeldOut | None, rows: HeldOut | None) -> Stack:
    if method != "auto":
        return Stack(_alone(method, full), _alone(method, full))
    unseen = _alone(BASELINE, full)
    if rows:
        return Stack(unseen, stack_weights(rows.products, rows.size, _alone(FALLBACK, full)))
    if cells:
        unseen = stack_weights(cells.products, cell_weights(cells.size), baseline=unseen)
    # In observed cells, the weight of candidates without cell effects moves to the fallback.
    # Held-out cells cannot test that, but a cell's own rows, shrunk, are better than none.
    kept = unseen * [candidate.has_cell_effects for candidate in full.candidates.values()]
    return Stack(unseen, observed=kept + (unseen - kept).sum() * _alone(FALLBACK, full))


def _uncertainty(
    statistics: Statistics, full: FullFit, stack: Stack, held: HeldOut | None
) -> Uncertainty:
    """Variances as if every cell were unseen; then the observed ones get their posterior's."""
    data, candidates, seen = full.data, full.candidates.values(), tuple(statistics.cells.T)
    by_cell, zero = (*data.shape, len(Part)), np.zeros(len(Part))
    completion = [c.variances.completion.reshape(by_cell) for c in candidates]
    with_misfit = [v + c.variances.misfit for v, c in zip(completion, candidates, strict=True)]
    has_cell_effects = np.array([c.has_cell_effects for c in candidates])
    # The ridge on the unselected features was fitted to these rows, so residuals understate noise.
    unselected = statistics.pooled[FINAL].unselected
    leverage = unselected.df / data.size.sum() if unselected else 0.0
    cell_noise = calibration.out_of_sample(full.noise, leverage)
    if sparse := statistics.selections[
        FINAL
    ].sparse:  # any doubtful feature may be wrongly in or out
        cell_noise = cell_noise + sparse.inclusion.doubt

    variance, noise = (
        correlated(stack.unseen, with_misfit),
        calibration.noise_by_levels(data, cell_noise),
    )
    calibrated = calibration.UNCALIBRATED
    if held:
        excess, noise_excess, calibrated = calibration.calibrate(
            held, stack.unseen, data, cell_noise, noise
        )
        variance, noise = variance + noise[..., None] * excess, noise * (1 + noise_excess)
    elif not stack.unseen @ has_cell_effects:  # nothing else tells how much cells differ
        variance = np.maximum(variance, correlated(_alone(FALLBACK, full), with_misfit))
    unseen_variance = np.median(variance.reshape(-1, len(Part)), axis=0)

    own = correlated(stack.observed, [zero + c.variances.own for c in candidates])
    noise[seen] = cell_noise
    if stack.observed @ has_cell_effects:
        implied = correlated(stack.observed, completion)[seen]
        variance[seen] = calibration.given_rows(implied, own, data, full.noise)
    weights = stack.observed if statistics.row_folds else stack.unseen
    return Uncertainty(
        columns=statistics.supports[FINAL],
        transform=data.transform,
        parts=data.parts,
        mean_leverage=data.mean_leverage,
        variance=variance,
        unseen_variance=unseen_variance,
        noise=noise,
        own_slope_variance=calibration.own_slope_variance(own, data, full.noise),
        shared_variance=float(
            correlated(weights, np.array([c.shared_variance for c in candidates]))
        ),
        calibration=calibrated,
    )


@dataclass(frozen=True)
class _Scorer:
    """Each method's error in the response's units."""

    method: str
    full: FullFit
    stack: Stack
    response_variance: float

    def on_cells(self, held: HeldOut | None) -> tuple[Score, ...]:
        """The stack is scored with weights from the other folds, or choosing would flatter it."""
        if held is None:
            shares = self._shares(self.stack.unseen)
            return tuple(Score(name, share, None, None, None) for name, share in shares.items())
        weights = cell_weights(held.size)
        stacks = cross_fitted(held.products, weights, _alone(BASELINE, self.full), held.fold)
        return scores(
            self._losses(held, stacks),
            BASELINE,
            weights,
            self._shares(self.stack.unseen),
            self.response_variance,
        )

    def on_rows(self, held: HeldOut) -> tuple[Score, ...]:
        stacks = cross_fitted(held.products, held.size, _alone(FALLBACK, self.full), held.fold)
        return scores(
            self._losses(held, stacks),
            BASELINE,
            held.size,
            self._shares(self.stack.observed),
            self.response_variance,
        )

    def _shares(self, stack: Array) -> dict[str, float]:
        return dict(zip(self.full.candidates, stack.tolist(), strict=True))

    def _losses(self, held: HeldOut, auto: Array) -> dict[str, Array]:
        stacks = {name: _alone(name, self.full) for name in self.full.candidates}
        stacks.setdefault(self.method, auto)
        return {name: losses(held.products, stack) for name, stack in stacks.items()}


def _diagnostics(
    statistics: Statistics,
    spectral: Spectral,
    scorer: _Scorer,
    cells: HeldOut | None,
    rows: HeldOut | None,
) -> Diagnostics:
    bases = [(mode.basis, mode.check) for mode in spectral.modes]
    pairs = zip(statistics.encoder.groups, statistics.estimates.layout.body, strict=True)
    selection = statistics.screened.selections[FINAL]
    return Diagnostics(
        scores=scorer.on_cells(cells),
        held_out_cells=len(cells.cells) if cells else 0,
        spectra=tuple(
            Spectrum(
                tuple(b.eigenvalues[:_EIGENVALUES].tolist()), b.threshold, b.vectors.shape[1], check
            )
            for b, check in bases
        ),
        body=tuple(tuple(labels.texts[i] for i in levels) for labels, levels in pairs),
        alpha=selection.alpha,
        selected=selection.columns,
        held_out_rows=round(rows.size.sum()) if rows else 0,
        row_scores=scorer.on_rows(rows) if rows else (),
    )
