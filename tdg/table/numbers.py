"""Arrow columns as floating-point numbers, with a named error for what is not a number."""

import json
from typing import Any, Protocol

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from tdg.algebra.arrays import Floats, Mask
from tdg.errors import InputError
from tdg.table.labels import NO_NUMBER, NOT_AVAILABLE, SPREADSHEET_ERROR

_NUMBER = r"^[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?$|^[+-]?(?i:inf|infinity)$"
_ABSENT = f"^(|(?i:{NOT_AVAILABLE})|{NO_NUMBER}|{SPREADSHEET_ERROR})$"
# Types that are numbers as they stand, by id: for wide data that is far faster than hashing types.
PLAIN_TYPES = {pa.from_numpy_dtype(np.dtype(code)).id for code in "bBhHiIqQfd"}
_SECONDS = {"s": 1.0, "ms": 1e-3, "us": 1e-6, "ns": 1e-9}


class Where(Protocol):
    """From a row of a batch, and perhaps a column, to its place in the user's file."""

    def __call__(self, row: int, column: str = "", /) -> str: ...


def by_number(row: int, column: str = "") -> str:
    """The `Where` of a batch that comes from no file, or whose values were checked before."""
    return f"row {row + 1:,}"


def is_text(kind: pa.DataType) -> bool:
    return bool(
        pa.types.is_string(kind) or pa.types.is_large_string(kind) or pa.types.is_string_view(kind)
    )


def holds_text(kind: pa.DataType) -> bool:
    """Whether a column is text, or a dictionary of it."""
    return is_text(kind.value_type if pa.types.is_dictionary(kind) else kind)


def is_time(kind: pa.DataType) -> bool:
    return bool(pa.types.is_date(kind) or pa.types.is_timestamp(kind) or pa.types.is_duration(kind))


def is_list(kind: pa.DataType) -> bool:
    types = pa.types
    return bool(types.is_fixed_size_list(kind) or types.is_list(kind) or types.is_large_list(kind))


def is_number(kind: pa.DataType) -> bool:
    types = pa.types
    return bool(
        types.is_floating(kind)
        or types.is_integer(kind)
        or types.is_boolean(kind)
        or types.is_decimal(kind)
        or types.is_null(kind)
        or is_time(kind)
    )


def fits_float32(kind: pa.DataType) -> bool:
    """Whether float32 holds every value of this type exactly."""
    if is_list(kind):
        return fits_float32(kind.value_type)
    is_plain = pa.types.is_integer(kind) or pa.types.is_floating(kind) or pa.types.is_boolean(kind)
    return bool(is_plain and (kind.bit_width <= 16 or kind == pa.float32()))


def number_texts(column: pa.Array) -> tuple[pa.Array, Mask, Mask]:
    """Trimmed text, which rows spell a number, and which hold some other word."""
    text = pc.utf8_trim_whitespace(column.cast(pa.large_string())).fill_null("")
    numeric = pc.match_substring_regex(text, _NUMBER).to_numpy(zero_copy_only=False)
    words = text.filter(~numeric).unique()
    absent = pc.is_in(text, words.filter(pc.match_substring_regex(words, _ABSENT)))
    absent = absent.to_numpy(zero_copy_only=False)
    return text, numeric, ~numeric & ~absent


def stray_word(name: str, word: str, place: str) -> InputError:
    return InputError(
        f"The column {name!r} should hold numbers, but {place} has {word!r}. If that stands for "
        f"a missing value, set missing = [{json.dumps(word, ensure_ascii=False)}]. Otherwise "
        "correct it or, if the column is a feature with categories, list it under 'categorical'."
    )


def numbers(column: pa.Array, name: str, where: Where) -> Floats:
    """The column in NumPy, NaN where missing. Dates and times count days since 1970."""
    kind = column.type
    if pa.types.is_dictionary(kind):
        return numbers(column.dictionary_decode(), name, where)
    if is_text(kind):
        text, numeric, stray = number_texts(column)
        if stray.any():
            row = int(stray.argmax())
            raise stray_word(name, text[row].as_py(), where(row, name))
        column = pc.if_else(numeric, pc.utf8_ltrim(text, "+"), None).cast(pa.float64())
    elif is_time(kind):
        column = column.cast(pa.timestamp("s")) if pa.types.is_date(kind) else column
        ticks = column.cast(pa.int64()).to_numpy(zero_copy_only=False)
        return np.asarray(ticks * (_SECONDS[column.type.unit] / 86_400))
    elif not is_number(kind):
        raise InputError(f"The column {name!r} has the type {kind}, which is not numeric.")
    elif not (pa.types.is_floating(kind) or pa.types.is_integer(kind)):
        column = column.cast(pa.float64())
    return np.asarray(column)


def list_numbers(column: pa.Array, name: str, width: int, where: Where) -> Floats:
    """A list column as a rows × `width` matrix; a missing list is a row of NaN."""
    if not is_list(column.type):
        raise InputError(f"The column {name!r} should hold lists of {width:,} numbers.")
    wrong = pc.list_value_length(column).fill_null(width).to_numpy() != width
    if wrong.any():
        raise InputError(
            f"The column {name!r} should hold lists of {width:,} numbers, but "
            f"{where(int(wrong.argmax()), name)} has another length."
        )
    values = numbers(column.flatten(), name, lambda row, _="": where(row // width, name))
    values = values.reshape(-1, width)
    if not column.null_count:
        return values
    full = np.full((len(column), width), np.nan)
    full[column.is_valid().to_numpy(zero_copy_only=False)] = values
    return full


def refuse_infinite(values: Floats, names: Any, where: Where) -> None:
    """Raise for the first infinity in a rows × columns matrix."""
    infinite = np.isinf(values)
    if infinite.any():
        row, column = np.argwhere(infinite)[0]
        raise InputError(
            f"The column {names[column]!r} is infinite in {where(int(row), names[column])}. "
            "Replace the value with a number, or empty it to mark it as missing."
        )
