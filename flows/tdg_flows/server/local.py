"""Starting and stopping the local server, and letting other commands find it."""

import errno
import json
import math
import os
import shutil
import subprocess
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from tdg.errors import InputError
from tdg.system.home import home
from tdg_flows.server.api import Api
from tdg_flows.server.guard import is_loopback
from tdg_tasks.execution.failures import OperationError

PASSWORD = "PREFECT_SERVER_API_AUTH_STRING"
_LEAST_ROOM = 10**7  # bytes


def state_folder() -> Path:
    """tdg's own Prefect home, apart from the user's."""
    folder = home() / "prefect"
    folder.mkdir(mode=0o700, parents=True, exist_ok=True)
    return folder


def private_settings() -> dict[str, str]:
    """Prefect settings for every process of ours: no analytics, and not the user's profile."""
    folder = state_folder()
    return {
        "PREFECT_HOME": str(folder),
        "PREFECT_PROFILES_PATH": str(folder / "profiles.toml"),
        "DO_NOT_TRACK": "1",
        "PREFECT_SERVER_ANALYTICS_ENABLED": "false",
        "PREFECT_CLOUD_ENABLE_ORCHESTRATION_TELEMETRY": "false",
        "no_proxy": ",".join(filter(None, [_no_proxy(), "127.0.0.1", "localhost"])),
    }


def _no_proxy() -> str | None:
    return os.environ.get("no_proxy") or os.environ.get("NO_PROXY")


def _server_environment(password: str | None, history_seconds: float) -> dict[str, str]:
    inherited = {key: value for key, value in os.environ.items() if not key.startswith("PREFECT_")}
    vacuum = {
        "PREFECT_SERVER_SERVICES_DB_VACUUM_ENABLED": "events,flow_runs",
        "PREFECT_SERVER_SERVICES_DB_VACUUM_RETENTION_PERIOD": f"{history_seconds:.0f}",
    }
    return {
        **inherited,
        **(vacuum if math.isfinite(history_seconds) else {}),
        **private_settings(),
        **({PASSWORD: password} if password else {}),
        "PREFECT_UI_API_URL": "/api",
        "PREFECT_UI_STATIC_DIRECTORY": str(state_folder() / "ui"),
        "PREFECT_SERVER_UI_SHOW_PROMOTIONAL_CONTENT": "false",
        "PREFECT_SERVER_API_CORS_ALLOWED_ORIGINS": "",
        "PREFECT_SERVER_DATABASE_MIGRATE_ON_START": "false",  # done under a lock instead
        "PREFECT_SERVER_REGISTER_BLOCKS_ON_START": "false",
        "PREFECT_SERVER_SERVICES_TASK_RUN_RECORDER_BATCH_SIZE": "100",
        # Prefect rounds this down to whole seconds, and at 0 an idle server keeps a core busy.
        "PREFECT_SERVER_SERVICES_TASK_RUN_RECORDER_FLUSH_INTERVAL": "1",
    }


class LocalServer:
    """A server in a child process. It starts in the background, so that imports overlap with it.

    A `full` one has the UI and the scheduler; a brief one only records a command's runs. Records
    older than `history_seconds` are deleted.
    """

    def __init__(
        self,
        host: str = "127.0.0.1",
        port: int = 0,
        *,
        full: bool = False,
        history_seconds: float = math.inf,
    ) -> None:
        password = os.environ.get(PASSWORD) or None
        if not password and not is_loopback(host):
            raise InputError(
                f"Refusing to listen on {host} without a password: anyone who reaches it could "
                f"run code here. Set {PASSWORD}=user:password, or leave out --host."
            )
        self._log = state_folder() / "server.log"
        self._ready = False
        module = ["-m", "tdg_flows.server.process"]
        with self._log.open("w" if full else "a") as log:
            self._process = subprocess.Popen(
                [sys.executable, *module, host, str(port), "full" if full else "brief"],
                stdin=subprocess.PIPE, stdout=subprocess.PIPE, stderr=log, text=True,
                cwd=state_folder(), env=_server_environment(password, history_seconds),
                # Ctrl-C is for us, who still have things to record. Windows needs the flag.
                start_new_session=True,
                creationflags=getattr(subprocess, "CREATE_NEW_PROCESS_GROUP", 0),
            )  # fmt: skip
        answer = self._read_line()
        if not answer.isdigit():
            self.stop()
            raise InputError(
                f"Cannot listen on port {port} of {host}: {answer}. If `tdg serve` is already "
                "running, use that one; otherwise choose another port with --port."
            )
        self.api = Api(_api_url(host, int(answer)), password)

    def wait_until_ready(self) -> None:
        while not self._ready:
            self._ready = self._read_line() == "ready"

    def stop(self) -> None:
        assert self._process.stdin
        with suppress(OSError):
            self._process.stdin.close()
        try:
            self._process.wait(15)
        except subprocess.TimeoutExpired:
            self._process.kill()
            self._process.wait()

    @contextmanager
    def advertised(self) -> Iterator[None]:
        """Let `advertised_server` find this server for the duration."""
        notice = state_folder() / "serving.json"
        found = {"url": self.api.url, "password": self.api.password, "pid": self._process.pid}
        notice.touch(mode=0o600)
        notice.write_text(json.dumps(found))
        try:
            yield
        finally:
            notice.unlink(missing_ok=True)

    def _read_line(self) -> str:
        assert self._process.stdout
        if line := self._process.stdout.readline():
            return str(line.strip())
        if shutil.disk_usage(state_folder()).free < _LEAST_ROOM:
            raise OSError(errno.ENOSPC, "no room for the server's database", str(state_folder()))
        raise OperationError(
            f"The local Prefect server did not start; {self._log} says why. Deleting "
            f"{state_folder()} resets it (only the history in the UI is lost), and --direct "
            "needs no server."
        )


def _api_url(host: str, port: int) -> str:
    """Where this machine reaches a server that listens on `host`."""
    host = {"0.0.0.0": "127.0.0.1", "::": "::1"}.get(host, host)
    return f"http://[{host}]:{port}/api" if ":" in host else f"http://{host}:{port}/api"


def advertised_server() -> Api | None:
    """The server of a `tdg serve` that is running with this TDG_HOME."""
    import psutil

    notice = state_folder() / "serving.json"
    with suppress(OSError, ValueError, KeyError, psutil.Error):
        found = json.loads(notice.read_text())
        if "tdg_flows.server.process" in psutil.Process(found["pid"]).cmdline():
            return Api(found["url"], found["password"])
    return None
