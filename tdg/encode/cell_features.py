"""Reading the setting `cell_features`: finding each table's keys and encoding its features."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from itertools import compress

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from tdg.algebra.arrays import Floats, Indices
from tdg.encode.cell_table import ROWS_PER_LABEL, CellTable, standardisation
from tdg.encode.encoder import BATCH_ROWS
from tdg.errors import InputError, Note, count, listing
from tdg.settings import Columns
from tdg.table.dates import DOUBTFUL
from tdg.table.frames import with_every_column
from tdg.table.kinds import numbers_of_kind, spelled_kind
from tdg.table.labels import (
    MISSING,
    Labels,
    distinct,
    learn_labels,
    spells_missing,
    spells_no_number,
    spells_number,
)
from tdg.table.names import Header, matching, plain_name
from tdg.table.numbers import Where, is_number, numbers, refuse_infinite
from tdg.table.source import ROW_NAMES, Source, place_of

SETTING = "'cell_features'"
_IN_DOUBT = f"^({DOUBTFUL})$"


class _Keyed:
    """The rows of a `table` that have a key, which is its columns named like group columns."""

    def __init__(self, table: Source, groups: Sequence[Labels], notes: list[Note]) -> None:
        names = {plain_name(name): name for name in Header(table.schema.names).names}
        self.modes = tuple(t for t, labels in enumerate(groups) if plain_name(labels.name) in names)
        if not self.modes:
            raise InputError(
                f"A table in {SETTING} needs one or more of the group columns "
                f"{listing([labels.name for labels in groups])} as its key, but has only "
                f"{listing(table.schema.names, 12)}."
            )
        self.key = [names[plain_name(groups[t].name)] for t in self.modes]
        pieces = map(with_every_column, table.pieces)
        batches = [b for piece in pieces for b in piece.read(table.schema.names, BATCH_ROWS)]
        if not table.rows:
            raise InputError(f"The table in {SETTING} with the key {self.title} has no rows.")
        self.batch = pa.concat_batches(batches)
        self.aliases: dict[str, dict[str, str]] = {}  # a category's other spellings, by its name
        self.where: Where = partial(place_of, table.pieces)
        notes += [replace(note, text=f"In {SETTING}: {note.text}") for note in table.notes]
        each = [
            self._levels(groups[t], key, notes) for t, key in zip(self.modes, self.key, strict=True)
        ]
        keys = list(zip(*each, strict=True))
        self.rows = np.flatnonzero([all(key) for key in keys])
        self.keys = tuple(keys[row] for row in self.rows)
        if blank := [row for row, key in enumerate(keys) if not all(key)]:
            text = f"Left out {count(len(blank), 'row')} of {SETTING} with no {self.title}"
            notes.append(Note(f"{text} (first: {self.where(blank[0])}).", True))
        if repeated := [key for key, rows in Counter(self.keys).items() if rows > 1]:
            first = keys.index(repeated[0])
            raise InputError(
                f"{SETTING} must have one row for each {self.title}, but it repeats "
                f"{count(len(repeated), 'key')}: {_named(repeated)} (the first in "
                f"{self.where(first)} and {self.where(keys.index(repeated[0], first + 1))}). "
                "Keep one row of each, or add the group column that tells them apart."
            )

    @property
    def title(self) -> str:
        return " × ".join(map(repr, self.key))

    def _levels(self, labels: Labels, column: str, notes: list[Note]) -> list[str]:
        """Each row's level as the data spells it, or empty."""
        kind = self.batch[column].type
        if pa.types.is_nested(kind):
            raise InputError(f"The key {column!r} of {SETTING} holds {kind}, not labels.")
        texts, index = distinct(self.batch[column])
        levels, respelled = [], []
        for text, code in zip(texts, labels.codes_of(texts, kind), strict=True):
            level = labels.aliases.get(str(text), str(text))
            if code < MISSING and level.isdecimal():
                level = labels.with_like_zeros(level)
                code = labels.code(level)
            levels.append("" if code == MISSING else labels.texts[code] if code >= 0 else level)
            if code >= 0 and labels.aliases.get(str(text), text) != levels[-1]:
                respelled.append(str(text))
        if respelled:
            text = f"In {column!r} of {SETTING}, {listing(respelled)} matched the data"
            notes.append(Note(f"{text} only apart from case or leading zeros.", True))
        return [levels[i] for i in index]

    def texts(self, name: str) -> list[str | None]:
        """Each keyed row's label in a column, or None."""
        texts, index = distinct(self.batch[name])
        return [None if spells_missing(texts[i]) else texts[i] for i in index[self.rows]]

    def values(self, name: str, labels: Sequence[str], notes: list[Note]) -> Floats:
        """A feature's columns: its number, or an indicator for each of `labels` but the first."""
        column, texts = self.batch[name], self.texts(name)
        if labels:
            known = Labels(name, tuple(labels), "text", self.aliases.get(name, {}))
            codes = np.array([known.code(text) for text in texts], int)[:, None]
            values = np.where(codes < 0, np.nan, codes == np.arange(1, len(labels)))
            if unknown := sorted({text for text in texts if text and known.code(text) < 0}):
                text = f"In {SETTING}, {name!r} has categories that the fit never saw"
                notes.append(Note(f"{text}, which count as blank: {listing(unknown)}.", True))
            return values
        kind = spelled_kind([text for text in texts if text] or [""], ["date"])
        read = numbers_of_kind(column, kind, name, self.where) if kind else None
        every = np.asarray(numbers(column, name, self.where) if read is None else read, float)
        refuse_infinite(every[:, None], [name], self.where)
        return every[self.rows, None]


