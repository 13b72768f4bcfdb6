"""A sheet of an xlsx workbook as a grid."""

import datetime as dt
import io
import re
import warnings
import zipfile
import zlib
from collections import defaultdict
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, closing, contextmanager
from itertools import chain, islice

import openpyxl
from openpyxl.cell.read_only import ReadOnlyCell
from openpyxl.utils import get_column_letter
from openpyxl.worksheet._read_only import ReadOnlyWorksheet
from openpyxl.worksheet.cell_range import CellRange

from tdg.errors import InputError, Note, count, listing
from tdg.read.grids.grid import Block, Grid, Origin, Row, extent
from tdg.read.grids.header import SAMPLE_ROWS, Expected, find_header, plain
from tdg.read.grids.package import awaits_calculation, scan_sheet, transitional
from tdg.read.grids.spellings import STORED
from tdg.read.options import ReadOptions
from tdg.read.paths import File, is_storage_failure

Cells = Iterator[tuple[int, Sequence[ReadOnlyCell]]]  # each row's number and cells
BLOCK_CELLS = 200_000
_ZERO = (0, dt.time(0), dt.timedelta(0))  # as a number, or in the format of a date or a duration
# openpyxl has no error of its own for a damaged file: it passes on whatever breaks first.
_DAMAGE = (
    *(zipfile.BadZipFile, zlib.error, EOFError, OSError, SyntaxError),
    *(LookupError, ValueError, TypeError, AttributeError, RuntimeError),
)
_PADDED = re.compile("00+")
_ESCAPED = re.compile("_x(00[01][0-9A-Fa-f])_")  # control characters, which XML cannot hold
_EXACT_BELOW = 1e15  # spreadsheets keep 15 digits


@contextmanager
def sheet_grid(file: File, options: ReadOptions, expected: Expected) -> Iterator[Grid]:
    notes: list[Note] = []
    with ExitStack() as stack:

        def load(*, values: bool) -> openpyxl.Workbook:
            book = openpyxl.load_workbook(stream, True, data_only=values, keep_links=False)
            return stack.enter_context(closing(book))

        def formulas() -> Cells:
            yield from _cells(load(values=False)[sheet.title])

        stack.enter_context(warnings.catch_warnings())
        warnings.filterwarnings("ignore", module="openpyxl")  # about styles and extensions
        with _damage_named(file):
            saved = stack.enter_context(io.BufferedReader(file.open(), 1 << 20))
            stream = stack.enter_context(transitional(saved))
            sheet = _choose(load(values=True).worksheets, options.sheet, file, notes)
            markup = scan_sheet(sheet)
            origin = Origin(f"sheet {sheet.title!r} of {file.uri}", "row")
            cells = _cells(sheet)
            if markup.has_formulas:
                cells = _computed(cells, formulas(), awaits_calculation(stream), origin)
        rows = _rows(file, cells, notes)
        sample = list(islice(rows, (options.header_row or 0) + SAMPLE_ROWS))
        header = find_header(sample, options, expected, origin, notes)
        body = (row for row in chain(sample, rows) if row[0] > header.line)
        merged = [span for span in markup.merged if header.line < span.min_row < span.max_row]
        blocks = _blocks(_filled_down(body, merged, notes), len(header.names), origin)
        yield Grid(origin, header.names, header.rows, blocks, notes)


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


def _cells(sheet: ReadOnlyWorksheet) -> Cells:
    sheet.reset_dimensions()  # some writers state too small a range
    return enumerate(sheet.iter_rows(), 1)


def _choose(
    sheets: Sequence[ReadOnlyWorksheet], name: str | None, file: File, notes: list[Note]
) -> ReadOnlyWorksheet:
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


def _size(sheet: ReadOnlyWorksheet) -> int:
    """0 for an empty sheet, 1 for remarks only, 2 for a table."""
    rows = islice(_cells(sheet), SAMPLE_ROWS)
    return min(max((sum(c.value is not None for c in cells) for _, cells in rows), default=0), 2)


def _computed(values: Cells, formulas: Cells, is_pending: bool, origin: Origin) -> Cells:
    """The rows of `values`, unless a formula among them was never computed.

    Such a formula has no value, or 0 in a workbook that `is_pending` calculation. A writer may
    have supplied true results there, so only a column of formulas that are all 0 is refused.
    """
    zeros: dict[int, str] = {}
    supplied: set[int] = set()
    for (line, cells), (_, written) in zip(values, formulas, strict=True):
        for place, (cell, formula) in enumerate(zip(cells, written, strict=True)):
            if formula.data_type != "f":
                continue
            if _has_no_value(cell):
                raise _not_computed(cell.coordinate, "has no saved value", origin)
            if cell.value in _ZERO and cell.data_type != "b":
                zeros.setdefault(place, cell.coordinate)
            else:
                supplied.add(place)
        yield line, cells
    if is_pending and (first := next((zeros[p] for p in zeros if p not in supplied), None)):
        raise _not_computed(first, "was never computed, and its 0 is a placeholder", origin)


def _not_computed(cell: str, fault: str, origin: Origin) -> InputError:
    return InputError(
        f"The formula in cell {cell} of {origin.name} {fault}. Open the workbook in a spreadsheet "
        "program, recalculate it and save it."
    )


def _rows(file: File, rows: Cells, notes: list[Note]) -> Iterator[Row]:
    errors, first = 0, ""
    with _damage_named(file):
        for line, cells in rows:
            for cell in (cell for cell in cells if cell.data_type == "e"):
                errors, first = errors + 1, first or f"{cell.value} in {cell.coordinate}"
            yield line, [_text(cell) for cell in cells]
    if errors:
        text = f"Counted {count(errors, 'error cell')} as missing (first: {first})."
        notes.append(Note(text, warning=True))


def _filled_down(
    rows: Iterator[Row], merged: Sequence[CellRange], notes: list[Note]
) -> Iterator[Row]:
    """The value of each `merged` range in all of its rows, as the sheet shows it."""
    starting = defaultdict(list)
    for span in merged:
        starting[span.min_row].append(span)
    running: list[tuple[CellRange, str]] = []
    for line, fields in rows:
        running = [(span, text) for span, text in running if line <= span.max_row]
        running += [(s, fields[s.min_col - 1]) for s in starting[line] if s.min_col <= len(fields)]
        for span, text in running:
            fields += [""] * (span.min_col - len(fields))
            fields[span.min_col - 1] = text
        yield line, fields
    if merged:
        first = min(merged, key=lambda span: (span.min_row, span.min_col))
        ranges = f"{count(len(merged), 'merged range')} (first: {first})"
        notes.append(Note(f"Repeated the value of {ranges} in each of its rows."))


def _has_no_value(cell: ReadOnlyCell) -> bool:
    return cell.value is None and cell.data_type != "str"


def _text(cell: ReadOnlyCell) -> str:
    value = cell.value
    if value is None or cell.data_type == "e":
        return ""
    if isinstance(value, bool):
        return str(value).upper()
    if isinstance(value, int | float):
        if abs(value) >= _EXACT_BELOW or value != int(value):
            return str(value) if isinstance(value, int) else f"{STORED}{value!r}"
        shown = cell.number_format
        return str(int(value)).zfill(len(shown) if _PADDED.fullmatch(shown) else 0)
    if isinstance(value, dt.datetime):
        return str(value).removesuffix(" 00:00:00")
    text = _ESCAPED.sub(lambda code: chr(int(code[1], 16)), str(value))
    return text.replace("\r\n", "\n").replace("\r", "\n")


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
