"""The levels of a group column, and what they say about it."""

import re
from collections import Counter
from collections.abc import Iterable, Mapping

import numpy as np
import pyarrow as pa

from tdg.encode.tally import Tally
from tdg.errors import InputError, Note, listing
from tdg.settings import Columns
from tdg.table.kinds import spelled_kind
from tdg.table.labels import Labels, learn_labels, spells_no_number, spells_number

_ANY_LEVELS = 50  # a column may have this many however few the rows are
_LEAST_ROWS = 2  # for each level on average, beyond those
_MEASURED_LEVELS = 20  # designed levels, such as doses, are seldom more
_COUNTED_LEVELS = 40  # the same for whole numbers, which are more often codes
_THINNER = 3  # times fewer rows for a level at either end than in the middle, as with ages
_WHOLE = re.compile(r"[-+]?\d+")


def learn_levels(
    name: str, mode: int, kind: pa.DataType, tally: Tally, columns: Columns, notes: list[Note]
) -> Labels:
    """The levels of the group column `name`, which is at `mode` in each cell."""
    counts: Counter[str] = Counter()
    for cell, rows in tally.cells.items():
        counts[cell[mode]] += rows
    notes += check_continuous(name, counts)
    labels, said = learn_labels(
        name, kind, counts, columns.recode.get(name, {}), columns.label_case
    )
    notes += said
    if gone := sorted(text for text in tally.seen[name] if text and labels.code(text) < 0):
        text = f"Every row of {listing(gone)} in {name!r} was left out"
        notes.append(Note(f"{text}, so the model does not know that level.", True))
    if len(labels) == 1:
        notes.append(Note(f"The group column {name!r} has one level and tells nothing.", True))
    return labels


def drop_missing_levels(columns: Columns, tally: Tally) -> None:
    """Leave out the rows whose level is a word for missing among numbers, unless it is recoded."""
    for mode, name in enumerate(columns.groups):
        seen = [text for text in tally.seen[name] if text]
        words = missing_levels(seen) - set(columns.recode.get(name, ()))
        tally.seen[name] -= words
        for cell in [cell for cell in tally.cells if cell[mode] in words]:
            word, place = tally.first[f"level:{name}"]
            problem = f"no {name!r}, written {word!r}"
            tally.lost[problem] += tally.cells.pop(cell)
            tally.first[f"lost:{problem}"] = word, place


def missing_levels(levels: Iterable[str]) -> set[str]:
    """NA, `.` and the like, if all other levels are numbers or dates. Among words NA is Namibia."""
    words = {text for text in levels if spells_no_number(text)}
    others = [text for text in levels if text not in words]
    if words and others and (all(map(spells_number, others)) or spelled_kind(others, ["month"])):
        return words
    return set()


def check_continuous(name: str, counts: Mapping[str, int]) -> list[Note]:
    """Refuse a column with hardly any rows for a level, and warn of one that is a measurement."""
    rows = sum(counts.values())
    size = f"The group column {name!r} has {len(counts):,} levels in {rows:,} rows"
    if len(counts) > max(_ANY_LEVELS, rows / _LEAST_ROWS):
        raise InputError(
            f"{size}, so it looks continuous or like an identifier. Bin it, or choose another "
            "column."
        )
    if not _is_measured(counts):
        return []
    span = f"{min(counts, key=float)} to {max(counts, key=float)}"
    return [
        Note(f"{size}, from {span}, and looks continuous. Bin it, or use it as a feature.", True)
    ]


def _is_measured(counts: Mapping[str, int]) -> bool:
    """Many fractions; or many whole numbers whose rows form a smooth heap, unlike codes'."""
    if len(counts) <= _MEASURED_LEVELS or not all(map(spells_number, counts)):
        return False
    if not all(map(_WHOLE.fullmatch, counts)):
        return True
    rows = np.array([counts[text] for text in sorted(counts, key=float)])
    first, *middle, last = (float(np.median(tenth)) for tenth in np.array_split(rows, 10))
    is_heap = max(middle) >= _THINNER * max(first, last)
    is_smooth = np.var(np.diff(np.sqrt(rows))) < np.var(np.sqrt(rows))  # neighbours correlate > 0.5
    return bool(len(counts) > _COUNTED_LEVELS and is_heap and is_smooth)
