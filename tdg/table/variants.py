"""What the number in a genotype's column counts."""

from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

DIPLOID = 2


class Variant(NamedTuple):
    """A dose: the copies of the allele `counted` at a `site`, whose reference allele is `other`.

    The site is a marker's ID, or its chromosome and position. An allele that the file does not
    show is empty. `ploidy` is the greatest possible dose, or 0 if that is not known.
    """

    site: str
    counted: str
    other: str
    ploidy: int = DIPLOID

    @property
    def alleles(self) -> str:
        return f"{self.other or '?'}/{self.counted or '?'}"


@dataclass(frozen=True)
class Variants(Mapping[str, Variant]):
    """The `Variant` of each column in `names`, held as one tuple for each of its fields."""

    names: tuple[str, ...] = ()
    sites: tuple[str, ...] = ()
    counted: tuple[str, ...] = ()
    other: tuple[str, ...] = ()
    ploidy: tuple[int, ...] = ()

    @classmethod
    def of(cls, by_name: Mapping[str, Variant]) -> "Variants":
        return cls(tuple(by_name), *zip(*by_name.values(), strict=True))

    def __getitem__(self, name: str) -> Variant:
        at = self._places[name]
        return Variant(self.sites[at], self.counted[at], self.other[at], self.ploidy[at])

    def __contains__(self, name: object) -> bool:
        return name in self._places

    def __iter__(self) -> Iterator[str]:
        return iter(self.names)

    def __len__(self) -> int:
        return len(self.names)

    def among(self, names: Iterable[str]) -> "Variants":
        places = [self._places[name] for name in names if name in self._places] if self else []
        fields = self.names, self.sites, self.counted, self.other, self.ploidy
        return Variants(*(tuple(map(values.__getitem__, places)) for values in fields))  # type: ignore[arg-type]

    def updated(self, others: Mapping[str, Variant]) -> "Variants":
        """These and the `others`, which count where both have a name."""
        if not self and isinstance(others, Variants):
            return others
        return Variants.of({**self, **others}) if others else self

    def renamed(self, new: Mapping[str, str]) -> "Variants":
        return replace(self, names=tuple(new.get(name, name) for name in self.names))

    @cached_property
    def by_site(self) -> dict[str, list[Variant]]:
        found = defaultdict(list)
        for variant in self.values():
            found[variant.site].append(variant)
        return dict(found)

    @cached_property
    def _places(self) -> dict[str, int]:
        return {name: place for place, name in enumerate(self.names)}


def column_names(ids: Sequence[str], variants: Sequence[Variant]) -> list[str]:
    """Each variant's ID, followed by its counted allele where several variants share that ID."""
    times = Counter(ids)
    pairs = zip(ids, variants, strict=True)
    return [name if times[name] == 1 else f"{name}_{variant.counted}" for name, variant in pairs]
