"""Ridge regression with the penalty that maximises the marginal likelihood.

Both routes reduce X'X to a spectrum: exactly for a small matrix, and by Lanczos iteration, which
needs only products with it, for a large one.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import eigh_tridiagonal

from tdg.algebra.arrays import NULL, Floats, Indices

_GRID = 10 ** np.arange(-10, 6.01, 0.1)  # penalties, in mean eigenvalues of X'X
_MOST_STEPS = 400
_FIRST_CHECK, _CHECK_EVERY = 8, 4  # steps
_TOLERANCE = 1e-8  # on the residual, as a share of X'y
_SINGLE_TOLERANCE = 1e-6  # the least that products in single precision can deliver
_ROUNDING, _SINGLE_ROUNDING = 1e-13, 1e-5  # of y'y; a smaller residual cannot be told from none
_NULL_NODE = 1e-2  # of the next node, below which the lowest one stands for the null space
_PROBE_ERRORS = 5  # deviations by which the probe may miss the mean of the other nodes
_PROBE_SETTLED = 1e-3  # relative change of the df between checks; the probe's own noise is larger


@dataclass(frozen=True)
class Ridge:
    """`df` is the trace of the hat matrix; `evidence` is 2 log Bayes factor against no effect."""

    coef: Floats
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
    """X'y, y'y, the trace of X'X and the number of rows, less any effects projected out.

    A family says that the noise of its working response is no less than `least_noise`.
    """

    with_y: Floats
    y_squares: float
    trace: float
    rows: float
    least_penalty: float = 0.0
    least_noise: float = 0.0


def _tuned(
    equations: NormalEquations,
    values: Floats,
    along: Floats,
    nodes: Floats,
    masses: Floats,
    rounding: float = _ROUNDING,
) -> tuple[Ridge, Floats]:
    """The best ridge for X'y at coordinates `along` eigenvalues `values`, and its coordinates.

    tr f(X'X) is Σ masses · f(nodes). No fit leaves less than the share `rounding` of y'y.
    """
    if equations.y_squares <= 0 or equations.trace <= 0 or not len(values):
        return Ridge(np.zeros_like(equations.with_y), 1.0, 0.0, 0.0, 0.0), np.zeros_like(values)
    penalties, rows = (
        _GRID[:, None] * equations.trace / len(equations.with_y),
        max(equations.rows, 1.0),
    )
    penalties = np.maximum(penalties, equations.least_penalty)
    left = equations.y_squares - (along**2 / (values + penalties)).sum(axis=1)
    left = np.maximum(left, 0) + rounding * equations.y_squares

    def profiled(squares: Floats | float) -> Floats:
        noise = np.maximum(squares / rows, equations.least_noise)
        return np.asarray(squares / noise + rows * np.log(noise))

    deviance = profiled(left) - profiled(equations.y_squares) + np.log1p(nodes / penalties) @ masses
    # Of penalties that fit equally well, as all small ones do when p > N, take the largest.
    best = np.flatnonzero(deviance <= deviance.min() + 1e-3)[-1]
    penalty = float(penalties[best, 0])
    df = float(np.clip(masses @ (nodes / (nodes + penalty)), 0, rows))
    noise = max(float(left[best] / rows), equations.least_noise)
    fit = Ridge(np.empty(0), penalty, df, noise, float(-deviance[best]))
    return fit, along / (values + penalty)


def exact(gram: Floats, equations: NormalEquations) -> Ridge:
    values, vectors = np.linalg.eigh(gram)
    keep = values > 1e-4 * NULL * equations.trace
    values, vectors = values[keep], vectors[:, keep]
    fit, coordinates = _tuned(
        equations, values, equations.with_y @ vectors, values, np.ones(len(values))
    )
    return replace(fit, coef=vectors @ coordinates)


class _Lanczos:
    """The tridiagonal projection of a symmetric matrix on the Krylov space of `start`."""

    def __init__(self, start: Floats, keep: bool) -> None:
        self.length = float(np.linalg.norm(start))
        self.basis = (start / (self.length or 1.0))[None]
        self.keep, self.size = keep, 1
        self.diagonal: list[float] = []
        self.beside: list[float] = []
        self.exhausted = False

    @property
    def last(self) -> Floats:
        return np.asarray(self.basis[self.size - 1])

    def step(self, image: Floats) -> None:
        """`image` is the product with the `last` vector."""
        self.diagonal.append(float(self.last @ image))
        for basis in (self.basis[max(self.size - 2, 0) : self.size], self.basis[: self.size]):
            image = image - (basis @ image) @ basis  # the recurrence, then what rounding left
        self.beside.append(float(np.linalg.norm(image)))
        self.exhausted = self.beside[-1] <= 1e-12 * max(map(abs, self.diagonal))
        if self.exhausted:
            return
        if not self.keep:
            self.basis, self.size = self.last[None], 1
        if self.size == len(self.basis):
            room = np.empty((_CHECK_EVERY if self.keep else 1, len(image)))
            self.basis = np.vstack([self.basis, room])
        self.basis[self.size], self.size = image / self.beside[-1], self.size + 1

    def spectrum(self) -> tuple[Floats, Floats]:
        values, vectors = eigh_tridiagonal(self.diagonal, self.beside[:-1], lapack_driver="stev")
        return np.maximum(values, 0), vectors


class _Solve:
    """One problem. Beside X'y runs a `probe` of signs, which estimates the log-determinant."""

    def __init__(self, equations: NormalEquations, signs: Floats, single: bool) -> None:
        self.equations, self.single = equations, single
        self.rounding = _SINGLE_ROUNDING if single else _ROUNDING
        self.run, self.probe = _Lanczos(equations.with_y, True), _Lanczos(signs, False)
        self.df = np.inf

    def check(self, is_last: bool, is_regular: bool) -> Ridge | None:
        """The fit, if it has converged or the step `is_last`."""
        run, equations = self.run, self.equations
        values, rotation = run.spectrum()
        along, measure = run.length * rotation[0], _measure(self.probe, equations)
        fit, coordinates = _tuned(equations, values, along, *measure, self.rounding)
        weights, tolerance = (
            rotation @ coordinates,
            _SINGLE_TOLERANCE if self.single else _TOLERANCE,
        )
        converged = bool(run.beside[-1] * abs(weights[-1]) <= tolerance * run.length)
        if converged or is_last:
            return replace(fit, coef=weights @ run.basis[: len(weights)], converged=converged)
        if self.single and is_regular:
            self.probe.exhausted |= abs(fit.df - self.df) <= _PROBE_SETTLED * fit.df
            self.df = fit.df
        return None


def iterative(
    apply: Callable[[Floats, Indices], Floats],
    problems: list[NormalEquations],
    *,
    single: bool = False,
) -> list[Ridge]:
    """Several ridge problems at once: apply(V, which)[:, j] is X'X V[:, j] for problem which[j].

    Products in `single` precision are costly ones, so none is made that a fit can do without.
    """
    signs = np.random.default_rng(0).choice([-1.0, 1.0], len(problems[0].with_y))
    solves = {k: _Solve(equations, signs, single) for k, equations in enumerate(problems)}
    fits = {}
    for step in range(1, _MOST_STEPS + 1):
        live = [
            (k, run) for k, s in solves.items() for run in (s.run, s.probe) if not run.exhausted
        ]
        if live:
            images = apply(
                np.array([run.last for _, run in live]).T, np.array([k for k, _ in live])
            )
            for (_, run), image in zip(live, np.ascontiguousarray(images.T), strict=True):
                run.step(image)
        is_regular = step % _CHECK_EVERY == 0
        if step >= _FIRST_CHECK and (is_regular or (single and step < 2 * _FIRST_CHECK)):
            for k, solve in list(solves.items()):
                if fit := solve.check(step == _MOST_STEPS, is_regular):
                    fits[k] = fit
                    del solves[k]
        if not solves:
            break
    return [fits[k] for k in range(len(problems))]


def _measure(probe: _Lanczos, equations: NormalEquations) -> tuple[Floats, Floats]:
    """The probe's spectral measure, corrected by what is known: the trace, and often the rank.

    With far more features than rows the likelihood is nearly flat. A rank just short of the rows
    would then make a perfect fit to pure noise the likeliest.
    """
    nodes, rotation = probe.spectrum()
    masses, rows = rotation[0] ** 2, equations.rows
    if 0 < rows < len(equations.with_y) and len(nodes) > 2 and nodes[0] < _NULL_NODE * nodes[1]:
        mean = np.average(nodes[1:], weights=masses[1:])
        variance = np.average(np.square(nodes[1:] - mean), weights=masses[1:])
        if abs(mean - equations.trace / rows) < _PROBE_ERRORS * np.sqrt(2 * variance / rows):
            return _tilted(nodes[1:], masses[1:], rows, equations.trace)
    return _tilted(nodes, masses, len(equations.with_y), equations.trace)


def _tilted(nodes: Floats, masses: Floats, rank: float, trace: float) -> tuple[Floats, Floats]:
    """The nodes, with masses that sum to `rank` and give the `trace`."""
    shares = masses / masses.sum()
    deviation = nodes - shares @ nodes
    tilt = (trace / rank - shares @ nodes) / max(shares @ deviation**2, 1e-300)
    return nodes, rank * shares * np.maximum(1 + tilt * deviation, 0)
