"""Finding each row's key in a second table, and saying which keys are missing or repeated."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from tdg.encode.encoder import BATCH_ROWS
from tdg.errors import InputError, Note, count, listing
from tdg.system import runtime
from tdg.table.labels import MISSING, Labels, distinct, label_text, spells_missing
from tdg.table.source import Piece, Source, place_of

Positions = NDArray[np.int32]  # each row's place in the second table, or MISSING or UNKNOWN


@dataclass(frozen=True)
class Lookup:
    """What messages call a second table, its `setting`, and what a key stands for, the `noun`."""

    setting: str
    noun: str

    def keys(
        self, table: Source, column: str, renames: Mapping[str, str]
    ) -> tuple[Labels, list[Note]]:
        """The table's keys in the order of its rows; a row without one has an empty text."""
        self._check_type(column, table.schema.field(column).type)
        aliases = {label_text(old) or "": label_text(new) or "" for old, new in renames.items()}
        texts = [aliases.get(text, text) for text in rows_of_labels(table.pieces, column)]
        times, notes, place = Counter(texts), [], partial(place_of, table.pieces)
        if empty := times.pop("", 0):
            text = f"Left out {count(empty, 'row')} of {self.setting!r} with no {column!r}"
            notes.append(Note(f"{text} (first: {place(texts.index(''))}).", True))
        if repeated := [text for text, rows in times.items() if rows > 1]:
            first = texts.index(repeated[0])
            raise InputError(
                f"{self.setting!r} must have one row for each {column!r}, but it repeats "
                f"{count(len(repeated), 'key')}: {listing(repeated)} (the first in {place(first)} "
                f"and {place(texts.index(repeated[0], first + 1))}). Keep one row of each."
            )
        if not times:
            raise InputError(f"{self.setting!r} has no rows with a {column!r}.")
        return Labels(column, tuple(texts), "text", aliases), notes

    def match(
        self, rows: Source, column: str, keys: Labels, *, every_row: bool
    ) -> tuple[list[Positions], list[Note]]:
        """The places among `keys` of the rows of each piece, and warnings of those that have none.

        A row without a place is an error if `every_row` is needed, or if no row has one.
        """
        self._check_type(column, rows.schema.field(column).type)
        found = list(runtime.current().mapper(partial(_matched, column, keys), rows.pieces))
        positions = np.concatenate([np.empty(0, np.int32), *(match.positions for match in found)])
        absent = list({text: None for match in found for text in match.absent})
        lacking = f"whose {column!r} is not in {self.setting!r}: {count(len(absent), self.noun)}"
        problems = {
            f"with no {column!r}": positions == MISSING,
            lacking: positions < MISSING,
        }
        reasons = [
            f"{count(int(marks.sum()), 'row')} {problem} "
            f"(first: {place_of(rows.pieces, int(marks.argmax()))})"
            for problem, marks in problems.items()
            if marks.any()
        ]
        if reasons and (every_row or positions.max() < 0):
            examples = f" It lacks {listing(absent)}." if absent else ""
            raise InputError(
                f"The data has {'; and '.join(reasons)}. The keys in {self.setting!r} look like "
                f"{listing([text for text in keys.texts if text][:3])}.{examples} Correct the "
                f"keys, add those {self.noun}s, or leave those rows out."
            )
        # A run stores its notes, so they name places and never keys, which may be patients' ids.
        notes = [Note(f"Left out {reason}.", True) for reason in reasons]
        if respelled := {old: new for match in found for old, new in match.respelled.items()}:
            first = int(np.isin(positions, list(respelled.values())).argmax())
            text = (
                f"In {column!r}, {count(len(respelled), 'key')} matched {self.setting!r} only "
                f"apart from case or leading zeros (the first such {self.noun} is in "
                f"{place_of(rows.pieces, first)})."
            )
            notes.append(Note(text, True))
        return [match.positions for match in found], notes

    def _check_type(self, column: str, kind: pa.DataType) -> None:
        if pa.types.is_nested(kind):
            raise InputError(f"The {self.noun} {column!r} holds {kind}, not labels.")


def rows_of_labels(pieces: Sequence[Piece], column: str) -> list[str]:
    """Each row's label in a column, which is empty where it is missing."""
    texts: list[str] = []
    for batch in (batch for piece in pieces for batch in piece.read([column], BATCH_ROWS)):
        values, index = distinct(batch[column])
        known = [text if text and not spells_missing(text) else "" for text in values]
        texts += [known[i] for i in index]
    return texts


def only_count(names: list[str]) -> bool:
    """Whether row names run from 0 or 1 in steps of one, as pandas and R write by default."""
    return any(names == [str(start + row) for row in range(len(names))] for start in (0, 1))


def labels_in(pieces: Sequence[Piece], column: str) -> set[str]:
    """The different labels of a column."""
    found = (distinct(b[column])[0] for piece in pieces for b in piece.read([column], BATCH_ROWS))
    return {text for texts in found for text in texts if text}


@dataclass(frozen=True)
class _Match:
    """Each row's place in the table, the keys that it lacks, and those that it spells otherwise."""

    positions: Positions
    absent: dict[str, None]
    respelled: dict[str, int]


def _matched(column: str, keys: Labels, piece: Piece) -> _Match:
    positions, respelled = [np.empty(0, np.int32)], {}
    absent: dict[str, None] = {}
    for batch in piece.read([column], BATCH_ROWS):
        (texts, index), codes = distinct(batch[column]), keys.codes(batch[column])
        for row in np.sort(np.unique(index, return_index=True)[1]):
            text, code = texts[index[row]] or "", codes[row]
            if code < 0 and code != MISSING:
                absent[text] = None
            elif code >= 0 and keys.aliases.get(text, text) != keys.texts[code]:
                respelled[text] = int(code)
        positions.append(codes.astype(np.int32))
    return _Match(np.concatenate(positions), absent, respelled)
