"""Reaching a Dask cluster: a scheduler's address, or "local" for one on this machine."""

import logging
import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from contextvars import copy_context
from functools import partial
from importlib.util import find_spec
from typing import Any
from urllib.parse import urlsplit

from prefect import get_run_logger
from prefect.runtime import flow_run
from prefect.settings import get_current_settings

from tdg.errors import InputError
from tdg.system import runtime
from tdg_flows.server.guard import is_loopback
from tdg_tasks.execution.failures import NO_WORKERS, OperationError

_CONNECT_SECONDS = 10
_WORKER_SECONDS = 120  # for which a cluster may have no worker: enough to replace a machine
_LOOK_SECONDS = 2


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
def dask_runner(dask: str, unfinished: Callable[[], list[Any]]) -> Iterator[Any]:
    """A started prefect-dask task runner with at least one worker.

    If no worker is left for long, the `unfinished` futures are cancelled.
    """
    with scheduler_address(dask) as address:
        from prefect_dask.task_runners import DaskTaskRunner

        with DaskTaskRunner(address=address, client_kwargs={"timeout": _CONNECT_SECONDS}) as runner:
            try:
                if dask != "local" and not runner.client.nthreads():
                    _warn_of_waiting(address)
                runner.client.wait_for_workers(1, timeout=_WORKER_SECONDS)
            except OSError:
                raise OperationError(
                    f"No Dask scheduler with a worker answers at {address}. "
                    "Start them, or set 'dask' to 'local'."
                ) from None
            on_loopback = is_loopback(urlsplit(get_current_settings().api.url or "").hostname or "")
            last_user = dask != "local" and on_loopback and flow_run.parent_flow_run_id is None
            done = threading.Event()
            watch = partial(copy_context().run, _watch_workers, runner.client, unfinished, done)
            threading.Thread(target=watch, daemon=True).start()
            try:
                yield runner
            finally:
                done.set()
                if last_user and runner.client.status == "running":
                    with suppress(OSError):
                        runner.client.run(_disconnect, on_error="ignore")


def _watch_workers(client: Any, unfinished: Callable[[], list[Any]], done: threading.Event) -> None:
    """Dask itself would wait for a worker for ever, and in silence."""
    address, alone_since = client.scheduler.address, None
    with suppress(Exception):  # a lost scheduler fails the futures by itself
        while not done.wait(_LOOK_SECONDS):
            if client.nthreads():
                alone_since = None
            elif alone_since is None:
                alone_since = time.monotonic()
                _warn_of_waiting(address)
            elif time.monotonic() - alone_since > _WORKER_SECONDS:
                text = f"The Dask scheduler at {address} had no worker for {_WORKER_SECONDS} s."
                client.cancel(unfinished(), reason=NO_WORKERS, msg=text)


def _warn_of_waiting(address: str) -> None:
    text = (
        f"The Dask scheduler at {address} has no worker. The run waits {_WORKER_SECONDS} s for "
        "one, and then fails."
    )
    get_run_logger().warning("%s", text)
    with suppress(OSError):
        print(f"tdg: {text}", file=sys.stderr, flush=True)


async def _disconnect() -> None:
    """Workers keep their event stream open, and the next command's server is at another port."""
    from prefect.events.worker import EventsWorker

    await EventsWorker.drain_all(timeout=5)  # type: ignore[misc]
