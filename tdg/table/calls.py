"""Genotype calls written as text, such as AG or 0|1, and the doses that they stand for."""

import re
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
import pyarrow as pa

from tdg.algebra.arrays import Array, Floats, Indices, Mask
from tdg.algebra.matrices import ABSENT
from tdg.errors import Note, count, listing
from tdg.table.labels import distinct, spells_no_number, spells_number
from tdg.table.variants import DIPLOID, Variant

Sites = Mapping[str, Sequence[Variant]]  # the doses that each column of calls becomes
Alleles = tuple[str, ...]
_NO_CALL = re.compile(r"(?i:nc|no ?call|uncallable|missing|failed|xx?|0 ?0|0)")
_SEPARATED = re.compile(r"([ACGT]+|[BDIN.?*+-]|\d)([/|: _]([ACGT]+|[BDIN.?*+-]|\d))+")
_JOINED = re.compile(r"[ABCDGINT.?+-]{1,8}")
_UNCALLED = frozenset("N.?-")
# One letter for a heterozygote: the IUPAC's codes, and H between the parents A and B.
_HETEROZYGOTES = {"R": "AG", "Y": "CT", "S": "CG", "W": "AT", "K": "GT", "M": "AC", "H": "AB"}
_NUCLEOTIDES = re.compile("[ACGT*]+")
_ALPHABETS = {
    "nucleotides": _NUCLEOTIDES,
    "parents": re.compile("[AB]+"),
    "indels": re.compile("[DI]+"),
    "numbers": re.compile(r"\d+"),
}
_GAP = "-"  # a deletion where a marker is known to have that allele, and otherwise no call
_NO_SUCH_CALL = "\0"  # stands for every text that is no call
_LEAST_MARKERS = 3  # that show a way of writing calls to be one; AB alone may be a crossover


@lru_cache(maxsize=1 << 12)
def alleles_of(text: str | None, has_gap: bool = False) -> Alleles | None:
    """The alleles in a call, none for a failed or partial call, and None for any other text."""
    if has_gap and text in (_GAP, _GAP * 2, "0"):  # HapMap writes 0 for +/-
        return ("+" if text == "0" else _GAP, _GAP)
    if text is None or spells_no_number(text) or _NO_CALL.fullmatch(text):
        return ()
    if _SEPARATED.fullmatch(text):
        alleles = tuple(re.split("[/|: _]", text))
    elif text in _HETEROZYGOTES or _JOINED.fullmatch(text):
        alleles = tuple(_HETEROZYGOTES.get(text, text * DIPLOID if len(text) == 1 else text))
    else:
        return None
    return () if _UNCALLED.intersection(alleles) - ({_GAP} if has_gap else set()) else alleles


@dataclass(frozen=True)
class _Reading:
    """What the texts of one column would be as calls.

    The `style` is their alphabet and whether they have one letter each. A column `is_telling` if
    it could hardly be anything else, were there others of its style.
    """

    alleles: Alleles
    ploidy: int
    style: tuple[str, bool]
    is_telling: bool
    is_certain: bool


@lru_cache(maxsize=1 << 12)
def _reading(texts: frozenset[str], has_gap: bool = False) -> _Reading | None:
    parsed = {text: alleles_of(text, has_gap) for text in texts}
    calls = {text: alleles for text, alleles in parsed.items() if alleles}
    ploidies = set(map(len, calls.values())) or {DIPLOID}
    if None in parsed.values() or len(ploidies) > 1:
        return None
    alleles = tuple(sorted({allele for call in calls.values() for allele in call}))
    letters, is_single = "".join(alleles), all(len(text) == 1 for text in calls)
    alphabet = next((name for name, form in _ALPHABETS.items() if form.fullmatch(letters)), "")
    mixed = {len(set(call)) > 1 for call in calls.values()}
    has_both, is_pair = len(mixed) == 2, len(alleles) == 2 and False in mixed
    if is_single and False not in mixed:  # Y and N, or M alone
        alphabet = ""
    # Answers to a multiple choice are single letters too, but hardly ever G, T or H.
    is_telling = is_pair and (has_both or not is_single or bool({"G", "T"} & set(alleles)))
    is_certain = is_pair and has_both and alphabet == "nucleotides" and not is_single
    return _Reading(alleles, min(ploidies), (alphabet, is_single), is_telling, is_certain)


def find_calls(texts: Mapping[str, frozenset[str]]) -> Sites:
    """Of columns with these different `texts`, those that hold calls beyond reasonable doubt."""
    readings = {name: found for name, own in texts.items() if (found := _reading(own))}
    telling = Counter(found.style for found in readings.values() if found.is_telling)
    styles = {style for style, markers in telling.items() if markers >= _LEAST_MARKERS}
    styles |= {found.style for found in readings.values() if found.is_certain}
    styles = {style for style in styles if style[0]}
    has_parents = {is_single for alphabet, is_single in styles if alphabet == "parents"}
    return {
        name: _variants(name, found)
        for name, found in readings.items()
        if found.style in styles
        or (found.alleles == ("A",) and found.style[1] in has_parents)
        or (styles and not found.alleles and texts[name])
    }


