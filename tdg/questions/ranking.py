"""Every subject's prediction in every cell, ranked within the cell."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pyarrow as pa

from tdg.algebra.arrays import Floats, Indices
from tdg.algebra.tensor import flat_index
from tdg.encode.encoder import Encoder
from tdg.encode.keys import rows_of_labels
from tdg.encode.subjects import join, lacked_features
from tdg.errors import InputError, Note, listing
from tdg.model.fitted import Model
from tdg.model.predict import Predictor, joined_predictions
from tdg.questions.asking import Several
from tdg.questions.cells import union_of
from tdg.system import limits
from tdg.table.names import Header, free_name, plain_name
from tdg.table.source import Source, from_table

_BYTES_PER_PAIR = 200  # of a subject and a cell, while the answer is put together


@dataclass(frozen=True)
class Ranking:
    """Which `cells` to rank in (all by default), and how many of the `top` subjects to keep.

    A subject stays at its own levels of the group columns `within`. Intervals have this `level`.
    """

    cells: Several | None = None
    within: Sequence[str] = ()
    top: int | None = None
    ascending: bool = False
    level: float = 0.95


def known_keys(model: Model, subject: str | None) -> pa.Table:
    """The subjects whose effects the model holds, if any, in the column `subject`."""
    if not subject:
        raise InputError("Ranking needs a model that was fitted with 'subject'.")
    texts = model.subject_effects.keys.texts if model.subject_effects else ()
    return pa.table({subject: pa.array(texts, pa.string())})


def rank_subjects(
    model: Model, subject: str, table: Source | None, asked: Ranking
) -> tuple[pa.Table, list[Note]]:
    """`table` has a row for each subject. Without one, the model's known subjects are ranked."""
    encoder = model.encoder
    if asked.top is not None and asked.top < 1:
        raise InputError(f"'top' must be 1 or more, not {asked.top}.")
    table = table or from_table(known_keys(model, subject))
    _require_features(encoder, table)
    key = Header(table.schema.names, "the subjects").find(subject, "the subject")
    keys = pa.array(rows_of_labels(table.pieces, key), pa.string())
    who, cells = _pairs(encoder, table, np.flatnonzero(np.asarray(keys) != ""), asked)

    labels = {
        g.name: pa.array(g.values).take(at) for g, at in zip(encoder.groups, cells.T, strict=True)
    }
    labels |= {} if subject in labels else {subject: keys.take(who)}
    exposure = encoder.outcome.exposure
    rows = pa.table(labels | ({exposure: np.ones(len(who))} if exposure else {}))
    replaced = {plain_name(name) for name in rows.column_names} - {plain_name(key)}
    kept = [field for field in table.schema if plain_name(field.name) not in replaced]
    source = join(from_table(rows), replace(table, schema=pa.schema(kept)), subject, every_row=True)
    predictor = Predictor(model, asked.level)
    found = joined_predictions([batch for _, batch in predictor.batches(source, [])])

    flat = flat_index(cells, encoder.shape)
    order = np.lexsort((found.value if asked.ascending else -found.value, flat))
    rank = np.empty(len(order), int)
    rank[order] = _ranks(flat[order], found.value[order])
    added = {"rank": rank, "prediction": found.value, "lower": found.lower, "upper": found.upper}
    added |= {"status": found.status}
    if model.subject_effects:
        added["subject_effect"] = pa.array(found.subject_effect, from_pandas=True)
    answer = pa.table(labels | {free_name(name, list(labels)): v for name, v in added.items()})
    order = order[rank[order] <= (asked.top or len(rank))]
    return answer.take(order), [*source.notes, *predictor.notes]


def _require_features(encoder: Encoder, table: Source) -> None:
    if lacked := lacked_features(encoder, table.schema.names):
        raise InputError(
            f"Ranking needs each subject's {listing(lacked, 3)}. Give a table with one row for "
            "each subject and all the model's features. For features of a plot or a visit, put in "
            "the values at which to compare."
        )
    if not table.rows:
        raise InputError("There are no subjects to rank. Give a table with one row for each.")


def _pairs(
    encoder: Encoder, table: Source, subjects: Indices, asked: Ranking
) -> tuple[Indices, Indices]:
    """Each pair's row of `table`, among those of `subjects`, and its cell's levels."""
    wanted = np.ones(encoder.shape, bool) if asked.cells is None else union_of(encoder, asked.cells)
    cells = np.argwhere(wanted)
    limits.check_memory(len(cells) * len(subjects), "The ranking", "Rank in fewer cells.")
    is_pair = np.ones((len(cells), len(subjects)), bool)
    for name in asked.within:
        name = Header(encoder.group_names, "the group columns").find(name, "in 'within'")
        mode = encoder.group_names.index(name)
        column = Header(table.schema.names, "the subjects").find(name, "in 'within'")
        texts, labels = rows_of_labels(table.pieces, column), encoder.groups[mode]
        is_pair &= cells[:, mode, None] == [labels.require(texts[row]) for row in subjects]
    if not is_pair.any():
        raise InputError("No subject has the levels of those cells in the columns 'within'.")
    limits.check_memory(_BYTES_PER_PAIR * int(is_pair.sum()), "The ranking", "Rank in fewer cells.")
    cell, subject = np.nonzero(is_pair)
    return subjects[subject], cells[cell]


def _ranks(cell: Indices, value: Floats) -> Indices:
    """From 1 in each cell, for rows in order. Equal values share the best of their ranks."""
    place = np.arange(len(cell))
    is_tied = np.append(False, (np.diff(cell) == 0) & (np.diff(value) == 0))
    return np.asarray(np.maximum.accumulate(place * ~is_tied) - np.searchsorted(cell, cell) + 1)
