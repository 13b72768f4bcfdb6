"""Dates and times in text, in the spellings that can be read in one way only.

The year has four digits, and either comes first or stands beside the month's English name.
03/04/2019 is never read: its meaning would depend on the rows that happen to come with it.
"""

from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from tdg.algebra.arrays import Array, Floats, Indices, Mask

_MONTHS = ["jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec"]
_NAME = (
    "jan(?:uary)?|feb(?:ruary)?|mar(?:ch)?|apr(?:il)?|may|june?|july?|aug(?:ust)?"
    "|sep(?:t|tember)?|oct(?:ober)?|nov(?:ember)?|dec(?:ember)?"
)
_DAY, _GAP = r"(\d\d?)(?:st|nd|rd|th)?", "[-./, ]"
_WEEKDAY = r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*[., ]+)?"
_TO_YEAR_FIRST = {
    rf"^{_WEEKDAY}{_DAY}{_GAP}*({_NAME}){_GAP}*(\d{{4}})": r"\3-\2-\1",
    rf"^{_WEEKDAY}({_NAME}){_GAP}*{_DAY}{_GAP}+(\d{{4}})": r"\3-\1-\2",
    r"^(\d{4})年(\d\d?)月(\d\d?)日": r"\1-\2-\3",
}
_CLOCK = r"(?P<hour>\d\d?):(?P<minute>\d\d)(?::(?P<second>\d\d(?:\.\d+)?))? ?(?P<half>[ap]m)?"
_ZONE = r"(?P<zone>z|utc|gmt|(?:utc|gmt)?(?P<sign>[-+])(?P<hours>\d\d):?(?P<minutes>\d\d)?)"
_MOMENT = (
    rf"^(?P<year>\d{{4}})[-./ ](?P<month>\d\d?|{_NAME})[-./ ](?P<day>\d\d?)"
    rf"(?:(?:[t:]|,? +){_CLOCK} ?{_ZONE}?)?$"
)
# Dates that are there to see, but whose order of day and month, or whose century, is in doubt.
DOUBTFUL = r"(\d\d?[-./]\d\d?|\d\d?[-./ ]\pL{3,9}|\pL{3,9} \d\d?),? ?[-./ ](\d\d){1,2}( \d.*)?"


@dataclass(frozen=True)
class Dates:
    """`values` are datetime64[us], NaT for what is no date, and in UTC where `zoned`."""

    values: Array
    timed: Mask
    zoned: Mask


def parse_dates(texts: pa.Array) -> Dates:
    """The dates in an Arrow array of trimmed text."""
    texts = pc.utf8_lower(texts)
    for pattern, order in _TO_YEAR_FIRST.items():
        texts = pc.replace_substring_regex(texts, pattern, order)
    parts = _parts(texts, _MOMENT)
    named = pc.index_in(pc.utf8_slice_codeunits(parts["month"], 0, 3), pa.array(_MONTHS))
    month = _whole(pc.coalesce(pc.add(named, 1).cast(pa.string()), parts["month"]))
    start = ((_whole(parts["year"]) - 1970) * 12 + month - 1).astype("datetime64[M]")
    day = start.astype("datetime64[D]") + (_whole(parts["day"]) - 1).astype("timedelta64[D]")
    seconds = _seconds(parts)
    valid = (month >= 1) & (month <= 12) & (day.astype(start.dtype) == start) & ~np.isnan(seconds)
    offset = 3600 * _whole(parts["hours"]) + 60 * _whole(parts["minutes"])
    seconds -= np.where(_is(parts["sign"], "-"), -offset, offset)
    values = day + np.rint(np.nan_to_num(seconds) * 1e6).astype("timedelta64[us]")
    values[~valid] = np.datetime64("NaT", "us")
    return Dates(values, ~_is(parts["hour"], ""), ~_is(parts["zone"], ""))


def text_days(texts: pa.Array, kind: str) -> Floats:
    """Days since 1970 for a "date" or a "month", since midnight for a "time"; NaN for others."""
    if kind == "time":
        parts = _parts(pc.utf8_lower(texts), f"^{_CLOCK}$")
        return np.where(_is(parts["hour"], ""), np.nan, _seconds(parts) / 86_400)
    if kind == "month":
        texts = pc.replace_substring_regex(texts, r"^(\d{4}-\d\d)$", r"\1-01")
    return np.asarray((parse_dates(texts).values - np.datetime64(0, "us")) / np.timedelta64(1, "D"))


def _parts(texts: pa.Array, pattern: str) -> dict[str, pa.Array]:
    """Each named group's text, which is empty where it or the whole pattern does not match."""
    found = pc.extract_regex(texts.cast(pa.string()), pattern)
    return {f.name: part.fill_null("") for f, part in zip(found.type, found.flatten(), strict=True)}


def _seconds(parts: dict[str, pa.Array]) -> Floats:
    """Since midnight: zero without a time, NaN for an impossible one."""
    hour, minute, second = _whole(parts["hour"]), _whole(parts["minute"]), _real(parts["second"])
    twelve = ~_is(parts["half"], "")
    valid = (hour <= np.where(twelve, 12, 23)) & (minute < 60) & (second < 60)
    hour = np.where(twelve, hour % 12 + 12 * _is(parts["half"], "pm"), hour)
    return np.where(valid, 3600 * hour + 60 * minute + second, np.nan)


def _real(digits: pa.Array) -> Floats:
    return np.asarray(pc.utf8_lpad(digits, 1, "0").cast(pa.float64()))


def _whole(digits: pa.Array) -> Indices:
    return _real(digits).astype(np.int64)


def _is(texts: pa.Array, text: str) -> Mask:
    return np.asarray(pc.equal(texts, text))
