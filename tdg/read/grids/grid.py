"""What text files and sheets have in common: named columns of text, read a block at a time."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from tdg.algebra.arrays import Indices
from tdg.errors import Note

Row = tuple[int, list[str]]  # a line or sheet row, from 1, and its fields


@dataclass(frozen=True)
class Origin:
    """The user's file or sheet, whose `unit` is a "line" or a "row"."""

    name: str
    unit: str

    def at(self, line: int) -> str:
        return f"{self.unit} {line:,} of {self.name}"


@dataclass(frozen=True)
class Block:
    """Rows that start on `lines`. `cells` is one Arrow array of text, column after column.

    One array keeps the cost of a block the same for five columns as for fifty thousand.
    """

    lines: Indices
    cells: pa.Array

    @classmethod
    def of(cls, rows: Sequence[Row]) -> "Block":
        lines, fields = zip(*rows, strict=True)
        cells = [cell for column in zip(*fields, strict=True) for cell in column]
        return cls(np.array(lines), pa.array(cells, pa.string()))

    def column(self, place: int) -> pa.Array:
        return self.cells.slice(place * len(self.lines), len(self.lines))

    def row(self, index: int) -> list[str]:
        return list(self.cells.take(np.arange(index, len(self.cells), len(self.lines))).to_pylist())

    def without(self, rows: Sequence[int]) -> "Block":
        keep = ~np.isin(np.arange(len(self.lines)), rows)
        return Block(self.lines[keep], self.cells.filter(np.resize(keep, len(self.cells))))


@dataclass(frozen=True)
class Grid:
    """A table before its columns have types. `notes` is complete once `blocks` is used up.

    `headings` are the rows of the header as the file has them.
    """

    origin: Origin
    names: list[str]
    headings: list[list[str]]
    blocks: Iterator[Block]
    notes: list[Note]
    delimiter: str | None = None


def extent(fields: Sequence[str]) -> int:
    """The number of fields up to the last one that is not blank."""
    return next((n for n in range(len(fields), 0, -1) if fields[n - 1].strip()), 0)
