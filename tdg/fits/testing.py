"""Fitting the candidates without a fold, and seeing how they do on it."""

from dataclasses import replace

import numpy as np

from tdg.algebra.arrays import Floats, Indices, matvec
from tdg.candidates import fit_candidates
from tdg.candidates.base import Candidate
from tdg.design.sampling import RowSample
from tdg.fits.folds import FINAL
from tdg.fits.statistics import Statistics, SufficientStatistics
from tdg.fits.training import training_for
from tdg.levels.effects import MergedEffects, feature_effects
from tdg.levels.neighbours import Neighbours
from tdg.mixed.main_effects import MainEffects, cell_offsets
from tdg.model.coefficients import Terms
from tdg.model.parts import Part
from tdg.settings import Settings
from tdg.validation.held_out import HeldOut


def held_out(settings: Settings, statistics: Statistics, fold: int) -> list[HeldOut]:
    """The candidates' residuals in one fold, for each kind of prediction that it tests."""
    seen, fit = statistics.of_fold(fold)
    training, split = training_for(seen, fit, settings.ranks), seen.splits[fit]
    test = _Test(fit_candidates(settings.method, training), seen, fit, fold)
    rows = seen.rows_of(fit)
    if not split.divides_cells:
        rows = rows.take(split.tested[rows.cell])
    found = [
        test.on_cells(kind, rows.take(mask))
        if kind == split.kind
        else test.on(kind, rows.take(mask))
        for kind, mask in split.by_kind(rows.cell, rows.subject).items()
        if mask.any()
    ]
    if training.sparse and (final := statistics.selections[FINAL].sparse) and not seen.dispersion:
        # With less data, a fold can miss features that the final fit finds. Its larger noise
        # shows that, and such an error says nothing against the final fit.
        final_noise = final.noise[seen.seen(fit)] + final.inclusion.doubt
        missed = np.mean(training.sparse.noise + training.sparse.inclusion.doubt - final_noise)
        found = [replace(one, missed=one.missed + max(float(missed), 0.0)) for one in found]
    return found


def _vectors(candidates: list[Candidate], seen: SufficientStatistics, fit: int) -> list[Floats]:
    """Each candidate's coefficients in the observed cells, with held-out levels as new ones."""
    split, training, each = seen.splits[fit], candidates[0].training, []
    if split.mode is None:
        return [candidate.coefficients().at(seen.cells) for candidate in candidates]
    encoder, data, held = seen.encoder, training.data, seen.cells[split.cells]
    neighbours = Neighbours(encoder, split.mode, data.cells, data.size, data.transform)
    effects = feature_effects(encoder, seen.scaling, training.random_slopes, data)
    merged = MergedEffects(encoder, seen.scaling, effects)
    for candidate in candidates:
        coefficients = merged.removed_from(candidate.coefficients())
        vectors = coefficients.at(seen.cells)
        weights = neighbours.weights(coefficients, seen.scaling.intercept)
        vectors[split.cells] = neighbours.vectors(coefficients, weights, held)
        Terms.of(vectors).intercept[:] += merged.at(seen.cells)
        each.append(vectors)
    return each


class _Test:
    """A candidate predicts its intercept plus its `slopes` times a row's [x, scores]."""

    def __init__(
        self, candidates: list[Candidate], seen: SufficientStatistics, fit: int, fold: int
    ) -> None:
        self.candidates, self.seen, self.fit, self.fold = candidates, seen, fit, fold
        terms = Terms.of(np.stack(_vectors(candidates, seen, fit), axis=1))
        dense = np.broadcast_to([c.is_dense for c in candidates], terms.intercept.shape)
        self.intercept, self.slopes = (
            terms.intercept,
            np.dstack([terms.slopes, terms.shared, dense]),
        )
        active, means = seen.seen(fit), seen.sums.mean[:, seen.positions(fit)[:-1]]
        offsets = matvec(self.slopes[active], means[active])
        fitted = cell_offsets(seen.cells[active], seen.encoder.shape, seen.sums.size[active])
        self.level = self.intercept + fitted.at(seen.cells, offsets)

    def on(self, kind: str, rows: RowSample) -> HeldOut:
        """From a sample of held-out `rows`."""
        seen, (held, counts) = self.seen, np.unique(rows.cell, return_counts=True)
        blocks = zip(np.split(rows.values[:, :-1], counts.cumsum()[:-1]), held, strict=True)
        predictors = [self.intercept[cell] + x @ self.slopes[cell].T for x, cell in blocks]
        return HeldOut.of_rows(
            kind=kind,
            cells=held,
            fold=np.full(len(held), self.fold),
            size=(np.bincount(rows.cell, rows.weight, len(seen.cells)) * seen.per_weight)[held],
            level=self.level[held],
            predicted=np.zeros((len(held), len(self.candidates), len(Part))),
            missed=np.zeros(len(held)),
            references=self._references(held),
            counts=counts,
            y=rows.values[:, -1],
            weight=rows.weight,
            trials=rows.size,
            subject=rows.subject,
            predictors=np.vstack(predictors),
        )

    def on_cells(self, kind: str, rows: RowSample) -> HeldOut:
        """From the sums of whole held-out cells, of which `rows` are a sample."""
        sampled, seen = self.on(kind, rows), self.seen
        held, leverage = sampled.cells, self.candidates[0].training.data.mean_leverage
        sums, slopes = seen.sums.take(held, seen.positions(self.fit)), self.slopes[held]
        contrasts = np.dstack([-slopes, np.ones(slopes.shape[:2])])
        variances = [candidate.variances(seen.cells[held]) for candidate in self.candidates]
        return replace(
            sampled,
            size=sums.size,
            bias=matvec(contrasts, sums.mean) - self.intercept[held],
            within=contrasts @ sums.gram @ contrasts.mT / sums.size[:, None, None],
            predicted=np.stack([(v.completion + v.misfit) * leverage for v in variances], axis=1),
            reference_losses=np.square(sums.mean[:, -1:] - sampled.references)
            + sums.gram[:, -1:, -1] / sums.size[:, None],
        )

    def _references(self, held: Indices) -> Floats:
        """What the `held` cells get without features: the mean, and the groups' means. H × 2."""
        seen, active, outcome = self.seen, self.seen.seen(self.fit), self.seen.encoder.outcome
        (mean, weight), family = (values[active] for values in seen.response), outcome.distribution
        overall = float(np.average(mean, weights=weight))
        if outcome.has_link:  # half an event, so that a cell without any has a finite link
            overall = family.overall_mean(float(mean @ weight), weight.sum())
            mean = family.cell_means(mean * weight, weight, seen.dispersion or 1.0)
        linked = np.zeros(len(active))
        linked[active] = family.link(mean)
        if not active[held].all():
            precision = weight * family.variance(mean)
            levels = MainEffects(seen.cells[active], seen.encoder.shape, precision)
            linked = levels.at(seen.cells, linked[active])
        return np.column_stack([family.link(np.full(len(held), overall)), linked[held]])
