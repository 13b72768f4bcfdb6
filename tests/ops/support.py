"""Running the installed `tdg` command as a user would, and reading what it wrote."""

import io
import json
import os
import re
import socket
import sqlite3
import subprocess
import sys
import time
import uuid
from contextlib import chdir, closing, contextmanager, redirect_stdout, suppress
from dataclasses import dataclass, field
from importlib.util import find_spec
from itertools import takewhile
from pathlib import Path

import numpy as np
import pandas as pd
import psutil
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from tdg.simulation import simulate
from tdg_flows.cli import carry_out
from tdg_flows.server.api import Api

REPOSITORY = Path(__file__).parents[2]
STAGES = [
    "ingest",
    "screen",
    "rescreen",
    "dense",
    "ols",
    "svd",
    "gamma",
    "assemble",
    "refine",
    "select",
    "publish",
]
TASKS = len(STAGES) + 6  # of a fit of COHORT: svd and gamma have 3 modes, and refine 3 fits
SECRET = "s3cr3t-t0ken"
COHORT = 'data = "data.parquet"\nresponse = "y"\ngroups = ["g1", "g2"]\ncv = 2\n'


def small_table(seed=0, **options):
    """A 4 × 4 cohort with 15 observed cells."""
    options = {"features": 4, "ranks": (2, 2, 2), "rows": 40, **options}
    return simulate(levels=(4, 4), arms=3, body=3, seed=seed, **options).table()


def wide_table(seed=0):
    """More features than a cell has rows, so that screening runs and rows are kept as shards."""
    return small_table(seed, features=60, sparsity=4)


def prices(rows=3000, seed=0):
    """A 6 × 4 cohort with a feature that matters, one that does not, and a category."""
    rng = np.random.default_rng(seed)
    g1, g2, size = rng.integers(6, size=rows), rng.integers(4, size=rows), rng.gamma(4, 0.25, rows)
    kind = rng.choice(["common", "usual", "rare"], rows, p=[0.6, 0.3, 0.1])
    y = (400 + 30 * g1 + 40 * g2) * size + 80 * (kind == "rare") + rng.normal(0, 50, rows)
    columns = {"size": size, "idle": rng.normal(20, 5, rows), "kind": kind, "y": y}
    return pd.DataFrame({"g1": g1, "g2": np.array([*"abcd"])[g2], **columns})