def known_calls(texts: Mapping[str, frozenset[str]], known: Sites) -> Sites:
    """The columns that are `known` to be calls, counted as there unless they have other alleles."""
    sites: dict[str, Sequence[Variant]] = {}
    for name in filter(known.__contains__, texts):
        alleles = {allele for each in known[name] for allele in (each.counted, each.other)}
        if found := _reading(texts[name], _GAP in alleles):
            fits = alleles >= set(found.alleles) and found.ploidy == known[name][0].ploidy
            sites[name] = known[name] if fits or not found.alleles else _variants(name, found)
    return sites


def _variants(site: str, found: _Reading) -> list[Variant]:
    """Each allele but the first in the alphabet is counted."""
    alleles = found.alleles
    if alleles in (("0",), ("1",)):
        alleles = ("0", "1")
    other, *counted = alleles if len(alleles) > 1 else ("", *(alleles or [""]))
    return [Variant(site, allele, other, found.ploidy) for allele in counted]


def calls_note(sites: Sites) -> list[Note]:
    """What was made of the columns that `find_calls` found."""
    if not sites:
        return []
    site, (first, *_) = next(iter(sites.items()))
    return [
        Note(
            f"Read the genotype calls in {count(len(sites), 'column')}, {listing(list(sites), 3)}, "
            f"as doses: {site!r} counts the allele {first.counted!r}. Failed calls are missing. "
            "To fit a column's calls as labels, list it under 'categorical'."
        )
    ]


@dataclass(frozen=True)
class Cells:
    """The calls of some markers: `codes` (markers × subjects) are places among the `texts`."""

    texts: list[str | None]
    codes: Indices

    @classmethod
    def of(cls, columns: Sequence[pa.Array], *, by_marker: bool) -> "Cells":
        """From Arrow arrays, each of one marker's calls or else of one subject's."""
        texts, codes = distinct(pa.concat_arrays([each.cast(pa.string()) for each in columns]))
        codes = codes.reshape(len(columns), -1)
        return cls(texts, codes if by_marker else codes.T)

    def different_texts(self) -> list[frozenset[str]]:
        """Each marker's texts, of which one stands for all that are no calls."""
        kept = [
            text if alleles_of(text, True) is not None else _NO_SUCH_CALL for text in self.texts
        ]
        places = {text: place for place, text in enumerate(dict.fromkeys(kept))}
        codes = np.array([places[text] for text in kept], np.int32)[self.codes]
        present = np.zeros((len(codes), len(places)), bool)
        present[np.arange(len(codes))[:, None], codes] = True
        patterns, index = np.unique(present, axis=0, return_inverse=True)
        texts = np.array(list(places), object)
        sets = [frozenset(filter(None, texts[pattern])) for pattern in patterns]
        return [sets[i] for i in index]

    def doses(self, markers: Sequence[int], variants: Sequence[Variant]) -> Array:
        """The `variants` × subjects doses in int8, `ABSENT` where missing, from those `markers`."""
        ways = [(each.counted, _GAP in (each.counted, each.other)) for each in variants]
        places = {way: place for place, way in enumerate(dict.fromkeys(ways))}
        table = [[_copies(text, *way) for text in self.texts] for way in places]
        rows = np.array([places[way] for way in ways], int)[:, None]
        copies = np.array(table, np.int8).reshape(-1, len(self.texts))
        return np.asarray(copies[rows, self.codes[list(markers)]])


def _copies(text: str | None, allele: str, has_gap: bool) -> int:
    alleles = alleles_of(text, has_gap)
    return alleles.count(allele) if alleles else ABSENT


def column_doses(column: pa.Array, variant: Variant) -> tuple[Floats, Mask] | None:
    """A column's doses, NaN where missing, and its rows with a foreign allele. None for numbers."""
    texts, rows = distinct(column)
    if all(spells_number(text) or spells_no_number(text) for text in filter(None, texts)):
        return None
    doses, is_foreign = np.full(len(texts), np.nan), np.zeros(len(texts), bool)
    known = {variant.counted, variant.other}
    for place, text in enumerate(texts):
        alleles = alleles_of(text, _GAP in known)
        is_foreign[place] = alleles is None or not _fits(alleles, known, variant.ploidy)
        if alleles and not is_foreign[place]:
            doses[place] = alleles.count(variant.counted)
    return doses[rows], is_foreign[rows]


def _fits(alleles: Alleles, known: set[str], ploidy: int) -> bool:
    """An allele that is not known, and so empty, may be any one."""
    return len(set(alleles) - known) <= ("" in known) and len(alleles) in (0, ploidy)


def other_strand(alleles: Iterable[str]) -> set[str]:
    """Nucleotides as the opposite strand has them."""
    return {allele.translate(str.maketrans("ACGT", "TGCA"))[::-1] for allele in alleles}
