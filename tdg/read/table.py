"""Opening a file or a folder as a `Source`."""

from collections.abc import Sequence
from dataclasses import replace

from tdg.errors import InputError, Note, count, listing
from tdg.read import paths
from tdg.read.genotypes import plink
from tdg.read.options import ReadOptions
from tdg.system import files
from tdg.table.source import ROW_NAMES, Source

_DETECT = ReadOptions()
_LAYOUT = ("column_names", "header_row", "delimiter", "decimal", "encoding", "sheet")
_USED: dict[paths.Format, tuple[str, ...]] = {  # of those settings, by each format
    "text": ("column_names", "header_row", "delimiter", "decimal", "encoding"),
    "xlsx": ("column_names", "header_row", "decimal", "sheet"),
    "readstat": ("encoding",),
    "r": ("encoding", "sheet"),
}


def input_files(uri: str) -> list[str]:
    """The data files that `open_table` or `open_subjects` reads."""
    if plink.is_plink(uri):
        return [file.uri for file in plink.fileset(uri)]
    found, _ = paths.find(files.absolute(uri))
    return [file.uri for file in (*found, *filter(None, [paths.sas_catalog(found[0])]))]


def open_table(
    uri: str,
    options: ReadOptions = _DETECT,
    *,
    groups: Sequence[str] = (),
    labels: Sequence[str] = (),
    folder: str,
) -> Source:
    """The table in a file, or in a folder of Parquet files.

    Other formats are converted to Parquet in `folder`, which must outlive the result. Their
    columns `groups` and `labels` stay text as written, and in `groups` a word like NA is a level.
    Row names are left out, unless `ROW_NAMES` is among the `labels`.
    """
    uri, folder = files.absolute(uri), files.absolute(folder)
    parts, others = paths.find(uri)
    kind = paths.file_format(parts[0]) if parts[0].uri == uri else "parquet"
    if kind in ("plink", "vcf"):
        raise InputError(f"{uri} holds only genotypes. Give it as 'subject_features'.")
    # Each reader is imported where it is needed, so that no run waits for the others.
    if kind == "parquet":
        from tdg.read.parquet.pieces import open_parquet
        from tdg.table.missing import with_missing

        source = open_parquet(uri, parts, with_index=ROW_NAMES in labels)
        source = with_missing(source, options.missing)
    elif kind in ("readstat", "r"):
        from tdg.read.datasets.convert import convert_dataset

        source = convert_dataset(parts[0], kind, options, [*groups, *labels], folder)
    else:
        from tdg.read.grids.convert import convert

        source = convert(parts[0], kind, options, groups, labels, folder)
    notes = list(source.notes)
    if others:
        text = f"Left out {count(len(others), 'file')} not named .parquet: {listing(others)}."
        notes.append(Note(text, warning=True))
    if unused := [k for k in _LAYOUT if getattr(options, k) and k not in _USED.get(kind, ())]:
        read = "Parquet is read as it is," if kind == "parquet" else "This kind of file is read"
        notes.append(Note(f"{read} without {listing(unused, len(unused))}.", warning=True))
    return plink.as_raw(replace(source, notes=tuple(notes)))
