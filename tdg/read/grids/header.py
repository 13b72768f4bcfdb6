"""Where a table starts, and what its columns are called."""

from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from tdg.algebra.arrays import Array
from tdg.errors import InputError, Note, count, listing
from tdg.read.grids.grid import Origin, Row, extent
from tdg.read.grids.spellings import STORED, VALUES, Spelling, among, classify
from tdg.read.options import ReadOptions

SAMPLE_ROWS = 100  # titles are never this long, and the rest shows what the columns hold
_COMPARED = 200  # columns that decide whether a row holds names
_MOST_SUBHEADINGS = 3  # survey tools write up to two rows below the names, loggers three


@dataclass(frozen=True)
class Header:
    """Column names, "" for a column that has none. Rows of data come after `line`.

    `rows` are the file's row of names and any rows of units or descriptions below it.
    """

    names: list[str]
    line: int
    rows: list[list[str]]


@dataclass(frozen=True)
class Expected:
    """A row that names the `groups` is the header. With `row_names`, rows may start with a key."""

    groups: Sequence[str]
    row_names: bool


def plain(name: str) -> str:
    return name.strip().casefold()


def find_header(
    sample: Sequence[Row],
    options: ReadOptions,
    expected: Expected,
    origin: Origin,
    notes: list[Note],
) -> Header:
    """The header among the first rows of a file."""
    rows = [row for row in sample if extent(row[1])]
    if not rows:
        raise InputError(f"{origin.name} is empty. Export or copy it again.")
    given = list(options.column_names)
    if options.header_row:
        at = next((i for i, (line, _) in enumerate(rows) if line == options.header_row), None)
        if at is None:
            place = origin.at(options.header_row)
            raise InputError(f"There are no column names in {place}. Correct 'header_row'.")
    elif (at := _naming(rows, given or expected.groups)) is None and not given:
        at = _detect(rows, origin)
    if at is None:
        start = _first_data(rows, len(given), origin)
        header = Header(given, rows[start][0] - 1, [given])
    else:
        start, fields = at, rows[at][1]
        names = [" ".join(f.lstrip(STORED).strip().splitlines()) for f in fields[: extent(fields)]]
        if given and not options.header_row:
            given = names  # they say the same, and the file knows their order
        end = at + 1 + _subheadings(rows[at + 1 :])
        names = given or _row_names(names, rows[end:], expected.row_names) + names
        header = Header(names, rows[end - 1][0], [fields for _, fields in rows[at:end]])
        for line, fields in rows[at + 1 : end]:
            words = listing([field.strip()[:20] for field in fields if field.strip()], 3)
            notes.append(Note(f"Left out {origin.at(line)} as a second header: it has {words}."))
    if start:
        title = " ".join(rows[0][1]).replace(STORED, "").strip()[:40]
        text = f"Left out {count(start, origin.unit)} above the table, starting with {title!r}."
        notes.append(Note(text))
    return header


def _naming(rows: Sequence[Row], names: Sequence[str]) -> int | None:
    """The first row of the table's width that has all of `names`."""
    wanted, full = set(map(plain, names)), _full(rows)
    return next((i for i in full if names and wanted <= set(map(plain, rows[i][1]))), None)


def _full(rows: Sequence[Row]) -> list[int]:
    """The rows that are as wide as the table; titles are narrower or emptier."""
    filled = [sum(bool(field.strip()) for field in fields) for _, fields in rows]
    extents = [extent(fields) for _, fields in rows]
    width, usual = _usual(extents), _usual(filled)
    return [i for i, n in enumerate(filled) if extents[i] >= width and 2 * n >= usual] or [0]


def _usual(sizes: Iterable[int]) -> int:
    times = Counter(sizes)
    return max(times, key=lambda size: (size > 1, times[size], size))


def _detect(rows: Sequence[Row], origin: Origin) -> int:
    at = _full(rows)[0]
    if _names_over_values(rows[at + 1 :]) > 1:
        if rows[at + 1][0] > rows[at][0] + 1:
            return at + 1
        raise InputError(
            f"Both {origin.unit} {rows[at][0]:,} and {origin.at(rows[at + 1][0])} look like "
            "column names. Set 'header_row' to the one that has them."
        )
    if not _is_data(rows[at:]):
        return at
    if at and extent(rows[at - 1][1]) > 1 and _names_over_values(rows[at - 1 :]):
        return at - 1  # too short a header, which the first row of data will show
    raise InputError(
        f"There seems to be no header: {origin.at(rows[at][0])} looks like data. List the columns "
        f"under 'column_names', or set 'header_row' to {rows[at][0]} if these are their names."
    )


