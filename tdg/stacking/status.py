"""The status of every cell. Later rules are graver and override earlier ones."""

import numpy as np

from tdg.algebra.pattern import identifiable
from tdg.algebra.tensor import every_cell
from tdg.candidates.estimate import Estimate
from tdg.errors import Note, count
from tdg.fits.statistics import Statistics
from tdg.model.fitted import RankCheck
from tdg.model.status import COMPLETED, FEW_ROWS, OBSERVED, UNIDENTIFIED, WEAK, Status, of_level
from tdg.model.uncertainty import Uncertainty

_NOTICEABLE = 0.05  # share of the response's variance; a smaller error is no worry


def status_of(
    statistics: Statistics,
    checks: list[RankCheck | None],
    uncertainty: Uncertainty,
    used: list[Estimate],
) -> tuple[Status, list[Note]]:
    """With a warning for each doubt. A model of low rank has the group columns' `checks`."""
    shape, layout = statistics.encoder.shape, statistics.estimates.layout
    status = Status.everywhere(shape, COMPLETED, "Its levels are well observed in other cells.")
    large = uncertainty.completion_error() > np.maximum(uncertainty.noise, _NOTICEABLE)
    status = status.where(large, WEAK, "The expected error of completion exceeds a row's noise.")
    if not statistics.folds.of_cell.any():
        status = Status.everywhere(shape, WEAK, "No cell was held out, so completion is unchecked.")
    for t, labels in enumerate(statistics.encoder.groups):
        if (check := checks[t]) and check.violated:
            reason = f"The rank check fired for {labels.name}, and this level is outside the body."
            status = status.where(~of_level(shape, t, layout.body[t]), WEAK, reason)
        for levels, reason in (weak for candidate in used for weak in candidate.weak_levels[t]):
            status = status.where(of_level(shape, t, levels), WEAK, reason)
        few = np.flatnonzero(np.bincount(statistics.cells[:, t], statistics.sums.size) < FEW_ROWS)
        reason = f"Its level of {labels.name} has fewer than {FEW_ROWS} rows in all."
        status = status.where(of_level(shape, t, few), WEAK, reason)
    linked = identifiable(statistics.cells, every_cell(shape), shape).reshape(shape)
    status = status.where(~linked, UNIDENTIFIED, "No chain of observed cells links its levels.")
    seen = np.zeros(shape, bool)
    seen[tuple(statistics.cells.T)] = True
    status = status.where(seen, OBSERVED, "It has rows of its own.")
    notes = [
        Note(f"{count(cells, 'cell')} {verdict}: {reason[0].lower()}{reason[1:]}", True)
        for i, (verdict, reason) in enumerate(zip(status.statuses, status.reasons, strict=True))
        if verdict in (WEAK, UNIDENTIFIED) and (cells := int((status.index == i).sum()))
    ]
    return status, notes
