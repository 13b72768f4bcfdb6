"""Move each fit's working response from the pooled fit to one with a slope in every cell."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from tdg.algebra.arrays import Floats
from tdg.candidates import FALLBACK, fit_candidate
from tdg.design.design import Design
from tdg.fits.cohort import Cohort
from tdg.fits.folds import FINAL, Prepared, View
from tdg.fits.selection import Screened
from tdg.fits.summing import pooled_fits, summarised
from tdg.fits.training import training_for
from tdg.glm.reweighting import reweighed
from tdg.glm.working import LinearPredictor, pooled_vectors, steps
from tdg.mixed.random_slopes import RandomSlopes
from tdg.settings import Settings, reads
from tdg.system import runtime
from tdg.tucker.likelihood import parameters

_MOST_STEPS = 10
_LONGEST = 1.0  # step of a cell's linear predictor: over more, the linearisation is poor
# Root mean square of a step in the linear predictor. Newton's next step is about its square, and
# the candidates' own fit to the last working response is that next step.
_SETTLED = 0.1
# With fewer df than this multiple of a rank-one tensor's parameters, or than this share of all
# cells' coefficients, the fallback has found little interaction for a low-rank fit to describe.
_OF_RANK_ONE, _OF_ALL = 2.0, 0.05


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
    newton = _Newton(settings, cohort, screened, fit, view)
    best = newton.run(FALLBACK, newton.start) or newton.start
    if settings.method == "refined":
        best = newton.run("refined", best) or best
    elif settings.method == "auto" and newton.finds_interaction(best):
        best = newton.run("refined", best, rival=best) or best
    return replace(view, design=best.design)


@dataclass(frozen=True)
class _Point:
    """The observed cells' coefficient `vectors`, their `df`, and the working response there.

    `ranks` are those of a low-rank fit, which are searched for only once. The next step starts
    from the variances of `random_slopes`.
    """

    vectors: Floats
    df: float
    design: Design
    ranks: tuple[int, ...] | None
    random_slopes: RandomSlopes | None = None


class _Newton:
    """Reweighted least squares for one fit, from its pooled GLM."""

    def __init__(
        self, settings: Settings, cohort: Cohort, screened: Screened, fit: int, view: View
    ) -> None:
        assert view.response is not None
        self.settings, self.cohort, self.screened = settings, cohort, screened
        self.fit, self.view, self.response = fit, view, view.response
        self.rows = float(view.design.size @ view.active)
        self.pooled = pooled_fits(cohort, screened, [view], [fit])
        self.support = screened.selections[fit].columns
        (pooled,), shape = self.pooled, cohort.encoder.shape
        vectors = pooled_vectors(pooled, cohort.cells, shape, len(self.support))
        self.start = _Point(vectors, pooled.ridge.df + sum(shape), view.design, settings.ranks)

    def predictor(self, vectors: Floats) -> LinearPredictor:
        return LinearPredictor.of(
            vectors, self.support, self.pooled[0].directions, self.screened.scaling
        )

    def finds_interaction(self, point: _Point) -> bool:
        """Whether the fallback's fit `point` has so many df that a low-rank fit may do better."""
        sizes = (len(self.support) + self.screened.scaling.intercept, *self.cohort.encoder.shape)
        least, most = parameters((1,) * len(sizes), sizes), sizes[0] * int(self.view.active.sum())
        return point.df > max(_OF_RANK_ONE * least, _OF_ALL * most)

    def run(self, name: str, start: _Point, rival: _Point | None = None) -> _Point | None:
        """Where the candidate `name` settles, if it does and BIC prefers it to any `rival`.

        It gives up at the first step that loses, as steps away from the rival only lose more.
        """

        def loses(point: _Point) -> bool:
            dispersion = point.design.dispersion or 1.0
            return rival is not None and self._bic(point, dispersion) >= self._bic(
                rival, dispersion
            )

        def step(before: _Point, after: _Point, working: Design) -> float:
            return 0.0 if loses(after) else self._step(before, after, working)

        fit = partial(self._towards, name)
        found = reweighed(start, lambda point: point.design, fit, step, _SETTLED, _MOST_STEPS)
        return found.estimate if found.settled and not loses(found.estimate) else None

    def _bic(self, point: _Point, dispersion: float) -> float:
        deviance = self.response.deviance(self.predictor(point.vectors))
        return float(deviance / dispersion + np.log(self.rows) * point.df)

    def _towards(self, name: str, working: Design, point: _Point) -> _Point:
        """A step from `point` towards the candidate's fit to the `working` response."""
        view = replace(self.view, design=working)
        statistics = summarised(self.cohort, self.screened, [view], [self.fit], interim=self.pooled)
        training = training_for(statistics, FINAL, point.ranks, earlier=point.random_slopes)
        candidate, df = fit_candidate(name, training), training.random_slopes.df
        found, ranks = candidate.coefficients(), candidate.ranks or point.ranks
        if candidate.ranks:
            df = parameters(candidate.ranks, (len(training.data.parts), *found.shape))
        aim = found.at(self.cohort.cells)
        step = steps(self.predictor(point.vectors), self.predictor(aim), working)
        vectors = point.vectors + (aim - point.vectors) / np.maximum(step / _LONGEST, 1)[:, None]
        design = self.response.linearised(self.predictor(vectors), df, working.condensed)
        return _Point(vectors, df, design, ranks, training.random_slopes)

    def _step(self, before: _Point, after: _Point, working: Design) -> float:
        step = steps(self.predictor(before.vectors), self.predictor(after.vectors), working)
        return float(np.sqrt(np.mean(step[self.view.active] ** 2)))
