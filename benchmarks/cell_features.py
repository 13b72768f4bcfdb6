"""New levels from their features: a planted tensor, and maize with whole sites held out."""

import argparse
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.common import print_table, side_by_side
from tdg import CellSplit, TensorDG

GROUPS, YEARS, FEATURES, RANK, ROWS, NEW_SITES = ["site", "year"], 6, 5, 2, 30, 10


def planted(sites: int, explained: float, useless: int, seed: int) -> dict[str, float]:
    """The sites' loadings owe the share `explained` of their variance to three features."""
    rng, every = np.random.default_rng(seed), sites + NEW_SITES
    known = rng.standard_normal((every, 3))
    rotation = np.linalg.qr(rng.standard_normal((3, RANK)))[0]
    noise = rng.standard_normal((every, RANK))
    loadings = 1 + np.sqrt(explained) * known @ rotation + np.sqrt(1 - explained) * noise
    core = rng.standard_normal((1 + FEATURES, RANK, RANK)) / RANK
    beta = np.einsum("fab,sa,yb->syf", core, loadings, 0.5 + rng.standard_normal((YEARS, RANK)))
    site, year = np.indices((every, YEARS)).reshape(2, -1).repeat(ROWS, axis=1)
    x = rng.standard_normal((len(site), FEATURES))
    mean = beta[site, year, 0] + np.vecdot(beta[site, year, 1:], x)
    frame, y = pd.DataFrame(x).add_prefix("x").assign(site=site, year=year), rng.normal(mean)
    is_new = site >= sites
    is_unseen = ~is_new & (year == site % YEARS)
    train = ~is_new & ~is_unseen
    values = rng.standard_normal((every, useless)) if useless else known
    table = pd.DataFrame(values).add_prefix("z").assign(site=range(every))
    found = {}
    for name, given in {"with": table, "without": None}.items():
        model = TensorDG(GROUPS, cell_features=given, new_levels="predict")
        squares = np.square(model.fit(frame[train], y[train]).predict(frame) - mean)
        found |= {f"new sites, {name}": squares[is_new].mean()}
        found |= {f"unseen cells, {name}": squares[is_unseen].mean()}
        if given is not None:
            lower, upper = model.predict_interval(frame[is_new])
            found["covered"] = np.mean((lower <= y[is_new]) & (y[is_new] <= upper))
    return found


def show_planted(draws: int) -> None:
    cases = [(30, share, 0) for share in (0.0, 0.5, 0.9, 1.0)] + [(10, 0.0, 50), (10, 0.0, 3)]
    rows = []
    for sites, explained, useless in cases:
        each = pd.DataFrame(side_by_side(partial(planted, sites, explained, useless), range(draws)))
        features = f"{useless} useless" if useless else f"explain {explained:.0%}"
        rows.append([sites, features, *each.mean()])
    print_table("Squared error in the mean; the noise is 1", ["sites", "features", *each], rows)


def held_out_sites(folder: Path, seed: int, with_weather: bool) -> dict[str, float]:
    frame = pd.read_parquet(folder / "maize.parquet").dropna(subset="yield")
    groups = ["site", "year", "water"]
    x, y, frame["found"] = frame[[*groups, "line"]], frame["yield"], np.nan
    model = TensorDG(
        groups,
        subject="line",
        subject_features=folder / "maize.bed",
        cell_features=folder / "maize-weather.csv" if with_weather else None,
        new_levels="predict",
    )
    for train, test in CellSplit(groups, levels="site", random_state=seed).split(x):
        model.fit(x.iloc[train], y.iloc[train])
        frame.loc[frame.index[test], "found"] = model.predict(x.iloc[test])
    trials = frame.groupby(groups)[["yield", "found"]]
    means = trials.mean()
    return {
        "correlation within trials": trials.corr().xs("yield", level=-1).found.mean(),
        "squared error of trial means": np.mean(np.square(means["yield"] - means.found)),
    }


def show_maize(folder: Path, draws: int) -> None:
    rows = []
    for name, with_weather in {"with the weather": True, "without": False}.items():
        one = partial(held_out_sites, folder, with_weather=with_weather)
        each = pd.DataFrame(side_by_side(one, range(draws)))
        rows.append([name, *each.mean()])
    print_table("Maize, in five folds of whole sites", ["fit", *each], rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--maize", type=Path, metavar="FOLDER", help="in place of the planted tensor"
    )
    parser.add_argument("--draws", type=int, default=10)
    options = parser.parse_args()
    if options.maize:
        show_maize(options.maize, options.draws)
    else:
        show_planted(options.draws)


if __name__ == "__main__":
    main()
