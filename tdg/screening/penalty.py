"""Choosing the group Lasso's λ: from the noise level, or by cross-validation over rows."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace

import numpy as np

from tdg.algebra.arrays import NULL, Floats, Indices, matvec
from tdg.design.design import Design
from tdg.screening.group_lasso import Problem, Solution
from tdg.settings import Alpha

Solve = Callable[[Problem, float, Solution | None], Solution]
_ROW_FOLDS = 5
_PRIOR_DF = 20  # degrees of freedom with which a cell's noise is drawn to the pooled noise
_LEAST_DF_SHARE = 0.2  # of the residual df; a refit that leaves less cannot measure the noise
_SETTLED = 0.98  # a smaller fall of λ is within the sampling error of the noise level
_PATIENCE = 2  # steps along the path past the least held-out error


def solve_at(problem: Problem, alpha: Alpha, solve: Solve, seed: int) -> Solution:
    """The solution for the setting `alpha`."""
    if alpha is None:
        return by_noise(problem, solve)
    return by_validation(problem, solve, seed) if alpha == "cv" else solve(problem, alpha, None)


def noise_alpha(problem: Problem, variances: Floats) -> float:
    """The λ that pure noise stays under, for cells of any size and error variance.

    Under noise ‖X_j'ε‖² is Σ_g a_g χ²_1, with a_g the variance of X_gj'ε_g. Over p features its
    root stays under √(Σ a_g) + √(2 log p · max a_g). With G equal cells of n rows and unit
    features this gives λ = 2σ√n (√G + √(2 log p)) / N. The median feature sets the level.
    """
    design, usable = problem.design, problem.scaling.usable
    squares = problem.squares(slice(-1))
    squares *= (variances * design.weight / np.maximum(design.size, 1e-300))[:, None]
    bound = np.sqrt(squares.sum(axis=0)) + np.sqrt(2 * np.log(len(usable)) * squares.max(axis=0))
    bound = (bound / problem.scaling.scale[:-1])[usable & (bound > 0)]
    return float(2 * np.median(bound) / problem.total) if bound.size else 1.0


def refit(problem: Problem, columns: Indices) -> tuple[Floats, Floats, Floats]:
    """Least squares on `columns` in each cell: coefficients, residual squares and their df."""
    design = problem.design
    if not len(columns):
        coef, rank = np.empty((len(design.size), 0)), 0
        residual = problem.squares(slice(-1, None))[:, 0]
    else:
        grams = problem.grams(columns)
        scale = np.sqrt(np.diagonal(grams.sum(axis=0))[:-1])
        values, vectors = np.linalg.eigh(grams[:, :-1, :-1] / np.outer(scale, scale))
        keep = values > NULL * values[:, -1:]
        along = matvec(vectors.mT, grams[:, :-1, -1] / scale)
        coef = matvec(vectors, np.where(keep, along / np.where(keep, values, 1.0), 0)) / scale
        residual, rank = grams[:, -1, -1] - (coef * grams[:, :-1, -1]).sum(axis=1), keep.sum(axis=1)
    df = np.maximum(design.size - rank - problem.scaling.intercept, 0) * problem.active
    return coef, np.maximum(residual, 0) * design.size / np.maximum(design.weight, 1e-300), df


def by_noise(problem: Problem, solve: Solve) -> Solution:
    """Alternate between λ for the noise level and the noise left by a refit on the support."""
    _, residual, df = refit(problem, np.empty(0, int))
    floor, least_df = 1e-8 * residual.sum() / max(df.sum(), 1.0), _LEAST_DF_SHARE * df.sum()
    solution = None
    for _ in range(10):
        pooled = residual.sum() / max(df.sum(), 1.0)
        variances = (residual * (df > 0) + _PRIOR_DF * pooled) / (df + _PRIOR_DF)
        alpha = noise_alpha(problem, np.maximum(variances, floor))
        if solution and alpha > _SETTLED * solution.alpha:
            break
        solution = solve(problem, alpha, solution)
        _, residual, df = refit(problem, solution.columns)
        if df.sum() < least_df:
            break
    assert solution is not None
    return solution


def path(problem: Problem, alphas: Sequence[float], solve: Solve) -> Iterator[Solution]:
    """The solution at each λ in turn, each started from the one before."""
    solution = None
    for alpha in alphas:
        solution = solve(problem, alpha, solution)
        yield solution


def by_validation(problem: Problem, solve: Solve, seed: int) -> Solution:
    """The λ with the least error on held-out rows. The search ends once the error has turned."""
    alphas = (problem.alpha_max or 1.0) * np.geomspace(1, 1e-3, 31)
    splits = list(problem.design.partition(_ROW_FOLDS, seed))
    paths = [path(replace(problem, design=train), list(alphas), solve) for train, _ in splits]
    errors: list[float] = []
    for solutions in zip(*paths, strict=True):
        pairs = zip(splits, solutions, strict=True)
        errors.append(sum(_held_out_error(problem, *split, fit) for split, fit in pairs))
        if len(errors) - np.argmin(errors) > _PATIENCE:
            break
    return solve(problem, float(alphas[np.argmin(errors)]), None)


def _held_out_error(problem: Problem, train: Design, test: Design, fit: Solution) -> float:
    active = problem.active & (train.weight > 0)
    vector = np.column_stack([-fit.coef, np.ones(len(active))])
    grams = replace(problem, design=test, active=active).grams(fit.columns)
    error = np.vdot(vector, matvec(grams, vector))
    if problem.scaling.intercept:
        shift = (test.mean - train.mean)[:, np.append(fit.columns, -1)]
        shift /= np.append(problem.scaling.scale[fit.columns], 1.0)
        error += (test.weight * active) @ (shift * vector).sum(axis=1) ** 2
    return float(error)
