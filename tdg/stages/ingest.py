"""Read a table into a cohort: its encoder, its cells and its design."""

from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np
from scipy import sparse

from tdg.algebra.arrays import Floats, Indices
from tdg.algebra.matrices import count_gaps
from tdg.checks.profiling import profile_columns
from tdg.design import sharding
from tdg.design.design import Design, design_from, is_narrow
from tdg.design.moments import Moments, moments
from tdg.design.sampling import even_shares
from tdg.design.shards import Shard, Stored, opened, regrouped, shelved
from tdg.design.weighting import WeightSums
from tdg.encode.cell_features import read_cell_tables
from tdg.encode.census import Census, take_census
from tdg.encode.encoder import Encoder
from tdg.encode.merged import ROWS_PER_KEY, find_merged
from tdg.encode.outcome import asked_outcome
from tdg.encode.profile import Sketch
from tdg.errors import InputError, Note, listing
from tdg.fits.cohort import Cohort
from tdg.settings import Columns, Settings, reads
from tdg.system import runtime
from tdg.table.source import Source

_SAMPLE_VALUES, _SAMPLE_ROWS = 1 << 22, 200_000  # kept of narrow data, to check fits on


@dataclass
class _Reading:
    """What one or more pieces gave."""

    moments: Moments
    gaps: Floats
    weights: WeightSums
    shards: list[Stored]
    sketch: Sketch
    sample: list[Shard] = field(default_factory=list)


@reads("fit_intercept", "needs_rows", "has_curves", "weighting", "family", "log_response")
def ingest(
    settings: Settings, source: Source, columns: Columns, *, profiled: bool = True
) -> Cohort:
    """Encode the rows and group them by cell.

    Narrow data is condensed to a Gram matrix per cell as it streams past, but for a sample.
    Wide data is kept as compact shards, on the runtime's shelf if it has one.

    Unless `profiled`, there are no column profiles, nor the warnings of codes and wild values.
    """
    outcome = asked_outcome(settings, columns)
    census = take_census(source, columns, fit_intercept=settings.fit_intercept, outcome=outcome)
    p, cells = len(census.encoder.origins), len(census.cells)
    is_sparse = any(sparse.issparse(getattr(piece, "matrix", None)) for piece in source.pieces)
    narrow = not is_sparse and is_narrow(p, census.rows)
    sampled = narrow and not census.subjects  # folds of subjects need all real rows
    condense = sampled and not settings.needs_rows
    work = sharding.shares(source, census, narrow=narrow, widened=settings.has_curves)
    read = partial(_read, work, census, condense, sampled)
    reading = read(None, profiled)
    sketch = reading.sketch
    fill = _pooled_mean(reading.moments.mean[:, :-1], reading.moments.weight[:, :-1])
    if census.encoder.outcome.size:
        fill = _mean_by_size(reading.shards, cells, p)
    if reading.gaps.any() and condense:
        reading = read(fill, False)
    elif reading.gaps.any():
        reading.moments = Moments.zeros(cells, p + 1, full=False)
        for at, part in runtime.current().mapper(partial(_shard_moments, fill), reading.shards):
            reading.moments.add(at, part)
    design, weighting, notes = _design(reading, census, fill, condense)
    encoder, known = _with_tables(
        census.encoder, source, columns, census.cells, design, settings.fit_intercept
    )
    profiles, found = profile_columns(
        source, replace(census, encoder=encoder), design, sketch if profiled else None, reading.gaps
    )
    outcome = replace(encoder.outcome, weighting=weighting)
    encoder = replace(encoder, profiles=profiles, outcome=outcome)
    sample = None
    if sampled:
        (whole,) = regrouped(reading.sample, int(census.rows.sum()))
        sample = design.part([shelved(whole, runtime.current().shelf)])
    said = (*census.notes, *notes, *found, *known)
    return Cohort(
        encoder, census.cells, census.rows, design, said, sample, subjects=census.subjects
    )


