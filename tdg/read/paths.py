"""Which files make up a table, what format they have and whether they stay the same."""

import codecs
import errno
import posixpath
import re
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, Literal
from urllib.parse import unquote

from tdg.errors import InputError, suggestion
from tdg.system import files, folders

Format = Literal["parquet", "text", "xlsx"]
_PARQUET = (".parquet", ".parq", ".pq")
_TEXT = (".csv", ".tsv", ".tab", ".psv", ".txt", ".data", ".dat", ".test", "")
_WORKBOOK = (".xlsx", ".xlsm")
_NULL_PARTITION = "__HIVE_DEFAULT_PARTITION__"
_STORE_FAILURE = re.compile(r"AWS Error|google::cloud|Azure Error")
_SECOND = 10**9  # nanoseconds
_FOLDER_MARKER = "_$folder$"  # ends the empty object that Hadoop writes beside each folder
_SNIFFED = 4096  # bytes; binary formats show a control character well before that
_NOT_A_TABLE = re.compile(rb"[\x00-\x08\x0e-\x19]|\A\s*([\[{<]|%PDF)")  # or JSON, XML, HTML
_FORMATS = "Save it as Parquet, CSV, TSV (both may be gzipped) or xlsx."


@dataclass(frozen=True)
class File:
    """A file as it was when the table was opened."""

    uri: str
    size: int
    mtime_ns: int | None

    def open(self) -> Any:
        filesystem, path = files.locate(self.uri)
        return filesystem.open_input_file(path)

    def check(self) -> None:
        now = folders.info(self.uri)
        if now.size != self.size or not self._has_time(now.mtime_ns):
            raise InputError(
                f"{self.uri} changed while it was being read. Run again once it is complete."
            ) from None

    def _has_time(self, mtime_ns: int | None) -> bool:
        """A store may list a time in milliseconds, yet give whole seconds for the one object."""
        if files.is_remote(self.uri) and mtime_ns and self.mtime_ns and not mtime_ns % _SECOND:
            return abs(mtime_ns - self.mtime_ns) < _SECOND
        return mtime_ns == self.mtime_ns

    @contextmanager
    def unchanged(self) -> Iterator[None]:
        """Report a change to the file in place of any other outcome."""
        self.check()
        try:
            yield
        except Exception:
            self.check()
            raise
        self.check()


def is_storage_failure(error: Exception) -> bool:
    """Bad bytes give an OSError too, but with no word from a store and at most a failed seek."""
    number = getattr(error, "errno", None)
    return number not in (None, errno.EINVAL) or bool(_STORE_FAILURE.search(str(error)))


def suffix(uri: str) -> str:
    """The file's suffix in lower case, looking through `.gz`."""
    return posixpath.splitext(uri.lower().removesuffix(".gz"))[1]


def find(uri: str) -> tuple[list[File], list[str]]:
    """The data files at the absolute `uri`, sorted, and the names of other files among them."""
    info = folders.info(uri)
    if info.is_file:
        return [File(uri, info.size, info.mtime_ns)], []
    if info.type.name == "NotFound":
        parent, name = posixpath.split(uri)
        near = "" if files.is_remote(uri) else suggestion(name, folders.names(parent))
        raise InputError(f"There is no file or folder {uri}.{near or ' Check the path.'}")
    data, others = [], []
    for child in sorted(folders.children(uri, recursive=True), key=lambda child: child.path):
        name = child.path.removeprefix(info.path).lstrip("/")
        if name.startswith("_delta_log/"):
            raise InputError(
                f"{uri} is a Delta table, whose files may hold deleted rows. Export it to Parquet."
            )
        if not child.is_file or _is_bookkeeping(name) or name.endswith(_FOLDER_MARKER):
            continue
        if suffix(name) in (*_PARQUET, ""):
            data.append(File(files.join(uri, name), child.size, child.mtime_ns))
        else:
            others.append(name)
    if not data:
        remedy = f"Name one file, such as {others[0]}." if others else "Check the path."
        raise InputError(f"The folder {uri} holds no Parquet files. {remedy}")
    return data, others


def _is_bookkeeping(name: str) -> bool:
    """Writers mark their own files with `.` or `_`; but `_year=2020/` is a partition."""
    *parents, base = name.split("/")
    return base.startswith((".", "_")) or any(
        part.startswith(".") or (part.startswith("_") and "=" not in part) for part in parents
    )


def partition(root: str, uri: str) -> dict[str, str | None]:
    """The Hive `column=value` folders between `root` and a file."""
    pairs = [part.split("=", 1) for part in uri.removeprefix(root).split("/")[:-1] if "=" in part]
    return {unquote(key): None if text == _NULL_PARTITION else unquote(text) for key, text in pairs}


def file_format(file: File) -> Format:
    """The format that the first bytes show, or else the name."""
    if not file.size:
        raise InputError(f"{file.uri} is empty. Export or copy it again.")
    with file.open() as stream:
        head = stream.read(_SNIFFED)
    magic, ending = head[:4], suffix(file.uri)
    if ending in _PARQUET or (magic == b"PAR1" and ending not in (".csv", ".tsv")):
        return "parquet"
    if magic == b"\xd0\xcf\x11\xe0":
        raise InputError(f"{file.uri} is an old (xls) or password-protected workbook. {_FORMATS}")
    if magic == b"PK\x03\x04" and ending in (*_TEXT, ".xls"):
        return "xlsx"
    if ending in _TEXT or _is_text(head):
        return "text"
    if ending in _WORKBOOK:
        return "xlsx"
    raise InputError(f"Cannot read {file.uri}: {ending} is not a supported format. {_FORMATS}")


def _is_text(head: bytes) -> bool:
    """Whether a file starts as a table of text does, and not as binary data or a document."""
    if head.startswith(b"\x1f\x8b"):
        try:
            head = zlib.decompressobj(wbits=31).decompress(head, _SNIFFED)
        except zlib.error:
            return False
    if head.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        head = head.decode("utf-16", "ignore").encode()
    return not _NOT_A_TABLE.search(head.removeprefix(codecs.BOM_UTF8))
