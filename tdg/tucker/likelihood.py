"""The penalised Tucker likelihood, and one sweep of alternating least squares on it.

    θ_g = Tucker_g + origin · 1_intercept + e_g

in coordinates scaled by the additive model's variances. The misfit e_g has one variance at the
cell's mean and another along each direction of its rows. It caps the weight of a large cell but
keeps the cell's own geometry, so that even a wrong model is fitted for prediction. Every cell, seen
or not, is drawn to the additive fit with precision `shrinkage`. A cell enters through the
eigenvectors of its Gram matrix, so one with fewer rows than features gives what it knows.
"""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from tdg.algebra.arrays import (
    NULL,
    Floats,
    Mask,
    conjugate_gradient,
    matvec,
    orthonormalised,
    outer,
    solve_positive,
)
from tdg.algebra.tensor import Tucker, every_cell, mode_dot
from tdg.mixed.random_slopes import RandomSlopes
from tdg.mixed.whitening import Whitened
from tdg.model.parts import Part
from tdg.tucker.scores import ScoreEquations

_MISFITS = np.append(0.0, 2.0 ** np.arange(-22, 8, 0.5))
_COST = 2.5  # of a parameter, in deviance: just above what the best direction of pure noise gains
_MOST_UNSEEN = 2_000  # unseen cells; a regular sample stands for more
_AT_A_TIME = 500  # directions for which all misfits' terms stay in a core's cache
_FEW_COORDINATES = 8  # beyond, a product with their pairs costs more than the calls that it saves
_LEVELS_SHARE = 0.1  # of the levels' variance in the scale, as the cells' own may be zero
_ROUGH = 0.05  # of the basis's gradient, left by its step: the other steps move it again
_LEAST_SPARE = 0.05  # share of the cells' directions taken as free, even under saturated ranks


class Misfit(NamedTuple):
    """The variance of e_g at a cell's mean, and along each direction of its rows."""

    at_mean: float = 0.0
    slopes: float = 0.0


@dataclass(frozen=True)
class State:
    """A point of the search. `noise` rescales the cells' variances, and `score` is its merit.

    `lack_of_fit` is the deviance that the `misfit` gains over none. `residuals` are the cells'
    along their axes, once they are known.
    """

    tucker: Tucker
    origin: float = 0.0
    misfit: Misfit = Misfit()  # noqa: RUF009 (immutable)
    shrinkage: float = 0.0
    noise: float = 1.0
    score: float = np.inf
    lack_of_fit: float = 0.0
    residuals: Floats | None = None


def parameters(ranks: tuple[int, ...], sizes: tuple[int, ...]) -> int:
    """The dimension of the tensors of these Tucker ranks."""
    return math.prod(ranks) + sum(r * (size - r) for r, size in zip(ranks, sizes, strict=True))


