"""Ridge regression where many features belong to few units, solved exactly in the units' span.

With Z the units' standardised features and Z Z' = R R', the rows of Q = R⁺ Z are an orthonormal
basis of that span. A ridge on X is one on X Q', whose rows are those of R.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from tdg.algebra import ridge
from tdg.algebra.arrays import Floats, Mask
from tdg.algebra.ridge import NormalEquations, Ridge
from tdg.design.design import Design
from tdg.design.scaling import Scaling
from tdg.design.units import Kernel, Units, pivoted_root

_FEATURES_PER_UNIT = 10  # with fewer, Lanczos iteration is faster than these decompositions
_MOST_UNITS = 1_000  # likewise with more


@dataclass(frozen=True)
class UnitSpace:
    """The `root` R of the `units`, whose features over √p are those of Z over `norm`."""

    units: Units
    root: Floats
    norm: float

    @classmethod
    def of(cls, design: Design, scaling: Scaling, kernel: Kernel | None) -> "UnitSpace | None":
        """None unless that saves time, and every feature is one of the `kernel`'s."""
        if not kernel or len(kernel.keys) > min(_MOST_UNITS, design.features / _FEATURES_PER_UNIT):
            return None
        units, norm = Units(design.rounded(), scaling), float(np.sqrt(max(scaling.usable.sum(), 1)))
        values = None if units.own.size else kernel.among(units.keys)
        return None if values is None else cls(units, norm * pivoted_root(values), norm)

    def ridges(
        self,
        trains: Mask,
        between: Sequence[Floats],
        problems: Sequence[tuple[int, NormalEquations, Floats]],
    ) -> list[Ridge]:
        """Each problem is for a set k of cells, and has the matrix X'X − D D' for its D.

        X'X is that within the cells `trains`[k], plus that of the rows `between`[k].
        """
        inverse, every = np.linalg.pinv(self.root), np.arange(len(self.root))
        blocks = [rows.T for rows in between]
        blocks += [np.column_stack([equations.with_y, d]) for _, equations, d in problems]
        precision = self.units.design.precision
        vectors: Floats = np.hstack(blocks).astype(precision)
        scores = sum(tile @ vectors[span] for span, tile in self.units.tiles(every, precision))
        ends = np.cumsum([block.shape[1] for block in blocks])[:-1]
        reduced = np.split(self.norm * inverse @ scores, ends, axis=1)
        grams = [self._within(t) + b @ b.T for t, b in zip(trains, reduced, strict=False)]
        fits = []
        for (k, equations, _), block in zip(problems, reduced[len(between) :], strict=True):
            gram = grams[k] - block[:, 1:] @ block[:, 1:].T
            fits.append(ridge.exact(gram, replace(equations, with_y=block[:, 0])))
        duals = (self.norm * np.array([fit.coef for fit in fits]) @ inverse).astype(precision)
        coefs = np.hstack(
            [duals @ tile for _, tile in self.units.tiles(every, precision)], dtype=float
        )
        return [replace(fit, coef=coef) for fit, coef in zip(fits, coefs, strict=True)]

    def _within(self, cells: Mask) -> Floats:
        """Σ_g R_g'W R_g over some cells, each about its own mean."""
        units, root = self.units, self.root
        weight = units.weight / units.design.unit * cells[units.cell]
        by_cell = sparse.csr_array((weight, (units.cell, units.unit)), (len(cells), len(root)))
        sums = by_cell @ root / np.sqrt(np.maximum(by_cell.sum(axis=1), 1e-300))[:, None]
        return np.asarray(root.T * by_cell.sum(axis=0) @ root - sums.T @ sums)
