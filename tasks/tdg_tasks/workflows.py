"""Which steps each request takes. Prefect's flows and `--direct` differ only in `submit`."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, TypeVar

from tdg.config import Config
from tdg.settings import Settings
from tdg.stages.graph import Executor, fit_graph
from tdg_tasks.execution.caching import stage_step
from tdg_tasks.execution.job import Job
from tdg_tasks.execution.timeouts import time_limited
from tdg_tasks.steps import evaluating, gating, predicting, retaining, transferring
from tdg_tasks.steps.publishing import Published, publish
from tdg_tasks.steps.reading import ingest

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


@time_limited
def fit(
    config: Config, submit: Submit, *, scheduled: bool = False, holds: bool = False
) -> Published:
    job = Job.start(config, scheduled=scheduled, holds=holds)
    start = partial(submit, job)
    cohort = start(ingest)
    run = _CachedExecutor(config.part(Settings), start)
    model: Any = fit_graph(run, cohort, len(config.groups)).model  # a future
    judged = [start(gating.gate, cohort, model)] if gating.is_needed(job, model.result()) else []
    written = start(publish, model, *judged)
    published: Published = written.result()
    if retaining.has_limits(config):
        return replace(published, notes=start(retaining.prune, written).result().notes)
    return published


@time_limited
def predict(request: predicting.Prediction, submit: Submit) -> predicting.Predicted:
    predicted: predicting.Predicted = submit(request, predicting.predict).result()
    return predicted


@time_limited
def transfer(request: transferring.Transfer, submit: Submit) -> Published:
    start = partial(submit, Job.start(request.pinned()))
    published: Published = start(transferring.publish, start(transferring.transfer)).result()
    return published


@time_limited
def evaluate(request: evaluating.Evaluation, submit: Submit) -> Published:
    start = partial(submit, Job.start(request))
    trials = [start(evaluating.trial, split=k) for k in range(request.splits)]
    published: Published = start(evaluating.compare, *trials).result()
    return published
