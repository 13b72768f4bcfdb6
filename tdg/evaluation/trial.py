"""One split: every method and baseline is fitted on its training rows, then predicts its test rows.

The training rows are a table of their own before anything is learned, encoding included.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa

from tdg.algebra.arrays import Array
from tdg.data import limits
from tdg.data.census import take_census
from tdg.data.derived import Derived, has_lightgbm
from tdg.data.encoder import Encoder
from tdg.data.names import Header, resolve
from tdg.data.outcome import asked_outcome
from tdg.data.source import Source, from_table
from tdg.errors import Note
from tdg.evaluation import baselines
from tdg.evaluation.splits import Holdout, split_rows
from tdg.model.fitted import Model
from tdg.model.predict import Predictor, joined_predictions
from tdg.regression.boosting import train_booster
from tdg.settings import Columns, Settings
from tdg.stages.graph import Executor, Fitted, fit_graph
from tdg.stages.ingest import ingest
from tdg.stages.select import select
from tdg.system import runtime
from tdg.transfer.adapt import adapt
from tdg.transfer.correction import cross_validated_lasso

LEVEL = 0.95
_LEAST_BOOSTED = 50  # training rows


@dataclass(frozen=True)
class Trial:
    """The test rows, by position in the data, with each method's `predictions` for them.

    `cell` indexes `labels`, and `covered` marks the rows inside each method's intervals. With a
    link, `y` and the predictions are per trial or unit of exposure, of which a row has `size`.
    """

    labels: tuple[tuple[str, ...], ...]
    cell: Array
    row: Array
    y: Array
    w: Array
    size: Array
    family: str
    predictions: dict[str, Array]
    covered: dict[str, Array]
    notes: tuple[Note, ...]


def run_trial(
    source: Source, columns: Columns, settings: Settings, holdout: Holdout, split: int
) -> Trial | None:
    """None if the split has no row to test. The columns used are held in memory."""
    if holdout.subject:
        subject = Header(source.schema.names).find(holdout.subject, "the subject")
        holdout = holdout.model_copy(update={"subject": subject})
        columns = columns.model_copy(update={"exclude": (*columns.exclude, subject)})
    with runtime.using(shelf=None):  # the first split also checks the values, for all of them
        asked = asked_outcome(settings, columns)
        checked = (
            take_census(source, columns, outcome=asked)
            if split
            else ingest(settings, source, columns)
        )
    columns, encoder = resolve(columns, source.schema.names), checked.encoder
    outcome = encoder.outcome
    table = _in_memory(source, columns, holdout.subject)
    (y, w), size = (
        encoder.outcomes(table.to_batches()[0], str),
        outcome.sizes(table.to_batches()[0], str),
    )
    y = np.exp(y) if outcome.log else y
    usable = ~np.isnan(y) & (w > 0)
    train, test = split_rows(table, encoder, holdout, settings.random_state, usable)[split]
    if not test.any():
        return None
    cells, cell = np.unique(
        encoder.levels(table.to_batches()[0])[test], axis=0, return_inverse=True
    )
    rows, kept = np.flatnonzero(test), _kept(cell, holdout.target_rows, settings.random_state)
    columns = columns.model_copy(update={"exclude": ()})
    with runtime.using(shelf=None, mapper=runtime.threaded, progress=lambda _: None):
        models, paper = _fit(table.filter(train), columns, settings)
        held = from_table(table.take(rows))
        predictions, covered = {}, {}
        if kept.any():
            target = from_table(table.take(rows[kept]))
            for name in ("auto", "spectral"):
                adapted = adapt(
                    models[name], target, columns.response, columns.weight, settings.random_state
                )
                models[f"{name} + transfer"] = adapted
        for name, model in models.items():
            found = joined_predictions(
                [p for _, p in Predictor(model, LEVEL, "average").batches(held, [])]
            )
            # Counts are predicted whole, and a probability's interval is not one for the row.
            per = size[rows] if outcome.family == "poisson" else 1.0
            predictions[name], whole = (found.value / per)[~kept], y[rows] * per
            if outcome.family != "binomial":
                covered[name] = ((found.lower - 1e-9 <= whole) & (whole <= found.upper + 1e-9))[
                    ~kept
                ]
        others = {}
        if not outcome.has_link and not outcome.log:  # the paper's baselines are least squares
            others = _baselines(paper.model, paper, held, cell, y[rows], w[rows], kept)
        if has_lightgbm() and train.sum() >= _LEAST_BOOSTED and np.ptp(y[train]):
            training = from_table(table.filter(train))
            others["boosting"] = _boosting(paper.model, training, y[train], (w * size)[train], held)
    predictions |= {name: values[~kept] for name, values in others.items()}
    notes = [note for note in checked.notes if note.warning]
    if models["auto"].rows.shape != encoder.shape:
        notes.append(
            Note("A level is only in held-out rows. Without transfer it gets the average.", True)
        )
    rows, labels = rows[~kept], _labels(encoder, cells)
    return Trial(
        labels,
        cell[~kept],
        rows,
        y[rows],
        w[rows],
        size[rows],
        outcome.family,
        predictions,
        covered,
        tuple(notes),
    )


def _in_memory(source: Source, columns: Columns, subject: str | None) -> Any:
    roles = [
        *columns.groups,
        columns.response,
        columns.weight,
        columns.size,
        subject,
        *columns.features,
    ]
    names = [*dict.fromkeys([*filter(None, roles), *columns.categorical, *columns.recode])]
    size = 8 * source.rows * len(names)
    limits.check_memory(size, "The rows to evaluate", "Evaluate on a sample of the rows.")
    batches = [batch for piece in source.pieces for batch in piece.read(names, 1 << 16)]
    return pa.Table.from_batches(batches).combine_chunks()


def _labels(encoder: Encoder, cells: Array) -> tuple[tuple[str, ...], ...]:
    return tuple(tuple(g.texts[i] for g, i in zip(encoder.groups, c, strict=True)) for c in cells)


def _kept(cell: Array, target_rows: int, seed: int) -> Array:
    """The rows of each held-out cell that the transfer methods may see."""
    kept, rng = np.zeros(len(cell), bool), np.random.default_rng(seed)
    for number in range(cell.max() + 1):
        rows = np.flatnonzero(cell == number)
        kept[rng.permutation(rows)[: min(target_rows, len(rows) // 2)]] = True
    return kept


def _fit(table: Any, columns: Columns, settings: Settings) -> tuple[dict[str, Model], Fitted]:
    """Every method's model, and the paper's stages for its baselines. `auto` fits the others."""

    def executor(method: str, **others: str) -> Executor:
        return Executor(settings.model_copy(update={"method": method, **others}))

    cohort, groups = executor("auto")(ingest, from_table(table), columns), len(columns.groups)
    stack = fit_graph(executor("auto"), cohort, groups)
    paper = fit_graph(executor("spectral", nonlinear="none"), cohort, groups)
    alone = {
        name: executor(name)(select, stack.statistics, stack.spectral, *stack.fits)
        for name in ("refined", "additive", "pooled")
    }
    return {"auto": stack.model, **alone, "spectral": paper.model}, paper


def _features(model: Model, rows: Source) -> tuple[Array, Array]:
    """The rows' standardised features, and their level indices."""
    predictor, parts = Predictor(model), []
    for batch, x, where in model.encoder.batches(rows.pieces[0], model.groups):
        levels = model.encoder.levels(batch)
        parts.append((predictor.centred(x, levels, where) / model.scaling.scale[:-1], levels))
    x, levels = map(np.vstack, zip(*parts, strict=True))
    return x, levels


