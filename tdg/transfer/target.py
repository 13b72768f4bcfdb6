"""The target rows, in memory that does not grow with their number.

Transfer is least squares throughout. So in a long table each large cell is condensed as it streams
past: for each fold of the Lasso, to a few stand-in rows with the same weighted means and
cross-products. Every estimate from those equals that from the rows themselves.
"""

from collections.abc import Iterator
from dataclasses import dataclass, fields, replace

import numpy as np
from scipy import linalg

from tdg.algebra.arrays import Floats, Indices, Mask, as_dense
from tdg.checks.outliers import find_outliers
from tdg.design.moments import Moments, moments
from tdg.design.shards import by_cell
from tdg.encode.census import Census, usable
from tdg.encode.encoder import BATCH_ROWS, Encoder, located
from tdg.encode.profile import Profiles, quantiles
from tdg.errors import Note
from tdg.model.coefficients import joined
from tdg.model.fitted import Model
from tdg.model.predict import Predictor
from tdg.system import limits, runtime
from tdg.table.source import Source
from tdg.transfer.correction import FOLDS
from tdg.transfer.evidence import Evidence

_MOST_VALUES = 1 << 22  # of a target that is held as it is: with its copies, a tenth of a gigabyte
_LEAST_CONDENSED = 500  # rows of a cell, from which a mean over them is as good as normal
_SAMPLE = 4096  # responses, which place a quantile within about 0.01
_REAL = -1  # in place of a fold


@dataclass(frozen=True)
class Target:
    """Standardised rows: their `cells` (n × q), all p features `x`, `y` and precisions `w`.

    A stand-in row belongs to one `fold`, and has its share of that fold's `count` of rows.
    """

    cells: Indices
    x: Floats
    y: Floats
    w: Floats
    count: Floats
    fold: Indices

    @property
    def size(self) -> int:
        """The real rows."""
        return round(float(self.count.sum()))

    @property
    def given_folds(self) -> Indices | None:
        """Those of one cell, if it is condensed."""
        return None if self.fold[0] == _REAL else self.fold

    def rows(self, mask: Mask) -> "Target":
        return Target(*(getattr(self, key.name)[mask] for key in fields(self)))

    def regressors(self, model: Model) -> Floats:
        own, scores = self.x[:, model.coefficients.columns], self.x @ model.coefficients.shared.T
        return joined(own, 1.0, scores)

    def predictor(self, model: Model) -> Floats:
        flat = np.ravel_multi_index(tuple(self.cells.T), model.rows.shape)
        _, first, index = np.unique(flat, return_index=True, return_inverse=True)
        vectors = model.coefficients.at(self.cells[first])[index]
        return np.asarray((self.regressors(model) * vectors).sum(axis=1))


@dataclass(frozen=True)
class TargetTable:
    """The target's `source`, its `census`, the `encoder` that reads it, and its `evidence`."""

    source: Source
    census: Census
    encoder: Encoder
    evidence: Evidence

    def read(self, model: Model, seed: int, longest: float) -> tuple[Target, list[Note]]:
        """The usable rows in the model's own encoding, and what was doubtful in their features.

        With a link, they have the working response and weights at the model's predictions. A row
        that asks for a step beyond the `longest` gets that one, with more weight to pull as hard.
        """
        large, predictor, parts = _large_cells(model, self.census), Predictor(model), []
        folds, rng = _Folds(large, len(model.fill)), np.random.default_rng(seed)
        place = np.full(model.rows.shape, -1)
        place[tuple(large.T)] = np.arange(len(large))
        for rows in self._batches(predictor, longest):
            cell = place[tuple(rows.cells.T)]
            parts.append(rows.rows(cell < 0))
            fold = rng.integers(FOLDS, size=len(cell))
            folds.add(rows, np.where(cell < 0, -1, cell * FOLDS + fold))
        parts += folds.stand_ins()
        each = ([getattr(part, key.name) for part in parts] for key in fields(Target))
        return Target(*map(np.concatenate, each)), predictor.notes

    def _batches(self, predictor: Predictor, longest: float) -> Iterator[Target]:
        model, scaling, encoder, done = predictor.model, predictor.model.scaling, self.encoder, 0
        for piece in self.source.pieces:
            for batch, x, where in encoder.batches(piece, encoder.roles, predictor.unseen):
                cells, (y, w) = encoder.levels(batch), encoder.outcomes(batch, where)
                x = predictor.centred(as_dense(x), cells, where)
                x /= scaling.scale[:-1]
                keep, y = usable(cells, y, w), (y - scaling.centre[-1]) / scaling.scale[-1]
                w = w * encoder.outcome.sizes(batch, where)
                w *= self.evidence.precision[tuple(np.maximum(cells, 0).T)]
                rows = Target(cells, x, y, w, np.ones(len(y)), np.full(len(y), _REAL))
                rows = rows if keep.all() else rows.rows(keep)
                if encoder.outcome.has_link and keep.any():
                    at = rows.predictor(model)
                    z, variance = encoder.outcome.distribution.linearised(rows.y, at)
                    excess = np.maximum(np.abs(z - at) / longest, 1)
                    rows = replace(rows, y=at + (z - at) / excess, w=rows.w * variance * excess)
                yield rows
                done += len(y)
                runtime.current().progress(done / self.source.rows)


