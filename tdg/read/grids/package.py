"""What openpyxl does not tell of an xlsx file, read from the XML in its zip archive."""

import re
import tempfile
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import IO

from openpyxl.worksheet._read_only import ReadOnlyWorksheet
from openpyxl.worksheet.cell_range import CellRange

_CHUNK = 1 << 20
_STRICT = re.compile(rb'(?<=["\'])http://purl\.oclc\.org/ooxml/(\w+)/')
_TRANSITIONAL = rb"http://schemas.openxmlformats.org/\1/2006/"
_MERGED = re.compile(rb"mergeCell\s+ref=[\"']([A-Z]+\d+:[A-Z]+\d+)")
_FORMULA = re.compile(rb"<(\w+:)?f[\s/>]")
_RECALCULATE = re.compile(rb"fullCalcOnLoad=[\"'](1|true)")


@contextmanager
def transitional(stream: IO[bytes]) -> Iterator[IO[bytes]]:
    """The workbook in the usual dialect. Strict OOXML differs in its namespaces only."""
    with zipfile.ZipFile(stream) as archive:
        if not _STRICT.search(archive.read("_rels/.rels")):
            yield stream
            return
        with tempfile.TemporaryFile() as copy:
            with zipfile.ZipFile(copy, "w") as target:
                for name in archive.namelist():
                    with archive.open(name) as old, target.open(name, "w", force_zip64=True) as new:
                        new.writelines(_STRICT.sub(_TRANSITIONAL, tags) for tags in _tags(old))
            yield copy


def awaits_calculation(stream: IO[bytes]) -> bool:
    """Whether the writer asks the next spreadsheet program to compute every formula."""
    with zipfile.ZipFile(stream) as archive:
        books = (name for name in archive.namelist() if name.endswith("workbook.xml"))
        return any(_RECALCULATE.search(archive.read(name)) for name in books)


@dataclass(frozen=True)
class Markup:
    """A sheet's `merged` ranges follow its cells in the file, too late for a stream of rows."""

    merged: list[CellRange]
    has_formulas: bool


def scan_sheet(sheet: ReadOnlyWorksheet) -> Markup:
    merged, has_formulas = [], False
    with sheet._get_source() as xml:
        for tags in _tags(xml):
            merged += [CellRange(ref.decode()) for ref in _MERGED.findall(tags)]
            has_formulas = has_formulas or bool(_FORMULA.search(tags))
    return Markup(merged, has_formulas)


def _tags(xml: IO[bytes]) -> Iterator[bytes]:
    """The bytes in chunks that split no tag."""
    rest = b""
    while chunk := xml.read(_CHUNK):
        whole, end, rest = (rest + chunk).rpartition(b">")
        yield whole + end
    yield rest
