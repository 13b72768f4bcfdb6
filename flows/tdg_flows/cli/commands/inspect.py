"""Show what tdg understands of a file: columns, cells, and which can be predicted."""

import argparse
from itertools import groupby
from pathlib import Path
from typing import TYPE_CHECKING, Any

from tdg.errors import InputError, count, listing
from tdg_flows.cli.commands import flags
from tdg_flows.console.terminal import say, say_field, say_table

if TYPE_CHECKING:
    from tdg.report.preview import Preview

_GRID = (40, 12)  # the most rows and columns of a grid of counts

REQUEST = "tdg.config:Config"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("data", metavar="DATA", help="a data file or folder, or a cohort's config")
    flags.add_columns(parser)
    parser.add_argument("--write-config", metavar="FILE", help="write a starter config")
    flags.add_set(parser, "delimiter=tab")


def main(arguments: argparse.Namespace) -> None:
    import pyarrow as pa

    from tdg.config import Config, read_toml, write_toml
    from tdg.read.options import ReadOptions
    from tdg.report.preview import preview
    from tdg.settings import Columns, Settings
    from tdg.store.cache import Cache
    from tdg.system import runtime
    from tdg.table.long import long_table_advice
    from tdg_flows.cli.summary import show_notes
    from tdg_tasks.steps.reading import cohort_source

    is_config = arguments.data.lower().endswith(".toml")
    given = (read_toml(arguments.data) if is_config else {"data": arguments.data}) | flags.settings(
        arguments
    )
    given = {key: value for key, value in given.items() if key not in ("schedule", "timezone")}
    if arguments.write_config and not {"groups", "response"} <= given.keys():
        raise InputError("--write-config needs --groups and --response.")
    if "response_columns" in given and not {"groups", "response"} <= given.keys():
        raise InputError("--response-columns needs --groups and --response, for the new columns.")
    config = Config.checked(**{"groups": ["\0"], "response": ""} | given).anchored()
    cache = Cache.at(config.cache)
    with (
        cohort_source(config, cache) as source,
        cache.scratch() as shelf,
        runtime.using(shelf=shelf),
    ):
        say_field("Data", f"{count(source.rows, 'row')}, {count(len(source.schema), 'column')}")
        found = (
            preview(source, dict(config.part(Columns)), config.part(Settings))
            if "groups" in given
            else None
        )
    _show_columns(source.schema, found)
    own = pa.schema(map(source.schema.field, source.own_columns))
    if found:
        _show_cells(found)
    show_notes(found.notes if found else source.notes)
    if not config.response_columns and (advice := long_table_advice(own, config.response)):
        say(advice)
    if not config.response:
        say(f"Add {'' if found else '--groups and '}--response to check the rest.")
    if arguments.write_config:
        keys = [
            k
            for k in (
                "data",
                "subject_features",
                "cell_features",
                "family",
                *Columns.model_fields,
                *ReadOptions.model_fields,
            )
            if k in given
        ]
        write_toml(Path(arguments.write_config), {key: getattr(config, key) for key in keys})
        say_field("Fit it", f"tdg run {arguments.write_config}", wrap=False)


def _show_columns(schema: Any, found: "Preview | None") -> None:
    described = [(f.name, str(f.type), found.role(f.name) if found else "") for f in schema]
    rows: list[tuple[str, ...]] = []
    for kind, alike in groupby(described, key=lambda column: column[1:]):
        names = [name for name, *_ in alike]
        if len(names) > 12:
            names = [f"{names[0]} … {names[-1]} ({len(names):,})"]
        rows += [(name, *kind) for name in names]
    more = [(f"and {len(rows) - 60:,} more", "", "")] if rows[60:] else []
    say_table(("column", "type", "role" if found else ""), rows[:60] + more, left=3, key="Columns")


def _show_cells(found: "Preview") -> None:
    import numpy as np

    groups, rows, encoder = found.encoder.groups, found.rows, found.encoder
    say_field("Levels", *(f"{g.name} ({len(g):,}): {listing(g.texts, 8)}" for g in groups))
    for known in encoder.tables:
        key = " × ".join(groups[t].name for t in known.modes)
        origin = "among the data's columns" if known.is_merged else "from a table"
        say_field("Known", f"Of each {key}, {origin}: {listing(known.names, 8)}.")
    for order in encoder.orders:
        say_field("Ordered", f"{groups[order.mode].name}, by {order.scale}.")
    sizes = "{:,.0f} to {:,.0f} rows (median {:,.0f})".format(
        *np.quantile(rows[rows > 0], [0, 1, 0.5])
    )
    features = count(len(encoder.terms), "encoded feature")
    lines = [f"{(rows > 0).sum():,} of {rows.size:,} have rows: {sizes}, for {features}."]
    for mask, outlook in ((found.linked, "can"), (~found.linked, "cannot")):
        if len(cells := np.argwhere(mask & (rows == 0))):
            names = listing([encoder.cell_name(cell) for cell in cells], 4)
            lines.append(f"{len(cells):,} without rows {outlook} be predicted: {names}.")
    say_field("Cells", *lines)
    if rows.ndim == 2 and max(rows.shape) <= _GRID[0] and min(rows.shape) <= _GRID[1]:
        down, across = sorted(groups, key=len, reverse=True)
        grid = rows if down is groups[0] else rows.T
        table = [
            (label, *(f"{n:,}" if n else "." for n in line))
            for label, line in zip(down.texts, grid, strict=True)
        ]
        say_table(("", *across.texts), table, key=" ")
