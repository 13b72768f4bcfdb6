"""The first pass over a table, which reads labels only: levels, cells, categories, lost rows."""

import re
from collections import Counter, defaultdict
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from tdg.algebra.arrays import Array
from tdg.encode.encoder import BATCH_ROWS, NO_CATEGORY, Category, Encoder, located
from tdg.encode.levels import check_continuous, missing_levels
from tdg.encode.outcome import Outcome, learn_outcome, weights
from tdg.errors import InputError, Note, count, listing
from tdg.settings import Columns
from tdg.system import limits, runtime
from tdg.table.dates import DOUBTFUL, text_days
from tdg.table.frames import MatrixPiece
from tdg.table.kinds import kind_of, spelled_kind
from tdg.table.labels import Labels, distinct, learn_labels, sorted_texts, spells_missing
from tdg.table.names import Header, resolve
from tdg.table.numbers import (
    PLAIN_TYPES,
    Where,
    is_list,
    is_number,
    is_text,
    number_texts,
    stray_word,
)
from tdg.table.source import Piece, Source

_CODE = r"^0\d+$|^\d{17,}$"  # digits that a number would not keep
_FEW = 20  # numbers written as text with no more distinct values than this are categories
_MOSTLY = 4  # numbers for each word, at which the words are mistakes and no labels
_ROWS_PER_LABEL = 2  # with fewer on average, a column names rows and is no category
_DATED = re.compile(DOUBTFUL.replace(r"\pL", r"[^\W\d]") + r"|\d{4}-\d\d-\d\d.*")


@dataclass(frozen=True)
class Census:
    """The encoder, the observed `cells` (G × q level indices, sorted) and their `rows`.

    `subjects` are those that have a usable row, if a column names them.
    """

    encoder: Encoder
    cells: Array
    rows: Array
    notes: tuple[Note, ...]
    subjects: Labels | None = None


@dataclass
class _Tally:
    """Counts over some pieces. `first` holds an example of each problem."""

    cells: Counter[tuple[str, ...]] = field(default_factory=Counter)
    seen: dict[str, set[str | None]] = field(default_factory=lambda: defaultdict(set))
    labels: dict[str, Counter[str]] = field(default_factory=lambda: defaultdict(Counter))
    subjects: Counter[str] = field(default_factory=Counter)
    lost: Counter[str] = field(default_factory=Counter)
    texts: Counter[tuple[str, str]] = field(default_factory=Counter)
    first: dict[str, tuple[str, str]] = field(default_factory=dict)

    def add(self, other: "_Tally") -> None:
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


def usable(levels: Array, y: Array, w: Array) -> Array:
    """Which rows a fit uses."""
    keep: Array = (levels.min(axis=1) >= 0) & ~np.isnan(y) & (w > 0)
    return keep


def take_census(
    source: Source, columns: Columns, *, fit_intercept: bool = True, outcome: Outcome | None = None
) -> Census:
    """`outcome` is how to read the response, as far as that is known; by default as numbers."""
    columns, outcome = resolve(columns, source.schema.names), outcome or Outcome()
    size = outcome.size and Header(source.schema.names).find(outcome.size, "the trials or exposure")
    outcome = replace(
        outcome, size=size, recode=columns.recode.get(columns.response, outcome.recode)
    )
    outcome, said = learn_outcome(source, columns.response, outcome)
    types = dict(zip(source.schema.names, source.schema.types, strict=True))
    for name in filter(None, [*columns.groups, columns.subject]):
        if pa.types.is_nested(types[name]):
            role = "group column" if name in columns.groups else "subject"
            raise InputError(f"The {role} {name!r} holds {types[name]}, not labels.")
    is_plain = {name: kind.id in PLAIN_TYPES for name, kind in types.items()}
    labelled = _labelled_features(columns, types)
    tally = _Tally()
    for part in runtime.current().mapper(
        partial(_tally, columns, outcome, labelled), source.pieces
    ):
        tally.add(part)
        _check_levels(columns, tally)
    _drop_missing_levels(columns, tally)
    notes = [*source.notes, *said, *_lost_rows(tally, source.rows)]
    groups = tuple(
        _levels(name, t, types[name], tally, columns, notes)
        for t, name in enumerate(columns.groups)
    )
    kinds = {name: _feature_kind(name, types[name], tally, columns, notes) for name in labelled}
    features = tuple(name for name in columns.features if kinds.get(name) != "unused")
    categories = {
        name: _category(name, types[name], tally, columns, fit_intercept, notes)
        for name in features
        if kinds.get(name) == "category"
    }
    special = [name for name in features if name in kinds or not is_plain[name]]
    widths = {name: _width(source, name) for name in special if is_list(types[name])}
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
    )
    codes = [[g.code(text) for g, text in zip(groups, cell, strict=True)] for cell in tally.cells]
    cells, index = np.unique(codes, axis=0, return_inverse=True)
    limits.check_features(len(encoder.origins), len(cells))
    rows = np.bincount(index, list(tally.cells.values())).astype(int)
    subjects = _subjects(source, columns, tally, notes) if columns.subject else None
    return Census(encoder, cells, rows, tuple(notes), subjects)


