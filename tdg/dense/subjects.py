"""Each subject's own effect, predicted from what a fitted model leaves of its rows.

Residuals i and j, of subjects s and t in cells g and h, covary as

    d_g d_h ([s = t] B_gh + z_i'z_j C_gh) + [i = j] σ²_g / w_i

B is a sum of the cohort's covariances, as in the dense model, but it has its own scales d. C is
for what the model's coefficients on the regressors z have absorbed of the subjects' effects.
"""

from collections.abc import Sequence
from copy import copy
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from tdg.algebra.arrays import Floats, Indices, Mask, Sparse
from tdg.algebra.tensor import every_cell, flat_index
from tdg.covariances.base import Covariance
from tdg.dense.effects import FeatureEffect, SubjectEffect
from tdg.dense.features import Narrow
from tdg.dense.fit import cell_variances, dense_covariances
from tdg.dense.rows import Rows, sampled
from tdg.dense.solver import Learner, RowModel
from tdg.model.subject_effects import SubjectEffects
from tdg.table.labels import Labels

_ROUNDS = 25
_SAMPLE_ROWS = 30_000  # to learn the variances from
_PROBES = 24  # products with these sparse designs are cheap
# Weaker priors than the dense model's: most subjects have one effect, of one size in all cells.
_VARIANCE_DF, _SCALE_DF = 0.002, 1.0
_SUBJECTS, _OFFSETS, _NOISE = 0.3, 0.01, 0.7  # shares of the residuals' variance to start from
_TOLERANCE = 1e-8


@dataclass(frozen=True)
class Layout:
    """The subjects' `keys`, the `groups`, and the observed `cells` with their `covariances`.

    A cell's rows stand for `count` real ones, and `rank` orders the cells by their content.
    `regressors` holds z for the rows at each position.
    """

    keys: Labels
    groups: tuple[Labels, ...]
    cells: Indices
    covariances: Sequence[Covariance]
    count: Floats
    rank: Indices
    regressors: Floats

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(map(len, self.groups))

    def features(self, rows: Rows) -> Narrow:
        """The regressors of some `rows`."""
        return Narrow(self.regressors[rows.position], rows.cell, len(self.cells))


class ResidualModel:
    """Learns the variances from `rows`, whose y is a residual. `noise` is given if it is known."""

    def __init__(self, layout: Layout, rows: Rows, noise: float | None) -> None:
        self.layout, cells = layout, len(layout.cells)
        covariances = dense_covariances(layout.covariances, layout.cells)
        self.seen, every = flat_index(layout.cells, layout.shape), every_cell(layout.shape)
        self.roots = [covariance.root(every) for covariance in covariances]
        if len(rows) > len(np.unique(rows.subject * np.int64(cells) + rows.cell)) and cells > 1:
            self.roots.append(sparse.eye_array(len(every), format="csr"))

        sample = sampled(replace(rows, unit=rows.subject), len(rows), _SAMPLE_ROWS)
        stored = np.bincount(rows.cell, minlength=cells)
        squares = np.bincount(rows.cell, rows.weight * rows.y**2, cells).astype(float)
        variance = cell_variances(squares, layout.count, stored > 0)
        scale, first = (
            (np.ones(cells), np.full(cells, noise)) if noise else (variance**0.5, variance)
        )
        roots = [root[self.seen] for root in self.roots]
        self.subjects = SubjectEffect(sample.subject, sample.cell, roots, _SUBJECTS)
        self.offsets = FeatureEffect(layout.features(sample), roots[:1], _OFFSETS)
        effects, first = [self.subjects, self.offsets], first * (1.0 if noise else _NOISE)
        self.model = RowModel(sample.cell, sample.weight, False, effects, scale, first)

        signs = np.empty((len(sample), _PROBES))
        order = np.lexsort((sample.subject, np.abs(sample.y), layout.rank[sample.cell]))
        signs[order] = np.random.default_rng(0).choice([-1.0, 1.0], signs.shape)
        count = layout.count * np.bincount(sample.cell, minlength=cells) / np.maximum(stored, 1)
        learner = Learner(self.model, sample.y, signs, count, is_known=bool(noise))
        self.subjects.prior_df, learner.scale_df = _VARIANCE_DF, _SCALE_DF
        learner.run(_ROUNDS)

    def predicted(self, rows: Rows) -> SubjectEffects:
        """The effects that some `rows` give, under the learned variances."""
        layout, subjects, offsets = self.layout, copy(self.subjects), copy(self.offsets)
        subjects.use_rows(rows.subject, rows.cell)
        offsets.features = layout.features(rows)
        model = replace(self.model, cell=rows.cell, weight=rows.weight, effects=[subjects, offsets])
        solved = model.gain * model.solve(model.whitened(rows.y), None, _TOLERANCE)[0]

        deviations = np.repeat(np.sqrt(subjects.variances), subjects.widths)
        # As if each effect were its subject's only one. Held-out rows calibrate the result.
        precision = deviations**2 * (subjects.design.power(2).T @ model.gain[:, 0] ** 2)
        means = subjects.effects(solved)[:, 0] / deviations
        columns, loadings = _padded(self._loadings())
        widths, pairs = [root.shape[1] for root in self.roots], []
        for own, width, start in zip(subjects.pairs, widths, np.cumsum([0, *widths]), strict=False):
            pairs.append(own // width * (sum(widths) + 1) + start + own % width)
        order = np.argsort(np.concatenate(pairs))
        of_cells = offsets.slopes(offsets.features.sums(solved))[:, 0]
        return SubjectEffects(
            keys=layout.keys,
            levels=tuple(labels.texts for labels in layout.groups),
            columns=columns,
            loadings=loadings,
            width=sum(widths) + 1,
            pairs=np.concatenate(pairs)[order],
            means=means[order],
            explained=(precision / (1 + precision))[order],
            offsets=self._everywhere(of_cells * model.scale[:, None]),
            noise=self._everywhere(model.noise),
        )

    def _everywhere(self, values: Floats) -> Floats:
        """From the observed cells to all, and one more. The others get the mean."""
        mean = np.average(values, axis=0, weights=self.layout.count)
        every = np.full((self.roots[0].shape[0] + 1, *values.shape[1:]), mean)
        every[self.seen] = values
        return every

    def _loadings(self) -> Sparse:
        """In any other cell a subject has its common effect, and one more that no row tells of."""
        variances = self.subjects.variances
        parts = [root * np.sqrt(v) for root, v in zip(self.roots, variances, strict=True)]
        other = sparse.lil_array((1, sum(part.shape[1] for part in parts) + 1))
        other[0, 0], other[0, -1] = np.sqrt([variances[0], variances[1:].sum()])
        every = sparse.hstack([*parts, sparse.csr_array((parts[0].shape[0], 1))])
        scale = self._everywhere(self.model.scale)
        return sparse.csr_array(sparse.vstack([every, other]) * scale[:, None])


def _padded(matrix: Sparse) -> tuple[Indices, Floats]:
    """The columns and the values of each row's entries, filled up with zeros."""
    lengths = np.diff(matrix.indptr)
    is_entry: Mask = np.arange(lengths.max()) < lengths[:, None]
    columns, values = np.zeros(is_entry.shape, int), np.zeros(is_entry.shape)
    columns[is_entry], values[is_entry] = matrix.indices, matrix.data
    return columns, values
