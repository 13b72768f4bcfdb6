"""VCF and BCF files, read one variant at a time and turned round on disk."""

import re
from collections import Counter
from collections.abc import Iterator
from contextlib import closing
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np
import pyarrow as pa

from tdg.algebra.arrays import Array
from tdg.algebra.matrices import ABSENT, with_nan
from tdg.errors import InputError, Note, count
from tdg.read.extras import library
from tdg.read.genotypes.naming import Record, named_variants
from tdg.read.genotypes.wide import BLOCK_VALUES, Spool, numbered_subject, wide_source
from tdg.read.paths import GZIP, File
from tdg.table.source import Source
from tdg.table.variants import DIPLOID

_NO_CALL, _PAST_END = -1, -2  # among htslib's alleles; the second pads a call of lower ploidy
_BGZF = re.compile(rb"\x1f\x8b\x08\x04.{8}BC", re.DOTALL)
_BGZF_END = b"BC\x02\x00\x1b\x00\x03" + bytes(9)  # of the empty block that closes such a file
_ROUNDING = 0.01  # by which a dosage may pass its ploidy
_REMEDY = "Export or copy it again."


def open_vcf(file: File, subject: str, folder: str) -> Source:
    """The column `subject` holds the samples' names, and each ALT allele's column its dose."""
    cyvcf2 = library("cyvcf2", "vcf", "VCF files")
    cyvcf2.cyvcf2.set_htslib_log_level(0)  # it would print to the terminal
    with file.unchanged(), file.on_disk() as path:
        _refuse_cut(file)
        try:
            reader = cyvcf2.VCF(str(path))
        except Exception:  # cyvcf2 has no error of its own
            raise InputError(
                f"The header of {file.uri} is damaged, repeats a sample's name, or is not that of "
                f"a VCF file, which starts with ##fileformat. {_REMEDY}"
            ) from None
        with closing(reader):
            if not (samples := list(reader.samples)):
                raise InputError(f"{file.uri} lists variants but no samples. Export the genotypes.")
            scan = _Scan(file.uri, len(samples))
            matrix = Spool.of(scan.blocks(reader), len(samples), folder)
    if not scan.records:
        raise InputError(f"{file.uri} has no variants. {_REMEDY}")
    variants, notes = named_variants(scan.records, file.uri, scan.ploidy)
    locate = partial(numbered_subject, file.uri)
    source = wide_source({subject: pa.array(samples)}, matrix, variants.names, locate, file.uri)
    return replace(source, notes=(*scan.notes, *notes), variants=variants)


def _refuse_cut(file: File) -> None:
    """htslib would read a file that stops between two blocks, or within its last call."""
    head, tail = file.starts(len(_BGZF_END)), file.ends(len(_BGZF_END))
    is_text = not head.startswith((GZIP, b"BCF"))
    if (_BGZF.match(head) and tail != _BGZF_END) or (is_text and not tail.endswith(b"\n")):
        raise InputError(f"{file.uri} is cut short: its last line or block has no end. {_REMEDY}")


