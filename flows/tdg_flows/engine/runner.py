"""The task runner of every flow: threads, or Dask when the job asks for it."""

import os
import signal
import threading
import time
from contextlib import ExitStack, suppress
from typing import Any, Self
from uuid import UUID

import httpx
from prefect import get_client
from prefect.client.schemas.filters import (
    FlowRunFilter,
    FlowRunFilterId,
    TaskRunFilter,
    TaskRunFilterId,
)
from prefect.client.schemas.objects import FlowRun, TaskRunResult
from prefect.context import FlowRunContext
from prefect.events.worker import EventsWorker
from prefect.exceptions import TerminationSignal
from prefect.futures import PrefectFuture
from prefect.logging.handlers import APILogWorker
from prefect.states import Failed
from prefect.task_runners import TaskRunner, ThreadPoolTaskRunner

from tdg_flows.console import stopping
from tdg_tasks.execution import progress
from tdg_tasks.execution.job import side_by_side

_RECORD_SECONDS = 20
_STOP_SECONDS = 1
_PAGE = 200  # the most task runs that the API returns at once


class JobRunner(TaskRunner[Any]):
    """Chooses where tasks run from their job, as Prefect fixes a runner before the parameters.

    `submit` waits for a task's upstream futures and raises their error. A failure therefore
    reaches the flow as itself, and leaves no downstream task pending for ever.
    """

    _has_left_steps = False  # whether any run of this process has left a step at work

    def __init__(self) -> None:
        super().__init__()  # type: ignore[no-untyped-call]
        self._stack = ExitStack()
        self._runner: TaskRunner[Any] | None = None
        self._futures: list[PrefectFuture[Any]] = []
        self._given_up: UUID | None = None

    @classmethod
    def give_up(cls) -> None:
        """Have the running flow end without waiting for its tasks."""
        context: Any = FlowRunContext.get()
        context.task_runner._given_up, cls._has_left_steps = context.flow_run.id, True

    def duplicate(self) -> Self:
        return type(self)()

    def submit(
        self, task: Any, parameters: dict[str, Any], wait_for: Any = None, dependencies: Any = None
    ) -> Any:
        job, upstream = parameters["job"], parameters.get("upstream", ())
        values = tuple(map(_value, upstream))
        edges: Any = {"upstream": {TaskRunResult(id=future.task_run_id) for future in upstream}}
        label = progress.step_label(task.name, job, parameters.get("index", {}))
        progress.display.start(label)
        runner = self._runner = self._runner or self._start(job.dask)
        future = runner.submit(task, parameters | {"upstream": values}, wait_for, edges)
        future.wrapped_future.add_done_callback(lambda _: progress.display.finish(label))
        self._futures.append(future)
        return future

    def _start(self, dask: str | None) -> Any:
        if not dask:
            return self._stack.enter_context(ThreadPoolTaskRunner(side_by_side()))
        from tdg_flows.engine.cluster import dask_runner

        return self._stack.enter_context(dask_runner(dask, self._unfinished))

    def _unfinished(self) -> list[Any]:
        futures: list[Any] = self._futures
        return [future.wrapped_future for future in futures if not future.wrapped_future.done()]

    def __exit__(self, *exception: Any) -> None:
        if self._given_up:
            self._leave_tasks(self._given_up)
        else:
            self._await_tasks(exception)
        super().__exit__(*exception)

    def _leave_tasks(self, flow_run: UUID) -> None:
        for future in self._unfinished():
            future.cancel()
        threading.Thread(target=self._stack.close, daemon=True).start()
        with suppress(httpx.HTTPError), get_client(sync_client=True) as client:
            of_run = FlowRunFilter(id=FlowRunFilterId(any_=[flow_run]))
            for run in client.read_task_runs(flow_run_filter=of_run):
                if run.state and not run.state.is_final():
                    client.set_task_run_state(run.id, Failed(name="TimedOut"), force=True)

    @classmethod
    def end_process(cls, flow: object, flow_run: FlowRun, state: object) -> None:
        """A flow's hook: a deployment's process would wait for ever for a step that is stuck."""
        if cls._has_left_steps and os.environ.get("PREFECT__FLOW_RUN_ID") == str(flow_run.id):
            send_records()
            stopping.stop_now(None, 0)

    def _await_tasks(self, exception: tuple[Any, ...]) -> None:
        with ExitStack() as ending:
            if isinstance(exception[1], TerminationSignal):  # a running stage cannot be interrupted
                how = ("Stopped a run. Its finished stages are cached.", 128 + signal.SIGTERM)
                timer = threading.Timer(_STOP_SECONDS, stopping.stop_now, how)
                timer.start()
                ending.callback(timer.cancel)
            ending.push(self._stack)
            if exception[0] is None:
                for future in self._futures:
                    future.wait()
                with suppress(httpx.HTTPError):
                    _wait_until_recorded([future.task_run_id for future in self._futures])


def _value(future: PrefectFuture[Any]) -> Any:
    """A task's result, or its error. The gate's task fails when it holds, but has a result."""
    value = future.result(raise_on_failure=False)
    return value if getattr(value, "hold_message", None) else future.result()


def send_records() -> None:
    """Logs and events are sent in the background, and the process or its server may soon stop."""
    APILogWorker.drain_all(timeout=10)
    EventsWorker.drain_all(timeout=10)


def _wait_until_recorded(task_runs: list[UUID]) -> None:
    """Tasks report through a stream of events, which a stopping worker or server would cut off."""
    deadline = time.monotonic() + _RECORD_SECONDS
    with get_client(sync_client=True) as client:
        while task_runs and time.monotonic() < deadline:
            wanted = TaskRunFilter(id=TaskRunFilterId(any_=task_runs[:_PAGE]))
            found = client.read_task_runs(task_run_filter=wanted)
            final = {run.id for run in found if run.state and run.state.is_final()}
            task_runs = [task_run for task_run in task_runs if task_run not in final]
            time.sleep(0.1 if task_runs else 0)
