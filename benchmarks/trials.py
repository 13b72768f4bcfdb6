"""Real breeding trials, beside GBLUP, GBLUP with G×E and a factor-analytic model."""

import argparse
import time
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from benchmarks import gblup
from benchmarks.common import print_table
from tdg import TensorDG
from tdg.algebra.arrays import Floats, Mask

TRAITS = {
    "wheat": ("yield",),
    "maize": ("yield", "anthesis", "height"),
    "barley": ("yield", "height"),
    "soy": ("yield", "protein", "oil"),
}
KINDS = ("plots", "lines", "cells")
# Few enough plots for the rivals' exact likelihood. These environments have every trait.
SOY = [
    ("family", "in", ["F02", "F03", "F04", "F05"]),
    ("environ", "in", ["IA_2013", "IL_2012", "IL_2013", "IN_2013"]),
]
MOST_PLOTS = 1_500  # to train on where plots are held out, for the same reason


@dataclass(frozen=True)
class Trial:
    """The rivals' G×E is between the levels of `environment`. `table` is what tdg is given."""

    plots: pd.DataFrame
    groups: list[str]
    environment: list[str]
    table: Any
    lines: pd.Index
    kernel: Floats

    @property
    def cell(self) -> Any:
        return self.plots.groupby(self.groups).ngroup().to_numpy()


@cache
def load(folder: Path, name: str) -> Trial:
    if name == "maize":
        from bed_reader import open_bed

        with open_bed(table := folder / "maize.bed") as bed:
            lines, kernel = pd.Index(bed.iid), gblup.kernel_of(bed.read(dtype="float64"))
        groups = ["site", "year", "water"]
        return Trial(
            pd.read_parquet(folder / "maize.parquet"), groups, groups, table, lines, kernel
        )
    if name == "wheat":
        plots, groups = pd.read_parquet(folder / "wheat.parquet"), ["env"]
        table = pd.read_parquet(folder / "wheat-markers.parquet")
    else:
        groups = ["location", "year"] if name == "barley" else ["family", "environ"]
        file, filters = ("barley", None) if name == "barley" else ("soynam", SOY)
        plots = pd.read_parquet(folder / f"{file}.parquet", filters=filters)
        plots = plots.rename(columns={"strain": "line"}).dropna(subset=list(TRAITS[name]))
        plots = plots.drop_duplicates(["line", *groups])
        plots = plots[
            plots.groupby("line").line.transform("size") == plots.line.value_counts().max()
        ]
        table = plots.drop_duplicates("line").filter(regex="^line$|^m_")
        plots = plots[["line", *groups, *TRAITS[name]]].reset_index(drop=True)
    kernel = gblup.kernel_of(table.drop(columns="line").to_numpy(float, na_value=np.nan))
    environment = ["environ"] if name == "soy" else groups
    return Trial(plots, groups, environment, table, pd.Index(table.line), kernel)


def held_out(trial: Trial, kind: str, seed: int) -> Mask:
    """Half the plots or more, a fifth of the lines, or a fifth of the cells whose levels remain."""
    rng, plots, cell = np.random.default_rng(seed), trial.plots, trial.cell
    if kind == "plots":
        return rng.permutation(len(plots)) >= min(len(plots) // 2, MOST_PLOTS)
    if kind == "lines":
        return plots.line.isin(rng.permutation(plots.line.unique())[::5]).to_numpy()
    test = np.zeros(len(plots), bool)
    for one in rng.permutation(cell.max() + 1):
        rest = plots[~test & (cell != one)]
        if (rest[trial.groups].nunique() == plots[trial.groups].nunique()).all():
            test |= cell == one
        if len(np.unique(cell[test])) >= (cell.max() + 1) // 5:
            break
    return test


def share_left(trial: Trial, trait: str, test: Mask, predicted: Floats) -> float:
    """Of the variance within cells in the test plots."""
    both = pd.DataFrame({"y": trial.plots[trait][test]}).assign(left=lambda d: d.y - predicted)
    squares = np.square(both - both.groupby(trial.cell[test]).transform("mean")).sum()
    return float(squares.left / squares.y)


def rivals(trial: Trial, trait: str, test: Mask) -> list[float]:
    plots, cell, y = trial.plots, trial.cell, trial.plots[trait]
    line = trial.lines.get_indexer(plots.line)
    environment = plots.groupby(trial.environment).ngroup().to_numpy()
    seen = pd.Index(np.unique(environment[~test])).get_indexer(environment)  # −1: the last column
    by_cell = y[~test].groupby(cell[~test])
    z = ((y[~test] - by_cell.transform("mean")) / by_cell.transform("std")).to_numpy()
    scale = by_cell.std().reindex(cell[test]).fillna(by_cell.std().mean()).to_numpy()
    tables = (gblup.predictions(m, trial.kernel, line[~test], seen[~test], z) for m in gblup.MODELS)
    return [share_left(trial, trait, test, scale * t[line[test], seen[test]]) for t in tables]


def ours(trial: Trial, trait: str, test: Mask, **settings: Any) -> list[float]:
    """The share left, the coverage of 95% intervals, and the fit's CPU seconds."""
    x, y = trial.plots[[*trial.groups, "line"]], trial.plots[trait].to_numpy()
    model = TensorDG(trial.groups, subject="line", subject_features=trial.table, **settings)
    began = time.process_time()
    model.fit(x[~test], y[~test])
    seconds, (lower, upper) = time.process_time() - began, model.predict_interval(x[test])
    covered = float(np.mean((lower <= y[test]) & (y[test] <= upper)))
    return [share_left(trial, trait, test, model.predict(x[test])), covered, seconds]


def marked(folder: Path) -> Iterator[list[Any]]:
    for name in ("maize", "wheat"):
        trial = load(folder, name)
        for kind in KINDS[:2]:
            test = trial.plots[f"test_{kind}"].to_numpy()
            left, covered, seconds = ours(trial, "yield", test)
            own = ours(trial, "yield", test, subject_effects=True) if kind == "plots" else "––"
            yield [
                name,
                kind,
                *rivals(trial, "yield", test),
                left,
                covered,
                *own[:2],
                f"{seconds:.0f}",
            ]


def drawn(folder: Path, names: list[str], seeds: int) -> Iterator[list[Any]]:
    for name in names:
        trial = load(folder, name)
        for trait in TRAITS[name]:
            for kind in KINDS[: 3 if trial.groups[1:] else 2]:
                tests = [held_out(trial, kind, seed) for seed in range(seeds)]
                each = [[*rivals(trial, trait, t), *ours(trial, trait, t)[:2]] for t in tests]
                *theirs, left, covered = np.mean(each, axis=0)
                yield [name, trait, kind, *theirs, left, left / min(theirs), covered]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=("marked", "drawn"))
    parser.add_argument("--data", type=Path, required=True, help="the folder with the trials")
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--only", nargs="+", default=list(TRAITS), choices=list(TRAITS))
    arguments = parser.parse_args()
    title = "The share of the variance within cells that is left in test plots"
    if arguments.part == "marked":
        header = ["tdg", "covered", "with subject_effects", "covered", "CPU seconds"]
        print_table(title, ["trial", "new", *gblup.MODELS, *header], marked(arguments.data))
        return
    header = ["trial", "trait", "new", *gblup.MODELS, "tdg", "over the best", "covered"]
    print_table(title, header, drawn(arguments.data, arguments.only, arguments.seeds))


if __name__ == "__main__":
    main()
