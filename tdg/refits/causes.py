"""Which rows are behind a failed check, so that someone can find them in the file.

Each suspect column gets a distance for every row: how far its value lies from what the current run
leads one to expect. The far rows are then named by a stretch of lines, a level or a cell.
"""

import re
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from tdg.algebra.arrays import Floats, Indices, Mask
from tdg.algebra.tensor import flat_index
from tdg.encode.encoder import BATCH_ROWS, located
from tdg.model.fitted import Model
from tdg.model.narrowing import narrowed
from tdg.model.predict import Predictor, joined_predictions
from tdg.refits.duplicates import row_hashes
from tdg.refits.gate import Judgement
from tdg.refits.standing import figure
from tdg.table.numbers import numbers
from tdg.table.source import Source

_MOST_ROWS = 5_000_000  # beyond, a few numbers for each row would take more memory than the fit
_MOST_FEATURES = 3
_LEVEL = 0.99  # of the intervals whose half-width is the unit of a response's distance
_FAR = 1.5  # in such units: about four standard deviations
_BEYOND = 0.1  # of a feature's old range: the unit of its distance from that range
_MOST = 0.8  # the share of the far rows that a stretch, level or cell must hold, to be named
_NEARLY_ALL = 0.9
_STEADY = 1.5  # ratios whose quartiles lie within this factor are one ratio, as of two units
_PLACE = re.compile(r"(\w+) ([\d,]+)(.*)", re.DOTALL)  # line 12 of a.csv


def causes(current: Model, refit: Model, source: Source, judgement: Judgement) -> Iterator[str]:
    """A sentence for each of the judgement's suspects. `source` has the refit's rows."""
    if source.rows > _MOST_ROWS or not (judgement.suspects or judgement.has_duplicates):
        return
    rows = _Rows(source, current, refit)
    if judgement.has_duplicates and (duplicates := refit.encoder.duplicates):
        is_repeat = _repeats(source, duplicates.columns)
        yield rows.sentence(is_repeat, "a copy earlier in the data")
    explained, response = np.zeros(source.rows, bool), current.encoder.response
    features = [name for name in judgement.suspects if name != response and rows.has_range(name)]
    for name in features[:_MOST_FEATURES]:
        if found := _odd_feature(current, refit, name, rows.column(name)):
            explained |= found[0]
            yield rows.sentence(*found)
    is_comparable = judgement.rmse and current.encoder.outcome.distribution.covers_rows
    if response in judgement.suspects and is_comparable:
        y = np.where(explained, np.nan, rows.column(response))
        if found := _odd_response(current, source, y):
            yield rows.sentence(*found)


def _repeats(source: Source, columns: tuple[str, ...]) -> Mask:
    hashes = np.concatenate([h for piece in source.pieces for h in row_hashes(piece, columns)])
    is_repeat = np.ones(len(hashes), bool)
    is_repeat[np.unique(hashes, return_index=True)[1]] = False
    return is_repeat


def _odd_feature(
    current: Model, refit: Model, name: str, values: Floats
) -> tuple[Mask, str] | None:
    """The rows in which a feature has left its range or gone missing, and what they have."""
    old, new = current.encoder.profiles[name], refit.encoder.profiles[name]
    beyond = np.maximum(old.minimum - values, values - old.maximum)
    if (far := _far(beyond / (_BEYOND * (old.maximum - old.minimum)))).any():
        low, high = values[far].min(), values[far].max()
        held = f"of {figure(low)}" if low == high else f"from {figure(low)} to {figure(high)}"
        usual = f"{figure(old.minimum)} to {figure(old.maximum)}"
        return far, f"a value {held} in {name!r}, which ran from {usual} before"
    if new.missing_share > old.missing_share + _BEYOND:
        return np.isnan(values), f"no value in {name!r}"
    return None


def _odd_response(current: Model, source: Source, y: Floats) -> tuple[Mask, str] | None:
    """The rows whose response is far from its prediction, and what they have."""
    predictor = Predictor(narrowed(current), _LEVEL, "average")
    predicted = joined_predictions([found for _, found in predictor.batches(source, [])])
    reach = (predicted.upper - predicted.lower) / 2
    with np.errstate(divide="ignore", invalid="ignore"):
        far = _far(np.abs(y - predicted.value) / reach)
        if not far.any():
            return None
        ratio = _common_factor(y[far], predicted.value[far], reach[far])
    if far.sum() > 1 and np.ptp(y[far]) == 0:
        return far, f"a response of {figure(y[far][0])}"
    # Responses that are ordinary in themselves are far because their features are not.
    is_unusual = abs(np.log(max(np.median(np.abs(y[far])), 1e-300) / _size(current))) > np.log(2)
    if ratio is None or not (is_unusual or far.mean() > 0.5):
        return far, "a response far from what the current run predicts"
    usual = "the rest" if far.mean() < 0.5 else "what the current run predicts"
    rough = float(f"{ratio:.1g}")
    factor = figure(rough if abs(rough / ratio - 1) < 0.1 else float(f"{ratio:.2g}"))
    return far, f"a response about {factor} times {usual}"


