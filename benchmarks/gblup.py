"""The breeders' mixed models, by exact maximum likelihood, as rivals.

Plots of lines s and t in trials g and h covary as K[s, t] A[g, h], plus each trial's own noise.
K is the kernel of the standardised markers, and y is standardised within each cell.
"""

from collections.abc import Callable
from functools import partial

import numpy as np
from scipy import linalg, optimize

from tdg.algebra.arrays import Floats, Indices

MODELS = ("GBLUP", "G×E", "FA")
_RANK, _STEPS = 2, 40
# From A and the trials' noise to −2 log likelihood, its gradients in both, and V⁻¹ y.
Likelihood = Callable[[Floats, Floats], tuple[float, Floats, Floats, Floats]]


def kernel_of(markers: Floats) -> Floats:
    """A missing call counts as the marker's mean."""
    z = np.nan_to_num(markers - np.nanmean(markers, axis=0))
    z = z[:, z.std(axis=0) > 0]
    z /= z.std(axis=0)
    return z @ z.T / z.shape[1]


def predictions(model: str, kernel: Floats, line: Indices, trial: Indices, y: Floats) -> Floats:
    """Lines × trials. The last column, for a trial without plots, is what the trials share."""
    trials = trial.max() + 1
    likelihood = _likelihood(kernel, line, trial, y)
    loadings = np.random.default_rng(0).normal([0.5, 0], 0.1, (trials, _RANK)).ravel()
    start = {"GBLUP": [0.5], "G×E": [0.5, 0.4], "FA": [*loadings, *[0.3] * trials]}[model]

    def between(theta: Floats) -> Floats:
        if model != "FA":
            return theta[0] ** 2 + np.eye(trials) * np.square(theta[1:]).sum()
        factors = theta[:-trials].reshape(trials, _RANK)
        return factors @ factors.T + np.diag(theta[-trials:] ** 2)

    def objective(values: Floats) -> tuple[float, Floats]:
        theta, noise = values[:-trials], np.exp(values[-trials:])
        deviance, of_between, of_noise, _ = likelihood(between(theta), noise)
        # A is quadratic in theta, so a central difference is exact.
        steps = (between(theta + step) - between(theta - step) for step in np.eye(len(theta)))
        slopes = [np.vdot(of_between, step) / 2 for step in steps]
        return deviance / len(y), np.append(slopes, of_noise * noise) / len(y)

    first, options = np.append(start, np.full(trials, -0.7)), {"maxiter": _STEPS, "ftol": 1e-6}
    found = optimize.minimize(objective, first, jac=True, method="L-BFGS-B", options=options).x
    covariance = between(found[:-trials])
    solved = likelihood(covariance, np.exp(found[-trials:]))[3]
    shared = covariance.mean(axis=1) if model == "FA" else np.full(trials, found[0] ** 2)
    return kernel[:, line] * solved @ np.column_stack([covariance, shared])[trial]


def _likelihood(kernel: Floats, line: Indices, trial: Indices, y: Floats) -> Likelihood:
    lines, at = np.unique(line, return_inverse=True)
    if len(y) != len(lines) * (trial.max() + 1):
        return partial(_of_plots, kernel[np.ix_(line, line)], trial, y)
    (values, vectors), table = (
        np.linalg.eigh(kernel[np.ix_(lines, lines)]),
        np.zeros((len(lines), trial.max() + 1)),
    )
    table[at, trial] = y

    def of_full_table(between: Floats, noise: Floats) -> tuple[float, Floats, Floats, Floats]:
        """K's eigenvectors split the likelihood into one small system for each line."""
        blocks, rotated = values[:, None, None] * between + np.diag(noise), vectors.T @ table
        inverse = np.linalg.inv(blocks)
        solved = np.einsum("kgh,kh->kg", inverse, rotated)
        slope = inverse - solved[:, :, None] * solved[:, None, :]
        deviance = np.linalg.slogdet(blocks)[1].sum() + np.vdot(rotated, solved)
        of_noise = np.diag(slope.sum(axis=0))
        return deviance, np.tensordot(values, slope, 1), of_noise, (vectors @ solved)[at, trial]

    return of_full_table


def _of_plots(
    kernel: Floats, trial: Indices, y: Floats, between: Floats, noise: Floats
) -> tuple[float, Floats, Floats, Floats]:
    root = linalg.cholesky(kernel * between[trial][:, trial] + np.diag(noise[trial]), lower=True)
    solved, member = linalg.cho_solve((root, True), y), np.eye(len(noise))[trial]
    slope = linalg.lapack.dpotri(root, lower=True)[0]
    slope += np.tril(slope, -1).T - np.outer(solved, solved)
    deviance = 2 * np.log(np.diag(root)).sum() + y @ solved
    return deviance, member.T @ (slope * kernel) @ member, np.diag(slope) @ member, solved
