"""How a column that holds no plain numbers becomes features: as categories, dates or lists."""

import re
from collections.abc import Iterable

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from tdg.encode.encoder import NO_CATEGORY, Category
from tdg.encode.tally import MOSTLY, Tally
from tdg.errors import InputError, Note, count, listing
from tdg.settings import Columns
from tdg.system import limits
from tdg.table.calls import alleles_of, calls_note, find_calls
from tdg.table.dates import DOUBTFUL, text_days
from tdg.table.kinds import spelled_kind
from tdg.table.labels import learn_labels, spells_missing, spells_no_number
from tdg.table.numbers import (
    PLAIN_TYPES,
    is_list,
    is_number,
    is_text,
    stray_word,
)
from tdg.table.source import Source
from tdg.table.variants import Variant

_FEW = 20  # numbers written as text with no more distinct values than this are categories
_ROWS_PER_LABEL = 2  # with fewer on average, a column names rows and is no category
_NAMED = 3  # columns in a warning
_CLOCK = re.compile(r"\d\d:|.*(:.*:|[mM]$)")  # as in 09:30 and 9:30 pm; 1:20 may be a ratio
_DATED = re.compile(DOUBTFUL.replace(r"\pL", r"[^\W\d]") + r"|\d{4}-\d\d-\d\d.*")


def labelled_features(columns: Columns, types: dict[str, pa.DataType]) -> list[str]:
    """The features whose labels must be counted before their kind is known."""
    declared = {*columns.categorical, *columns.recode}
    labelled = []
    for name in columns.features:
        kind = types[name]
        if name not in declared and (
            kind.id in PLAIN_TYPES
            or is_number(kind)
            or (is_list(kind) and is_number(kind.value_type))
        ):
            continue
        if pa.types.is_nested(kind):
            raise InputError(f"The feature {name!r} holds {kind}. List it under 'exclude'.")
        labelled.append(name)
    return labelled


def called_features(
    labelled: list[str], tally: Tally, columns: Columns, notes: list[Note]
) -> dict[str, Variant]:
    """Those of the `labelled` features that hold the calls of a marker with two alleles."""
    declared = {*columns.categorical, *columns.recode}
    texts = {
        name: frozenset(tally.labels[name]) - {NO_CATEGORY}
        for name in labelled
        if name not in declared and len(tally.labels[name]) <= _FEW
    }
    sites = {name: found for name, found in find_calls(texts).items() if len(found) == 1}
    notes += calls_note(sites)
    return {name: variant for name, [variant] in sites.items()}


def spoiled_calls(categories: Iterable[str], tally: Tally, columns: Columns) -> list[Note]:
    """A warning of the `categories` beside genotypes that hold calls but for a stray word."""
    cases = []
    for name in categories:
        counts = tally.labels[name]
        strays = [text for text in counts if text != NO_CATEGORY and alleles_of(text) is None]
        called = [text for text in counts if alleles_of(text)]
        stray_rows = sum(counts[text] for text in strays)
        is_mostly_calls = 0 < MOSTLY * stray_rows <= sum(counts[text] for text in called)
        is_declared = name in columns.categorical or name in columns.recode
        if is_mostly_calls and len("".join(called)) > 1 and not is_declared:  # M alone is a sex
            cases.append(f"{name!r} has {strays[0]!r}")
    if not cases:
        return []
    text = (
        f"Fitted the genotype calls in {count(len(cases), 'column')} as labels and not as doses, "
        f"as some values are no calls: {'; '.join(cases[:_NAMED])}. Correct those values, or list "
        "them under 'missing'."
    )
    return [Note(text, True)]


def feature_kind(
    name: str, kind: pa.DataType, tally: Tally, columns: Columns, notes: list[Note]
) -> str:
    """Whether a column of labels is a "category", "unused", or spells numbers of some kind."""
    labels = len(tally.labels[name])
    if name in columns.categorical or name in columns.recode:
        if labels > limits.DECLARED_CATEGORIES:
            raise InputError(
                f"The feature {name!r} has more than {limits.DECLARED_CATEGORIES:,} categories. "
                "Merge them, or list it under 'exclude'."
            )
        return "category"
    numeric, words = tally.texts[name, "number"], tally.texts[name, "word"]
    if numeric >= MOSTLY * words and numeric and not tally.texts[name, "code"]:
        if words:
            raise stray_word(name, *tally.first[f"word:{name}"])
        if labels > _FEW:
            notes.append(Note(f"The text in {name!r} spells numbers and was read as numbers."))
            return "number"
    texts = [t for t in tally.labels[name] if t != NO_CATEGORY and not spells_missing(t)]
    if labels > _FEW and is_text(kind) and spelled_kind(texts, ["date"]):
        return "date"
    if (labels > _FEW or any(map(_CLOCK.match, texts))) and _are_times(texts):
        return "time"
    if labels <= min(limits.CATEGORIES, max(_FEW, tally.cells.total() / _ROWS_PER_LABEL)):
        return "category"
    if spelled := spelled_kind(texts, ["date", "month"]):
        return spelled
    notes.append(Note(_why_unused(name, texts), True))
    return "unused"


def _are_times(texts: list[str]) -> bool:
    times = [text for text in texts if not spells_no_number(text)]
    return bool(times and spelled_kind(times, ["time"]))


def _why_unused(name: str, texts: list[str]) -> str:
    if 2 * sum(bool(_DATED.fullmatch(text)) for text in texts) > len(texts):
        unread = np.isnan(text_days(pa.array(texts, pa.string()), "date"))
        return (
            f"{name!r} holds dates and was left out, as {texts[int(unread.argmax())]!r} cannot be "
            "read beyond doubt. Write them all as YYYY-MM-DD, or list it under 'exclude'."
        )
    text = f"{name!r} looks like an identifier ({len(texts):,} or more labels) and was left out."
    return f"{text} List it under 'exclude', or 'categorical' to use it."


def learn_category(
    name: str, kind: pa.DataType, tally: Tally, columns: Columns, intercept: bool, notes: list[Note]
) -> Category:
    """The labels of a categorical feature. With an `intercept`, the commonest is the reference."""
    counts, recode = tally.labels[name], columns.recode.get(name, {})
    words = [text for text in counts if spells_missing(text) and text not in recode]
    for word in words:
        counts[NO_CATEGORY] += counts.pop(word)
    labels, said = learn_labels(name, kind, counts, recode, columns.label_case)
    rows = np.bincount([labels.code(text) for text in counts], list(counts.values()))
    reference = int(rows.argmax()) if intercept else -1
    text = f"{name!r} is categorical, with {count(len(labels), 'label')}"
    text += f"; the reference is {labels.texts[reference]!r}" if intercept else ""
    if absent := counts[NO_CATEGORY]:
        written = f" such as {listing(words)}" if words else ""
        text += f"; {count(absent, 'missing value')}{written} form the label {NO_CATEGORY!r}"
    notes += [Note(f"{text}."), *said]
    return Category(labels, reference)


def list_width(source: Source, name: str) -> int:
    """The length of the lists in a list column."""
    kind = source.schema.field(name).type
    if pa.types.is_fixed_size_list(kind):
        return int(kind.list_size)
    for piece in source.pieces:
        for batch in piece.read([name], 16):
            if length := pc.max(pc.list_value_length(batch[name])).as_py():
                return int(length)
    raise InputError(f"The list column {name!r} is empty. List it under 'exclude'.")
