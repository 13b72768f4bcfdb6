"""Time and peak memory on tall and wide files."""

import os
import resource
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import psutil
import pyarrow as pa
import pyarrow.parquet as pq

from benchmarks.common import print_table
from tdg.simulation import body_and_arms, planted_tensor

TDG = [sys.executable, "-m", "tdg_flows"]
COHORT = ["--data", "data.parquet", "--response", "y", "--groups", "g1,g2"]
SCAN = """
import sys, numpy as np, pyarrow.parquet as pq
file, gram = pq.ParquetFile(sys.argv[1]), 0
for batch in file.iter_batches(columns=[name for name in file.schema.names if name[0] == "x"]):
    x = np.array([column.to_numpy() for column in batch.columns])
    gram += x @ x.T
"""
PREFECT_QUIET = {
    "PREFECT_LOGGING_HANDLERS_CONSOLE_LEVEL": "CRITICAL",
    "PREFECT_SERVER_ANALYTICS_ENABLED": "false",
    "DO_NOT_TRACK": "1",
}
PLAIN_ENVIRONMENT = {k: v for k, v in os.environ.items() if not k.startswith("PREFECT_")}


def write_cohort(
    path: Path, rows: int, features: int, kind: str = "float64", levels: int = 8
) -> None:
    """The paper's pattern, rows in random order, with 20 true features. "list" packs float32."""
    rng = np.random.default_rng(0)
    observed = np.argwhere(body_and_arms((levels, levels), 5 * levels // 8, 5 * levels // 8))
    coef, writer = planted_tensor((20, levels, levels), (6, 3, 3), rng), None
    step = min(1_000_000, 140_000_000 // features)
    for size in np.diff([*range(0, rows, step), rows]):
        cells = observed[rng.permutation(size) % len(observed)]
        if kind == "int8":
            x = rng.integers(-1, 2, (features, size), np.int8)
        else:
            x = rng.standard_normal((features, size), np.dtype(kind.replace("list", "float32")))
        y = (x[:20] * coef[:, *cells.T]).sum(axis=0) + rng.standard_normal(size)
        columns = {"g1": cells[:, 0], "g2": cells[:, 1], "y": y}
        if kind == "list":
            columns["x"] = pa.FixedSizeListArray.from_arrays(pa.array(x.T.ravel()), features)
        else:
            columns |= {f"x{j}": column for j, column in enumerate(x)}
        table = pa.table(columns)
        writer = writer or pq.ParquetWriter(path, table.schema, use_dictionary=kind == "int8")
        writer.write_table(table)
    assert writer is not None
    writer.close()


class Cost(NamedTuple):
    """Of a process and its children. The peak of resident memory is sampled every 50 ms."""

    seconds: float
    cpu_seconds: float
    peak_gb: float

    def shown(self) -> list[str]:
        return [f"{value:.2f}" for value in self]


def measured(command: list[Any], folder: Path, home: Path | None = None, **variables: str) -> Cost:
    def cpu_seconds() -> float:
        usage = resource.getrusage(resource.RUSAGE_CHILDREN)
        return usage.ru_utime + usage.ru_stime

    with tempfile.TemporaryDirectory(dir=folder) as fresh:
        environment = PLAIN_ENVIRONMENT | {"TDG_HOME": str(home or fresh)} | variables
        began, used, peak = time.perf_counter(), cpu_seconds(), 0
        process = psutil.Popen(command, cwd=folder, env=environment, stdout=subprocess.DEVNULL)
        while process.poll() is None:
            try:
                family = [process, *process.children(recursive=True)]
                peak = max(peak, sum(member.memory_info().rss for member in family))
                process.wait(0.05)
            except psutil.Error:
                pass
        seconds = time.perf_counter() - began
        if process.wait():
            raise RuntimeError(f"{command} failed")
        return Cost(seconds, cpu_seconds() - used, peak / 1e9)


def fit(folder: Path, *flags: str) -> Cost:
    return measured([*TDG, "run", *COHORT, *flags], folder)


def large_files(folder: Path) -> Iterator[list[Any]]:
    def direct(*arguments: str) -> Cost:
        return measured([*TDG, *arguments, "--direct"], folder)

    predict = ["predict", "runs/data", "data.parquet", "--out", "out.parquet"]
    write_cohort(folder / "data.parquet", 10_000_000, 50)
    runs = {
        "bare pyarrow scan for X'X": measured([sys.executable, "-c", SCAN, "data.parquet"], folder),
        "run --direct": fit(folder, "--direct"),
        "run, starting its own Prefect server": fit(folder),
        "predict --direct": direct(*predict),
        "transfer --direct": direct("transfer", "runs/data", "data.parquet"),
        "evaluate --direct --smallest 5": direct("evaluate", *COHORT, "--smallest", "5"),
    }
    yield from (["10,000,000 × 50", name, *cost.shown()] for name, cost in runs.items())
    for kind in ("int8", "float32", "list"):
        write_cohort(folder / "data.parquet", 8_250, 50_000, kind)
        runs = {"run --direct": fit(folder, "--direct")}
        if kind == "float32":
            runs["predict --direct"] = direct(*predict)
            runs["predict --direct --columns g1,g2"] = direct(*predict, "--columns", "g1,g2")
        yield from ([f"8,250 × 50,000, {kind}", name, *cost.shown()] for name, cost in runs.items())


def on_workers(folder: Path, workers: int) -> list[float]:
    """Seconds of `ingest` and of the command, and CPU seconds of the busiest of the `workers`."""
    from distributed import Client, LocalCluster

    from tdg.store.runs import open_run

    loopback = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    quiet = PREFECT_QUIET | {"PREFECT_HOME": str(folder / "prefect")}
    with (
        LocalCluster(
            env=quiet,
            n_workers=workers,
            threads_per_worker=1,
            worker_dashboard_address="127.0.0.1:0",
            **loopback,
        ) as cluster,
        Client(cluster) as client,
    ):
        client.run(
            exec, "import tdg_tasks.workflows, tdg_tasks.execution.wrapping"
        )  # as on a warm cluster
        before = client.run(time.process_time)
        cost = fit(folder, "--dask", cluster.scheduler_address)
        busiest = max(now - before[name] for name, now in client.run(time.process_time).items())
    stages = open_run(folder / "runs" / "data").manifest["stages"]
    return [stages[0]["seconds"], cost.seconds, busiest]


def workers_report() -> None:
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        write_cohort(folder / "data.parquet", 10_000_000, 50)
        rows = ([workers, *on_workers(folder, workers), os.getloadavg()[0]] for workers in (1, 2))
        header = ["workers", "ingest", "command", "busiest worker's CPU", "load average"]
        print_table("10,000,000 × 50 on Dask, in seconds", header, rows)


def report() -> None:
    with tempfile.TemporaryDirectory() as folder:
        header = ["file", "command", "seconds", "CPU seconds", "peak GB"]
        print_table("Large files, method auto, empty cache", header, large_files(Path(folder)))
