"""What a run reports of its own accuracy."""

import numpy as np

from tdg.algebra.arrays import Floats
from tdg.algebra.averages import standard_error
from tdg.candidates import BASELINE
from tdg.fits.folds import FINAL
from tdg.fits.statistics import Statistics
from tdg.model.fitted import Diagnostics, KindError, Score, Spectrum
from tdg.model.kinds import CELLS
from tdg.stacking.components import components_of
from tdg.stacking.stack import Chooser, in_observed_cells
from tdg.validation.held_out import REFERENCES, HeldOut


def diagnose(
    statistics: Statistics, chooser: Chooser, spectra: tuple[Spectrum, ...]
) -> Diagnostics:
    """The methods are compared in held-out cells, or where there are none in held-out rows."""
    tests, unit = chooser.tests, float(statistics.scaling.scale[-1] ** 2)
    fitted = {kind: chooser.cross_fitted(held) for kind, held in tests.items()}
    shares = zip(chooser.full.candidates, chooser.stack.unseen.tolist(), strict=True)
    scores = unscored = tuple(Score(name, share, None, None, None) for name, share in shares)
    references: tuple[Score, ...] = ()
    if held := tests.get(CELLS) or in_observed_cells(tests):
        residuals, weights = fitted[held.kind]
        scores, references = _scores(chooser, held, residuals.losses(weights), unit)
    on_rows = held if held and held.in_observed_cells else None
    pairs = zip(statistics.encoder.groups, statistics.estimates.layout.body, strict=True)
    return Diagnostics(
        scores=unscored if on_rows else scores,
        held_out_cells=int(np.count_nonzero(statistics.folds.of_cell)),
        spectra=spectra,
        body=tuple(tuple(labels.texts[i] for i in levels) for labels, levels in pairs),
        alpha=statistics.selections[FINAL].alpha,
        selected=statistics.supports[FINAL],
        held_out_rows=round(on_rows.size.sum()) if on_rows else 0,
        row_scores=scores if on_rows else (),
        references=references,
        components=components_of(statistics),
        errors=tuple(_error(chooser, *pair, unit) for pair in fitted.values()),
    )


def _scores(
    chooser: Chooser, held: HeldOut, own: Floats, unit: float
) -> tuple[tuple[Score, ...], tuple[Score, ...]]:
    """The scores of each method and of the `REFERENCES`, for a response of variance `unit`."""
    full, method, weights = chooser.full, chooser.method, held.importance
    losses = {name: held.losses(full.alone(name)) for name in full.candidates} | {method: own}
    shares = _shares(chooser, held)

    def score(name: str, loss: Floats, against: str) -> Score:
        errors = [standard_error(values, weights) for values in (loss, loss - losses[against])]
        mean = unit * float(np.average(loss, weights=weights))
        return Score(name, shares.get(name), mean, *(error and unit * error for error in errors))

    references = zip(REFERENCES, held.reference_losses.T, strict=True)
    return (
        tuple(score(name, loss, BASELINE) for name, loss in losses.items()),
        tuple(score(name, loss, method) for name, loss in references),
    )


def _shares(chooser: Chooser, held: HeldOut) -> dict[str, float]:
    weights = chooser.stack.observed if held.rests_on_observed_cells else chooser.stack.unseen
    return dict(zip(chooser.full.candidates, weights.tolist(), strict=True))


def _error(chooser: Chooser, held: HeldOut, weights: Floats, unit: float) -> KindError:
    loss = unit * held.losses(weights)
    return KindError(
        kind=held.kind,
        rows=round(held.size.sum()),
        mse=float(np.average(loss, weights=held.importance)),
        se=standard_error(loss, held.importance),
        correlation=held.correlation(weights),
        weights=_shares(chooser, held),
    )
