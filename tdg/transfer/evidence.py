"""How much the target rows of each cell tell, given their weights and their subjects."""

from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from tdg.algebra.arrays import Floats
from tdg.algebra.tensor import every_cell, flat_index
from tdg.design.shards import Shard, by_cell
from tdg.design.weighting import WeightSums
from tdg.encode.census import usable
from tdg.encode.encoder import BATCH_ROWS, Encoder, located
from tdg.errors import Note
from tdg.model.coefficients import Terms
from tdg.model.fitted import Model
from tdg.model.predict import spelled_as
from tdg.table.labels import distinct
from tdg.table.names import plain_name
from tdg.table.source import Source

_OTHER_UNITS = 100  # a factor between two rates that is less likely real than a change of unit


@dataclass(frozen=True)
class Evidence:
    """For each cell of the model, what its target rows are worth.

    They count as so many independent, equally weighted `rows`. A row's weight times the cell's
    `precision` is the precision that the source model expects of it, for a size and a V(μ) of one.
    `events` is the precision of the cell's mean on the link's scale, which is about its number of
    events, and infinite without a link. A row's noise is at least `least_noise` and at most
    `most_noise` times what was expected.
    """

    rows: Floats
    precision: Floats
    events: Floats
    least_noise: float
    most_noise: float

    def bounded(self, noise: float) -> float:
        return float(np.clip(noise, self.least_noise, self.most_noise))


def weigh_target(model: Model, source: Source, encoder: Encoder) -> tuple[Evidence, list[Note]]:
    """`encoder` is the model's, with the response and the weights as `source` has them."""
    outcome, errors, cells = encoder.outcome, model.uncertainty, model.rows.size
    family, sums, is_binary = outcome.distribution, WeightSums.zeros(cells), True
    totals, sizes = np.zeros((2, cells))
    for shard in _shards(source, encoder, features=False):
        sums.see(shard.cell, shard.w)
        totals += np.bincount(shard.cell, shard.w * shard.sizes * shard.y, cells)
        sizes += np.bincount(shard.cell, shard.w * shard.sizes, cells)
        is_binary = is_binary and bool((shard.sizes == 1).all() and not (shard.y % 1).any())
    features = len(encoder.origins)
    tallied = _shards(source, encoder, features=True), model.fill[:features]
    _, _, rows, notes = sums.evidence(outcome, *tallied, model.scaling.scale[:features])
    repetition, unknown = _design_effects(model, source)
    rows, shape = rows.reshape(model.rows.shape) / repetition, model.rows.shape
    share = rows / np.where(sums.total > 0, sums.total, 1.0).reshape(shape)
    if not family.has_link:
        evidence = Evidence(rows, share / errors.noise, np.full(shape, np.inf), 0.0, np.inf)
        return evidence, notes + unknown
    is_binary = is_binary and family.has_labels
    is_alike = outcome.counted == model.encoder.outcome.counted and not is_binary
    precision = share / (errors.dispersion if is_alike else 1.0)
    events = np.full(shape, np.inf)
    if family.counts_events:
        mean = totals / np.where(sizes > 0, sizes, 1.0)
        events = precision * (sizes * family.variance(mean)).reshape(shape)
    if family.predicts_totals:
        notes += _doubt_units(model, encoder.response, totals, sizes)
    least, most = float(outcome.counted and family.counts_events), 1.0 if is_binary else np.inf
    return Evidence(rows, precision, events, least, most), notes + unknown


def _doubt_units(model: Model, response: str, totals: Floats, sizes: Floats) -> list[Note]:
    """A warning if the cells' `totals` are far from what the model expects of their `sizes`."""
    vectors = model.coefficients.at(every_cell(model.rows.shape)[sizes > 0])
    rates = model.encoder.outcome.distribution.mean(Terms.of(vectors).intercept)
    event = model.uncertainty.dispersion  # one more on each side, as a few may be chance
    ratio = (totals.sum() + event) / (rates @ sizes[sizes > 0] + event)
    if not totals.any() or 1 / _OTHER_UNITS < ratio < _OTHER_UNITS:
        return []
    text = (
        f"{response!r} is about {ratio:.2g} times what the model expects. Check that it and its "
        "exposure have the same form and units as in the source rows."
    )
    return [Note(text, True)]


def _shards(source: Source, encoder: Encoder, *, features: bool) -> Iterator[Shard]:
    """The usable rows by flat cell, with their encoded `features` or without any."""
    for piece in source.pieces:
        plain = located(piece, encoder.roles, BATCH_ROWS)
        batches = ((batch, np.empty((batch.num_rows, 0)), where) for batch, where in plain)
        for batch, x, where in encoder.batches(piece, encoder.roles) if features else batches:
            (y, w), levels = encoder.outcomes(batch, where), encoder.levels(batch)
            if (keep := usable(levels, y, w)).any():
                cell = np.where(keep, flat_index(np.maximum(levels, 0), encoder.shape), -1)
                shard = by_cell(cell, x, y, w, encoder.outcome.sizes(batch, where))
                yield replace(shard, gaps=isinstance(x, np.ndarray) and x.dtype.kind == "f")


def _design_effects(model: Model, source: Source) -> tuple[Floats, list[Note]]:
    """Kish's 1 + ρ (m − 1) for every cell, in which a row's subject has m rows on average.

    ρ is the correlation between one subject's errors that the fit found.
    """
    subjects, effects = model.diagnostics.subjects, np.ones(model.rows.shape)
    if subjects is None or not subjects.correlation:
        return effects, []
    column = {plain_name(n): n for n in source.schema.names}.get(plain_name(subjects.column))
    if column is None:
        text = f"The target rows have no {subjects.column!r}, so they count as independent"
        return effects, [Note(f"{text}. If subjects recur there, the errors are too small.", True)]
    encoder = spelled_as(model.encoder, source.schema.names)
    visits: Counter[tuple[str, tuple[int, ...]]] = Counter()
    for piece in source.pieces:
        for batch in piece.read(list(dict.fromkeys([column, *encoder.group_names])), BATCH_ROWS):
            keys, index = distinct(batch[column])
            pairs = np.column_stack([index, encoder.levels(batch)])
            for (i, *cell), rows in zip(*np.unique(pairs, axis=0, return_counts=True), strict=True):
                if (key := keys[i]) and min(cell) >= 0:
                    visits[key, tuple(cell)] += rows
    total, companions = np.zeros(effects.shape), np.zeros(effects.shape)
    for (_, at), rows in visits.items():
        total[at] += rows
        companions[at] += rows * (rows - 1)
    return effects + subjects.correlation * companions / np.maximum(total, 1), []
