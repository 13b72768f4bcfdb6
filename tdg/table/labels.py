"""Labels: the levels of a group column and the categories of a feature.

Every label has one canonical text, so 2020, 2020.0 and "2020" are one level and "01" is another.
"""

import datetime as dt
import math
import re
import unicodedata
from collections import Counter, defaultdict
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from decimal import Decimal
from functools import cached_property
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from tdg.algebra.arrays import Indices
from tdg.errors import InputError, Note, listing

MISSING, UNKNOWN = -1, -2
# What programs write for a missing value. `NO_NUMBER` is one among numbers, but a fair label.
NO_NUMBER = r"[-–—.]|--|(?i:na|n\.a\.|none|nat|-?nan)"
NOT_AVAILABLE = r"NA|\?|\\N|(?i:n/a|#n/a|<na>|null)|NaN|nan|NAN"
SPREADSHEET_ERROR = (
    r"#(DIV/0|VALUE|REF|NUM|NULL|SPILL|CALC|WERT|BEZUG|ZAHL|VALEUR|NOMBRE)!|#(NAME|NOM)\?|#NV"
    r"|#¡(DIV/0|VALOR|REF|NUM)!|#ERROR!|Err:5\d\d|#{4,}"
)
_NO_LABEL = re.compile(f"{NOT_AVAILABLE}|{SPREADSHEET_ERROR}")
_NO_VALUE = re.compile(f"(?i:{NOT_AVAILABLE})|{NO_NUMBER}|{SPREADSHEET_ERROR}")
_SHORT_CODE = 2  # letters; in a longer label, case hardly ever has a meaning
_COMMON = 0.15  # a spelling with this share of the usual one's rows is no slip of the hand
_GENOTYPE = re.compile(r"(?=(?i:([a-z])\1)+$)(?=.*[A-Z][a-z]).*")  # Aa, AaBB
# Marks that can be left out without changing a label: not those of 1.5, -1, 1-2, A- or <5.
_PUNCTUATION = re.compile(
    r"[\s_'’\"!?*()\u00ad\u200b-\u200d\ufeff]|(?<!\d)[,;:/]|[.,;:/。](?!\d)|(?<=[^\W\d])[-–](?=\w)"
)
_WHOLE = re.compile(r"(0|-?[1-9]\d*)\.0+")
_MIDNIGHT = re.compile(r"(\d{4}-\d\d-\d\d)[ T]00:00:00(\.0+)?")
_PARSERS: dict[str, Any] = {
    "text": str,
    "integer": int,
    "number": float,
    "boolean": "true".__eq__,
    "date": dt.date.fromisoformat,
    "datetime": dt.datetime.fromisoformat,
}


def label_text(value: Any) -> str | None:
    """The canonical text of a label, or None for a missing one."""
    if value is None:
        return None
    if isinstance(value, bool | np.bool_):
        return "true" if value else "false"
    if isinstance(value, float | np.floating | Decimal):
        if math.isnan(value):
            return None
        return str(int(value)) if math.isfinite(value) and value == int(value) else str(value)
    text = value.decode(errors="replace") if isinstance(value, bytes) else str(value)
    text = unicodedata.normalize("NFC", text.strip())
    if short := _WHOLE.fullmatch(text) or _MIDNIGHT.fullmatch(text):
        return short[1]
    return text or None


def spells_missing(text: str | None) -> bool:
    return text is not None and bool(_NO_LABEL.fullmatch(text))


def spells_no_number(text: str | None) -> bool:
    """Whether a text is a missing value where the others are numbers, as `.` and `None` are."""
    return text is not None and bool(_NO_VALUE.fullmatch(text))


def spells_number(text: str | None) -> bool:
    try:
        return text is not None and not math.isnan(float(text))
    except ValueError:
        return False


def distinct(column: pa.Array) -> tuple[list[str | None], Indices]:
    """The canonical text of each distinct value of an Arrow array, and each row's index there."""
    if not pa.types.is_dictionary(column.type):
        column = pc.dictionary_encode(column)
    values = column.dictionary
    if pa.types.is_floating(values.type):
        values = values.to_numpy(zero_copy_only=False)  # float32 0.1 prints as 0.1 from NumPy
    else:
        values = values.to_pylist()
    texts = [*map(label_text, values), None]
    return texts, column.indices.cast(pa.int32()).fill_null(len(values)).to_numpy()


