"""`auto` against a scikit-learn ridge with group dummies, on held-out cells of real data."""

import argparse
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy import linalg
from sklearn.linear_model import RidgeCV

from benchmarks import datasets
from benchmarks.common import print_table
from tdg import CellSplit, TensorDG

SMALLEST = 8  # cells
MARKERS = ("barley", "soy")


def ridge_predictions(data: datasets.Data, train: Any, test: Any) -> Any:
    """Mean-filled, standardised features and group dummies; the penalty by leave-one-out."""
    x = pd.get_dummies(data.x.drop(columns=data.groups)).to_numpy(np.float64, copy=True)
    x -= np.nanmean(x[train], axis=0)
    spread = np.nan_to_num(x, copy=False)[train].std(axis=0)
    x /= np.where(spread > 0, spread, 1.0)
    # Scaled up, or the heavy penalty that markers need would erase the groups' effects.
    x = np.hstack([x, 100 * pd.get_dummies(data.x[data.groups].astype(str)).to_numpy()])
    ridge = RidgeCV(np.logspace(-2, 7, 19))
    return ridge.fit(x[train], data.y.iloc[train], data.weight.iloc[train]).predict(x[test])


def gblup_predictions(data: datasets.Data, train: Any, test: Any) -> Any:
    """Fixed main effects of the groups, and VanRaden's relationship matrix with REML variances."""
    levels = pd.get_dummies(data.x[data.groups].astype(str)).to_numpy(np.float64)
    x = data.x.drop(columns=data.groups).to_numpy(np.float32, copy=True)
    x -= np.nanmean(x[train], axis=0)
    x, y = np.nan_to_num(x, copy=False), data.y.to_numpy()[train]
    basis = linalg.orth(levels[train])
    projected, left = x[train] - basis @ (basis.T @ x[train]), y - basis @ (basis.T @ y)
    values, vectors = np.linalg.eigh(projected.T @ projected)
    values, along = np.maximum(values, 0), left @ projected @ vectors

    def deviance(penalty: float) -> float:
        residual = left @ left - (along**2 / (values + penalty)).sum()
        return (len(y) - basis.shape[1]) * np.log(residual) + np.log1p(values / penalty).sum()

    effects = vectors @ (along / (values + min(np.logspace(0, 8, 81), key=deviance)))
    main = np.linalg.lstsq(levels[train], y - x[train] @ effects)[0]
    return levels[test] @ main + x[test] @ effects


def splits(data: datasets.Data, scheme: str) -> list[tuple[Any, Any]]:
    """Five folds of cells; or the smallest cells that those test, one at a time."""
    folds = list(CellSplit(data.groups).split(data.x))
    if scheme == "5 folds":
        return folds
    cell = data.x.groupby(data.groups).ngroup().to_numpy()
    cells, rows = np.unique(np.concatenate([cell[test] for _, test in folds]), return_counts=True)
    chosen = cells[np.argsort(rows, kind="stable")[:SMALLEST]]
    return [(np.flatnonzero(cell != c), np.flatnonzero(cell == c)) for c in chosen]


def measure(name: str, data: datasets.Data, scheme: str) -> list[Any]:
    parts, seconds = [], []
    for train, test in splits(data, scheme)[: 1 if name == "soy" else None]:
        began = time.perf_counter()
        model = TensorDG(data.groups).fit(
            data.x.iloc[train], data.y.iloc[train], data.weight.iloc[train]
        )
        seconds.append(time.perf_counter() - began)
        lower, upper = model.predict_interval(data.x.iloc[test])
        part = pd.DataFrame({"y": data.y.iloc[test], "w": data.weight.iloc[test]})
        part["auto"], part["ridge"] = (lower + upper) / 2, ridge_predictions(data, train, test)
        if name in MARKERS:
            part["gblup"] = gblup_predictions(data, train, test)
        parts.append(part.assign(covered=part.y.between(lower, upper)))
    rows = pd.concat(parts)
    auto, ridge = (np.average((rows.y - rows[m]) ** 2, weights=rows.w) for m in ("auto", "ridge"))
    cells = rows.groupby([data.x[g] for g in data.groups])
    each = cells.apply(lambda c: c[["auto", "ridge"]].sub(c.y, axis=0).pow(2).T @ c.w / c.w.sum())
    within = [f"{cells.apply(lambda c, m=m: c.y.corr(c[m])).mean():.3f}" for m in ("auto", "ridge")]
    against_gblup = "–"
    if name in MARKERS:
        correlation = cells.apply(lambda c: c.y.corr(c.gblup)).mean()
        against_gblup = f"{auto / np.mean((rows.y - rows.gblup) ** 2):.3f}, r {correlation:.3f}"
    coverage = f"{np.average(rows.covered, weights=rows.w):.1%}"
    fifths = rows.covered.groupby(pd.qcut(rows.auto, 5), observed=True).mean()
    return [
        name,
        scheme,
        cells.ngroups,
        f"{auto:.5g}",
        auto / ridge,
        each.auto.mean() / each.ridge.mean(),
        " / ".join(within),
        coverage,
        " ".join(f"{share:.1%}" for share in fifths),
        against_gblup,
        f"{np.median(seconds):.1f}",
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, help="the folder with Adult, barley and soy")
    parser.add_argument("--only", nargs="+", choices=datasets.NAMES, default=datasets.NAMES)
    arguments = parser.parse_args()

    def rows() -> Iterator[list[Any]]:
        for name in arguments.only:
            if arguments.data or name not in datasets.IN_FOLDER:
                data = datasets.load(name, arguments.data)
                for scheme in ["5 folds"] if name == "soy" else ["5 folds", "smallest"]:
                    yield measure(name, data, scheme)

    header = [
        "data",
        "held out",
        "cells",
        "auto's MSE",
        "/ ridge's, by row",
        "by cell",
        "within-cell r (auto / ridge)",
        "95% covers",
        "by fifth of the prediction",
        "/ GBLUP's",
        "fit (s)",
    ]
    print_table("Mean squared error in held-out cells", header, rows())


if __name__ == "__main__":
    main()
