"""Which files make up a table, what format they have and whether they stay the same."""

import codecs
import errno
import posixpath
import re
import tempfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Literal
from urllib.parse import unquote

import pyarrow as pa
from pyarrow import fs

from tdg.errors import InputError, suggestion
from tdg.system import files, folders

Format = Literal["parquet", "text", "xlsx", "readstat", "r", "plink", "vcf"]
GZIP = b"\x1f\x8b"
READSTAT = {  # by suffix: the program, and the format's name in pyreadstat
    ".sav": ("SPSS", "sav"),
    ".zsav": ("SPSS", "sav"),
    ".por": ("SPSS", "por"),
    ".dta": ("Stata", "dta"),
    ".sas7bdat": ("SAS", "sas7bdat"),
    ".xpt": ("SAS", "xport"),
}
_R = (".rds", ".rda", ".rdata")
_VCF = (".vcf", ".bcf")
_VCF_STARTS = (b"##fileformat=VCF", b"BCF\x02")
_PARQUET = (".parquet", ".parq", ".pq")
_TEXT = (".csv", ".tsv", ".tab", ".psv", ".txt", ".data", ".dat", ".test", "")
_WORKBOOK = (".xlsx", ".xlsm")
_NULL_PARTITION = "__HIVE_DEFAULT_PARTITION__"
_STORE_FAILURE = re.compile(r"AWS Error|google::cloud|Azure Error")
_SECOND = 10**9  # nanoseconds
_FOLDER_MARKER = "_$folder$"  # ends the empty object that Hadoop writes beside each folder
_SNIFFED = 4096  # bytes; binary formats show a control character well before that
_NOT_A_TABLE = re.compile(
    rb"[\x00-\x08\x0e-\x19]|\A\s*([\[{<]|%PDF)|\A\x1f\x8b"
)  # or JSON, XML, HTML
_FORMATS = (
    "Save it as Parquet, CSV, TSV (both may be gzipped) or xlsx, or as a data file of SPSS, Stata, "
    "SAS or R."
)


@dataclass(frozen=True)
class File:
    """A file as it was when the table was opened."""

    uri: str
    size: int
    mtime_ns: int | None

    def open(self) -> pa.NativeFile:
        filesystem, path = files.locate(self.uri)
        return filesystem.open_input_file(path)

    @contextmanager
    def on_disk(self) -> Iterator[Path]:
        """For a library that wants a path. A file on shared storage is copied first."""
        if not files.is_remote(self.uri):
            yield Path(self.uri)
            return
        with tempfile.TemporaryDirectory() as folder:
            (filesystem, path), copy = files.locate(self.uri), Path(folder, "copy")
            fs.copy_files(path, str(copy), source_filesystem=filesystem)
            yield copy

    def starts(self, size: int) -> bytes:
        """The first `size` bytes."""
        with self.open() as stream:
            return bytes(stream.read(min(size, self.size)))

    def ends(self, size: int) -> bytes:
        """The last `size` bytes."""
        with self.open() as stream:
            return bytes(stream.read_at(size, max(self.size - size, 0)))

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


def sas_catalog(file: File) -> File | None:
    """The value labels of a SAS data set: beside it, under its own name or as formats.sas7bcat."""
    if suffix(file.uri) != ".sas7bdat":
        return None
    stem, folder = file.uri[: -len(".sas7bdat")], file.uri[: -len(Path(file.uri).name)]
    uris = (f"{stem}.sas7bcat", f"{folder}formats.sas7bcat")
    return next((find(uri)[0][0] for uri in uris if folders.info(uri).is_file), None)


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
    head, ending = file.starts(_SNIFFED), suffix(file.uri)
    magic = head[:4]
    if ending == ".bed":
        return "plink"
    if ending in _VCF or _unpacked(head).startswith(_VCF_STARTS):
        return "vcf"
    if ending in READSTAT or ending in _R:
        return "r" if ending in _R else "readstat"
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


def _unpacked(head: bytes) -> bytes:
    """The start of what a file holds, whether it is gzipped or not."""
    try:
        return zlib.decompressobj(wbits=31).decompress(head, _SNIFFED)
    except zlib.error:
        return head


def _is_text(head: bytes) -> bool:
    """Whether a file starts as a table of text does, and not as binary data or a document."""
    head = _unpacked(head)
    if head.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        head = head.decode("utf-16", "ignore").encode()
    return not _NOT_A_TABLE.search(head.removeprefix(codecs.BOM_UTF8))
