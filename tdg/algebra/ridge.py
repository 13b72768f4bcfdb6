"""Ridge regression with the penalty that maximises the marginal likelihood.

Both routes reduce X'X to a spectrum: exactly for a small matrix, and by Lanczos iteration, which
needs only products with it, for a large one.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import eigh_tridiagonal

from tdg.algebra.arrays import NULL, Array

_GRID = 10 ** np.arange(-10, 6.01, 0.1)  # penalties, in mean eigenvalues of X'X
_MOST_STEPS = 400
_TOLERANCE = 1e-8


@dataclass(frozen=True)
class Ridge:
    """`df` is the trace of the hat matrix; `evidence` is 2 log Bayes factor against no effect."""

    coef: Array
    penalty: float
    df: float
    noise: float
    evidence: float
    converged: bool = True

    @property
    def variance(self) -> float:
        """The mean posterior variance of a coefficient: σ² tr (X'X + λ)⁻¹ / p."""
        return self.noise / self.penalty * max(1 - self.df / max(len(self.coef), 1), 0.0)


@dataclass(frozen=True)
class NormalEquations:
    """X'y, y'y, the trace of X'X and the number of rows, less any effects projected out."""

    with_y: Array
    y_squares: float
    trace: float
    rows: float
    least_penalty: float = 0.0


def _tuned(
    equations: NormalEquations, values: Array, along: Array, nodes: Array, masses: Array
) -> tuple[Ridge, Array]:
    """The best ridge for X'y at coordinates `along` eigenvalues `values`, and its coordinates.

    tr f(X'X) is Σ masses · f(nodes).
    """
    if equations.y_squares <= 0 or equations.trace <= 0 or not len(values):
        return Ridge(np.zeros_like(equations.with_y), 1.0, 0.0, 0.0, 0.0), np.zeros_like(values)
    penalties, rows = (
        _GRID[:, None] * equations.trace / len(equations.with_y),
        max(equations.rows, 1.0),
    )
    penalties = np.maximum(penalties, equations.least_penalty)
    left = equations.y_squares - (along**2 / (values + penalties)).sum(axis=1)
    left = np.maximum(left, 1e-13 * equations.y_squares)
    deviance = rows * np.log(left / equations.y_squares) + np.log1p(nodes / penalties) @ masses
    # Of penalties that fit equally well, as all small ones do when p > N, take the largest.
    best = np.flatnonzero(deviance <= deviance.min() + 1e-3)[-1]
    penalty = float(penalties[best, 0])
    df = float(np.clip(masses @ (nodes / (nodes + penalty)), 0, rows))
    fit = Ridge(np.empty(0), penalty, df, float(left[best] / rows), float(-deviance[best]))
    return fit, along / (values + penalty)


def exact(gram: Array, equations: NormalEquations) -> Ridge:
    values, vectors = np.linalg.eigh(gram)
    keep = values > 1e-4 * NULL * equations.trace
    values, vectors = values[keep], vectors[:, keep]
    fit, coordinates = _tuned(
        equations, values, equations.with_y @ vectors, values, np.ones(len(values))
    )
    return replace(fit, coef=vectors @ coordinates)


class _Lanczos:
    """The tridiagonal projection of a symmetric matrix on the Krylov space of `start`."""

    def __init__(self, start: Array, keep: bool) -> None:
        self.length = float(np.linalg.norm(start))
        self.basis = [start / (self.length or 1.0)]
        self.keep = keep
        self.diagonal: list[float] = []
        self.beside: list[float] = []
        self.exhausted = False

    def step(self, image: Array) -> None:
        if self.exhausted:
            return
        self.diagonal.append(float(self.basis[-1] @ image))
        for vector in reversed(self.basis):
            image = image - (vector @ image) * vector
        self.beside.append(float(np.linalg.norm(image)))
        self.exhausted = self.beside[-1] <= 1e-12 * max(map(abs, self.diagonal))
        if not self.exhausted:
            self.basis = [*(self.basis if self.keep else self.basis[-1:]), image / self.beside[-1]]

    def spectrum(self) -> tuple[Array, Array]:
        values, vectors = eigh_tridiagonal(self.diagonal, self.beside[:-1], lapack_driver="stev")
        return np.maximum(values, 0), vectors


def iterative(
    apply: Callable[[Array, Array], Array], problems: list[NormalEquations]
) -> list[Ridge]:
    """Several ridge problems at once: apply(V, which)[:, j] is X'X V[:, j] for problem which[j].

    Beside each right-hand side runs one vector of signs, which estimates the log-determinant.
    """
    size = len(problems[0].with_y)
    signs = np.random.default_rng(0).choice([-1.0, 1.0], size)
    runs = {k: (_Lanczos(t.with_y, True), _Lanczos(signs, False)) for k, t in enumerate(problems)}
    fits = {}
    for step in range(1, _MOST_STEPS + 1):
        live = [(k, run) for k, pair in runs.items() for run in pair]
        vectors = np.column_stack([run.basis[-1] for _, run in live])
        images = apply(vectors, np.array([k for k, _ in live]))
        for (_, run), image in zip(live, np.ascontiguousarray(images.T), strict=True):
            run.step(image)
        for k, (run, probe) in list(runs.items()) if step % 4 == 0 and step > 4 else ():
            values, rotation = run.spectrum()
            measure = _measure(probe, problems[k].trace / size)
            fit, coordinates = _tuned(problems[k], values, run.length * rotation[0], *measure)
            weights = rotation @ coordinates
            converged = run.beside[-1] * abs(weights[-1]) <= _TOLERANCE * run.length
            if converged or step == _MOST_STEPS:
                coef = weights @ np.array(run.basis[: len(weights)])
                fits[k] = replace(fit, coef=coef, converged=bool(converged))
                del runs[k]
        if not runs:
            break
    return [fits[k] for k in range(len(problems))]


def _measure(probe: _Lanczos, mean: float) -> tuple[Array, Array]:
    """The probe's spectral measure, tilted to have the known mean eigenvalue."""
    nodes, rotation = probe.spectrum()
    masses = rotation[0] ** 2
    deviation = nodes - masses @ nodes
    tilt = (mean - masses @ nodes) / max(masses @ deviation**2, 1e-300)
    return nodes, probe.length**2 * masses * np.maximum(1 + tilt * deviation, 0)
