"""Give each fit its own derived features and working response, learned without its fold."""

from dataclasses import replace
from functools import partial

import numpy as np

from tdg.algebra.arrays import Floats
from tdg.algebra.averages import standard_error
from tdg.curves.boosting import fit_boosters, with_boosted
from tdg.design.design import Design
from tdg.design.sampling import even_shares
from tdg.design.shards import Shard, Stored, shelved
from tdg.encode.derived import Derived, find_splines, has_lightgbm, lightgbm
from tdg.encode.merged import merged_columns
from tdg.errors import InputError, Note
from tdg.fits.cohort import Cohort
from tdg.fits.folds import FINAL, Folds, Prepared, View, draw_folds, scaling_for, views
from tdg.fits.testing import held_out
from tdg.glm.working import Response, fit_pooled_glm
from tdg.settings import Settings, reads
from tdg.stages.dense import Dense
from tdg.stages.ols import ols
from tdg.stages.rescreen import rescreen
from tdg.stages.screen import screen
from tdg.system import runtime
from tdg.validation.held_out import HeldOut, by_kind
from tdg.validation.weights import least_error

_KNOT_VALUES = 1 << 22  # sampled to place the knots
_WORTHWHILE = 0.01  # relative gain for which a less simple choice of features is taken
_CONVINCING = 2.0  # standard errors of gain at which any is taken over the linear fit
# The features of each setting, as (splines, boosted), from the simplest.
_CHOICES = {"none": (False, False), "splines": (True, False), "boosted": (False, True)}
_CHOICES["splines and boosted"] = (True, True)


@reads(*Settings.model_fields, "splits_rows")
def prepare(settings: Settings, cohort: Cohort) -> Prepared:
    """Add the features that `nonlinear` asks for, and linearise a response that has a link."""
    if settings.nonlinear != "none" and cohort.design.is_sparse:
        raise InputError("'nonlinear' needs dense features. Convert the sparse matrix first.")
    if settings.nonlinear == "boosted":
        lightgbm()
    builder = _Builder(settings, cohort, draw_folds(settings, cohort)[1])
    if settings.nonlinear != "auto":
        return builder.build(*_CHOICES[settings.nonlinear])
    names = [name for name, (_, boosted) in _CHOICES.items() if has_lightgbm() or not boosted]
    trials = {}
    for name in names if len(builder.folds.splits) > 1 else names[:1]:
        trials[name] = builder.build(*_CHOICES[name])
        runtime.current().progress(len(trials) / (len(names) + 1))
    chosen, text = _chosen(settings, trials)
    text += "" if has_lightgbm() else " Boosting was not tried: it needs the boost extra."
    return replace(trials[chosen], notes=(*trials[chosen].notes, Note(text)))


def _chosen(settings: Settings, trials: dict[str, Prepared]) -> tuple[str, str]:
    """By the held-out error of the two quickest candidates, in every kind of prediction."""
    if len(trials) == 1:
        return "none", "Nothing can be held out to choose 'nonlinear' by, so the fit is linear."
    quick = Settings.checked(
        **{k: getattr(settings, k) for k in Settings.model_fields} | {"method": "additive"}
    )
    losses, errors = {}, {}
    for name, cohort in trials.items():
        statistics = ols(quick, cohort, rescreen(quick, cohort, screen(quick, cohort)), Dense())
        folds = range(1, len(cohort.folds.splits))
        results = [one for fold in folds for one in held_out(quick, statistics, fold)]
        tests = by_kind(results, cohort.encoder.outcome.family).values()
        losses[name] = np.concatenate([_least_losses(held) for held in tests])
        weights = np.concatenate([held.size / held.size.sum() for held in tests])
        errors[name] = float(np.average(losses[name], weights=weights))
    best = "none"
    for name, error in errors.items():
        gain = (losses["none"] - losses[name]) / np.maximum(losses["none"] + losses[name], 1e-300)
        chance = _CONVINCING * (standard_error(gain, weights) or np.inf)
        if error < (1 - _WORTHWHILE) * errors[best] and np.average(gain, weights=weights) > chance:
            best = name
    ratios = ", ".join(f"{n} {e / max(errors['none'], 1e-300):.2f}" for n, e in errors.items())
    return best, f"'nonlinear' chose {best}. Held-out errors of a quick fit, relatively: {ratios}."


