"""An estimator's `subject_features`, a frame or a file, as a `Source`."""

import os
import shutil
import tempfile
import weakref
from collections.abc import Sequence
from typing import Any

import pyarrow as pa

from tdg.encode.alignment import aligned
from tdg.encode.encoder import Encoder
from tdg.encode.plink_keys import FAMILY, INDIVIDUAL
from tdg.errors import InputError
from tdg.read.genotypes.plink import as_raw
from tdg.read.options import ReadOptions
from tdg.read.subjects import Linked, by_subject, open_subjects
from tdg.system import files
from tdg.table.frames import column_at, column_names, is_frame, open_data, to_arrow
from tdg.table.missing import with_missing
from tdg.table.names import Header, plain_name
from tdg.table.rewritten import Rewrite
from tdg.table.source import ROW_NAMES, Source, from_table


def subject_table(
    features: Any,
    X: Any,
    names: Sequence[str],
    subject: str | None,
    labels: Sequence[str],
    missing: Sequence[str],
    fitted: Encoder | None = None,
) -> Source:
    """The table for the rows `X`, whose columns are `names`. Its columns `labels` hold no numbers.

    Genotypes are aligned to those of the `fitted` model, if there is one yet.
    """
    if subject is None:
        raise InputError("'subject_features' needs 'subject': the column that both tables have.")
    keys = to_arrow(column_at(X, names.index(Header(names).find(subject, "the subject"))))
    known = fitted.variants if fitted else None
    linked = Linked(from_table(pa.table({subject: keys})), subject, labels, known)
    scratch = Scratch()
    if isinstance(features, str | os.PathLike):
        options = ReadOptions(missing=tuple(missing), numeric=fitted.numeric if fitted else ())
        table = open_subjects(files.anchor(features), linked, options, scratch.folder)
    elif is_frame(features):
        table = with_missing(_from_frame(features, subject, labels), missing)
        table = by_subject(table, linked, missing, scratch.folder)
        table = aligned(table, known)
    else:
        raise InputError(
            f"'subject_features' must be a frame with the column {subject!r}, or a file's path, "
            f"not {type(features).__name__}."
        )
    return scratch.applied_to(table, table.schema) if scratch.is_used else table


class Scratch(Rewrite):
    """Changes no column, but keeps the `folder` of converted files for as long as their pieces."""

    def __init__(self) -> None:
        self.origins, self.folder = {}, tempfile.mkdtemp(prefix="tdg-")
        weakref.finalize(self, shutil.rmtree, self.folder, ignore_errors=True)

    @property
    def is_used(self) -> bool:
        with os.scandir(self.folder) as entries:
            return any(entries)


def _from_frame(frame: Any, subject: str, labels: Sequence[str]) -> Source:
    """A pandas index may hold the keys. Unnamed whole numbers there only count the rows."""
    names, index = column_names(frame), getattr(frame, "index", None)
    keys = [name for name in names if plain_name(name) == plain_name(subject)]
    extra = {}
    if not keys and index is not None and index.nlevels == 1:
        if index.dtype.kind not in "iu":
            extra[ROW_NAMES] = to_arrow(index)
        elif index.name is not None:
            extra[subject] = to_arrow(index)
    source = open_data(frame, names, [*keys, *labels, FAMILY, INDIVIDUAL], extra)
    return as_raw(source)
