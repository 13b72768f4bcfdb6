"""A table of subjects, however its owner lays it out, as one row of features for each subject."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

from tdg.encode.alignment import aligned
from tdg.encode.encoder import BATCH_ROWS
from tdg.encode.keys import labels_in, only_count, rows_of_labels
from tdg.encode.plink_keys import FAMILY, INDIVIDUAL
from tdg.errors import InputError, Note
from tdg.read import paths
from tdg.read.genotypes import plink
from tdg.read.genotypes.transposed import is_traw, listed_subjects, transposed
from tdg.read.genotypes.vcf import open_vcf
from tdg.read.options import ReadOptions
from tdg.read.table import open_table
from tdg.system import files
from tdg.table.doses import with_doses
from tdg.table.frames import with_every_column
from tdg.table.labels import distinct, label_text
from tdg.table.missing import for_every_column, with_missing
from tdg.table.names import Header, matching, plain_name
from tdg.table.rewritten import renamed
from tdg.table.source import ROW_NAMES, Source
from tdg.table.variants import Variants

_TABLE = "'subject_features'"


@dataclass(frozen=True)
class Linked:
    """The `rows` that a table of subjects will be joined to, by their column `subject`.

    The table's columns `labels` stay labels. `known` are the variants of the model that will
    predict the rows, and None before a fit.
    """

    rows: Source
    subject: str
    labels: Sequence[str] = ()
    known: Variants | None = None

    @cached_property
    def keys(self) -> set[str]:
        """The subjects that the rows name, in lower case."""
        return set(map(plain_name, labels_in(self.rows.pieces, self._column)))

    @cached_property
    def first_keys(self) -> set[str]:
        """Those of the `keys` that the first rows have, which saves a pass over a long table."""
        batches = (b for piece in self.rows.pieces for b in piece.read([self._column], BATCH_ROWS))
        first = next(batches, None)
        return {plain_name(text) for text in distinct(first[0])[0] if text} if first else set()

    @cached_property
    def _column(self) -> str:
        return Header(self.rows.schema.names).find(self.subject, "the subject")


def open_subjects(uri: str, linked: Linked, options: ReadOptions, folder: str) -> Source:
    """The genotypes or the table at `uri`. What has to be converted is kept in `folder`.

    The `options` describe the data's file. Its `missing` and `numeric` hold here too, and its
    delimiter, decimal mark and encoding if this file cannot be read without them.
    """
    known, folder = linked.known, files.absolute(folder)
    if plink.is_plink(uri):
        return aligned(plink.open_plink(uri, linked.subject), known)
    [file, *_], _ = paths.find(files.absolute(uri))
    if paths.file_format(file) == "vcf":
        return aligned(open_vcf(file, linked.subject, folder), known)
    labels = [linked.subject, *linked.labels, FAMILY, INDIVIDUAL, ROW_NAMES]
    always = options.model_dump(include={"missing", "numeric"})
    dialect = options.model_dump(include={"delimiter", "decimal", "encoding"}, exclude_none=True)
    doubts = []
    # A first line of numbered subjects or markers looks like data. The keys show that it is not.
    for attempt in filter(None, [always, dialect, dialect | {"header_row": 1}]):
        try:
            table = open_table(uri, ReadOptions(**always | attempt), labels=labels, folder=folder)
            table = by_subject(table, linked, options.missing, folder)
        except InputError as doubt:
            doubts.append(doubt)
        else:
            return aligned(table, known)
    raise doubts[0]


def by_subject(table: Source, linked: Linked, missing: Sequence[str], folder: str) -> Source:
    """`table` with a row for each subject, its key under the subject's name, and calls as doses."""
    names, subject = table.schema.names, linked.subject
    key = next((name for name in names if plain_name(name) == plain_name(subject)), None)
    if columns := listed_subjects(names) or _subjects_in_columns(table, linked, key):
        keys = [_individual(name, linked) for name in columns] if is_traw(names) else columns
        subjects = dict(zip(columns, keys, strict=True))
        table = transposed(table, subjects, subject, linked.labels, missing, linked.known, folder)
        # An entry for a feature can take effect only now that the feature is a column.
        return with_missing(table, [e for e in missing if e not in for_every_column(missing)])
    if key is None:
        table = _keyed(table, subject)
    table = replace(table, descriptive=table.descriptive | {ROW_NAMES})
    labels = matching([key or subject, *linked.labels], table.schema.names)
    return with_doses(table, labels, linked.known)


def _individual(name: str, linked: Linked) -> str:
    """PLINK names a column FID_IID. The key is that, or the longest end of it that the rows use."""
    parts = name.split("_")
    ends = ("_".join(parts[start:]) for start in range(len(parts)))
    return next((end for end in ends if plain_name(end) in linked.keys), name)


def _subjects_in_columns(table: Source, linked: Linked, key: str | None) -> list[str]:
    """The span of columns named like the rows' subjects, if the header has more than the rows."""
    names = table.schema.names
    headers = [plain_name(label_text(name) or "") for name in names]
    keys = linked.first_keys if key else linked.keys
    if not (in_header := keys.intersection(headers)):
        return []
    column = key or (ROW_NAMES if ROW_NAMES in names else names[0])
    in_rows = labels_in([*map(with_every_column, table.pieces)], column)
    if len(keys.intersection(map(plain_name, in_rows))) >= len(in_header):
        return []
    places = [place for place, header in enumerate(headers) if header in linked.keys]
    return list(names[places[0] : places[-1] + 1])


def _keyed(table: Source, subject: str) -> Source:
    """A table that lacks the column `subject`, keyed by PLINK's IID or by its row names."""
    if INDIVIDUAL in table.descriptive:
        return renamed(table, INDIVIDUAL, subject)
    if ROW_NAMES not in table.schema.names:
        Header(table.schema.names, _TABLE).find(subject, "the subject")
    if only_count(rows_of_labels(table.pieces, ROW_NAMES)):
        raise InputError(
            f"{_TABLE} has no column {subject!r} (the subject), and its row names only count the "
            f"rows. Add that column or, if these numbers are the keys, name theirs {subject!r}."
        )
    note = Note(f"The row names are the keys of {subject!r}.")
    return replace(renamed(table, ROW_NAMES, subject), notes=(*table.notes, note))
