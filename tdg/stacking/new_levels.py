"""From the stack's model of the levels with rows to one that reaches beyond them."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from scipy import special

from tdg.algebra.averages import cell_weights
from tdg.candidates.estimate import FullFit
from tdg.encode.order import natural_order
from tdg.errors import Note, listing
from tdg.fits.statistics import Statistics
from tdg.levels.covering import Reach
from tdg.levels.effects import MergedEffects
from tdg.levels.outlook import calibrated, outlook_of
from tdg.mixed.main_effects import MainEffects
from tdg.model.coefficients import Terms
from tdg.model.fitted import Model
from tdg.stacking.stack import Stack
from tdg.stacking.uncertainty import share_in_noise
from tdg.validation.held_out import HeldOut, by_kind

_LEAST_ORDERED = 6  # levels; fewer fall into line by chance
_FALSE_ALARMS = 0.002
_NEGLIGIBLE = 1e-3  # share of the response's variance that lies between the levels


def with_outlooks(
    model: Model, statistics: Statistics, full: FullFit, stack: Stack, folds: list[HeldOut]
) -> Model:
    """With an outlook for each column whose levels were held out, and merged features as slopes."""
    merged = MergedEffects(model.encoder, model.scaling, full.cell_features)
    notes = [*_merged_notes(model, merged), *_order_advice(model)]
    model = replace(model, coefficients=merged.as_slopes(model.coefficients))
    splits, outlooks = statistics.folds.splits, []
    outside = share_in_noise(statistics, full, stack.observed)
    for mode in range(len(model.groups)):
        own = [one for one in folds if splits[one.fold[0]].mode == mode]
        for held in by_kind(own, model.encoder.outcome.family).values():
            outlook = outlook_of(model, mode)
            outlooks.append(calibrated(model, outlook, held, stack.observed, full.data, outside))
    return replace(model, outlooks=tuple(outlooks), notes=(*model.notes, *notes))


def with_listed_levels(model: Model) -> Model:
    """With the levels that a table or an order lists. It moves the cells, so it comes last."""
    model, doubts = Reach().covering(model)
    return replace(model, notes=(*model.notes, *doubts))


def _merged_notes(model: Model, merged: MergedEffects) -> Iterator[Note]:
    for table in merged.tables:
        key = " × ".join(repr(model.groups[t]) for t in table.modes)
        verb = "is" if len(table.names) == 1 else "are"
        text = f"{listing(table.names)} {verb} constant within each {key}, and so used as"
        yield Note(f"{text} 'cell_features', with one slope that all cells share.")


def _order_advice(model: Model) -> Iterator[Note]:
    """For numbers or dates whose neighbours are alike, by von Neumann's ratio of their effects."""
    cells = np.argwhere(model.rows)
    for mode, labels in enumerate(model.encoder.groups):
        order = natural_order(mode, labels) if len(labels) >= _LEAST_ORDERED else None
        if order is None or model.encoder.order(mode):
            continue
        level = Terms.of(model.coefficients.at(cells)).intercept
        weights = cell_weights(model.rows[tuple(cells.T)].astype(float))
        effects = MainEffects(cells, model.rows.shape, weights, 1e-6).fit(level)
        start, n = sum(model.rows.shape[:mode]), len(labels)
        effects = effects[start + np.argsort(order.positions(labels.texts))]
        if effects.var() > _NEGLIGIBLE:
            ratio = np.square(np.diff(effects)).sum() / (n * effects.var())
            shape = ((n**2 - 1) / (n - 2) - 1) / 2  # of the beta with that ratio's variance
            if special.betainc(shape, shape, ratio / 4) < _FALSE_ALARMS:
                text = f"Neighbouring levels of {labels.name!r} are alike. To use that, and to"
                yield Note(f'{text} forecast, set ordered = ["{labels.name}"].', advice=True)
