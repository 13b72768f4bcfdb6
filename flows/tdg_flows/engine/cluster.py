"""Reaching a Dask cluster: a scheduler's address, or "local" for one on this machine."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from importlib.util import find_spec
from typing import Any
from urllib.parse import urlsplit

from prefect.runtime import flow_run
from prefect.settings import get_current_settings

from tdg.errors import InputError
from tdg.system import runtime
from tdg_flows.server.guard import is_loopback
from tdg_tasks.execution.failures import OperationError

_CONNECT_SECONDS = 10
_WORKER_SECONDS = 120


@contextmanager
def scheduler_address(dask: str) -> Iterator[str]:
    """The address to use. A local cluster listens on loopback and lasts for the duration."""
    if find_spec("prefect_dask") is None:
        raise InputError("The setting 'dask' needs the dask extra: pip install '.[dask]'.")
    if dask != "local":
        yield dask
        return
    from distributed import LocalCluster

    cluster: Any = LocalCluster
    with cluster(
        n_workers=min(runtime.cores(), 8),
        threads_per_worker=1,
        host="127.0.0.1",
        dashboard_address="127.0.0.1:0",  # its health routes are served even without a dashboard
        worker_dashboard_address="127.0.0.1:0",
        scheduler_kwargs={"dashboard": False},
        memory_limit=None,
        silence_logs=logging.CRITICAL,
    ) as local:
        yield local.scheduler_address


@contextmanager
def dask_runner(dask: str) -> Iterator[Any]:
    """A started prefect-dask task runner with at least one worker."""
    with scheduler_address(dask) as address:
        from prefect_dask.task_runners import DaskTaskRunner

        with DaskTaskRunner(address=address, client_kwargs={"timeout": _CONNECT_SECONDS}) as runner:
            try:
                runner.client.wait_for_workers(1, timeout=_WORKER_SECONDS)
            except OSError:
                raise OperationError(
                    f"No Dask scheduler with a worker answers at {address}. "
                    "Start them, or set 'dask' to 'local'."
                ) from None
            on_loopback = is_loopback(urlsplit(get_current_settings().api.url or "").hostname or "")
            last_user = dask != "local" and on_loopback and flow_run.parent_flow_run_id is None
            try:
                yield runner
            finally:
                if last_user and runner.client.status == "running":
                    with suppress(OSError):
                        runner.client.run(_disconnect, on_error="ignore")


async def _disconnect() -> None:
    """Workers keep their event stream open, and the next command's server is at another port."""
    from prefect.events.worker import EventsWorker

    await EventsWorker.drain_all(timeout=5)  # type: ignore[misc]
