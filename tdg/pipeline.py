"""The stages in order, in one process. The Prefect flow wires the same functions the same way."""

from collections.abc import Callable
from typing import Any, Protocol

from tdg import runtime
from tdg.data.source import Source
from tdg.model.fitted import Model
from tdg.settings import Columns, Settings
from tdg.stages.ingest import ingest
from tdg.stages.ols import Summed, ols
from tdg.stages.refine import refine
from tdg.stages.screen import screen
from tdg.stages.select import select
from tdg.stages.spectral import assemble, gamma, svd

# Gram entries. Smaller fits are mostly Python, and threads halve their pace.
_WORTH_THREADS = 100_000


class Runner(Protocol):
    """Runs one stage on the results of earlier ones; `index` is its `mode` or `fold`."""

    def __call__(self, stage: Callable[..., Any], *inputs: Any, **index: int) -> Any: ...


def in_memory(settings: Settings) -> Runner:
    """A runner that passes the values themselves and stores nothing."""

    def run(stage: Callable[..., Any], *inputs: Any, **index: int) -> Any:
        with runtime.OneBlasThread():
            return stage(*inputs, **settings.read_by(stage), **index)

    return run


def before_select(run: Runner, cohort: Any, groups: int, folds: int) -> list[Any]:
    """From an ingested cohort with `groups` group columns to the inputs of `select`.

    Large folds in memory run side by side. A runner that returns futures sees to that itself.
    """
    screened = run(screen, cohort)
    statistics = run(ols, cohort, screened)
    bases = [run(svd, statistics, mode=t) for t in range(groups + 1)]
    loadings = [run(gamma, statistics, basis, mode=t) for t, basis in enumerate(bases)]
    spectral = run(assemble, statistics, *loadings)
    is_large = isinstance(statistics, Summed) and statistics.sums.gram.size > _WORTH_THREADS
    each: runtime.Mapper = runtime.threaded if is_large else map
    fits = each(lambda k: run(refine, statistics, spectral, fold=k), range(folds + 1))
    return [statistics, spectral, *fits]


def fit_source(source: Source, columns: Columns, settings: Settings) -> Model:
    """Every stage in memory."""
    run = in_memory(settings)
    cohort = run(ingest, source, columns)
    model: Model = run(select, *before_select(run, cohort, len(columns.groups), settings.cv))
    return model
