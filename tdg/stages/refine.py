"""Fit each candidate, once on everything and once without what each fold holds out."""

from tdg.candidates import BASELINE, FALLBACK, fit_candidates
from tdg.candidates.estimate import Estimate, FullFit
from tdg.fits.folds import FINAL
from tdg.fits.statistics import Statistics
from tdg.fits.testing import held_out
from tdg.fits.training import training_for
from tdg.levels.effects import feature_effects
from tdg.settings import Settings, reads
from tdg.stages.spectral import Spectral
from tdg.validation.held_out import HeldOut

Refined = FullFit | tuple[HeldOut, ...]


@reads("method", "ranks", "cv")
def refine(settings: Settings, statistics: Statistics, spectral: Spectral, fold: int) -> Refined:
    """Fold 0 sees everything. Any other is scored on the cells, subjects or rows it did not see."""
    # There are `cv` + 1 tasks whatever the data, so further splits are dealt out among them.
    if fold != FINAL:
        splits = range(fold, len(statistics.folds.splits), settings.cv)
        return tuple(one for split in splits for one in held_out(settings, statistics, split))
    completed = statistics.estimates, spectral.tucker
    training = training_for(statistics, FINAL, settings.ranks, completed)
    estimates = {c.name: Estimate.of(c) for c in fit_candidates(settings.method, training)}
    data, additive = training.data, training.random_slopes
    effects = feature_effects(statistics.encoder, statistics.scaling, additive, data)
    # The pooled model ignores what is known of levels, and so is no safe choice where there is any.
    baseline = FALLBACK if statistics.encoder.tables or statistics.encoder.orders else BASELINE
    return FullFit(estimates, data, additive.noise, baseline, effects)
