"""Predict each subject's own effect, and test on held-out rows what that gains."""

from dataclasses import dataclass, replace

import numpy as np

from tdg.algebra.arrays import Floats, Indices
from tdg.algebra.tensor import flat_index
from tdg.candidates.estimate import FullFit
from tdg.covariances import covariances_of
from tdg.dense.features import scores_by_shard
from tdg.dense.rows import Rows
from tdg.dense.subjects import Layout, ResidualModel
from tdg.design.design import Design
from tdg.design.shards import Shard, Subjects
from tdg.errors import Note, count
from tdg.fits.cohort import Cohort
from tdg.fits.folds import FINAL, View, views
from tdg.fits.statistics import Statistics
from tdg.glm.reweighting import reweighed
from tdg.model.fitted import Model
from tdg.model.subject_effects import SubjectEffects
from tdg.settings import Settings, reads
from tdg.stacking.known_subjects import with_own_effects
from tdg.stacking.new_levels import with_listed_levels
from tdg.stacking.stack import Chooser
from tdg.stages.dense import Dense
from tdg.stages.refine import Refined
from tdg.validation.held_out import by_kind

_MOST_VALUES = 1 << 24  # of the selected features in all rows, for their slopes to get offsets
_MOST_SLOPES = 60  # for the same; more belong to subjects, as markers do, and need none
_SETTLED = 0.05  # root mean square of a step in the linear predictor
_LONGEST = 1.5  # step of a row's linear predictor: over more, the linearisation is poor
_LEAST_DISPERSION = 0.1  # as a share of the last, should the effects fit the rows perfectly


@reads("method")
def subject_effects(
    settings: Settings,
    cohort: Cohort,
    dense: Dense,
    statistics: Statistics,
    model: Model,
    *fits: Refined,
) -> Model:
    """The same model, with the best linear prediction of what it leaves of each subject."""
    folds, keys = statistics.folds, cohort.subjects
    assert keys is not None
    final = next(views(cohort, folds))
    fit = _Fit(cohort, final, statistics, model)
    if len(np.unique(fit.rows.subject)) == len(fit.rows):
        text = f"No {keys.name!r} has more than one row, so 'subject_effects' cannot tell a"
        note = Note(f"{text} subject's own effect from noise, and adds nothing.", True)
        return with_listed_levels(replace(model, notes=(*model.notes, note)))
    residuals, learned = fit.settled()
    effects = replace(learned.predicted(residuals), dispersion=fit.noise or 1.0)

    (full,) = (one for one in fits if isinstance(one, FullFit))
    held = [test for one in fits if not isinstance(one, FullFit) for test in one]
    tests = by_kind(held, model.encoder.outcome.family)
    chooser = Chooser(settings.method, full, tests, statistics.tie_break)

    def without_fold(fold: int) -> SubjectEffects:
        """A fold's residuals are the final fit's, but for the dense slopes, which know each row."""
        split = folds.splits[fold]
        stays = ~split.removed(residuals.subject)
        rows = residuals[stays]
        if dense.fits:
            ours, theirs = (np.vstack(dense.fits[k].in_design.centred)[:, 0] for k in (FINAL, fold))
            change = full.dense_share(chooser.stack.observed) * (ours[stays] - theirs)
            rows = replace(rows, y=rows.y + change)
        return learned.predicted(rows[~split.cells[rows.cell]])

    model = with_own_effects(model, effects, statistics.cells, chooser, without_fold)
    text = f"The run holds the keys and the own effects of {count(len(keys), 'subject')}"
    return with_listed_levels(replace(model, notes=(*model.notes, Note(f"{text} ({keys.name})."))))


@dataclass(frozen=True)
class _Point:
    """What the subjects `add` to each row's linear predictor, by the variances `learned`."""

    add: Floats
    learned: ResidualModel | None = None


