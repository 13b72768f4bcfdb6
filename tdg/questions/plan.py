"""Where more rows would cut the error of the cells' coefficients the most.

In each whitened coordinate, cell g's error is B_g ξ + e_g, with ξ standard normal and shared by
all cells. n new rows observe that error with variance σ²_g / n. Rows are placed a few at a time,
each lot where it takes the most off the summed variance for its cost (greedy A-optimal design).
"""

from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from tdg.algebra.arrays import Floats, Mask
from tdg.algebra.pattern import identifiable
from tdg.algebra.tensor import every_cell
from tdg.errors import InputError, Note, count
from tdg.model.fitted import Model
from tdg.model.parts import Part
from tdg.model.status import FEW_ROWS, NEW_LEVEL, UNIDENTIFIED
from tdg.model.tables import labelled
from tdg.questions.averages import averages, training_rows
from tdg.questions.means import NEEDS_REFIT

_LOTS = 40  # the gain is so flat near the best plan that finer ones add under 1% to it


@dataclass(frozen=True)
class Plan:
    """An Arrow `table` of the cells to sample, and the mean squared error before and after."""

    table: pa.Table
    before: float
    after: float
    notes: tuple[Note, ...]

    @property
    def gain(self) -> float:
        return 1 - self.after / self.before if self.before else 0.0


@dataclass(frozen=True)
class _Errors:
    """Those of one `Part`: B is `shared` and Var e is `own`. A row gives this `precision`."""

    shared: Floats
    own: Floats
    precision: Floats
    leverage: float

    def given(self, rows: Floats) -> tuple[Floats, Floats, Floats]:
        """(C, d, v) after `rows` more in each cell: covariance C C' + diag(d), and variances v."""
        kept = 1 / (1 + rows * self.precision * self.own)
        seen = np.flatnonzero(rows)
        weighted = self.shared[seen] * np.sqrt(rows * self.precision * kept)[seen, None]
        _, values, vectors = np.linalg.svd(weighted, full_matrices=False)
        learned = (self.shared @ vectors.T) * (1 - 1 / np.sqrt(1 + values**2))
        shared, own = kept[:, None] * (self.shared - learned @ vectors), kept * self.own
        return shared, own, np.square(shared).sum(axis=1) + own

    def gains(self, rows: Floats, more: Floats, targets: Floats) -> Floats:
        """Σ_h t_h Cov(h, g)² / (Var g + σ²_g / n): what n `more` rows in each cell g would gain."""
        shared, own, variance = self.given(rows)
        squares = (shared @ (shared.T @ (targets[:, None] * shared)) * shared).sum(axis=1)
        squares += targets * own * (2 * variance - own)
        precision = more * self.precision
        return np.asarray(self.leverage * squares * precision / (1 + precision * variance))


