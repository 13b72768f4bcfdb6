"""The setting `ordered`: where the levels of a group column lie on a line."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np
import pyarrow as pa

from tdg.algebra.arrays import Floats
from tdg.errors import InputError, Note, listing
from tdg.table.dates import text_days
from tdg.table.labels import Labels, distinct, label_text, spells_number
from tdg.table.names import Header
from tdg.table.source import Source

_QUARTERS = (r"(?P<year>\d{4})[- ]?Q(?P<quarter>[1-4])", r"Q(?P<quarter>[1-4])[- ](?P<year>\d{4})")
_YEAR, _MONTH = r"((?:19|20)\d\d)", r"(0[1-9]|1[0-2])"
# Spellings that only an order takes for dates. As numbers, 202412 and 202501 would be 89 apart.
_RESPELLED = {
    "date": {rf"^{_YEAR}{_MONTH}(\d\d)$": r"\1-\2-\3"},
    "month": {rf"^{_YEAR}[M/]?{_MONTH}$": r"\1-\2", r"^([A-Za-z]{3,9})[- ](\d{4})$": r"1 \1 \2"},
}
_SCALES = ("date", "month", "quarter", "number")
_NUMBER = re.compile(r"(?:(?<![\w%])(?<![\d%] )-)?\d+(?:\.\d+)?")  # in 18-29, 29 has no sign
_THOUSANDS = re.compile(r"(?<=\d),(?=\d{3}(?!\d))")
_BELOW = re.compile(r"<|≤|under|below|less|up to|younger|-inf", re.IGNORECASE)
_RANGE_WORDS = re.compile(
    r"\b(under|below|less|up|younger|over|above|more|older|plus|than|to|and|or|inf)\b"
    r"|(?<=\d)(st|nd|rd|th)\b"
)


@dataclass(frozen=True)
class Order:
    """The levels of the group column `mode` spell a `scale`, or else are `labels` a step apart."""

    mode: int
    scale: str
    labels: tuple[str, ...] = ()

    def positions(self, texts: Sequence[str]) -> Floats:
        """NaN for a level that has no place in this order."""
        if self.labels:
            places = {text: float(place) for place, text in enumerate(self.labels)}
            return np.array([places.get(text, np.nan) for text in texts])
        if self.scale == "number":
            values = np.array([float(text) if spells_number(text) else np.nan for text in texts])
            return np.where(np.isfinite(values), values, np.nan)
        if self.scale == "quarter":
            found = (re.fullmatch(_QUARTERS[text[0] in "qQ"], text.upper()) for text in texts)
            return np.array(
                [4 * int(m["year"]) + int(m["quarter"]) if m else np.nan for m in found]
            )
        for pattern, plain in _RESPELLED[self.scale].items():
            texts = [re.sub(pattern, plain, text) for text in texts]
        return np.asarray(text_days(pa.array(texts, pa.string()), self.scale))


def natural_order(mode: int, labels: Labels) -> Order | None:
    """The order of levels that are all numbers, dates, months or quarters, and all differ."""
    for order in (Order(mode, scale) for scale in _SCALES):
        positions = order.positions(labels.texts)
        if not np.isnan(positions).any() and len(np.unique(positions)) == len(labels):
            return order
    return None


def learn_orders(
    source: Source, groups: Sequence[Labels], asked: Mapping[str, Sequence[Any]], notes: list[Note]
) -> tuple[Order, ...]:
    """The order of each group column that is `asked` for, with its stated labels or none."""
    header = Header([labels.name for labels in groups], "'groups'")
    stated = {header.names.index(header.find(k, "in 'ordered'")): v for k, v in asked.items()}
    return tuple(_order(source, t, groups[t], stated[t], notes) for t in sorted(stated))


def _order(
    source: Source, mode: int, labels: Labels, stated: Sequence[Any], notes: list[Note]
) -> Order:
    """The `stated` order; else the levels' natural one, the column's own, or that of bands."""
    if not stated and (order := natural_order(mode, labels)):
        return order
    given = [label_text(level) or "" for level in stated] or _categories(source, labels.name)
    texts = [labels.texts[code] if (code := labels.code(text)) >= 0 else text for text in given]
    if stated and len(set(texts)) < len(texts):
        raise InputError(f"'ordered' names a level of {labels.name!r} twice. Name each once.")
    if not stated:  # a category without rows may be no level at all
        texts = [text for text in dict.fromkeys(texts) if text in labels.texts] or _bands(labels)
        notes.append(Note(f"The order of {labels.name!r} is {listing(texts, 12)}."))
    if lacking := [text for text in labels.texts if text not in texts]:
        raise InputError(f"'ordered' lacks {listing(lacking)} among the levels of {labels.name!r}.")
    return Order(mode, "labels", tuple(texts))


def _categories(source: Source, name: str) -> list[str]:
    """The labels of a column whose type gives their order, as an ordered factor's does."""
    if not getattr(source.schema.field(name).type, "ordered", False):
        return []
    column = next(iter(source.pieces[0].read([name], 1)))[name]
    return [text for text in distinct(column)[0] if text]


def _bands(labels: Labels) -> list[str]:
    """Labels such as "<18", "18-29" and "65+", by the number that each begins with.

    They must not overlap, nor differ in their unit, as "6 months" and "1 year" do.
    """
    ends = {text: _ends(text) for text in labels.texts}
    bands = sorted(ends, key=ends.__getitem__)
    words = (re.findall(r"[^\W\d_]+", _RANGE_WORDS.sub("", text.lower())) for text in bands)
    units = {frozenset(word.removesuffix("s") for word in own) for own in words}
    are_apart = all(ends[a][1] <= ends[b][0] and ends[a] != ends[b] for a, b in pairwise(bands))
    if len(units) > 1 or not are_apart:
        example = ", ".join(f'"{text}"' for text in labels.texts[:2])
        raise InputError(
            f"The levels of {labels.name!r} are no numbers or dates, so state their order, as in "
            f"ordered = {{{labels.name} = [{example}, ...]}}."
        )
    return bands


def _ends(band: str) -> tuple[float, float]:
    """The least and the greatest value that a band names, or NaN if it is none."""
    bare = band if band.startswith(("(", "[")) else _THOUSANDS.sub("", band)
    numbers = [float(number) for number in _NUMBER.findall(bare)]
    if not 1 <= len(numbers) <= 2:
        return np.nan, np.nan
    if band.startswith(">"):
        return numbers[0], np.inf
    return -np.inf if _BELOW.search(band) else numbers[0], max(numbers)


def steps(positions: Floats, known: Floats) -> Floats:
    """`positions` in usual steps between the `known` ones, and zero at the last of those."""
    gaps = np.diff(np.sort(known))
    return np.asarray((positions - known.max()) / (np.median(gaps) if len(gaps) else 1.0))
