"""The same steps without Prefect, with the same cache, retries and concurrency."""

import time
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from functools import partial
from typing import Any

from tdg import runtime
from tdg.config import Config
from tdg.pipeline import before_select
from tdg.stages.select import select
from tdg_tasks import evaluating, predicting, progress, transferring
from tdg_tasks.batching import Batch, Outcome, attempt, concluded
from tdg_tasks.caching import Step, stage_step
from tdg_tasks.failures import RETRY_DELAYS, is_transient
from tdg_tasks.job import Job, side_by_side
from tdg_tasks.publishing import Published, publish
from tdg_tasks.reading import ingest


def fit(config: Config) -> Published:
    with submitting(Job.start(config)) as submit:

        def run(stage: Callable[..., Any], *inputs: Any, **index: int) -> Any:
            return submit(stage_step(stage), *inputs, **index)

        model = run(select, *before_select(run, submit(ingest), len(config.groups), config.cv))
        published: Published = submit(publish, model).result()
    return published


def batch(request: Batch) -> list[Outcome]:
    return concluded([attempt(request, path, fit) for path in request.paths()])


def predict(request: predicting.Prediction) -> predicting.Predicted:
    predicted: predicting.Predicted = run_step(predicting.predict, request)
    return predicted


def transfer(request: transferring.Transfer) -> Published:
    job = Job.start(request.pinned())
    published: Published = run_step(transferring.publish, job, run_step(transferring.transfer, job))
    return published


def evaluate(request: evaluating.Evaluation) -> Published:
    with submitting(Job.start(request)) as submit:
        trials = [submit(evaluating.trial, split=k) for k in range(request.splits)]
        published: Published = submit(evaluating.compare, *trials).result()
    return published


@contextmanager
def submitting(job: Any) -> Iterator[Callable[..., Future[Any]]]:
    """Gives `submit(step, *futures, **index)`, which waits for the futures and starts the step."""
    with ThreadPoolExecutor(side_by_side()) as pool:

        def submit(step: Step, *upstream: Future[Any], **index: Any) -> Future[Any]:
            return pool.submit(run_step, step, job, *(f.result() for f in upstream), **index)

        try:
            yield submit
        finally:
            pool.shutdown(cancel_futures=True)


def run_step(step: Step, job: Any, *upstream: Any, **index: Any) -> Any:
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
