"""Read a table into a cohort: its encoder, its cells and its design."""

from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np
from scipy import sparse

from tdg.algebra.arrays import Array
from tdg.data.census import Census, take_census, usable
from tdg.data.design import Design, design_from, even_shares, is_narrow
from tdg.data.encoder import Encoder
from tdg.data.frames import MatrixPiece
from tdg.data.numbers import Where, refuse_infinite
from tdg.data.outcome import asked_outcome
from tdg.data.profile import Sketch
from tdg.data.profiling import profile_columns
from tdg.data.shards import (
    Moments,
    Shard,
    Stored,
    by_cell,
    compact,
    merged,
    moments,
    opened,
    shelved,
)
from tdg.data.source import Piece, Source
from tdg.errors import InputError, Note
from tdg.settings import Columns, Settings, Weighting, reads
from tdg.system import runtime

_MOST_REPEATS = 10  # larger whole weights are more likely to come from a survey
_HALVE_ABOVE = 1 << 22  # values of a matrix in memory; a smaller one is not worth a thread
_SAMPLE_VALUES, _SAMPLE_ROWS = 1 << 22, 200_000  # kept of narrow data, to check fits on


@dataclass(frozen=True)
class Cohort:
    """`cells` (G × q level indices, sorted) are the observed cells and `rows` their counts.

    Narrow data has a `sample` of real rows too: small cells whole, and a part of large ones.
    """

    encoder: Encoder
    cells: Array
    rows: Array
    design: Design
    notes: tuple[Note, ...]
    sample: Design | None


@dataclass
class _Reading:
    """What one or more pieces gave. `weights` are the distinct weights, while they are few."""

    moments: Moments
    squared_weight: Array
    gaps: Array
    weights: set[float]
    shards: list[Stored]
    sketch: Sketch
    sample: list[Shard] = field(default_factory=list)


@reads("fit_intercept", "needs_rows", "weighting", "family", "log_response")
def ingest(settings: Settings, source: Source, columns: Columns) -> Cohort:
    """Encode the rows and group them by cell.

    Narrow data is condensed to a Gram matrix per cell as it streams past, but for a sample.
    Wide data is kept as compact shards, on the runtime's shelf if it has one.
    """
    outcome = asked_outcome(settings, columns)
    census = take_census(source, columns, fit_intercept=settings.fit_intercept, outcome=outcome)
    p, cells = len(census.encoder.origins), len(census.cells)
    is_sparse = any(sparse.issparse(getattr(piece, "matrix", None)) for piece in source.pieces)
    narrow = not is_sparse and is_narrow(p, census.rows)
    condense = narrow and not settings.needs_rows
    reading = _read(source, census, condense, narrow, None)
    present, sketch = reading.moments.weight[:, :-1], reading.sketch
    fill = _pooled_mean(reading.moments.mean[:, :-1], present)
    if reading.gaps.any() and condense:
        reading = _read(source, census, condense, narrow, fill)
    elif reading.gaps.any():
        reading.moments = _filled_moments(reading.shards, cells, fill)
    design, notes = _design(reading, census.rows, fill, condense, settings.weighting)
    profiles, found = profile_columns(source, census, design, sketch, reading.gaps)
    encoder = replace(census.encoder, profiles=profiles)
    sample = (
        design.part([shelved(merged(reading.sample), runtime.current().shelf)]) if narrow else None
    )
    return Cohort(
        encoder, census.cells, census.rows, design, (*census.notes, *notes, *found), sample
    )


def _pooled_mean(means: Array, weights: Array) -> Array:
    origin = means[(weights > 0).argmax(axis=0), np.arange(means.shape[1])]
    total = weights.sum(axis=0)
    mean: Array = origin + (weights * (means - origin)).sum(axis=0) / np.where(total, total, 1.0)
    return mean


