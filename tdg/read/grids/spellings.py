"""What a cell of text spells: nothing, a number in some convention, a date or a word."""

from collections.abc import Iterable
from enum import IntEnum, auto

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from tdg.algebra.arrays import Array, Mask
from tdg.table.dates import DOUBTFUL, parse_dates
from tdg.table.labels import NO_NUMBER, NOT_AVAILABLE, SPREADSHEET_ERROR

STORED = "\x01"  # precedes a workbook's number, whose decimal mark is beyond doubt; not in XML
GAPS = " '’\u00a0\u202f\u2009"  # separate thousands whatever the decimal mark is


class Spelling(IntEnum):
    WORD = 0
    EMPTY = auto()
    DECLARED = auto()  # listed under `missing`
    ERROR = auto()  # #DIV/0!
    ABSENT = auto()  # NA
    DASH = auto()  # None, -: missing among numbers, but a fair label among words
    PADDED = auto()  # 007
    INTEGER = auto()
    LONG = auto()  # exact as int64, but not as float64
    HUGE = auto()
    SPACED = auto()  # 1 234
    FLOAT = auto()  # 1e-5, inf
    ONE_POINT = auto()  # 1.234
    ONE_COMMA = auto()  # 1,234
    POINT = auto()  # 1.5
    COMMA = auto()  # 5,1
    PAIR = auto()  # 1,5: rising digits, so it may also be two ticked choices
    GROUPED_POINT = auto()  # 1,234.5
    GROUPED_COMMA = auto()  # 1.234,5
    COMMAS = auto()  # 1,234,567
    POINTS = auto()  # 1.234.567
    CHOICES = auto()  # 1,2,5
    BOOLEAN = auto()
    DATE = auto()
    TIME = auto()
    ZONED = auto()
    LOCAL_DATE = auto()  # 01/02/2024
    AMOUNT = auto()  # $5, 5%, (5), 5-


S = Spelling
NUMBERS = {spelling for spelling in S if S.PADDED <= spelling <= S.POINTS}
VALUES = {spelling for spelling in S if spelling >= S.PADDED}
TIME_TYPES = {S.DATE: pa.date32(), S.TIME: pa.timestamp("us"), S.ZONED: pa.timestamp("us", "UTC")}

_SIGN, _LEAD, _POWER = "[-+−]?", r"[-+−]?[1-9]\d{0,2}", r"([eE][-+−]?\d+)"
_DATE, _TIME = r"\d{4}-\d\d-\d\d", r"[ T]\d\d:\d\d(:\d\d(\.\d{1,6})?)?"
_CURRENCY, _DIGITS = r"\s?[%\p{Sc}]\s?", r"\d[\d.,]*"
# The first match counts. The commonest spellings come as early as they can.
_PATTERNS = {
    S.POINT: rf"{_SIGN}((0|[1-9]\d{{3,}})?\.\d+|[1-9]\d*\.(\d?\d?|\d{{4,}})|0\.|\d+\.\d*{_POWER})",
    S.INTEGER: rf"{_SIGN}(0|[1-9]\d{{0,14}})",
    S.EMPTY: "",
    S.PADDED: rf"{_SIGN}0\d+([.,]\d*)?",
    S.ONE_POINT: rf"{_LEAD}\.\d{{3}}",
    S.ONE_COMMA: rf"{_LEAD},\d{{3}}",
    S.PAIR: "|".join(f"{digit},[{digit + 1}-9]" for digit in range(1, 9)),
    S.COMMA: rf"{_SIGN}\d*,\d+{_POWER}?",
    S.FLOAT: rf"{STORED}-?\d+(\.\d+)?{_POWER}?|{_SIGN}(\.?\d+{_POWER}|(?i:inf|infinity))",
    S.ABSENT: NOT_AVAILABLE,
    S.ERROR: SPREADSHEET_ERROR,
    S.DASH: NO_NUMBER,
    S.LONG: rf"{_SIGN}\d{{16,18}}",
    S.HUGE: rf"{_SIGN}\d+",
    S.SPACED: rf"{_LEAD}([{GAPS}]\d{{3}}){{1,4}}",
    S.GROUPED_POINT: rf"{_LEAD}(,\d\d)*([,{GAPS}]\d{{3}})+\.\d+",
    S.GROUPED_COMMA: rf"{_LEAD}([.{GAPS}]\d{{3}})+,\d+",
    S.COMMAS: rf"{_LEAD}((,\d{{3}}){{1,3}}|(,\d\d){{1,5}}),\d{{3}}",
    S.POINTS: rf"{_LEAD}(\.\d{{3}}){{2,4}}",
    S.CHOICES: r"\d\d?(,\d\d?){2,}",
    S.BOOLEAN: "(?i:true|false)",
    S.DATE: _DATE,
    S.TIME: _DATE + _TIME,
    S.ZONED: rf"{_DATE}{_TIME}(Z|[-+]\d\d(:?\d\d)?)",
    S.LOCAL_DATE: DOUBTFUL,
    S.AMOUNT: rf"{_SIGN}({_CURRENCY}-?{_DIGITS}|{_DIGITS}({_CURRENCY}|-))|\({_DIGITS}\)",
}


_SAMPLED_CELLS = 4096  # show whether cells repeat enough for a dictionary to save time


def classify(cells: pa.Array) -> Array:
    """The `Spelling` of each trimmed cell."""
    sample = cells.take(np.arange(0, len(cells), 1 + len(cells) // _SAMPLED_CELLS))
    if 2 * len(sample.unique()) > len(sample):
        return _classify(cells)
    encoded = cells.dictionary_encode()
    return np.asarray(_classify(encoded.dictionary)[encoded.indices.to_numpy()])


def _classify(cells: pa.Array) -> Array:
    texts, spellings, places = cells, np.zeros(len(cells), np.uint8), np.arange(len(cells))
    for spelling, pattern in _PATTERNS.items():
        found = _matches(texts, f"^(?:{pattern})$")
        if found.any():
            spellings[places[found]] = spelling
            if (kind := TIME_TYPES.get(spelling)) and not _fits(texts.filter(found), kind):
                spellings[places[found]] = S.WORD  # one is 30 February; each is tried again below
            texts, places = texts.filter(~found), places[~found]
    places = np.flatnonzero(among(spellings, {S.WORD, S.LOCAL_DATE}))
    places = places[_matches(cells.take(places), r"\d{4}")]
    if len(places):
        dates = parse_dates(cells.take(places))
        found = ~np.isnat(dates.values)
        kinds = np.select([dates.zoned, dates.timed], [S.ZONED, S.TIME], S.DATE)
        spellings[places[found]] = kinds[found]
    return spellings


def _matches(texts: pa.Array, pattern: str) -> Mask:
    return np.asarray(pc.match_substring_regex(texts, pattern))


def among(spellings: Array, wanted: Iterable[Spelling]) -> Mask:
    return np.asarray(np.isin(np.arange(len(S)), list(wanted))[spellings])


def _fits(texts: pa.Array, kind: pa.DataType) -> bool:
    try:
        texts.cast(kind)
    except pa.ArrowInvalid:
        return False
    return True
