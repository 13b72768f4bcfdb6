"""Which process runs which flow run, so that a run whose process died is not Running for ever.

A claim is a file named by the flow run. Any later command on the same server settles it.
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


def claim(flow_run: str) -> None:
    """Answer for a flow run, if a tdg command is behind this process."""
    if server := os.environ.get(SERVER):
        owner = [platform.node(), server, os.getpid(), psutil.Process().create_time()]
        with suppress(OSError):
            _folder().mkdir(exist_ok=True)
            (_folder() / flow_run).write_text(json.dumps(owner))


def cancel_own(api: Api, servers: Collection[str]) -> None:
    for path in _claims(servers, lambda pid, started: pid == os.getpid()):
        api.abandon(path.name, "CANCELLED", "Stopped from the terminal.")


def settle_dead(api: Api, servers: Collection[str]) -> None:
    for path in _claims(servers, _is_dead):
        with suppress(OSError):
            api.abandon(path.name, "CRASHED", "The tdg process, or its server, was killed.")
            path.unlink()


def _folder() -> Path:
    return state_folder() / "claims"


def _claims(servers: Collection[str], wanted: Callable[[int, float], bool]) -> list[Path]:
    found = []
    for path in _folder().glob("*"):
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
