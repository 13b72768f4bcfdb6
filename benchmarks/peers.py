"""Time one peer solver. It runs in its own environment, as adelie pins an older NumPy.

    python peers.py PEER PROBLEM.npz

prints one JSON line for each timed solve, with its CPU seconds and whether it reached the goal.
"""

import json
import sys
import time
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import sparse

Solver = Callable[[float], Any]  # from a tolerance to the cells × p coefficients
THREADS = 1  # for every solver, so that CPU seconds compare fairly on a shared machine


def interleaved(x: Any) -> Any:
    """The block-diagonal design in CSC, with each feature's columns side by side."""
    cells, rows, p = x.shape
    indices = np.tile(np.arange(cells * rows, dtype=np.int32), p)
    starts = np.arange(0, x.size + 1, rows, dtype=np.int32)
    return sparse.csc_matrix(
        (x.transpose(2, 0, 1).ravel(), indices, starts), (cells * rows, cells * p)
    )


def adelie(x: Any, y: Any, alphas: Any) -> Solver:
    import adelie as ad

    cells, _, p = x.shape
    design, groups = ad.matrix.sparse(interleaved(x), n_threads=THREADS), np.arange(p) * cells

    def solve(tolerance: float) -> Any:
        state = ad.grpnet(
            design, ad.glm.gaussian(y.ravel()), groups=groups, penalty=np.ones(p),
            lmda_path=alphas / 2, intercept=False, tol=tolerance**2, early_exit=False,
            progress_bar=False, n_threads=THREADS,
        )  # fmt: skip
        return state.betas[-1].toarray().reshape(p, cells).T

    return solve


def _like_scikit_learn(kind: Any, x: Any, y: Any, alphas: Any) -> Solver:
    cells, design = len(x), interleaved(x)

    def solve(tolerance: float) -> Any:
        model = kind(cells, tol=tolerance, fit_intercept=False, warm_start=True)
        for alpha in alphas:
            model.alpha = alpha / 2
            model.fit(design, y.ravel())
        return model.coef_.reshape(-1, cells).T

    return solve


def skglm(x: Any, y: Any, alphas: Any) -> Solver:
    from skglm import GroupLasso

    return _like_scikit_learn(GroupLasso, x, y, alphas)


def celer(x: Any, y: Any, alphas: Any) -> Solver:
    from celer import GroupLasso

    return _like_scikit_learn(GroupLasso, x, y, alphas)


def group_lasso(x: Any, y: Any, alphas: Any) -> Solver:
    from group_lasso import GroupLasso

    cells, design = len(x), interleaved(x).tocsr()

    def solve(tolerance: float) -> Any:
        groups = np.repeat(np.arange(x.shape[2]), cells)
        options = {"fit_intercept": False, "supress_warning": True, "random_state": 0}
        model = GroupLasso(groups, alphas[-1] / 4, 0, 100_000, tolerance, "none", **options)
        return model.fit(design, y.reshape(-1, 1)).coef_.reshape(-1, cells).T

    return solve


def objective(x: Any, y: Any, coef: Any, alpha: float) -> float:
    residual = y - np.einsum("gij,gj->gi", x, coef)
    return float(np.mean(residual**2) + alpha * np.linalg.norm(coef, axis=0).sum())


def main(peer: str, path: str) -> None:
    """Tighten the tolerance until the objective is reached, then time that solve again."""
    prepare, problem = globals()[peer.replace("-", "_")], np.load(path)
    x, y, alphas, goal = (problem[key] for key in ("x", "y", "alphas", "goal"))
    prepare(x[:2, :, :10], y[:2], alphas[:1])(1e-2)  # compiles what needs compiling
    solve, tolerance, reached = prepare(x, y, alphas), 1e-2, 0
    print("{}", flush=True)
    while reached < 3 and tolerance > 1e-12:
        began = time.process_time()
        coef = solve(tolerance)
        seconds = time.process_time() - began
        is_solved = bool(objective(x, y, coef, alphas[-1]) <= goal)
        print(json.dumps({"seconds": seconds, "solved": is_solved}), flush=True)
        reached, tolerance = (reached + 1, tolerance) if is_solved else (0, tolerance / 10)


if __name__ == "__main__":
    main(*sys.argv[1:])
