"""How long the commands take, start-up included."""

import socket
import subprocess
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from benchmarks.common import print_table
from benchmarks.datasets import CONFIGS
from benchmarks.scale import PLAIN_ENVIRONMENT, TDG, measured
from tdg import TensorDG, simulate


def rows(folder: Path, data: Path | None) -> Iterator[tuple[str, tuple[float, float]]]:
    yield "tdg --help", min(measured([*TDG, "--help"], folder) for _ in range(3))
    yield "tdg demo, first use", measured([*TDG, "demo"], folder)
    run, home = [*TDG, "run", CONFIGS / "simulation.toml"], folder / "home"
    with socket.create_server(("127.0.0.1", 0)) as listener:
        serve = [*TDG, "serve", "--port", str(listener.getsockname()[1])]
    environment = PLAIN_ENVIRONMENT | {"TDG_HOME": str(home)}
    with subprocess.Popen(serve, cwd=folder, env=environment, stdout=subprocess.PIPE) as server:
        try:
            assert server.stdout and any(line.startswith(b"Ready") for line in server.stdout)
            yield "tdg run on a running server", measured(run, folder, home)
            yield (
                "the same, fully cached (slowest of 3)",
                max(measured(run, folder, home) for _ in range(3)),
            )
        finally:
            server.terminate()
    if data:
        soy = [*TDG, "run", CONFIGS / "soy.toml", "--data", data.resolve() / "soynam.parquet"]
        yield "tdg run on soy, with its own server", measured(soy, folder)


def library_row() -> list[Any]:
    truth = simulate()
    table, began = truth.table(response=False), time.perf_counter()
    TensorDG(truth.groups).fit(table, truth.y)
    return [
        "TensorDG.fit at the paper's default setting",
        f"{time.perf_counter() - began:.2f}",
        "–",
    ]


def report(data: Path | None) -> None:
    with tempfile.TemporaryDirectory() as folder:
        found = [[name, *(f"{v:.2f}" for v in values)] for name, values in rows(Path(folder), data)]
    print_table("Commands", ["command", "seconds", "peak GB"], [*found, library_row()])
