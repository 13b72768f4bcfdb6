"""The same steps without Prefect, with the same cache, retries and concurrency."""

import time
from collections.abc import Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from functools import partial
from typing import Any

from tdg.config import Config
from tdg.system import runtime
from tdg_flows.alerts.outcomes import Alerts
from tdg_tasks import workflows
from tdg_tasks.batching import Batch, Outcome, attempt, concluded
from tdg_tasks.execution import progress
from tdg_tasks.execution.caching import Step
from tdg_tasks.execution.failures import RETRY_DELAYS, TimedOutError, is_transient
from tdg_tasks.execution.job import Work, side_by_side
from tdg_tasks.steps import evaluating, predicting, transferring
from tdg_tasks.steps.publishing import Published


def fit(config: Config) -> Published:
    alerts = Alerts(config)
    with alerts.on_failure(), _submitting() as submit:
        published = workflows.fit(config, submit)
    alerts.passed(published)
    return published


def batch(request: Batch) -> list[Outcome]:
    return concluded([attempt(request, path, fit) for path in request.paths()])


def predict(request: predicting.Prediction) -> predicting.Predicted:
    with _submitting() as submit:
        return workflows.predict(request, submit)


def transfer(request: transferring.Transfer) -> Published:
    with _submitting() as submit:
        return workflows.transfer(request, submit)


def evaluate(request: evaluating.Evaluation) -> Published:
    with _submitting() as submit:
        return workflows.evaluate(request, submit)


@contextmanager
def _submitting() -> Iterator[workflows.Submit]:
    pool, waits = ThreadPoolExecutor(side_by_side()), True

    def submit(job: Work, step: Step, /, *upstream: Future[Any], **index: int) -> Future[Any]:
        return pool.submit(run_step, step, job, *(f.result() for f in upstream), **index)

    try:
        yield submit
    except TimedOutError:
        waits = False
        raise
    finally:
        pool.shutdown(waits, cancel_futures=True)


def run_step(step: Step, job: Work, *upstream: Any, **index: int) -> Any:
    """One step, shown on the terminal and retried after transient errors."""
    label = progress.step_label(step.__name__, job, index)
    progress.display.start(label)
    try:
        with runtime.using(progress=partial(progress.display.advance, label)):
            for delay in RETRY_DELAYS:
                try:
                    return step(job, *upstream, **index)
                except Exception as error:
                    if not is_transient(error):
                        raise
                time.sleep(delay)
            return step(job, *upstream, **index)
    finally:
        progress.display.finish(label)
