"""The stages in order, in one process. The Prefect flow wires the same functions the same way."""

from collections.abc import Callable
from typing import Any, Protocol

from tdg.runtime import OneBlasThread
from tdg.settings import Settings
from tdg.stages.ols import ols
from tdg.stages.refine import refine
from tdg.stages.screen import screen
from tdg.stages.select import select
from tdg.stages.spectral import assemble, gamma, svd


class Runner(Protocol):
    """Runs one stage on the results of earlier ones; `index` is its `mode` or `fold`."""

    def __call__(self, stage: Callable[..., Any], *inputs: Any, **index: int) -> Any: ...


def in_memory(settings: Settings) -> Runner:
    """A runner that passes the values themselves and stores nothing."""

    def run(stage: Callable[..., Any], *inputs: Any, **index: int) -> Any:
        with OneBlasThread():
            return stage(*inputs, **settings.read_by(stage), **index)

    return run


def after_ingest(run: Runner, cohort: Any, groups: int, folds: int) -> Any:
    """From an ingested cohort with `groups` group columns to the fitted model."""
    screened = run(screen, cohort)
    statistics = run(ols, cohort, screened)
    bases = [run(svd, statistics, mode=t) for t in range(groups + 1)]
    loadings = [run(gamma, statistics, basis, mode=t) for t, basis in enumerate(bases)]
    spectral = run(assemble, statistics, *loadings)
    fits = [run(refine, statistics, spectral, fold=k) for k in range(folds + 1)]
    return run(select, statistics, spectral, *fits)
