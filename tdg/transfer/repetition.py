"""How much less target rows tell when they share their subjects."""

from collections import Counter

import numpy as np

from tdg.algebra.arrays import Array
from tdg.encode.encoder import BATCH_ROWS
from tdg.errors import Note
from tdg.model.fitted import Model
from tdg.model.predict import spelled_as
from tdg.table.labels import distinct
from tdg.table.names import plain_name
from tdg.table.source import Source


def design_effects(model: Model, source: Source) -> tuple[Array, list[Note]]:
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
