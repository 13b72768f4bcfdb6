"""The loop of `tdg serve`: it executes runs, tells of each as it ends, and stops cleanly."""

import asyncio
import signal
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import suppress

import httpx
from prefect import get_client
from prefect.deployments.runner import RunnerDeployment
from prefect.runner import Runner

from tdg_flows.console import stopping
from tdg_flows.server import claims
from tdg_flows.server.session import Session
from tdg_flows.service.deployments import retire_others
from tdg_flows.service.oversight import Oversight

_RUNS_AT_ONCE = 2
_POLL_SECONDS = 2
_SIGNAL_SECONDS = 0.1


def execute(
    served: Sequence[RunnerDeployment], session: Session, on_ready: Callable[[list[str]], None]
) -> None:
    """Register the deployments and execute their runs, until SIGINT, SIGTERM or SIGHUP.

    Stopping cancels the runs in progress and pauses the schedules; the next start resumes them.
    `on_ready` is given the names of the deployments that were retired.
    """
    stop = threading.Event()

    def on_signal(number: int, frame: object) -> None:
        if stop.is_set() and number == signal.SIGINT:  # a second Ctrl-C does not wait
            stopping.stop_now("Stopped without waiting for the runs.", 128 + number)
        stop.set()

    for number in stopping.signals():
        signal.signal(number, on_signal)
    with ThreadPoolExecutor(1, initializer=_shield_children) as thread:
        serving = thread.submit(asyncio.run, _serve(served, session, on_ready, stop))
        while not serving.done():
            wait([serving], _SIGNAL_SECONDS)  # Windows cannot interrupt an endless wait
        serving.result()


def _shield_children() -> None:
    """A terminal signals its whole process group, but runs must hear of it from the runner.

    They inherit the signals that this thread blocks. On Windows Prefect gives each its own group.
    """
    if hasattr(signal, "pthread_sigmask"):
        signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGINT, signal.SIGHUP])


async def _serve(
    served: Sequence[RunnerDeployment],
    session: Session,
    on_ready: Callable[[list[str]], None],
    stop: threading.Event,
) -> None:
    runner = Runner("tdg", query_seconds=_POLL_SECONDS, prefetch_seconds=0, limit=_RUNS_AT_ONCE)
    async with get_client() as client:
        by_id = {await runner.aadd_deployment(deployment): deployment for deployment in served}
        others = claims.owners_alive(claims.DEPLOYMENTS, session.names)
        retired = await retire_others(client, list(by_id), session)
        oversight = Oversight(client, by_id)
        await asyncio.to_thread(claims.settle_dead, session.api, session.names)
        died = []
        with suppress(httpx.HTTPError):
            died = await oversight.resume(bool(session.local) and not any(others.values()))
        running = asyncio.create_task(runner.start())
        while not runner.started and not running.done():
            await asyncio.sleep(_SIGNAL_SECONDS)
        if not running.done():
            on_ready(retired)
            with suppress(httpx.HTTPError):
                await oversight.report_crashed(died)
        watching = asyncio.create_task(_watch(oversight, stop))
        while not (stop.is_set() or running.done() or watching.done()):
            await asyncio.sleep(_SIGNAL_SECONDS)
        oversight.stopping()
        stop.set()
        if not running.done():
            runner.handle_sigterm()
        await running
        await watching
        await oversight.settle_stopped()


async def _watch(oversight: Oversight, stop: threading.Event) -> None:
    while not await asyncio.to_thread(stop.wait, _POLL_SECONDS):
        with suppress(httpx.HTTPError):  # a team's server may be restarting
            await oversight.drop_missed()
            await oversight.report_ended()
