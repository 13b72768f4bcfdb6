"""The wheel, installed outside the checkout, and shells and a server that use it."""

import fcntl
import os
from contextlib import closing
from dataclasses import dataclass

import pytest

from ops.support import REPOSITORY, Shell, pip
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