def _read(
    source: Source, census: Census, condense: bool, sampled: bool, fill: Array | None
) -> _Reading:
    """One pass over the rows. If they are `sampled`, some of each cell's are kept as they are."""
    most = min(_SAMPLE_VALUES // (len(census.encoder.origins) + 1), _SAMPLE_ROWS)
    share = even_shares(census.rows, most) if sampled else None
    here = runtime.current()
    read = partial(_read_piece, census, condense, fill, share, here.shelf)
    pieces = [part for piece in source.pieces for part in _divided(piece, census)]
    total: _Reading | None = None
    for done, part in enumerate(here.mapper(read, pieces), start=1):
        if total is None:
            total = part
        else:
            total.moments.add(slice(None), part.moments)
            total.squared_weight += part.squared_weight
            total.gaps += part.gaps
            total.weights |= part.weights
            total.shards += part.shards
            total.sample += part.sample
            total.sketch.add(part.sketch)
        here.progress(done / len(pieces))
    assert total is not None  # the census has refused a table without rows
    return total


def _divided(piece: Piece, census: Census) -> list[Piece]:
    """A large matrix in memory as two halves, for two cores."""
    if isinstance(piece, MatrixPiece) and piece.rows * len(census.encoder.origins) > _HALVE_ABOVE:
        return [*piece.halves()]
    return [piece]


def _read_piece(
    census: Census,
    condense: bool,
    fill: Array | None,
    share: Array | None,
    shelf: str | None,
    piece: Piece,
) -> _Reading:
    encoder, cells = census.encoder, len(census.cells)
    p = len(encoder.origins)
    sketch, sums = (
        Sketch.empty(int(census.rows.sum()), p + 1),
        Moments.zeros(cells, p + 1, condense),
    )
    out = _Reading(sums, np.zeros(cells), np.zeros(p), set(), [], sketch)
    observed = np.full(encoder.shape, -1)
    observed[tuple(census.cells.T)] = np.arange(cells)
    with runtime.OneBlasThread():
        for batch, x, where in encoder.batches(piece, encoder.roles):
            y, w = encoder.outcomes(batch, where)
            levels = encoder.levels(batch)
            keep = usable(levels, y, w)
            cell = observed[tuple(np.maximum(levels, 0).T)]
            if not keep.any():
                continue
            size = encoder.outcome.sizes(batch, where) if encoder.outcome.size else None
            shard = by_cell(np.where(keep, cell, -1), x, y, w, size)
            part = moments(replace(shard, gaps=fill is not None), fill, condense)
            if fill is not None or not np.isfinite(part.products).all():
                out.gaps += _count_gaps(x, keep, encoder, where)
                shard = replace(shard, gaps=True)
            if fill is None:  # the first pass
                sketch.see(shard.x, shard.y)
            out.moments.add(shard.cells, part)
            out.squared_weight[shard.cells] += np.add.reduceat(shard.w**2, shard.bounds[:-1])
            if len(out.weights) <= _MOST_REPEATS:
                out.weights.update(np.unique(shard.w)[: _MOST_REPEATS + 1].tolist())
            if share is not None:
                out.sample.append(shard.thinned(share))
            if not condense:
                out.shards.append(_kept(shard, shelf, copied=not isinstance(piece, MatrixPiece)))
    return out


def _count_gaps(x: Array, keep: Array, encoder: Encoder, where: Where) -> Array:
    if sparse.issparse(x):
        raise InputError("The sparse matrix holds NaN or infinity. Fill them, or make it dense.")
    refuse_infinite(x, encoder.terms, where)
    gaps: Array = np.isnan(x)[keep].sum(axis=0)
    return gaps


def _kept(shard: Shard, shelf: str | None, copied: bool) -> Stored:
    if copied or shard.gaps:
        shard = replace(shard, x=compact(shard.x))
    return shelved(shard, shelf)


def _filled_moments(shards: list[Stored], cells: int, fill: Array) -> Moments:
    total = Moments.zeros(cells, len(fill) + 1, full=False)
    for at, part in runtime.current().mapper(partial(_shard_moments, fill), shards):
        total.add(at, part)
    return total


def _shard_moments(fill: Array, stored: Stored) -> tuple[Array, Moments]:
    shard = opened(stored)
    with runtime.OneBlasThread():
        return shard.cells, moments(shard, fill, full=False)


def _design(
    reading: _Reading, rows: Array, fill: Array, condense: bool, weighting: Weighting
) -> tuple[Design, list[Note]]:
    weight = reading.moments.weight[:, -1]
    unit, size, notes = _weigh(weight, reading.squared_weight, reading.weights, weighting)
    return design_from(reading.moments, reading.shards, rows, size, fill, unit, condense), notes


def _weigh(
    weight: Array, squared: Array, distinct: set[float], weighting: Weighting
) -> tuple[float, Array, list[Note]]:
    """The weight of one row, and each cell's effective number of rows."""
    unit = min(distinct)
    repeats = np.array(list(distinct)) / unit
    whole = np.allclose(repeats, repeats.round(), 0, 1e-9) and repeats.max() < _MOST_REPEATS + 0.5
    if weighting == "frequency":
        return 1.0, weight, []
    if weighting == "auto" and whole and len(distinct) <= _MOST_REPEATS:
        text = (
            "The weights are small whole multiples of the least one and count as repeated rows. "
            "For survey weights set weighting='survey'."
        )
        return unit, weight / unit, [Note(text)] if len(distinct) > 1 else []
    size = weight**2 / squared
    text = f"The weights count as survey weights, worth {size.sum():,.0f} equally weighted rows."
    return float(squared.sum() / weight.sum()), size, [Note(text)]
