"""SPSS, Stata and SAS files, read by pyreadstat."""

import mmap
import re
from contextlib import ExitStack
from pathlib import Path

import pyarrow as pa

from tdg.errors import InputError, Note
from tdg.read.datasets.readstat_process import Content, Request, read_apart
from tdg.read.datasets.variables import Variable
from tdg.read.extras import library
from tdg.read.options import ReadOptions
from tdg.read.paths import READSTAT, File, sas_catalog, suffix
from tdg.system import limits, runtime

_BYTES_PER_VALUE = 24  # as read, with its missing values emptied, and on its way to Parquet
_XPORT_RECORD = 80  # bytes; a transport file is padded with spaces to a multiple of it
_XPORT_ROWS = re.compile(rb"HEADER RECORD\*{7}OBS(?:V8|  ) {3}HEADER RECORD")
_STATA_START, _STATA_END = b"<stata_dta>", b"</stata_dta>"  # from Stata 13
_ENCODING_FAULT = re.compile("encoding|character set|codec")


def readstat_variables(file: File, options: ReadOptions, notes: list[Note]) -> list[Variable]:
    """Every column of the file, in memory."""
    library("pyreadstat", "surveys", "SPSS, Stata and SAS files")
    if file.uri.lower().endswith(".gz"):
        raise InputError(f"{file.uri} is compressed. Unpack it first.")
    # Value labels come last, and ReadStat would do without them.
    if file.starts(len(_STATA_START)) == _STATA_START and file.ends(len(_STATA_END)) != _STATA_END:
        raise _unreadable(file, "it has no end")
    columns, described = _content(file, options.encoding, notes)
    return [
        Variable(
            name,
            values.cast(pa.float32()) if _is_single(values, name, described) else values,
            described["variable_value_labels"].get(name, {}),
            tuple((each["lo"], each["hi"]) for each in described["missing_ranges"].get(name, ())),
        )
        for name, values in columns.items()
    ]


def _content(file: File, encoding: str | None, notes: list[Note]) -> Content:
    kind = READSTAT[suffix(file.uri)][1]
    settings: dict[str, object] = {"encoding": encoding} if encoding and kind != "por" else {}
    if kind == "sav":  # so that they can be counted; the other formats' are empty already
        settings["user_missing"] = True
    with ExitStack() as stack:
        path, labels = stack.enter_context(file.on_disk()), None
        if catalog := sas_catalog(file):
            labels = str(stack.enter_context(catalog.on_disk()))
            notes.append(Note(f"The value labels are those of {catalog.uri}."))
        start = _first_row(file, path) if kind == "xport" else 0
        most = int(runtime.memory() // _BYTES_PER_VALUE)
        found = read_apart(Request(str(path), kind, settings, labels, most))
    if isinstance(found, int):
        remedy = "Export fewer columns, or save it as Parquet."
        limits.check_memory(_BYTES_PER_VALUE * found, f"The rows of {file.uri}", remedy)
    if not isinstance(found, Content):
        raise _unreadable(file, str(found))
    if kind == "xport" and not _ends_with_a_row(file, start, found):
        raise _unreadable(file, "its last row is incomplete")
    return found


def _is_single(values: pa.Array, name: str, described: dict[str, dict[str, str]]) -> bool:
    """Whether Stata stores a number in single precision, in which alone its 0.1 is 0.1."""
    return described["readstat_variable_types"][name] == "float" and values.type == pa.float64()


def _first_row(file: File, path: Path) -> int:
    """Where the rows of a SAS transport file start. ReadStat takes a second table for more rows."""
    with path.open("rb") as stream, mmap.mmap(stream.fileno(), 0, access=mmap.ACCESS_READ) as data:
        headers = [found.start() for found in _XPORT_ROWS.finditer(data)]
    if not headers:
        raise _unreadable(file, "it has no rows")
    if len(headers) > 1:
        raise InputError(f"{file.uri} holds {len(headers)} data sets. Export one to a file alone.")
    return headers[0] + _XPORT_RECORD


def _ends_with_a_row(file: File, start: int, found: Content) -> bool:
    """A SAS transport file does not state its rows, so only its length shows that it was cut."""
    rows = len(next(iter(found.columns.values()), ()))
    spare = file.size - start - rows * sum(found.described["variable_storage_width"].values())
    is_padded = spare == 0 or (spare > 0 and not file.ends(spare).strip(b" "))
    return is_padded and not file.size % _XPORT_RECORD


def _unreadable(file: File, reason: str) -> InputError:
    if _ENCODING_FAULT.search(reason):
        return InputError(
            f"The text in {file.uri} is damaged, or not in the encoding that was tried. Set "
            "'encoding' to the one that wrote it, such as 'cp1252'."
        )
    return InputError(
        f"{file.uri} is truncated, damaged or no {READSTAT[suffix(file.uri)][0]} file "
        f"({reason.rstrip('.')}). Export or copy it again."
    )
