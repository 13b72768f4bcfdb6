"""One ridge regression on all features, with a main effect for each level.

The same machinery fits the features that screening left out, as one effect shared by all cells.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from scipy import special

from tdg.algebra import ridge
from tdg.algebra.arrays import Array, Floats, Indices, Mask, inverse_root
from tdg.algebra.ridge import NormalEquations, Ridge
from tdg.design.design import Design
from tdg.design.gram_columns import GramColumns
from tdg.design.scaling import Scaling
from tdg.design.units import Kernel
from tdg.mixed.main_effects import MainEffects
from tdg.mixed.unit_space import UnitSpace
from tdg.model.coefficients import Shared
from tdg.system import runtime

_EXACT_UP_TO = 600  # features; beyond, Lanczos iteration is faster than an eigendecomposition
_GRAM_BYTES = 1 << 30  # for the folds' p × p matrices; beyond, every product is a pass over rows
PRIOR_DEVIATION = 2.5  # of a logit or log effect, which keeps it finite under separation
_EVIDENCE = 12.0  # 2 log Bayes factor that the features left out need, to be used


@dataclass(frozen=True)
class PooledRidge:
    """Standardised fits to one set of cells. `effects` (L) are the levels' intercepts.

    `unselected` is the ridge on the features outside the support, if they carry signal.
    """

    ridge: Ridge
    effects: Floats
    unselected: Ridge | None

    @property
    def directions(self) -> Floats:
        """The `Shared` directions: 2 × p."""
        directions = np.zeros((len(Shared), len(self.ridge.coef)))
        directions[Shared.POOLED] = self.ridge.coef
        directions[Shared.UNSELECTED] = self.unselected.coef if self.unselected else 0.0
        return directions


class _Products:
    """Products with the standardised X'X of several sets of cells, main effects projected out."""

    def __init__(self, design: Design, scaling: Scaling, trains: Mask):
        self.design, self.trains = design.rounded(), trains
        self.between: list[Array] = []
        self.inverse = scaling.usable / scaling.scale[:-1]
        # Cells that belong to the same sets share one Gram matrix.
        self.member, part = np.unique(trains.T, axis=0, return_inverse=True)
        p, rows = design.features, design.stored_rows.sum()
        cheaper = p <= rows and not design.is_sparse and 8 * len(self.member) * p**2 <= _GRAM_BYTES
        cheaper = cheaper and not design.repeats_subjects
        self.grams = design.pooled_grams(part) if cheaper or p <= _EXACT_UP_TO else None
        self.single = self.grams is None and self.design.single
        self.gram_columns = GramColumns(self.design, trains)

    def add_set(self, between: Array) -> None:
        """Those rows of the next set that its main effects leave of the cells' means."""
        self.between.append(between.astype(np.float32) if self.single else between)

    def __call__(self, vectors: Floats, sets: Indices) -> Floats:
        raw = vectors * self.inverse[:, None]
        if self.grams is None:
            out = self.design.pooled_products(raw, self.trains[sets].T)
        else:
            products = runtime.threaded(lambda gram: gram @ raw, list(self.grams))
            out = np.zeros(vectors.shape)
            for member, product in zip(self.member, products, strict=True):
                out += product * member[sets]
        out *= self.inverse[:, None]
        for k in np.unique(sets):
            rows = self.between[k][:, :-1]
            out[:, sets == k] += ((rows @ vectors[:, sets == k].astype(rows.dtype)).T @ rows).T
        return out

    def columns(self, columns: Indices, k: int) -> Floats:
        """Some columns of the matrix for set `k`."""
        if self.grams is None:
            within: Any = self.gram_columns(columns, self.trains[k])
        else:
            within = sum(self.grams[i][:, columns] for i in np.flatnonzero(self.member[:, k]))
        rows = self.between[k][:, :-1].astype(float, copy=False)
        block: Floats = within * np.outer(self.inverse, self.inverse[columns])
        return np.asarray(block + rows.T @ rows[:, columns])


