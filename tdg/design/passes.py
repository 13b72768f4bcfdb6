"""What each pass of a `Design` computes from one shard. The design adds the shards' results up.

`centres` (G × k) are what to subtract from the values of each cell. The functions can be pickled,
so that a shard's turn may come on another machine.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from tdg.algebra import matrices
from tdg.algebra.arrays import Array, Floats, Indices, Mask
from tdg.design.moments import Moments, moments
from tdg.design.shards import Shard, Stored, opened
from tdg.system import runtime

_ROWS_AT_ONCE = 2_000  # a p × p update is worth its memory traffic only for so many


def cell_moments(shard: Shard, fill: Floats, full: bool) -> tuple[Indices, Indices, Moments]:
    return shard.cells, np.diff(shard.bounds), moments(shard, fill, full)


def regressors(shard: Shard, fill: Floats, columns: Indices, directions: Floats) -> Floats:
    """A shard's rows of [X[:, columns], X @ directions]."""
    return np.hstack([shard.features(slice(None), fill, columns), shard.scores(fill, directions)])


def sampled_values(
    shard: Shard, fill: Floats, columns: Indices, directions: Floats, share: Floats
) -> tuple[Array, ...]:
    drawn, shard = shard.drawn(share), shard.thinned(share)
    values = np.column_stack([regressors(shard, fill, columns, directions), shard.y])
    return shard.cell, values, shard.w, shard.sizes, shard.subjects, drawn


def on_shard(
    function: Callable[..., Any], fill: Floats, common: tuple[Any, ...], job: tuple[Stored, Any]
) -> Any:
    shard, own = job
    with runtime.OneBlasThread():
        return function(opened(shard), fill, *own, *common)


def gradient(
    shard: Shard,
    fill: Floats,
    columns: Indices,
    centres: Floats,
    coefficients: Floats,
    active: Mask,
    precision: type,
) -> tuple[Indices, Floats, Floats]:
    cell, chosen = shard.cell, shard.features(slice(None), fill, columns)
    if shard.has_small_cells(len(columns)):
        fitted = np.vecdot(chosen - centres[cell, :-1], coefficients[cell])
    else:
        fitted = np.zeros(len(cell))
        for at, rows in shard.blocks():
            fitted[rows] = (chosen[rows] - centres[at, :-1]) @ coefficients[at] if active[at] else 0
    residual = np.where(active[cell], shard.w * (shard.y - centres[cell, -1] - fitted), 0.0)
    products = matrices.block_sums(
        shard.x, shard.needed(fill), residual.astype(precision), shard.bounds
    )
    return shard.cells, products, np.add.reduceat(residual, shard.bounds[:-1])


def centred_gradient(
    shard: Shard,
    fill: Floats,
    columns: Indices,
    centres: Floats,
    coefficients: Floats,
    active: Mask,
) -> tuple[Indices, Floats]:
    """`gradient` for the `columns` that follow those of the `coefficients`."""
    (cells, blocks), k = centred_blocks(shard, fill, columns, None, centres), coefficients.shape[1]
    products = [
        active[cell] * (block[:, -1] - block[:, :k] @ coefficients[cell]) @ block[:, k:-1]
        for cell, block in zip(cells, blocks, strict=True)
    ]
    return cells, np.array(products)


def _centred(
    shard: Shard, fill: Floats, columns: Indices, directions: Floats | None, centres: Floats
) -> Floats:
    scores = [] if directions is None else [shard.scores(fill, directions)]
    values = np.column_stack([shard.features(slice(None), fill, columns), *scores, shard.y])
    if shard.has_small_cells(values.shape[1]):
        values -= centres.take(shard.cell, axis=0)
    else:
        for cell, rows in shard.blocks():
            values[rows] -= centres[cell]
    if (shard.w != 1).any():
        values *= np.sqrt(shard.w[:, None])
    return values


def centred_blocks(shard: Shard, *arguments: Any) -> tuple[Indices, list[Floats]]:
    values = _centred(shard, *arguments)
    return shard.cells, [values[rows] for _, rows in shard.blocks()]


def grams(shard: Shard, fill: Floats, added: Floats, *arguments: Any) -> tuple[Indices, Floats]:
    values = _centred(shard, fill, *arguments)
    if added.size:
        values[:, -1 - added.shape[1] : -1] += added * np.sqrt(shard.w[:, None])
    return shard.cells, matrices.block_grams(values, shard.bounds)