def _subjects(source: Source, columns: Columns, tally: _Tally, notes: list[Note]) -> Labels:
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
    notes += [] if name in columns.groups else said
    return labels


def _labelled_features(columns: Columns, types: dict[str, Any]) -> list[str]:
    declared = {*columns.categorical, *columns.recode}
    labelled = []
    for name in columns.features:
        kind = types[name]
        if name not in declared and (
            kind.id in PLAIN_TYPES
            or is_number(kind)
            or (is_list(kind) and is_number(kind.value_type))
        ):
            continue
        if pa.types.is_nested(kind):
            raise InputError(f"The feature {name!r} holds {kind}. List it under 'exclude'.")
        labelled.append(name)
    return labelled


def _tally(columns: Columns, outcome: Outcome, labelled: list[str], piece: Piece) -> _Tally:
    tally = _Tally()
    names = [
        *columns.groups,
        columns.response,
        *filter(None, [columns.weight, outcome.size]),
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
            words = [i for i, text in enumerate(texts) if spells_missing(text)]
            if words and (rows := np.isin(index, words) & keep).any():
                row = int(rows.argmax())
                tally.first.setdefault(f"level:{name}", (str(texts[index[row]]), where(row)))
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


def _tally_subjects(tally: _Tally, column: Any, keep: Array, where: Where) -> None:
    texts, index = distinct(column)
    names = [text if text and not spells_missing(text) else "" for text in texts]
    for name, rows in zip(names, np.bincount(index[keep], minlength=len(names)), strict=True):
        if rows:
            tally.subjects[name] += int(rows)
    if (unnamed := np.array([not name for name in names])[index] & keep).any():
        tally.first.setdefault("subject", ("", where(int(unnamed.argmax()))))


def _refuse_second_header(batch: Any, response: str, where: Where) -> None:
    """Raise for a row with words in the response and in every other column of numbers."""
    if not is_text(batch[response].type):
        return
    text, numeric, stray = number_texts(batch[response])
    if not 0 < _MOSTLY * stray.sum() <= numeric.sum():
        return
    row = int(stray.argmax())
    found = [number_texts(column) for column in batch.columns if is_text(column.type)]
    words = [t[row].as_py() for t, n, s in found if s[row] and _MOSTLY * s.sum() <= n.sum()]
    if (len(words) > 1 or text[row].as_py() == response) and not any(n[row] for _, n, _ in found):
        raise InputError(
            f"There seems to be a second header, or units, in {where(row)}: it has "
            f"{listing(words, 3)} in columns of numbers. Remove that row."
        )


def _tally_feature(tally: _Tally, name: str, column: Any, keep: Array, where: Where) -> None:
    if is_text(column.type):
        text, numeric, stray = number_texts(column)
        tally.texts[name, "number"] += int(numeric.sum())
        tally.texts[name, "word"] += int(stray.sum())
        tally.texts[name, "code"] += pc.sum(pc.match_substring_regex(text, _CODE)).as_py()
        if stray.any():
            row = int(stray.argmax())
            tally.first.setdefault(f"word:{name}", (text[row].as_py(), where(row)))
    if len(tally.labels[name]) <= limits.DECLARED_CATEGORIES:
        texts, index = distinct(column)
        for label, rows in zip(texts, np.bincount(index[keep], minlength=len(texts)), strict=True):
            if rows:
                tally.labels[name][label or NO_CATEGORY] += int(rows)


def _check_levels(columns: Columns, tally: _Tally) -> None:
    limits.check_levels(columns.groups, [len(tally.seen[name] - {None}) for name in columns.groups])


def _drop_missing_levels(columns: Columns, tally: _Tally) -> None:
    """Leave out the rows whose level is a word for missing among numbers, unless it is recoded."""
    for mode, name in enumerate(columns.groups):
        seen = [text for text in tally.seen[name] if text]
        words = missing_levels(seen) - set(columns.recode.get(name, ()))
        tally.seen[name] -= words
        for cell in [cell for cell in tally.cells if cell[mode] in words]:
            word, place = tally.first[f"level:{name}"]
            problem = f"no {name!r}, written {word!r}"
            tally.lost[problem] += tally.cells.pop(cell)
            tally.first[f"lost:{problem}"] = word, place


def _lost_rows(tally: _Tally, total: int) -> list[Note]:
    reasons = [
        f"{count(rows, 'row')} with {problem} (first: {tally.first[f'lost:{problem}'][1]})"
        for problem, rows in tally.lost.items()
    ]
    if not tally.cells:
        cause = f": it has {'; '.join(reasons)}" if total else ""
        raise InputError(f"The data has no rows to fit{cause}.")
    return [Note(f"Left out {reason}.", True) for reason in reasons]


def _levels(
    name: str, mode: int, kind: Any, tally: _Tally, columns: Columns, notes: list[Note]
) -> Labels:
    counts: Counter[str] = Counter()
    for cell, rows in tally.cells.items():
        counts[cell[mode]] += rows
    notes += check_continuous(name, counts)
    labels, said = learn_labels(
        name, kind, counts, columns.recode.get(name, {}), columns.label_case
    )
    notes += said
    if gone := sorted(text for text in tally.seen[name] if text and labels.code(text) < 0):
        text = f"Every row of {listing(gone)} in {name!r} was left out"
        notes.append(Note(f"{text}, so the model does not know that level.", True))
    if len(labels) == 1:
        notes.append(Note(f"The group column {name!r} has one level and tells nothing.", True))
    return labels


def _feature_kind(name: str, kind: Any, tally: _Tally, columns: Columns, notes: list[Note]) -> str:
    """Whether a column of labels is a "category", "unused", or spells numbers of some kind."""
    labels = len(tally.labels[name])
    if name in columns.categorical or name in columns.recode:
        if labels > limits.DECLARED_CATEGORIES:
            raise InputError(
                f"The feature {name!r} has more than {limits.DECLARED_CATEGORIES:,} categories. "
                "Merge them, or list it under 'exclude'."
            )
        return "category"
    numeric, words = tally.texts[name, "number"], tally.texts[name, "word"]
    if numeric >= _MOSTLY * words and numeric and not tally.texts[name, "code"]:
        if words:
            raise stray_word(name, *tally.first[f"word:{name}"])
        if labels > _FEW:
            notes.append(Note(f"The text in {name!r} spells numbers and was read as numbers."))
            return "number"
    texts = [t for t in tally.labels[name] if t != NO_CATEGORY and not spells_missing(t)]
    if labels > _FEW and is_text(kind) and spelled_kind(texts, ["date"]):
        return "date"
    if labels <= min(limits.CATEGORIES, max(_FEW, tally.cells.total() / _ROWS_PER_LABEL)):
        return "category"
    if spelled := spelled_kind(texts, ["date", "month", "time"]):
        return spelled
    notes.append(Note(_why_unused(name, texts), True))
    return "unused"


def _why_unused(name: str, texts: list[str]) -> str:
    if 2 * sum(bool(_DATED.fullmatch(text)) for text in texts) > len(texts):
        unread = np.isnan(text_days(pa.array(texts, pa.string()), "date"))
        return (
            f"{name!r} holds dates and was left out, as {texts[int(unread.argmax())]!r} cannot be "
            "read beyond doubt. Write them all as YYYY-MM-DD, or list it under 'exclude'."
        )
    text = f"{name!r} looks like an identifier ({len(texts):,} or more labels) and was left out."
    return f"{text} List it under 'exclude', or 'categorical' to use it."


def _category(
    name: str, kind: Any, tally: _Tally, columns: Columns, intercept: bool, notes: list[Note]
) -> Category:
    counts, recode = tally.labels[name], columns.recode.get(name, {})
    words = [text for text in counts if spells_missing(text) and text not in recode]
    for word in words:
        counts[NO_CATEGORY] += counts.pop(word)
    labels, said = learn_labels(name, kind, counts, recode, columns.label_case)
    rows = np.bincount([labels.code(text) for text in counts], list(counts.values()))
    reference = int(rows.argmax()) if intercept else -1
    text = f"{name!r} is categorical, with {count(len(labels), 'label')}"
    text += f"; the reference is {labels.texts[reference]!r}" if intercept else ""
    if absent := counts[NO_CATEGORY]:
        written = f" such as {listing(words)}" if words else ""
        text += f"; {count(absent, 'missing value')}{written} form the label {NO_CATEGORY!r}"
    notes += [Note(f"{text}."), *said]
    return Category(labels, reference)


def _width(source: Source, name: str) -> int:
    """The length of the lists in a list column."""
    kind = source.schema.field(name).type
    if pa.types.is_fixed_size_list(kind):
        return int(kind.list_size)
    for piece in source.pieces:
        for batch in piece.read([name], 16):
            if length := pc.max(pc.list_value_length(batch[name])).as_py():
                return int(length)
    raise InputError(f"The list column {name!r} is empty. List it under 'exclude'.")
