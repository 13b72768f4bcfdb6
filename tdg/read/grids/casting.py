"""Cells of text as typed Arrow columns."""

from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass

import pyarrow as pa
import pyarrow.compute as pc

from tdg.algebra.arrays import Array
from tdg.read.grids.spellings import GAPS, STORED, Spelling, among
from tdg.table.dates import parse_dates


@dataclass(frozen=True)
class Reading:
    """How to read a column: as the Arrow type `kind`, with null for the spellings `missing`.

    The spellings `numbers` have the decimal `mark`, and thousands separators if `grouped`.
    """

    kind: pa.DataType
    missing: frozenset[Spelling]
    numbers: frozenset[Spelling] = frozenset()
    mark: str = "."
    grouped: bool = False

    def apply(self, cells: pa.Array, spellings: Array) -> pa.Array:
        cells = pc.ascii_ltrim(cells, STORED) if not self.numbers else self._plain(cells, spellings)
        cells = pc.if_else(among(spellings, self.missing), None, cells)
        try:
            return cells.cast(self.kind)
        except pa.ArrowInvalid:
            if not pa.types.is_temporal(self.kind):
                raise
            # Arrow reads ISO 8601 only.
            return pa.array(parse_dates(cells).values, from_pandas=True).cast(self.kind)

    def _plain(self, cells: pa.Array, spellings: Array) -> pa.Array:
        """The cells, with their numbers written as Arrow reads them."""
        plain = cells
        if self.grouped:
            separators = GAPS + ("," if self.mark == "." else ".")
            ungrouped = pc.replace_substring_regex(cells, f"[{separators}]", "")
            plain = pc.if_else(spellings == Spelling.FLOAT, cells, ungrouped)
        if self.mark == ",":
            plain = pc.replace_substring(plain, ",", ".")
        plain = pc.ascii_ltrim(pc.replace_substring(plain, "−", "-"), STORED + "+")
        return pc.if_else(among(spellings, self.numbers), plain, cells)


def cast_columns(
    cells: pa.Array, spellings: Array, readings: Mapping[int, Reading]
) -> list[pa.Array]:
    """The columns `readings` of a block. Those that are read alike are converted together."""
    rows = spellings.shape[1]
    alike = defaultdict(list)
    for place, reading in readings.items():
        alike[reading].append(place)
    columns: dict[int, pa.Array] = {}
    for reading, places in alike.items():
        texts = pa.concat_arrays([cells.slice(place * rows, rows) for place in places])
        values = reading.apply(texts, spellings[places].ravel())
        columns |= {place: values.slice(i * rows, rows) for i, place in enumerate(places)}
    return [columns[place] for place in readings]