@dataclass(frozen=True)
class Labels:
    """A column's levels in sorted order. `aliases` maps other spellings to their level."""

    name: str
    texts: tuple[str, ...]
    kind: str
    aliases: dict[str, str]

    def __len__(self) -> int:
        return len(self.texts)

    @cached_property
    def values(self) -> list[Any]:
        """The levels with the type that they had in the data."""
        return [_PARSERS[self.kind](text) for text in self.texts]

    @cached_property
    def _codes(self) -> tuple[dict[str, int], dict[str, int]]:
        exact = {text: code for code, text in enumerate(self.texts)}
        exact |= {old: exact[new] for old, new in self.aliases.items() if new in exact}
        folded: dict[str, int] = {}
        for text, code in exact.items():
            key = text.casefold()
            folded[key] = code if folded.get(key, code) == code else UNKNOWN
        return exact, folded

    def code(self, text: str | None) -> int:
        """The index of a level, ignoring case where that is unambiguous; MISSING or UNKNOWN."""
        if text is None:
            return MISSING
        exact, folded = self._codes
        if text in exact:
            return exact[text]
        if spells_missing(text) or (spells_no_number(text) and self._are_numbers):
            return MISSING
        return folded.get(text.casefold(), UNKNOWN)

    @cached_property
    def _are_numbers(self) -> bool:
        return all(map(spells_number, self.texts))

    @cached_property
    def _unpadded(self) -> dict[str | None, int]:
        """The level that a whole number stands for, where only one does: 7 for "007"."""
        numbers = [(text.lstrip("0") or "0") if text.isdecimal() else None for text in self.texts]
        times = Counter(numbers)
        return {text: code for code, text in enumerate(numbers) if text and times[text] == 1}

    def with_like_zeros(self, digits: str) -> str:
        """A whole number with leading zeros as these levels have them, where they show that."""
        widths = self._widths
        if len(widths) == 1 and self._is_padded:
            return str(int(digits)).zfill(*widths)
        is_bare = not self._is_padded and (len(widths) > 1 or self.kind == "integer")
        return str(int(digits)) if is_bare or str(int(digits)) in self._codes[0] else digits

    @cached_property
    def _widths(self) -> set[int]:
        return {len(text) for text in self.texts if text.isdecimal()}

    @cached_property
    def _is_padded(self) -> bool:
        return any(text.isdecimal() and text != str(int(text)) for text in self.texts)

    def codes(self, column: pa.Array) -> Indices:
        texts, rows = distinct(column)
        return np.asarray(self.codes_of(texts, column.type)[rows])

    def codes_of(self, texts: Sequence[str | None], arrow_type: pa.DataType) -> Indices:
        """Those of the canonical `texts` of a column's values."""
        codes = np.array([self.code(text) for text in texts])
        if _kind(arrow_type) == "integer":  # it has lost the leading zeros that text had
            for place in np.flatnonzero(codes == UNKNOWN):
                codes[place] = self._unpadded.get(texts[int(place)], UNKNOWN)
        return codes

    def require(self, value: Any) -> int:
        """The index of a level that a person named."""
        code = self.code(label_text(value))
        if code < 0:
            raise InputError(
                f"{self.name!r} has no level {value!r}. Its levels are {listing(self.texts, 12)}."
            )
        return code

    def with_levels(self, texts: list[str]) -> "Labels":
        """These levels and the new ones, sorted again."""
        every = [*self.texts, *texts]
        return Labels(self.name, sorted_texts(every), _kind_holding(self.kind, every), self.aliases)


