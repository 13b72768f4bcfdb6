"""Opening a file or a folder as a `Source`."""

from collections.abc import Sequence
from dataclasses import replace

from tdg.errors import InputError, Note, count, listing
from tdg.read import paths
from tdg.read.genotypes import plink
from tdg.read.options import ReadOptions
from tdg.system import files
from tdg.table.source import Source

_DETECT = ReadOptions()


def input_files(uri: str) -> list[str]:
    """The data files that `open_table` or `open_subjects` reads."""
    if plink.is_plink(uri):
        return [file.uri for file in plink.fileset(uri)]
    return [file.uri for file in paths.find(files.absolute(uri))[0]]


def open_table(
    uri: str,
    options: ReadOptions = _DETECT,
    *,
    groups: Sequence[str] = (),
    labels: Sequence[str] = (),
    folder: str,
) -> Source:
    """The table in a Parquet, text or xlsx file, or in a folder of Parquet files.

    Text and xlsx are converted to Parquet in `folder`, which must outlive the result. Their
    columns `groups` and `labels` stay text as written, and in `groups` a word like NA is a level.
    """
    # Imported here, so that a run that finds its result in the cache does not wait for them.
    from tdg.read.grids.convert import convert
    from tdg.read.parquet.pieces import open_parquet
    from tdg.table.missing import with_missing

    if plink.is_plink(uri):
        raise InputError(f"{uri} holds only genotypes. Give it as 'subject_features'.")
    uri = files.absolute(uri)
    parts, others = paths.find(uri)
    if parts[0].uri == uri and (kind := paths.file_format(parts[0])) != "parquet":
        return convert(parts[0], kind, options, groups, labels, files.absolute(folder))
    source = open_parquet(uri, parts)
    notes = list(source.notes)
    if others:
        text = f"Left out {count(len(others), 'file')} not named .parquet: {listing(others)}."
        notes.append(Note(text, warning=True))
    if unused := [
        key for key in ReadOptions.model_fields if key != "missing" and getattr(options, key)
    ]:
        notes.append(Note(f"Parquet is read as it is, without {listing(unused, 7)}.", warning=True))
    return with_missing(replace(source, notes=tuple(notes)), options.missing)


def open_subjects(
    uri: str, subject: str, options: ReadOptions, *, labels: Sequence[str] = (), folder: str
) -> Source:
    """A table with a row for each `subject`, or PLINK genotypes.

    The `options` describe the data's file. Its spellings of a missing value hold here too, and its
    delimiter, decimal mark and encoding if this file cannot be read without them.
    """
    if plink.is_plink(uri):
        return plink.open_plink(uri, subject)

    def read(*keys: str) -> Source:
        shared = ReadOptions(**options.model_dump(include={"missing", *keys}))
        return open_table(uri, shared, labels=[subject, *labels], folder=folder)

    try:
        return read()
    except InputError as doubt:
        try:
            return read("delimiter", "decimal", "encoding")
        except InputError:
            raise doubt from None
