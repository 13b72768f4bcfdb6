"""The group Lasso on a fixed set of k features: ½ Σ_g ‖y_g − X_g b_g‖² + penalty · Σ_j ‖b_·j‖.

Proximal gradient steps find which features are active, and are sure to converge. On those the
objective is smooth, and Newton steps between them need far fewer products with the data.
"""

from typing import NamedTuple

import numpy as np

from tdg.algebra.arrays import Floats
from tdg.screening.working_set import Product, WorkingSet

_REFRESH = 1e-5  # the fall of the gap after which rounding errors of single precision are cleared
_FIRST_STEPS = 4  # proximal ones, before a Newton step can trust the active set
_FORCING = 0.1  # of the gradient, left by a Newton step: the next one has a better Hessian
_MOST_CONJUGATE = 50  # steps for one Newton system, which is singular if features are copies
_NEWTON_LENGTHS = (1.0, 0.5, 0.25)  # where none of these descends, the active set is wrong
_ROUNDING = 1e-14  # of y'y: a smaller rise of the objective cannot be told from none


def norms(coef: Floats) -> Floats:
    """‖b_·j‖ for each feature."""
    return np.asarray(np.sqrt(np.einsum("gj,gj->j", coef, coef)))


def duality_gap(
    size: float, aligned: float, residual: float, largest: float, penalty: float
) -> float:
    """At the rescaled residual, from Σ_j ‖b_·j‖, b'X'r, ‖r‖² and the largest ‖X_j'r‖."""
    shrink = min(1.0, penalty / largest) if largest > 0 else 1.0
    return (1 - shrink) ** 2 * residual / 2 + penalty * size - shrink * aligned


class Point(NamedTuple):
    """b, and X_g'X_g b_g: both G × k."""

    coef: Floats
    fitted: Floats


class Descent:
    """Minimises over the `working` set. `iterations` count products with the cells' matrices."""

    def __init__(self, working: WorkingSet, y_squares: float, penalty: float) -> None:
        self.working, self.y_squares, self.penalty = working, y_squares, penalty
        self.with_y, self.curvature = working.with_y, working.curvature
        self.iterations, self._stiffness = 0, 1.0

    def at(self, coef: Floats) -> Point:
        return Point(coef, self.working.times(coef) if coef.any() else np.zeros_like(coef))

    def sums(self, point: Point) -> tuple[float, float, float]:
        """The first three arguments of `duality_gap`."""
        aligned = float(np.vdot(point.coef, self.with_y - point.fitted))
        residual = self.y_squares - float(np.vdot(point.coef, self.with_y)) - aligned
        return float(norms(point.coef).sum()), aligned, residual

    def gap(self, point: Point) -> float:
        largest = norms(self.with_y - point.fitted).max(initial=0.0)
        return duality_gap(*self.sums(point), largest, self.penalty)

    def minimise(self, coef: Floats, target: float, most: int, fall: float = 0.0) -> Point:
        """Until the gap is `target` or `fall` times that at `coef`, or for `most` iterations."""
        point = self.at(coef)
        target = max(target, fall * self.gap(point))
        with self.working.quick_times() as times:
            while self.iterations < most and (gap := self.gap(point)) > target:
                aim = max(target, _REFRESH * gap) if self.working.is_large else target
                point = self.at(self._alternate(times, point, aim, most).coef)
        return point

    def _alternate(self, times: Product, point: Point, target: float, most: int) -> Point:
        """The proximal steps double after each Newton step that fails, and halve otherwise."""
        steps = _FIRST_STEPS
        while self.iterations < most:
            point = self._fista(times, point, min(steps, most - self.iterations))
            if self.iterations >= most or self.gap(point) <= target:
                break
            better = self._newton(times, point, min(_MOST_CONJUGATE, most - self.iterations))
            point, steps = (better, max(steps // 2, 1)) if better else (point, 2 * steps)
        return point

    def _fista(self, times: Product, start: Point, steps: int) -> Point:
        """Accelerated proximal gradient with restarts, a step per feature and a step search."""
        last, ahead, momentum = start, start, 1.0
        for _ in range(steps):
            pull = self.with_y - ahead.fitted
            while True:
                step = 1 / (self._stiffness * self.curvature)
                trial = ahead.coef + step * pull
                lengths = norms(trial)
                trial *= np.maximum(lengths - step * self.penalty, 0) / np.where(
                    lengths > 0, lengths, 1.0
                )
                move = trial - ahead.coef
                change, scaled = times(move), move * self.curvature
                bend, size = np.vdot(move, change), np.vdot(move, scaled)
                if not bend > self._stiffness * size * (1 + 1e-6):
                    break
                self._stiffness = max(1.5 * self._stiffness, float(bend / size))
            advance, fitted = trial - last.coef, ahead.fitted + change
            if np.vdot(scaled, advance) < 0:
                momentum = 1.0
            following = (1 + np.sqrt(1 + 4 * momentum**2)) / 2
            push = (momentum - 1) / following
            ahead = Point(trial + push * advance, fitted + push * (fitted - last.fitted))
            last, momentum = Point(trial, fitted), following
        self.iterations += steps
        return last

    def _newton(self, times: Product, point: Point, most: int) -> Point | None:
        """A lower point along Newton's direction, if any. No feature passes through zero."""
        step = self._newton_direction(times, point, most)
        for length in _NEWTON_LENGTHS:
            move = length * step.coef
            crossed = np.einsum("gj,gj->j", point.coef, point.coef + move) < 0
            move[:, crossed] = -point.coef[:, crossed]
            change = times(move) if crossed.any() else length * step.fitted
            trial = Point(point.coef + move, point.fitted + change)
            rise = np.vdot(move, point.fitted + change / 2 - self.with_y)
            rise += self.penalty * (norms(trial.coef) - norms(point.coef)).sum()
            if rise <= _ROUNDING * self.y_squares:
                return trial if move.any() else None
        return None

    def _newton_direction(self, times: Product, point: Point, most: int) -> Point:
        """Conjugate gradients on the active features, which also sum up the step's `fitted`.

        With u_j = b_·j / ‖b_·j‖, the penalty adds (I − u_j u_j') · penalty / ‖b_·j‖ to the Hessian.
        The preconditioner inverts that together with the feature's own curvature.
        """
        lengths = norms(point.coef)
        active, lengths = lengths > 0, np.where(lengths > 0, lengths, 1.0)
        unit, bend = point.coef / lengths, self.penalty / lengths
        across = active / (self.curvature + bend)
        along = active / self.curvature - across

        def precondition(values: Floats) -> Floats:
            return np.asarray(
                values * across + unit * (along * np.einsum("gj,gj->j", unit, values))
            )

        residual = self.with_y - point.fitted - self.penalty * unit
        coef, fitted, direction = np.zeros_like(unit), np.zeros_like(unit), precondition(residual)
        size = first = np.vdot(residual, direction)
        for _ in range(most):
            if size <= _FORCING**2 * first:
                break
            change = times(direction)
            self.iterations += 1
            image = change + bend * (direction - unit * np.einsum("gj,gj->j", unit, direction))
            if not (curvature := np.vdot(direction, image)) > 0:
                break
            coef += size / curvature * direction
            fitted += size / curvature * change
            residual -= size / curvature * image
            scaled = precondition(residual)
            size, previous = np.vdot(residual, scaled), size
            direction = scaled + size / previous * direction
        return Point(coef, fitted)
