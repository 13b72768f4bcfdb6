"""Which steps each request takes. Prefect's flows and `--direct` differ only in `submit`."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, Protocol, TypeVar

from tdg.config import Config
from tdg.settings import Settings
from tdg.stages.graph import Executor, fit_graph
from tdg_tasks.execution.caching import stage_step
from tdg_tasks.execution.job import Job, Work
from tdg_tasks.execution.timeouts import time_limited
from tdg_tasks.steps import evaluating, gating, predicting, retaining, transferring
from tdg_tasks.steps.publishing import Published, publish
from tdg_tasks.steps.reading import ingest

T = TypeVar("T")
T_co = TypeVar("T_co", covariant=True)


class Future(Protocol[T_co]):
    def result(self) -> T_co: ...


class Submit(Protocol):
    """Starts `step` once its `upstream` futures have their results, and returns its own future."""

    def __call__(
        self, job: Work, step: Callable[..., T], /, *upstream: Any, **index: int
    ) -> Future[T]: ...


@dataclass(frozen=True)
class _CachedExecutor(Executor):
    """Submits each stage as a step that goes through the cache."""

    submit: Submit
    job: Work

    def __call__(self, stage: Callable[..., Any], *inputs: Any, **index: Any) -> Any:
        return self.submit(self.job, stage_step(stage), *inputs, **index)

    def each(self, fit: Callable[[int], T], folds: Sequence[int], of: object) -> list[T]:
        return [fit(fold) for fold in folds]  # futures, so they run side by side already


@time_limited
def fit(
    config: Config, submit: Submit, *, scheduled: bool = False, holds: bool = False
) -> Published:
    job = Job.start(config, scheduled=scheduled, holds=holds)
    cohort: Any = submit(job, ingest)  # a future, as is all that the graph gives here
    run = _CachedExecutor(config.part(Settings), submit, job)
    model: Any = fit_graph(run, cohort, len(config.groups)).model
    is_gated = gating.is_needed(job, model.result())
    judged = [submit(job, gating.gate, cohort, model)] if is_gated else []
    written = submit(job, publish, model, *judged)
    published = written.result()
    if retaining.has_limits(config):
        return replace(published, notes=submit(job, retaining.prune, written).result().notes)
    return published


@time_limited
def predict(request: predicting.Prediction, submit: Submit) -> predicting.Predicted:
    return submit(request, predicting.predict).result()


@time_limited
def transfer(request: transferring.Transfer, submit: Submit) -> Published:
    job = Job.start(request.pinned())
    return submit(job, transferring.publish, submit(job, transferring.transfer)).result()


@time_limited
def evaluate(request: evaluating.Evaluation, submit: Submit) -> Published:
    job = Job.start(request)
    trials = [submit(job, evaluating.trial, split=k) for k in range(request.splits)]
    return submit(job, evaluating.compare, *trials).result()
