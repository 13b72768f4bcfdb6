"""A table of features by subject, joined to the rows only as they are read."""

from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pyarrow as pa

from tdg.algebra.arrays import Array
from tdg.encode.encoder import BATCH_ROWS, BATCH_VALUES, Encoder
from tdg.errors import InputError, Note, count, listing
from tdg.system import limits, runtime
from tdg.table.frames import MatrixPiece
from tdg.table.labels import MISSING, Labels, distinct, label_text, spells_missing
from tdg.table.names import Header, plain_name
from tdg.table.source import Piece, Source, SubjectTable

_TABLE = "'subject_features'"
_LEAST_ROWS = 1024  # in a batch of the subjects' table, whose cost is in the columns


def join(
    rows: Source,
    table: Source,
    subject: str,
    *,
    every_row: bool = False,
    recode: Mapping[str, Mapping[str, str]] | None = None,
) -> Source:
    """`rows` with the columns of `table`, which has one row for each value of `subject`.

    A row whose subject is not in the table is left out, or is an error if `every_row` is needed.
    """
    key = Header(rows.schema.names).find(subject, "the subject")
    renames = next((v for k, v in (recode or {}).items() if k in (subject, key)), {})
    keys, notes = _keys(table, subject, renames)
    own = set(rows.schema.names)
    added = [field for field in table.schema if field.name not in own and field.name != keys.name]
    if both := [name for name in table.schema.names if name in own and name != keys.name]:
        text = f"The data and {_TABLE} both have {count(len(both), 'column')}, {listing(both)}"
        notes.append(Note(f"{text}. The data's own values are used.", True))
    found = list(runtime.current().mapper(partial(_matched, key, keys), rows.pieces))
    notes += _mismatches(rows.pieces, found, key, keys, every_row)
    columns = tuple(field.name for field in added)
    pieces = tuple(
        JoinedPiece(piece, table.pieces, frozenset(columns), key, match.positions)
        for piece, match in zip(rows.pieces, found, strict=True)
    )
    said = [replace(note, text=f"In {_TABLE}: {note.text}") for note in table.notes]
    return Source(
        pa.schema([*rows.schema, *added]),
        tuple(piece for piece in pieces if piece.rows),
        (*rows.notes, *said, *notes),
        SubjectTable(key, keys, table.pieces, columns),
    )


def lacked_features(encoder: Encoder, names: Sequence[str]) -> list[str]:
    """The model's features that are not among a table's columns, however those are spelled."""
    present = set(map(plain_name, names))
    return [name for name in encoder.features if plain_name(name) not in present]


@dataclass(frozen=True)
class JoinedPiece:
    """The rows of `piece` whose subject has a row in `table`: that at `positions`, else negative.

    Reading holds those subjects' values of the columns asked for, and one batch of joined rows.
    """

    piece: Piece
    table: tuple[Piece, ...]
    columns: frozenset[str]
    key: str
    positions: Array

    @property
    def rows(self) -> int:
        return int(np.count_nonzero(self.positions >= 0))

    def read(self, columns: Sequence[str], batch_rows: int) -> Iterator[Any]:
        theirs = [name for name in dict.fromkeys(columns) if name in self.columns]
        ours = [name for name in dict.fromkeys(columns) if name not in self.columns] or [self.key]
        needed = np.unique(self.positions[self.positions >= 0])
        subjects, start = _rows_at(self.table, theirs, needed) if theirs else None, 0
        for batch in _with_every_column(self.piece).read(ours, batch_rows):
            positions = self.positions[start : start + batch.num_rows]
            start += batch.num_rows
            if positions.min(initial=0) < 0:
                batch, positions = batch.filter(positions >= 0), positions[positions >= 0]
            if subjects is not None:
                taken = subjects.take(np.searchsorted(needed, positions))
                batch = pa.record_batch([*batch.columns, *taken.columns], names=[*ours, *theirs])
            yield batch.select(list(columns))

    def describe(self, row: int) -> str:
        return self.piece.describe(int(np.flatnonzero(self.positions >= 0)[row]))


def _with_every_column(piece: Piece) -> Piece:
    return piece.as_table() if isinstance(piece, MatrixPiece) else piece


