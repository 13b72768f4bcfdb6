"""The screening solver beside its peers, at equal objective and threads."""

import json
import os
import queue
import subprocess
import tempfile
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
from threadpoolctl import threadpool_limits

from benchmarks import datasets, peers
from benchmarks.common import print_table
from tdg import GroupLassoScreen, simulate
from tdg.design.scaling import pooled_scaling
from tdg.estimators.inputs import labelled
from tdg.screening import group_lasso, penalty
from tdg.settings import Settings
from tdg.stages.ingest import ingest
from tdg.table.frames import column_names

PEERS = ("adelie", "skglm", "celer", "group-lasso")
SLACK = 1e-6  # a peer has solved the problem within this share of tdg's objective
CASES: dict[str, tuple[dict[str, Any], Any]] = {  # options of simulate, and λ / λ_max
    "p = 2,000": ({}, [0.2]),
    "p = 20,000": ({"features": 20_000}, [0.2]),
    "correlation 0.9": ({"correlation": 0.9}, [0.2]),
    "small λ": ({}, [0.05]),
    "path of 20 λ": ({}, np.geomspace(0.95, 0.1, 20)),
}


def best_time(function: Callable[[], Any], repeats: int = 5) -> tuple[float, Any]:
    times: list[float] = []
    while len(times) < repeats and sum(times) < 5:
        began = time.process_time()
        result = function()
        times.append(time.process_time() - began)
    return min(times), result


def timed_peer(python: str, peer: str, problem: Path, cap: float) -> float | None:
    """Its best time to reach the objective; None if a solve outlasted `cap` seconds first."""
    limits = {f"{name}_NUM_THREADS": str(peers.THREADS) for name in ("OMP", "OPENBLAS", "NUMBA")}
    command = [python, "-W", "ignore", peers.__file__, peer, str(problem)]
    with subprocess.Popen(
        command, stdout=subprocess.PIPE, text=True, env=os.environ | limits
    ) as run:
        lines: queue.Queue[str | None] = queue.Queue()
        threading.Thread(target=lambda: [*map(lines.put, run.stdout), lines.put(None)]).start()
        if lines.get() is None:
            raise RuntimeError(f"{peer} did not start in {python}")
        times: list[float] = []
        try:
            while sum(times) < 5 and (line := lines.get(timeout=cap)):
                times += [solve["seconds"]] if (solve := json.loads(line))["solved"] else []
        except queue.Empty:
            pass
        else:
            if not times:
                raise RuntimeError(f"{peer} ended without reaching the objective")
        finally:
            run.kill()
    return min(times, default=None)


def own_times(x: Any, y: Any, groups: Any, shares: Any, plain: bool) -> tuple[Any, ...]:
    """Three times, the penalties, and the coefficients at the last of them.

    The times are of the solver alone, of the public `fit` or `path`, and of that at the loosest
    tolerance which meets the peers' goal.
    """
    options = {"fit_intercept": not plain, "standardize": not plain}
    rows = labelled(x, y, None, column_names(x), groups, None)
    cohort = ingest(Settings(fit_intercept=not plain), *rows)
    scaling, active = pooled_scaling(cohort.design, **options), np.ones(len(cohort.cells), bool)
    alphas = group_lasso.Problem(cohort.design, scaling, active).alpha_max * np.array(shares)

    def solve(tolerance: float = group_lasso.TOLERANCE) -> Any:
        problem = group_lasso.Problem(cohort.design, scaling, active)
        return [*penalty.path(problem, alphas, partial(group_lasso.solve, tolerance=tolerance))][-1]

    def objective(solution: Any) -> float:
        problem = group_lasso.Problem(cohort.design, scaling, active)
        v = np.column_stack([solution.coef, -np.ones(len(active))])
        squares = np.einsum("gi,gij,gj->", v, problem.grams(solution.columns), v)
        return float(squares / problem.total + solution.alpha * solution.norms.sum())

    def public(tolerance: float = group_lasso.TOLERANCE) -> Any:
        screen = GroupLassoScreen(groups, float(alphas[0]), tol=tolerance, **options)
        if len(alphas) == 1:
            return screen.fit(x, y).coef_
        return screen.path(x, y, alphas=alphas)[1][..., -1]

    (solver, solution), (whole, coef) = best_time(solve), best_time(public)
    assert solution.converged
    goal = objective(solution) * (1 + SLACK)
    loosest = next(t for t in np.logspace(-2, -9, 8) if objective(solve(t)) <= goal)
    return solver, whole, best_time(partial(public, loosest))[0], alphas, coef


def case_times(name: str, python: str, rivals: Sequence[str], cap: float) -> list[Any]:
    """The active features, the time of one pass, tdg's three times, and that of each rival."""
    options, shares = CASES[name]
    truth = simulate(**{"features": 2_000, "rows": 150, "sparsity": 20} | options)
    x, y = truth.x.reshape(55, 150, -1), truth.y.reshape(55, 150)
    one_pass = best_time(lambda: y[:, None, :] @ x, 20)[0]
    matrix = np.column_stack([truth.cells, truth.x])
    *own, alphas, coef = own_times(matrix, truth.y, [0, 1], shares, plain=True)
    with tempfile.TemporaryDirectory() as folder:
        goal, problem = peers.objective(x, y, coef, alphas[-1]) * (1 + SLACK), Path(folder, "p.npz")
        np.savez(problem, x=x, y=y, alphas=alphas, goal=goal)
        theirs = [timed_peer(python, peer, problem, cap) for peer in rivals]
    return [coef.any(axis=0).sum(), one_pass, *own, *theirs]


def case_row(name: str, python: str, rivals: Sequence[str], cap: float) -> list[Any]:
    asked = [peer for peer in rivals if peer == "adelie" or name.startswith("p =")]
    active, one_pass, *times = case_times(name, python, asked, cap)
    own, shown = times[:3], {}
    for peer, seconds in zip(asked, times[3:], strict=True):
        over, seconds = ("", seconds) if seconds else ("> ", cap)
        ratios = ", ".join(f"{seconds / ours:,.1f}×" for ours in own)
        shown[peer] = f"{over}{seconds:.3g} ({over}{ratios})"
    return [name, active, *_passes(one_pass, own), *(shown.get(peer, "–") for peer in rivals)]


def soy_row(folder: Path) -> list[Any]:
    data = datasets.load("soy", folder)
    markers = data.x.drop(columns=data.groups)
    one_pass = best_time(partial(np.matmul, data.y.to_numpy(), markers.to_numpy(np.float64)))[0]
    table = pa.Table.from_pandas(data.x[data.groups].join(markers.astype("Int8")))
    *own, _, coef = own_times(table, data.y, data.groups, [0.7], plain=False)
    times = _passes(one_pass, own)
    return ["soy, λ = 0.7 λ_max", coef.any(axis=0).sum(), *times]


def _passes(one_pass: float, times: list[float]) -> list[str]:
    return [f"{one_pass:.2g}", *(f"{t:.3g} ({t / one_pass:.1f} passes)" for t in times)]


def report(python: str, folder: Path | None, rivals: Sequence[str], cap: float) -> None:
    def rows() -> Iterator[list[Any]]:
        yield from (case_row(name, python, rivals, cap) for name in CASES)
        yield from [[*soy_row(folder), *"–" * len(rivals)]] if folder else []

    title = "Screening in CPU seconds; for a peer, also as a multiple of each of tdg's three times"
    header = [
        "case",
        "active",
        "one pass",
        "solver",
        "fit or path",
        "at the peers' accuracy",
        *rivals,
    ]
    with threadpool_limits(peers.THREADS):
        print_table(title, header, rows())
