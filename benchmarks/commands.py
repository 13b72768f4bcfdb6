"""How long the commands take, start-up included."""

import socket
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

from benchmarks.common import print_table
from benchmarks.datasets import CONFIGS
from benchmarks.scale import PLAIN_ENVIRONMENT, PREFECT_QUIET, TDG, Cost, measured
from tdg.store.runs import open_run

EMPTY_FLOW = """
import sys
from prefect import flow, task

@task
def nothing(): pass

@flow
def empty():
    for future in [nothing.submit() for _ in range(int(sys.argv[1]))]:
        future.result()

empty()
"""


def on_a_server(folder: Path) -> Iterator[tuple[str, Cost]]:
    run, home = [*TDG, "run", CONFIGS / "simulation.toml"], folder / "home"
    with socket.create_server(("127.0.0.1", 0)) as listener:
        port = listener.getsockname()[1]
    serve, environment = (
        [*TDG, "serve", "--port", str(port)],
        PLAIN_ENVIRONMENT | {"TDG_HOME": str(home)},
    )
    prefect = {
        "PREFECT_API_URL": f"http://127.0.0.1:{port}/api",
        "PREFECT_HOME": str(folder / "prefect"),
        **PREFECT_QUIET,
    }
    with subprocess.Popen(serve, cwd=folder, env=environment, stdout=subprocess.PIPE) as server:
        try:
            assert server.stdout and any(line.startswith(b"Ready") for line in server.stdout)
            yield "tdg run on a running server", measured(run, folder, home)
            tasks = len(open_run(folder / "runs" / "simulation").manifest["stages"])
            (folder / "empty.py").write_text(EMPTY_FLOW)
            empty = [sys.executable, "empty.py", str(tasks)]
            pairs = [
                (measured(run, folder, home), measured(empty, folder, **prefect)) for _ in range(3)
            ]
            cached, bare = (sorted(costs)[1] for costs in zip(*pairs, strict=True))
            yield "the same, fully cached (median of 3)", cached
            yield f"an empty flow of as many tasks, {tasks} (median of 3)", bare
        finally:
            server.terminate()


def rows(folder: Path, data: Path | None) -> Iterator[tuple[str, Cost]]:
    yield "tdg --help", min(measured([*TDG, "--help"], folder) for _ in range(3))
    yield "tdg demo, first use", measured([*TDG, "demo"], folder)
    yield from on_a_server(folder)
    if data:
        soy = [*TDG, "run", CONFIGS / "soy.toml", "--data", data.resolve() / "soynam.parquet"]
        yield "tdg run on soy, with its own server", measured(soy, folder)


def report(data: Path | None) -> None:
    with tempfile.TemporaryDirectory() as folder:
        found = [[name, *cost.shown()] for name, cost in rows(Path(folder), data)]
    header = ["command", "seconds", "CPU seconds", "peak GB"]
    print_table("Commands", header, found)
