"""Small cells and weak signal: tdg beside the paper, a pooled Lasso and the known support."""

import argparse
import time
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from sklearn.linear_model import LassoCV

from benchmarks.common import print_table, side_by_side
from tdg import TensorDG, simulate
from tdg.evaluation import adge
from tdg.simulation import draw_rows

BASE: dict[str, Any] = {"features": 1_000, "sparsity": 20}
SWEEP = (10, 15, 25, 40, 80)
SETTINGS: dict[str, dict[str, Any]] = {f"n = {rows}": {"rows": rows} for rows in SWEEP} | {
    "n = 40, σ = 2": {"rows": 40, "noise": 2.0},
    "n = 15, half common": {"rows": 15, "common": 0.5},
    "n = 40, correlation 0.9": {"rows": 40, "correlation": 0.9},
    "n = 25, decaying slopes": {"rows": 25, "sparsity": 1_000, "decay": 1.0},
    "n = 25, t₃ noise": {"rows": 25, "noise_df": 3.0},
    "cells of about 5 to 200 rows": {"rows": 32, "imbalance": 0.8},
    "n = 25, nothing shared": {"rows": 25, "unshared": 1.0},
    "n = 15, all common": {"rows": 15, "common": 1.0},
}
RIVALS = ("tdg", "paper", "pooled Lasso", "known support", "zero")


def draw(options: dict[str, Any], seed: int) -> dict[str, float]:
    truth = simulate(**BASE | options, seed=seed)
    if options.get("decay"):  # as strong in all as 20 features are
        coef = truth.coef * np.sqrt(BASE["sparsity"] / len(truth.coef))
        x, y = draw_rows(coef, truth.cells, np.random.default_rng([seed, 2]))
        truth = replace(truth, coef=coef, x=x, y=y)
    x, strength = truth.table(response=False), np.square(truth.coef).sum(axis=(1, 2))
    known = np.sort(np.argsort(-strength)[: BASE["sparsity"]])
    began = time.process_time()
    auto = TensorDG(truth.groups).fit(x, truth.y)
    seconds = time.process_time() - began
    told = TensorDG(truth.groups, screening=False)
    told.fit(x.select([*truth.groups, *(truth.features[j] for j in known)]), truth.y)
    found = {name: np.zeros_like(truth.coef) for name in RIVALS} | {"tdg": auto.coef_}
    found["paper"] = TensorDG(truth.groups, "spectral", cv=0).fit(x, truth.y).coef_
    found["known support"][known] = told.coef_
    found["pooled Lasso"] += LassoCV(eps=0.03, alphas=20).fit(truth.x, truth.y).coef_[:, None, None]
    result = {name: adge(coef, truth.coef, truth.observed) for name, coef in found.items()}
    errors = {key: options[key] for key in ("correlation", "noise", "noise_df") if key in options}
    for name, mask in (("unseen", ~truth.observed), ("observed", truth.observed)):
        cells = np.argwhere(mask).repeat(2_000 // mask.sum(), axis=0)
        new_x, new_y = draw_rows(truth.coef, cells, np.random.default_rng([seed, 3]), **errors)
        lower, upper = auto.predict_interval(replace(truth, cells=cells, x=new_x).table(False))
        result[name] = np.mean((lower <= new_y) & (new_y <= upper))
    sure = auto.inclusion_ > 0.9
    return result | {"sure": sure.sum(), "right": (strength[sure] > 0).sum(), "seconds": seconds}


def shuffled_support(seed: int) -> int:
    truth = simulate(**BASE, rows=25, seed=seed)
    y = np.random.default_rng(seed).permutation(truth.y)
    return int(TensorDG(truth.groups, cv=2).fit(truth.table(response=False), y).support_.sum())


def plot(means: dict[str, dict[str, float]], file: Path) -> None:
    from matplotlib.figure import Figure

    figure = Figure((6.4, 3.6), layout="constrained")
    ax = figure.subplots()
    for rival, style in zip(RIVALS, ("o-", "s-", "^-", "k:"), strict=False):
        ax.semilogx(SWEEP, [means[f"n = {n}"][rival] for n in SWEEP], style, label=rival)
    ax.set(xlabel="rows per cell", ylabel="error in unseen cells (ADGE)", ylim=(0, 2.2))
    ax.set_xticks(SWEEP, list(map(str, SWEEP)))
    ax.minorticks_off()
    ax.spines[["top", "right"]].set_visible(False)
    figure.legend(frameon=False, loc="outside upper center", ncols=4)
    figure.savefig(file, dpi=120)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--draws", type=int, default=10)
    parser.add_argument("--only", nargs="+", default=[""], help="parts of the settings' names")
    parser.add_argument("--plot", type=Path, help="where to draw the sweep over rows")
    arguments = parser.parse_args()
    means: dict[str, dict[str, float]] = {}

    def row(name: str) -> list[Any]:
        results = side_by_side(partial(draw, SETTINGS[name]), range(arguments.draws))
        mean = means[name] = {key: float(np.mean([r[key] for r in results])) for key in results[0]}
        real = f"{mean['right'] / mean['sure']:.0%}" if mean["sure"] else "–"
        covers = f"{mean['unseen']:.1%} / {mean['observed']:.1%}"
        return [name, *(mean[rival] for rival in RIVALS), covers, real, f"{mean['seconds']:.1f}"]

    header = ["setting", *RIVALS, "95% covers unseen / observed", "real, of those over 0.9", "s"]
    names = [name for name in SETTINGS if any(part in name for part in arguments.only)]
    print_table(f"Mean ADGE over {arguments.draws} draws", header, map(row, names))
    if arguments.plot:
        plot(means, arguments.plot)
    sizes = side_by_side(shuffled_support, range(3 * arguments.draws))
    print(f"\nWith a shuffled response, support_ holds {np.mean(sizes):.2f} features on average.")


if __name__ == "__main__":
    main()
