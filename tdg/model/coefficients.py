"""Every cell's coefficients in factored form, so that the full tensor need never exist."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from enum import IntEnum
from functools import cached_property
from typing import NamedTuple

import numpy as np

from tdg.algebra.arrays import Floats, Indices, Mask
from tdg.algebra.pattern import level_columns
from tdg.algebra.tensor import Tucker, as_tucker, flat_index
from tdg.covariances.base import Covariance


class Shared(IntEnum):
    """The slope vectors over all p features of which each cell takes a multiple."""

    POOLED = 0  # the pooled ridge
    UNSELECTED = 1  # a ridge on the features that screening left out


class Terms(NamedTuple):
    """The parts of coefficient vectors, or of the rows of regressors that they multiply.

    Joined, they are d = 1 + s + 2 numbers: the intercept, the slopes on the s selected features,
    and the multiples of the `Shared` directions.
    """

    intercept: Floats
    slopes: Floats
    shared: Floats

    @classmethod
    def of(cls, vectors: Floats) -> "Terms":
        """Views into `vectors` (… × d)."""
        return cls(vectors[..., 0], vectors[..., 1 : -len(Shared)], vectors[..., -len(Shared) :])


def joined(slopes: Floats, intercept: Floats | float = 0.0, shared: Floats | float = 0.0) -> Floats:
    """Vectors (… × d) from their `Terms`."""
    vectors = np.empty((*slopes.shape[:-1], 1 + slopes.shape[-1] + len(Shared)))
    for part, values in zip(Terms.of(vectors), (intercept, slopes, shared), strict=True):
        part[...] = values
    return vectors


@dataclass(frozen=True)
class Coefficients:
    """Each cell's vector of `Terms`, in standardised units.

    The slopes are on the features `columns`, and `shared` (2 × p) holds the `Shared` directions.
    A cell's vector is the sum of its levels' rows of `effects` (L × d), its fibre of each of the
    `tuckers` and, if it is one of `cells` (G × q), its row of `own` (G × d).
    """

    shape: tuple[int, ...]
    columns: Indices
    shared: Floats
    effects: Floats
    tuckers: tuple[Tucker, ...]
    cells: Indices
    own: Floats

    @cached_property
    def _own_rows(self) -> Indices:
        rows = np.full(self.shape, -1)
        rows[tuple(self.cells.T)] = np.arange(len(self.cells))
        return rows.ravel()

    def own_row(self, cells: Indices) -> Indices:
        """Each cell's row of `own`, or −1."""
        return np.asarray(self._own_rows[flat_index(cells, self.shape)])

    def completed(self, cells: Indices) -> Floats:
        """The cells' vectors as their levels imply them: cells × d."""
        values: Floats = self.effects[level_columns(cells, self.shape)].sum(axis=1)
        for tucker in self.tuckers:
            values += tucker.at(cells)
        return values

    def at(self, cells: Indices) -> Floats:
        """The cells' vectors: cells × d."""
        values, rows = self.completed(cells), self.own_row(cells)
        values[rows >= 0] += self.own[rows[rows >= 0]]
        return values

    @cached_property
    def support(self) -> Mask:
        """The mask of the features whose slope can differ from zero."""
        used = (self.effects != 0).any(axis=0) | (self.own != 0).any(axis=0)
        mask: Mask = (self.shared[used[-len(Shared) :]] != 0).any(axis=0)
        mask[self.columns] = True
        return mask

    def slopes(self, vectors: Floats, features: Indices) -> Floats:
        """The slopes on the sorted `features` that some cells' `vectors` stand for."""
        terms, here = Terms.of(vectors), np.isin(self.columns, features)
        slopes: Floats = terms.shared @ self.shared[:, features]
        slopes[:, np.searchsorted(features, self.columns[here])] += terms.slopes[:, here]
        return slopes

    def with_columns(self, added: Indices) -> "Coefficients":
        """The same coefficients, with room for per-cell slopes on more features."""

        def widened(vectors: Floats) -> Floats:
            intercept, slopes, shared = Terms.of(vectors)
            return joined(
                np.hstack([slopes, np.zeros((len(vectors), len(added)))]), intercept, shared
            )

        return replace(
            self,
            columns=np.append(self.columns, added).astype(int),
            effects=widened(self.effects),
            tuckers=tuple(replace(t, basis=widened(t.basis.T).T) for t in self.tuckers),
            own=widened(self.own),
        )

    def with_effects(self, covariances: Sequence[Covariance], vectors: Floats) -> "Coefficients":
        """With random effects added. `vectors` has a row for each effect of each covariance."""
        effects, tuckers = self.effects.copy(), list(self.tuckers)
        by_mode = np.split(effects, np.cumsum(self.shape[:-1]))
        ends = np.cumsum([covariance.width for covariance in covariances])[:-1]
        for covariance, own in zip(covariances, np.split(vectors, ends), strict=True):
            table, modes = covariance.loadings @ own, covariance.modes
            if len(modes) > 1:
                tuckers.append(as_tucker(table, modes, self.shape))
            else:  # an effect of all cells goes to each level of the first column
                by_mode[modes[0] if modes else 0] += table
        return replace(self, effects=effects, tuckers=tuple(tuckers))

    def remixed(self, mode: int, mixing: Floats) -> "Coefficients":
        """With each level of one group column a mixture of the present ones (new × present)."""
        effects = np.split(self.effects, np.cumsum(self.shape[:-1]))
        effects[mode] = mixing @ effects[mode]
        tuckers = tuple(
            replace(
                t, factors=(*t.factors[:mode], mixing @ t.factors[mode], *t.factors[mode + 1 :])
            )
            for t in self.tuckers
        )
        shape = tuple(map(len, effects))
        return replace(self, shape=shape, effects=np.vstack(effects), tuckers=tuckers)


def blend(
    parts: Sequence[Coefficients], level: Floats, unseen: Floats, observed: Floats
) -> Coefficients:
    """A weighted sum. Unseen cells weigh intercepts by `level` and all slopes by `unseen`."""
    first, cells = parts[0], parts[0].cells
    weights = joined(np.tile(unseen[:, None], len(first.columns)), level, unseen[:, None])
    effects = np.einsum("md,mld->ld", weights, [part.effects for part in parts])
    tuckers = tuple(
        replace(tucker, basis=w[:, None] * tucker.basis)
        for w, part in zip(weights, parts, strict=True)
        for tucker in part.tuckers
        if (w[:, None] * tucker.basis).any()
    )
    mixed = replace(first, effects=effects, tuckers=tuckers)
    own = np.tensordot(observed, [part.at(cells) for part in parts], 1) - mixed.completed(cells)
    own[np.abs(own) < 1e-14] = 0.0  # rounding error, which would count as support
    return replace(mixed, own=own)
