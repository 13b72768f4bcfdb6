"""PLINK's genotypes: a .bed file with its .bim and .fam, or the text of a .raw file."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pyarrow as pa

from tdg.algebra.arrays import Array, Indices
from tdg.algebra.matrices import ABSENT
from tdg.encode.plink_keys import FAMILY, INDIVIDUAL
from tdg.errors import InputError, Note, count, listing
from tdg.read.extras import library
from tdg.read.genotypes.naming import Record, allele, named_variants
from tdg.read.genotypes.wide import numbered_subject, wide_source
from tdg.read.paths import File, find
from tdg.system import files, heap
from tdg.table.source import Source
from tdg.table.variants import Variant, Variants

_LEADING = (FAMILY, INDIVIDUAL, "PAT", "MAT", "SEX", "PHENOTYPE")  # the columns of a .raw file
_RAW_NAME = re.compile(r"(.+)_(?!HET$)([^_()]+)(?:\(/(.+)\))?")  # snp1_G, or snp1_G(/A)
_NO_CALL = -127  # bed-reader's missing genotype in int8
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


@heap.uncollected()
def open_plink(uri: str, subject: str) -> Source:
    """The column `subject` holds the individual IDs, and each variant's the count of allele 1."""
    bed, bim, fam = fileset(uri)
    people = _lines(fam)
    records = [Record(name, on, at, *alleles) for on, name, _, at, *alleles in _lines(bim)]
    if bed.size != 3 + len(records) * ((len(people) + 3) // 4):  # a header, then 2 bits a genotype
        raise InputError(
            f"{bed.uri} does not hold the {count(len(people), 'subject')} and "
            f"{count(len(records), 'variant')} of its .fam and .bim files. Export all three again."
        )
    variants, notes = named_variants(records, bim.uri)
    families, ids = (pa.array([line[field] for line in people], pa.string()) for field in (0, 1))
    matrix, locate = _Bed(bed, len(people), len(records)), partial(numbered_subject, fam.uri)
    source = wide_source({FAMILY: families, subject: ids}, matrix, variants.names, locate, bim.uri)
    counted = Note("Each genotype counts allele 1, the fifth field of the .bim file.")
    descriptive = frozenset({FAMILY} - {subject})
    return replace(source, notes=(counted, *notes), variants=variants, descriptive=descriptive)


@dataclass(frozen=True)
class _Bed:
    file: File
    subjects: int
    variants: int
    dtype = np.dtype(np.int8)

    def batches(self, subjects: range, columns: Indices, batch_rows: int) -> Iterator[Array]:
        open_bed = library("bed_reader", "plink", "PLINK files").open_bed
        sizes = {"iid_count": self.subjects, "sid_count": self.variants}
        with self.file.unchanged(), self.file.on_disk() as path:
            try:
                with open_bed(path, num_threads=1, **sizes) as bed:
                    calls = bed.read((np.array(subjects), columns), dtype="int8", order="F")
            except ValueError as error:
                raise InputError(
                    f"{self.file.uri} is damaged or no PLINK 1 file ({error}). Export it again."
                ) from None
        for start in range(0, len(subjects), batch_rows):
            block = np.ascontiguousarray(calls[start : start + batch_rows])
            yield np.where(block == _NO_CALL, np.int8(ABSENT), block)


def as_raw(source: Source) -> Source:
    """If the table is PLINK's .raw, say which columns are no features and what each one counts."""
    names = source.schema.names
    if tuple(names[: len(_LEADING)]) != _LEADING:
        return source
    matches = filter(None, map(_RAW_NAME.fullmatch, names[len(_LEADING) :]))
    variants = {m[0]: Variant(m[1], allele(m[2]), allele(m[3] or "")) for m in matches}
    text = f"PLINK's columns {listing(_LEADING, 6)} are no features, unless 'features' names them."
    return replace(
        source,
        notes=(*source.notes, Note(text)),
        variants=Variants.of(variants),
        descriptive=frozenset(_LEADING),
    )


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
