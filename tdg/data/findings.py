"""What is worth telling about the features, judged from the cells' moments alone."""

import re

import numpy as np

from tdg.algebra.arrays import Array
from tdg.data.design import Design
from tdg.data.encoder import Encoder
from tdg.errors import Note, count, listing

_NAMED_ID = re.compile(r"(?i:(^|[\W_])(id|uuid|index|rownames?))$|[a-z]I[dD]$")
_DISGUISE = 0.995  # the share of the response's variance that one input column explains


def pooled_moments(design: Design) -> tuple[Array, Array, Array]:
    """The mean, variance and covariance with y of each column of [X, y], over all rows."""
    total = design.weight.sum()
    shifted = design.mean - design.mean[0]
    centre = design.weight @ shifted / total
    shifted -= centre
    mean = design.mean[0] + centre
    variance = (design.squares.sum(axis=0) + design.weight @ shifted**2) / total
    covariance = (design.with_y.sum(axis=0) + (design.weight * shifted[:, -1]) @ shifted) / total
    variance[variance <= (1e-14 * mean) ** 2] = 0.0
    return mean, variance, covariance


def findings(encoder: Encoder, design: Design, gaps: Array, rows: Array) -> list[Note]:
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
                warning=bool(share > 0.05),
            )
        )
    if not varies.all():
        notes.append(Note(f"Constant or empty, so of no use: {listing(list(terms[~varies]))}."))
    if twins := _duplicates(design, terms, varies):
        notes.append(Note(f"Duplicate features share one effect: {listing(twins)}."))
    inside = np.bincount(encoder.origins, design.squares[:, :-1].any(axis=0), len(encoder.features))
    fixed = [name for name, moves in zip(encoder.features, inside, strict=True) if not moves]
    if rows.max() > 1 and (
        labels := [name for name in fixed if encoder.width(name) > 1 and name in encoder.categories]
    ):
        text = f"{listing(labels)} has one label in each cell: it may be the cell in disguise"
        notes.append(Note(f"{text}. If so, list it under 'exclude'.", True))
    if variance[-1] == 0:
        return [*notes, Note(f"The response {encoder.response!r} is constant.", True)]
    for name in _disguises(encoder, mean, variance, covariance):
        text = f"{name!r} alone explains the response almost exactly: it may be the response"
        notes.append(Note(f"{text} under another name. If so, list it under 'exclude'.", True))
    if numbered := _identifiers(encoder, variance[:-1], int(rows.sum())):
        text = f"{listing(numbered)} may be an identifier, yet counts as a number."
        notes.append(Note(f"{text} If it is one, list it under 'exclude'.", True))
    return notes


def _duplicates(design: Design, terms: Array, varies: Array) -> list[str]:
    """Features whose moments agree in every cell, by way of one mixture of the cells."""
    mixture = np.sqrt(np.arange(2, len(design.weight) + 2))
    prints = np.stack([mixture @ m[:, :-1] for m in (design.with_y, design.squares, design.mean)])
    prints, names = prints[:, varies], terms[varies]
    order = np.argsort(prints[0], kind="stable")
    left, right = order[:-1], order[1:]
    same = np.isclose(prints[:, left], prints[:, right], rtol=1e-12, atol=0).all(axis=0)
    same &= prints[0, left] != 0
    pairs = np.sort(np.column_stack([left[same], right[same]]), axis=1)
    return [f"{names[j]} = {names[i]}" for i, j in sorted(pairs.tolist())]


def _disguises(encoder: Encoder, mean: Array, variance: Array, covariance: Array) -> list[str]:
    explained = covariance[:-1] ** 2 / np.where(variance[:-1] > 0, variance[:-1], np.inf)
    suspects = set(encoder.origins[explained > _DISGUISE * variance[-1]])
    for name in encoder.categories:
        origin = encoder.features.index(name)
        at = np.flatnonzero(encoder.origins == origin)
        shares = np.append(mean[at], 1 - mean[at].sum())
        sums = np.append(covariance[at], -covariance[at].sum())
        if (sums**2 / np.maximum(shares, 1e-12)).sum() > _DISGUISE * variance[-1]:
            suspects.add(origin)
    return [encoder.features[origin] for origin in sorted(suspects)]


def _identifiers(encoder: Encoder, variance: Array, rows: int) -> list[str]:
    """Numeric columns with the variance of 1, …, N, or with a name that ends in 'id'."""
    counting = np.isclose(variance, (rows**2 - 1) / 12, rtol=1e-9) & (rows > 20)
    suspects = {encoder.features[origin] for origin in encoder.origins[counting]}
    suspects |= set(filter(_NAMED_ID.search, encoder.features)) - set(encoder.categories)
    return sorted(suspects)
