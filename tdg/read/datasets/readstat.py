"""SPSS, Stata and SAS files, read by pyreadstat."""

import re
import warnings
from collections import defaultdict
from collections.abc import Callable
from contextlib import ExitStack
from functools import partial
from typing import Any

import pyarrow as pa

from tdg.errors import InputError, Note
from tdg.read.datasets.variables import Variable
from tdg.read.extras import library
from tdg.read.options import ReadOptions
from tdg.read.paths import READSTAT, File, sas_catalog, suffix
from tdg.system import limits

Metadata = Any  # pyreadstat's description of a file
_CHUNK_VALUES = 1 << 22  # that are Python objects at one time
_BYTES_PER_VALUE = 24  # as read, with its missing values emptied, and on its way to Parquet
_XPORT_RECORD = 80  # bytes; a transport file is padded with spaces to a multiple of it
_XPORT_DATA = re.compile(rb"HEADER RECORD\*{7}OBS(?:V8|  ) {3}HEADER RECORD")
_XPORT_HEADER = 1 << 23  # bytes that describe the most variables that SAS allows
_ENCODING_FAULT = re.compile("encoding|character set|codec")


def readstat_variables(file: File, options: ReadOptions, notes: list[Note]) -> list[Variable]:
    """Every column of the file, in memory."""
    pyreadstat = library("pyreadstat", "surveys", "SPSS, Stata and SAS files")
    program, kind = READSTAT[suffix(file.uri)]
    if file.uri.lower().endswith(".gz"):
        raise InputError(f"{file.uri} is a compressed {program} file. Unpack it first.")
    settings: dict[str, object] = {"output_format": "dict"}
    if options.encoding and kind != "por":
        settings["encoding"] = options.encoding
    if kind == "sav":  # so that they can be counted; the other formats' are empty already
        settings["user_missing"] = True
    with ExitStack() as stack, warnings.catch_warnings():
        warnings.simplefilter("ignore")
        path = stack.enter_context(file.on_disk())
        try:
            read = partial(getattr(pyreadstat, f"read_{kind}"), str(path), **settings)
            columns, described = _in_chunks(read, file)
            labels = described.variable_value_labels
            if catalog := sas_catalog(file):
                formats = pyreadstat.read_sas7bcat(str(stack.enter_context(catalog.on_disk())))[1]
                named = described.variable_to_label.items()
                labels = {name: formats.value_labels.get(form, {}) for name, form in named}
                notes.append(Note(f"The value labels are those of {catalog.uri}."))
        except InputError:
            raise
        except (pyreadstat.ReadstatError, pyreadstat.PyreadstatError, *_DAMAGE) as error:
            raise _unreadable(file, program, str(error)) from None
    if kind == "xport" and not _ends_with_a_row(file, described, columns):
        raise _unreadable(file, program, "its last row is incomplete")
    ranges = described.missing_ranges
    return [
        Variable(
            name,
            values.cast(pa.float32()) if _is_single(described, name) else values,
            labels.get(name, {}),
            tuple((each["lo"], each["hi"]) for each in ranges.get(name, ())),
        )
        for name, values in columns.items()
    ]


# What pyreadstat passes on when damage gives an impossible date, text or name.
_DAMAGE = (ValueError, OverflowError, TypeError, LookupError, AttributeError)


def _in_chunks(
    read: Callable[..., tuple[dict[str, list[object]], Metadata]], file: File
) -> tuple[dict[str, pa.Array], Metadata]:
    described = read(metadataonly=True)[1]
    width, stated = max(len(described.column_names), 1), max(described.number_rows or 0, 0)
    chunks, rows, step = defaultdict(list), 0, 1 + _CHUNK_VALUES // width
    while True:
        size = _BYTES_PER_VALUE * width * max(stated, rows)
        limits.check_memory(size, f"The rows of {file.uri}", "Export fewer columns, or Parquet.")
        lists, described = read(row_offset=rows, row_limit=step)
        for name, values in lists.items():
            chunks[name].append(pa.array(values, from_pandas=True))
        found = len(next(iter(lists.values()), ()))
        rows += found
        if found < step or rows == stated:
            break
    if rows < stated:
        raise ValueError(f"it has {rows:,} of {stated:,} rows")
    return {name: _joined(parts) for name, parts in chunks.items()}, described


def _joined(chunks: list[pa.Array]) -> pa.Array:
    """A chunk that holds only missing values has no type of its own."""
    kind = next((chunk.type for chunk in chunks if chunk.type != pa.null()), pa.float64())
    return pa.concat_arrays([chunk.cast(kind) for chunk in chunks])


def _is_single(described: Metadata, name: str) -> bool:
    """Whether Stata stores a number in single precision, in which alone its 0.1 is 0.1."""
    shown = described.original_variable_types.get(name) or ""
    is_date = shown.lstrip("%-").startswith(("t", "d"))
    return described.readstat_variable_types[name] == "float" and not is_date


def _ends_with_a_row(file: File, described: Metadata, columns: dict[str, pa.Array]) -> bool:
    """A SAS transport file does not state its rows, so only its length shows that it was cut."""
    header = _XPORT_DATA.search(file.starts(_XPORT_HEADER))
    if not header or file.size % _XPORT_RECORD:
        return False
    rows = len(next(iter(columns.values()), ()))
    end = header.start() + _XPORT_RECORD + rows * sum(described.variable_storage_width.values())
    return end == file.size or (end < file.size and not file.ends(file.size - end).strip(b" "))


def _unreadable(file: File, program: str, reason: str) -> InputError:
    if _ENCODING_FAULT.search(reason):
        return InputError(
            f"The text in {file.uri} is damaged, or not in the encoding that was tried. Set "
            "'encoding' to the one that wrote it, such as 'cp1252'."
        )
    return InputError(
        f"{file.uri} is truncated, damaged or no {program} file ({reason.rstrip('.')}). "
        "Export or copy it again."
    )
