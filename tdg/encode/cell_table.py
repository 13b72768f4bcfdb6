"""What is known of levels or cells apart from their rows: a table of their features."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from tdg.algebra.arrays import Floats, Indices, Mask
from tdg.algebra.pattern import indicators
from tdg.algebra.tensor import every_cell, flat_index
from tdg.table.labels import Labels

ROWS_PER_LABEL = 1.2  # with fewer on average, a category is another name for the key
_NEARLY_NONE = 1e-3  # keys' worth of shrinkage, which gives an unlisted level the mean


@dataclass(frozen=True)
class CellTable:
    """A row of `values` for each of the `keys`, which name a level of each group column in `modes`.

    Each of the features `names` is a number, or else has `labels` and an indicator for each label
    but the first. `values` is NaN where the table was blank. `centre` and `scale` standardise its
    columns over the keys that had rows in the fit. A table that `is_merged` came as columns of
    the data, and the model has a slope for each of its terms.
    """

    modes: tuple[int, ...]
    keys: tuple[tuple[str, ...], ...]
    names: tuple[str, ...]
    labels: tuple[tuple[str, ...], ...]
    values: Floats
    centre: Floats
    scale: Floats
    is_merged: bool = False

    @property
    def terms(self) -> list[str]:
        """The names of the columns of `values`."""
        pairs = zip(self.names, self.labels, strict=True)
        each = ([f"{name}={text}" for text in texts[1:]] or [name] for name, texts in pairs)
        return [term for terms in each for term in terms]

    @property
    def origins(self) -> Indices:
        """For each of the `terms`, the index of its feature."""
        widths = [max(len(texts) - 1, 1) for texts in self.labels]
        return np.repeat(np.arange(len(self.names)), widths)

    def sizes(self, groups: Sequence[Labels]) -> tuple[int, ...]:
        return tuple(len(groups[t]) for t in self.modes)

    def levels(self, groups: Sequence[Labels]) -> Indices:
        """The keys as level indices, negative for a level that `groups` lack."""
        keyed = [groups[t] for t in self.modes]
        codes = [[g.code(text) for g, text in zip(keyed, key, strict=True)] for key in self.keys]
        return np.array(codes, int).reshape(len(self.keys), len(keyed))

    def lists(self, groups: Sequence[Labels]) -> Mask:
        """Whether each combination of the key's levels is among the `keys`: p_t for each mode."""
        levels, listed = self.levels(groups), np.zeros(self.sizes(groups), bool)
        listed[tuple(levels[levels.min(axis=1) >= 0].T)] = True
        return listed

    def known_of(self, labels: Labels, mode: int) -> Mask:
        """Whether some key gives each level of a group column a value of each term: p_t × terms."""
        known = np.full((len(labels), len(self.centre)), mode not in self.modes)
        if mode in self.modes:
            level = np.array([labels.code(key[self.modes.index(mode)]) for key in self.keys])
            np.logical_or.at(known, level[level >= 0], ~np.isnan(self.values[level >= 0]))
        return known

    def with_keys(self, keys: Sequence[tuple[str, ...]], values: Floats) -> "CellTable":
        return replace(self, keys=(*self.keys, *keys), values=np.vstack([self.values, values]))

    def centred(self, groups: Sequence[Labels]) -> Floats:
        """`values` less `centre` for every combination of the key's levels, in sorted order.

        A blank gets the mean. An unlisted combination gets what its levels have in listed ones.
        """
        sizes, levels = self.sizes(groups), self.levels(groups)
        listed = levels.min(axis=1) >= 0
        levels, values = levels[listed], np.nan_to_num(self.values[listed] - self.centre)
        found = np.zeros((math.prod(sizes), len(self.centre)))
        if len(sizes) > 1:
            design = indicators(levels, sizes)
            gram = (design.T @ design).toarray() + _NEARLY_NONE * np.eye(sum(sizes))
            found = indicators(every_cell(sizes), sizes) @ np.linalg.solve(gram, design.T @ values)
        found[flat_index(levels, sizes)] = values
        return found

    def at(self, groups: Sequence[Labels], cells: Indices) -> Floats:
        """`centred`, for some cells (n × q level indices)."""
        return self.centred(groups)[flat_index(cells[:, list(self.modes)], self.sizes(groups))]


def standardisation(values: Floats) -> tuple[Floats, Floats]:
    """Each column's mean and deviation without its blanks. A constant one has deviation zero."""
    present = ~np.isnan(values)
    counts = np.maximum(present.sum(axis=0), 1)
    centre = np.nansum(values, axis=0) / counts
    scale = np.sqrt(np.nansum(np.square(values - centre), axis=0) / counts)
    return centre, np.where(scale > 1e-12 * np.abs(centre), scale, 0.0)
