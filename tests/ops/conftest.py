"""The wheel, installed outside the checkout, and shells and a server that use it."""

import fcntl
import json
import os
import threading
from contextlib import closing
from dataclasses import dataclass
from http.server import BaseHTTPRequestHandler, HTTPServer

import pytest

from ops.support import REPOSITORY, SECRET, Shell, pip
from tdg_flows.server.api import Api


@pytest.fixture(scope="session")
def site(tmp_path_factory):
    """A folder that holds the installed wheel. Parallel test processes share one."""
    base = tmp_path_factory.getbasetemp()
    base = base.parent if "PYTEST_XDIST_WORKER" in os.environ else base
    with (base / "site.lock").open("w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        if not (base / "site").exists():
            pip("wheel", REPOSITORY, "--wheel-dir", base / "dist")
            pip("install", next((base / "dist").glob("*.whl")), "--target", base / "site")
    return base / "site"


@pytest.fixture
def shell(site, tmp_path):
    with closing(Shell(tmp_path, site)) as shell:
        yield shell


@pytest.fixture(scope="session")
def fitted(site, tmp_path_factory):
    """The run folder of an undisturbed fit of every shell's cohort."""
    return Shell(tmp_path_factory.mktemp("fitted"), site).fit("--direct")


@dataclass
class Service:
    shell: Shell
    api: Api


@pytest.fixture(scope="session")
def service(site, tmp_path_factory):
    """A `tdg serve cohort.toml` that tests share, so each gives its cohorts names of its own."""
    shell = Shell(tmp_path_factory.mktemp("service"), site)
    with closing(shell), shell.serving("cohort.toml") as (_, api):
        yield Service(shell, api)


@pytest.fixture
def client(shell, service):
    """A shell whose PREFECT_API_URL names the shared server."""
    shell.extra["PREFECT_API_URL"] = service.api.url
    return shell


class _Hook(BaseHTTPRequestHandler):
    def do_POST(self):
        if self.path.startswith("/moved"):  # /moved/302/where
            self.rfile.read(int(self.headers["Content-Length"]))
            _, _, status, location = self.path.split("/", 3)
            self.send_response(int(status))
            self.send_header("Location", f"/{location}")
            self.end_headers()
            return
        self.server.logins.append(self.headers["Authorization"])
        self.server.paths.append(self.path)
        self.server.heard.append(json.loads(self.rfile.read(int(self.headers["Content-Length"]))))
        self.send_response(self.server.status)
        self.end_headers()

    def log_message(self, *arguments):
        pass


@pytest.fixture
def listener():
    """A webhook at `url`, which has a secret in it. `heard` holds the JSON that was posted."""
    with HTTPServer(("127.0.0.1", 0), _Hook) as server:
        server.heard, server.paths, server.logins, server.status = [], [], [], 200
        server.url = f"http://127.0.0.1:{server.server_port}/hook?token={SECRET}"
        threading.Thread(target=server.serve_forever, args=[0.05], daemon=True).start()
        yield server
        server.shutdown()
