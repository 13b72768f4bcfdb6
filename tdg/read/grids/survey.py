"""The type of each column, decided from the spellings of all of its cells."""

from collections import defaultdict
from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass, field

import numpy as np
import pyarrow as pa

from tdg.algebra.arrays import Array
from tdg.errors import InputError, Note, count, listing
from tdg.read.grids.casting import Reading
from tdg.read.grids.grid import Block, Grid
from tdg.read.grids.spellings import NUMBERS, TIME_TYPES, Spelling

S = Spelling
_EMPTY = frozenset({S.EMPTY, S.DECLARED, S.ERROR})
_NO_LABEL = _EMPTY | {S.ABSENT}
_NO_VALUE = _NO_LABEL | {S.DASH}
_PROOF = {
    ".": {S.POINT, S.GROUPED_POINT, S.COMMAS},
    ",": {S.COMMA, S.PAIR, S.GROUPED_COMMA, S.POINTS},
}
_MANY_PAIRS = 20  # so many true decimals would not all have rising digits
_DOUBT = {S.ONE_POINT, S.ONE_COMMA}
_THOUSANDS = {
    ".": {S.SPACED, S.ONE_COMMA, S.COMMAS, S.GROUPED_POINT},
    ",": {S.SPACED, S.ONE_POINT, S.POINTS, S.GROUPED_COMMA},
}
_WHOLE = {
    ".": {S.INTEGER, S.LONG, S.SPACED, S.ONE_COMMA, S.COMMAS},
    ",": {S.INTEGER, S.LONG, S.SPACED, S.ONE_POINT, S.POINTS},
}
_KEPT_AS_TEXT = {
    S.PADDED: Note("Kept {} as text, for the leading zeros."),
    S.HUGE: Note("Kept {} as text, so that long numbers lose no digits."),
    S.LOCAL_DATE: Note(
        "Kept {} as text. To leave no doubt about these dates, write them as YYYY-MM-DD.", True
    ),
    S.AMOUNT: Note("Kept {} as text. Write numbers as -1.5, with no % or currency.", True),
}


@dataclass
class Column:
    """How often each spelling occurs, and its first line and text."""

    name: str
    counts: dict[Spelling, int] = field(default_factory=dict)
    first: dict[Spelling, tuple[int, str]] = field(default_factory=dict)

    @property
    def values(self) -> set[Spelling]:
        return set(self.counts) - _NO_VALUE

    @property
    def is_numeric(self) -> bool:
        """Whether it holds numbers, perhaps with stray words; zero-padded codes are no numbers."""
        numbers = self.total(NUMBERS)
        return 0 < numbers >= self.total(self.values - NUMBERS) and S.PADDED not in self.counts

    @property
    def marks(self) -> set[str]:
        return {mark for mark, proof in _PROOF.items() if self.total(proof)}

    def total(self, spellings: Iterable[Spelling]) -> int:
        return sum(self.counts.get(spelling, 0) for spelling in spellings)

    def example(self, spellings: Collection[Spelling]) -> tuple[int, str]:
        return min(found for spelling, found in self.first.items() if spelling in spellings)


