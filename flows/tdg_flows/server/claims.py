"""Which process runs which flow run, so that a run whose process died is not Running for ever.

A claim is a file named by the flow run. Any later command on the same server settles it.
`tdg serve` claims its deployments in the same way.
"""

import json
import os
import platform
from collections.abc import Callable, Collection
from contextlib import suppress
from pathlib import Path

import psutil

from tdg_flows.server.api import Api
from tdg_flows.server.local import state_folder

SERVER = "TDG_CLAIMS_SERVER"  # set by a session, and inherited by the runs of `tdg serve`
LOCAL = "local"  # the local servers differ in port but share one database
RUNS, DEPLOYMENTS = "claims", "deployments"  # the folders for each kind of claim


def claim(name: str, kind: str = RUNS) -> None:
    """Answer for a flow run or a deployment, if a tdg command is behind this process."""
    if server := os.environ.get(SERVER):
        owner = [platform.node(), server, os.getpid(), psutil.Process().create_time()]
        with suppress(OSError):
            (state_folder() / kind).mkdir(exist_ok=True)
            (state_folder() / kind / name).write_text(json.dumps(owner))


def release(name: str, kind: str) -> None:
    (state_folder() / kind / name).unlink(missing_ok=True)


def owners_alive(kind: str, servers: Collection[str]) -> dict[str, bool]:
    """For everything that was claimed from this machine, whether its owner still runs."""
    dead = _claims(servers, _is_dead, kind)
    return {path.name: path not in dead for path in _claims(servers, lambda *_: True, kind)}


def cancel_own(api: Api, servers: Collection[str]) -> None:
    for path in _claims(servers, lambda pid, started: pid == os.getpid()):
        api.abandon(path.name, "CANCELLED", "Stopped from the terminal.")


def settle_dead(api: Api, servers: Collection[str]) -> None:
    for path in _claims(servers, _is_dead):
        with suppress(OSError):
            api.abandon(path.name, "CRASHED", "The tdg process, or its server, was killed.")
            path.unlink()


def _claims(
    servers: Collection[str], wanted: Callable[[int, float], bool], kind: str = RUNS
) -> list[Path]:
    found = []
    for path in (state_folder() / kind).glob("*"):
        with suppress(OSError, ValueError):
            machine, server, pid, started = json.loads(path.read_text())
            if machine == platform.node() and server in servers and wanted(pid, started):
                found.append(path)
    return found


def _is_dead(pid: int, started: float) -> bool:
    try:
        process = psutil.Process(pid)
        reused = process.create_time() > started + 60  # the reported time moves with the clock
        return bool(reused or process.status() == psutil.STATUS_ZOMBIE)
    except psutil.Error:
        return True