def _with_tables(
    encoder: Encoder,
    source: Source,
    columns: Columns,
    cells: Indices,
    design: Design,
    has_intercept: bool,
) -> tuple[Encoder, list[Note]]:
    """With the features of levels: those in their own tables, and those among the columns."""
    tables, notes = read_cell_tables(source.cell_features, encoder.groups, cells, columns)
    # A row with trials or an exposure, or one that counts others, stands for several.
    rows = design.size * (ROWS_PER_KEY if encoder.outcome.size else 1)
    variance = design.squares[:, :-1] / design.weight[:, None]
    merged = (
        find_merged(encoder, cells, rows, design.mean[:, :-1], variance) if has_intercept else ()
    )
    if both := [n for table in tables for n in table.names if any(n in m.names for m in merged)]:
        raise InputError(
            f"The data and 'cell_features' both have {listing(both)}. Drop it from one of them."
        )
    return replace(encoder, tables=(*tables, *merged)), notes


def _pooled_mean(means: Floats, weights: Floats) -> Floats:
    origin = means[(weights > 0).argmax(axis=0), np.arange(means.shape[1])]
    total = weights.sum(axis=0)
    shift = (weights * (means - origin)).sum(axis=0) / np.where(total, total, 1.0)
    return np.asarray(origin + shift)


def _mean_by_size(shards: list[Stored], cells: int, features: int) -> Floats:
    """The features' means where a row counts by its trials or exposure too."""
    sums = Moments.zeros(cells, features + 1, full=False)
    for at, part in runtime.current().mapper(_sized_moments, shards):
        sums.add(at, part)
    return _pooled_mean(sums.mean[:, :-1], sums.weight[:, :-1])


def _sized_moments(stored: Stored) -> tuple[Indices, Moments]:
    shard = opened(stored)
    return _shard_moments(None, replace(shard, w=shard.w * shard.sizes))


def _read(
    work: list[sharding.Shards],
    census: Census,
    condense: bool,
    sampled: bool,
    fill: Floats | None,
    sketched: bool,
) -> _Reading:
    """One pass over the rows. If they are `sampled`, some of each cell's are kept as they are."""
    most = min(_SAMPLE_VALUES // (len(census.encoder.origins) + 1), _SAMPLE_ROWS)
    share = even_shares(census.rows, most) if sampled else None
    here = runtime.current()
    read = partial(_read_shards, census, condense, fill, share, sketched, here.shelf)
    total: _Reading | None = None
    for done, part in enumerate(here.mapper(read, work), start=1):
        if total is None:
            total = part
        else:
            present = np.flatnonzero(part.moments.weight[:, -1])
            total.moments.add(present, part.moments[present])
            total.gaps += part.gaps
            total.weights.add(part.weights)
            total.shards += part.shards
            total.sample += part.sample
            total.sketch.add(part.sketch)
        here.progress(done / len(work))
    assert total is not None  # the census has refused a table without rows
    return total


def _read_shards(
    census: Census,
    condense: bool,
    fill: Floats | None,
    share: Floats | None,
    sketched: bool,
    shelf: str | None,
    shards: sharding.Shards,
) -> _Reading:
    p, cells = len(census.encoder.origins), len(census.cells)
    sketch = Sketch.empty(int(census.rows.sum()), p + 1)
    sums = Moments.zeros(cells, p + 1, condense)
    out = _Reading(sums, np.zeros(p), WeightSums.zeros(cells), [], sketch)
    with runtime.OneBlasThread():
        for shard in shards():
            out.moments.add(shard.cells, moments(shard, fill, condense))
            if shard.gaps:
                out.gaps += count_gaps(shard.x)
            if sketched:
                sketch.see(shard.x, shard.y, shard.gaps)
            out.weights.see(shard.cell, shard.w)
            if share is not None:
                out.sample.append(shard.thinned(share))
            if not condense:
                out.shards.append(shelved(shard, shelf))
    return out


def _shard_moments(fill: Floats | None, stored: Stored) -> tuple[Indices, Moments]:
    shard = opened(stored)
    with runtime.OneBlasThread():
        return shard.cells, moments(shard, fill, full=False)


def _design(
    reading: _Reading, census: Census, fill: Floats, condense: bool
) -> tuple[Design, str, list[Note]]:
    """The design, what its weights turned out to stand for, and what to say of that."""
    sums, weights = reading.moments, reading.weights
    spread = np.sqrt(sums.squares[:, :-1].sum(axis=0) / weights.total.sum())
    shards = reading.sample if condense else map(opened, reading.shards)
    weighting, unit, size, notes = weights.evidence(census.encoder.outcome, shards, fill, spread)
    design = design_from(sums, reading.shards, census.rows, size, fill, unit, condense)
    return design, weighting, notes
