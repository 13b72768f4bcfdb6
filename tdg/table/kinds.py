"""What a numeric feature stands for, and new rows read as what it stood for in training."""

from collections.abc import Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from tdg.algebra.arrays import Floats, Mask
from tdg.errors import InputError
from tdg.table.dates import text_days
from tdg.table.numbers import Where, is_text, is_time, number_texts, numbers

# For each kind: what the column held, and how to write it.
_HELD = {
    "number": ("numbers", "Give a plain number such as -1.5, or leave it empty."),
    "boolean": ("true or false", "Write true or false, or 1 or 0."),
    "date": ("dates", "Write them as YYYY-MM-DD."),
    "month": ("months", "Write them as YYYY-MM."),
    "time": ("times of day", "Write them as HH:MM or HH:MM:SS."),
    "duration": ("durations", "Give them as durations, in Parquet or a frame: units are unknown."),
}
_TRUE, _FALSE = ["true", "yes"], ["false", "no"]
_DAYS_TO_YEAR_10000 = 2_932_897


def kind_of(arrow_type: pa.DataType) -> str:
    """The kind of a column that has a numeric type."""
    if pa.types.is_boolean(arrow_type):
        return "boolean"
    if pa.types.is_duration(arrow_type):
        return "duration"
    return "date" if is_time(arrow_type) else "number"


def spelled_kind(texts: Sequence[str], kinds: Sequence[str]) -> str | None:
    """The first of `kinds`, among date, month and time, that all of the `texts` spell."""
    column = pa.array(texts, pa.string())
    return next((kind for kind in kinds if not np.isnan(text_days(column, kind)).any()), None)


def numbers_of_kind(column: pa.Array, kind: str, name: str, where: Where) -> Floats:
    """The column as `numbers` gives one of that `kind`. Only what is certain is converted.

    A number is never taken for a date: it may count days from 1900, 1904, 1960 or 1970.
    """
    if pa.types.is_dictionary(column.type):
        column = column.dictionary_decode()
    if pa.types.is_time(column.type):
        column = column.cast(pa.string())
    if is_text(column.type):
        values, wrong = _from_text(column, kind, name, where)
    else:
        values, found = numbers(column, name, where), kind_of(column.type)
        if found == kind or {found, kind} in ({"number", "boolean"}, {"date", "month"}):
            return values
        wrong = ~np.isnan(values)
    if wrong.any():
        row, (held, remedy) = int(wrong.argmax()), _HELD[kind]
        raise InputError(
            f"The column {name!r} held {held} in training, but {where(row, name)} has "
            f"{str(column[row].as_py())!r}. {remedy}"
        )
    return values


def _from_text(column: pa.Array, kind: str, name: str, where: Where) -> tuple[Floats, Mask]:
    """The values, and which rows hold something else than such a value or a missing one."""
    text, numeric, stray = number_texts(column)
    if kind in ("number", "boolean"):
        values = np.array(numbers(pc.if_else(numeric, text, None), name, where))
        for value, words in enumerate(map(pa.array, (_FALSE, _TRUE)) if kind == "boolean" else ()):
            values[pc.is_in(pc.utf8_lower(text), words).to_numpy(zero_copy_only=False)] = value
    else:
        values = np.full(len(text), np.nan) if kind == "duration" else text_days(text, kind)
    return values, (numeric | stray) & np.isnan(values)


def shown(value: float, kind: str) -> str:
    """A value as the user knows it."""
    if kind in ("date", "month") and abs(value) < _DAYS_TO_YEAR_10000:
        return str(np.datetime64(round(value * 86_400), "s").astype("datetime64[D]"))
    if kind == "time" and 0 <= value < 1:
        return str(np.datetime64(round(value * 86_400), "s")).partition("T")[2]
    return f"{value:.15g}" if value == round(value) else f"{value:.7g}"
