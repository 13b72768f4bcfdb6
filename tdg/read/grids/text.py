"""CSV and TSV files as grids."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from itertools import chain, islice
from typing import TextIO

import numpy as np
import pyarrow as pa
from pyarrow import csv

from tdg.errors import InputError, Note, count
from tdg.read.grids.dialect import find_delimiter, records
from tdg.read.grids.encoding import find_encoding, open_text
from tdg.read.grids.grid import Block, Grid, Origin, Row, extent
from tdg.read.grids.header import SAMPLE_ROWS, Expected, find_header
from tdg.read.options import ReadOptions
from tdg.read.paths import File

BLOCK_CHARACTERS = 2 << 20
_COLUMNS_PER_BLOCK = 2_000  # a wider file gets larger blocks, as each costs time for every column
_DECLARATION = re.compile(r'"?sep=([ -~\t])"?[,;\t ]*\n?', re.IGNORECASE)


@contextmanager
def text_grid(file: File, options: ReadOptions, expected: Expected) -> Iterator[Grid]:
    origin = Origin(file.uri, "line")
    notes: list[Note] = []
    encoding = find_encoding(file, options.encoding, notes)
    above = (options.header_row or 1) - 1
    with open_text(file, encoding) as text:
        head = [text.readline().lstrip("\ufeff"), *islice(text, above + SAMPLE_ROWS)]
        if declared := _DECLARATION.fullmatch(head[0]):
            head[0] = "\n"
        delimiter = options.delimiter or (
            declared[1] if declared else find_delimiter(head[above:], origin)
        )
        sample, ends = [], {}
        for rows, end in records(chain(head, text), delimiter, 1, origin):
            sample += rows
            ends[rows[-1][0]] = end - 1
            if end > len(head):
                break
    header = find_header(sample, options, expected, origin, notes)
    skip = ends.get(header.line, header.line)
    sizes = [len(fields) for line, fields in sample if line > skip and extent(fields)]
    width = len(header.names)
    usual = max(max(sizes, key=sizes.count, default=0), width)
    with open_text(file, encoding) as text:
        blocks = _Body(origin, delimiter, width, usual, notes).blocks(text, skip)
        yield Grid(origin, header.names, header.rows, blocks, notes, delimiter)


@dataclass
class _Body:
    """The rows below the header: `width` columns, in lines of `usual` fields.

    Arrow reads the blocks in which every line is one even row. It knows neither line numbers nor
    spaces before a quote, so the standard library reads the other blocks.
    """

    origin: Origin
    delimiter: str
    width: int
    usual: int
    notes: list[Note]
    _overlong: int | None = None
    _stray_quote: int | None = None

    def blocks(self, text: TextIO, skip: int) -> Iterator[Block]:
        for _ in range(skip):
            text.readline()
        first = skip + 1
        while lines := text.readlines(BLOCK_CHARACTERS * (1 + self.width // _COLUMNS_PER_BLOCK)):
            if first == 1:
                lines[0] = lines[0].lstrip("\ufeff")
            stop = first + len(lines)
            if block := self._even(lines, first):
                first = stop
            else:
                rows: list[Row] = []
                # The last record may go on beyond the block.
                for found, end in records(chain(lines, text), self.delimiter, first, self.origin):
                    rows += map(self._fitted, found)
                    if len(found) > 1:
                        self._stray_quote = self._stray_quote or found[0][0]
                    if end >= stop:
                        break
                block, first = Block.of(rows), end
            yield block
        if self._stray_quote:
            message = (
                f"A quote in {self.origin.at(self._stray_quote)} would make one field of several "
                "lines that look like full rows. They were read as rows, and the quote as text."
            )
            self.notes.append(Note(f"{message} If it is a ditto mark, write the value out.", True))
        if self._overlong:
            place = self.origin.at(self._overlong)
            message = f"Some rows end in an extra, empty field (first: {place})."
            self.notes.append(Note(f"{message} Check that their values are not shifted.", True))

    def _even(self, lines: list[str], first: int) -> Block | None:
        # The empty line at the end shows whether the last line leaves a quote open.
        data = "".join(lines).removesuffix("\n") + "\n\n"
        if self.delimiter == " " or self._has_spaced_quote(data):
            return None
        raw, names = data.encode(), list(map(str, range(self.usual)))
        try:
            table = csv.read_csv(
                pa.BufferReader(raw),
                csv.ReadOptions(column_names=names, use_threads=False, block_size=len(raw) + 1),
                csv.ParseOptions(
                    delimiter=self.delimiter, newlines_in_values=True, ignore_empty_lines=False
                ),
                csv.ConvertOptions(column_types=dict.fromkeys(names, pa.string())),
            )
        except pa.ArrowInvalid:
            return None
        columns = table.slice(0, len(lines)).columns
        spare = (cell for column in columns[self.width :] for cell in column.unique().to_pylist())
        if table.num_rows != len(lines) + 1 or any(map(str.strip, spare)):
            return None
        chunks = [chunk for column in columns[: self.width] for chunk in column.chunks]
        return Block(first + np.arange(len(lines)), pa.concat_arrays(chunks))

    def _has_spaced_quote(self, data: str) -> bool:
        return ' "' in data and bool(re.search(f'[\n{re.escape(self.delimiter)}] +"', f"\n{data}"))

    def _fitted(self, row: Row) -> Row:
        line, fields = row
        if len(fields) == self.width:
            return row
        if not extent(fields):
            return line, [""] * self.width
        if not extent(fields) <= self.width < len(fields):
            raise InputError(
                f"Expected {count(self.width, 'field')} separated by {self.delimiter!r}, but "
                f"{self.origin.at(line)} has {len(fields):,}: "
                f"{self.delimiter.join(fields)[:60]!r}. Correct or remove that line, or check "
                "'delimiter', 'header_row' and 'column_names'."
            )
        if len(fields) > self.usual and self.delimiter != " ":
            self._overlong = self._overlong or line
        return line, fields[: self.width]
