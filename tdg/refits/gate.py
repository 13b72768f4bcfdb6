"""The gate: is a refit, or its data, so unlike the current run that someone should look first?

Each check yields its reasons in plain words. The limits are wide, since a gate that holds ordinary
growth gets turned off; `benchmarks/gate.py` counts the false holds.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from tdg.errors import count, listing
from tdg.fits.cohort import Cohort
from tdg.model.fitted import Model
from tdg.model.status import FEW_ROWS
from tdg.model.summary import summarise
from tdg.refits.cell_tables import table_changes
from tdg.refits.columns import column_changes, suspect_columns
from tdg.refits.duplicates import more_duplicates
from tdg.refits.scoring import Errors, cells_in, errors_on
from tdg.refits.standing import figure, held_out_score
from tdg.table.labels import Labels

_MOST_ROWS_LOST = 0.2  # more than removing duplicates, or moving a window, usually takes
_MOSTLY = 0.8  # of the lost rows, which one level must account for to be named
_MOST_CELLS_LOST = 0.1  # of the cells with more than a few rows, which do not vanish by chance
_MOST_LEVELS_ROLLED = 1 / 3  # of a window that moves on; more looks like labels that were renamed
_MOST_ERROR_GROWTH = 1.5  # in root mean square: more than twice the squared error
_STANDARD_ERRORS = 2  # by which held-out errors must differ too, as few cells make them noisy
_USEFUL_ERROR = 0.9  # of the response's deviation: a model below this explains a fifth or more
_MISLED = 1.05  # root of a deviance a tenth above the mean's, which shrinkage keeps a fit from
_ROUNDING = 1e-6  # of the response's deviation: the precision of an error found from moments


@dataclass(frozen=True)
class Judgement:
    """`reasons` to hold a refit, and the current model's (expected, found) error on its data.

    `suspects` are the columns whose values the reasons point to.
    """

    reasons: tuple[str, ...]
    rmse: tuple[float, float] | None
    suspects: tuple[str, ...]
    has_duplicates: bool


def judge(current: Model, refit: Model, cohort: Cohort | None = None) -> Judgement:
    """Compare two models of the same response and groups. `cohort` is the refit's data."""
    errors = errors_on(current, cohort) if cohort else None
    duplicates = list(more_duplicates(current, refit))
    misfit = [
        *(_error_on_new_data(current, errors) if errors else ()),
        *_held_out_error(current, refit),
    ]
    reasons = (
        *_lost_rows(current, refit),
        *duplicates,
        *_lost_cells(current, refit),
        *column_changes(current, refit),
        *table_changes(current, refit),
        *misfit,
    )
    rmse = (errors.expected, errors.found) if errors else None
    suspects = suspect_columns(current, refit, is_misfit=bool(misfit))
    return Judgement(reasons, rmse, suspects, bool(duplicates))


def _lost_rows(current: Model, refit: Model) -> Iterator[str]:
    before, after = int(current.rows.sum()), int(refit.rows.sum())
    if after < (1 - _MOST_ROWS_LOST) * before:
        yield f"The rows fell from {before:,} to {after:,}."
        yield from _where_rows_were_lost(current, refit, before - after)


def _where_rows_were_lost(current: Model, refit: Model, lost: int) -> Iterator[str]:
    """The level that had most of the lost rows, if it has some left and was no majority."""
    cells = np.argwhere(refit.rows)
    moved, rows = cells_in(current.encoder, refit.encoder, cells), refit.rows[tuple(cells.T)]
    for mode, labels in enumerate(current.encoder.groups):
        before = np.moveaxis(current.rows, mode, 0).reshape(len(labels), -1).sum(axis=1)
        known = moved[:, mode] >= 0
        after = np.bincount(moved[known, mode], rows[known], len(labels)).astype(int)
        i = int((before - after).argmax())
        if (
            after[i]
            and before[i] - after[i] > _MOSTLY * lost
            and before[i] < _MOSTLY * before.sum()
        ):
            level = f"{labels.texts[i]!r} in {labels.name!r}"
            yield f"Those with {level} fell from {int(before[i]):,} to {after[i]:,}."


def _lost_cells(current: Model, refit: Model) -> Iterator[str]:
    cells = np.argwhere(current.rows >= min(FEW_ROWS, np.median(current.rows[current.rows > 0])))
    later = {labels.name: labels for labels in refit.encoder.groups}
    for mode, labels in enumerate(current.encoder.groups):
        lost = [i for i, text in enumerate(labels.texts) if later[labels.name].code(text) < 0]
        if _rolled_on(labels, later[labels.name], lost):
            cells = cells[~np.isin(cells[:, mode], lost)]
        elif gone := [
            labels.texts[i] for i in lost if current.rows.take(i, mode).sum() >= FEW_ROWS
        ]:
            yield f"No row is left with {listing(gone)} in {labels.name!r}."
    moved = cells_in(refit.encoder, current.encoder, cells)
    empty = (moved.min(axis=1) < 0) | (refit.rows[tuple(np.maximum(moved, 0).T)] == 0)
    if empty.sum() > _MOST_CELLS_LOST * len(cells):
        names = [current.encoder.cell_name(cell) for cell in cells[empty]]
        yield f"{len(names):,} of {count(len(cells), 'cell')} lost every row: {listing(names, 3)}."


def _rolled_on(before: Labels, after: Labels, lost: list[int]) -> bool:
    """Whether the first few levels gave way to as many new last ones, as in a window of months."""
    return (
        0 < len(lost) <= _MOST_LEVELS_ROLLED * len(before)
        and lost == list(range(len(lost)))
        and all(before.code(text) < 0 for text in after.texts[-len(lost) :])
    )


def _error_on_new_data(current: Model, errors: Errors) -> Iterator[str]:
    deviation = errors.deviation
    measure = "root mean deviance" if current.encoder.outcome.has_link else "root mean square"
    off = f"On the new data the current model is off by {figure(errors.found)} ({measure})"
    is_useful = errors.expected < _USEFUL_ERROR * deviation
    # A yes/no model rarely explains much, so even a wrong one's deviance grows only a little.
    is_misled = current.encoder.outcome.has_link and errors.found > _MISLED * errors.of_mean
    if errors.found > _MOST_ERROR_GROWTH * errors.expected + _ROUNDING * deviation:
        yield f"{off}, where {figure(errors.expected)} was expected."
    elif is_misled or (is_useful and errors.found > errors.of_mean):
        yield f"{off}, which is worse than predicting the mean ({figure(errors.of_mean)})."


def _held_out_error(current: Model, refit: Model) -> Iterator[str]:
    (unit, before), (later_unit, after) = (held_out_score(summarise(m)) for m in (current, refit))
    if unit != later_unit or before is None or after is None:
        return
    noise = math.hypot(before["se"] or 0, after["se"] or 0)
    old, new = math.sqrt(before["mse"]), math.sqrt(after["mse"])
    is_large = new > _MOST_ERROR_GROWTH * old + _ROUNDING * current.scaling.scale[-1]
    if is_large and after["mse"] - before["mse"] > _STANDARD_ERRORS * noise:
        yield f"The error in held-out {unit} rose from {figure(old)} to {figure(new)}."
