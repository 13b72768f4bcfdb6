"""Intervals after transfer to a new level, for every family and kind of curve, in simulation.

The source has 6 sites × 3 years. A new site is drawn as the others were, and has rows in the first
year only. Its means in all three years are compared with the planted ones, and with a refit.
"""

import argparse
from functools import partial

import numpy as np
import pandas as pd
from scipy import special

from benchmarks.common import print_table, side_by_side
from tdg import TensorDG

SITES, YEARS, ROWS, TARGET_ROWS, NEW_SITES = 6, 3, 1_800, 40, 6
# The settings, and how far the new sites lie below the others on the link's scale.
RESPONSES = {
    "gaussian": ({}, 0),
    "logged": ({"log_response": True}, 0),
    "binomial": ({"family": "binomial"}, 0),
    "binomial, rare": ({"family": "binomial"}, 3),
    "poisson": ({"family": "poisson"}, 0),
    "poisson, rare": ({"family": "poisson"}, 3),
}


def one_source(response: str, nonlinear: str, seed: int) -> pd.DataFrame:
    """A row for each cell of each new site. Only the last site is refitted."""
    rng, (settings, below) = np.random.default_rng(seed), RESPONSES[response]
    site, year = rng.normal(0, 0.5, SITES + NEW_SITES), rng.normal(0, 0.3, YEARS)
    site[SITES:] -= below
    cell, slope = rng.normal(0, 0.1, (len(site), YEARS)), rng.normal(0.5, 0.1, len(site))
    inverse = {"gaussian": np.asarray, "binomial": special.expit}.get(
        response.split(",")[0], np.exp
    )

    def mean(x: pd.DataFrame) -> np.ndarray:
        curve = (nonlinear != "none") * 0.7 * np.cos(2 * x.u)
        levels = site[x.site] + year[x.year] + cell[x.site, x.year]
        return np.asarray(inverse(levels + slope[x.site] * x.x + curve - 0.5))

    def draw(sites: np.ndarray, years: np.ndarray | int) -> tuple[pd.DataFrame, np.ndarray]:
        x = pd.DataFrame(rng.uniform(-1.7, 1.7, (len(sites), 2)), columns=["x", "u"])
        x, noise = x.assign(site=sites, year=years), rng.normal(0, 0.5, len(sites))
        if response == "gaussian":
            return x, mean(x) + noise
        if response == "logged":
            return x, mean(x) * np.exp(noise - 0.5**2 / 2)
        return x, rng.binomial(1, mean(x)) if "binomial" in response else rng.poisson(mean(x))

    fit = TensorDG(["site", "year"], nonlinear=nonlinear, cv=3, **settings).fit
    x, y = draw(rng.integers(SITES, size=ROWS), rng.integers(YEARS, size=ROWS))
    source, over, found = fit(x, y), x[:300], []
    for new in range(SITES, len(site)):
        new_x, new_y = target = draw(np.full(TARGET_ROWS, new), 0)
        means = source.transfer(*target).cell_means(over).query(f"site == {new}")
        truth = [mean(over.assign(site=new, year=k)).mean() for k in range(YEARS)]
        found.append(means.assign(truth=truth, events=new_y.sum()))
    refit = fit(pd.concat([x, new_x]), np.append(y, new_y)).cell_means(over)
    found[-1]["refit"] = refit["mean"][refit.site == new].to_numpy()
    return pd.concat(found)


def inside(cells: pd.DataFrame, column: str) -> str:
    cells = cells.dropna(subset=column)
    hits = cells[column].between(cells.lower, cells.upper)
    return f"{hits.mean():.0%} of {len(cells)}" if len(cells) else ""


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--draws", type=int, default=5)
    draws, rows = parser.parse_args().draws, []
    for number, response in enumerate(RESPONSES):
        each = []
        for kind, nonlinear in enumerate(("none", "splines", "boosted")):
            seeds = 1_000 * (3 * number + kind) + np.arange(draws)
            each.append(pd.concat(side_by_side(partial(one_source, response, nonlinear), seeds)))
        cells = pd.concat(each)
        covered = [inside(some, "truth") for some in (*each, cells.query("events == 0"))]
        rows.append([response, *covered, inside(cells, "refit")])
    header = ["response", "linear", "splines", "boosted", "no events", "the refit's means"]
    print_table("What the 95% intervals of a new site's means hold", header, rows)


if __name__ == "__main__":
    main()