def _rows_at(pieces: Sequence[Piece], columns: list[str], positions: Array) -> Any:
    """The rows at these sorted `positions`, as one batch."""
    remedy = "Choose fewer features, or give the data as a folder of smaller files."
    limits.check_memory(2 * len(positions) * len(columns), "The subjects' features", remedy)
    parts, start, step = [], 0, max(BATCH_VALUES // len(columns), _LEAST_ROWS)
    for piece in pieces:
        first, last = np.searchsorted(positions, [start, start + piece.rows])
        wanted, start = positions[first:last] - start, start + piece.rows
        for batch in _with_every_column(piece).read(columns, step) if len(wanted) else ():
            here = wanted[(wanted >= 0) & (wanted < batch.num_rows)]
            wanted = wanted - batch.num_rows
            parts.append(batch if len(here) == batch.num_rows else batch.take(here))
    return pa.concat_batches(parts)


def _keys(table: Source, subject: str, renames: Mapping[str, str]) -> tuple[Labels, list[Note]]:
    """The table's keys in the order of its rows; a row without one has an empty text."""
    name = Header(table.schema.names, _TABLE).find(subject, "the subject")
    _check_type(name, table.schema.field(name).type)
    aliases = {label_text(old) or "": label_text(new) or "" for old, new in renames.items()}
    texts: list[str] = []
    for piece in table.pieces:
        for batch in piece.read([name], BATCH_ROWS):
            values, index = distinct(batch[name])
            known = [aliases.get(v, v) if v and not spells_missing(v) else "" for v in values]
            texts += [known[i] for i in index]
    times, notes = Counter(texts), []
    if empty := times.pop("", 0):
        text = f"Left out {count(empty, 'row')} of {_TABLE} with no {name!r}"
        notes.append(Note(f"{text} (first: {_place(table.pieces, texts.index(''))}).", True))
    if repeated := [text for text, rows in times.items() if rows > 1]:
        first = texts.index(repeated[0])
        places = [_place(table.pieces, row) for row in (first, texts.index(repeated[0], first + 1))]
        raise InputError(
            f"{_TABLE} must have one row for each {name!r}, but it repeats "
            f"{count(len(repeated), 'key')}: {listing(repeated)} (the first in "
            f"{' and '.join(places)}). Keep one row of each."
        )
    if not times:
        raise InputError(f"{_TABLE} has no rows with a {name!r}.")
    return Labels(name, tuple(texts), "text", aliases), notes


def _check_type(name: str, kind: Any) -> None:
    if pa.types.is_nested(kind):
        raise InputError(f"The subject {name!r} holds {kind}, not labels.")


def _place(pieces: Sequence[Piece], row: int) -> str:
    for piece in pieces:
        if row < piece.rows:
            break
        row -= piece.rows
    return piece.describe(row)


@dataclass(frozen=True)
class _Match:
    """Each row's place in the table, the keys that it lacks, and those that it spells otherwise."""

    positions: Array
    absent: dict[str, None]
    respelled: dict[str, int]


def _matched(key: str, keys: Labels, piece: Piece) -> _Match:
    positions, respelled = [np.empty(0, np.int32)], {}
    absent: dict[str, None] = {}
    for batch in piece.read([key], BATCH_ROWS):
        _check_type(key, batch[key].type)
        (texts, index), codes = distinct(batch[key]), keys.codes(batch[key])
        for row in np.sort(np.unique(index, return_index=True)[1]):
            text, code = texts[index[row]] or "", codes[row]
            if code < 0 and code != MISSING:
                absent[text] = None
            elif code >= 0 and keys.aliases.get(text, text) != keys.texts[code]:
                respelled[text] = int(code)
        positions.append(codes.astype(np.int32))
    return _Match(np.concatenate(positions), absent, respelled)


def _mismatches(
    pieces: Sequence[Piece], found: list[_Match], key: str, keys: Labels, every_row: bool
) -> list[Note]:
    positions = np.concatenate([np.empty(0, np.int32), *(match.positions for match in found)])
    absent = list({text: None for match in found for text in match.absent})
    lacking = f"whose {key!r} is not in {_TABLE}: {count(len(absent), 'subject')}"
    problems = {f"with no {key!r}": positions == MISSING, lacking: positions < MISSING}
    reasons = [
        f"{count(int(rows.sum()), 'row')} {problem} (first: {_place(pieces, int(rows.argmax()))})"
        for problem, rows in problems.items()
        if rows.any()
    ]
    if reasons and (every_row or positions.max() < 0):
        examples = f" It lacks {listing(absent)}." if absent else ""
        raise InputError(
            f"The data has {'; and '.join(reasons)}. The keys in {_TABLE} look like "
            f"{listing([text for text in keys.texts if text][:3])}.{examples} Correct the keys, "
            "add those subjects, or leave those rows out."
        )
    # A run stores its notes, so they name places and never keys, which may be patients' ids.
    notes = [Note(f"Left out {reason}.", True) for reason in reasons]
    if respelled := {old: new for match in found for old, new in match.respelled.items()}:
        first = np.isin(positions, list(respelled.values())).argmax()
        text = (
            f"In {key!r}, {count(len(respelled), 'key')} matched {_TABLE} only apart from case or "
            f"leading zeros (the first such subject is in {_place(pieces, int(first))})."
        )
        notes.append(Note(text, True))
    return notes
