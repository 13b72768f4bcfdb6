"""An estimator's `subject_features`, a frame or a file, as a `Source`."""

import os
import tempfile
from collections.abc import Sequence
from typing import Any

import pyarrow as pa

from tdg.encode.encoder import BATCH_ROWS
from tdg.errors import InputError
from tdg.read.options import ReadOptions
from tdg.read.table import open_subjects
from tdg.system import files
from tdg.table.frames import column_names, is_frame, open_data, to_arrow
from tdg.table.missing import with_missing
from tdg.table.names import plain_name
from tdg.table.source import Source, TablePiece


def subject_table(
    features: Any, subject: str | None, labels: Sequence[str], missing: Sequence[str]
) -> Source:
    """The columns `labels` hold no numbers. A pandas index may stand for the column `subject`."""
    if subject is None:
        raise InputError("'subject_features' needs 'subject': the column that both tables have.")
    if isinstance(features, str | os.PathLike):
        return _from_file(files.anchor(features), subject, labels, missing)
    if not is_frame(features):
        raise InputError(
            f"'subject_features' must be a frame with the column {subject!r}, or a file's path, "
            f"not {type(features).__name__}."
        )
    names = column_names(features)
    keys = [name for name in names if plain_name(name) == plain_name(subject)]
    index = {subject: to_arrow(features.index)} if not keys and _has_keys(features) else {}
    return with_missing(open_data(features, names, [*keys, *labels], index), missing)


def _has_keys(frame: Any) -> bool:
    """Whether a pandas index may name subjects. Unnamed whole numbers only count the rows."""
    index = getattr(frame, "index", None)
    if index is None or index.nlevels > 1:
        return False
    return index.name is not None or index.dtype.kind not in "iu"


def _from_file(uri: str, subject: str, labels: Sequence[str], missing: Sequence[str]) -> Source:
    """In memory, as what was converted from text does not outlive this call."""
    with tempfile.TemporaryDirectory() as folder:
        options = ReadOptions(missing=tuple(missing))
        source = open_subjects(uri, subject, options, labels=labels, folder=folder)
        names = source.schema.names
        batches = [batch for piece in source.pieces for batch in piece.read(names, BATCH_ROWS)]
    table = pa.Table.from_batches(batches) if batches else source.schema.empty_table()
    return Source(source.schema, (TablePiece(table),), source.notes)