def spoiled(frame):
    """Three ways for an export to go wrong, none of which stops a fit."""
    added = frame[: len(frame) // 50]
    return {
        "5% of the rows": frame[: len(frame) // 20],
        "new rows in cents": pd.concat([frame, added.assign(y=added.y * 100)]),
        "shuffled": frame.assign(y=np.random.default_rng(0).permutation(frame.y)),
    }


def pip(command, source, *options):
    """Build or install tdg alone, without the network if the build back end is here."""
    offline = ["--no-build-isolation", "--no-index"] if find_spec("hatchling") else []
    line = [
        sys.executable,
        "-m",
        "pip",
        command,
        "--quiet",
        "--no-deps",
        *offline,
        *options,
        source,
    ]
    subprocess.run(line, check=True)


@dataclass
class Shell:
    """A working folder with data.parquet and cohort.toml, and a TDG_HOME of its own."""

    folder: Path
    site: Path
    extra: dict = field(default_factory=dict)
    mark: str = field(default_factory=lambda: uuid.uuid4().hex)

    def __post_init__(self):
        (self.folder / "gates").mkdir(parents=True)
        self.write(small_table())
        (self.folder / "cohort.toml").write_text(COHORT)

    @property
    def home(self):
        return self.folder / "home"

    @property
    def env(self):
        kept = {k: v for k, v in os.environ.items() if not k.startswith(("PREFECT_", "AWS_"))}
        return kept | {
            "PYTHONPATH": os.pathsep.join([str(self.site), str(Path(__file__).parent / "gates")]),
            "PATH": os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]]),
            "TDG_TEST_GATES": str(self.folder / "gates"),
            "TDG_HOME": str(self.home),
            "TDG_TEST_MARK": self.mark,
            "PREFECT_HOME": str(self.folder / "users-prefect"),
            "DO_NOT_TRACK": "1",
            "OPENBLAS_NUM_THREADS": "1",
            "AWS_EC2_METADATA_DISABLED": "true",
            **self.extra,
        }

    def start(self, *command, env=None, **options):
        """Start a command; `tdg` is the one from the wheel."""
        program = self.site / "bin" / "tdg" if command[0] == "tdg" else command[0]
        options = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, **options}
        return subprocess.Popen(
            [program, *map(str, command[1:])],
            cwd=self.folder, env=self.env | (env or {}), text=True, stdin=subprocess.DEVNULL,
            **options,
        )  # fmt: skip

    def run(self, *command, status=0, **options):
        return finish(self.start(*command, **options), status)

    def tdg(self, line, status=0, apart=False, **options):
        """Run a line. One without Prefect runs in this process, to save the imports, unless it
        has options for a process or is to run `apart`."""
        words = line.split()
        if (
            apart
            or options
            or not {"--direct", "cache", "runs", "inspect", "simulate", "means", "contrast", "plan"}
            & {*words}
        ):
            return self.run("tdg", *words, status=status, **options)
        out = io.StringIO()
        with chdir(self.folder), redirect_stdout(out), pytest.MonkeyPatch.context() as patch:
            patch.setenv("TDG_HOME", str(self.home))
            message, found = carry_out(words)
        assert found == status, message
        return subprocess.CompletedProcess(words, status, out.getvalue(), message or "")

    def fit(self, flags="", **options):
        """The run folder of `tdg run cohort.toml`."""
        out = self.tdg(f"run cohort.toml {flags}", **options).stdout
        return self.folder / re.search(r"^Run +(.+)$", out, re.MULTILINE)[1]

    def write(self, table, name="data.parquet"):
        if isinstance(table, pd.DataFrame):
            table = pa.Table.from_pandas(table, preserve_index=False)
        pq.write_table(table, self.folder / "partial")
        (self.folder / "partial").replace(self.folder / name)  # a schedule may be reading it

    def runs(self):
        return sorted(self.folder.glob("runs/*/[!.]*"))

    def files_with(self, text):
        found = (path for path in self.folder.rglob("*") if path.is_file())
        return [path.name for path in found if text.encode() in path.read_bytes()]

    def query(self, query):
        """Run a query on the database of a local server that has stopped."""
        with closing(sqlite3.connect(self.home / "prefect" / "prefect.db")) as database, database:
            return database.execute(query).fetchall()

    @contextmanager
    def gate(self, name):
        """Hold the first process to reach `name` (see gates/). Gives a function that awaits it."""
        gate = self.folder / "gates" / name
        held = gate.with_suffix(".held")
        gate.touch()
        try:
            yield lambda: psutil.Process(
                int(eventually(lambda: held.exists() and held.read_text()))
            )
        finally:
            gate.unlink(missing_ok=True)
            held.unlink(missing_ok=True)

    def processes(self):
        """Every live process that this shell started, orphans included."""
        found = []
        for process in psutil.process_iter():
            with suppress(psutil.Error):
                if process.environ().get("TDG_TEST_MARK") == self.mark:
                    found.append(process)
        return found

    def close(self):
        for process in self.processes():
            with suppress(psutil.Error):
                process.kill()

    @contextmanager
    def serving(self, *configs, **options):
        """`tdg serve` on a free port: its process and its API."""
        process = self.start("tdg", "serve", *configs, "--port", 0, **options)
        try:
            said = "".join(takewhile(lambda line: not line.startswith("Ready"), process.stdout))
            assert said, process.stderr.read()
            yield process, Api(said.split()[1] + "/api")
        finally:
            process.terminate()
            process.wait(120)


def finish(process, status=0):
    out, err = process.communicate(timeout=300)
    assert process.returncode == status, f"exit {process.returncode}\n{out}\n{err}"
    assert "Traceback" not in out + err, out + err
    return subprocess.CompletedProcess(process.args, status, out, err)


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as listener:
        return listener.getsockname()[1]


def eventually(condition, seconds=120):
    """The first true value of `condition()`."""
    deadline = time.monotonic() + seconds
    while not (value := condition()):
        assert time.monotonic() < deadline, f"still false: {condition}"
        time.sleep(0.3)  # a condition may be a request, which takes the server's time
    return value


def listens(port):
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0


def manifest(folder):
    return json.loads((Path(folder) / "manifest.json").read_text(encoding="utf-8"))


def computed(manifest):
    """The stage words that did not come from the cache, in the pipeline's order."""
    words = {stage["name"].split()[0] for stage in manifest["stages"] if not stage["cached"]}
    return [word for word in STAGES if word in words]


def estimates(folder):
    return pq.read_table(Path(folder) / "coefficients.parquet")["estimate"].to_pylist()


def flow_runs(api, **conditions):
    return api.call("/flow_runs/filter", {"flow_runs": conditions, "sort": "START_TIME_ASC"})


def named(api, name):
    """The runs called `name` that have begun."""
    return flow_runs(api, name={"any_": [name]})


def of_run(api, kind, run):
    """The task_runs or artifacts of a flow run."""
    return api.call(f"/{kind}/filter", {"flow_runs": {"id": {"any_": [run["id"]]}}})


def start_deployment(api, name, /, **parameters):
    deployment = api.call(f"/deployments/name/{name}")
    return api.call(f"/deployments/{deployment['id']}/create_flow_run", {"parameters": parameters})


def ended(api, run):
    """A flow run, once it is over."""

    def final():
        latest = api.call(f"/flow_runs/{run['id']}")
        return latest["state_type"] in ("COMPLETED", "FAILED", "CRASHED", "CANCELLED") and latest

    return eventually(final)
