"""Algorithm 3 in one target cell: a Lasso on what the source model leaves unexplained.

    δ̂ = argmin (1/n) ‖y − X β̂ − X δ‖² + λ ‖δ‖₁

Two guards keep transfer from doing harm. δ stays zero unless the rows give evidence of a shift,
and the source model is dropped if the target's own Lasso predicts held-out rows better.
"""

import warnings
from dataclasses import dataclass

import numpy as np
from scipy import special

from tdg.algebra.arrays import Floats, Indices
from tdg.algebra.averages import standard_error

KEPT, CORRECTED, REPLACED = "source slopes kept", "slopes corrected", "target-only Lasso"
LEAST_ROWS = 10  # for a Lasso; fewer move the intercept only
FOLDS = 5
_FALSE_ALARMS = 0.05  # of the test for a shifted slope, over all features
_TIE = 1e-10  # share of the error; a source without slopes differs from no source by rounding
_CONFIDENCE = 0.99  # that a Lasso predicts better, before the source model is changed for it


@dataclass(frozen=True)
class Lasso:
    """A cross-validated Lasso, and each row's residual with it (`held_out`) and without."""

    coef: Floats
    intercept: float
    alpha: float
    held_out: Floats
    null: Floats


@dataclass(frozen=True)
class Correction:
    """δ (p), on top of the source model unless that is REPLACED, and the error to expect."""

    outcome: str
    delta: Floats
    alpha: float | None
    error: float


def cross_validated_lasso(
    x: Floats, y: Floats, w: Floats, intercept: bool, seed: int, fold: Indices | None = None
) -> Lasso:
    """The weighted Lasso at the λ with the least error on held-out rows, by `fold` if given."""
    if fold is None:
        fold = np.empty(len(y), int)
        fold[np.lexsort((x.sum(axis=1), y))] = (
            np.random.default_rng(seed).permutation(len(y)) % FOLDS
        )
    whole = _Path(x, y, w, intercept)
    splits = [
        (fold == k, _Path(x[fold != k], y[fold != k], w[fold != k], intercept))
        for k in np.unique(fold)
    ]
    largest = max(np.abs(whole.y @ whole.x).max() / len(y), 1e-300)
    alphas = largest * np.geomspace(1, 1e-2 if len(y) < x.shape[1] else 1e-3, 32)
    residuals, null = np.full((len(y), len(alphas)), np.inf), np.empty(len(y))
    for steps in np.split(np.arange(len(alphas)), 4):
        for held, path in splits:
            coef, offset = path.follow(alphas[steps])
            residuals[np.ix_(held, steps)] = y[held, None] - offset - x[held] @ coef
            null[held] = y[held] - path.mean_y
        best = int(np.argmin(w @ np.square(residuals[:, : steps[-1] + 1])))
        if best < steps[-1] - 3:  # the error has turned
            break
    coef, offset = whole.follow(alphas[: best + 1])
    alpha = 2 * float(alphas[best])  # scikit-learn's objective has 1/(2n) where the paper's has 1/n
    return Lasso(coef[:, -1], float(offset[-1]), alpha, residuals[:, best], null)


class _Path:
    """The Lasso path of some weighted rows, which resumes where it last stopped."""

    def __init__(self, x: Floats, y: Floats, w: Floats, intercept: bool) -> None:
        self.mean_x, self.mean_y = (np.average(v, 0, w) * intercept for v in (x, y))
        root = np.sqrt(w / w.mean())
        self.x = np.asfortranarray(root[:, None] * (x - self.mean_x))
        self.y = root * (y - self.mean_y)
        self.coef = np.zeros(x.shape[1])

    def follow(self, alphas: Floats) -> tuple[Floats, Floats]:
        """The coefficients (p × m) and intercepts (m) at m falling penalties."""
        from sklearn.linear_model import lasso_path

        options = {"coef_init": self.coef, "precompute": False, "check_input": False}
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # only the far end of a p > n path converges slowly
            coef = lasso_path(self.x, self.y, alphas=alphas, **options)[1]
        self.coef = coef[:, -1].copy()
        return coef, self.mean_y - self.mean_x @ coef


def correct(
    x: Floats,
    y: Floats,
    source: Floats,
    w: Floats,
    rows: float,
    intercept: bool,
    seed: int,
    fold: Indices | None,
) -> Correction:
    """`x` (n × p) and `y` are standardised, and `source` is the source model's prediction.

    They are worth so many equally weighted `rows`. Only stand-ins for real rows have a `fold`.
    """
    residual, nothing = y - source, np.zeros(x.shape[1])

    def error(residuals: Floats) -> float:
        return float(np.average(np.square(residuals), weights=w))

    def is_better(residuals: Floats, than: Floats, standard_errors: float) -> bool:
        gain = error(than) - error(residuals)
        if fold is None:
            spread = standard_error(np.square(than) - np.square(residuals), w) or 0
        else:  # a row gains u · v, whose variance follows from second moments if they are normal
            spread = np.sqrt((error(than - residuals) * error(than + residuals) + gain**2) / rows)
        return bool(gain > standard_errors * spread + _TIE * error(than) + 1e-20)

    if rows < LEAST_ROWS or not len(nothing):
        return Correction(
            KEPT, nothing, None, error(residual - np.average(residual, weights=w) * intercept)
        )
    shift = cross_validated_lasso(x, residual, w, intercept, seed, fold)
    own = cross_validated_lasso(x, y, w, intercept, seed, fold)
    clearly = special.stdtrit(rows - 1, _CONFIDENCE)
    is_shifted = shift.coef.any() and (
        _stands_out(x, residual, w, rows, intercept)
        or is_better(shift.held_out, shift.null, clearly)
    )
    left = shift.held_out if is_shifted else shift.null
    if is_better(own.held_out, left, 0.0 if is_shifted else clearly):
        return Correction(REPLACED, own.coef, own.alpha, error(own.held_out))
    if is_shifted:
        return Correction(CORRECTED, shift.coef, shift.alpha, error(left))
    return Correction(KEPT, nothing, None, error(left))


def _stands_out(x: Floats, residual: Floats, w: Floats, rows: float, intercept: bool) -> bool:
    """Whether some feature correlates with the residual more than the best of p would by chance."""
    share, df = w / w.sum(), rows - 2
    x, residual = x - share @ x * intercept, residual - share @ residual * intercept
    products = (share @ np.square(x)) * (share @ np.square(residual))
    varies = products > 1e-20
    squared = (np.square((share * residual) @ x)[varies] / products[varies]).max(initial=0.0)
    critical = special.stdtrit(df, 1 - _FALSE_ALARMS / (2 * max(varies.sum(), 1)))
    return bool(squared * df > critical**2 * (1 - squared))
