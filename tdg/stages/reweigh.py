"""Move each fit's working response from the pooled fit to one with a slope in every cell."""

from dataclasses import dataclass, replace

import numpy as np

from tdg.algebra.arrays import Array
from tdg.candidates import FALLBACK, fit_candidate
from tdg.design.design import Design
from tdg.glm.working import LinearPredictor, pooled_vectors, steps
from tdg.settings import Settings, reads
from tdg.stages.folds import FINAL, Prepared, View
from tdg.stages.ingest import Cohort
from tdg.stages.ols import pooled_fits, summarised
from tdg.stages.refine import training_for
from tdg.stages.screen import Screened
from tdg.system import runtime
from tdg.tucker.likelihood import parameters

_MOST_STEPS = 10
_LONGEST = 1.0  # step of a cell's linear predictor: over more, the linearisation is poor
# Root mean square of a step in the linear predictor. Newton's next step is about its square, and
# the candidates' own fit to the last working response is that next step.
_SETTLED = 0.1


@reads("method", "ranks")
def reweigh(settings: Settings, cohort: Cohort, screened: Screened) -> Prepared:
    """Reweighted least squares to convergence, for each fit without its fold."""
    assert isinstance(cohort, Prepared)
    settled = []
    for fit, view in enumerate(cohort.views):
        settled.append(_settled(settings, cohort, screened, fit, view))
        runtime.current().progress((fit + 1) / len(cohort.views))
    return replace(cohort, design=settled[FINAL].design, views=tuple(settled))


def _settled(settings: Settings, cohort: Cohort, screened: Screened, fit: int, view: View) -> View:
    """Linearised at the quick fallback's predictions, or at the low-rank fit's if BIC prefers it.

    With few events a method may never settle, and then the working response stays as it was.
    """
    assert view.response is not None
    newton = _Newton(settings, cohort, screened, fit, view)
    best = newton.run(FALLBACK, newton.start) or newton.start
    if settings.method in ("auto", "refined") and (low_rank := newton.run("refined", best)):
        dispersion = low_rank.design.dispersion or 1.0
        cost = np.log(view.design.size @ view.active)
        ours, theirs = (
            view.response.deviance(newton.predictor(point.vectors)) / dispersion + cost * point.df
            for point in (low_rank, best)
        )
        best = low_rank if ours < theirs or settings.method == "refined" else best
    return replace(view, design=best.design)


@dataclass(frozen=True)
class _Point:
    """The observed cells' coefficient `vectors`, their `df`, and the working response there."""

    vectors: Array
    df: float
    design: Design


class _Newton:
    """Reweighted least squares for one fit, from its pooled GLM."""

    def __init__(
        self, settings: Settings, cohort: Cohort, screened: Screened, fit: int, view: View
    ) -> None:
        self.settings, self.cohort, self.screened, self.fit, self.view = (
            settings,
            cohort,
            screened,
            fit,
            view,
        )
        self.pooled, self.support = (
            pooled_fits(cohort, screened, [view], [fit]),
            screened.selections[fit].columns,
        )
        (pooled,), shape = self.pooled, cohort.encoder.shape
        vectors = pooled_vectors(pooled, cohort.cells, shape, len(self.support))
        self.start = _Point(vectors, pooled.ridge.df + sum(shape), view.design)

    def predictor(self, vectors: Array) -> LinearPredictor:
        return LinearPredictor.of(
            vectors, self.support, self.pooled[0].directions, self.screened.scaling
        )

    def run(self, name: str, point: _Point) -> _Point | None:
        """Where the candidate `name` settles, if it does."""
        assert self.view.response is not None
        ranks, cohort = self.settings.ranks, self.cohort
        for _ in range(_MOST_STEPS):
            view = replace(self.view, design=point.design)
            statistics = summarised(cohort, self.screened, [view], [self.fit], interim=self.pooled)
            training = replace(training_for(self.settings, statistics, FINAL), ranks=ranks)
            found, df = fit_candidate(name, training).coefficients(), training.random_slopes.df
            if found.tuckers:  # the ranks are searched once
                ranks = found.tuckers[0].ranks
                df = parameters(ranks, (len(training.data.parts), *found.shape))
            aim = found.at(cohort.cells)
            step = steps(self.predictor(point.vectors), self.predictor(aim), point.design)
            vectors = (
                point.vectors + (aim - point.vectors) / np.maximum(step / _LONGEST, 1)[:, None]
            )
            design = self.view.response.linearised(
                self.predictor(vectors), df, view.design.condensed
            )
            point = _Point(vectors, df, design)
            if np.mean(step[view.active] ** 2) < _SETTLED**2:
                return point
        return None