def _common_factor(y: Floats, predicted: Floats, reach: Floats) -> float | None:
    """The factor by which responses exceed their predictions, if one factor describes them all.

    The least-squares factor does, if dividing by it brings nearly every response within `reach` of
    its prediction. It comes first, because single ratios are erratic for small predictions.
    """
    slope = y @ predicted / (predicted @ predicted)
    if slope > 0 and np.mean(np.abs(y / slope - predicted) < reach) >= _NEARLY_ALL:
        return float(slope)
    low, median, high = np.quantile(y / predicted, [0.25, 0.5, 0.75])
    return float(median) if low > 0 and high < _STEADY * low else None


def _size(model: Model) -> float:
    """The typical magnitude of the response in training."""
    profile = model.encoder.profiles.get(model.encoder.response)
    if profile is None or not model.encoder.outcome.distribution.is_linear:
        return np.inf
    return max(float(np.median(np.abs(profile.quantiles))), 1e-300)


def _far(distance: Floats) -> Mask:
    """The rows that account for the squared distance, without the ordinary outliers beside them."""
    beyond = np.sort(distance[np.isfinite(distance) & (distance > _FAR)])
    if not len(beyond):
        return np.zeros(len(distance), bool)
    squares = np.cumsum(beyond**2)
    typical = beyond[np.searchsorted(squares, squares[-1] / 2)]
    return distance > max(_FAR, float(np.cbrt(typical)))


@dataclass(frozen=True)
class _Rows:
    """The refit's table, whose rows are numbered from 0 across its pieces."""

    source: Source
    current: Model
    refit: Model

    def has_range(self, name: str) -> bool:
        """Whether a feature is a column of plain numbers in both runs, and varied in the first."""
        old, new = (model.encoder.profiles.get(name) for model in (self.current, self.refit))
        if not old or not new or name not in self.source.schema.names:
            return False
        return old.kind == new.kind == "number" and old.maximum > old.minimum

    def column(self, name: str) -> Floats:
        batches = (one for p in self.source.pieces for one in located(p, [name], BATCH_ROWS))
        return np.concatenate([numbers(b[name], name, where) for b, where in batches], dtype=float)

    def sentence(self, far: Mask, what: str) -> str:
        """That the `far` rows have `what`, with the best description of where they are."""
        number, stretch = int(far.sum()), _densest_stretch(far)
        if number == 1:
            return f"One row, {self._place(int(far.argmax()))}, has {what}."
        if number > _NEARLY_ALL * len(far):
            return f"{'Every' if far.all() else 'Nearly every'} row has {what}."
        options = [(stretch, ""), *self._groups(far)]
        chosen, labels = max(options, key=lambda option: (_agreement(far, option[0]), option[1]))
        inside, size = int((far & chosen).sum()), int(chosen.sum())
        if inside < _MOST * number or not inside > size / 3 or size > _NEARLY_ALL * len(far):
            first = self._place(int(far.argmax()))
            return f"{number:,} rows across the data, the first at {first}, have {what}."
        share = f"{size:,}" if inside == size else f"{inside:,} of {size:,}"
        if labels:
            return f"{share} rows with {labels} have {what}."
        start, end = np.flatnonzero(chosen)[[0, -1]].tolist()
        rows = "new rows" if start >= self.current.rows.sum() and self._has_grown() else "rows"
        return f"{share} {rows}, {self._span(start, end)}, have {what}."

    def _has_grown(self) -> bool:
        return bool(self.refit.rows.sum() > self.current.rows.sum())

    def _groups(self, far: Mask) -> Iterator[tuple[Mask, str]]:
        """The level of each group column, and the cell, with most of the far rows."""
        encoder = self.refit.encoder
        batches = (b for p in self.source.pieces for b in p.read(encoder.group_names, BATCH_ROWS))
        levels: Indices = np.concatenate([encoder.levels(batch) for batch in batches])
        if not (known := far & (levels.min(axis=1) >= 0)).any():
            return
        cell = levels[known][_commonest(flat_index(levels[known], encoder.shape))]
        named = [f"{g.name} = {g.texts[i]!r}" for g, i in zip(encoder.groups, cell, strict=True)]
        for mode, name in enumerate(named):
            yield levels[:, mode] == cell[mode], name
        yield (levels == cell).all(axis=1), " and ".join(named)

    def _place(self, row: int) -> str:
        for piece in self.source.pieces:
            if row < piece.rows:
                break
            row -= piece.rows
        return piece.describe(row)

    def _span(self, start: int, end: int) -> str:
        """'lines 3 to 9 of a.csv'."""
        first, last = self._place(start), self._place(end)
        one, other = _PLACE.fullmatch(first), _PLACE.fullmatch(last)
        if one and other and one[3] == other[3]:
            return f"{one[1]}s {one[2]} to {other[2]}{one[3]}"
        return f"from {first} to {last}"


def _commonest(values: Indices) -> int:
    """The position of a value that is as frequent as any."""
    _, first, counts = np.unique(values, return_index=True, return_counts=True)
    return int(first[counts.argmax()])


def _densest_stretch(far: Mask) -> Mask:
    """The consecutive rows with the highest score, where a far row gains 2 and another loses 1."""
    score = np.concatenate([[0], np.cumsum(np.where(far, 2, -1))])
    end = int((score - np.minimum.accumulate(score)).argmax())
    start = end - int(score[end::-1].argmin())
    stretch = np.zeros(len(far), bool)
    stretch[start:end] = True
    return stretch


def _agreement(far: Mask, chosen: Mask) -> float:
    """Dice's coefficient: 1 if the two sets of rows are the same, and 0 if they share none."""
    return float(2 * (far & chosen).sum() / (far.sum() + chosen.sum()))
