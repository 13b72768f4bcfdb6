"""Labels: the levels of a group column and the categories of a feature.

Every label has one canonical text, so 2020, 2020.0 and "2020" are one level and "01" is another.
"""

import datetime as dt
import math
import re
import unicodedata
from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass
from decimal import Decimal
from functools import cached_property
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from tdg.algebra.arrays import Array
from tdg.errors import InputError, Note, listing

MISSING, UNKNOWN = -1, -2
# What programs write for a missing value. "None" and "-" are fair labels, and are not among them.
NOT_AVAILABLE = r"NA|\?|\\N|(?i:n/a|#n/a|<na>|null)|NaN|nan|NAN"
SPREADSHEET_ERROR = (
    r"#(DIV/0|VALUE|REF|NUM|NULL|SPILL|CALC|WERT|BEZUG|ZAHL|VALEUR|NOMBRE)!|#(NAME|NOM)\?|#NV"
    r"|#¡(DIV/0|VALOR|REF|NUM)!|#ERROR!|Err:5\d\d|#{4,}"
)
_NO_LABEL = re.compile(f"{NOT_AVAILABLE}|{SPREADSHEET_ERROR}")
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


def distinct(column: Any) -> tuple[list[str | None], Array]:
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
        return exact[text] if text in exact else folded.get(text.casefold(), UNKNOWN)

    def codes(self, column: Any) -> Array:
        texts, rows = distinct(column)
        codes: Array = np.array([self.code(text) for text in texts])[rows]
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
        return Labels(self.name, _sorted(every), _kind_holding(self.kind, every), self.aliases)


def learn_labels(
    name: str, arrow_type: Any, counts: Mapping[str, int], recode: Mapping[str, str], case: str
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
    return Labels(name, _sorted(texts), _kind_holding(_kind(arrow_type), texts), aliases), notes


def _merge_case(
    name: str, counts: Mapping[str, int], case: str
) -> tuple[dict[str, str], list[Note]]:
    """Map stray spellings to the usual one. Short codes in common use (Aa, aa) stay apart."""
    spellings = defaultdict(list)
    for text in sorted(counts, key=lambda text: (-counts[text], text)):
        spellings[text.casefold()].append(text)
    merged, apart = {}, []
    for usual, *others in spellings.values() if case != "keep" else ():
        for other in others:
            if case == "auto" and len(other) <= 2 and counts[other] > 0.15 * counts[usual]:
                apart.append(f"{other}/{usual}")
            else:
                merged[other] = usual
    notes = []
    if merged:
        text = f"In {name!r}, {listing(list(merged))} differed from a commoner label only in case"
        notes.append(Note(f"{text} and joined it. label_case='keep' keeps them apart.", True))
    if apart:
        text = f"In {name!r}, {listing(apart)} differ only in case and were kept apart."
        notes.append(Note(f"{text} label_case='merge' joins them.", True))
    return merged, notes


def _sorted(texts: list[str]) -> tuple[str, ...]:
    try:
        if all(not math.isnan(float(text)) for text in texts):
            return tuple(sorted(texts, key=lambda text: (float(text), text)))
    except ValueError:
        pass
    return tuple(sorted(texts))


def _kind(arrow_type: Any) -> str:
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
