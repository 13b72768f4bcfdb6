"""How the lines of a text file split into fields."""

import csv
import re
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress

from tdg.errors import InputError, listing
from tdg.read.grids.grid import Origin, Row

_DELIMITERS = "\t;|,"
_WHOLE_FIELD = re.compile(
    r"[^\t;|,]*|\s*[-+]?([\d. ]*,\d+([eE][-+]?\d+)?|\d{1,3}(,\d{3})+(\.\d+)?)\s*"
)
_NUMBER = re.compile(r"\s*[-+]?\d+([.,]\d+)?\s*")
_SCORED_FIELDS = 100  # of a row; enough to tell delimiters apart in a file of any width

csv.field_size_limit(max(csv.field_size_limit(), 1 << 24))


def records(
    lines: Iterable[str], delimiter: str, first: int, origin: Origin
) -> Iterator[tuple[list[Row], int]]:
    """Each record of `lines`, which are numbered from `first`, and the number of the next line.

    A record is one row, unless two stray quotes made one field of the rows between them.
    """
    taken: list[str] = []

    def take(line: str) -> str:
        taken.append(line.removesuffix("\n") + "\n")
        return taken[-1]

    try:
        for fields in csv.reader(map(take, lines), delimiter=delimiter, skipinitialspace=True):
            rows = [(first, fields)]
            if len(taken) > 1 or (fields and fields[-1].endswith("\n")):
                # A stray quote would swallow the rows below it.
                list(csv.reader(taken, delimiter=delimiter, skipinitialspace=True, strict=True))
                rows = list(enumerate(_swallowed(taken, delimiter, len(fields)), first)) or rows
            yield rows, first + len(taken)
            first += len(taken)
            taken.clear()
    except csv.Error:
        raise InputError(
            f"A quote that opens in {origin.at(first)} is not closed at the end of a field. "
            'Close it, and write a quote inside quotes as "".'
        ) from None


def _swallowed(lines: Sequence[str], delimiter: str, width: int) -> list[list[str]]:
    """The lines of one record as rows, if most have `width` fields with a number among them."""
    rows = [_alone(line, delimiter) for line in lines]
    full = sum(len(row) == width and any(map(_NUMBER.fullmatch, row)) for row in rows)
    return rows if width > 1 and 2 * full > len(rows) else []


def _alone(line: str, delimiter: str) -> list[str]:
    """The fields of one line, in which a quote that is left open stands for itself."""
    [fields] = csv.reader([line], delimiter=delimiter, skipinitialspace=True)
    if fields and fields[-1].endswith("\n"):
        return fields[:-1] + f'"{fields[-1][:-1]}'.split(delimiter)
    return fields


def find_delimiter(lines: Sequence[str], origin: Origin) -> str:
    """Of the delimiters that split most lines evenly, the one that leaves no others behind."""
    scores = {delimiter: _score(lines, delimiter) for delimiter in _DELIMITERS}
    most = max(even for _, even in scores.values())
    if not most:
        return " " if _score(lines, " ")[0] else ","
    scores = {delimiter: score for delimiter, score in scores.items() if 2 * score[1] >= most}
    best = [delimiter for delimiter, score in scores.items() if score == max(scores.values())]
    if len(best) > 1 and best[0] != "\t":
        raise InputError(
            f"The fields of {origin.name} could be separated by any of {listing(best)}. "
            "Set 'delimiter'."
        )
    return best[0]


def _score(lines: Sequence[str], delimiter: str) -> tuple[int, int]:
    """How many rows keep no delimiter outside a number, and how many have the usual width."""
    rows: list[list[str]] = []
    with suppress(csv.Error):
        rows += csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    rows = [row for row in rows if len(row) > 1]
    clean = sum(all(map(_WHOLE_FIELD.fullmatch, row[:_SCORED_FIELDS])) for row in rows)
    return clean, max(Counter(map(len, rows)).values(), default=0)
