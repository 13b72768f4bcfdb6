"""A level that the source never saw, as a mixture of the levels that it did see.

A cell's coefficients are linear in its level's loading and main effect. So a mixture of the known
levels reaches every loading in the Tucker factor's span, and a few rows can estimate it.
"""

from dataclasses import replace

import numpy as np

from tdg.algebra.arrays import Floats, Indices
from tdg.levels.outlook import outlook_of
from tdg.mixed.pooled_ridge import PRIOR_DEVIATION
from tdg.mixed.variances import LEAST, learned
from tdg.model.fitted import Model
from tdg.model.parts import Part, part_indicators
from tdg.model.status import COMPLETED, FEW_ROWS, WEAK, of_level
from tdg.model.uncertainty import Correlation
from tdg.transfer.conditioning import PRIOR_ROWS, conditioned
from tdg.transfer.evidence import Evidence
from tdg.transfer.target import Target

_LEAST = 1e-3  # variance of a new level's own intercept, should the known levels all agree
# With a link, rows without events cannot contradict a prior that is too narrow. So a new level
# gets the wide prior that a level has in a fit.
_LEAST_WITH_LINK = PRIOR_DEVIATION**2
_MOST_CELLS = 64  # of a level, in which the known levels are compared
_BOOSTED_ROWS = 20  # at which the boosters' predictions for the known levels are compared
_NOISE_ROUNDS = 4  # each takes the error of the noise down about tenfold
_LARGE = 1e4  # against one, yet its square leaves half the digits


def learn_level(
    model: Model, mode: int, level: int, known: Indices, rows: Target, evidence: Evidence
) -> Model:
    """Estimate `level` from its `rows`, and add the estimate's error to its cells' variances.

    The level is the model's prediction for it plus `_LevelEffects`. Each of its cells has an
    intercept and slopes of its own too, which do not carry over to the other cells.
    """
    coefficients, errors = model.coefficients, model.uncertainty
    mask = of_level(model.rows.shape, mode, level)
    effects = _LevelEffects(model, mode, known, np.argwhere(mask), _closeness(model, mode, level))
    mean, covariance = _given_rows(model, effects, rows, evidence)

    mixing, shares = np.eye(model.rows.shape[mode]), mean[-len(known) :] / effects.divisor
    mixing[level, known] = shares - shares.mean()
    coefficients = coefficients.remixed(mode, mixing)
    place = sum(model.rows.shape[:mode]) + level
    coefficients.effects[place] += mean[: -len(known)] @ effects.own

    errors = replace(
        errors, variance=np.where(mask[..., None], errors.unseen_variance, errors.variance)
    )
    variance, by_part = errors.variance.copy(), part_indicators(errors.parts)
    for cell in np.argwhere(mask):
        coordinates = effects.coordinates(effects.vectors(cell))
        added = (covariance @ coordinates * coordinates).sum(axis=0)
        variance[tuple(cell)] += added @ by_part / np.maximum(by_part.sum(axis=0), 1)
    worth = evidence.rows[mask].sum()
    reason = f"Its level of {model.groups[mode]} is new, and was estimated from {rows.size:,} rows."
    status = model.status.where(mask, COMPLETED if worth >= FEW_ROWS else WEAK, reason)
    uncertainty = replace(errors, variance=variance)
    if errors.correlation:  # what the level's own error adds is common to its cells
        kept = np.sqrt(errors.variance / np.maximum(variance, 1e-300))
        kept, roots = np.where(mask[..., None], kept, 1.0), []
        for part in Part:
            share = kept[..., part, None]
            root = [errors.correlation.of(part) * ~mask[..., None], np.sqrt(1 - share**2)]
            roots.append(np.concatenate(root, axis=-1))
        uncertainty = replace(uncertainty, correlation=Correlation(*roots))
    return replace(model, coefficients=coefficients, uncertainty=uncertainty, status=status)


def _closeness(model: Model, mode: int, level: int) -> float:
    """The factor that brings `_LevelEffects` down to the error of an informed prediction."""
    outlook, errors = model.outlook(mode), model.uncertainty
    if outlook is None or outlook.is_average:
        return 1.0
    plain, leverage = outlook_of(model, mode, as_average=True), errors.mean_leverage
    share = outlook.shared @ leverage / ((outlook.shared + outlook.own) @ leverage + LEAST)
    expected = float(share * errors.completion_error().take(level, mode).mean())
    # Those effects allow twice for the variance between levels: as a mixture, and as its own.
    return float(
        np.sqrt(np.clip(expected / max(2 * float(plain.shared @ leverage), LEAST), LEAST, 1))
    )


