"""How tdg tells people about mistakes and about what it did to their data."""

import difflib
import errno
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

NO_ROOM = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)  # on a disk, in a quota, or in one file


class InputError(ValueError):
    """A mistake in the data or the settings. The message names the cause and the remedy."""


class TdgWarning(UserWarning):
    """Something that may make a result less trustworthy than it looks."""


@dataclass(frozen=True)
class Note:
    """One plain sentence about a fit. Warnings ask for attention; other notes only record.

    A note that is `advice` names a setting that would suit the data better.
    """

    text: str
    warning: bool = False
    advice: bool = False


def suggestion(name: str, known: Iterable[str]) -> str:
    """The sentence " Did you mean 'x'?" for the nearest known name, or nothing."""
    folded = {candidate.casefold(): candidate for candidate in known}
    near = difflib.get_close_matches(name.casefold(), folded, n=1, cutoff=0.5)
    return f" Did you mean {folded[near[0]]!r}?" if near else ""


def listing(items: Sequence[object], most: int = 5) -> str:
    """The first few items, quoted, and how many more there are."""
    shown = ", ".join(repr(item) for item in items[:most])
    return shown if len(items) <= most else f"{shown} and {len(items) - most:,} more"


def count(number: int, noun: str) -> str:
    """'1 row', '2,000 rows'."""
    return f"{number:,} {noun}" + ("" if number == 1 else "s")
