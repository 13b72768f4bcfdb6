"""Many small cells are summed all at once, and few large ones in a loop: both as naive sums."""

import numpy as np
import pytest

from tdg.algebra.arrays import inverse_positive, triangular_root
from tdg.design.design import design_from
from tdg.design.moments import moments
from tdg.design.shards import by_cell


@pytest.mark.parametrize("condense", [False, True])
@pytest.mark.parametrize(("cells", "rows"), [(200, 600), (2, 9_000)])
def test_moments_and_passes_are_those_of_each_cell(cells, rows, condense):
    rng = np.random.default_rng(0)
    cell = np.sort(np.append(np.arange(cells), rng.integers(0, cells, rows - cells)))
    x = rng.standard_normal((rows, 3)) * [1, 1, 0] + [0, 1e5, 0.1]  # an offset, and a constant
    y, w, coef = rng.standard_normal(rows), rng.uniform(1, 2, rows), rng.random((cells, 2))
    shard, counts = by_cell(cell, x, y, w), np.bincount(cell)
    total = moments(shard, None, condense)
    design = design_from(total, [shard], counts, counts * 1.0, np.zeros(3), 1.0, condense)
    grams = design.grams(np.arange(3))
    gradient = design.gradient(np.arange(2), coef, np.ones(cells, bool))
    assert not design.squares[:, 2].any()
    for g in range(cells):
        values, weights = np.column_stack([x, y])[cell == g], w[cell == g]
        mean = np.average(values, axis=0, weights=weights)
        gram = (values - mean).T * weights @ (values - mean)
        assert np.allclose(design.mean[g], mean, rtol=1e-12)
        assert np.allclose(design.with_y[g], gram[-1], atol=1e-6)
        assert np.allclose(grams[g], gram, atol=1e-6)
        assert np.allclose(gradient[g], gram[:3, -1] - gram[:3, :2] @ coef[g], atol=1e-4)


@pytest.mark.parametrize("size", [3, 40])
def test_inverses_and_roots_by_cholesky(size):
    rows = np.random.default_rng(0).standard_normal((4, size // 2, size))
    singular = rows.mT @ rows
    for matrices in (singular + np.eye(size), singular - np.eye(size)):  # the second has no factor
        assert np.allclose(inverse_positive(matrices) @ matrices, np.eye(size))
    root = triangular_root(singular[0])
    assert np.allclose(root @ root.T, singular[0])
    assert np.allclose(root[:, size // 2 :], 0, atol=1e-6)