def _subheadings(rows: Sequence[Row]) -> int:
    """How many of the rows below the names hold units or descriptions.

    Such a row has no number or date, words above the columns that do, and no label that comes
    again in the data. One word among labels is more likely a mistake in a row of data.
    """
    if len(rows) < 2:
        return 0
    spellings = _spellings(rows)
    values, words = among(spellings, VALUES), spellings == Spelling.WORD
    start = int(values.any(axis=1).argmax())
    if start > _MOST_SUBHEADINGS:
        return 0
    numeric = values[start:].sum(axis=0) > words[start:].sum(axis=0)
    tops = [fields for _, fields in rows[:start]]
    data = {
        pair for _, row in rows[start:] if row not in tops for pair in enumerate(row[:_COMPARED])
    }
    for number, fields in enumerate(tops):
        units = among(spellings[number, numeric], {Spelling.WORD, Spelling.DASH})
        above_labels = words[number, ~numeric].any()
        above_numbers = (words[number, numeric] if above_labels else units).sum()
        recurs = any(
            (place, fields[place]) in data for place in np.flatnonzero(words[number]).tolist()
        )
        if recurs or above_numbers < (2 if above_labels else 1):
            return number
    return start


def _first_data(rows: Sequence[Row], width: int, origin: Origin) -> int:
    """The first row that is not a title, in a file that is said to have no header."""
    at = next((i for i, (_, row) in enumerate(rows) if len(row) >= width or extent(row) > 1), 0)
    if _names_over_values(rows[at:]):
        raise InputError(
            f"'column_names' is for a file with no header, but {origin.at(rows[at][0])} looks like "
            f"one. Remove the setting, or set 'header_row' to {rows[at][0]} to replace its names."
        )
    return at


def _spellings(rows: Sequence[Row]) -> Array:
    width = min(max(len(fields) for _, fields in rows), _COMPARED)
    cells = [cell.strip() for _, fields in rows for cell in (fields + [""] * width)[:width]]
    return classify(pa.array(cells, pa.string())).reshape(len(rows), width)


def _tops(rows: Sequence[Row]) -> Array:
    """The first row's spellings in the columns that hold numbers or dates below it."""
    spellings = _spellings(rows)
    values, words = among(spellings[1:], VALUES), spellings[1:] == Spelling.WORD
    compared = (values.sum(axis=0) > words.sum(axis=0)) & (spellings[0] != Spelling.EMPTY)
    return np.asarray(spellings[0, compared])


def _names_over_values(rows: Sequence[Row]) -> int:
    """How many columns of values start with a word, if all of them do."""
    if len(rows) < 2:
        return 0
    tops = _tops(rows)
    return len(tops) if np.all(tops == Spelling.WORD) else 0


def _is_data(rows: Sequence[Row]) -> bool:
    if len(tops := _tops(rows)):
        return not np.any(tops == Spelling.WORD)
    if len(rows) == 1:
        return bool(among(_spellings(rows), VALUES).any())
    first = {pair for pair in enumerate(rows[0][1]) if pair[1].strip()}
    again = {pair for _, fields in rows[1:] if fields != rows[0][1] for pair in enumerate(fields)}
    return 2 * len(first & again) >= len(first)


def _row_names(names: Sequence[str], rows: Sequence[Row], may_be_keys: bool) -> list[str]:
    """R numbers or names the rows in a first column that has no field in the header."""
    firsts = [fields[0] for _, fields in rows]
    if may_be_keys:
        widest = max((extent(fields) for _, fields in rows), default=0)
        is_longer = all(len(fields) > len(names) for _, fields in rows)
        return [""] if is_longer and widest == len(names) + 1 else []
    is_longer = all(extent(fields) == len(names) + 1 for _, fields in rows)
    is_numbered = firsts == [str(number + 1) for number in range(len(rows))]
    return [""] if is_longer and is_numbered and len(rows) > 1 else []
