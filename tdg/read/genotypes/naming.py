"""The names of the variants in a PLINK or VCF file."""

from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

from tdg.errors import InputError, Note, count, listing
from tdg.table.variants import DIPLOID, Variant, Variants, column_names

_NO_ID = "."
_NO_ALLELE = {".", "0"}


class Record(NamedTuple):
    """One dose, as its file describes it."""

    id: str
    chromosome: str
    position: str
    counted: str
    other: str


def allele(text: str) -> str:
    """Empty where the file has none, as when every subject has the same allele."""
    return "" if text in _NO_ALLELE else text.upper()


def named_variants(
    records: Sequence[Record], origin: str, ploidy: int = DIPLOID
) -> tuple[Variants, list[Note]]:
    """A variant is named by its ID, or else as chromosome:position:counted:other."""
    variants = [
        Variant(
            f"{each.chromosome}:{each.position}" if each.id == _NO_ID else each.id,
            allele(each.counted),
            allele(each.other),
            ploidy,
        )
        for each in records
    ]
    ids = [":".join(each[1:]) if each.id == _NO_ID else each.id for each in records]
    names = column_names(ids, variants)
    times = Counter(names)
    if twice := list(
        {given: None for given, name in zip(ids, names, strict=True) if times[name] > 1}
    ):
        raise InputError(f"{origin} repeats the variants {listing(twice)}. Give each its own ID.")
    notes = []
    if unnamed := sum(each.id == _NO_ID for each in records):
        notes.append(Note(f"Named {count(unnamed, 'variant')} without an ID by place and alleles."))
    if split := [name for name, given in zip(names, ids, strict=True) if name != given]:
        text = "Where an ID has several alleles to count, each is a feature"
        notes.append(Note(f"{text}: {listing(split, 4)}."))
    return Variants.of(dict(zip(names, variants, strict=True))), notes