def _large_cells(model: Model, census: Census) -> Indices:
    """The cells to condense, in the model's levels. Refuses what would not fit even so."""
    features, stand_ins = len(model.fill), FOLDS * (len(model.fill) + 2)
    is_large = census.rows > max(_LEAST_CONDENSED, 2 * stand_ins)
    is_large &= census.rows.sum() * (features + 1) > _MOST_VALUES
    held = int(np.where(is_large, stand_ins, census.rows).sum())
    limits.check_memory(
        32 * held * features, f"{census.rows.sum():,} target rows", "Fit them with `tdg run`."
    )
    pairs = zip(model.encoder.groups, census.encoder.groups, census.cells[is_large].T, strict=True)
    return np.array([[own.code(found.texts[i]) for i in at] for own, found, at in pairs], int).T


class _Folds:
    """The moments of [x, y], and the number of rows, in each fold of some `cells`."""

    def __init__(self, cells: Indices, features: int) -> None:
        self.cells, self.count = cells, np.zeros(len(cells) * FOLDS)
        self.moments = Moments.zeros(len(self.count), features + 1, full=True)

    def add(self, rows: Target, group: Indices) -> None:
        """Take in the rows whose `group`, a cell's fold, is not negative."""
        if (group >= 0).any():
            shard = by_cell(group, rows.x, rows.y, rows.w)
            self.moments.add(shard.cells, moments(shard, None, full=True))
            self.count[shard.cells] += np.diff(shard.bounds)

    def stand_ins(self) -> Iterator[Target]:
        """p + 2 equally weighted rows for each fold: the corners of a simplex about its mean."""
        for group in np.flatnonzero(self.count):
            mean, weight = self.moments.mean[group], self.moments.weight[group, -1]
            (cell, fold), size = divmod(group, FOLDS), len(mean) + 1
            variances, axes = np.linalg.eigh(self.moments.products[group] / weight)
            root = (axes * np.sqrt(np.maximum(variances, 0))).T
            values = mean + np.sqrt(size) * linalg.helmert(size).T @ root
            yield Target(
                cells=np.tile(self.cells[cell], (size, 1)),
                x=values[:, :-1],
                y=values[:, -1],
                w=np.full(size, weight / size),
                count=np.full(size, self.count[group] / size),
                fold=np.full(size, fold),
            )


def doubtful_responses(source: Source, census: Census) -> list[Note]:
    """A fit's warnings of codes such as -999 and of wild values, for the response alone."""
    encoder, rows = census.encoder, int(census.rows.sum())
    sample, least, most, total, squares, origin = [], np.inf, -np.inf, 0.0, 0.0, None
    for piece in source.pieces:
        for batch, where in located(piece, encoder.roles, BATCH_ROWS):
            y, w = encoder.outcomes(batch, where)
            if len(y := y[usable(encoder.levels(batch), y, w)]):
                origin = y[0] if origin is None else origin
                sample.append(y[:: 1 + rows // _SAMPLE].copy())
                least, most = min(least, y.min()), max(most, y.max())
                total, squares = total + (y - origin).sum(), squares + np.square(y - origin).sum()
    ordered, low, high = np.sort(np.concatenate(sample))[None], np.array([least]), np.array([most])
    profiles = Profiles(
        names=(encoder.response,),
        kinds=("number",),
        quantiles=quantiles(ordered),
        minimum=low,
        maximum=high,
        low=low,
        high=high,
        deviation=np.sqrt([max(squares / rows - (total / rows) ** 2, 0.0)]),
        missing_share=np.zeros(1),
    )
    return find_outliers(source, encoder, profiles, ordered, rows)[1]