def _boosting(model: Model, training: Source, y: Array, w: Array, held: Source) -> Array:
    """LightGBM on the features and the group columns, stopped early on a fifth of the rows."""
    x, outcome = np.hstack(_features(model, training)), model.encoder.outcome
    stopping = np.random.default_rng(0).permutation(len(y)) % 5 == 0
    booster = train_booster(x, y, w / w.mean(), stopping, len(model.groups), outcome.family)
    return outcome.distribution.mean(Derived(boosters=(booster,)).boosted(*_features(model, held)))


def _baselines(
    model: Model, paper: Fitted, held: Source, cell: Array, y: Array, w: Array, kept: Array
) -> dict[str, Array]:
    """The baselines' predictions. With under three kept rows, the Lasso gives their mean."""
    statistics, spectral = paper.statistics, paper.spectral
    estimates, scaling = statistics.estimates, model.scaling
    x = _features(model, held)[0]
    y, ones = (
        (y - scaling.centre[-1]) / scaling.scale[-1],
        np.ones((len(y), int(scaling.intercept))),
    )
    selected = np.hstack([ones, x[:, statistics.supports[0]]])
    data = statistics.cell_data(0, less_unselected=False)
    means = np.hstack([ones[:1].repeat(len(data.size), axis=0), data.mean[:, :-1]])
    moment = means.T @ (data.size[:, None] * means)
    moment[ones.shape[1] :, ones.shape[1] :] += data.gram.sum(axis=0)[:-1, :-1]
    coefs = estimates.fits.coef + estimates.origin * np.eye(1, len(moment))
    found = {"maximin": statistics.centre(0) + selected @ baselines.maximin(coefs, moment)}
    if kept.any():
        found |= {name: np.zeros(len(y)) for name in ("meta-lm*", "cell ols", "cell lasso")}
    origin, basis = statistics.centre(0) + estimates.origin, spectral.modes[0].basis.vectors
    for number in np.unique(cell[kept]):
        rows, own = cell == number, kept & (cell == number)
        coef = baselines.meta_lm(basis, selected[own], y[own] - origin, w[own])
        found["meta-lm*"][rows] = origin + selected[rows] @ coef
        mean_x, mean_y = (np.average(v[own], 0, w[own]) * scaling.intercept for v in (x, y))
        coef = baselines.cell_ols(x[own] - mean_x, y[own] - mean_y, w[own])
        found["cell ols"][rows] = mean_y + (x[rows] - mean_x) @ coef
        found["cell lasso"][rows] = mean_y
        if own.sum() >= 3:
            fit = cross_validated_lasso(x[own], y[own], w[own], scaling.intercept, 0)
            found["cell lasso"][rows] = fit.intercept + x[rows] @ fit.coef
    return {name: scaling.centre[-1] + scaling.scale[-1] * v for name, v in found.items()}
