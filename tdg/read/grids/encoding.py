"""From the bytes of a text file, gzipped or not, to its characters."""

import codecs
import gzip
import io
import re
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from typing import TextIO

import charset_normalizer
import pyarrow as pa

from tdg.errors import InputError, Note, listing
from tdg.read.paths import File

_CHUNK = 1 << 20
_HEAD = 4096  # bytes that show a byte-order mark, or the zeros of UTF-16
_UTF16_ZEROS = 0.05  # share of those bytes; digits and delimiters give that many in any script
_WORDS = 500  # with letters beyond ASCII; enough to tell code pages apart
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
_CODE_PAGES = [
    *("cp1252", "cp1250", "cp1251", "cp1253", "cp1254", "cp1255", "cp1256", "cp1257", "cp874"),
    *("cp932", "gb18030", "cp949", "cp950", "mac_roman", "cp850"),
]
_FIELD = re.compile(r"[^,;\t|\n\"]+")
# A wrong code page shows as signs in the place of letters; cp1252 also as runs of accents.
_MISREAD = re.compile(r"[\ufffd─-▓]|[£¥¹³¼-¾¯¸ƒ†‡ˆ‰‹›˜Ÿ¤¦¨¬¶][^\W\d]|[a-z][‚„Ÿ¥¹¿Ž]")
_NOT_WESTERN = re.compile(rf"{_MISREAD.pattern}|[^\0-\x7f]{{3}}")
_REMEDY = "Set 'encoding', for example to 'cp1252', or save the file as UTF-8."


@contextmanager
def open_text(file: File, encoding: str, errors: str = "strict") -> Iterator[TextIO]:
    """The text of a file, with every kind of line end as a line feed."""
    try:
        with _open_bytes(file) as stream, io.TextIOWrapper(stream, encoding, errors) as text:
            yield text
    except UnicodeError:
        place = file.uri
        if errors == "strict":
            with open_text(file, encoding, "replace") as text:
                line = next((n for n, found in enumerate(text, 1) if "\ufffd" in found), 1)
            place = f"line {line:,} of {place}"
        raise InputError(f"The text in {place} is not valid {encoding}. {_REMEDY}") from None


def find_encoding(file: File, given: str | None, notes: list[Note]) -> str:
    """The encoding that a byte-order mark states, else the one `given`, else the likeliest."""
    with _open_bytes(file) as stream:
        head = stream.read(_HEAD)
    for mark, encoding in _MARKS.items():
        if head.startswith(mark):
            if given and not codecs.lookup(given).name.startswith(encoding):
                text = f"The file is marked as {encoding}, so 'encoding' was not used."
                notes.append(Note(text, warning=True))
            return encoding
    if given:
        return given
    even, odd = head[::2].count(0), head[1::2].count(0)
    if abs(even - odd) > _UTF16_ZEROS * len(head):
        return "utf-16-be" if even > odd else "utf-16-le"
    if b"\0" in head:
        raise InputError(f"{file.uri} is not text in a known encoding. {_REMEDY}")
    foreign, native = _beyond_ascii(file)
    # A few bad bytes among good UTF-8 are damage, which reading reports with its line.
    return _code_page(file, foreign, notes) if len(foreign) > native else "utf-8"


@contextmanager
def _open_bytes(file: File) -> Iterator[pa.NativeFile]:
    with file.open() as raw:
        is_gzip = raw.read(2) == b"\x1f\x8b"
        raw.seek(0)
        stream = pa.BufferedInputStream(raw, _CHUNK)
        try:
            yield gzip.GzipFile(fileobj=stream, mode="rb") if is_gzip else stream
        except (EOFError, gzip.BadGzipFile, zlib.error):
            raise InputError(
                f"{file.uri} is a truncated or damaged gzip file. Export or copy it again."
            ) from None


def _beyond_ascii(file: File) -> tuple[list[bytes], int]:
    """Distinct fields that are not UTF-8, from anywhere in the file, and how many others are."""
    fields: dict[str, None] = {}
    with open_text(file, "latin-1") as text:
        while len(fields) < _WORDS and (chunk := text.read(_CHUNK) + text.readline()):
            if not chunk.isascii():
                fields |= dict.fromkeys(f for f in _FIELD.findall(chunk) if not f.isascii())
    found = [field.encode("latin-1") for field in fields]
    foreign = [field for field in found if field.decode(errors="ignore").encode() != field]
    return foreign, len(found) - len(foreign)


def _code_page(file: File, fields: list[bytes], notes: list[Note]) -> str:
    sample = b" ".join(fields[:_WORDS])
    encoding: str | None = "cp1252"
    if _NOT_WESTERN.search(sample.decode("cp1252", "replace")):
        matches = charset_normalizer.from_bytes(sample, cp_isolation=_CODE_PAGES)
        encoding = next((m.encoding for m in matches if not _MISREAD.search(str(m))), None)
    if not encoding:
        raise InputError(f"{file.uri} is not UTF-8, and its code page is unclear. {_REMEDY}")
    examples = listing([field.decode(encoding, "replace").strip()[:30] for field in fields[:3]])
    text = f"The file is not UTF-8 and was read as {encoding}, which gives {examples}."
    notes.append(Note(f"{text} If that is wrong, set 'encoding'.", warning=True))
    return encoding
