"""Means, contrasts and plans against planted truth, and held-out cells' means against rows."""

import argparse
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks import datasets
from benchmarks.common import print_table, side_by_side
from tdg import CellSplit, TensorDG, simulate
from tdg.simulation import Simulation, draw_rows

SETTINGS: dict[str, dict[str, Any]] = {
    "p = 10, n = 100": {"features": 10, "rows": 100},
    "p = 300, n = 40, 10 real": {"features": 300, "sparsity": 10, "rows": 40},
}
PAIRS = 40  # of cells, in each draw
PLANNED = 0.1  # of the rows so far


def drawn(coef: Any, cells: Any, rng: Any) -> tuple[Any, Any]:
    """Rows whose features have the mean 0.5, so that the cells' means differ."""
    x, y = draw_rows(coef, cells, rng)
    return x + 0.5, y + 0.5 * coef.sum(axis=0)[*cells.T]


def fit(truth: Simulation) -> TensorDG:
    return TensorDG(truth.groups).fit(truth.table(response=False), truth.y)


def errors(options: dict[str, Any], seed: int) -> dict[str, Any]:
    """(Error, stated error, covered) of each kind of answer. Levels 1 and 2 of g1 are alike."""
    truth, rng = simulate(**options, seed=seed), np.random.default_rng([seed, 1])
    coef = truth.coef.copy()
    coef[:, 1] = coef[:, 0]
    x, y = drawn(coef, truth.cells, rng)
    model, means = fit(replace(truth, x=x, y=y)), np.tensordot(x.mean(axis=0), coef, 1)
    found: dict[str, list[Any]] = {}

    def record(name: str, answer: Any, estimate: str, true: float) -> None:
        covered = answer.lower <= true <= answer.upper
        found.setdefault(name, []).append([answer[estimate] - true, answer.std_error, covered])

    for (_, row), cell in zip(model.cell_means().iterrows(), np.ndindex(means.shape), strict=True):
        record(
            f"means, {'observed' if truth.observed[cell] else 'unseen'}", row, "mean", means[cell]
        )
    for (_, row), true in zip(
        model.cell_means(by="g1").iterrows(), means.mean(axis=1), strict=True
    ):
        record("means of levels", row, "mean", true)
    real = np.flatnonzero(coef.any(axis=(1, 2)) & model.support_)
    for name, mask in (("observed", truth.observed), ("unseen", ~truth.observed)):
        for _ in range(PAIRS):
            (a, b), j = rng.choice(np.argwhere(mask), 2, replace=False), rng.choice(real)
            cells = tuple(a + 1), tuple(b + 1)
            record(
                f"contrasts, {name}",
                model.contrast(*cells).iloc[0],
                "estimate",
                means[*a] - means[*b],
            )
            answer = model.contrast(*cells, term=truth.features[j]).iloc[0]
            record(f"contrasts of a slope, {name}", answer, "estimate", coef[j, *a] - coef[j, *b])
    for level in range(1, means.shape[1] + 1):
        record(
            "contrasts with no true difference",
            model.contrast((1, level), (2, level)).iloc[0],
            "estimate",
            0,
        )
    return found


def plan_gains(unshared: float, seed: int) -> list[float]:
    """The error now, and its fall: as predicted, with the plan, and with rows spread evenly."""
    truth = simulate(features=10, rows=60, imbalance=1.0, unshared=unshared, seed=seed)
    model, rng = fit(truth), np.random.default_rng([seed, 2])
    budget, cells = round(PLANNED * len(truth.y)), np.argwhere(np.ones_like(truth.observed))
    plan = model.plan(budget)

    def error(fitted: TensorDG) -> float:
        return float(
            (np.square(fitted.coef_ - truth.coef).sum(axis=0) + fitted.intercept_**2).mean()
        )

    def error_with(more: Any) -> float:
        x, y = draw_rows(truth.coef, more, rng)
        rows = {"cells": np.vstack([truth.cells, more]), "x": np.vstack([truth.x, x])}
        return error(fit(replace(truth, **rows, y=np.append(truth.y, y))))

    planned = np.repeat(plan[truth.groups].to_numpy() - 1, plan.rows, axis=0)
    now, predicted = error(model), plan.attrs["mse_before"] - plan.attrs["mse_after"]
    evenly = rng.permutation(cells)[np.arange(budget) % len(cells)]
    return [now, predicted, now - error_with(planned), now - error_with(evenly)]


def held_out_means(folder: Path | None, name: str) -> list[Any]:
    """A cell's rows have a sampling error of their own, which is added to the stated one."""
    data, scores = datasets.load(name, folder), []
    for train, test in CellSplit(data.groups).split(data.x):
        model = TensorDG(data.groups).fit(data.x.iloc[train], data.y.iloc[train])
        rows = data.x.iloc[test]
        means = model.cell_means(rows, own_rows=True).set_index(data.groups)
        residual = (data.y.iloc[test] - model.predict(rows)).groupby([rows[g] for g in data.groups])
        stated = np.hypot(means.std_error, residual.sem())
        scores += list((residual.mean() / stated).dropna())
    return [
        name,
        len(scores),
        f"{np.mean(np.abs(scores) < 1.96):.0%}",
        float(np.sqrt(np.mean(np.square(scores)))),
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--draws", type=int, default=100, help="errors within one are alike")
    parser.add_argument("--only", nargs="+", default=["answers", "plan", "real"])
    arguments = parser.parse_args()
    seeds = range(arguments.draws)
    for name, options in SETTINGS.items() if "answers" in arguments.only else ():
        draws, rows = side_by_side(partial(errors, options), seeds), []
        for kind in draws[0]:
            error, stated, covered = np.vstack([draw[kind] for draw in draws]).T
            rows.append(
                [kind, f"{covered.mean():.1%}", np.sqrt(np.mean(stated**2) / np.mean(error**2))]
            )
        print_table(
            f"{name}, {len(seeds)} draws", ["answer", "95% covers", "stated / true error"], rows
        )
    if "plan" in arguments.only:
        header = [
            "unshared",
            "mean squared error",
            "predicted gain",
            "with the plan",
            "spread evenly",
        ]
        rows = [
            [
                share,
                *(
                    f"{v:.4f}"
                    for v in np.mean(side_by_side(partial(plan_gains, share), seeds), axis=0)
                ),
            ]
            for share in (0.0, 0.1)
        ]
        print_table(f"{PLANNED:.0%} more rows, {len(seeds)} draws", header, rows)
    if "real" in arguments.only:
        header = ["data", "held-out cells", "within 1.96 s.e.", "true / stated error"]
        names = ["diamonds", "flights", "GSSvocab"]
        print_table(
            "Held-out cells' means", header, side_by_side(partial(held_out_means, None), names)
        )


if __name__ == "__main__":
    main()
