"""New genotypes, made to count the alleles that a model's features count."""

from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Literal

import pyarrow as pa
import pyarrow.compute as pc

from tdg.errors import InputError, Note, count, listing
from tdg.table.calls import other_strand
from tdg.table.rewritten import Rewrite
from tdg.table.source import Source
from tdg.table.variants import Variant, Variants

Outcome = Literal["same", "turned", "unchecked", "other"]
_MOST_LEFT_OUT = 0.1  # the share of variants beyond which the file has another strand or coding
_NAMED = 5  # variants in a message


def aligned(table: Source, known: Variants | None) -> Source:
    """`table` with the `known` variants under their own names, each counting its own allele.

    A variant with swapped alleles is turned round. One with other alleles is left empty. `known`
    is None before a fit, and empty for a model that stored no alleles.
    """
    if known is None or not table.variants:
        return table
    if not known:
        return replace(table, notes=(*table.notes, *_unaligned(table.variants)))
    if table.variants == known:
        return table
    at_site = defaultdict(list)
    for name, variant in table.variants.items():
        at_site[variant.site].append((name, variant))
    found = {
        name: _counterpart(variant, at_site[variant.site])
        for name, variant in known.items()
        if variant.site in at_site
    }
    notes = _notes(found, known, table.variants)
    origins = {
        name: (theirs,)
        for name, (theirs, outcome) in found.items()
        if name != theirs or outcome in ("turned", "other")
    }
    if origins:
        types = dict(zip(table.schema.names, table.schema.types, strict=True))
        types |= {name: types[theirs] for name, (theirs,) in origins.items()}
        turned = {name: known[name].ploidy for name in origins if found[name][1] == "turned"}
        emptied = frozenset(name for name in origins if found[name][1] == "other")
        table = _Aligning(origins, turned, emptied).applied_to(table, pa.schema(types))
    return replace(table, variants=known.among(found), notes=(*table.notes, *notes))


def _unaligned(new: Variants) -> list[Note]:
    """A warning of the variants that do not have their allele in their name, as snp1_G does."""
    if not (
        unchecked := sum(name == site for name, site in zip(new.names, new.sites, strict=True))
    ):
        return []
    text = (
        f"The model stores no alleles, so {count(unchecked, 'variant')} could not be aligned. "
        "Check that they count the same allele as in training, or fit again from a file that "
        "names the alleles."
    )
    return [Note(text, True)]


def _counterpart(ours: Variant, theirs: Sequence[tuple[str, Variant]]) -> tuple[str, Outcome]:
    """Which of the columns at its site stands for a variant, and how."""
    for name, variant in theirs:
        if variant == ours:
            return name, "same"
    for name, variant in theirs:
        can_compare = ours.ploidy == variant.ploidy or not (ours.ploidy and variant.ploidy)
        if can_compare and _agree(ours, variant.counted, variant.other):
            return name, "same"
    name, variant = theirs[0]
    if len(theirs) == 1 and ours.ploidy == variant.ploidy > 0:
        if _agree(ours, variant.other, variant.counted):
            return name, "turned"
        if "0/1" in (ours.alleles, variant.alleles):  # calls such as 0|1 name no alleles
            return name, "unchecked"
    return name, "other"


def _agree(ours: Variant, counted: str, other: str) -> bool:
    """Whether one pair of alleles fits both, where an empty allele may be any."""
    first, second = {ours.counted, counted} - {""}, {ours.other, other} - {""}
    return len(first) <= 1 and len(second) <= 1 and not first & second


def _notes(found: Mapping[str, tuple[str, Outcome]], known: Variants, new: Variants) -> list[Note]:
    def having(outcome: Outcome) -> list[str]:
        return [name for name, (_, its) in found.items() if its == outcome]

    notes = []
    if other := having("other"):
        pairs = {name: (known[name], new[found[name][0]]) for name in other}
        text = f"{count(len(other), 'variant')} with other alleles than in training: "
        text += _mismatches(pairs, known)
        if len(other) > _MOST_LEFT_OUT * len(found):
            raise InputError(
                f"The genotypes have {text} Export them on the same reference, strand and coding "
                "as for the fit."
            )
        notes.append(Note(f"Counted as missing {text}", True))
    if turned := having("turned"):
        text = f"Turned round {count(len(turned), 'variant')} whose alleles are swapped"
        text += f" since training: {listing(turned)}."
        if unsure := sum(_is_flipped(known[name], known[name]) for name in turned):
            text += f" For the {unsure:,} of A/T or C/G, this assumes the same strand."
        notes.append(Note(text, True))
    if unchecked := having("unchecked"):
        text = f"Calls such as 0|1 name no alleles, so {count(len(unchecked), 'variant')} could"
        notes.append(Note(f"{text} not be aligned. Check that they count the same allele.", True))
    used = Counter(new[theirs].site for theirs, outcome in found.values() if outcome != "other")
    if more := [site for site, columns in used.items() if columns < len(new.by_site[site])]:
        text = f"Training did not have every allele of {count(len(more), 'variant')}"
        notes.append(Note(f"{text}, {listing(more)}. The new ones are not counted.", True))
    return notes


def _mismatches(pairs: Mapping[str, tuple[Variant, Variant]], known: Variants) -> str:
    def shown(variant: Variant, beside: Variant) -> str:
        ploidy = f" of ploidy {variant.ploidy or '?'}" * (variant.ploidy != beside.ploidy)
        return variant.alleles + ploidy

    cases = [
        f"{name!r} is {shown(theirs, ours)} and was {shown(ours, theirs)}"
        for name, (ours, theirs) in list(pairs.items())[:_NAMED]
    ]
    text = "; ".join(cases) + f"; and {len(pairs) - _NAMED:,} more" * (len(pairs) > _NAMED) + "."
    if flipped := sum(_is_flipped(*pair) for pair in pairs.values()):
        text += f" The opposite strand would explain {flipped:,}, but tdg never flips strands."
        if unsure := sum(_is_flipped(variant, variant) for variant in known.values()):
            text += f" A flip would go unseen in the {count(unsure, 'variant')} of A/T or C/G."
    return text


def _is_flipped(ours: Variant, theirs: Variant) -> bool:
    alleles = {ours.counted, ours.other}
    is_dna = all(allele and set(allele) <= set("ACGT") for allele in alleles)
    return is_dna and other_strand(alleles) == {theirs.counted, theirs.other}


@dataclass(frozen=True)
class _Aligning(Rewrite):
    """`turned` has the ploidy of the columns that count the other allele."""

    origins: Mapping[str, tuple[str, ...]]
    turned: Mapping[str, int]
    emptied: frozenset[str]

    def columns(self, batch: pa.RecordBatch, names: list[str]) -> list[pa.Array]:
        return [self._column(batch[self.origins[name][0]], name) for name in names]

    def _column(self, doses: pa.Array, name: str) -> pa.Array:
        if name in self.emptied:
            return pa.nulls(len(doses), doses.type)
        if name in self.turned:
            return pc.subtract(pa.scalar(self.turned[name], doses.type), doses)
        return doses
