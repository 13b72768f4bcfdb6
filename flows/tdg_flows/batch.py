"""The flow that fits many cohorts, each as a subflow."""

from concurrent.futures import ThreadPoolExecutor
from contextlib import nullcontext
from contextvars import copy_context
from typing import cast

from prefect import get_run_logger, tags
from prefect.artifacts import create_markdown_artifact
from prefect.runtime import flow_run

from tdg.config import Config
from tdg.report.artifacts import table
from tdg_flows.engine.cluster import scheduler_address
from tdg_flows.engine.parameters import flat_flow, parameters_for
from tdg_flows.fit import fit
from tdg_tasks.batching import Batch, Outcome, attempt, concluded
from tdg_tasks.steps.publishing import Published

_COHORTS_AT_ONCE = 4  # on a cluster; one machine is kept busy by a single cohort


@flat_flow(Batch)
def batch(request: Batch) -> list[Outcome]:
    """Fit several cohorts. A failure does not stop the others, and fails the batch at the end."""
    with (
        tags(*flow_run.tags),  # so that each cohort knows whether a schedule started it
        scheduler_address(request.dask) if request.dask else nullcontext() as address,
        ThreadPoolExecutor(_COHORTS_AT_ONCE if address else 1) as pool,
    ):
        shared = request.model_copy(update={"dask": address})
        fits = [pool.submit(copy_context().run, attempt, shared, c, _fit) for c in request.paths()]
        outcomes = [future.result() for future in fits]
    _report(outcomes)
    return concluded(outcomes)


def _fit(config: Config) -> Published:
    return cast(Published, fit(**parameters_for(fit, config)))


def _report(outcomes: list[Outcome]) -> None:
    for outcome in outcomes:
        get_run_logger().info("%s: %s", outcome.cohort, outcome.result)
    rows = [(outcome.cohort, outcome.result) for outcome in outcomes]
    create_markdown_artifact(table(("cohort", "result"), rows), key="batch")
