"""What `tdg serve` does about its deployments' runs, beyond executing them."""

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
from prefect.states import Cancelled

from tdg.config import Config
from tdg.errors import InputError
from tdg_flows.alerts.events import PrefectAlerts
from tdg_flows.console.terminal import say
from tdg_flows.engine.parameters import request_from
from tdg_flows.fit import SCHEDULED, fit

_ENDED = ["COMPLETED", "FAILED", "CRASHED", "CANCELLED"]
_LAG = timedelta(minutes=1)  # how much later than its time a run's end may be recorded
_BULK_DELETE: Any = "/flow_runs/bulk_delete"  # which Prefect's client has no method for
_BULK = 50  # the most runs that the API deletes at once


class Oversight:
    def __init__(self, client: PrefectClient, served: Mapping[UUID, RunnerDeployment]) -> None:
        self._client = client
        self._served = served
        self._since = datetime.now(UTC)
        self._reported: dict[UUID, datetime] = {}
        self._stopped_at: datetime | None = None

    async def resume(self) -> None:
        """Make up for missed refits, once for each cohort and by its present config."""
        await self.drop_missed()
        for run in await self._read(FlowRunSort.EXPECTED_START_TIME_ASC, **_overdue()):
            if run.deployment_id and (parameters := self._served[run.deployment_id].parameters):
                await self._client.update_flow_run(run.id, parameters=parameters)

    async def drop_missed(self) -> None:
        """Of a cohort's overdue refits, which would read the same data, keep the first in line."""
        while True:
            runs = await self._read(FlowRunSort.EXPECTED_START_TIME_ASC, **_overdue())
            first = {run.deployment_id: run.id for run in reversed(runs)}
            missed = [str(run.id) for run in runs if run.id != first[run.deployment_id]]
            if not missed:
                return
            still_waiting = _overdue() | {"id": {"any_": missed[:_BULK]}}
            await self._client.request("POST", _BULK_DELETE, json={"flow_runs": still_waiting})

    async def report_ended(self) -> None:
        """A line for each run that has ended, and the alerts that a crashed fit could not raise."""
        now = datetime.now(UTC)
        for run in await self._ended():
            if self._stopped_at:
                return
            self._reported[run.id] = run.end_time or now
            _show(run)
            if run.state and run.state.is_crashed():
                await self._alert(run, f"The run crashed. {run.state.message}")
        self._since = max(self._since, now - _LAG)
        self._reported = {run: end for run, end in self._reported.items() if end >= self._since}

    def stopping(self) -> None:
        self._stopped_at = datetime.now(UTC)

    async def settle_stopped(self) -> None:
        """A run that died of the stop was cancelled, as when a supervisor signals every process."""
        for run in await self._ended():
            if run.state and run.state.is_crashed():
                run.state = Cancelled(message="The service was stopped.")
                await self._client.set_flow_run_state(run.id, run.state, force=True)
            _show(run)

    async def _ended(self) -> list[FlowRun]:
        return await self._read(
            FlowRunSort.START_TIME_ASC,
            state={"type": {"any_": _ENDED}},
            end_time={"after_": self._since},
            id={"not_any_": list(self._reported)} if self._reported else None,
        )

    async def _read(self, sort: FlowRunSort, **conditions: Any) -> list[FlowRun]:
        ours = {"deployment_id": {"any_": list(self._served)}}
        wanted = FlowRunFilter.model_validate(conditions | ours)
        return await self._client.read_flow_runs(flow_run_filter=wanted, sort=sort)

    async def _alert(self, run: FlowRun, reason: str) -> None:
        if (await self._client.read_flow(run.flow_id)).name == fit.name:
            with suppress(InputError):
                alerts = PrefectAlerts(request_from(Config, run.parameters), SCHEDULED in run.tags)
                await asyncio.to_thread(alerts.failed, reason)


def _overdue() -> dict[str, Any]:
    return {
        "tags": {"all_": [SCHEDULED]},
        "state": {"type": {"any_": ["SCHEDULED"]}},
        "expected_start_time": {"before_": datetime.now(UTC).isoformat()},
    }


def _show(run: FlowRun) -> None:
    assert run.state
    first, *rest = (run.state.message or "").split("\n")
    with suppress(OSError):  # the terminal may have hung up
        time = f"{run.state.timestamp.astimezone():%Y-%m-%d %H:%M:%S}"
        say(f"{time}  {run.state.name:<9}  {run.name}  {first}".rstrip())
        for line in rest:
            say(f"  {line}")
