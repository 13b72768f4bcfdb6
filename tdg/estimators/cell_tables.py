"""An estimator's `cell_features`, frames or files, as `Source`s."""

import os
from collections.abc import Sequence
from typing import Any

from tdg.errors import InputError
from tdg.estimators.subject_table import Scratch
from tdg.read.cell_features import open_cell_features
from tdg.read.options import ReadOptions
from tdg.system import files
from tdg.table.frames import column_names, is_frame, open_data
from tdg.table.missing import with_missing
from tdg.table.names import matching
from tdg.table.source import Source


def as_list(given: Any) -> list[Any]:
    """None, one table or several, as a list."""
    return list(given) if isinstance(given, list | tuple) else [] if given is None else [given]


def cell_tables(given: Any, labels: Sequence[str], missing: Sequence[str]) -> tuple[Source, ...]:
    """The columns `labels`, among them the group columns, hold no numbers."""
    return tuple(_opened(table, labels, missing) for table in as_list(given))


def _opened(table: Any, labels: Sequence[str], missing: Sequence[str]) -> Source:
    if isinstance(table, str | os.PathLike):
        scratch, options = Scratch(), ReadOptions(missing=tuple(missing))
        source = open_cell_features(files.anchor(table), labels, options, scratch.folder)
        return scratch.applied_to(source, source.schema) if scratch.is_used else source
    if not is_frame(table):
        raise InputError(
            "'cell_features' must be a frame with one or more group columns, a file's path, or a "
            f"list of those, not {type(table).__name__}."
        )
    index = [str(name) for name in getattr(getattr(table, "index", None), "names", ()) if name]
    if keys := matching(labels, index) - set(column_names(table)):  # a pandas index holds the key
        table = table.reset_index(sorted(keys))
    names = column_names(table)
    return with_missing(open_data(table, names, names, {}), missing)