class _Fit:
    """The real `rows` with the model's linear `predictor`, and the loop that a link needs."""

    def __init__(self, cohort: Cohort, view: View, statistics: Statistics, model: Model) -> None:
        design, scaling = view.response.rows if view.response else view.design, model.scaling
        self.family, self.response = model.encoder.outcome.distribution, view.response
        columns = zip(*design.each(_labels), strict=True)
        cell, subject, y, weight, self.size = map(np.concatenate, columns)
        # Weights that count rows add evidence. Any others only say how precise each row is.
        count = np.maximum(design.size, design.stored_rows)
        weight = weight * (count / np.bincount(cell, weight))[cell]
        y = (y - scaling.centre[-1]) / scaling.scale[-1]
        self.rows = Rows(cell, subject, subject, y, weight, np.arange(len(y)))

        intercepts, slopes = model.estimates(cohort.cells, np.arange(design.features))
        scores = np.vstack(scores_by_shard(design, slopes[:, None]))[:, 0]
        self.predictor = (intercepts[cell] + scores - scaling.centre[-1]) / scaling.scale[-1]
        assert cohort.subjects is not None
        groups, covariances = cohort.encoder.groups, covariances_of(cohort.encoder)
        self.layout = Layout(
            cohort.subjects,
            groups,
            cohort.cells,
            covariances,
            count,
            statistics.tie_break,
            _regressors(design, model),
        )
        self.flat = flat_index(cohort.cells, cohort.encoder.shape)[cell]
        self.noise = statistics.dispersion

    def settled(self) -> tuple[Rows, ResidualModel]:
        """The working residuals, and their model. Without a link, one step is all."""

        def moved(before: _Point, after: _Point, _: Rows) -> float:
            return float(np.sqrt(np.mean((after.add - before.add) ** 2))) * self.family.has_link

        start = _Point(np.zeros(len(self.rows)))
        found = reweighed(start, self._linearised, self._fitted, moved, _SETTLED)
        assert found.estimate.learned is not None
        return found.working, found.estimate.learned

    def _linearised(self, point: _Point) -> Rows:
        z, variance = self.family.linearised(self.rows.y, self.predictor + point.add)
        weight = self.rows.weight * variance * self.size
        return replace(self.rows, y=z - self.predictor, weight=weight)

    def _fitted(self, working: Rows, before: _Point) -> _Point:
        learned = ResidualModel(self.layout, working, self.noise)
        effects, z = learned.predicted(working), self.layout.regressors
        own = effects.at(working.subject, self.flat, working.cell >= 0, z)
        step = own.shift - before.add
        if self.response and before.learned:
            self.noise = self._pearson(working, own.shift, own.error)
        return _Point(before.add + np.clip(step, -_LONGEST, _LONGEST), learned)

    def _pearson(self, working: Rows, shift: Floats, error: Floats) -> float:
        """The dispersion about the subjects' effects, which have this posterior variance."""
        assert self.response is not None and self.noise is not None
        if not self.response.learns_dispersion:
            return 1.0
        df = self.layout.count.sum() - working.weight @ error / self.noise
        found = working.weight @ (working.y - shift) ** 2 / max(df, 1.0)
        is_counted = self.response.outcome.counted and self.family.counts_events
        return max(float(found), 1.0 if is_counted else _LEAST_DISPERSION * self.noise)


def _regressors(design: Design, model: Model) -> Floats:
    """A one for each row, and then its standardised selected features if those are few."""
    columns, rows, scaling = model.uncertainty.columns, design.stored_rows.sum(), model.scaling
    columns = columns[: 0 if len(columns) > min(_MOST_SLOPES, _MOST_VALUES / rows) else None]
    x = np.vstack(list(design.each(_features, columns))) - scaling.centre[columns]
    return np.column_stack([np.ones(rows), x / scaling.scale[columns]])


def _features(shard: Shard, fill: Floats, columns: Indices) -> Floats:
    return np.asarray(shard.features(slice(None), fill, columns))


def _labels(shard: Shard, fill: Floats) -> tuple[Indices, Subjects, Floats, Floats, Floats]:
    return shard.cell, shard.subjects, shard.y, shard.w, shard.sizes
