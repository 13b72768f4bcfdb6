"""What `tdg serve` does about its deployments' runs, beyond executing them."""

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

from tdg_flows.console.terminal import say
from tdg_flows.engine.origins import SCHEDULED
from tdg_flows.service.crashes import LONGEST_START, Crashes
from tdg_flows.service.deployments import is_of_a_cohort

_ENDED = {"type": {"any_": ["COMPLETED", "FAILED", "CANCELLED"]}}  # but not by a crash
_HAS_ONE = {"is_null_": False}
_LAG = timedelta(minutes=1)  # how much later than its time a run's end may be recorded
_BULK_DELETE: Any = "/flow_runs/bulk_delete"  # which Prefect's client has no method for
_BULK = 50  # the most runs that the API deletes at once


class Oversight:
    def __init__(self, client: PrefectClient, served: Mapping[UUID, RunnerDeployment]) -> None:
        self._client = client
        self._served = served
        self._crashes = Crashes(client, served)
        self._since = self._started = datetime.now(UTC)
        self._reported: dict[UUID, datetime] = {}
        self._stopped_at: datetime | None = None

    async def resume(self, is_alone: bool) -> list[FlowRun]:
        """Make up for missed refits, once for each cohort and by its present config.

        Returns the runs that died with the previous service. If this one `is_alone` on its server,
        no other can be about to start a run.
        """
        await self._crashes.settle_unstarted(self._started - (not is_alone) * LONGEST_START)
        ended = await self._read(FlowRunSort.END_TIME_DESC, state=_ENDED, end_time=_HAS_ONE)
        last_seen = ended[0].end_time if ended else None
        died = await self._crashes.unreported(last_seen or datetime.fromtimestamp(0, UTC))
        await self._crashes.make_up(died)
        await self.drop_missed()
        for run in await self._read(FlowRunSort.EXPECTED_START_TIME_ASC, **_overdue()):
            if run.deployment_id and is_of_a_cohort(deployment := self._served[run.deployment_id]):
                await self._client.update_flow_run(run.id, parameters=deployment.parameters)
        return died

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
        """A line for each run that has ended."""
        now = datetime.now(UTC)
        await self._crashes.settle_unstarted(now - LONGEST_START)
        await self.report_crashed(await self._crashes.unreported(self._started))
        for run in await self._ended():
            if self._stopped_at:
                return
            self._reported[run.id] = run.end_time or now
            _show(run)
        self._since = max(self._since, now - _LAG)
        self._reported = {run: end for run, end in self._reported.items() if end >= self._since}

    async def report_crashed(self, runs: list[FlowRun]) -> None:
        """A line for each, and the alerts that a crashed fit could not raise."""
        for run in runs:
            if self._stopped_at:
                return
            _show(run)
            await self._crashes.alert(run)

    def stopping(self) -> None:
        self._stopped_at = datetime.now(UTC)

    async def settle_stopped(self) -> None:
        """A run that died of the stop was cancelled, as when a supervisor signals every process."""
        for run in await self._ended():
            _show(run)
        for run in await self._crashes.unreported(self._started):
            run.state = Cancelled(message="The service was stopped.")
            await self._client.set_flow_run_state(run.id, run.state, force=True)
            _show(run)

    async def _ended(self) -> list[FlowRun]:
        return await self._read(
            FlowRunSort.START_TIME_ASC,
            state=_ENDED,
            end_time={"after_": self._since},
            id={"not_any_": list(self._reported)} if self._reported else None,
        )

    async def _read(self, sort: FlowRunSort, **conditions: Any) -> list[FlowRun]:
        ours = {"deployment_id": {"any_": list(self._served)}}
        wanted = FlowRunFilter.model_validate(conditions | ours)
        return await self._client.read_flow_runs(flow_run_filter=wanted, sort=sort)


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
