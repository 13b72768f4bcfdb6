"""The baselines of one split: each is fitted once, and then predicts a batch of rows at a time."""

from collections.abc import Callable

import numpy as np

from tdg.algebra.arrays import Floats, Indices, Mask
from tdg.curves.boosting import train_boosters
from tdg.encode.derived import has_lightgbm
from tdg.encode.encoder import BATCH_ROWS, located
from tdg.errors import Note
from tdg.evaluation import baselines
from tdg.evaluation.subset import subset
from tdg.fits.folds import FINAL
from tdg.model.fitted import Model
from tdg.model.predict import Predictor
from tdg.stages.graph import Fitted
from tdg.table.source import Source
from tdg.transfer.correction import cross_validated_lasso

# From `features` and each row's place among the held-out cells, to predictions.
Rival = Callable[[Floats, Indices, Indices], Floats]
_LEAST_BOOSTED = 50  # training rows
# What LightGBM learns from at most, as it holds that in memory with two copies.
_MOST_ROWS, _MOST_VALUES = 100_000, 1 << 25
_LEAST_LASSO = 3  # kept rows; with fewer, it gives their mean


def features(model: Model, rows: Source) -> tuple[Floats, Indices]:
    """The rows' standardised features, and their level indices."""
    predictor, parts = Predictor(model), []
    for piece in rows.pieces:
        for batch, x, where in model.encoder.batches(piece, model.groups):
            levels = model.encoder.levels(batch)
            parts.append((predictor.centred(x, levels, where) / model.scaling.scale[:-1], levels))
    x, levels = map(np.vstack, zip(*parts, strict=True))
    return x, levels


def boosting(model: Model, source: Source, train: Mask) -> tuple[Rival, list[Note]] | None:
    """LightGBM on the features and the group columns, stopped early on a fifth of the rows."""
    rows, rng, notes = int(train.sum()), np.random.default_rng(0), []
    if not has_lightgbm() or rows < _LEAST_BOOSTED:
        return None
    if rows > (most := min(_MOST_ROWS, _MOST_VALUES // max(len(model.fill), 1))):
        drawn, train = np.zeros(rows, bool), train.copy()
        drawn[rng.choice(rows, most, replace=False, shuffle=False)] = True
        train[train] = drawn
        text = f"The boosting baseline learned from {most:,} random training rows only."
        notes.append(Note(text, True))
    encoder, outcome, training = model.encoder, model.encoder.outcome, subset(source, train)
    parts = [
        (*encoder.outcomes(batch, where), outcome.sizes(batch, where))
        for piece in training.pieces
        for batch, where in located(piece, encoder.roles, BATCH_ROWS)
    ]
    y, w, size = map(np.concatenate, zip(*parts, strict=True))
    if not np.ptp(y):
        return None
    family, stopping = outcome.distribution, rng.permutation(len(y)) % 5 == 0
    x, levels = features(model, training)
    booster = train_boosters(
        x, levels, encoder.shape, family.from_fit(y), w * size, [stopping], family
    )
    return lambda x, levels, _: family.mean(booster.boosted(x, levels)), notes


def maximin_fit(paper: Fitted) -> Rival:
    """The same coefficients for every held-out cell."""
    statistics, start = paper.statistics, int(paper.model.scaling.intercept)
    data, estimates = statistics.cell_data(FINAL), statistics.estimates
    means = np.hstack([np.ones((len(data.size), start)), data.mean[:, :-1]])
    moment = means.T @ (data.size[:, None] * means)
    moment[start:, start:] += data.gram.sum(axis=0)[:-1, :-1]
    coefs = estimates.fits.coef + estimates.origin * np.eye(1, len(moment))
    vector = _on_all_features(paper, baselines.maximin(coefs, moment), statistics.centre(FINAL))
    linear = _linear(paper.model, vector[None])
    return lambda x, levels, cell: linear(x, levels, np.zeros_like(cell))


def cell_fits(
    paper: Fitted, x: Floats, y: Floats, w: Floats, cell: Indices, cells: int
) -> dict[str, Rival]:
    """The baselines that learn from the rows kept of each of so many held-out `cells`."""
    statistics, scaling = paper.statistics, paper.model.scaling
    y = (y - scaling.centre[-1]) / scaling.scale[-1]
    selected = np.hstack(
        [np.ones((len(y), int(scaling.intercept))), x[:, statistics.supports[FINAL]]]
    )
    origin = statistics.centre(FINAL) + statistics.estimates.origin
    basis = paper.spectral.modes[0].basis.vectors
    meta, ols, lasso = np.zeros((3, cells, 1 + x.shape[1]))
    for number in np.unique(cell):
        own = cell == number
        coef = baselines.meta_lm(basis, selected[own], y[own] - origin, w[own])
        meta[number] = _on_all_features(paper, coef, origin)
        mean_x, mean_y = (np.average(v[own], 0, w[own]) * scaling.intercept for v in (x, y))
        coef = baselines.cell_ols(x[own] - mean_x, y[own] - mean_y, w[own])
        ols[number], lasso[number, 0] = np.append(mean_y - mean_x @ coef, coef), mean_y
        if own.sum() >= _LEAST_LASSO:
            fit = cross_validated_lasso(x[own], y[own], w[own], scaling.intercept, 0)
            lasso[number] = np.append(fit.intercept, fit.coef)
    found = {"meta-lm*": meta, "cell ols": ols, "cell lasso": lasso}
    return {name: _linear(paper.model, vectors) for name, vectors in found.items()}


def _on_all_features(paper: Fitted, coef: Floats, origin: float) -> Floats:
    """[intercept, p slopes] from the paper's coefficients, which are on its support."""
    vector, start = np.zeros(1 + len(paper.model.fill)), int(paper.model.scaling.intercept)
    vector[0], vector[1 + paper.statistics.supports[FINAL]] = (
        origin + coef[:start].sum(),
        coef[start:],
    )
    return vector


def _linear(model: Model, vectors: Floats) -> Rival:
    """Each held-out cell has a row of `vectors`: its standardised intercept and slopes."""

    def predict(x: Floats, _: Indices, cell: Indices) -> Floats:
        standardised = vectors[cell, 0] + np.einsum("ij,ij->i", x, vectors[cell, 1:])
        return np.asarray(model.scaling.centre[-1] + model.scaling.scale[-1] * standardised)

    return predict
