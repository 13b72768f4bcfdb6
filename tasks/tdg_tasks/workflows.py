"""Which steps each request takes. Prefect's flows and `--direct` differ only in `submit`."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, TypeVar

from tdg.config import Config
from tdg.settings import Settings
from tdg.stages.graph import Executor, fit_graph
from tdg_tasks import evaluating, transferring
from tdg_tasks.caching import stage_step
from tdg_tasks.job import Job
from tdg_tasks.publishing import Published, publish
from tdg_tasks.reading import ingest

T = TypeVar("T")
# submit(job, step, *futures, **index) starts a step after those futures, and returns its own.
Submit = Callable[..., Any]


@dataclass(frozen=True)
class _CachedExecutor(Executor):
    """Submits each stage as a step that goes through the cache."""

    submit: Submit

    def __call__(self, stage: Callable[..., Any], *inputs: Any, **index: Any) -> Any:
        return self.submit(stage_step(stage), *inputs, **index)

    def each(self, fit: Callable[[int], T], folds: Sequence[int], of: object) -> list[T]:
        return [fit(fold) for fold in folds]  # futures, so they run side by side already


def fit(config: Config, submit: Submit) -> Published:
    start = partial(submit, Job.start(config))
    run = _CachedExecutor(config.part(Settings), start)
    model = fit_graph(run, start(ingest), len(config.groups)).model
    published: Published = start(publish, model).result()
    return published


def transfer(request: transferring.Transfer, submit: Submit) -> Published:
    start = partial(submit, Job.start(request.pinned()))
    published: Published = start(transferring.publish, start(transferring.transfer)).result()
    return published


def evaluate(request: evaluating.Evaluation, submit: Submit) -> Published:
    start = partial(submit, Job.start(request))
    trials = [start(evaluating.trial, split=k) for k in range(request.splits)]
    published: Published = start(evaluating.compare, *trials).result()
    return published
