"""How the response column becomes the y of a fit: two labels, a logarithm, or a rate."""

from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np

from tdg.algebra.arrays import Array
from tdg.errors import InputError, Note, listing
from tdg.families import FAMILIES, lognormal
from tdg.families.family import Family
from tdg.settings import Columns, Settings
from tdg.system import runtime
from tdg.table.labels import distinct, spells_missing, spells_number
from tdg.table.numbers import Where, is_number, numbers, refuse_infinite
from tdg.table.source import Piece, Source

_YES = {"yes", "y", "true", "t", "positive", "pos", "present", "case", "success", "dead", "died"}
_NO = {"no", "n", "false", "f", "negative", "neg", "absent", "control", "failure", "none"}
_MOST_SPELLINGS = 50  # of a response's two labels, before any are recoded


@dataclass(frozen=True)
class Outcome:
    """`size` is the column of trials or exposure, by which the response is divided.

    If the response has two `labels`, they stand for 0 and 1. `recode` renames its values first.
    """

    family: str = "gaussian"
    log: bool = False
    size: str | None = None
    labels: tuple[str, ...] = ()
    recode: dict[str, str] = field(default_factory=dict)

    @property
    def distribution(self) -> Family:
        return lognormal.FAMILY if self.log else FAMILIES[self.family]

    @property
    def has_link(self) -> bool:
        return self.distribution.has_link

    @property
    def exposure(self) -> str | None:
        """The column by which a prediction is multiplied, if there is one."""
        return self.size if self.distribution.predicts_totals else None

    def sizes(self, batch: Any, where: Where) -> Array:
        """Each row's trials or exposure; NaN where that is missing or zero."""
        if self.size is None:
            return np.ones(batch.num_rows)
        size = numbers(batch[self.size], self.size, where).astype(float)
        refuse_infinite(size[:, None], [self.size], where)
        _refuse(size < 0, size, self.size, where, "It must be zero or more.")
        return np.where(size > 0, size, np.nan)

    def values(self, batch: Any, name: str, where: Where) -> Array:
        """y for the response `name`; NaN where missing."""
        y, size = self._numbers(batch[name], name, where), self.sizes(batch, where)
        refuse_infinite(y[:, None], [name], where)
        family = self.distribution
        wrong, advice = family.outside(y / size), family.range_advice
        if self.size and (wrong & (y > 0)).any():
            advice = f"It must be from 0 to {self.size!r}."
        _refuse(wrong, y, name, where, advice)
        return family.to_fit(y / size)

    def _numbers(self, column: Any, name: str, where: Where) -> Array:
        if not self.labels and not self.recode:
            return numbers(column, name, where).astype(float)
        texts, index = distinct(column)
        values = np.full(len(texts), np.nan)
        for i in np.unique(index):
            text = self.recode.get(texts[i] or "", texts[i])
            if text in self.labels:
                values[i] = self.labels.index(text)
            elif text and spells_number(text) and not self.labels:
                values[i] = float(text)
            elif text and not spells_missing(text):
                expected = listing(self.labels) if self.labels else "a number"
                raise InputError(
                    f"The response {name!r} has {text!r} in {where(int((index == i).argmax()))}: "
                    f"expected {expected}. Correct it, or map it under 'recode'."
                )
        return values[index]


def weights(batch: Any, name: str | None, where: Where) -> Array:
    """Those in the column `name`, NaN where missing; or ones."""
    if name is None:
        return np.ones(batch.num_rows)
    w = numbers(batch[name], name, where).astype(float)
    refuse_infinite(w[:, None], [name], where)
    if (w < 0).any():
        raise InputError(
            f"The weight {name!r} is negative in {where(int((w < 0).argmax()))}. "
            "Weights must be zero or more."
        )
    return w


def asked_outcome(settings: Settings, columns: Columns) -> Outcome:
    for name in ("trials", "exposure"):
        if getattr(columns, name) and FAMILIES[settings.family].size_setting != name:
            family = next(key for key, each in FAMILIES.items() if each.size_setting == name)
            raise InputError(f"{name!r} needs the family {family!r}, not {settings.family!r}.")
    return Outcome(settings.family, settings.log_response, columns.size)


def _refuse(wrong: Array, values: Array, name: str, where: Where, remedy: str) -> None:
    if wrong.any():
        row = int(wrong.argmax())
        raise InputError(f"{name!r} is {values[row]:g} in {where(row)}. {remedy}")


def learn_outcome(source: Source, name: str, asked: Outcome) -> tuple[Outcome, list[Note]]:
    """`asked`, with the two labels of the response `name` if it has them."""
    is_yes_no = asked.distribution.has_labels and not asked.size
    is_plain = asked.distribution.is_linear
    if asked.labels or not (
        is_yes_no or (is_plain and not is_number(source.schema.field(name).type))
    ):
        return asked, []
    seen = set().union(*runtime.current().mapper(partial(_spellings, name), source.pieces))
    labels = sorted({asked.recode.get(text, text) for text in seen})
    if all(map(spells_number, labels)):
        if not is_yes_no or all(0 <= float(label) <= 1 for label in labels):
            return asked, []
        labels.sort(key=float)
    elif is_yes_no and len(labels) != 2:
        raise InputError(
            f"The family {asked.family!r} needs two labels, but {name!r} has {listing(labels)}. "
            "Merge them under 'recode'."
        )
    if len(labels) != 2:
        return asked, []
    no, yes = sorted(labels, key=lambda text: (text.casefold() in _YES) - (text.casefold() in _NO))
    text = f"In {name!r}, {yes!r} counts as yes (1) and {no!r} as no (0)."
    return replace(asked, labels=(no, yes)), [Note(text)]


def _spellings(name: str, piece: Piece) -> set[str]:
    seen: set[str] = set()
    for batch in piece.read([name], 1 << 16):
        texts, index = distinct(batch[name])
        seen |= {text for i in np.unique(index) if (text := texts[i]) and not spells_missing(text)}
        if len(seen) > _MOST_SPELLINGS:
            break
    return seen