def read_cell_tables(
    tables: Sequence[Source], groups: Sequence[Labels], cells: Indices, columns: Columns
) -> tuple[tuple[CellTable, ...], list[Note]]:
    """The tables as a model keeps them. `cells` are those with rows."""
    notes: list[Note] = []
    found = tuple(_learned(_Keyed(t, groups, notes), groups, cells, columns, notes) for t in tables)
    names = Counter(name for table in found for name in table.names)
    if twice := [name for name, times in names.items() if times > 1]:
        raise InputError(f"More than one table in {SETTING} has {listing(twice)}. Rename them.")
    return found, notes


def _learned(
    keyed: _Keyed, groups: Sequence[Labels], cells: Indices, columns: Columns, notes: list[Note]
) -> CellTable:
    names = [name for name in keyed.batch.schema.names if name not in (*keyed.key, ROW_NAMES)]
    excluded, declared = (
        matching(columns.exclude, names),
        matching([*columns.categorical, *columns.recode], names),
    )
    if matching([columns.response], names) - excluded:
        raise InputError(f"{SETTING} holds the response {columns.response!r}. Drop or rename it.")
    if not keyed.keys:
        raise InputError(f"The table in {SETTING} has no rows with a {keyed.title}.")
    kinds = {
        n: _labels(keyed, n, n in declared, columns, notes) for n in names if n not in excluded
    }
    features = {name: labels for name, labels in kinds.items() if labels is not None}
    values = _values(keyed, features, notes)
    table = CellTable(
        keyed.modes, keyed.keys, (*features,), (*features.values(),), values, *[values[0]] * 2
    )
    observed = {(*cell,) for cell in cells[:, list(keyed.modes)].tolist()}
    listed = [(*levels,) for levels in table.levels(groups).tolist()]
    lacking = [
        [groups[t].texts[i] for t, i in zip(keyed.modes, levels, strict=True)]
        for levels in sorted(observed.difference(listed))
    ]
    if len(lacking) == len(observed):
        raise InputError(
            f"No {keyed.title} of the data is in {SETTING}. The keys there look like "
            f"{_named(keyed.keys[:3])}, and the data's like {_named(lacking[:3])}. Correct them."
        )
    if lacking:
        text = f"{SETTING} has no row for {count(len(lacking), 'key')} of {keyed.title}"
        notes.append(
            Note(f"{text} in the data: {_named(lacking)}. They get average features.", True)
        )
    for place, (mode, column) in enumerate(zip(keyed.modes, keyed.key, strict=True)):
        if new := sorted({key[place] for key in keyed.keys if groups[mode].code(key[place]) < 0}):
            text = f"{SETTING} adds {count(len(new), 'level')} of {column!r} without rows"
            notes.append(Note(f"{text}: {listing(new)}."))
    centre, scale = standardisation(values[[levels in observed for levels in listed]])
    varies = np.bincount(table.origins, scale, len(features)) > 0
    if constant := [name for name, does in zip(features, varies, strict=True) if not does]:
        text = f"In {SETTING}, {listing(constant)} does not vary where the data has rows"
        notes.append(Note(f"{text}, so nothing can be learned of it.", True))
    return replace(table, centre=centre, scale=scale)


