"""Runs that died and cannot speak for themselves: finding them, alerting, and making them up."""

import asyncio
from collections.abc import Mapping
from contextlib import suppress
from datetime import UTC, datetime, timedelta
from typing import Any
from uuid import UUID

from prefect.client.orchestration import PrefectClient
from prefect.client.schemas.filters import FlowRunFilter
from prefect.client.schemas.objects import FlowRun
from prefect.client.schemas.sorting import FlowRunSort
from prefect.deployments.runner import RunnerDeployment
from prefect.states import Crashed

from tdg.config import Config
from tdg.errors import InputError
from tdg_flows.alerts.events import PrefectAlerts, run_page
from tdg_flows.engine.origins import SCHEDULED, is_scheduled
from tdg_flows.engine.parameters import request_from
from tdg_flows.fit import fit
from tdg_flows.service.deployments import is_of_a_cohort

REPORTED = "crash-reported"  # a tag, which outlasts the service, so that a crash is told of once
MADE_UP = "made-up"  # such a run is not made up in turn: it may be what kills the service
LONGEST_START = timedelta(minutes=5)  # from being submitted to running, which takes seconds
_NEWEST = 50  # crashed runs that are looked at


class Crashes:
    def __init__(self, client: PrefectClient, served: Mapping[UUID, RunnerDeployment]) -> None:
        self._client = client
        self._served = served

    async def settle_unstarted(self, before: datetime) -> None:
        """Mark as Crashed the runs that were submitted `before` that time and have not begun."""
        for run in await self._of_ours(state={"type": {"any_": ["PENDING"]}}):
            if run.state and run.state.timestamp < before:
                message = "It never began: the tdg process that was starting it was killed."
                await self._client.set_flow_run_state(run.id, Crashed(message=message), force=True)

    async def unreported(self, since: datetime) -> list[FlowRun]:
        """The runs that were found crashed `since` that time, oldest first."""
        crashed = await self._of_ours(state={"type": {"any_": ["CRASHED"]}})
        new = (run for run in reversed(crashed) if REPORTED not in run.tags)
        return [run for run in new if run.state and run.state.timestamp >= since]

    async def alert(self, run: FlowRun) -> None:
        """Raise the alerts of a crashed fit, or of each fit that a crashed batch cut short."""
        assert run.state
        cut_short = {"type": {"any_": ["PENDING", "RUNNING", "CRASHED"]}}
        parts = await self._read(parent_flow_run_id={"any_": [run.id]}, state=cut_short)
        for part in (run, *parts):
            if (await self._client.read_flow(part.flow_id)).name == fit.name:
                began = part.start_time or part.expected_start_time or datetime.now(UTC)
                with suppress(InputError):
                    config = request_from(Config, part.parameters)
                    alerts = PrefectAlerts(config, is_scheduled(run.tags), run_page(part.id), began)
                    await asyncio.to_thread(alerts.failed, f"The run crashed. {run.state.message}")
        await self._client.update_flow_run(run.id, tags=[*run.tags, REPORTED])

    async def make_up(self, died: list[FlowRun]) -> None:
        """Refit, once, each cohort whose refit died with the service."""
        for cohort in {run.deployment_id for run in died if self._is_owed(run)}:
            assert cohort
            await self._client.create_flow_run_from_deployment(cohort, tags=[SCHEDULED, MADE_UP])

    def _is_owed(self, run: FlowRun) -> bool:
        """A trial with other settings is no refit."""
        if MADE_UP in run.tags or not run.deployment_id:
            return False
        deployment = self._served[run.deployment_id]
        is_refit = is_scheduled(run.tags) or _asks_the_same(run.parameters, deployment.parameters)
        return is_of_a_cohort(deployment) and is_refit

    async def _of_ours(self, **conditions: Any) -> list[FlowRun]:
        return await self._read(deployment_id={"any_": list(self._served)}, **conditions)

    async def _read(self, **conditions: Any) -> list[FlowRun]:
        return await self._client.read_flow_runs(
            flow_run_filter=FlowRunFilter.model_validate(conditions),
            sort=FlowRunSort.EXPECTED_START_TIME_DESC,
            limit=_NEWEST,
        )


def _asks_the_same(one: dict[str, Any], other: dict[str, Any]) -> bool:
    with suppress(InputError):
        return request_from(Config, one) == request_from(Config, other)
    return False
