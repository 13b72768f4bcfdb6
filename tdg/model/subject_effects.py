"""The own effects of the subjects that a model was fitted to, which add to their predictions."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from tdg.algebra.arrays import Floats, Indices, Mask
from tdg.algebra.tensor import flat_index
from tdg.errors import Note, count
from tdg.table.labels import Labels
from tdg.table.names import plain_name


class OwnEffect(NamedTuple):
    """What some rows gain from their subject being `known`, in standardised units.

    `shift` adds to the linear predictor, and `error` is its variance. `share` is what remains of
    the variance that a new subject's row would have, and `dispersion` is that of a count.
    """

    known: Mask
    shift: Floats
    error: Floats
    share: Floats
    dispersion: float = 1.0

    @classmethod
    def none(cls, rows: int) -> "OwnEffect":
        return cls(np.zeros(rows, bool), np.zeros(rows), np.zeros(rows), np.ones(rows))


@dataclass(frozen=True)
class SubjectEffects:
    """Subject s of `keys` has the effect Σ_j `loadings`[g, j] u[s, `columns`[g, j]] in cell g.

    The cells are all combinations of the `levels`, and then one that stands for any other cell.
    Each u is N(0, 1) beforehand. Those that rows have touched are listed in the sorted `pairs`, as
    s × `width` + column, with their posterior `means` and the share of their variance `explained`.

    A cell's coefficients have absorbed some of its subjects' effects. Its row of `offsets` gives
    that back: to the intercept, and then to any slopes on `Uncertainty.columns`. `noise` is the
    variance that its rows have besides, and `dispersion` that of a count. Held-out rows have shown
    that a known subject's variance needs the `factors`, in cells without rows and with.
    """

    keys: Labels
    levels: tuple[tuple[str, ...], ...]
    columns: Indices
    loadings: Floats
    width: int
    pairs: Indices
    means: Floats
    explained: Floats
    offsets: Floats
    noise: Floats
    dispersion: float = 1.0
    factors: tuple[float, float] = (1.0, 1.0)

    def cells(self, groups: tuple[Labels, ...], levels: Indices) -> Indices:
        """The cells of rows with these `levels` of `groups`, to which transfer may have added."""
        own = np.empty_like(levels)
        for mode, (labels, texts) in enumerate(zip(groups, self.levels, strict=True)):
            places = {text: place for place, text in enumerate(texts)}
            codes = np.array([*(places.get(text, -1) for text in labels.texts), -1])
            own[:, mode] = codes[np.maximum(levels[:, mode], -1)]
        flat = flat_index(np.maximum(own, 0), tuple(map(len, self.levels)))
        return np.where(own.min(axis=1) < 0, len(self.noise) - 1, flat)

    def at(self, subject: Indices, cell: Indices, observed: Mask, z: Floats) -> OwnEffect:
        """For rows of these subjects, negative for a new one, in cells that may be `observed`.

        `z` is what the first of the `offsets` multiply.
        """
        known, loadings = subject >= 0, self.loadings[cell]
        wanted = subject[:, None] * np.int64(self.width) + self.columns[cell]
        place = np.minimum(np.searchsorted(self.pairs, wanted), len(self.pairs) - 1)
        touched = loadings * (self.pairs[place] == wanted)
        shift = np.vecdot(touched, self.means[place]) + np.vecdot(
            self.offsets[cell, : z.shape[1]], z
        )
        prior, noise = np.vecdot(loadings, loadings), self.noise[cell]
        error = prior - np.vecdot(touched**2, self.explained[place])
        share = np.take(self.factors, observed.astype(int)) * (noise + error) / (noise + prior)
        return OwnEffect(
            known, known * shift, known * error, np.where(known, share, 1.0), self.dispersion
        )


@dataclass
class KnownSubjects:
    """Looks up the subjects of rows to predict, for a model with these `groups` and `rows`."""

    effects: SubjectEffects | None
    groups: tuple[Labels, ...]
    rows: Indices
    _column: str | None = None
    _known: int = 0
    _new: int = 0

    def find_column(self, names: list[str]) -> str | None:
        """Which of a table's columns names the subjects, if the model has use for one."""
        if self.effects:
            name = self.effects.keys.name
            alike = (other for other in names if plain_name(other) == plain_name(name))
            self._column = name if name in names else next(alike, None)
        return self._column

    def of(
        self, batch: pa.RecordBatch, levels: Indices, standardised: Callable[[], Floats]
    ) -> OwnEffect:
        """The effects for a batch of rows with these `levels`, and with selected features."""
        if not (self.effects and self._column):
            self._new += len(levels)
            return OwnEffect.none(len(levels))
        subject = self.effects.keys.codes(batch[self._column])
        self._known += int(np.count_nonzero(subject >= 0))
        self._new += int(np.count_nonzero(subject < 0))
        observed = (self.rows[tuple(np.maximum(levels, 0).T)] > 0) & (levels.min(axis=1) >= 0)
        z = np.ones((len(levels), self.effects.offsets.shape[1]))
        if z.shape[1] > 1:
            z[:, 1:] = standardised()
        return self.effects.at(subject, self.effects.cells(self.groups, levels), observed, z)

    @property
    def notes(self) -> list[Note]:
        if not (self.effects and self._new):
            return []
        name = self.effects.keys.name
        if not self._column:
            text = f"The rows have no column {name!r}, so none gets its subject's own effect."
            return [Note(text, True)]
        text = f"{self._new:,} of {count(self._known + self._new, 'row')} have a new {name!r}"
        return [Note(f"{text}, and so get no effect of their subject's own.")]