def _labels(
    keyed: _Keyed, name: str, is_declared: bool, columns: Columns, notes: list[Note]
) -> tuple[str, ...] | None:
    """A category's labels, the commonest first; none for a number; None for a useless column."""
    kind = keyed.batch[name].type
    if pa.types.is_nested(kind):
        raise InputError(f"{name!r} in {SETTING} holds {kind}. List it under 'exclude'.")
    if is_number(kind) and not is_declared:
        return ()
    texts = [text for text in keyed.texts(name) if text]
    numeric = sum(spells_number(text) or spells_no_number(text) for text in texts)
    if not is_declared and (2 * numeric > len(texts) or spelled_kind(texts, ["date"])):
        return ()
    if not is_declared and texts and pc.all(pc.match_substring_regex(texts, _IN_DOUBT)).as_py():
        text = f"In {SETTING}, {name!r} has dates such as {texts[0]!r} that can be read in two ways"
        notes.append(Note(f"{text}, and was left out. Write them like 2024-03-31.", True))
        return None
    recode = {plain_name(k): v for k, v in columns.recode.items()}.get(plain_name(name), {})
    labels, said = learn_labels(name, kind, Counter(texts), recode, columns.label_case)
    keyed.aliases[name] = labels.aliases
    notes += said
    times = Counter(labels.aliases.get(text, text) for text in texts)
    if len(times) > 1 and (is_declared or len(texts) >= ROWS_PER_LABEL * len(times)):
        return tuple(sorted(times, key=lambda text: (-times[text], text)))
    why = "only names the rows" if len(times) > 1 else "does not vary"
    notes.append(Note(f"In {SETTING}, {name!r} {why} and was left out."))
    return None


def _values(keyed: _Keyed, features: dict[str, tuple[str, ...]], notes: list[Note]) -> Floats:
    each = {name: keyed.values(name, labels, notes) for name, labels in features.items()}
    blank = {name: np.isnan(values[:, 0]) for name, values in each.items()}
    if gappy := [name for name, marks in blank.items() if marks.any()]:
        blanks = count(sum(int(marks.sum()) for marks in blank.values()), "blank value")
        first = keyed.where(int(keyed.rows[blank[gappy[0]].argmax()]))
        text = f"In {SETTING}, {blanks} in {listing(gappy)} (first: {first})"
        notes.append(Note(f"{text} got the column's mean.", True))
    return np.hstack([np.empty((len(keyed.keys), 0)), *each.values()])


def with_further_rows(
    tables: Sequence[CellTable], further: Sequence[Source], groups: Sequence[Labels]
) -> tuple[tuple[CellTable, ...], list[Note]]:
    """A model's `tables` with the new keys in `further`. Cells that it has keep their features."""
    found, notes = list(tables), list[Note]()
    for source in further:
        keyed = _Keyed(source, groups, notes)
        alike = [i for i, t in enumerate(found) if t.modes == keyed.modes]
        if not alike:
            raise InputError(
                f"The model was not fitted with {SETTING} for {keyed.title}, so it cannot use "
                "such a table. Fit it again with that table."
            )
        header = Header(source.schema.names, SETTING)
        complete = [
            i
            for i in alike
            if {*map(plain_name, found[i].names)} <= {*map(plain_name, header.names)}
        ]
        for i in complete or alike[:1]:
            names = [header.find(name, "a feature of the fit") for name in found[i].names]
            values = _values(keyed, dict(zip(names, found[i].labels, strict=True)), notes)
            found[i] = _appended(found[i], keyed.keys, values, groups, notes)
    return tuple(found), notes


def _appended(
    table: CellTable,
    keys: Sequence[tuple[str, ...]],
    values: Floats,
    groups: Sequence[Labels],
    notes: list[Note],
) -> CellTable:
    """A merged table takes any new key, as its slopes apply to all. Others take new levels."""
    stored = dict(zip(table.keys, table.values, strict=True))
    is_fitted = replace(table, keys=tuple(keys)).levels(groups).min(axis=1) >= 0
    is_new = np.array([key not in stored for key in keys], bool) & (table.is_merged | ~is_fitted)
    changed = [
        key
        for key, row in compress(zip(keys, values, strict=True), ~is_new)
        if not np.allclose(row, stored.get(key, np.nan), equal_nan=True)
    ]
    if changed:
        text = f"{SETTING} gives {_named(changed)} other values than the fit had"
        notes.append(Note(f"{text}. The fit's values stand until you fit again.", True))
    return table.with_keys([*compress(keys, is_new)], values[is_new])


def _named(keys: Sequence[Sequence[str]]) -> str:
    return listing([" × ".join(key) for key in keys])
