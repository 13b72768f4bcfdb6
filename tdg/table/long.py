"""A table with a response column for each environment or wave, as one with a row for each."""

import json
import re
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import pyarrow as pa

from tdg.errors import InputError, Note, count, listing
from tdg.table.missing import for_some_columns, with_missing
from tdg.table.names import Header, matching, plain_name
from tdg.table.numbers import PLAIN_TYPES
from tdg.table.rewritten import Rewrite, Rewritten
from tdg.table.source import Source

_ROLE = "in 'response_columns'"
# yield_Ames, score.w2, bmi2019, or just 2019. One letter, as in x1, names no measurement.
_SERIES = re.compile(r"([^\W\d_]{2,}[_. -])[^\W_]+|([^\W\d_]{3,})\d{1,4}|(19|20)\d\d")
_MOST_WAVES = 60  # more columns with one stem are markers or wavelengths


def lacked_groups(groups: Sequence[str], names: Sequence[str]) -> list[str]:
    present = set(map(plain_name, names))
    return [name for name in groups if plain_name(name) not in present]


def long_table(
    source: Source,
    patterns: Sequence[str],
    response: str,
    groups: Sequence[str],
    missing: Sequence[str] = (),
) -> Source:
    """The rows once for each of the columns `patterns`, whose values become the `response`.

    The columns' names fill the one column among `groups` that the table lacks.
    """
    names = source.schema.names
    chosen = Header(names).match(patterns, _ROLE)
    columns, kept = [n for n in names if n in chosen], [n for n in names if n not in chosen]
    if len(lacked := lacked_groups(groups, names)) != 1:
        has = f"lacks {listing(lacked)}" if lacked else "has them all"
        raise InputError(
            "With 'response_columns', exactly one of 'groups' must be a new name, such as 'wave', "
            f"for the column that takes those columns' names. The data {has}."
        )
    if plain_name(response) in map(plain_name, [*kept, *lacked]):
        raise InputError(
            f"With 'response_columns', 'response' names a new column, but {response!r} is taken. "
            "Choose another name."
        )
    kinds = {source.schema.field(name).type for name in columns} - {pa.null()}
    if any(map(pa.types.is_nested, kinds)):
        raise InputError("'response_columns' names a column of lists or records. Leave it out.")
    kind = pa.float64() if all(each.id in PLAIN_TYPES for each in kinds) else pa.string()
    pieces = tuple(
        Rewritten(piece, _OneColumn({lacked[0]: (name,), response: (name,)}, response, kind))
        for name in columns
        for piece in source.pieces
    )
    fields = [*map(source.schema.field, kept), (lacked[0], pa.string()), (response, kind)]
    note = Note(
        f"Turned {count(len(columns), 'column')}, {listing(columns)}, into rows: their names are "
        f"the levels of {lacked[0]!r}, and their values are {response!r}."
    )
    long = replace(source, schema=pa.schema(fields), pieces=pieces, notes=(*source.notes, note))
    codes = for_some_columns(missing, [response]).get(response, ())
    return with_missing(long, [f"{response}={code}" for code in codes])


@dataclass(frozen=True)
class _OneColumn(Rewrite):
    """One column as the `response`, of type `kind`, and its name as the new group column."""

    origins: Mapping[str, tuple[str, ...]]
    response: str
    kind: pa.DataType

    def columns(self, batch: pa.RecordBatch, names: list[str]) -> list[pa.Array]:
        [column] = self.origins[self.response]
        values, level = batch[column].cast(self.kind, safe=False), pa.repeat(column, len(batch))
        return [values if name == self.response else level for name in names]


def suggested_columns(schema: pa.Schema, response: str = "") -> list[str]:
    """Columns of numbers that may be one response in several environments or waves.

    Their names share a stem, which is that of the `response` if one is named.
    """
    series = defaultdict(list)
    for field in schema:
        if field.type.id in PLAIN_TYPES and (named := _SERIES.fullmatch(field.name)):
            series[named[1] or named[2] or ""].append(field.name)
    if response:
        stem = plain_name(response)
        own = [f.name for f in schema if stem in re.split(r"[_. -]|\d+", plain_name(f.name))]
        options = [own, series[""]] if not matching([response], schema.names) else []
        options += [names for names in series.values() if response in names]
    else:
        options = [names for names in series.values() if len(names) > 2]  # a pair is common
        options.sort(key=len, reverse=True)
    return next((names for names in options if 2 <= len(names) <= _MOST_WAVES), [])


def long_table_advice(schema: pa.Schema, response: str = "") -> str:
    """The sentence that suggests 'response_columns', or nothing."""
    if not (columns := suggested_columns(schema, response)):
        return ""
    glob = re.sub(r"(?<=[_. -]).*|\d+$", "", columns[0], count=1) + "*"
    entries = [glob] if matching([glob], schema.names) == set(columns) else columns
    return (
        f"If {listing(columns, 3)} hold one response in several environments or waves, set "
        f"response_columns = {json.dumps(entries, ensure_ascii=False)}, and add a new name for "
        "those to 'groups'."
    )
