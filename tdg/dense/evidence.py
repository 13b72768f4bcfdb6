"""Two tests: which features stand out from a dense background, and whether there is one."""

import numpy as np
from scipy import special

from tdg.algebra.arrays import Floats, Indices
from tdg.dense.rows import RowReader, Rows
from tdg.design.design import Design
from tdg.design.scaling import Scaling

_LEAST_FEATURES = 50  # with fewer, their own spread cannot say what chance would give
_FALSE_ALARMS = 0.05  # features that stand out by chance, of all p, in each of the two tests
_MOST_TRIED = 200  # of the features that stand out
_MOST_CORRELATION = 0.3  # with a feature that stands out more; a closer one waits a round
_SHUFFLES = 8
_DEVIATIONS = 6.0  # Student's t with 7 df exceeds this three times in ten thousand


def standouts(gradient: Floats, spread: Floats, reader: RowReader, rows: Rows) -> Indices:
    """The features whose effects are too large for the background, the largest first.

    `gradient` (G × p) is X_g'V⁻¹y, whose variance is about proportional to `spread` (G × p). One
    test is for a slope that the cells share, and one for slopes that differ. The bulk of the
    features gives the null distribution of each, as in genomic control.
    """
    varies = np.flatnonzero(spread.any(axis=0))
    if len(varies) < _LEAST_FEATURES:
        return np.empty(0, int)
    gradient, spread = gradient[:, varies], spread[:, varies]
    common = np.abs(gradient.sum(axis=0)) / np.sqrt(spread.sum(axis=0))
    common *= special.ndtri(0.75) / max(np.median(common), 1e-300)
    by_cell = np.divide(gradient**2, spread, where=spread > 0, out=np.zeros(spread.shape))
    by_cell /= np.maximum(by_cell.mean(axis=1, keepdims=True), 1e-300)
    cells = (spread > 0).sum(axis=0)
    own = (np.cbrt(by_cell.sum(axis=0) / cells) - 1) * np.sqrt(cells)  # Wilson and Hilferty
    middle, upper = np.quantile(own, [0.5, special.ndtr(1.5)])
    z = np.maximum(common, 1.5 * (own - middle) / max(upper - middle, 1e-300))
    ranked = np.argsort(-z)[:_MOST_TRIED]
    found: Indices = varies[ranked[z[ranked] > -special.ndtri(_FALSE_ALARMS / (2 * len(varies)))]]
    if not len(found):
        return found
    x = _about_cell_means(reader.columns(rows, found), rows.cell)
    x /= np.maximum(np.linalg.norm(x, axis=0), 1e-300)
    is_close = np.abs(x.T @ x) > _MOST_CORRELATION
    return np.delete(found, np.nonzero(np.tril(is_close, -1))[0])


def _about_cell_means(x: Floats, cell: Indices) -> Floats:
    sums = np.zeros((cell.max() + 1, x.shape[1]))
    np.add.at(sums, cell, x)
    return np.asarray(x - sums[cell] / np.bincount(cell)[cell, None])


def has_background(design: Design, scaling: Scaling, support: Indices) -> bool:
    """Whether the features explain what least squares on `support` leaves in each cell.

    That is the score test of a variance, for slopes that all cells share and for each cell's own.
    Residuals with shuffled signs give its null distribution.
    """
    reader = RowReader(design, scaling, np.ones(len(design.size), bool))
    rows = reader.rows
    root = np.sqrt(rows.weight)[:, None]
    fixed = root * np.column_stack([np.ones(len(rows)), reader.columns(rows, support)])
    signs = np.random.default_rng(0).choice([-1.0, 1.0], (len(rows), 1 + _SHUFFLES))
    signs[:, 0] = 1.0
    residuals, order = np.zeros(signs.shape), np.lexsort((rows.y, rows.cell))
    for at in np.split(order, np.flatnonzero(np.diff(rows.cell[order])) + 1):
        if len(at) > fixed.shape[1]:
            basis = np.linalg.qr(fixed[at])[0]
            left = root[at] * rows.y[at, None]
            left = (left - basis @ (basis.T @ left)) * signs[: len(at)]
            left -= basis @ (basis.T @ left)
            residuals[at] = left / np.maximum(np.linalg.norm(left, axis=0), 1e-300) * len(at) ** 0.5
            signs = signs[len(at) :]
    sums = reader.by_passes(rows).sums(root * residuals)
    common, own = np.square(sums.sum(axis=0)).sum(axis=1), np.vecdot(sums, sums).sum(axis=0)
    return any(
        found[0] > found[1:].mean() + _DEVIATIONS * found[1:].std(ddof=1) for found in (common, own)
    )
