"""The graph of stages, written once. Memory, the cache and Prefect are its executors."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Concatenate, ParamSpec, TypeVar

from tdg.families import FAMILIES
from tdg.fits.cohort import Cohort
from tdg.fits.statistics import Statistics
from tdg.model.fitted import Model
from tdg.settings import Columns, Settings
from tdg.stages.dense import dense
from tdg.stages.ingest import ingest
from tdg.stages.ols import ols
from tdg.stages.prepare import prepare
from tdg.stages.refine import Refined, refine
from tdg.stages.rescreen import rescreen
from tdg.stages.reweigh import reweigh
from tdg.stages.screen import screen
from tdg.stages.select import select
from tdg.stages.spectral import Spectral, assemble, gamma, svd
from tdg.stages.subject_effects import subject_effects
from tdg.system import heap, runtime
from tdg.table.source import Source

P = ParamSpec("P")
T = TypeVar("T")
# Gram entries. Smaller fits are mostly Python, and threads halve their pace.
_WORTH_THREADS = 100_000


@dataclass(frozen=True)
class Executor:
    """Runs stages in memory. A subclass may run them elsewhere.

    It may then return a future in place of each result, since the graph only passes results on.
    The types are those of the results themselves, so that mypy checks the wiring.
    """

    settings: Settings

    def __call__(
        self, stage: Callable[Concatenate[Settings, P], T], *inputs: P.args, **index: P.kwargs
    ) -> T:
        """The result of `stage` on those of earlier ones. `index` is its `mode` or `fold`."""
        if runtime.current().shelf:  # in memory, stages are many and small and share one thread
            heap.release_freed()
        with runtime.OneBlasThread():
            return stage(self.settings.shown_to(stage), *inputs, **index)

    def each(self, fit: Callable[[int], T], folds: Sequence[int], of: Statistics) -> list[T]:
        """`fit` of every fold: side by side where the statistics are large."""
        mapper: runtime.Mapper = runtime.threaded if of.sums.gram.size > _WORTH_THREADS else map
        return list(mapper(fit, folds))


@dataclass(frozen=True)
class Fitted:
    """The model, and the results that it was selected from."""

    statistics: Statistics
    spectral: Spectral
    fits: list[Refined]
    model: Model


def fit_graph(run: Executor, cohort: Cohort, groups: int) -> Fitted:
    """From an ingested cohort with `groups` group columns to its model."""
    modes, folds = range(groups + 1), range(run.settings.cv + 1)
    has_link = FAMILIES[run.settings.family].has_link

    if has_link or run.settings.has_curves:
        cohort = run(prepare, cohort)
    screened = run(rescreen, cohort, run(screen, cohort))
    if has_link:
        cohort = run(reweigh, cohort, screened)
    background = run(dense, cohort, screened)
    statistics = run(ols, cohort, screened, background)
    bases = [run(svd, statistics, mode=t) for t in modes]
    loadings = [run(gamma, statistics, bases[t], mode=t) for t in modes]
    spectral = run(assemble, statistics, *loadings)
    fits = run.each(lambda k: run(refine, statistics, spectral, fold=k), folds, statistics)
    model = run(select, statistics, spectral, *fits)
    if run.settings.subject_effects:
        model = run(subject_effects, cohort, background, statistics, model, *fits)
    return Fitted(statistics, spectral, fits, model)


def fit_source(
    source: Source, columns: Columns, settings: Settings, executor: type[Executor] = Executor
) -> Model:
    """Every stage in memory."""
    settings.check_against(columns)
    run = executor(settings)
    return fit_graph(run, run(ingest, source, columns), len(columns.groups)).model
