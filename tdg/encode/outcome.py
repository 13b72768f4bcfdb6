"""How the response column becomes the y of a fit: two labels, a logarithm, or a rate."""

from dataclasses import dataclass, field

import numpy as np
import pyarrow as pa

from tdg.algebra.arrays import Floats, Mask
from tdg.errors import InputError, listing
from tdg.families import FAMILIES, lognormal
from tdg.families.family import Family
from tdg.settings import Columns, Settings
from tdg.table.labels import distinct, spells_missing, spells_number
from tdg.table.numbers import Where, numbers, refuse_infinite


@dataclass(frozen=True)
class Outcome:
    """How to read a response. `size` is its column of trials or exposure, which may be the weight.

    The response is divided by its size unless it `is_ratio`: a proportion or a rate already. It is
    `counted` if it comes from whole events, so that its noise is at least the family's.
    If it has two `labels`, they stand for 0 and 1. `recode` renames its values first.
    `weighting` says what the weights stand for.
    """

    family: str = "gaussian"
    log: bool = False
    size: str | None = None
    labels: tuple[str, ...] = ()
    recode: dict[str, str] = field(default_factory=dict)
    is_ratio: bool = False
    counted: bool = True
    weighting: str = "auto"

    @property
    def distribution(self) -> Family:
        return lognormal.FAMILY if self.log else FAMILIES[self.family]

    @property
    def has_link(self) -> bool:
        return self.distribution.has_link

    @property
    def exposure(self) -> str | None:
        """The column by which a prediction is multiplied, if there is one."""
        return self.size if self.distribution.predicts_totals and not self.is_ratio else None

    @property
    def covers_rows(self) -> bool:
        """Whether an interval is for a new row's response. If not, it is for the row's mean."""
        return self.distribution.covers_rows and not self.is_ratio

    def interval(
        self,
        predictor: Floats,
        margin: Floats,
        prediction: Floats,
        level: float,
        dispersion: Floats | float,
    ) -> tuple[Floats, Floats]:
        """`Family.interval`, for this form of the response."""
        family = self.distribution
        if not self.covers_rows:
            return family.scale.mean(predictor - margin), family.scale.mean(predictor + margin)
        if self.counted:
            return family.interval(predictor, margin, prediction, level, dispersion)
        # An amount that is not whole varies as a count of portions of size φ does.
        lower, upper = family.interval(predictor, margin, prediction / dispersion, level, 1.0)
        return dispersion * lower, dispersion * upper

    def sizes(self, batch: pa.RecordBatch, where: Where) -> Floats:
        """Each row's trials or exposure; NaN where that is missing or zero."""
        if self.size is None:
            return np.ones(batch.num_rows)
        size = numbers(batch[self.size], self.size, where).astype(float)
        refuse_infinite(size[:, None], [self.size], where)
        _refuse(size < 0, size, self.size, where, "It must be zero or more.")
        return np.where(size > 0, size, np.nan)

    def values(self, batch: pa.RecordBatch, name: str, where: Where) -> Floats:
        """y for the response `name`; NaN where missing."""
        y, size = self.numbers(batch[name], name, where), self.sizes(batch, where)
        refuse_infinite(y[:, None], [name], where)
        family, ratio = self.distribution, np.where(np.isnan(size), np.nan, y)
        ratio = ratio if self.is_ratio else ratio / size
        wrong, advice = family.outside(ratio), family.range_advice
        if self.size and not self.is_ratio and (wrong & (y > 0)).any():
            advice = f"It must be from 0 to {self.size!r}. Divide a percentage by 100."
        _refuse(wrong, y, name, where, advice)
        return family.to_fit(ratio)

    def numbers(self, column: pa.Array, name: str, where: Where) -> Floats:
        """The response's column as it stands, with its labels as 0 and 1."""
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


def weights(batch: pa.RecordBatch, name: str | None, where: Where) -> Floats:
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
    return Outcome(
        settings.family, settings.log_response, columns.size, weighting=settings.weighting
    )


def _refuse(wrong: Mask, values: Floats, name: str, where: Where, remedy: str) -> None:
    if wrong.any():
        row = int(wrong.argmax())
        raise InputError(f"{name!r} is {values[row]:g} in {where(row)}. {remedy}")
