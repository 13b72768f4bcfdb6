"""Transfer from `auto` where it could do harm, and to a new level, in simulation."""

import argparse
from dataclasses import replace
from typing import Any

import numpy as np

from benchmarks.common import print_table, side_by_side
from tdg import TensorDG, simulate
from tdg.evaluation import cell_lasso, tle
from tdg.simulation import Simulation, draw_rows

ROWS = 150  # of the target, in all


def target(truth: Simulation, coef: Any, cells: list[tuple[int, int]], seed: int) -> Simulation:
    labels = np.repeat(cells, ROWS // len(cells), axis=0)
    x, y = draw_rows(coef, labels, np.random.default_rng([seed, 1]))
    return replace(truth, cells=labels, x=x, y=y)


def one_cell(seed: int) -> dict[tuple[str, str], tuple[float, float]]:
    truth, errors = simulate(seed=seed), {}
    source = TensorDG(truth.groups).fit(truth.table(response=False), truth.y)
    unrelated = np.random.default_rng([seed, 2]).standard_normal(60)
    for name, gamma in {
        "no shift": truth.coef[:, 7, 7],
        "unrelated, 3 real features": unrelated * (np.arange(60) < 3),
        "unrelated, 60 real features": unrelated,
    }.items():
        rows = target(truth, np.tile(gamma[:, None, None], (8, 8)), [(7, 7)], seed)
        adapted = source.transfer(rows.table(response=False), rows.y).coef_[:, 7, 7]
        rival, fit = ("the untransferred model", source.coef_[:, 7, 7])
        if name != "no shift":
            rival, fit = ("a Lasso on the target", cell_lasso(rows.x, rows.y))
        errors[name, rival] = tle(adapted, gamma), tle(fit, gamma)
    return errors


def new_level(seed: int) -> dict[tuple[str, str], tuple[float, float]]:
    """The pooled model is given the source's rows and the target's."""
    truth = simulate(body=8, seed=seed)
    known, rows = truth.cells[:, 0] < 7, target(truth, truth.coef, [(7, 0), (7, 1), (7, 2)], seed)
    x, y = truth.table(response=False).filter(known), truth.y[known]
    adapted = TensorDG(truth.groups).fit(x, y).transfer(rows.table(response=False), rows.y)
    both = np.vstack([np.asarray(x), np.asarray(rows.table(response=False))])
    pooled = TensorDG([0, 1], "pooled", cv=0).fit(both, np.append(y, rows.y))
    ours, theirs = (tle(m.coef_[:, 7, 3:], truth.coef[:, 7, 3:]) for m in (adapted, pooled))
    return {("a new level in 3 cells: its other 5", "the pooled model"): (ours, theirs)}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--draws", type=int, default=30)
    draws, rows = parser.parse_args().draws, []
    for experiment in (one_cell, new_level):
        results = side_by_side(experiment, range(draws))
        for name, rival in results[0]:
            ours, theirs = np.mean([result[name, rival] for result in results], axis=0)
            rows.append([name, ours, rival, theirs, ours / theirs])
    header = ["target", "transfer", "against", "its error", "ratio"]
    print_table(f"Mean TLE over {draws} draws, with {ROWS} target rows", header, rows)


if __name__ == "__main__":
    main()