def fit_pooled(
    design: Design,
    scaling: Scaling,
    cells: Indices,
    shape: Sequence[int],
    trains: Mask,
    supports: Sequence[Indices],
    needs_evidence: bool,
    kernel: Kernel | None = None,
) -> list[PooledRidge]:
    """A fit for each row of `trains` (sets × G), which sees only those cells.

    If it `needs_evidence` of an effect and has none, it keeps only its slopes on the support. The
    `kernel` of the design's units saves passes over the rows.
    """
    usable = np.append(scaling.usable, True)
    means = design.mean - scaling.centre
    means *= usable / scaling.scale
    dispersion = design.dispersion or 0.0
    least = dispersion / PRIOR_DEVIATION**2
    levels = [MainEffects(cells[t], shape, design.weight[t], least) for t in trains]
    products = _Products(design, scaling, trains)
    screened = [support for support in supports if len(support) < scaling.usable.sum()]
    if screened and products.grams is None:
        products.gram_columns.prepare(np.concatenate(screened))
    problems: list[tuple[int, NormalEquations, Floats]] = []
    for k, train in enumerate(trains):
        rows, fixed = np.sqrt(design.weight[train, None]) * means[train], 0
        if scaling.intercept:
            rows, fixed = levels[k].residuals(means[train]), levels[k].posterior.rank
        products.add_set(rows)
        with_y = train @ design.with_y / scaling.scale / scaling.scale[-1] * usable
        with_y += rows[:, -1] @ rows
        trace = (train @ design.squares / scaling.scale**2 * usable)[:-1].sum()
        trace += np.square(rows[:, :-1]).sum()
        # Working weights are no counts of rows.
        count = (design.size if design.dispersion else design.weight) @ train - fixed
        whole = NormalEquations(with_y[:-1], with_y[-1], trace, count, least, dispersion)
        problems.append((k, whole, np.zeros((design.features, 0))))
        if len(supports[k]) < scaling.usable.sum():
            problems.append((k, *_without(whole, products.columns(supports[k], k), supports[k])))
    space = UnitSpace.of(design, scaling, kernel) if products.grams is None else None
    if space:
        solved = space.ridges(trains, [rows[:, :-1] for rows in products.between], problems)
    else:
        solved = _solve(products, problems)
    fits = []
    for k, train in enumerate(trains):
        whole_fit, *rest = [fit for fit, (j, *_) in zip(solved, problems, strict=True) if j == k]
        whole_fit.coef[~scaling.usable] = 0.0
        if needs_evidence and whole_fit.evidence < _credible(design.features):
            whole_fit.coef[np.setdiff1d(np.arange(design.features), supports[k])] = 0.0
        left = means[train, -1] - means[train, :-1] @ whole_fit.coef
        dense = rest[0] if rest and rest[0].evidence > _EVIDENCE else None
        if dense:
            dense.coef[supports[k]] = dense.coef[~scaling.usable] = 0.0
        fits.append(PooledRidge(whole_fit, levels[k].fit(left) * scaling.intercept, dense))
    return fits


def _credible(features: int) -> float:
    """Noise gives an evidence of zero or χ²_1. Past this, p features add half a false one."""
    return float(special.chdtri(1, 1 / features))


def _without(
    equations: NormalEquations, block: Floats, support: Indices
) -> tuple[NormalEquations, Floats]:
    """The problem with the support projected out, and D such that its matrix is X'X − D D'."""
    root = inverse_root(block[support])
    explained, along = block @ root, equations.with_y[support] @ root
    y_squares = equations.y_squares - float(along @ along)
    rest = replace(
        equations,
        with_y=equations.with_y - explained @ along,
        y_squares=y_squares if y_squares > 1e-12 * equations.y_squares else 0.0,
        trace=equations.trace - np.square(explained).sum(),
        rows=equations.rows - len(along),
    )
    return rest, explained


def _solve(products: _Products, problems: list[tuple[int, NormalEquations, Floats]]) -> list[Ridge]:
    if products.design.features <= _EXACT_UP_TO:
        whole = partial(products.columns, np.arange(products.design.features))
        return [ridge.exact(whole(k) - d @ d.T, equations) for k, equations, d in problems]

    def apply(vectors: Floats, which: Indices) -> Floats:
        images = products(vectors, np.array([problems[j][0] for j in which]))
        for column, j in enumerate(which):
            explained = problems[j][2]
            images[:, column] -= explained @ (vectors[:, column] @ explained)
        return images

    return ridge.iterative(
        apply, [equations for _, equations, _ in problems], single=products.single
    )