def _least_losses(held: HeldOut) -> Floats:
    return held.losses(least_error(np.average(held.products(), 0, held.size)))


class _Builder:
    """Builds a cohort for each choice of features. The boosted predictions serve all of them."""

    def __init__(self, settings: Settings, cohort: Cohort, folds: Folds) -> None:
        self.settings, self.cohort, self.folds = settings, cohort, folds
        self.plain = [
            view if view.split.divides_cells else replace(view, rows=view.design)
            for view in views(cohort, folds)
        ]
        self.boosted: list[tuple[Derived, View]] = []

    def build(self, splines: bool, boosted: bool) -> Prepared:
        cohort, settings, each, derived = self.cohort, self.settings, self.plain, Derived()
        if boosted:
            self.boosted = self.boosted or [self._with_boosted(view) for view in self.plain]
            if all(one for one, _ in self.boosted):  # else the rows are too few for any tree
                derived, each = self.boosted[FINAL][0], [view for _, view in self.boosted]
        if splines:
            derived = replace(derived, splines=self._splines().splines)
            each = self._with_splines(each, derived)
        scaling = scaling_for(settings, each[FINAL].design, cohort.encoder)
        family, ready = cohort.encoder.outcome.distribution, []
        if family.has_link:  # the link's scale needs no standardising
            scaling.centre[-1], scaling.scale[-1] = 0.0, 1.0
        for view in each:
            condense = view.design.is_narrow and not settings.splits_rows and not cohort.subject
            if family.has_link:
                response = Response.of(view.design, view.active, cohort.encoder.outcome)
                pooled, design = fit_pooled_glm(
                    response, scaling, cohort.cells, cohort.encoder.shape, condense
                )
                view = replace(view, design=design, response=response, pooled=pooled)
            elif condense:
                view = replace(
                    view, design=view.design.with_rows(view.design.shards, condense=True)
                )
            ready.append(view)
        encoder = replace(cohort.encoder, derived=derived)
        whole = (encoder, cohort.cells, cohort.rows, ready[FINAL].design, cohort.notes, None)
        return Prepared(*whole, scaling, self.folds, tuple(ready), subjects=cohort.subjects)

    def _splines(self) -> Derived:
        design = self.cohort.design
        share = even_shares(design.stored_rows, _KNOT_VALUES // max(design.features, 1))
        sample = design.values(np.arange(design.features), np.zeros((design.features, 0)), share)
        of_levels = merged_columns(self.cohort.encoder, *self.cohort.encoder.tables)
        splines = find_splines(sample.values[:, :-1])
        return Derived(tuple(spline for spline in splines if spline.column not in of_levels))

    def _with_boosted(self, view: View) -> tuple[Derived, View]:
        cells, family = self.cohort.cells, self.cohort.encoder.outcome.distribution
        ranks = view.design.shuffled_ranks(self.settings.random_state, whole_tallies=True)
        boosters = fit_boosters(view.design, ranks, cells, view.active, family)
        design = rows = with_boosted(view.design, ranks, cells, view.active, boosters)
        if view.split.divides_cells:  # the boosters saw none of these rows
            nowhere = np.zeros_like(view.active)
            rows = with_boosted(view.rows, view.rows.shuffled_ranks(0), cells, nowhere, boosters)
        return boosters, View(view.split, design, rows)

    def _with_splines(self, each: list[View], derived: Derived) -> list[View]:
        """Designs that several views share are extended once."""
        done: dict[int, Design] = {}
        extend = partial(_extended, Derived(derived.splines), self.cohort.design.features)

        def extended(design: Design) -> Design:
            if id(design) not in done:
                shards = list(design.each(extend, runtime.current().shelf))
                fill = np.zeros(design.features + sum(spline.width for spline in derived.splines))
                fill[: self.cohort.design.features] = self.cohort.design.fill
                done[id(design)] = design.with_rows(shards, fill)
            return done[id(design)]

        return [View(view.split, extended(view.design), extended(view.rows)) for view in each]


def _extended(
    splines: Derived, features: int, shard: Shard, fill: Floats, shelf: str | None
) -> Stored:
    """The bases go between the encoded features and any boosted prediction."""
    x = shard.features(slice(None), fill)
    x = np.hstack([splines.extended(x[:, :features], x[:, :0]), x[:, features:]])
    return shelved(replace(shard, x=x, gaps=False), shelf)
