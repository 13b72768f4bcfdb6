"""A sheet of an xlsx workbook as a grid."""

import datetime as dt
import io
import re
import warnings
import zipfile
import zlib
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, closing, contextmanager
from itertools import chain, islice
from typing import Any

import openpyxl
from openpyxl.cell.read_only import EMPTY_CELL
from openpyxl.utils import get_column_letter

from tdg.errors import InputError, Note, count, listing
from tdg.read.grid import Block, Grid, Origin, Row, extent
from tdg.read.header import SAMPLE_ROWS, find_header, plain
from tdg.read.options import ReadOptions
from tdg.read.paths import File, is_storage_failure
from tdg.read.spellings import STORED

BLOCK_CELLS = 200_000
# openpyxl has no error of its own for a damaged file: it passes on whatever breaks first.
_DAMAGE = (
    *(zipfile.BadZipFile, zlib.error, EOFError, OSError, SyntaxError),
    *(LookupError, ValueError, TypeError, AttributeError, RuntimeError),
)
_PADDED = re.compile("00+")


@contextmanager
def sheet_grid(file: File, options: ReadOptions, groups: Sequence[str]) -> Iterator[Grid]:
    notes: list[Note] = []
    with ExitStack() as stack:

        def load(*, values: bool) -> Any:
            stream = stack.enter_context(io.BufferedReader(file.open(), 1 << 20))
            book = openpyxl.load_workbook(stream, True, data_only=values, keep_links=False)
            return stack.enter_context(closing(book))

        def formulas() -> Iterator[tuple[int, Any]]:
            yield from _cells(load(values=False)[sheet.title])

        stack.enter_context(warnings.catch_warnings())
        warnings.filterwarnings("ignore", module="openpyxl")  # about styles and extensions
        with _damage_named(file):
            sheet = _choose(load(values=True).worksheets, options.sheet, file, notes)
        origin = Origin(f"sheet {sheet.title!r} of {file.uri}", "row")
        rows = _rows(file, sheet, formulas(), origin, notes)
        sample = list(islice(rows, (options.header_row or 0) + SAMPLE_ROWS))
        header = find_header(sample, options, groups, origin, notes)
        body = (row for row in chain(sample, rows) if row[0] > header.line)
        yield Grid(origin, header.names, _blocks(body, len(header.names), origin), notes)


@contextmanager
def _damage_named(file: File) -> Iterator[None]:
    try:
        yield
    except _DAMAGE as error:
        if isinstance(error, InputError) or is_storage_failure(error):
            raise
        raise InputError(
            f"{file.uri} is truncated, damaged or not an xlsx workbook. Save or copy it again."
        ) from None


def _cells(sheet: Any) -> Iterator[tuple[int, Any]]:
    sheet.reset_dimensions()  # some writers state too small a range
    return enumerate(sheet.iter_rows(), 1)


def _choose(sheets: Sequence[Any], name: str | None, file: File, notes: list[Note]) -> Any:
    """The sheet called `name`, or the only visible one with a table."""
    if name is not None:
        for sheet in sheets:
            if plain(sheet.title) == plain(name):
                return sheet
        titles = listing([sheet.title for sheet in sheets], 12)
        raise InputError(f"{file.uri} has no sheet {name!r}. Set 'sheet' to one of {titles}.")
    sizes = {sheet: _size(sheet) for sheet in sheets}
    visible = [sheet for sheet in sheets if sheet.sheet_state == "visible"] or sheets
    largest = max(sizes[sheet] for sheet in visible)
    chosen, *rivals = [sheet for sheet in visible if sizes[sheet] == largest]
    if rivals and largest:
        titles = listing([sheet.title for sheet in (chosen, *rivals)], 12)
        raise InputError(f"{file.uri} has data in the sheets {titles}. Set 'sheet' to one of them.")
    if others := [sheet.title for sheet in sheets if sizes[sheet] and sheet is not chosen]:
        notes.append(Note(f"Read the sheet {chosen.title!r} and left out {listing(others)}."))
    return chosen


def _size(sheet: Any) -> int:
    """0 for an empty sheet, 1 for remarks only, 2 for a table."""
    rows = islice(_cells(sheet), SAMPLE_ROWS)
    return min(max((sum(c.value is not None for c in cells) for _, cells in rows), default=0), 2)


def _rows(
    file: File, sheet: Any, formulas: Iterator[tuple[int, Any]], origin: Origin, notes: list[Note]
) -> Iterator[Row]:
    errors, first = 0, ""
    with _damage_named(file):
        for line, cells in _cells(sheet):
            # Only a second reading tells a formatted blank from a formula that was never computed.
            if blanks := [i for i, cell in enumerate(cells) if _has_no_value(cell)]:
                written = next(row for number, row in formulas if number == line)
                for cell in (written[i] for i in blanks if written[i].data_type == "f"):
                    raise InputError(
                        f"The formula in cell {cell.coordinate} of {origin.name} has no saved "
                        "value. Open the workbook in a spreadsheet program and save it."
                    )
            for cell in (cell for cell in cells if cell.data_type == "e"):
                errors, first = errors + 1, first or f"{cell.value} in {cell.coordinate}"
            yield line, [_text(cell) for cell in cells]
    if errors:
        text = f"Counted {count(errors, 'error cell')} as missing (first: {first})."
        notes.append(Note(text, warning=True))


def _has_no_value(cell: Any) -> bool:
    return cell.value is None and cell is not EMPTY_CELL and cell.data_type != "str"


def _text(cell: Any) -> str:
    value = cell.value
    if value is None or cell.data_type == "e":
        return ""
    if isinstance(value, bool):
        return str(value).upper()
    if isinstance(value, int | float):
        if abs(value) >= 1e15 or value != int(value):
            return str(value) if isinstance(value, int) else f"{STORED}{value!r}"
        shown = cell.number_format
        return str(int(value)).zfill(len(shown) if _PADDED.fullmatch(shown) else 0)
    if isinstance(value, dt.datetime):
        return str(value).removesuffix(" 00:00:00")
    return str(value)


def _blocks(rows: Iterator[Row], width: int, origin: Origin) -> Iterator[Block]:
    def fitted(line: int, fields: list[str]) -> Row:
        if extent(fields) > width:
            raise InputError(
                f"Column {get_column_letter(extent(fields))} has no name, but {origin.at(line)} "
                "has a value there. Name or empty it, or check 'header_row' and 'column_names'."
            )
        return line, (fields + [""] * width)[:width]

    while block := [fitted(*row) for row in islice(rows, 1 + BLOCK_CELLS // width)]:
        yield Block.of(block)
