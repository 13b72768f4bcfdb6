"""The first pass over a table, which only counts: cells, labels, subjects and lost rows."""

from collections import Counter, defaultdict
from dataclasses import dataclass, field
from functools import partial

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from tdg.algebra.arrays import Mask
from tdg.encode.encoder import BATCH_ROWS, NO_CATEGORY, located
from tdg.encode.outcome import Outcome, weights
from tdg.errors import InputError, listing
from tdg.settings import Columns
from tdg.system import limits, runtime
from tdg.table.frames import MatrixPiece
from tdg.table.labels import distinct, spells_missing, spells_no_number
from tdg.table.numbers import (
    Where,
    is_text,
    number_texts,
)
from tdg.table.source import Piece, Source

_CODE = r"^0\d+$|^\d{17,}$"  # digits that a number would not keep
MOSTLY = 4  # numbers for each word, at which the words are mistakes and no labels


@dataclass
class Tally:
    """Counts over some pieces of a table.

    `cells`, `labels` (by feature) and `subjects` count the usable rows, and `lost` the others by
    their problem. `seen` has each group column's levels in all rows. `texts` counts a feature's
    values that are a "number", a "word" or a "code". `first` has an example of each problem.
    """

    cells: Counter[tuple[str, ...]] = field(default_factory=Counter)
    seen: dict[str, set[str | None]] = field(default_factory=lambda: defaultdict(set))
    labels: dict[str, Counter[str]] = field(default_factory=lambda: defaultdict(Counter))
    subjects: Counter[str] = field(default_factory=Counter)
    lost: Counter[str] = field(default_factory=Counter)
    texts: Counter[tuple[str, str]] = field(default_factory=Counter)
    first: dict[str, tuple[str, str]] = field(default_factory=dict)

    def add(self, other: "Tally") -> None:
        self.cells += other.cells
        self.subjects.update(other.subjects)
        self.lost += other.lost
        self.texts += other.texts
        self.first = other.first | self.first
        for name, levels in other.seen.items():
            self.seen[name] |= levels
        for name, counts in other.labels.items():
            if len(self.labels[name]) <= limits.DECLARED_CATEGORIES:
                self.labels[name] += counts


def take_tally(source: Source, columns: Columns, outcome: Outcome, labelled: list[str]) -> Tally:
    """Count the cells, the subjects and the labels of the features `labelled`, in every piece."""
    tally = Tally()
    count_piece = partial(_tally, columns, outcome, labelled)
    for part in runtime.current().mapper(count_piece, source.pieces):
        tally.add(part)
        _check_levels(columns, tally)
    return tally


def _tally(columns: Columns, outcome: Outcome, labelled: list[str], piece: Piece) -> Tally:
    tally = Tally()
    names = [
        *columns.groups,
        columns.response,
        *dict.fromkeys(filter(None, [columns.weight, outcome.size])),
        *labelled,
    ]
    names += [columns.subject] if columns.subject and columns.subject not in names else []
    if isinstance(piece, MatrixPiece) and not piece.positions.keys().isdisjoint(names):
        piece = piece.as_table()
    for batch, where in located(piece, names, BATCH_ROWS):
        _refuse_second_header(batch, columns.response, where)
        y, w = outcome.values(batch, columns.response, where), weights(batch, columns.weight, where)
        levels = [distinct(batch[name]) for name in columns.groups]
        problems = {f"no {outcome.size!r} above zero": np.isnan(outcome.sizes(batch, where))}
        problems[f"no {columns.response!r}"] = np.isnan(y)
        for name, (texts, index) in zip(columns.groups, levels, strict=True):
            tally.seen[name].update(texts[i] for i in np.flatnonzero(np.bincount(index)))
            problems[f"no {name!r}"] = np.array([text is None for text in texts])[index]
        problems |= {"no weight": np.isnan(w), "a weight of zero": w == 0}
        _check_levels(columns, tally)
        keep = np.ones(len(y), bool)
        for problem, rows in problems.items():
            if (rows := rows & keep).any():
                tally.lost[problem] += int(rows.sum())
                tally.first.setdefault(f"lost:{problem}", ("", where(int(rows.argmax()))))
                keep &= ~rows
        for name, (texts, index) in zip(columns.groups, levels, strict=True):
            words = [i for i, text in enumerate(texts) if spells_no_number(text)]
            if words and (rows := np.isin(index, words) & keep).any():
                row = int(rows.argmax())
                tally.first.setdefault(f"level:{name}", (str(texts[index[row]]), where(row, name)))
        sizes = [len(texts) for texts, _ in levels]
        flat = np.ravel_multi_index([index[keep] for _, index in levels], sizes)
        present, times = np.unique(flat, return_counts=True)
        for *cell, rows_there in zip(*np.unravel_index(present, sizes), times, strict=True):
            key = tuple(str(texts[i]) for (texts, _), i in zip(levels, cell, strict=True))
            tally.cells[key] += int(rows_there)
        for name in labelled:
            _tally_feature(tally, name, batch[name], keep, where)
        if columns.subject:
            _tally_subjects(tally, batch[columns.subject], keep, where)
    return tally


def _tally_subjects(tally: Tally, column: pa.Array, keep: Mask, where: Where) -> None:
    texts, index = distinct(column)
    names = [text if text and not spells_missing(text) else "" for text in texts]
    for name, rows in zip(names, np.bincount(index[keep], minlength=len(names)), strict=True):
        if rows:
            tally.subjects[name] += int(rows)
    if (unnamed := np.array([not name for name in names])[index] & keep).any():
        tally.first.setdefault("subject", ("", where(int(unnamed.argmax()))))


def _refuse_second_header(batch: pa.RecordBatch, response: str, where: Where) -> None:
    """Raise for a row with words in the response and in every other column of numbers."""
    if not is_text(batch[response].type):
        return
    text, numeric, stray = number_texts(batch[response])
    if not 0 < MOSTLY * stray.sum() <= numeric.sum():
        return
    row = int(stray.argmax())
    found = [number_texts(column) for column in batch.columns if is_text(column.type)]
    words = [t[row].as_py() for t, n, s in found if s[row] and MOSTLY * s.sum() <= n.sum()]
    if (len(words) > 1 or text[row].as_py() == response) and not any(n[row] for _, n, _ in found):
        raise InputError(
            f"There seems to be a second header, or units, in {where(row)}: it has "
            f"{listing(words, 3)} in columns of numbers. Remove that row."
        )


def _tally_feature(tally: Tally, name: str, column: pa.Array, keep: Mask, where: Where) -> None:
    if is_text(column.type):
        text, numeric, stray = number_texts(column)
        tally.texts[name, "number"] += int(numeric.sum())
        tally.texts[name, "word"] += int(stray.sum())
        tally.texts[name, "code"] += pc.sum(pc.match_substring_regex(text, _CODE)).as_py()
        if stray.any():
            row = int(stray.argmax())
            tally.first.setdefault(f"word:{name}", (text[row].as_py(), where(row, name)))
    if len(tally.labels[name]) <= limits.DECLARED_CATEGORIES:
        texts, index = distinct(column)
        for label, rows in zip(texts, np.bincount(index[keep], minlength=len(texts)), strict=True):
            if rows:
                tally.labels[name][label or NO_CATEGORY] += int(rows)


def _check_levels(columns: Columns, tally: Tally) -> None:
    limits.check_levels(columns.groups, [len(tally.seen[name] - {None}) for name in columns.groups])