def learn_labels(
    name: str,
    arrow_type: pa.DataType,
    counts: Mapping[str, int],
    recode: Mapping[str, str],
    case: str,
) -> tuple[Labels, list[Note]]:
    """The levels of a column from the row count of each canonical text."""
    renames = {label_text(old) or "": label_text(new) or "" for old, new in recode.items()}
    if "" in renames.values():
        raise InputError(f"'recode' gives a level of {name!r} an empty name. Give it a name.")
    renamed: dict[str, int] = defaultdict(int)
    for text, rows in counts.items():
        renamed[renames.get(text, text)] += rows
    merged, notes = _merge_case(name, renamed, case)
    if absent := [old for old in renames if old not in counts]:
        notes.append(Note(f"'recode' names {listing(absent)}, not found in {name!r}.", True))
    aliases = merged | {old: merged.get(new, new) for old, new in renames.items()}
    texts = [text for text in renamed if text not in merged]
    notes += _lookalikes(name, sorted(texts, key=lambda text: (-renamed[text], text)))
    return Labels(
        name, sorted_texts(texts), _kind_holding(_kind(arrow_type), texts), aliases
    ), notes


def _merge_case(
    name: str, counts: Mapping[str, int], case: str
) -> tuple[dict[str, str], list[Note]]:
    """Map stray spellings to the usual one, unless case has a meaning in this column.

    It has one if two spellings of a short code are both common, or one is a genotype like Aa.
    """
    labels = sorted(counts, key=lambda text: (-counts[text], text))
    merged = _variants(labels, str.casefold) if case != "keep" else {}
    if not merged:
        return {}, []
    has_genotype = any(map(_GENOTYPE.fullmatch, [*merged, *merged.values()]))
    has_codes = any(
        len(other) <= _SHORT_CODE and counts[other] > _COMMON * counts[usual]
        for other, usual in merged.items()
    )
    if case == "auto" and (has_genotype or has_codes):
        apart = listing([f"{other}/{usual}" for other, usual in merged.items()])
        text = f"In {name!r}, {apart} differ only in case and were kept apart."
        return {}, [Note(f"{text} label_case='merge' joins them.", not has_genotype)]
    text = f"In {name!r}, {listing(list(merged))} differed from a commoner label only in case"
    return merged, [Note(f"{text} and joined it. label_case='keep' keeps them apart.", True)]


def _lookalikes(name: str, labels: Sequence[str]) -> list[Note]:
    """A warning of `labels`, the commonest first, that differ only in punctuation or width."""

    def bare(text: str) -> str:
        return _PUNCTUATION.sub("", unicodedata.normalize("NFKC", text).casefold()) or text

    alike = _variants(labels, bare).items()
    pairs = [(other, usual) for other, usual in alike if other.casefold() != usual.casefold()]
    if not pairs:
        return []
    others, usuals = zip(*pairs, strict=True)
    text = (
        f"In {name!r}, {listing(others)} differed from {listing(usuals)} only in punctuation, "
        "spaces or the width of letters, and stayed apart."
    )
    return [Note(f"{text} If they are one label, correct the data or use 'recode'.", True)]


def _variants(labels: Sequence[str], key: Callable[[str], str]) -> dict[str, str]:
    """For each label that has the `key` of an earlier one, the first of those."""
    first: dict[str, str] = {}
    return {text: usual for text in labels if (usual := first.setdefault(key(text), text)) != text}


def sorted_texts(texts: list[str]) -> tuple[str, ...]:
    if all(map(spells_number, texts)):
        return tuple(sorted(texts, key=lambda text: (float(text), text)))
    return tuple(sorted(texts))


def _kind(arrow_type: pa.DataType) -> str:
    if pa.types.is_dictionary(arrow_type):
        return _kind(arrow_type.value_type)
    if pa.types.is_boolean(arrow_type):
        return "boolean"
    if pa.types.is_date(arrow_type):
        return "date"
    if pa.types.is_timestamp(arrow_type):
        return "datetime"
    is_number = pa.types.is_integer(arrow_type) or pa.types.is_floating(arrow_type)
    return "integer" if is_number else "text"


def _kind_holding(kind: str, texts: list[str]) -> str:
    """`kind`, or the next wider one, such that every text survives the round trip."""
    for wider in (kind, "number") if kind == "integer" else (kind,):
        try:
            if all(label_text(_PARSERS[wider](text)) == text for text in texts):
                return wider
        except ValueError:
            continue
    return "text"
