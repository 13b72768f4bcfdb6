"""What is worth telling about the features, judged from their moments and profiles."""

import re

import numpy as np

from tdg.algebra.arrays import Array, Floats, Indices, Mask
from tdg.checks.leaks import Scatter, reproducing
from tdg.design.design import Design
from tdg.design.scaling import pooled_moments
from tdg.encode.cell_table import ROWS_PER_LABEL
from tdg.encode.encoder import Encoder
from tdg.encode.profile import Profiles, count_distinct
from tdg.errors import Note, count, listing

_NAMED_ID = re.compile(r"(?i:(^|[\W_])(id|uuid|index|rownames?))$|[a-z]I[dD]$")
_DISGUISE = 0.995  # the share of the response's variance that one input column explains
_MANY_GAPS = 0.05  # the share of all values beyond which filling them deserves a warning
_SAME = 1e-12  # sums over the cells that differ by less than this share differ by rounding
_EVEN = 1e-9  # random values never come this near the deviation of equal steps
_OFFSET = 1e12  # deviations from zero at which a float keeps only four digits of the variation
_SERIAL_ROWS = 20  # fewer rows can be evenly spaced by design
_SERIAL_GAPS = 0.1  # the share of serial numbers that may be absent, their rows being left out


def findings(
    encoder: Encoder, design: Design, gaps: Floats, rows: Indices, products: Scatter
) -> list[Note]:
    mean, variance, covariance = pooled_moments(design)
    terms = np.array(encoder.terms, dtype=object)
    varies = variance[:-1] > 0
    notes = []
    if gaps.any():
        share = gaps.sum() / (rows.sum() * len(gaps))
        notes.append(
            Note(
                f"Filled {count(int(gaps.sum()), 'missing value')} ({share:.1%} of all) with the "
                f"feature's pooled mean, in {listing(list(terms[gaps > 0]))}.",
                warning=bool(share > _MANY_GAPS),
            )
        )
    if not varies.all():
        notes.append(Note(f"Constant or empty, so of no use: {listing(list(terms[~varies]))}."))
    if twins := _duplicates(design, terms, varies):
        notes.append(Note(f"Duplicate features share one effect: {listing(twins)}."))
    inside = np.bincount(encoder.origins, design.squares[:, :-1].any(axis=0), len(encoder.features))
    fixed = [name for name, moves in zip(encoder.features, inside, strict=True) if not moves]
    for table in encoder.tables:  # one label for several keys, as a region's, is no other name
        pairs = zip(table.names, table.labels, strict=True)
        shared = {name for name, labels in pairs if ROWS_PER_LABEL * len(labels) <= len(table.keys)}
        fixed = [name for name in fixed if name not in shared]
    if rows.max() > 1 and (
        labels := [name for name in fixed if encoder.width(name) > 1 and name in encoder.categories]
    ):
        text = f"{listing(labels)} has one label in each cell: it may be the cell in disguise"
        notes.append(Note(f"{text}. If so, list it under 'exclude'.", True))
    if variance[-1] == 0:
        return [*notes, Note(f"The response {encoder.response!r} is constant.", True)]
    disguises = _disguises(encoder, mean, variance, covariance)
    for name in disguises:
        text = f"{name!r} alone explains the response almost exactly: it may be the response"
        notes.append(Note(f"{text} under another name. If so, list it under 'exclude'.", True))
    parts = encoder.origins[reproducing(products, int(rows.sum()) - len(rows))]
    if len(parts) and not disguises:
        names = listing([encoder.features[origin] for origin in np.unique(parts)], 8)
        text = f"Within the cells, {names} together reproduce the response almost exactly."
        notes.append(Note(f"{text} If it is computed from them, list them under 'exclude'.", True))
    return notes


def suspect_features(encoder: Encoder, profiles: Profiles, sample: Floats, rows: int) -> list[Note]:
    """Identifiers and huge offsets. `sample` holds each column's sorted sample."""
    notes, is_number = [], np.array(profiles.kinds[:-1]) == "number"
    is_unique = count_distinct(sample[:-1]) == sample.shape[1]
    serial = _serial(profiles, sample, np.flatnonzero(is_number & is_unique), rows)
    numbered = {encoder.features[origin] for origin in encoder.origins[serial]}
    numbered |= set(filter(_NAMED_ID.search, encoder.features)) - set(encoder.categories)
    if numbered:
        text = f"{listing(sorted(numbered))} may be an identifier, yet counts as a number."
        notes.append(Note(f"{text} If it is one, list it under 'exclude'.", True))
    deviation = profiles.deviation[:-1]
    is_offset = (deviation > 0) & (np.abs(profiles.minimum[:-1]) > _OFFSET * deviation)
    if offset := [encoder.terms[column] for column in np.flatnonzero(is_offset)]:
        text = f"{listing(offset)} varies only in its last digits, which may be rounding error."
        notes.append(Note(f"{text} If they are real, subtract a constant from it.", True))
    return notes


def _duplicates(design: Design, terms: Array, varies: Mask) -> list[str]:
    """Features whose moments agree in every cell, by way of one mixture of the cells."""
    mixture = np.sqrt(np.arange(2, len(design.weight) + 2))
    prints = np.stack([mixture @ m[:, :-1] for m in (design.with_y, design.squares, design.mean)])
    prints, names = prints[:, varies], terms[varies]
    order = np.argsort(prints[0], kind="stable")
    left, right = order[:-1], order[1:]
    same = np.isclose(prints[:, left], prints[:, right], rtol=_SAME, atol=0).all(axis=0)
    same &= prints[0, left] != 0
    pairs = np.sort(np.column_stack([left[same], right[same]]), axis=1)
    return [f"{names[j]} = {names[i]}" for i, j in sorted(pairs.tolist())]


def _disguises(encoder: Encoder, mean: Floats, variance: Floats, covariance: Floats) -> list[str]:
    explained = covariance[:-1] ** 2 / np.where(variance[:-1] > 0, variance[:-1], np.inf)
    suspects = set(encoder.origins[explained > _DISGUISE * variance[-1]])
    for name in encoder.categories:
        origin = encoder.features.index(name)
        at = np.flatnonzero(encoder.origins == origin)
        shares = np.append(mean[at], 1 - mean[at].sum())
        sums = np.append(covariance[at], -covariance[at].sum())
        if (sums**2 / np.maximum(shares, _SAME)).sum() > _DISGUISE * variance[-1]:
            suspects.add(origin)
    return [encoder.features[origin] for origin in sorted(suspects)]


def _serial(profiles: Profiles, sample: Floats, columns: Indices, rows: int) -> Indices:
    """Those of `columns` that number the rows in equal steps, in any order."""
    if rows <= _SERIAL_ROWS:
        return columns[:0]
    span = profiles.maximum[columns] - profiles.minimum[columns]
    even = span / (rows - 1) * np.sqrt((rows**2 - 1) / 12)  # the deviation of equal steps
    is_serial = np.isclose(profiles.deviation[columns], even, rtol=_EVEN, atol=0)
    # Weights and missing rows change the deviation, but not the step between whole numbers.
    is_near = np.isclose(profiles.deviation[columns], even, rtol=_SERIAL_GAPS, atol=0)
    for place in np.flatnonzero(is_near & (span % 1 == 0) & (span < 2**53)):
        steps = np.diff(sample[columns[place]])
        if not (steps % 1).any():
            slots = 1 + span[place] / np.gcd.reduce(steps.astype(int))
            is_serial[place] |= rows <= slots <= (1 + _SERIAL_GAPS) * rows
    return np.asarray(columns[is_serial])
