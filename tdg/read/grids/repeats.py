"""Headers in the middle of a table, as joining files leaves them."""

from collections.abc import Iterator, Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from tdg.errors import InputError, Note, count
from tdg.read.grids.grid import Block, Grid, extent

_MARK = "\ufeff"  # each of the joined files may bring its byte-order mark


def without_repeated_headers(grid: Grid) -> Iterator[Block]:
    """The grid's blocks, trimmed, less the rows that repeat a row of its header."""
    lines: list[int] = []
    for raw in grid.blocks:
        block = Block(raw.lines, pc.utf8_trim_whitespace(raw.cells))
        if rows := [row for heading in grid.headings for row in _repeats(block, heading, grid)]:
            lines += block.lines[rows].tolist()
            block = block.without(rows)
        if len(block.lines):
            yield block
    if lines:
        text = f"Left out {count(len(lines), 'repeated header')}"
        grid.notes.append(Note(f"{text} (first: {grid.origin.at(min(lines))})."))


def _repeats(block: Block, heading: Sequence[str], grid: Grid) -> Iterator[int]:
    names = _plain(heading)
    named = [place for place, name in enumerate(names[: len(grid.names)]) if name]
    if not named or len(grid.names) == 1:  # a lone column may well hold its own name
        return
    suspects = np.ones(len(block.lines), bool)
    for place in named[-2:]:
        found = pc.is_in(pc.utf8_lower(block.column(place)), pa.array(filter(None, names)))
        suspects &= found.to_numpy(zero_copy_only=False)
    for row in np.flatnonzero(suspects).tolist():
        fields = _plain(block.row(row))
        if fields == names:
            yield row
        elif sorted(fields) == sorted(names):
            raise InputError(
                f"The header comes again in {grid.origin.at(block.lines[row])}, with the columns "
                "in another order. Put the joined tables' columns in one order."
            )


def _plain(fields: Sequence[str]) -> list[str]:
    return [field.strip().strip(_MARK + '"').lower() for field in fields[: extent(fields)]]
