"""PLINK 1 genotypes (.bed, with .bim and .fam beside it) as a table of subjects by variants."""

import tempfile
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
from pyarrow import fs

from tdg.algebra.arrays import Array
from tdg.errors import InputError, Note, count, listing
from tdg.read.paths import File, find
from tdg.system import files
from tdg.table.source import Source

_PIECE_VALUES = 1 << 28  # one worker's share, decoded at once as bytes
_NO_CALL = -127  # bed-reader's missing genotype in int8
_NO_NAME = "."
_FIELDS = 6  # in a line of a .bim or a .fam file


def is_plink(uri: str) -> bool:
    return uri.lower().endswith(".bed")


def fileset(uri: str) -> list[File]:
    """The .bed, .bim and .fam files. Each of the three may be a link of its own."""
    suffixes = (".BIM", ".FAM") if uri.endswith(".BED") else (".bim", ".fam")
    (bed,), _ = find(files.absolute(uri))
    try:
        return [bed, *(find(files.absolute(uri[:-4] + suffix))[0][0] for suffix in suffixes)]
    except InputError as error:
        raise InputError(f"A PLINK .bed file needs its .bim and .fam beside it. {error}") from None


def open_plink(uri: str, subject: str) -> Source:
    """The column `subject` holds the individual IDs, and each variant's the count of allele 1."""
    bed, bim, fam = fileset(uri)
    ids, (variants, unnamed) = _ids(fam), _variants(bim)
    if subject in variants:
        raise InputError(f"{bim.uri} has a variant named like the subject, {subject!r}. Rename it.")
    if bed.size != 3 + len(variants) * ((len(ids) + 3) // 4):  # a header, then 2 bits a genotype
        raise InputError(
            f"{bed.uri} does not hold the {count(len(ids), 'subject')} and "
            f"{count(len(variants), 'variant')} of its .fam and .bim files. Export all three again."
        )
    step = max(_PIECE_VALUES // max(len(variants), 1), 1)
    pieces = tuple(
        PlinkPiece(bed, bim, fam, subject, start, min(step, len(ids) - start))
        for start in range(0, len(ids), step)
    )
    notes = [Note("Each genotype counts allele 1, the fifth field of the .bim file.")]
    if unnamed:
        notes.append(Note(f"Named {count(unnamed, 'variant')} without an ID by place and alleles."))
    schema = pa.schema({subject: pa.string()} | dict.fromkeys(variants, pa.int8()))
    return Source(schema, pieces, tuple(notes))


@dataclass(frozen=True)
class PlinkPiece:
    """The subjects from line `start` of the .fam file."""

    bed: File
    bim: File
    fam: File
    subject: str
    start: int
    rows: int

    def read(self, columns: Sequence[str], batch_rows: int) -> Iterator[Any]:
        variants = [name for name in columns if name != self.subject]
        ids = _ids(self.fam)[self.start : self.start + self.rows]
        calls = self._calls(variants) if variants else np.empty((0, self.rows), np.int8)
        for start in range(0, self.rows, batch_rows):
            block = np.ascontiguousarray(calls[:, start : start + batch_rows])
            flat, rows = pa.array(block.ravel(), mask=block.ravel() == _NO_CALL), block.shape[1]
            arrays = {name: flat.slice(j * rows, rows) for j, name in enumerate(variants)}
            arrays[self.subject] = pa.array(ids[start : start + rows], pa.string())
            yield pa.record_batch([arrays[name] for name in columns], names=list(columns))

    def matrices(self, columns: Sequence[str], batch_rows: int) -> Iterator[Array]:
        calls = self._calls(list(columns))
        for start in range(0, self.rows, batch_rows):
            block = np.ascontiguousarray(calls[:, start : start + batch_rows].T)
            yield np.where(block == _NO_CALL, np.float32(np.nan), block)

    def describe(self, row: int, column: str = "") -> str:
        return f"subject {self.start + row + 1:,} of {self.fam.uri}"

    def _calls(self, names: list[str]) -> Array:
        """Variants × subjects."""
        try:
            from bed_reader import open_bed
        except ImportError:
            raise InputError("PLINK files need an extra: pip install '.[plink]'.") from None
        variants = _variants(self.bim)[0]
        index = slice(self.start, self.start + self.rows), [variants[name] for name in names]
        sizes = {"iid_count": len(_ids(self.fam)), "sid_count": len(variants)}
        with self.bed.unchanged(), _on_disk(self.bed.uri) as path:
            try:
                with open_bed(path, num_threads=1, **sizes) as bed:
                    return np.asarray(bed.read(index, dtype="int8", order="F").T)
            except ValueError as error:
                raise InputError(
                    f"{self.bed.uri} is damaged or no PLINK 1 file ({error}). Export it again."
                ) from None


@contextmanager
def _on_disk(uri: str) -> Iterator[Path]:
    """A copy of a file on shared storage, so that tdg's settings for the store apply."""
    if not files.is_remote(uri):
        yield Path(uri)
        return
    with tempfile.TemporaryDirectory() as folder:
        (filesystem, path), copy = files.locate(uri), Path(folder, "genotypes.bed")
        fs.copy_files(path, str(copy), source_filesystem=filesystem)
        yield copy


def _lines(file: File) -> list[list[str]]:
    with file.unchanged():
        text = files.read_bytes(file.uri).to_pybytes().decode("utf-8-sig", errors="replace")
    lines = [line.split() for line in text.rstrip().splitlines()]
    for number, fields in enumerate(lines, start=1):
        if len(fields) != _FIELDS:
            raise InputError(
                f"Line {number:,} of {file.uri} has {count(len(fields), 'field')}, not {_FIELDS}. "
                "Export it again."
            )
    return lines


@lru_cache(maxsize=2)
def _ids(fam: File) -> list[str]:
    return [individual for _, individual, *_ in _lines(fam)]


@lru_cache(maxsize=2)
def _variants(bim: File) -> tuple[dict[str, int], int]:
    """Each variant's place by its name, and how many had none."""
    lines = _lines(bim)
    names = [
        ":".join([chromosome, position, *alleles]) if name == _NO_NAME else name
        for chromosome, name, _, position, *alleles in lines
    ]
    if twice := [name for name, times in Counter(names).items() if times > 1]:
        raise InputError(f"{bim.uri} repeats the variants {listing(twice)}. Give each its own ID.")
    unnamed = sum(name == _NO_NAME for _, name, *_ in lines)
    return {name: place for place, name in enumerate(names)}, unnamed
