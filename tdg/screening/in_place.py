"""The design of a wide matrix in memory, from one pass that does only what the solver needs."""

from collections.abc import Iterator

import numpy as np

from tdg.design.design import Design, design_from, is_narrow
from tdg.design.moments import Moments, moments
from tdg.design.shards import Shard, by_cell
from tdg.encode.census import Census, usable
from tdg.table.frames import MatrixPiece
from tdg.table.source import Source

_SHARD_ROWS = 1_024  # so that cores can share a pass, and the columns that it copies stay small


def is_matrix(source: Source) -> bool:
    """Whether all features are one dense matrix of doubles."""
    matrix = getattr(source.pieces[0], "matrix", None)
    return isinstance(matrix, np.ndarray) and matrix.dtype == np.float64


def design_in_place(source: Source, census: Census) -> Design | None:
    """For unweighted rows that are a matrix. None if narrow or with gaps: `ingest` reads those."""
    (piece,), encoder, cells = source.pieces, census.encoder, len(census.cells)
    assert isinstance(piece, MatrixPiece)
    features = len(encoder.features)
    if is_narrow(features, census.rows) or (x := piece.take(encoder.features)) is None:
        return None
    (batch,) = piece.read(encoder.roles, piece.rows)
    (y, w), levels = encoder.outcomes(batch, piece.describe), encoder.levels(batch)
    observed = np.full(encoder.shape, -1)
    observed[tuple(census.cells.T)] = np.arange(cells)
    cell = np.where(usable(levels, y, w), observed[tuple(np.maximum(levels, 0).T)], -1)
    shard, sums = by_cell(cell, x, y, w), Moments.zeros(cells, features + 1, full=False)
    with np.errstate(all="ignore"):
        sums.add(shard.cells, moments(shard, None, full=False))
    if not (np.isfinite(sums.products).all() and np.isfinite(sums.squares).all()):
        return None
    fill, size = census.rows @ sums.mean[:, :-1] / census.rows.sum(), census.rows.astype(float)
    return design_from(
        sums, list(_divided(shard)), census.rows, size, fill, unit=1.0, condense=False
    )


def _divided(shard: Shard) -> Iterator[Shard]:
    """Views of a few rows each."""
    cell = shard.cell
    for rows in (slice(start, start + _SHARD_ROWS) for start in range(0, len(cell), _SHARD_ROWS)):
        yield by_cell(cell[rows], shard.x[rows], shard.y[rows], shard.w[rows])
