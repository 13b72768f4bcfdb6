"""What Numba would gain on the three inner loops, and what it costs to start. It needs numba.

Each kernel is timed beside the code it would replace, on the arguments of a real fit. Run it twice:
the first call compiles, and in the second run it loads what was compiled.
"""

import time
from collections.abc import Callable
from importlib import import_module
from typing import Any
from unittest.mock import patch

import numpy as np
from threadpoolctl import threadpool_limits

from benchmarks.common import print_table
from benchmarks.solver import best_time
from benchmarks.targets import planted_fit, seconds
from tdg.screening import descent, spike_slab
from tdg.tucker.scores import ScoreEquations


def block_descent(grams: Any, with_y: Any, curvature: Any, penalty: float, coef: Any) -> None:
    """Five cyclic passes of proximal steps, a feature at a time."""
    (cells, k), pull = coef.shape, with_y.copy()
    for g in range(cells):
        pull[g] -= grams[g] @ coef[g]
    for j in np.arange(5 * k) % k:
        trial = coef[:, j] + pull[:, j] / curvature[j]
        trial *= max(1 - penalty / curvature[j] / max(np.sqrt(trial @ trial), 1e-300), 0.0)
        for g in range(cells):
            move, coef[g, j] = trial[g] - coef[g, j], trial[g]
            for i in range(k if move else 0):
                pull[g, i] -= move * grams[g, j, i]


def first_factor(grams: Any, sides: Any, core: Any, other: Any) -> Any:
    """The best factor of the first of two group columns."""
    (rank, own, _), factor = core.shape, np.empty((grams.shape[2], core.shape[1]))
    slopes = (other @ core.reshape(rank * own, -1).T).reshape(-1, rank, own)
    for level in range(len(factor)):
        system, side = np.zeros((own, own)), np.zeros(own)
        for j, a, c in np.ndindex(len(other), rank, own):
            side[c] += slopes[j, a, c] * sides[a, level, j]
            for b in range(rank):
                for d in range(own):
                    system[c, d] += slopes[j, a, c] * grams[a, b, level, j] * slopes[j, b, d]
        factor[level] = np.linalg.solve(system, side)
    return factor


def site_variances(slopes: Any, spread: Any, real: Any, prior: Any, precision: Any) -> Any:
    """The variances that `_moved_sites` aims at, which are most of its work."""
    out = np.empty(slopes.shape)
    for g, j in np.ndindex(slopes.shape):
        square, known = slopes[g, j] ** 2, precision[g, j]
        variance = real[j] * (spread[g, j] + (1 - real[j]) * square)
        variance = max(variance, 1e-8 / (1 / prior[g] + known))
        out[g, j] = variance / max(1 - variance * known, variance / (prior[g] + square))
    return out


def observed(
    owner: type, name: str, fit: Callable[[], Any]
) -> tuple[Any, float, Callable[[], Any]]:
    """A method's first arguments in a `fit`, the fit's seconds in it, and that first call."""
    method, calls, spent = getattr(owner, name), [], []

    def recording(*arguments: Any) -> Any:
        began, result = time.process_time(), method(*arguments)
        spent.append(time.process_time() - began)
        calls.append([list(each) if isinstance(each, list) else each for each in arguments])
        return result

    with patch.object(owner, name, recording):
        fit()
    return calls[0], sum(spent), lambda: method(*calls[0])


def main() -> None:
    fit = planted_fit(features=2_000, rows=150, sparsity=20)
    whole, importing = seconds(fit), seconds(lambda: import_module("numba"))
    kernels = block_descent, first_factor, site_variances
    descend, solve_factor, move_sites = map(import_module("numba").njit(cache=True), kernels)

    def row(name: str, spent: float, plain: Callable[[], Any], compiled: Any) -> list[str]:
        first, times = seconds(compiled), [best_time(each, 20)[0] for each in (plain, compiled)]
        return [name, f"{spent:.3f}", *(f"{1e3 * t:.3f}" for t in times), f"{first:.2f}"]

    (solver, start, target, *_), spent, plain = observed(descent.Descent, "minimise", fit)
    grams = np.ascontiguousarray(solver.working.rows.grams(solver.working.columns)[:, :-1, :-1])

    def minimised() -> None:
        coef = np.ascontiguousarray(start).copy()
        while solver.gap(solver.at(coef)) > target:
            descend(grams, solver.with_y, solver.curvature, solver.penalty, coef)

    rows = [row("block descent", spent, plain, minimised)]
    (equations, core, origin, factors, *_), spent, plain = observed(ScoreEquations, "_factor", fit)
    both, rank = equations.sides.whole, equations.rank
    given = (
        equations.grams.whole.reshape(rank, rank, *both.shape[1:]),
        both[:rank] - origin * both[rank:],
    )
    given += np.ascontiguousarray(core), np.ascontiguousarray(factors[1])
    rows.append(row("a Tucker factor", spent, plain, lambda: solve_factor(*given)))
    assert np.allclose(plain(), solve_factor(*given), atol=1e-6)
    (search, cavity, found, real), spent, plain = observed(spike_slab._Search, "_moved_sites", fit)
    prior = search.slab.variance(search.cells)
    search.sites = spike_slab.Sites(cavity.score, cavity.precision)  # of this call's shape
    sites = found.slopes, found.variance, real, prior, cavity.precision
    rows.append(row("spike-and-slab sites", spent, plain, lambda: move_sites(*sites)))
    header = ["loop", "seconds of the fit", "NumPy, ms", "Numba, ms", "Numba's first call, s"]
    print_table(f"The fit takes {whole:.2f} s, and importing Numba {importing:.2f} s", header, rows)


if __name__ == "__main__":
    with threadpool_limits(1):
        main()