def row_cells(shard: Shard, fill: Floats) -> Indices:
    return shard.cell


def cross_products(
    shard: Shard, fill: Floats, rows: int, *arguments: Any
) -> tuple[Indices, Floats]:
    cells, blocks = centred_blocks(shard, fill, *arguments)
    products = np.empty((len(cells), rows, len(arguments[0]) - rows))
    for product, block in zip(products, blocks, strict=True):
        product[:] = block[:, :rows].T @ block[:, rows:-1]
    return cells, products


def summed_gram(shard: Shard, fill: Floats, active: Mask, *arguments: Any) -> Any:
    values = _centred(shard, fill, *arguments)
    values = values if active[shard.cells].all() else values[active[shard.cell]]
    return values.T @ values


def pooled_products(
    shard: Shard, fill: Floats, vectors: Array, centres: Floats, member: Mask
) -> tuple[Indices, Floats, Floats]:
    cell, x, needed = shard.cell, shard.x, shard.needed(fill)
    if isinstance(x, matrices.Repeated):  # small enough to be widened once, for both products
        (own, shared), dtype = x.fills(needed), vectors.dtype.type
        own, shared = matrices.filled(x.own, own, dtype), matrices.filled(x.distinct, shared, dtype)
        x, needed = matrices.Repeated(own, shared, x.index), None
    scores = matrices.times(x, needed, vectors) - centres[cell]
    scores *= shard.w[:, None] * member[cell]
    out = matrices.transposed_times(x, needed, scores.astype(vectors.dtype))
    return shard.cells, out, np.add.reduceat(scores, shard.bounds[:-1])


def pooled_columns(
    shard: Shard, fill: Floats, columns: Indices, centres: Floats, part: Indices, precision: type
) -> tuple[list[tuple[int, Floats]], Indices, Floats]:
    cell, numbers, needed = shard.cell, np.setdiff1d(part[shard.cells], [-1]), shard.needed(fill)
    scores = (shard.features(slice(None), fill, columns) - centres[cell, :-1]) * shard.w[:, None]
    totals, masks = np.add.reduceat(scores, shard.bounds[:-1]), part[cell] == numbers[:, None]
    scores = scores.astype(precision)
    if isinstance(shard.x, matrices.Repeated) and len(numbers):  # the parts share their subjects
        side_by_side = np.hstack([scores * rows[:, None] for rows in masks])
        found = np.split(matrices.transposed_times(shard.x, needed, side_by_side).T, len(numbers))
    else:
        found = [matrices.transposed_times(shard.x[rows], needed, scores[rows]).T for rows in masks]
    return list(zip(numbers.tolist(), found, strict=True)), shard.cells, totals


def pooled_gram(
    fill: Floats, centres: Floats, part: Indices, job: tuple[int, tuple[Stored, ...]]
) -> Floats:
    number, shards = job
    out = np.zeros((len(fill), len(fill)))
    waiting: list[Floats] = []
    with runtime.OneBlasThread():
        for shard in map(opened, shards):
            cell = shard.cell
            mine = np.flatnonzero(part[cell] == number)
            for start in range(0, len(mine), _ROWS_AT_ONCE):
                rows = mine[start : start + _ROWS_AT_ONCE]
                x = matrices.filled(shard.x[rows], shard.needed(fill))
                block = np.asarray(x - centres[cell[rows], :-1])
                block *= np.sqrt(shard.w[rows, None])
                waiting.append(block)
                if sum(map(len, waiting)) >= _ROWS_AT_ONCE:
                    out += _emptied(waiting)
    return out + _emptied(waiting) if waiting else out


def _emptied(blocks: list[Floats]) -> Floats:
    """The Gram matrix of some blocks of rows, which it takes out of their list."""
    stacked = np.vstack(blocks) if len(blocks) > 1 else blocks[0]
    blocks.clear()
    return np.asarray(stacked.T @ stacked)


def content_keys(shard: Shard, fill: Floats, probe: Floats) -> Floats:
    return np.stack(
        [shard.cell, shard.y, shard.scores(fill, probe[:, None])[:, 0], shard.w * shard.sizes]
    )
