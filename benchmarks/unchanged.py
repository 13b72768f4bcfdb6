"""Check that a refactoring changes no result: record before it, compare after it.

python -m benchmarks.unchanged record before.npz
python -m benchmarks.unchanged compare before.npz
"""

import argparse
import json
import sys
import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np

from tdg import TensorDG, simulate

TOLERANCE = 1e-8
METHODS = ("auto", "refined", "spectral", "additive", "pooled")
SMALL: dict[str, Any] = {"features": 5, "levels": (5, 5), "rows": 40, "arms": 3, "body": 3}
PROBLEMS: dict[str, tuple[dict[str, Any], dict[str, Any]]] = {  # the simulation, then the settings
    "plain": ({}, {}),
    "unequal": ({"imbalance": 1.0, "rows": 12, "correlation": 0.7}, {}),
    "sparse": ({"features": 120, "sparsity": 4}, {}),
    "weak": ({"features": 650, "rows": 30, "noise": 0.5}, {"cv": 2}),
    "no signal": ({"features": 60, "noise": 30.0}, {}),
    "three columns": ({"levels": (4, 3, 3), "arms": 2, "body": 2}, {}),
    "one column": ({"levels": (6,), "body": 6}, {}),
    "no fold": ({"levels": (2, 2), "arms": 1, "body": 1}, {}),
    "no intercept": ({}, {"fit_intercept": False, "standardize": False}),
    "split": ({}, {"sample_split": True, "ranks": (3, 2, 2)}),
    "alpha": ({"features": 40, "sparsity": 4}, {"alpha": 0.05}),
}


def outputs() -> Iterator[tuple[str, Any]]:
    for seed, (name, (options, settings)) in enumerate(PROBLEMS.items()):
        truth = simulate(**SMALL | options, seed=seed)
        x = truth.table(response=False).to_pandas()
        weight = np.random.default_rng(seed).lognormal(size=len(x)) if seed % 2 else None
        new = x.assign(g1=np.resize(np.unique(x.g1), len(x)))
        for method in METHODS:
            model = TensorDG(truth.groups, method, **settings).fit(x, truth.y, weight)
            adapted = model.transfer(x[:30].assign(g1=99), truth.y[:30] + 2 * truth.x[:30, 0])
            for label, fit in ((method, model), (f"{method} transferred", adapted)):
                summary, cells = fit.summary_, fit.cell_table()
                scores = [list(score.values())[1:] for score in summary["candidates"]]
                words = [summary["warnings"], summary["notes"], list(cells.reason), fit.ranks_]
                yield f"{name}, {label}: intervals", fit.predict_interval(new)
                yield f"{name}, {label}: terms", fit.coef_table()[["estimate", "std_error"]]
                yield f"{name}, {label}: cells", cells.expected_rmse
                yield f"{name}, {label}: scores", np.nan_to_num(np.array(scores, float), nan=-1)
                yield f"{name}, {label}: words", json.dumps(words)


def agree(before: Any, after: Any) -> bool:
    if before.dtype.kind == "U" or before.shape != after.shape:
        return bool(np.array_equal(before, after))
    return bool(np.allclose(after, before, TOLERANCE, TOLERANCE))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("action", choices=("record", "compare"))
    parser.add_argument("file")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    found: dict[str, Any] = {name: np.asarray(value) for name, value in outputs()}
    if arguments.action == "record":
        np.savez(arguments.file, **found)
        return
    recorded = np.load(arguments.file)
    changed = [name for name in recorded if not agree(recorded[name], found[name])]
    print(*changed, f"{len(changed)} of {len(recorded)} outputs changed.", sep="\n")
    sys.exit(bool(changed))


if __name__ == "__main__":
    main()
