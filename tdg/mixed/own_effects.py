"""How much of a cell's own effect its rows leave unknown, for many variances in turn."""

import numpy as np

from tdg.algebra.arrays import Array
from tdg.mixed.whitening import Whitened
from tdg.model.parts import Part


class OwnEffects:
    """All but the first few coordinates share a variance, so their eigenvectors serve for any."""

    def __init__(self, data: Whitened) -> None:
        self.parts, few = data.parts, int((data.parts != Part.OTHER).sum())
        values, self.vectors = np.linalg.eigh(data.gram[:, few:, few:])
        self.values, self.corner = np.maximum(values, 0), data.gram[:, :few, :few]
        self.border = self.vectors.mT @ data.gram[:, few:, :few]

    def shrinkage(self, own: Array, noise: Array) -> Array:
        """S = (I + τ Z'Z τ / σ²)⁻¹, for the variances `own` = τ² by part. By block elimination."""
        few = self.corner.shape[1]
        first = np.sqrt(own[self.parts[:few]] / noise[:, None])[:, None, :]
        others = (own[Part.OTHER] / noise)[:, None, None]
        unknown = 1 / (1 + others * self.values[:, :, None])
        border = np.sqrt(others) * self.border * first
        schur = np.eye(few) + first.mT * self.corner * first - border.mT @ (unknown * border)
        identity = np.broadcast_to(np.eye(few), schur.shape)
        columns = np.concatenate([identity, -self.vectors @ (unknown * border)], axis=1)
        shrinkage: Array = columns @ np.linalg.solve(schur, columns.mT)
        shrinkage[:, few:, few:] += self.vectors * unknown.mT @ self.vectors.mT
        return shrinkage
