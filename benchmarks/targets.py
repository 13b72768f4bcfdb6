"""The whole fit beside glmer and an earlier version, screening beside adelie, and growth.

Times are CPU seconds on one thread, so that a ratio holds on a busy machine too.
"""

import os
import shutil
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy import special
from threadpoolctl import threadpool_limits

from benchmarks import scale, solver
from benchmarks.common import print_table
from tdg import TensorDG, simulate

Row = tuple[str, float, float]  # what is compared, tdg's seconds and the other's
Fit = Callable[[], Any]
ROOT = Path(__file__).parents[1]
ONE_THREAD = {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
DRAWS = 3
GLMER = """
suppressMessages(library(lme4))
given <- commandArgs(TRUE); rows <- read.csv(given[1])
cat(system.time(glmer(as.formula(given[2]), rows, binomial))[["user.self"]])
"""
FORMULAS = {
    "random intercepts": "(1 | g1) + (1 | g2) + (1 | g1:g2)",
    "random slopes too": "(x1 + x2 + x3 || g1) + (x1 + x2 + x3 || g2) + (1 | g1:g2)",
}
PAPER = """
import sys, time, warnings
from tdg import TensorDG, simulate
warnings.simplefilter("ignore")
truth, times = simulate(seed=int(sys.argv[1])), []
x = truth.table(response=False)
for _ in range(2):
    began = time.process_time()
    TensorDG(truth.groups).fit(x, truth.y)
    times.append(time.process_time() - began)
print(min(times))
"""


def poll(shape: Sequence[int], rows: int, seed: int = 0) -> pd.DataFrame:
    """Yes/no answers with three features. The first group column has levels of unequal size."""
    rng, coef = np.random.default_rng(seed), np.array([0.0, 0.5, -0.4, 0.3])
    shares, x = rng.lognormal(0, 0.9, shape[0]), rng.standard_normal((rows, 3))
    frame = pd.DataFrame(x, columns=["x1", "x2", "x3"])
    for t, size in enumerate(shape):
        frame[f"g{t + 1}"] = level = rng.choice(size, rows, p=None if t else shares / shares.sum())
        coef = coef + rng.normal(0, [0.5, 0.15, 0.15, 0.15], (size, 4))[level]
    return frame.assign(y=rng.binomial(1, special.expit(coef[:, 0] + np.vecdot(coef[:, 1:], x))))


def poll_fit(shape: Sequence[int], rows: int, seed: int = 0) -> Fit:
    frame, groups = poll(shape, rows, seed), [f"g{t + 1}" for t in range(len(shape))]
    return partial(TensorDG(groups, family="binomial").fit, frame.drop(columns="y"), frame.y)


def planted_fit(**options: Any) -> Fit:
    truth = simulate(**options)
    x = np.column_stack([truth.cells, truth.x])
    return partial(TensorDG([0, 1]).fit, x, truth.y)


def subjects_fit(subjects: int) -> Fit:
    """Each subject is in all nine cells, with 500 markers in a table of their own."""
    rng = np.random.default_rng(0)
    calls = pd.DataFrame(rng.integers(0, 3, (subjects, 500), np.int8)).add_prefix("m")
    index = pd.MultiIndex.from_product([range(3), range(3), range(subjects)], names=[*"abc"])
    rows, value = index.to_frame(index=False), calls.to_numpy() @ rng.normal(0, 0.05, 500)
    model = TensorDG(["a", "b"], subject="c", subject_features=calls.assign(c=calls.index))
    return partial(model.fit, rows, value[rows.c] + rng.standard_normal(len(rows)))


def seconds(fit: Fit) -> float:
    began = time.process_time()
    fit()
    return time.process_time() - began


def printed(command: Sequence[Any], folder: Path, **variables: str) -> float:
    """The number that a command prints."""
    environment = os.environ | ONE_THREAD | variables
    done = subprocess.run(command, cwd=folder, env=environment, capture_output=True, check=True)
    return float(done.stdout)


def importing(checkout: Path) -> str:
    return os.pathsep.join(str(checkout.resolve() / part) for part in ("", "flows", "tasks"))


def polls(folder: Path) -> Iterator[Row]:
    if not shutil.which("Rscript"):
        print("The poll is left out: it needs R with lme4.", file=sys.stderr)
        return
    poll_fit((3, 3), 200)()  # the first fit imports
    (folder / "glmer.R").write_text(GLMER)
    times = []
    for seed in range(DRAWS):
        poll((50, 4), 1_500, seed).to_csv(folder / "poll.csv", index=False)
        glmer = ["Rscript", "glmer.R", "poll.csv"]
        theirs = [printed([*glmer, f"y ~ x1 + x2 + x3 + {f}"], folder) for f in FORMULAS.values()]
        times.append([seconds(poll_fit((50, 4), 1_500, seed)), *theirs])
    ours, *theirs = np.mean(times, axis=0)
    for name, glmer_seconds in zip(FORMULAS, theirs, strict=True):
        yield f"poll; glmer with {name}", ours, glmer_seconds


def paper(folder: Path, baseline: Path) -> Iterator[Row]:
    times = [
        [
            printed([sys.executable, "-c", PAPER, str(seed)], folder, PYTHONPATH=importing(code))
            for code in (ROOT, baseline)
        ]
        for seed in range(DRAWS)
    ]
    yield "the paper's default; the baseline", *np.mean(times, axis=0)


def wide(folder: Path, baseline: Path) -> Iterator[Row]:
    scale.write_cohort(folder / "data.parquet", 5_500, 20_000, "int8")
    command = [*scale.TDG, "run", *scale.COHORT, "--direct"]
    costs = []
    for code in (ROOT, baseline):
        costs.append(scale.measured(command, folder, PYTHONPATH=importing(code), **ONE_THREAD))
        shutil.rmtree(folder / "runs")
    yield "run --direct on 5,500 × 20,000 int8; the baseline", *(c.cpu_seconds for c in costs)


def screening(python: str) -> Iterator[Row]:
    for name in ("p = 2,000", "path of 20 λ"):
        *_, ours, adelie = solver.case_times(name, python, ["adelie"], cap=60)
        yield f"screening, {name}; adelie", ours, adelie or np.inf


def growth() -> Iterator[Row]:
    sizes: dict[str, Callable[[int], Fit]] = {
        "165,000 rows of 20 features": lambda k: planted_fit(features=20, rows=3_000 * k),
        "1,000 features of 5,500 rows": lambda k: planted_fit(
            features=1_000 * k, rows=100, sparsity=20
        ),
        "200 subjects in 9 cells": lambda k: subjects_fit(200 * k),
        "64 cells of 150 rows": lambda k: planted_fit(
            features=20, rows=150, levels=(8, 8 * k), body=8 * k, arms=8 * k
        ),
        "a poll of 25 × 10 × 4 cells, then 50 × 20 × 10, with 3 rows each": lambda k: poll_fit(
            (25, 10, 4) if k == 1 else (50, 20, 10), 3_000 * k
        ),
    }
    for name, sized in sizes.items():
        yield name, seconds(sized(1)), seconds(sized(10))


def report(parts: Sequence[str], baseline: Path | None, peers: Callable[[], str]) -> None:
    """Those of the `parts` that need a `baseline` checkout are left out without one."""

    def compared(folder: Path) -> Iterator[Row]:
        yield from polls(folder) if "poll" in parts else ()
        yield from paper(folder, baseline) if baseline and "paper" in parts else ()
        yield from wide(folder, baseline) if baseline and "wide" in parts else ()
        yield from screening(peers()) if "adelie" in parts else ()

    def shown(rows: Iterator[Row]) -> Iterator[list[str]]:
        return ([name, f"{a:.3g}", f"{b:.3g}", f"{b / a:.1f}"] for name, a, b in rows)

    with tempfile.TemporaryDirectory() as name, threadpool_limits(1):
        folder = Path(name)
        if {"poll", "paper", "wide", "adelie"} & set(parts):
            header = ["work; the other", "tdg", "the other", "the other over tdg"]
            print_table("CPU seconds on one thread", header, shown(compared(folder)))
        if "growth" in parts:
            header = ["size", "CPU seconds", "at ten times the size", "ratio"]
            print_table("Growth of TensorDG.fit", header, shown(growth()))
        if "memory" in parts:
            scale.write_cohort(folder / "data.parquet", 10_000_000, 50)
            command = [*scale.TDG, "run", *scale.COHORT, "--direct"]
            cost = scale.measured(command, folder, **ONE_THREAD)
            header = ["seconds", "CPU seconds", "peak GB"]
            print_table("run --direct on 10,000,000 × 50, one thread", header, [cost.shown()])
