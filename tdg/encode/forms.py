"""The form in which a table gives its response: labels, counts, or proportions and rates.

Every form is read as y per unit of size, a size (trials or exposure) and a weight. So the same
information gives the same fit, however it was written down.
"""

from collections import Counter
from dataclasses import replace
from functools import partial

import numpy as np

from tdg.algebra.arrays import Floats
from tdg.encode.encoder import BATCH_ROWS, located
from tdg.encode.outcome import Outcome, weights
from tdg.errors import InputError, Note, listing
from tdg.system import runtime
from tdg.table.labels import distinct, spells_missing, spells_number
from tdg.table.numbers import is_number
from tdg.table.source import Piece, Source

_YES = {"yes", "y", "true", "t", "positive", "pos", "present", "case", "success", "dead", "died"}
_NO = {"no", "n", "false", "f", "negative", "neg", "absent", "control", "failure", "none"}
_MOST_SPELLINGS = 50  # of a response's two labels, before any are recoded
_ROUNDING = 1e-6  # share of a value that single precision may have lost
_MOST_DECIMALS = 12
_CONVINCING = 7.0  # minus the logarithm of a chance: about one in a thousand


def learn_outcome(
    source: Source, name: str, weight: str | None, asked: Outcome
) -> tuple[Outcome, list[Note]]:
    """`asked`, with the labels and the form of the response `name`, and what to say of those.

    For the new rows of a fitted model, `asked` has the form of the model's own rows.
    """
    outcome, notes = _with_labels(source, name, asked)
    if outcome.labels or not outcome.distribution.counts_events:
        return outcome, notes
    size = outcome.size or (None if outcome.weighting == "survey" else weight)
    survey = partial(_survey, outcome, name, size)
    seen: Counter[str] = Counter()
    for part in runtime.current().mapper(survey, source.pieces):
        seen.update(part)
    is_zero_one = not (seen["fractions"] or seen["above one"])
    is_tally = outcome.distribution.has_labels and is_zero_one and seen["ones of several"]
    if outcome.is_ratio and not is_tally:  # a weight is the size, as it was for the model
        outcome = replace(outcome, size=size)
    if not seen["fractions"]:
        return _of_whole_numbers(outcome, name, seen)
    if outcome.size:
        return _of_fractions_with_sizes(outcome, name, seen)
    return _of_fractions(outcome, name, size, seen)


def _of_whole_numbers(
    outcome: Outcome, name: str, seen: Counter[str]
) -> tuple[Outcome, list[Note]]:
    """Counts, unless the model's own rows were proportions or rounded rates, as these can be."""
    can_be_ratio = not (seen["above one"] if outcome.distribution.has_labels else outcome.counted)
    if outcome.is_ratio and outcome.size and can_be_ratio:
        return outcome, []
    counts = replace(outcome, is_ratio=False, counted=True)
    expected_twos = seen["ones of several"] ** 2 / (2 * max(seen["several"], 1))
    is_yes_no = outcome.distribution.has_labels and outcome.size and not seen["above one"]
    if not is_yes_no or expected_twos < _CONVINCING:
        return counts, []
    text = (
        f"{name!r} is only ever 0 or 1, and is read as the number of successes among "
        f"{outcome.size!r}. If it is the outcome that all of them had, give {outcome.size!r} as "
        "the 'weight' instead, with weighting = 'frequency'."
    )
    return counts, [Note(text, True)]


def _of_fractions_with_sizes(
    outcome: Outcome, name: str, seen: Counter[str]
) -> tuple[Outcome, list[Note]]:
    """Proportions or rates already, or else totals that are not whole."""
    family, size, fits = outcome.distribution, outcome.size, not seen["no whole events"]
    is_shown = fits and seen["evidence"] > _CONVINCING
    if not seen["above one"] if family.has_labels else is_shown or outcome.is_ratio:
        text = f"{name!r} is read as a {family.ratio_name} already, and is not divided by {size!r}."
        if is_doubtful := outcome.counted and not fits:
            text += f" But {name!r} × {size!r} is not whole: check both columns."
        counted = outcome.counted and fits
        return replace(outcome, is_ratio=True, counted=counted), [Note(text, is_doubtful)]
    text = (
        f"{name!r} is not whole, yet is read as a count and divided by {size!r}. If it is a "
        f"{family.ratio_name} already, give {size!r} as the 'weight' and not as "
        f"{family.size_setting!r}."
    )
    text += " If it is a percentage, divide it by 100." * family.has_labels
    return replace(outcome, is_ratio=False, counted=False), [Note(text, True)]


