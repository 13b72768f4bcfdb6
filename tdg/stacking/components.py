"""The dense model's variances, as the table and the correlations that a run reports."""

import numpy as np
from scipy import optimize

from tdg.algebra.arrays import Floats, Indices
from tdg.covariances import covariances_of
from tdg.covariances.base import Covariance
from tdg.dense.fit import dense_covariances
from tdg.fits.statistics import Statistics
from tdg.model.components import Components

_COMPARED_CELLS = 300  # the largest, whose pairs say how the features' variance divides
_NAMED_CELLS = 40  # the largest, whose correlations are kept: more would not be legible


def components_of(statistics: Statistics) -> Components | None:
    """None unless the dense model was fitted."""
    if not (fit := statistics.final_dense):
        return None
    encoder, size = statistics.encoder, statistics.sums.size
    largest = np.lexsort((statistics.tie_break, -size))[:_COMPARED_CELLS]
    between = fit.root[largest] @ fit.root[largest].T + np.diag(fit.own[largest])
    covariances = dense_covariances(covariances_of(encoder), statistics.cells)
    shares = _shares(between, covariances, statistics.cells[largest])
    own = f"by {encoder.group_names[0]}" if len(encoder.groups) == 1 else "by cell"
    names = ["in common", *(f"by {covariance.name}" for covariance in covariances[1:]), own]
    features = np.average(np.vecdot(fit.root, fit.root) + fit.own, weights=size)
    variances = dict.fromkeys((f"features, {name}" for name in names), 0.0)
    for name, share in zip(names, shares, strict=True):
        variances[f"features, {name}"] += share * features
    unit, order = statistics.scaling.scale[-1] ** 2, np.argsort(largest[:_NAMED_CELLS])
    deviation = np.sqrt(np.maximum(np.diag(between)[order], 1e-300))
    return Components(
        variances={name: float(unit * v) for name, v in (variances | fit.components).items()},
        cells=tuple(encoder.cell_name(cell) for cell in statistics.cells[largest[order]]),
        correlation=between[np.ix_(order, order)] / np.outer(deviation, deviation),
    )


def _shares(between: Floats, covariances: list[Covariance], cells: Indices) -> Floats:
    """The shares of each covariance, and of the cells' own effects, in the variance of a cell.

    The fit's low-rank part overlaps all of them. So they are read off the pairs of cells, as in a
    classical analysis: what any two cells share is common, and so on.
    """
    pairs, total = np.triu_indices(len(cells), 1), max(np.diag(between).mean(), 1e-300)
    if len(cells) == 1:
        return np.append(1.0, np.zeros(len(covariances)))
    kernels = [(root @ root.T).toarray() for root in (c.root(cells) for c in covariances)]
    found = optimize.nnls(np.column_stack([k[pairs] for k in kernels]), between[pairs] / total)[0]
    found *= [np.diag(kernel).mean() for kernel in kernels]
    return np.asarray(np.append(found, max(1 - found.sum(), 0)) / max(found.sum(), 1))