@dataclass
class _Scan:
    """What the variants read so far have shown. `seen` counts them by what is worth a note."""

    origin: str
    samples: int
    records: list[Record] = field(default_factory=list)
    seen: Counter[str] = field(default_factory=Counter)
    ploidies: set[int] = field(default_factory=set)
    greatest_dosage: float = 0.0

    def blocks(self, reader: Any) -> Iterator[Array]:
        """Doses × samples."""
        waiting: list[Array] = []
        while doses := self._next(reader):
            waiting += doses
            if len(waiting) * self.samples >= BLOCK_VALUES:
                yield _stacked(waiting)
                waiting = []
        if waiting:
            yield _stacked(waiting)

    @property
    def ploidy(self) -> int:
        """That of all calls, or 0 if they differ."""
        ploidy, *others = self.ploidies or {DIPLOID}
        return 0 if others or self.greatest_dosage > ploidy + _ROUNDING else ploidy

    @property
    def notes(self) -> list[Note]:
        seen, notes = self.seen, [Note("Each genotype counts the ALT allele.")]
        if seen["dosages"]:
            notes.append(Note(f"Read the dosages (DS) of {count(seen['dosages'], 'variant')}."))
        if seen["haploid"]:
            text = f"Haploid calls count twice, in {count(seen['haploid'], 'variant')}."
            notes.append(Note(text))
        if seen["filtered"]:
            text = f"Kept {count(seen['filtered'], 'variant')} whose FILTER is not PASS."
            notes.append(Note(f"{text} To leave those out, filter the file.", True))
        return notes

    def _next(self, reader: Any) -> list[Array]:
        """The doses of each ALT allele of the next variant; none at the end of the file."""
        try:
            if (variant := next(reader, None)) is None:
                return []
            doses = self._doses(variant)
        except Exception as error:  # cyvcf2 has no error of its own
            fault = error if isinstance(error, InputError) else "is damaged or cut short"
            last = "".join(f" (after {r.chromosome}:{r.position})" for r in self.records[-1:])
            place = f"Variant {self.seen['variants'] + 1:,} of {self.origin}{last}"
            raise InputError(f"{place} {fault}. {_REMEDY}") from None
        place_and_id = variant.ID or ".", variant.CHROM, str(variant.POS)
        self.records += [Record(*place_and_id, alt, variant.REF) for alt in variant.ALT or ["."]]
        self.seen.update(variants=1, filtered=int(bool(variant.FILTER)))
        return doses

    def _doses(self, variant: Any) -> list[Array]:
        fields, alleles = variant.FORMAT, max(len(variant.ALT), 1)
        calls = self._counts(variant.genotype.array()[:, :-1], alleles) if "GT" in fields else []
        if "DS" not in fields:
            if not calls:
                raise InputError("has neither genotypes (GT) nor dosages (DS)")
            return calls
        dosages = _dosages(variant.format("DS"))
        if np.isnan(dosages).all():
            dosages = np.full((alleles, self.samples), np.nan, np.float32)
        if len(dosages) != alleles or (dosages < -_ROUNDING).any():
            raise InputError("does not have one dosage (DS) of zero or more for each ALT allele")
        self.seen["dosages"] += 1
        self.greatest_dosage = float(np.nanmax(dosages, initial=self.greatest_dosage))
        return list(
            np.where(np.isnan(dosages), with_nan(np.array(calls)), dosages) if calls else dosages
        )

    def _counts(self, calls: Array, alleles: int) -> list[Array]:
        """`calls` is samples × ploidy. One that lacks any allele is missing."""
        if calls.max() > alleles:
            raise InputError(f"has a call of allele {calls.max()}, which its ALT does not list")
        copies = np.ascontiguousarray(calls.T)
        is_missing, ploidy = (copies == _NO_CALL).any(axis=0), (copies != _PAST_END).sum(axis=0)
        is_missing |= ploidy == 0
        present = set(np.flatnonzero(np.bincount(ploidy[~is_missing])).tolist())
        self.seen["haploid"] += 1 in present
        self.ploidies |= {max(each, DIPLOID) for each in present}
        times = 1 + (ploidy == 1)
        counts = ((copies == allele).sum(axis=0) * times for allele in range(1, alleles + 1))
        return [np.where(is_missing, ABSENT, each).astype(np.int8) for each in counts]


def _dosages(values: Array) -> Array:
    """ALT alleles × samples, with NaN where missing, however the header declares the field."""
    if values.dtype.kind in "SU":
        lists = [text.split(",") for text in values.astype(str).ravel()]
        width = max(map(len, lists))
        texts = np.array([each + ["."] * (width - len(each)) for each in lists], object)
        values = np.where((texts == ".") | (texts == ""), "nan", texts)
    elif values.dtype.kind == "i":
        values = np.where(values <= np.iinfo(np.int32).min + 1, np.nan, values)
    with np.errstate(invalid="ignore"):  # htslib marks missing values with signalling NaNs
        return np.asarray(values.T.astype(np.float32) + np.float32(0))


def _stacked(doses: list[Array]) -> Array:
    is_whole = all(each.dtype == np.int8 for each in doses)
    return np.array(doses if is_whole else [with_nan(each) for each in doses])
