"""A table of subjects, with its columns of genotype calls turned into doses."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pyarrow as pa

from tdg.algebra.arrays import Array
from tdg.algebra.matrices import ABSENT
from tdg.table.calls import Cells, calls_note, find_calls, known_calls
from tdg.table.numbers import holds_text
from tdg.table.rewritten import Rewrite
from tdg.table.source import Source
from tdg.table.variants import Variant, Variants, column_names

_CELLS = 1 << 22  # converted at a time
_ROWS = 256  # in a batch, whose cost is in the columns


def with_doses(table: Source, labels: Collection[str], known: Variants | None) -> Source:
    """Every column of calls but the `labels` as doses; with `known`, only those of its sites."""
    names = [field.name for field in table.schema if holds_text(field.type)]
    names = [name for name in names if name not in labels and name not in table.descriptive]
    names = names if known is None else [name for name in names if name in known.by_site]
    texts = _different_texts(table, names) if names else {}
    sites = find_calls(texts) if known is None else known_calls(texts, known.by_site)
    if not sites:
        return table
    found = [variant for each in sites.values() for variant in each]
    new = iter(column_names([variant.site for variant in found], found))
    fields: list[pa.Field] = []
    variants: dict[str, Variant] = {}
    for field in table.schema:
        own = {next(new): variant for variant in sites.get(field.name, ())}
        fields += [pa.field(name, pa.int8()) for name in own] or [field]
        variants |= own
    counted = Variants.of(variants)
    origins = {name: (variant.site,) for name, variant in variants.items()}
    table = _Counting(origins, counted).applied_to(table, pa.schema(fields))
    notes = (*table.notes, *calls_note(sites))
    return replace(table, variants=Variants.of({**table.variants, **counted}), notes=notes)


def _different_texts(table: Source, names: list[str]) -> dict[str, frozenset[str]]:
    texts = dict.fromkeys(names, frozenset[str]())
    shared: dict[frozenset[str], frozenset[str]] = {}  # markers have few patterns among them
    for piece in table.pieces:
        for batch in piece.read(names, max(_ROWS, _CELLS // len(names))):
            for some in _parts(names, batch.num_rows):
                cells = Cells.of([batch[name] for name in some], by_marker=True)
                for name, found in zip(some, cells.different_texts(), strict=True):
                    texts[name] = shared.setdefault(both := texts[name] | found, both)
    return texts


def _parts(names: list[str], rows: int) -> list[list[str]]:
    step = 1 + _CELLS // max(rows, 1)
    return [names[start : start + step] for start in range(0, len(names), step)]


@dataclass(frozen=True)
class _Counting(Rewrite):
    origins: Mapping[str, tuple[str, ...]]
    variants: Variants

    def columns(self, batch: pa.RecordBatch, names: list[str]) -> list[pa.Array]:
        arrays: list[pa.Array] = []
        for some in _parts(names, batch.num_rows):
            variants = [self.variants[name] for name in some]
            cells = Cells.of([batch[variant.site] for variant in variants], by_marker=True)
            arrays += arrow_columns(cells.doses(range(len(some)), variants))
        return arrays


def arrow_columns(values: Array) -> Sequence[pa.Array]:
    """The rows of a matrix as Arrow arrays, which are null for NaN or, in int8, for `ABSENT`."""
    flat, rows = values.ravel(), values.shape[1]
    whole = pa.array(flat, mask=flat == ABSENT if flat.dtype == np.int8 else np.isnan(flat))
    return [whole.slice(place * rows, rows) for place in range(len(values))]
