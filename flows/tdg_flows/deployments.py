"""What `tdg serve` registers, and the loop that executes their runs."""

import asyncio
import signal
from collections.abc import Callable, Sequence
from typing import Any

from prefect import Flow
from prefect.client.schemas.schedules import CronSchedule
from prefect.deployments.runner import RunnerDeployment
from prefect.runner import Runner
from prefect.types.entrypoint import EntrypointType
from pydantic import ValidationError

from tdg import __version__
from tdg.config import ScheduledConfig
from tdg.errors import InputError
from tdg_flows.batch import batch
from tdg_flows.evaluate import evaluate
from tdg_flows.fit import fit
from tdg_flows.parameters import parameters_for
from tdg_flows.predict import predict
from tdg_flows.transfer import transfer

GENERIC = (fit, predict, transfer, evaluate, batch)  # each is served as tdg-<name>/<name>
_RUNS_AT_ONCE = 2
_POLL_SECONDS = 2


def deployments(cohorts: Sequence[ScheduledConfig]) -> list[RunnerDeployment]:
    """One deployment for each cohort, then the generic ones."""
    generic = [_deployment(flow, flow.fn.__name__) for flow in GENERIC]
    return [*map(_cohort_deployment, cohorts), *generic]


def _cohort_deployment(config: ScheduledConfig) -> RunnerDeployment:
    if config.title == fit.fn.__name__:
        raise InputError("A served cohort cannot be called 'fit'. Set 'name' in its config.")
    return _deployment(
        fit,
        config.title,
        parameters=parameters_for(fit, config),
        schedules=[_schedule(config)] if config.schedule else [],
        description="Refit this cohort. Stages whose data and settings are unchanged are cached.",
    )


def _schedule(config: ScheduledConfig) -> CronSchedule:
    try:
        return CronSchedule(cron=config.schedule or "", timezone=config.timezone)
    except ValidationError as error:
        key, example = {
            "cron": ("schedule", "a cron string such as '0 6 * * *'"),
            "timezone": ("timezone", "a name such as 'Europe/Paris'"),
        }[str(error.errors()[0]["loc"][0])]
        raise InputError(
            f"{config.title}: the setting {key!r} cannot be {getattr(config, key)!r}: "
            f"expected {example}."
        ) from None


def _deployment(flow: Flow[..., Any], name: str, **options: Any) -> RunnerDeployment:
    return RunnerDeployment.from_flow(
        flow, name, version=__version__, entrypoint_type=EntrypointType.MODULE_PATH, **options
    )


def execute(served: Sequence[RunnerDeployment], on_ready: Callable[[], None]) -> None:
    """Register the deployments and execute their runs, until SIGINT or SIGTERM.

    Stopping cancels the runs in progress and pauses the schedules; the next start resumes them.
    """
    runner = Runner("tdg", query_seconds=_POLL_SECONDS, prefetch_seconds=0, limit=_RUNS_AT_ONCE)

    async def serve() -> None:
        for deployment in served:
            await runner.aadd_deployment(deployment)
        running = asyncio.create_task(runner.start())
        while not runner.started and not running.done():
            await asyncio.sleep(0.05)
        signal.signal(signal.SIGINT, runner.handle_sigterm)
        if not running.done():
            on_ready()
        await running

    asyncio.run(serve())
