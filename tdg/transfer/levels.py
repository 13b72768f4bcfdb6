"""A level that the source never saw, as a mixture of the levels that it did see.

A cell's coefficients are linear in its level's loading and main effect. So a mixture of the known
levels reaches every loading in the Tucker factor's span, and a few rows can estimate it.
"""

from dataclasses import replace

import numpy as np

from tdg.algebra.arrays import Array
from tdg.algebra.tensor import mode_dot
from tdg.model.coefficients import Coefficients, Terms
from tdg.model.fitted import Model
from tdg.model.parts import Part, part_indicators
from tdg.model.status import COMPLETED, FEW_ROWS, WEAK, of_level
from tdg.model.uncertainty import Correlation
from tdg.system import limits
from tdg.transfer.target import Target

_PRIOR_DF = 5  # rows that the source's noise level is worth
_LEAST_SPREAD = 1e-3  # a new level may have its own intercept even if the known ones agree


def with_levels(model: Model, mode: int, texts: list[str]) -> tuple[Model, Array]:
    """The model with new levels of one group column, each the average one; and which are old."""
    old, errors = model.encoder.groups[mode], model.uncertainty
    labels = old.with_levels(texts)
    groups = tuple(labels if group is old else group for group in model.encoder.groups)
    limits.check_levels(model.groups, list(map(len, groups)))
    moved = np.array([labels.texts.index(text) for text in old.texts])
    kept = np.eye(len(labels))[:, moved]
    mixing = np.where(kept.any(axis=1, keepdims=True), kept, 1 / len(old))
    cells = model.coefficients.cells.copy()
    cells[:, mode] = moved[cells[:, mode]]
    noise = mode_dot(errors.noise, mixing.T, mode)
    variance = mode_dot(errors.variance, kept.T, mode)
    variance[~of_level(noise.shape, mode, moved)] = errors.unseen_variance
    correlation = errors.correlation and errors.correlation.mapped(
        lambda root: mode_dot(root, kept.T, mode)
    )
    derived = model.encoder.derived.with_levels(model.rows.shape, mode, len(labels), moved)
    extended = replace(
        model,
        encoder=replace(model.encoder, groups=groups, derived=derived),
        rows=mode_dot(model.rows, kept.T, mode).astype(int),
        coefficients=replace(model.coefficients.remixed(mode, mixing), cells=cells),
        uncertainty=replace(errors, variance=variance, noise=noise, correlation=correlation),
        status=replace(model.status, index=model.status.index.take(kept.argmax(axis=1), mode)),
    )
    return extended, moved


def learn_level(
    model: Model,
    mode: int,
    level: int,
    known: Array,
    rows: Target,
) -> Model:
    """Estimate `level` as a mixture of the `known` ones from its `rows`.

    The prior has the new level vary as the known ones do. The level also gets an intercept of its
    own, and each of its cells one that does not carry over to the others.
    """
    coefficients, errors = model.coefficients, model.uncertainty
    regressors, y, w = rows.regressors(model), rows.y, rows.w
    distinct, index = np.unique(rows.cells, axis=0, return_inverse=True)
    options = np.stack([_options(coefficients, cell, mode, known) for cell in distinct])
    between_levels = np.square(Terms.of(options).intercept).sum(axis=1).mean()
    spread = max(between_levels, errors.unseen_variance[Part.INTERCEPT], _LEAST_SPREAD)
    own_intercept = np.sqrt(spread) * model.scaling.intercept
    design = np.zeros((len(y), len(known) + 1 + len(distinct)))
    design[:, len(known)] = own_intercept
    for i, option in enumerate(options):
        design[index == i, : len(known)] = regressors[index == i] @ option.T
        design[index == i, len(known) + 1 + i] = (
            np.sqrt(errors.unseen_variance[Part.INTERCEPT]) * model.scaling.intercept
        )
    residual = y - np.einsum("ij,ij->i", regressors, coefficients.completed(distinct)[index])
    noise = errors.noise[tuple(distinct.T)].mean() + errors.slope_error(errors.unseen_variance)
    mean, covariance = _posterior(design, residual, w * rows.effective_rows / w.sum(), noise)

    mixing = np.eye(model.rows.shape[mode])
    shares = mean[: len(known)] / np.sqrt(len(known))
    mixing[level, known] = shares - shares.mean()
    coefficients = coefficients.remixed(mode, mixing)
    Terms.of(coefficients.effects).intercept[sum(model.rows.shape[:mode]) + level] += (
        own_intercept * mean[len(known)]
    )

    mask, variance = of_level(model.rows.shape, mode, level), errors.variance.copy()
    to_coordinates, by_part = np.linalg.pinv(errors.transform).T, part_indicators(errors.parts)
    covariance = covariance[: len(known) + 1, : len(known) + 1]
    for cell in np.argwhere(mask):
        option = _options(coefficients, cell, mode, known)[:, : len(to_coordinates)]
        option = (
            np.vstack([option, own_intercept * np.eye(1, len(to_coordinates))]) @ to_coordinates
        )
        added = (covariance @ option * option).sum(axis=0)
        variance[tuple(cell)] += added @ by_part / np.maximum(by_part.sum(axis=0), 1)
    verdict = COMPLETED if rows.effective_rows >= FEW_ROWS else WEAK
    reason = f"Its level of {model.groups[mode]} is new, and was estimated from {rows.size:,} rows."
    status = model.status.where(mask, verdict, reason)
    uncertainty = replace(errors, variance=variance)
    if errors.correlation:  # what the level's own error adds is common to its cells
        common = np.sqrt(1 - errors.variance / np.maximum(variance, 1e-300)) * mask[..., None]
        roots = [
            np.concatenate([errors.correlation.of(part), common[..., part, None]], axis=-1)
            for part in Part
        ]
        uncertainty = replace(uncertainty, correlation=Correlation(*roots))
    return replace(model, coefficients=coefficients, uncertainty=uncertainty, status=status)


def _options(coefficients: Coefficients, cell: Array, mode: int, known: Array) -> Array:
    """How the cell would differ with each known level, scaled to sum to their covariance."""
    cells = np.tile(cell, (len(known), 1))
    cells[:, mode] = known
    vectors = coefficients.completed(cells)
    options: Array = (vectors - vectors.mean(axis=0)) / np.sqrt(len(known))
    return options


def _posterior(design: Array, y: Array, w: Array, prior_noise: float) -> tuple[Array, Array]:
    """Mean and covariance of standard normal coefficients, with the noise learned alongside."""
    values, vectors = np.linalg.eigh(design.T @ (w[:, None] * design))
    values, along, noise = np.maximum(values, 0), (w * y) @ design @ vectors, prior_noise
    for _ in range(10):
        mean = vectors @ (along / (values + noise))
        left = max(w.sum() - (values / (values + noise)).sum(), 0)
        noise = (w @ np.square(y - design @ mean) + _PRIOR_DF * prior_noise) / (left + _PRIOR_DF)
    return mean, vectors * (noise / (values + noise)) @ vectors.T