class Likelihood:
    """`cells` are the G observed cells followed by unseen ones, M in all.

    Along each of its `axes`, an observed cell has one of `estimates` with precision `values`.
    `information` is its n_g / σ²_g, and `floor` the residual squares that no coefficient reaches.
    """

    def __init__(self, data: Whitened, additive: RandomSlopes) -> None:
        variances = additive.own_variance + _LEVELS_SHARE * additive.variances[:-1].sum(axis=0)
        self.scale = np.sqrt(variances[data.parts])
        self.sizes = (len(self.scale), *data.shape)
        self.unit = (data.parts == Part.INTERCEPT).astype(float)
        self.observed, self.rows = len(data.size), data.size.sum()

        gram = data.gram * (np.outer(self.scale, self.scale) / additive.noise[:, None, None])
        with_y = data.with_y * self.scale / additive.noise[:, None]
        at_mean, with_mean = gram @ self.unit @ self.unit, with_y @ self.unit
        mean = gram @ self.unit / np.where(at_mean > 0, at_mean, 1.0)[:, None]
        least = 1e-3 * NULL * np.trace(gram, axis1=1, axis2=2)[:, None]
        values, vectors = np.linalg.eigh(gram - at_mean[:, None, None] * outer(mean, mean))
        last = slice(-max(int((values > least).sum(axis=1).max()), 1), None)
        axes = vectors[:, :, last].mT
        along = np.column_stack([with_mean, matvec(axes, with_y - mean * with_mean[:, None])])
        # A cell's first axis gives the prediction at its mean; the others are centred there.
        self.axes = np.ascontiguousarray(np.concatenate([mean[:, None, :], axes], axis=1))
        self.values = np.column_stack([at_mean, (values * (values > least))[:, last]])
        self.estimates = along / np.where(self.values > 0, self.values, np.inf)
        y_squares = (data.y_squares / additive.noise).sum()
        self.floor = max(y_squares - np.vdot(along, self.estimates), 1e-13 * y_squares, 1e-100)
        self.directions = int((self.values > 0).sum())
        self.size, self.information = data.size, data.size / additive.noise
        self._counts = at_mean_and_rest(self.values > 0)
        self._first_squares = at_mean_and_rest(self.values * np.square(self.axes[:, :, 0]))
        self._traces = at_mean_and_rest(self.values)
        # With over half as many axes as coordinates, one square matrix is less to read than the
        # axes twice.
        is_tall = 2 * axes.shape[1] > axes.shape[2]
        self._centred = axes.mT * self.values[:, None, 1:] @ axes if is_tall else None
        # With few coordinates, one product for all cells' matrices beats a small one for each.
        self._squares: Floats | None = None
        if len(self.scale) <= _FEW_COORDINATES:
            centred = axes.mT * self.values[:, None, 1:] @ axes
            both = np.stack([at_mean[:, None, None] * outer(mean, mean), centred])
            self._squares = both.reshape(2, self.observed, -1)
        self._discounts = 1 / (1 + _MISFITS[:, None] * self.information)
        self._log_determinants = np.add.outer(*(-np.log(self._discounts) @ self._counts).T)

        is_unseen = np.ones(data.shape, bool)
        is_unseen[tuple(data.cells.T)] = False
        unseen = every_cell(data.shape)[is_unseen.ravel()]
        sample = np.random.default_rng(0).permutation(len(unseen))[:_MOST_UNSEEN]
        self.cells = np.vstack([data.cells, unseen[np.sort(sample)]])
        self.share = np.ones(len(self.cells))
        self.share[self.observed :] = len(unseen) / max(len(sample), 1)
        self.prior_mean = additive.at(self.cells) / self.scale
        self._discounted: tuple[Misfit, Floats, Floats] | None = None

    def _discount(self, misfit: Misfit) -> Floats:
        """The share of its information that each cell keeps, at its mean and elsewhere: G × 2."""
        return self._under(misfit)[0]

    def precision(self, misfit: Misfit) -> Floats:
        """What each cell tells about the Tucker part along each of its axes."""
        return self._under(misfit)[1]

    def _under(self, misfit: Misfit) -> tuple[Floats, Floats]:
        """Both, kept for as long as the misfit stays the same."""
        if self._discounted is None or self._discounted[0] != misfit:
            discount = 1 / (1 + np.outer(misfit, self.information).T)
            precision = self.values * discount[:, 1:]
            precision[:, 0] = self.values[:, 0] * discount[:, 0]
            self._discounted = misfit, discount, precision
        return self._discounted[1:]

    def fitted(self, state: State) -> Floats:
        return np.asarray(state.tucker.at(self.cells) + state.origin * self.unit)

    def residuals(self, state: State) -> Floats:
        """What `state` leaves of the observed cells' `estimates`."""
        if state.residuals is not None:
            return state.residuals
        return np.asarray(self.estimates - matvec(self.axes, self.fitted(state)[: self.observed]))

    def own_variance(self, state: State) -> float:
        """The likeliest variance of a cell's own slopes, if it is the same in every direction."""
        values = self.values[:, 1:].ravel()
        squares = values * np.square(self.residuals(state)[:, 1:].ravel()) / state.noise
        spare = self._spare(state)
        few = np.array_split(_MISFITS, 1 + len(values) // _AT_A_TIME)[: len(_MISFITS)]
        inflations = (1 + np.outer(misfits, values) for misfits in few)
        deviances = np.concatenate(
            [(1 / each) @ squares + spare * np.log(each).sum(axis=1) for each in inflations]
        )
        return float(_MISFITS[np.argmin(deviances)])

    def own(self, state: State, variance: float, at_mean: float) -> Floats:
        """The observed cells' own effects, for these variances of a slope and at the mean."""
        residuals = self.residuals(state)
        share = 1 - 1 / (1 + variance * self.values[:, 1:])
        slopes = matvec(self.axes[:, 1:].mT, share * residuals[:, 1:])
        # What the slopes move at a cell's mean is uncertain too.
        means = self.axes[:, 0] * (1 - self.unit)
        prior = (
            at_mean * self.information + variance * np.square(means).sum(axis=1) * self.values[:, 0]
        )
        shift = residuals[:, 0] * prior / (1 + prior) - (means * slopes).sum(axis=1)
        return np.asarray(slopes + np.outer(shift, self.unit))

    def _spare(self, state: State) -> float:
        """The share of the cells' directions that the Tucker part leaves free, as REML counts."""
        return max(
            1 - parameters(state.tucker.ranks, self.sizes) / max(self.directions, 1), _LEAST_SPARE
        )

    def tuned(self, state: State) -> State:
        """Estimate the misfit and noise (REML) and the shrinkage (empirical Bayes), and score."""
        fitted, df = self.fitted(state), parameters(state.tucker.ranks, self.sizes)
        residuals, spare = self.residuals(state), self._spare(state)
        parts = self._discounts @ at_mean_and_rest(self.values * np.square(residuals))
        squares = self.floor + np.add.outer(*parts.T)
        determinants, rows = self._log_determinants, max(self.rows - df, 1.0)
        deviances = rows * np.log(squares) + spare * determinants
        best = np.unravel_index(np.argmin(deviances), deviances.shape)
        noise, misfit = squares[best] / rows, Misfit(*_MISFITS[list(best)])
        # The misfit is estimated from what the ranks leave over, so they cost more, as in AICc.
        unknown = 1 - np.vdot(self._discount(misfit), self._counts) / max(self.directions, 1)
        cost = _COST * df * (1 + unknown * (1 / spare - 1))
        score = self.rows * np.log(squares[best]) + determinants[best] + cost
        distance = np.square(fitted - self.prior_mean)[: self.observed].sum(axis=1).mean()
        shrinkage = noise * df / max(distance * self.share.sum(), 1e-6 * df)
        merit = float(score), float(deviances[0, 0] - deviances[best])
        return State(state.tucker, state.origin, misfit, shrinkage, noise, *merit, residuals)

    def projected(self, basis: Floats) -> Floats:
        """The cells' axes in the coordinates of `basis` (k × r), by one product for all cells."""
        products = self.axes.reshape(-1, len(basis)) @ basis
        return np.asarray(products).reshape(self.observed, -1, basis.shape[1])

    def reduced(self, state: State, basis: Floats, projected: Floats) -> tuple[Floats, Floats]:
        """Each of the M cells' normal equations in `basis`, on which the axes are `projected`."""
        precision, shrinkage = self.precision(state.misfit), state.shrinkage * self.share[:, None]
        grams = (shrinkage * (basis.T @ basis).ravel()).reshape(len(shrinkage), basis.shape[1], -1)
        sides = shrinkage * (self.prior_mean @ basis)
        sides[: self.observed] += matvec(projected.mT, precision * self.estimates)
        if self._squares is None:
            grams[: self.observed] += (projected * precision[:, :, None]).mT @ projected
        else:
            discount, pairs = self._discount(state.misfit), np.einsum("ia,jb->ijab", basis, basis)
            whole = discount[:, :1] * self._squares[0] + discount[:, 1:] * self._squares[1]
            products = whole @ pairs.reshape(whole.shape[1], -1)
            grams[: self.observed] += products.reshape(-1, *grams.shape[1:])
        return grams, sides

    def sweep(self, state: State) -> State:
        """Improve the basis, then the core with the origin, then each factor."""
        tucker = self._basis_step(state)
        basis = np.column_stack([tucker.basis, self.unit])
        projected = self.projected(basis)
        grams, sides = self.reduced(state, basis, projected)
        equations = ScoreEquations(grams, sides, self.cells, self.sizes[1:])
        tucker, origin = equations.improved(tucker, state.origin)
        scores = np.full((self.observed, basis.shape[1]), origin)
        scores[:, :-1] = tucker.scores(self.cells[: self.observed])
        residuals = self.estimates - matvec(projected, scores)
        return replace(state, tucker=tucker, origin=origin, residuals=residuals)

    def _basis_step(self, state: State) -> Tucker:
        """A few steps of conjugate gradients: solving for k · r_0 unknowns outright is cubic."""
        tucker, precision, seen = state.tucker, self.precision(state.misfit), self.observed
        scores, shrinkage = tucker.scores(self.cells), state.shrinkage * self.share[:, None]
        pulled = scores.T @ (shrinkage * scores)
        discount, means = self._discount(state.misfit), self.axes[:, 0]

        def back(residuals: Floats) -> Floats:
            return matvec(self.axes.mT, precision * residuals).T @ scores[:seen]

        def apply(step: Floats) -> Floats:
            moved = scores[:seen] @ step.T
            if self._centred is None:
                return np.asarray(back(matvec(self.axes, moved)) + step @ pulled)
            at_mean = precision[:, :1] * np.vecdot(means, moved)[:, None]
            image = discount[:, 1:] * matvec(self._centred, moved) + at_mean * means
            return np.asarray(image.T @ scores[:seen] + step @ pulled)

        totals = np.vecdot(discount, self._traces)
        across = scores[:seen].T @ (totals[:, None] / self.sizes[0] * scores[:seen]) + pulled
        identity = np.eye(len(across))
        across = solve_positive(across + (1e-13 * across.trace() + 1e-100) * identity, identity)
        first = np.vdot(discount, self._first_squares)
        # The first coordinate, the intercept, is often on another scale than the slopes.
        diagonal = np.full(self.sizes[0], (totals.sum() - first) / max(self.sizes[0] - 1, 1))
        diagonal[0] = first
        down = 1 / (diagonal + shrinkage.sum() + 1e-300)
        fitted = scores @ tucker.basis.T + state.origin * self.unit
        descent = back(self.residuals(state)) + (self.prior_mean - fitted).T @ (shrinkage * scores)
        step = conjugate_gradient(apply, lambda r: down[:, None] * r @ across, descent, 4, _ROUGH)
        basis, triangle = orthonormalised(tucker.basis + step)
        return Tucker(basis, mode_dot(tucker.core, triangle.T, 0), tucker.factors)


def at_mean_and_rest(values: Floats | Mask) -> Floats:
    """Each cell's first value, and the sum of its others: cells × 2."""
    pairs = np.empty((len(values), 2))
    pairs[:, 0], pairs[:, 1] = values[:, 0], np.einsum("gi->g", values[:, 1:], dtype=float)
    return pairs
