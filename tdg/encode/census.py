"""What a table holds, before its numbers are read: the encoder, the cells and the subjects."""

from dataclasses import dataclass, replace

import numpy as np
import pyarrow as pa

from tdg.algebra.arrays import Floats, Indices, Mask
from tdg.encode.encoder import Encoder
from tdg.encode.features import (
    called_features,
    feature_kind,
    labelled_features,
    learn_category,
    list_width,
    spoiled_calls,
)
from tdg.encode.forms import learn_outcome
from tdg.encode.levels import drop_missing_levels, learn_levels
from tdg.encode.order import learn_orders
from tdg.encode.outcome import Outcome
from tdg.encode.tally import Tally, take_tally
from tdg.errors import InputError, Note, count, listing
from tdg.settings import Columns
from tdg.system import limits
from tdg.table.kinds import kind_of
from tdg.table.labels import Labels, learn_labels, sorted_texts
from tdg.table.names import Header, resolve
from tdg.table.numbers import PLAIN_TYPES, is_list
from tdg.table.source import Source


@dataclass(frozen=True)
class Census:
    """The encoder, the observed `cells` (G × q level indices, sorted) and their `rows`.

    `subjects` are those that have a usable row, if a column names them.
    """

    encoder: Encoder
    cells: Indices
    rows: Indices
    notes: tuple[Note, ...]
    subjects: Labels | None = None


def usable(levels: Indices, y: Floats, w: Floats) -> Mask:
    """Which rows a fit uses."""
    return np.asarray((levels.min(axis=1) >= 0) & ~np.isnan(y) & (w > 0))


def take_census(
    source: Source, columns: Columns, *, fit_intercept: bool = True, outcome: Outcome | None = None
) -> Census:
    """`outcome` is how to read the response, as far as that is known; by default as numbers."""
    columns, outcome = resolve(columns, source), outcome or Outcome()
    size = outcome.size and Header(source.schema.names).find(outcome.size, "the trials or exposure")
    outcome = replace(
        outcome, size=size, recode=columns.recode.get(columns.response, outcome.recode)
    )
    outcome, said = learn_outcome(source, columns.response, columns.weight, outcome)
    types = dict(zip(source.schema.names, source.schema.types, strict=True))
    for name in filter(None, [*columns.groups, columns.subject]):
        if pa.types.is_nested(types[name]):
            role = "group column" if name in columns.groups else "subject"
            raise InputError(f"The {role} {name!r} holds {types[name]}, not labels.")
    is_plain = {name: kind.id in PLAIN_TYPES for name, kind in types.items()}
    labelled = labelled_features(columns, types)
    tally = take_tally(source, columns, outcome, labelled)
    drop_missing_levels(columns, tally)
    notes = [*source.notes, *said, *_lost_rows(tally, source.rows)]
    groups = tuple(
        learn_levels(name, t, types[name], tally, columns, notes)
        for t, name in enumerate(columns.groups)
    )
    calls = called_features(labelled, tally, columns, notes)
    kinds = {
        name: "number" if name in calls else feature_kind(name, types[name], tally, columns, notes)
        for name in labelled
    }
    features = tuple(name for name in columns.features if kinds.get(name) != "unused")
    categories = {
        name: learn_category(name, types[name], tally, columns, fit_intercept, notes)
        for name in features
        if kinds.get(name) == "category"
    }
    notes += spoiled_calls(categories, tally, columns) if calls or source.variants else []
    special = [name for name in features if name in kinds or not is_plain[name]]
    widths = {name: list_width(source, name) for name in special if is_list(types[name])}
    kinds = {name: kinds.get(name) or kind_of(types[name]) for name in special}
    kinds = {name: kind for name, kind in kinds.items() if kind not in ("number", "category")}
    if times := [name for name, kind in kinds.items() if kind != "boolean"]:
        notes.append(Note(f"Dates and times in {listing(times)} count as days."))
    encoder = Encoder(
        groups,
        columns.response,
        columns.weight,
        features,
        categories,
        widths,
        kinds,
        outcome=outcome,
        variants=source.variants.among(features).updated(calls),
        orders=learn_orders(source, groups, columns.orders, notes),
    )
    codes = [[g.code(text) for g, text in zip(groups, cell, strict=True)] for cell in tally.cells]
    cells, index = np.unique(codes, axis=0, return_inverse=True)
    limits.check_features(len(encoder.origins), len(cells))
    rows = np.bincount(index, list(tally.cells.values())).astype(int)
    subjects = _subjects(source, columns, tally, notes) if columns.subject else None
    return Census(encoder, cells, rows, tuple(notes), subjects)


def _subjects(source: Source, columns: Columns, tally: Tally, notes: list[Note]) -> Labels:
    """Keys that find one row of the subjects' table are one subject. Without it, as for labels."""
    name, table = str(columns.subject), source.subjects
    if unnamed := tally.subjects.pop("", 0):
        raise InputError(
            f"The subject {name!r} is missing in {count(unnamed, 'row')} "
            f"(first: {tally.first['subject'][1]}). Fill it in."
        )
    kind = source.schema.field(name).type
    if table:
        texts = list(tally.subjects)
        places = table.keys.codes_of(texts, kind)
        spelled = {text: table.keys.texts[place] for text, place in zip(texts, places, strict=True)}
        return Labels(name, sorted_texts(list(set(spelled.values()))), "text", spelled)
    recode = columns.recode.get(name, {})
    labels, said = learn_labels(name, kind, tally.subjects, recode, columns.label_case)
    if name not in columns.groups and any(note.warning for note in said):
        # What was said names keys, which may be patients' ids, and a run stores its notes.
        joined = len(labels.aliases.keys() - recode.keys())
        text = (
            f"Some keys in {name!r} differ only in case or punctuation, or are in 'recode' alone. "
            f"Of those, {joined:,} joined a commoner spelling and the rest stayed apart. "
            "To choose, set 'label_case' or 'recode'."
        )
        notes.append(Note(text, True))
    return labels


def _lost_rows(tally: Tally, total: int) -> list[Note]:
    reasons = [
        f"{count(rows, 'row')} with {problem} (first: {tally.first[f'lost:{problem}'][1]})"
        for problem, rows in tally.lost.items()
    ]
    if not tally.cells:
        cause = f": it has {'; '.join(reasons)}" if total else ""
        raise InputError(f"The data has no rows to fit{cause}.")
    return [Note(f"Left out {reason}.", True) for reason in reasons]
