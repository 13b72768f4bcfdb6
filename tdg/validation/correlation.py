"""The correlation between cells' errors, which share most of theirs, in bounded size."""

from collections.abc import Sequence

import numpy as np

from tdg.algebra.arrays import Floats, triangular_root
from tdg.model.parts import Part
from tdg.model.uncertainty import Correlation

_STORED_VALUES = 1 << 18  # in one root
_MOST_DRAWS, _LEAST_DRAWS = 1_000, 32  # a standard error is then right to 2%, or at worst to 12%


def draws_for(cells: int) -> int:
    """Up to 512 cells, the draws are reduced to a square matrix, so many cost no space."""
    return _MOST_DRAWS if cells**2 <= _STORED_VALUES else max(_STORED_VALUES // cells, _LEAST_DRAWS)


def compacted(draws: Floats) -> Floats:
    """Rows of length one, with the same products and no more columns than rows."""
    draws = draws / np.maximum(np.linalg.norm(draws, axis=1, keepdims=True), 1e-300)
    return triangular_root(draws @ draws.T) if draws.shape[1] > len(draws) else draws


def mixed(each: Sequence[Correlation], weights: Floats, shared: Floats) -> Correlation:
    """The candidates' correlations averaged with each cell's `weights` (cells × m × 3).

    Only the share `shared` (p_1 × … × p_q × 3) of a cell's variance is that of completion.
    """

    def root(part: Part) -> Floats:
        roots = [one.of(part) for one in each]
        pairs = zip(weights[..., part].T, roots, strict=True)
        scaled = [np.sqrt(w)[:, None] * one for w, one in pairs if w.any()]
        # Independent draws may be added up. Triangular roots are not, and stand side by side.
        is_square = scaled[0].shape[1] == len(weights)
        together = compacted(np.hstack(scaled) if is_square else np.sum(scaled, axis=0))
        return np.asarray(
            together.reshape(*shared.shape[:-1], -1) * np.sqrt(shared[..., part, None])
        )

    return Correlation(*map(root, Part))
