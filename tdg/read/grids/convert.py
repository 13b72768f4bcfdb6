"""Text files and workbooks as Parquet.

A first pass surveys every cell and spools the text to a temporary file. A second pass writes it
with the types that suit the whole file, beside the line that each row came from.
"""

import pickle
import re
import tempfile
from collections.abc import Iterator, Mapping, Sequence
from typing import IO

import pyarrow as pa
import pyarrow.compute as pc

from tdg.algebra.arrays import Array
from tdg.errors import InputError, Note, count
from tdg.read.converted import LINE, converted
from tdg.read.grids.casting import Reading, cast_columns
from tdg.read.grids.grid import Block
from tdg.read.grids.header import Expected, plain
from tdg.read.grids.repeats import without_repeated_headers
from tdg.read.grids.spellings import STORED, Spelling, classify
from tdg.read.grids.survey import Survey
from tdg.read.grids.text import text_grid
from tdg.read.options import ReadOptions
from tdg.read.parquet.schemas import refuse_duplicates
from tdg.read.paths import File, Format
from tdg.table.missing import for_every_column, for_some_columns, spelled
from tdg.table.names import matching
from tdg.table.source import ROW_NAMES, Source

_UNNAMED = re.compile(r"|Unnamed: \d+(\.\d+)?")
_TOTAL = re.compile(r"(grand )?totals?:?|sum|mean|average", re.IGNORECASE)


def convert(
    file: File,
    kind: Format,
    options: ReadOptions,
    groups: Sequence[str],
    labels: Sequence[str],
    folder: str,
) -> Source:
    open_grid, keeps_index = text_grid, ROW_NAMES in labels
    if kind == "xlsx":
        from tdg.read.grids.workbook import sheet_grid  # openpyxl is slow to import

        open_grid = sheet_grid
    with tempfile.TemporaryFile() as spool:
        with file.unchanged(), open_grid(file, options, Expected(groups, keeps_index)) as grid:
            survey = Survey(grid)
            _survey(survey, options.missing, spool)
        names = _named_columns(survey, keeps_index)
        listed = matching(labels, list(names.values()))
        roles = {place: _role(name, groups, listed) for place, name in names.items()}
        readings = survey.readings(roles, options.decimal)
        schema = pa.schema([(names[place], reading.kind) for place, reading in readings.items()])
        batches = _batches(spool, readings, schema.append(LINE))
        return converted(schema, batches, grid.origin, grid.notes, folder)


def _survey(survey: Survey, missing: Sequence[str], spool: IO[bytes]) -> None:
    blank, last = 0, (0, "")
    for block in without_repeated_headers(survey.grid):
        spellings = classify(block.cells).reshape(-1, len(block.lines))
        _mark_declared(block, spellings, missing, survey.grid.names)
        filled = (spellings != Spelling.EMPTY).any(axis=0)
        survey.add(block, spellings)
        blank += int((~filled).sum())
        if filled.any():
            pickle.dump((block, spellings, filled), spool, pickle.HIGHEST_PROTOCOL)
            row = filled.nonzero()[0][-1]
            last = block.lines[row], block.cells[row].as_py()
    if _TOTAL.fullmatch(last[1]):
        text = f"The last row, {survey.grid.origin.at(last[0])}, starts with {last[1]!r}."
        survey.grid.notes.append(Note(f"{text} It was read as data: remove it if it is not.", True))
    if blank:
        survey.grid.notes.append(Note(f"Left out {count(blank, 'blank row')}."))


def _mark_declared(
    block: Block, spellings: Array, missing: Sequence[str], names: Sequence[str]
) -> None:
    def mark(cells: pa.Array, found: Array, codes: Sequence[str]) -> None:
        listed = spelled(pc.ascii_ltrim(cells, STORED), codes).reshape(found.shape)
        found[listed & (found != Spelling.EMPTY)] = Spelling.DECLARED

    if shared := for_every_column(missing):
        mark(block.cells, spellings, shared)
    own = for_some_columns(missing, names)
    for place, name in enumerate(names if own else ()):
        if name in own:
            mark(block.column(place), spellings[place], own[name])


def _batches(
    spool: IO[bytes], readings: Mapping[int, Reading], schema: pa.Schema
) -> Iterator[pa.RecordBatch]:
    size = spool.tell()
    spool.seek(0)
    while spool.tell() < size:
        block, spellings, filled = pickle.load(spool)
        columns = cast_columns(block.cells, spellings, readings)
        batch = pa.record_batch([*columns, block.lines], schema=schema)
        yield batch if filled.all() else batch.filter(filled)


def _named_columns(survey: Survey, keeps_index: bool) -> dict[int, str]:
    """The columns to keep. Of those with no name, only an index on the left may hold values."""
    names, origin = {}, survey.grid.origin
    for place, column in enumerate(survey.columns):
        if not _UNNAMED.fullmatch(column.name.strip()):
            names[place] = column.name.strip()
        elif held := set(column.counts) - {Spelling.EMPTY}:
            line, text = column.example(held)
            if names:
                raise InputError(
                    f"Column {place + 1:,} has no name, but {origin.at(line)} has {text!r} there. "
                    "Name or empty it, or set 'header_row' and 'column_names'."
                )
            if keeps_index:
                names[place] = ROW_NAMES
                continue
            said = f"Left out column {place + 1:,}, an unnamed index that starts with {text!r}."
            survey.grid.notes.append(Note(said, warning=held != {Spelling.INTEGER}))
    refuse_duplicates(list(names.values()), origin.name)
    return names


def _role(name: str, groups: Sequence[str], labels: set[str]) -> str:
    if plain(name) in map(plain, groups):
        return "group"
    return "label" if name in labels else "any"
