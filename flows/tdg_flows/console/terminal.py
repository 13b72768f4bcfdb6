"""What the terminal shows. Labels come from data, so control characters never reach it."""

import sys
import textwrap
import unicodedata
from collections.abc import Iterable, Sequence

from tdg.report.text import printable

_KEY_WIDTH = 10


def say(text: object = "") -> None:
    sys.stdout.write(printable(text) + "\n")
    sys.stdout.flush()


def say_field(key: str, *values: object, wrap: bool = True) -> None:
    """A key, and beside it each value on a line of its own. Paths should not `wrap`."""
    for value in map(printable, values):
        lines = textwrap.wrap(value, 88, break_long_words=False, break_on_hyphens=False)
        for number, line in enumerate(lines if wrap else [value]):
            say(f"{key:<{_KEY_WIDTH}} {'  ' if number else ''}{line}")
            key = ""


def say_table(
    header: Sequence[object], rows: Iterable[Sequence[object]], left: int = 1, key: str = ""
) -> None:
    """Aligned columns: the first `left` to the left, the others to the right; beside any `key`."""
    table = [[printable(cell) for cell in row] for row in (header, *rows)]
    widths = [max(map(_width, column)) for column in zip(*table, strict=True)]
    lines = []
    for row in table:
        gaps = [" " * (width - _width(cell)) for cell, width in zip(row, widths, strict=True)]
        cells = [c + gaps[at] if at < left else gaps[at] + c for at, c in enumerate(row)]
        lines.append("  ".join(cells).rstrip())
    if key:
        say_field(key, *lines, wrap=False)
    for line in () if key else lines:
        say(line)


def _width(text: str) -> int:
    return sum(2 if unicodedata.east_asian_width(char) in "WF" else 1 for char in text)