class _LevelEffects:
    """The ways in which a new level may differ from the average one, each standard normal.

    There is one for each known level, so that the new level varies as they do. Before those come
    the level's `own`, which are the same in all its cells: an intercept if the model has one, and
    slopes in directions in which no known level differs from the others. All are smaller by
    `scale` where features or an order have placed the level already.
    """

    def __init__(
        self, model: Model, mode: int, known: Indices, cells: Indices, scale: float
    ) -> None:
        self.coefficients, self.mode, self.known = model.coefficients, mode, known
        errors, levels = model.uncertainty, len(known)
        self._inverse = np.linalg.pinv(errors.transform).T
        # One more level lies further from the mean of these than they do themselves.
        self.divisor = np.sqrt(levels * max(levels - 1, 1) / (levels + 1)) / scale
        some = cells[:: 1 + len(cells) // _MOST_CELLS]
        spread = np.stack([self.coordinates(self._of_known(cell)) for cell in some], axis=1)
        is_slope, width = errors.parts != Part.INTERCEPT, self.coefficients.effects.shape[1]
        slopes = spread[..., is_slope].reshape(levels, -1) * self.divisor * scale
        deviation = np.full(len(errors.parts), np.sqrt(_novelty(slopes)))
        between = np.square(spread[..., ~is_slope]).sum() / len(some)
        between += _boosted_between(model, mode, known, some[0])
        least = _LEAST_WITH_LINK if model.encoder.outcome.has_link else _LEAST
        deviation[~is_slope] = np.sqrt(max(between + errors.unseen_variance[Part.INTERCEPT], least))
        own = (errors.transform * deviation).T[np.argsort(is_slope, kind="stable")]
        self.own = np.pad(own, ((0, 0), (0, width - own.shape[1])))
        self.intercepts = int(np.count_nonzero(~is_slope))

    def vectors(self, cell: Indices) -> Floats:
        """What one unit of each effect adds to a cell's coefficients: effects × d."""
        return np.vstack([self.own, self._of_known(cell)])

    def coordinates(self, vectors: Floats) -> Floats:
        """`vectors` in the coordinates of the model's uncertainty."""
        return vectors[:, : len(self._inverse)] @ self._inverse

    def _of_known(self, cell: Indices) -> Floats:
        cells = np.tile(cell, (len(self.known), 1))
        cells[:, self.mode] = self.known
        vectors = self.coefficients.completed(cells)
        return np.asarray((vectors - vectors.mean(axis=0)) / self.divisor)


def _boosted_between(model: Model, mode: int, known: Indices, cell: Indices) -> float:
    """The variance between the `known` levels that is in the boosted feature, not in a slope."""
    derived = model.encoder.derived
    if not (derived.boosters and model.population):
        return 0.0
    cells = np.tile(cell, (len(known), 1))
    cells[:, mode] = known
    x = model.population.x[:: 1 + len(model.population.x) // _BOOSTED_ROWS]
    each = derived.boosted(np.tile(x, (len(cells), 1)), np.repeat(cells, len(x), axis=0))
    return float(each.reshape(len(cells), -1).mean(axis=1).var() / model.scaling.scale[-1] ** 2)


def _novelty(slopes: Floats) -> float:
    """What no mixture of the other levels reaches of a level's `slopes`, as a mean square."""
    gram = slopes @ slopes.T
    if len(gram) < 2 or not (size := np.trace(gram)):
        return 0.0
    # A large constant makes the shares of a mixture add up to one.
    precision = np.linalg.inv(gram / size + _LARGE + np.eye(len(gram)) / _LARGE**2)
    return float(size * np.mean(1 / np.diagonal(precision)) / slopes.shape[1])


def _given_rows(
    model: Model, effects: _LevelEffects, rows: Target, evidence: Evidence
) -> tuple[Floats, Floats]:
    """The posterior mean and covariance of the `effects`, with the noise learned alongside."""
    errors, regressors = model.uncertainty, rows.regressors(model)
    cells, index = np.unique(rows.cells, axis=0, return_inverse=True)
    deviation = np.sqrt(errors.unseen_variance[errors.parts])
    is_slope, blocks = errors.parts != Part.INTERCEPT, []
    for number, cell in enumerate(cells):
        own = index == number
        root, x = np.sqrt(rows.w[own, None]), regressors[own]
        of_cell = x[:, : len(errors.transform)] @ errors.transform * deviation * root
        intercept = of_cell[:, ~is_slope].sum(axis=1)[:, None] * (np.arange(len(cells)) == number)
        residual = rows.y[own] - x @ model.coefficients.at(cell[None])[0]
        values = np.hstack(
            [root * x @ effects.vectors(cell).T, intercept, root * residual[:, None]]
        )
        blocks.append((values, *np.linalg.svd(of_cell[:, is_slope], full_matrices=False)[:2]))
    width, noise = len(effects.own) + len(effects.known), 1.0
    doubted, worth = (slice(effects.intercepts), slice(width, None)), evidence.rows[*cells.T].sum()
    for _ in range(_NOISE_ROUNDS):
        values = np.vstack([_less_own_slopes(*block, noise) for block in blocks])
        design, y = values[:, :-1], values[:, -1]
        precision, prior = np.full(len(y), 1 / noise), np.ones(design.shape[1])
        posterior = conditioned(design, precision, y, prior, doubted)
        mean, left = posterior.mean(y), np.maximum(worth - posterior.df.sum(), 0)
        squares = np.square(y - design @ mean).sum()
        noise = evidence.bounded(float(learned(squares, left, 1.0, PRIOR_ROWS)))
    return mean[:width], posterior.covariance[:width, :width]


def _less_own_slopes(values: Floats, axes: Floats, lengths: Floats, noise: float) -> Floats:
    """A cell's rows with its own slopes integrated out, so that their errors are independent.

    Those slopes move the rows along orthonormal `axes`, with the deviations `lengths`.
    """
    removed = 1 - 1 / np.sqrt(1 + lengths**2 / noise)
    return np.asarray(values - (axes * removed) @ (axes.T @ values))
