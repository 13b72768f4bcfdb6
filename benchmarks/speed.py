"""Every figure of docs/performance.md. It needs an idle machine and 10 GB of temporary disk."""

import argparse
import subprocess
import venv
from pathlib import Path

from benchmarks import commands, scale, solver, targets

TARGETS = ("poll", "paper", "wide", "adelie", "growth", "memory")
PARTS = (*TARGETS, "solver", "scale", "dask", "commands")
PEERS = ("adelie==1.1.52", "skglm", "celer", "group-lasso")


def peer_python(folder: Path) -> str:
    """An environment with the peer solvers, made on first use."""
    python = str(folder / "bin" / "python")
    if not (folder / "ready").exists():
        venv.create(folder, with_pip=True)
        subprocess.run([python, "-m", "pip", "install", "--quiet", *PEERS], check=True)
        (folder / "ready").touch()
    return python


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=("targets", *PARTS), default=PARTS)
    parser.add_argument("--baseline", type=Path, help="a checkout of an earlier version")
    parser.add_argument("--data", type=Path, help="the folder with soynam.parquet")
    parser.add_argument("--peers", type=Path, default=Path(".venv-peers"), help="their environment")
    parser.add_argument("--rivals", nargs="*", choices=solver.PEERS, default=solver.PEERS)
    parser.add_argument("--cap", type=float, default=20, help="seconds for one solve by a peer")
    arguments = parser.parse_args()
    parts = TARGETS if "targets" in arguments.only else arguments.only
    targets.report(parts, arguments.baseline, lambda: peer_python(arguments.peers))
    if "solver" in arguments.only:
        solver.report(peer_python(arguments.peers), arguments.data, arguments.rivals, arguments.cap)
    if "scale" in arguments.only:
        scale.report()
    if "dask" in arguments.only:
        scale.workers_report()
    if "commands" in arguments.only:
        commands.report(arguments.data)


if __name__ == "__main__":
    main()