def plan(model: Model, budget: float, wanted: Mask, costs: Floats) -> Plan:
    """Spend `budget` for the cells `wanted`, at `costs` that are infinite where no row can be had.

    Where rows have trials or an exposure, what is bought is one trial or one unit of exposure.
    """
    if model.uncertainty.correlation is None:
        raise InputError(f"{NEEDS_REFIT}, from which a plan follows. Refit to get one.")
    costs, targets = costs.ravel(), wanted.ravel() / max(wanted.sum(), 1)
    if not targets.any() or not (costs > 0).all():
        raise InputError("A plan needs at least one target cell, and costs above zero.")
    grain = _grain(model, budget / costs.min())
    costs = costs * grain
    if not costs.min() <= budget < np.inf:
        raise InputError(
            f"'rows' is {budget:g}, which buys no row in any cell that may be sampled."
        )
    parts, cells = _errors(model, grain), every_cell(model.rows.shape)
    rows, links, gain = np.zeros(len(cells)), np.zeros(len(cells), bool), np.zeros(len(cells))
    while (left := budget - rows @ np.where(rows > 0, costs, 0)) >= costs.min():
        lot, unlinked = budget / _LOTS, _unlinked(model, rows)
        may_link = unlinked & (costs <= left) & targets[unlinked].any()
        more = np.maximum(np.round(lot / costs), 1)
        if may_link.any():  # nothing else identifies those cells, whatever their prior variance
            enough = (FEW_ROWS + len(model.uncertainty.parts)) * _row_size(model) / grain
            more = np.maximum(more, np.ceil(enough))
        more = np.minimum(more, np.floor(left / costs)) * (may_link if may_link.any() else 1)
        gains = sum(part.gains(rows, more, targets) for part in parts)
        best = int(np.argmax(np.where(more > 0, gains / np.maximum(more, 1) / costs, -1)))
        rows[best], gain[best] = rows[best] + more[best], gain[best] + np.asarray(gains)[best]
        links[best] |= may_link[best]
    unit = model.scaling.scale[-1] ** 2
    now, then = (unit * sum(p.leverage * p.given(n)[2] for p in parts) for n in (0 * rows, rows))
    chosen = np.argsort(-np.where(rows > 0, gain + links, -1), kind="stable")[
        : np.count_nonzero(rows)
    ]
    before = float(targets @ now)
    columns = {
        "rows": rows[chosen].astype(int) if grain == 1 else rows[chosen] * grain,
        "cost": rows[chosen] * costs[chosen],
        "gain": unit * gain[chosen] / max(before, 1e-300),
        "rows_now": model.rows.ravel()[chosen],
        "status": model.status.tensor.ravel()[chosen].tolist(),
        "links": links[chosen],
    }
    notes, outcome = [], model.encoder.outcome
    if outcome.size:
        role = outcome.distribution.size_setting
        notes.append(Note(f"'rows' counts {role}, in the units of {outcome.size!r}."))
    if remaining := int(np.count_nonzero(targets[_unlinked(model, rows)])):
        notes.append(Note(f"{count(remaining, 'cell')} would still not be identifiable.", True))
    return Plan(
        labelled(model, cells[chosen], columns), before, float(targets @ then), tuple(notes)
    )


def _unlinked(model: Model, rows: Floats) -> Mask:
    """The cells that no chain of observed cells would link, with these `rows` added."""
    cells, shape = every_cell(model.rows.shape), model.rows.shape
    if UNIDENTIFIED not in model.status.statuses:
        return np.zeros(len(cells), bool)
    linked = identifiable(cells[model.rows.ravel() + rows > 0], cells, shape)
    return ~linked & ~model.status.has(NEW_LEVEL).ravel()


def _grain(model: Model, most: float) -> float:
    """The least that is bought: one, or less of an exposure of which only `most` can be had."""
    outcome = model.encoder.outcome
    if not (outcome.size and outcome.distribution.predicts_totals and 0 < most < np.inf):
        return 1.0
    return float(min(10 ** np.floor(np.log10(most / _LOTS)), 1.0))


def _row_size(model: Model) -> float:
    """The trials or exposure that make up for one row, where a cell needs rows of its own."""
    outcome = model.encoder.outcome
    if not (outcome.size and outcome.distribution.predicts_totals):
        return 1.0
    return training_size(model) / int(model.rows.sum())


def training_size(model: Model) -> float:
    """The rows that the model has learned from, or their trials or exposure."""
    if model.encoder.outcome.size and model.population:
        return float(model.population.weight.sum())
    return float(model.rows.sum())


def _information(model: Model) -> Floats:
    """For each cell, the precision of its linear predictor that a row of size one gives."""
    family, errors = model.encoder.outcome.distribution, model.uncertainty
    if not family.has_link:
        return 1 / errors.noise.ravel()
    found = averages(model, training_rows(model))
    of_link = family.link_function.slope(found.mean) / family.variance(found.mean)
    return found.slope * of_link / errors.dispersion


def _errors(model: Model, grain: float) -> list[_Errors]:
    errors, parts, information = model.uncertainty, [], grain * _information(model)
    for part in map(Part, np.unique(errors.parts)):
        variance, root = errors.variance[..., part].ravel(), errors.root(part)
        own = variance * np.maximum(1 - np.square(root).sum(axis=1), 0)
        leverage = float(errors.mean_leverage[part])
        precision = leverage / np.count_nonzero(errors.parts == part) * information
        parts.append(_Errors(np.sqrt(variance)[:, None] * root, own, precision, leverage))
    return parts
