"""Iteratively reweighted least squares: the one loop that fits a family by any Gaussian fit."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Generic, TypeVar

Estimate = TypeVar("Estimate")
Working = TypeVar("Working")
_MOST_STEPS = 25  # a rate that starts far too high falls by only a factor of e in each


@dataclass(frozen=True)
class Reweighed(Generic[Estimate, Working]):
    """The last `estimate`, the `working` response that it was fitted to, and whether it settled."""

    estimate: Estimate
    working: Working
    settled: bool


def reweighed(
    start: Estimate,
    linearise: Callable[[Estimate], Working],
    fit: Callable[[Working, Estimate], Estimate],
    step: Callable[[Estimate, Estimate, Working], float],
    tolerance: float,
    most_steps: int = _MOST_STEPS,
) -> Reweighed[Estimate, Working]:
    """Linearise the response at an estimate, fit that by least squares, and repeat.

    `linearise` gives the working response with its weights, in the form that `fit` takes. `fit`
    also gets the estimate so far, to start from or shorten its step. `step(before, after, working)`
    measures how far the linear predictor moved, and the loop ends once that is within `tolerance`.
    This is Newton's method, so the next step would be about the square of the last.
    """
    estimate = start
    for _ in range(most_steps):
        before, working = estimate, linearise(estimate)
        estimate = fit(working, before)
        if step(before, estimate, working) <= tolerance:
            return Reweighed(estimate, working, True)
    return Reweighed(estimate, working, False)