def _of_fractions(
    outcome: Outcome, name: str, weight: str | None, seen: Counter[str]
) -> tuple[Outcome, list[Note]]:
    """Proportions or rates, whose `weight` may be their trials or exposure."""
    family, fits = outcome.distribution, weight is not None and not seen["no whole events"]
    if family.has_labels:
        is_size = counted = fits and not seen["fractional sizes"] and seen["several"] > 0
    else:
        counted = fits and seen["evidence"] > _CONVINCING
        is_size = counted or (outcome.weighting == "auto" and seen["not one"] > 0)
    if not is_size:
        text = f"{name!r} is not whole, so its noise is learned from the data."
        return replace(outcome, is_ratio=False, counted=False), [Note(text)]
    text = (
        f"{name!r} is read as a {family.ratio_name}, and the weight {weight!r} as its "
        f"{family.size_setting}. If those are survey weights, set weighting = 'survey'."
    )
    return replace(outcome, size=weight, is_ratio=True, counted=counted), [Note(text, not fits)]


def _survey(outcome: Outcome, name: str, size: str | None, piece: Piece) -> dict[str, float]:
    """Counts of a piece's rows by what they show of the form.

    "evidence" is minus the logarithm of the chance that y × size would be whole by accident.
    """
    seen: dict[str, float] = {}
    for batch, where in located(piece, [name, *filter(None, [size])], BATCH_ROWS):
        y = outcome.numbers(batch[name], name, where)
        n = outcome.sizes(batch, where) if outcome.size else weights(batch, size, where)
        y, n = (values[np.isfinite(y) & (n > 0)] for values in (y, n))
        fraction = _off_whole(y) > _ROUNDING * np.minimum(np.abs(y), 1)
        events = np.abs(y * n)[fraction]
        slack = n[fraction] * _rounding_of(y[fraction]) + _ROUNDING * events
        found = {
            "fractions": fraction,
            "above one": y > 1,
            "several": n > 1,
            "not one": n != 1,
            "ones of several": (n > 1) & (y == 1),
            "fractional sizes": _off_whole(n) > _ROUNDING,
            "no whole events": np.abs(events - np.maximum(events.round(), 1)) > slack,
            "evidence": -np.log(np.minimum(2 * slack, 1)),
        }
        seen = {key: seen.get(key, 0.0) + float(values.sum()) for key, values in found.items()}
    return seen


def _off_whole(values: Floats) -> Floats:
    return np.abs(values - values.round())


def _rounding_of(values: Floats) -> Floats:
    """Half a unit in the last decimal that each value shows: 0.0005 for 0.359."""
    half = np.zeros(len(values))
    for decimals in range(_MOST_DECIMALS, 0, -1):
        ends_there = np.abs(values - values.round(decimals)) <= np.abs(values) * 2.0**-23
        half[ends_there] = 0.5 * 10.0**-decimals
    return half


def _with_labels(source: Source, name: str, asked: Outcome) -> tuple[Outcome, list[Note]]:
    """`asked`, with the two labels of the response `name` if it has them."""
    is_yes_no = asked.distribution.has_labels and not asked.size
    is_plain = asked.distribution.is_linear
    if asked.labels or not (
        is_yes_no or (is_plain and not is_number(source.schema.field(name).type))
    ):
        return asked, []
    seen = set().union(*runtime.current().mapper(partial(_spellings, name), source.pieces))
    labels = sorted({asked.recode.get(text, text) for text in seen})
    if all(map(spells_number, labels)):
        if not is_yes_no or all(0 <= float(label) <= 1 for label in labels):
            return asked, []
        labels.sort(key=float)
    elif is_yes_no and len(labels) != 2:
        raise InputError(
            f"The family {asked.family!r} needs two labels, but {name!r} has {listing(labels)}. "
            "Merge them under 'recode'. A proportion must be a plain number from 0 to 1."
        )
    if len(labels) != 2:
        return asked, []
    no, yes = sorted(labels, key=lambda text: (text.casefold() in _YES) - (text.casefold() in _NO))
    text = f"In {name!r}, {yes!r} counts as yes (1) and {no!r} as no (0)."
    return replace(asked, labels=(no, yes)), [Note(text)]


def _spellings(name: str, piece: Piece) -> set[str]:
    seen: set[str] = set()
    for batch in piece.read([name], 1 << 16):
        texts, index = distinct(batch[name])
        seen |= {text for i in np.unique(index) if (text := texts[i]) and not spells_missing(text)}
        if len(seen) > _MOST_SPELLINGS:
            break
    return seen
