"""The dense model on planted traits: a few large effects among small ones, and its cost."""

import argparse
import resource
import time
from collections.abc import Iterator
from typing import Any
from unittest import mock

import numpy as np
import pandas as pd

from benchmarks.common import print_table
from tdg import TensorDG
from tdg.algebra.arrays import Floats
from tdg.estimators import inputs

GROUPS = ["site", "year"]
LARGE = 5  # markers


def planted(
    lines: int, markers: int, shape: tuple[int, int], large: float, seed: int
) -> tuple[pd.DataFrame, pd.DataFrame, Floats]:
    """Plots, markers and the plots' true values, of variance one within cells.

    The share `large` of that is from five markers. Effects are 70% common, and else a site's own.
    """
    rng = np.random.default_rng(seed)
    calls = rng.integers(0, 3, (lines, markers), np.int8)
    effects = np.sqrt((1 - large) / markers) * rng.standard_normal((markers, 1 + shape[0]))
    effects[:LARGE] += np.sqrt(large / LARGE) * rng.choice([-1, 1], (LARGE, 1 + shape[0]))
    parts = np.vstack([(block - 1) @ effects for block in np.array_split(calls, 1 + lines // 500)])
    index = pd.MultiIndex.from_product([*map(range, shape), range(lines)], names=[*GROUPS, "line"])
    plots = index.to_frame(index=False)
    value = 0.7**0.5 * parts[plots.line, 0] + 0.3**0.5 * parts[plots.line, 1 + plots.site]
    table = pd.DataFrame(calls, copy=False).add_prefix("m").rename_axis("line")
    return plots, table, value / np.sqrt(2 / 3) + plots.site.to_numpy()


def fitted(method: str, plots: pd.DataFrame, table: pd.DataFrame, y: Floats) -> TensorDG:
    """`sparse` is a candidate and no `method`, so it is set past the check of the settings."""
    model = TensorDG(GROUPS, subject="line", subject_features=table, cv=5 * (method == "auto"))
    model.set_params(method="additive" if method == "sparse" else method)
    settings = inputs.settings_of(model).model_copy(update={"method": method})
    with mock.patch.object(inputs, "settings_of", return_value=settings):
        return model.fit(plots, y)


def mixtures(seeds: int) -> Iterator[list[Any]]:
    """300 lines in 3 × 2 cells, with 1,000 markers and noise of variance one; 500 new lines."""
    for large in (0.0, 0.3, 0.7, 1.0):
        errors = np.zeros((seeds, 3))
        for seed in range(seeds):
            plots, table, value = planted(800, 1_000, (3, 2), large, seed)
            y, old = (
                value + np.random.default_rng(seed).standard_normal(len(value)),
                plots.line < 300,
            )
            for k, method in enumerate(("sparse", "dense", "auto")):
                found = fitted(method, plots[old], table, y[old]).predict(plots[~old])
                errors[seed, k] = np.mean((found - value[~old]) ** 2)
        *alone, auto = errors.mean(axis=0)
        yield [f"{large:.0%}", *alone, auto, auto / min(alone)]


def growth(lines: int) -> list[Any]:
    """20,000 markers, and each line in all of 5 × 4 cells; 500 new lines."""
    plots, table, value = planted(lines + 500, 20_000, (5, 4), 0.0, 0)
    y, old = value + np.random.default_rng(0).standard_normal(len(value)), plots.line < lines
    began = time.process_time()
    model = fitted("auto", plots[old], table, y[old])
    seconds, peak = time.process_time() - began, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    error = float(np.mean((model.predict(plots[~old]) - value[~old]) ** 2))
    return [f"{lines:,}", f"{seconds:.0f}", f"{peak / 1e6:.1f}", error]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=("mixtures", "growth"))
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--lines", type=int, nargs="+", default=[2_000, 20_000], help="for growth")
    arguments = parser.parse_args()
    if arguments.part == "mixtures":
        header = ["from five markers", "sparse", "dense", "auto", "over the better"]
        print_table(
            "The squared error in new lines' true values", header, mixtures(arguments.seeds)
        )
    else:
        header = ["lines", "CPU seconds", "peak GB", "squared error in new lines"]
        print_table("Fits with their folds", header, map(growth, sorted(arguments.lines)))


if __name__ == "__main__":
    main()
