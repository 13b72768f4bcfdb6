"""Neighbours along an ordered group column have like effects, as in a random walk."""

import numpy as np
from scipy import sparse

from tdg.algebra.arrays import Floats
from tdg.covariances.base import Covariance
from tdg.encode.encoder import Encoder

_MOST_WAVES = 24  # they hold 97% of a walk's variance; the levels' own effects take the rest
_MOST_EFFECTS = 200  # of the walks of another column's levels, which cost their cube


def random_walks(encoder: Encoder) -> list[Covariance]:
    """For each ordered column, a walk of all cells, and one for each level of each other column."""
    found = []
    for order in encoder.orders:
        t, labels = order.mode, encoder.groups[order.mode]
        waves, name = _waves(order.positions(labels.texts)), f"the order of {labels.name}"
        if not waves.size:
            continue
        found.append(Covariance(name, (t,), (len(labels),), sparse.csr_array(waves)))
        for s, other in enumerate(encoder.groups):
            if s != t and 1 < len(other) <= _MOST_EFFECTS:
                pair = {t: waves[:, : _MOST_EFFECTS // len(other)], s: sparse.eye_array(len(other))}
                modes = (min(s, t), max(s, t))
                root = sparse.csr_array(sparse.kron(pair[modes[0]], pair[modes[1]], "csr"))
                sizes = tuple(encoder.shape[mode] for mode in modes)
                found.append(Covariance(f"{name} within {other.name}", modes, sizes, root))
    return found


def _waves(positions: Floats) -> Floats:
    """The root of a walk's covariance about its mean, with the slowest wave first."""
    if len(positions) < 3:  # two levels are each other's only neighbour
        return np.empty((len(positions), 0))
    about_mean = np.eye(len(positions)) - 1 / len(positions)
    covariance = -about_mean @ np.abs(positions[:, None] - positions) @ about_mean
    values, vectors = np.linalg.eigh(covariance / np.diagonal(covariance).mean())
    kept = np.argsort(-values)[: min(len(positions) - 1, _MOST_WAVES)]
    return np.asarray(vectors[:, kept] * np.sqrt(np.maximum(values[kept], 0)))
