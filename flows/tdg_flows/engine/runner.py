"""The task runner of every flow: threads, or Dask when the job asks for it."""

import signal
import threading
import time
from contextlib import ExitStack, suppress
from typing import Any, Self
from uuid import UUID

import httpx
from prefect import get_client
from prefect.client.schemas.filters import TaskRunFilter, TaskRunFilterId
from prefect.client.schemas.objects import TaskRunResult
from prefect.exceptions import TerminationSignal
from prefect.futures import PrefectFuture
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

    def __init__(self) -> None:
        super().__init__()  # type: ignore[no-untyped-call]
        self._stack = ExitStack()
        self._runner: TaskRunner[Any] | None = None
        self._futures: list[PrefectFuture[Any]] = []

    def duplicate(self) -> Self:
        return type(self)()

    def submit(
        self, task: Any, parameters: dict[str, Any], wait_for: Any = None, dependencies: Any = None
    ) -> Any:
        job, upstream = parameters["job"], parameters.get("upstream", ())
        values = tuple(future.result() for future in upstream)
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

        return self._stack.enter_context(dask_runner(dask))

    def __exit__(self, *exception: Any) -> None:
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
        super().__exit__(*exception)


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
