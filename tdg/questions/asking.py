"""The three questions with their arguments as people give them, for Python and the commands."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pyarrow as pa

from tdg.algebra.arrays import Floats
from tdg.errors import InputError, Note
from tdg.levels.covering import Reach
from tdg.model.fitted import Model
from tdg.questions import means, plan
from tdg.questions.averages import Averages, averages, rows_of, training_rows
from tdg.questions.cells import Cells, levels_in, listed, mask_of, number_by_cell, union_of
from tdg.system import runtime
from tdg.table.source import Source, from_table

Several = Sequence[Cells] | Mapping[str, Any] | str


def cell_means(
    model: Model,
    over: Source | None,
    by: Sequence[str] | str | None,
    weights: Any,
    level: float,
    own_rows: bool,
    reach: Reach,
) -> tuple[pa.Table, list[Note]]:
    """`weights` name a column of `over`, or are numbers for the cells."""
    with runtime.OneBlasThread():
        model, notes = _covering(model, reach, over if own_rows else None, weights)
        found, of_cells = _averages(model, over, weights, own_rows, None, notes)
        by = [by] if isinstance(by, str) else by
        return means.cell_means(model, found, by, of_cells, level, notes), notes


def contrast(
    model: Model,
    a: Cells,
    b: Cells,
    over: Source | None,
    term: str | None,
    level: float,
    weights: Any,
    own_rows: bool,
    reach: Reach,
) -> tuple[pa.Table, list[Note]]:
    """`weights` and `own_rows` are as for `cell_means`."""
    with runtime.OneBlasThread():
        model, notes = _covering(model, reach, over if own_rows else None, weights, a, b)
        index = means.term_index(model, term)
        found, of_cells = _averages(model, over, weights, own_rows, index, notes)
        return means.contrast(model, found, a, b, of_cells, term, level, notes), notes


def sampling_plan(
    model: Model,
    rows: float,
    targets: Several | None,
    exclude: Several | None,
    costs: Any,
    reach: Reach,
) -> plan.Plan:
    model, notes = _covering(model, reach, None, costs, *listed(targets or []))
    shape, encoder = model.rows.shape, model.encoder
    prices = np.ones(shape) if costs is None else _by_cell(model, costs, "costs", 1.0)
    prices = np.where(union_of(encoder, exclude or []), np.inf, prices)
    wanted = np.ones(shape, bool) if targets is None else union_of(encoder, targets)
    with runtime.OneBlasThread():
        found = plan.plan(model, rows, wanted, prices)
    return replace(found, notes=(*notes, *found.notes))


def _covering(
    model: Model, reach: Reach, rows: Source | None, numbers: Any, *named: Cells
) -> tuple[Model, list[Note]]:
    """The model with the new levels in the `rows`, in `numbers` for cells, or that are `named`."""
    table = from_table(numbers) if hasattr(numbers, "column_names") else None
    named += tuple(numbers) if isinstance(numbers, Mapping) else ()
    return reach.covering(model, rows, table, named=[levels_in(model.encoder, c) for c in named])


def _averages(
    model: Model,
    over: Source | None,
    weights: Any,
    own_rows: bool,
    term: int | None,
    notes: list[Note],
) -> tuple[Averages, Floats | None]:
    """Each cell's average, and the cells' own weights if `weights` gives those."""
    column = weights if isinstance(weights, str) else None
    if over is None and (own_rows or column):
        raise InputError("Each cell's own rows, and a column of weights, need rows in 'over'.")
    of_cells = None if column or weights is None else _by_cell(model, weights, "weights", 0.0)
    if over is None:
        return averages(model, training_rows(model), term), of_cells
    notes += over.notes
    return averages(model, rows_of(model, over, column, own_rows, notes), term), of_cells


def _by_cell(model: Model, numbers: Any, role: str, absent: float) -> Floats:
    """From an Arrow table, {cells: number}, or an array with the shape of the cells."""
    if hasattr(numbers, "column_names"):
        return number_by_cell(model.encoder, numbers, role, absent)
    if isinstance(numbers, Mapping):
        found = np.full(model.rows.shape, absent)
        for cells, number in numbers.items():
            found[mask_of(model.encoder, cells)] = number
    else:
        found = np.asarray(numbers, float)
    if found.shape != model.rows.shape or not (np.isfinite(found) & (found >= 0)).all():
        raise InputError(
            f"{role!r} needs a number of zero or more for each of the {model.rows.shape} cells, or "
            "a table of group columns and one column of numbers."
        )
    return found