class Survey:
    """The spellings in the columns of a grid, gathered a block at a time."""

    def __init__(self, grid: Grid) -> None:
        self.grid = grid
        self.columns = [Column(name) for name in grid.names]
        self._said: dict[Note, list[str]] = defaultdict(list)

    def add(self, block: Block, spellings: Array) -> None:
        """`spellings` is columns × rows."""
        width, rows = spellings.shape
        keys = (spellings + len(S) * np.arange(width)[:, None]).ravel()
        counts = np.bincount(keys)
        for key in np.flatnonzero(counts).tolist():
            place, spelling = key // len(S), S(key % len(S))
            column = self.columns[place]
            if spelling not in column.counts:
                row = int((spellings[place] == spelling).argmax())
                text = block.cells[place * rows + row].as_py()
                column.first[spelling] = int(block.lines[row]), text
            column.counts[spelling] = column.counts.get(spelling, 0) + int(counts[key])

    def readings(self, roles: Mapping[int, str], decimal: str | None) -> dict[int, Reading]:
        """How to read the columns in `roles`, each a "group", a "label" or "any"."""
        free = [self.columns[place] for place, role in roles.items() if role == "any"]
        marks = {mark for column in free if column.is_numeric for mark in column.marks}
        readings = {}
        for place, role in roles.items():
            column = self.columns[place]
            if role != "any":
                readings[place] = Reading(pa.string(), _EMPTY if role == "group" else _NO_LABEL)
            elif self._is_choices(column, {decimal} if decimal else marks):
                text = "Read {} as categories: values such as '1,2' look like multiple choices."
                remedy = "List them under 'categorical', or write numbers with a decimal point."
                self._said[Note(f"{text} {remedy}", True)].append(column.name)
                readings[place] = Reading(pa.string(), _NO_LABEL)
            elif column.is_numeric:
                readings[place] = self._number(column, decimal or self._mark(column, marks))
                if not decimal and column.marks == {","}:
                    self._question_commas(column, marks)
            else:
                readings[place] = self._other(column)
        notes = [Note(n.text.format(listing(names)), n.warning) for n, names in self._said.items()]
        self.grid.notes.extend(notes + self._missing(readings) + self._errors(readings))
        return readings

    def _is_choices(self, column: Column, in_file: set[str]) -> bool:
        """Whether its commas join ticked choices: three of them, or two among decimal points."""
        if column.total({S.CHOICES}):
            return column.values <= {S.INTEGER, S.PAIR, S.COMMA, S.CHOICES}
        has_points = "." in in_file and self.grid.delimiter != ";"
        return has_points and column.values - {S.INTEGER} == {S.PAIR}

    def _question_commas(self, column: Column, in_file: set[str]) -> None:
        if "." in in_file:
            doubt = "other columns have decimal points"
        elif column.values == {S.INTEGER, S.PAIR} and column.counts[S.PAIR] >= _MANY_PAIRS:
            doubt = "its digits always rise, as in '1,2'"
        else:
            return
        text = f"The comma in {{}} may not be a decimal mark: {doubt}."
        remedy = "If it joins multiple choices, list the column under 'categorical'."
        self._said[Note(f"{text} {remedy}", True)].append(column.name)

    def _mark(self, column: Column, in_file: set[str]) -> str:
        """The decimal mark that the column shows, or else the rest of the file."""
        at = self.grid.origin.at
        if len(column.marks) > 1:
            (line, point), (other, comma) = map(column.example, _PROOF.values())
            raise InputError(
                f"The column {column.name!r} mixes decimal marks: {point!r} in "
                f"{self.grid.origin.unit} {line:,} and {comma!r} in {at(other)}. Correct one of "
                "them, or set 'decimal' to '.' or ','."
            )
        if not column.marks and not column.total(_DOUBT):
            return "."
        if len(marks := column.marks or in_file) == 1:
            return min(marks)
        if not marks and S.ONE_COMMA not in column.counts and self.grid.delimiter != ";":
            return "."
        line, text = column.example(_DOUBT)
        raise InputError(
            f"{text!r} in the column {column.name!r} ({at(line)}) could have a decimal mark or a "
            "thousands separator. Set 'decimal' to '.' or ','."
        )

    def _number(self, column: Column, mark: str) -> Reading:
        values = column.values
        numbers = frozenset(NUMBERS - _PROOF["," if mark == "." else "."])
        kind = pa.int64() if values <= _WHOLE[mark] else pa.float64()
        if not values <= numbers:
            kind = pa.string()  # the census names the stray word, with its line
            line, word = column.example(values - numbers)
            text = f"Kept {column.name!r} as text, as {self.grid.origin.at(line)} has {word!r}."
            self.grid.notes.append(Note(text, warning=True))
        elif kind != pa.int64() and values & {S.LONG, S.HUGE}:
            kind = pa.string()
            self._said[_KEPT_AS_TEXT[S.HUGE]].append(column.name)
        if mark == "," and values & {S.COMMA, S.PAIR, S.ONE_COMMA, S.GROUPED_COMMA}:
            self._said[Note("Read the comma in {} as a decimal mark.")].append(column.name)
        if grouped := bool(values & _THOUSANDS[mark]):
            self._said[Note("Removed the thousands separators in {}.")].append(column.name)
        return Reading(kind, _NO_VALUE, numbers, mark, grouped)

    def _other(self, column: Column) -> Reading:
        values = column.values
        if not values and S.DASH not in column.counts:
            return Reading(pa.float64(), _NO_VALUE)
        if values == {S.BOOLEAN}:
            self._said[Note("Read {} as true or false.")].append(column.name)
            return Reading(pa.bool_(), _NO_VALUE)
        if values == {S.ZONED} or (values and values <= {S.DATE, S.TIME}):
            zone = ", in UTC" if S.ZONED in values else ""
            self._said[Note(f"Read {{}} as dates{zone}.")].append(column.name)
            return Reading(TIME_TYPES[max(values)], _NO_VALUE)
        if S.WORD in values and (S.DATE in values or S.TIME in values):
            note = Note("Kept {} as text, as not every value is a valid date.", True)
            self._said[note].append(column.name)
        for spelling, note in _KEPT_AS_TEXT.items():
            if spelling in values and S.WORD not in values:
                self._said[note].append(column.name)
        return Reading(pa.string(), _NO_LABEL)

    def _errors(self, readings: Mapping[int, Reading]) -> list[Note]:
        columns = [c for place in readings if S.ERROR in (c := self.columns[place]).counts]
        if not columns:
            return []
        cells = count(sum(column.counts[S.ERROR] for column in columns), "spreadsheet error")
        line, text = min(column.first[S.ERROR] for column in columns)
        names, first = listing([column.name for column in columns]), self.grid.origin.at(line)
        return [Note(f"Counted {cells} in {names} as missing (first: {text} in {first}).", True)]

    def _missing(self, readings: Mapping[int, Reading]) -> list[Note]:
        cells, names = 0, []
        examples: dict[str, None] = {}
        for place, reading in readings.items():
            column = self.columns[place]
            if found := sorted((reading.missing - {S.EMPTY, S.ERROR}) & set(column.counts)):
                cells += column.total(found)
                names.append(column.name)
                examples |= {column.first[spelling][1]: None for spelling in found}
        text = f"Read {count(cells, 'value')} such as {listing(list(examples)[:3])} as missing"
        return [Note(f"{text}, in {listing(names)}.")] if cells else []
