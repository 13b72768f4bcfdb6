"""Cells' means, averages of them, and differences between those, with their standard errors."""

from collections.abc import Sequence

import numpy as np
import pyarrow as pa
from scipy import sparse, special

from tdg.algebra.arrays import Floats, Mask, Sparse
from tdg.algebra.tensor import every_cell, flat_index
from tdg.errors import InputError, Note, listing, suggestion
from tdg.levels.outlook import levels_df
from tdg.model.fitted import Model
from tdg.model.parts import Part
from tdg.model.status import BY_GRAVITY, NEW_LEVEL, of_level
from tdg.model.tables import labelled
from tdg.questions.averages import Averages
from tdg.questions.cells import Cells, mask_of
from tdg.table.names import Header

NEEDS_REFIT = "This run is of format 1, which holds no covariance between cells"


def cell_means(
    model: Model,
    found: Averages,
    by: Sequence[str] | None,
    weights: Floats | None,
    level: float,
    notes: list[Note],
) -> pa.Table:
    """An Arrow table with a row for each cell, or for each mix of the levels of the columns `by`.

    Cells count by their `weights`, or else by the weight of the rows that they were averaged over.
    """
    names, shape = model.groups, model.rows.shape
    header = Header(names)
    modes = [
        names.index(header.find(name, "in 'by'"))
        for name in dict.fromkeys(names if by is None else by)
    ]
    sizes, cells = [shape[t] for t in modes], every_cell(shape)
    row = flat_index(cells[:, modes], sizes) if modes else np.zeros(len(cells), int)
    weight = _cell_weights(model, found, weights)
    totals, counted = np.bincount(row, weight), np.flatnonzero(weight)
    if not len(counted):
        raise InputError("The weights of the cells are all zero.")
    present, place = np.unique(row[counted], return_inverse=True)
    shares = weight[counted] / totals[row[counted]]
    mixing = sparse.csr_array((shares, (place, counted)), (len(present), len(cells)))
    mean, error, critical, status = _combined(model, found, mixing, level, notes)
    lower, upper = model.encoder.outcome.distribution.scale.around(mean, critical * error)
    columns = {"mean": mean, "std_error": error, "lower": lower, "upper": upper, "status": status}
    levels = every_cell(sizes)[present] if modes else np.empty((1, 0), int)
    return labelled(model, levels, columns, modes)


def contrast(
    model: Model,
    found: Averages,
    a: Cells,
    b: Cells,
    weights: Floats | None,
    term: str | None,
    level: float,
    notes: list[Note],
) -> pa.Table:
    """A one-row Arrow table for a − b. The cells within each count as in `cell_means`."""
    first, second = (mask_of(model.encoder, cells).ravel() for cells in (a, b))
    if (first == second).all():
        raise InputError(f"{a!r} and {b!r} are the same cells. Name two that differ.")
    weight = _cell_weights(model, found, weights)
    for cells, mask in ((a, first), (b, second)):
        if not weight[mask].any():
            raise InputError(f"{cells!r} has no weight, or no rows of its own to average over.")
    shares = [weight * mask / (weight @ mask) for mask in (first, second)]
    mixing = sparse.csr_array((shares[0] - shares[1])[None])
    if not mixing.nnz:
        raise InputError(f"With these weights, {a!r} and {b!r} are the same cells.")
    estimate, error, critical, status = _combined(model, found, mixing, level, notes)
    p_value = np.full(1, np.nan)
    if error[0] > 0:
        p_value = 2 * special.stdtr(_df(model, mixing), -np.abs(estimate) / error)
    elif error[0] == 0:
        notes.append(
            Note(
                "The model makes these equal by construction, so it cannot test this.",
                True,
            )
        )
    return pa.table(
        {
            "a": [_name(model, first)],
            "b": [_name(model, second)],
            "term": [term or "(mean)"],
            "estimate": estimate,
            "std_error": error,
            "lower": estimate - critical * error,
            "upper": estimate + critical * error,
            "p_value": p_value,
            "status": status,
        }
    )


def _cell_weights(model: Model, found: Averages, weights: Floats | None) -> Floats:
    """The cells' `weights`, or else the weight of the rows that each was averaged over."""
    weight = found.weight if weights is None else weights.ravel()
    if (lacking := (weight > 0) & ~(found.weight > 0)).any():
        name = model.encoder.cell_name(every_cell(model.rows.shape)[lacking.argmax()])
        raise InputError(f"{name!r} has a weight, but no rows of its own to average over.")
    return weight


def term_index(model: Model, term: str | None) -> int | None:
    terms = model.encoder.terms[: len(model.encoder.origins)]
    if term is not None and term not in terms:
        raise InputError(f"The model has no term {term!r}.{suggestion(term, terms)}")
    return None if term is None else terms.index(term)


def _name(model: Model, mask: Mask) -> str:
    parts = []
    for labels, codes in zip(
        model.encoder.groups, np.nonzero(mask.reshape(model.rows.shape)), strict=True
    ):
        if len(codes := np.unique(codes)) < len(labels):
            parts.append(f"{labels.name}={','.join(labels.texts[i] for i in codes)}")
    return ":".join(parts) or "(all cells)"


def _combined(
    model: Model, found: Averages, mixing: Sparse, level: float, notes: list[Note]
) -> tuple[Floats, Floats, Floats, list[str]]:
    """The estimate, error, critical value and gravest status of each row of `mixing`."""
    if not 0 < level < 1:
        raise InputError(f"The level of an interval must lie between 0 and 1, not {level!r}.")
    variance = _variance(model, found, mixing)
    if model.uncertainty.correlation is None and (mixes := np.diff(mixing.indptr) > 1).any():
        variance[mixes] = np.nan
        notes.append(Note(f"{NEEDS_REFIT}, so this has no standard error. Refit to get one.", True))
    if (mixing @ found.guessed).count_nonzero():
        names = listing([n for t in model.encoder.tables if t.is_merged for n in t.names])
        text = f"Some cells had no rows to give their {names}, so the intervals allow for a guess"
        notes.append(Note(f"{text}. To narrow them, give those values as 'cell_features'.", True))
    gravity = np.array([BY_GRAVITY.index(status) for status in model.status.statuses])
    gravest = np.maximum.reduceat(
        gravity[model.status.index.ravel()][mixing.indices], mixing.indptr[:-1]
    )
    critical = special.stdtrit(_df(model, mixing), (1 + level) / 2)
    mean = mixing @ np.nan_to_num(found.mean)
    return mean, np.sqrt(variance), critical, [BY_GRAVITY[i] for i in gravest]


def _variance(model: Model, found: Averages, mixing: Sparse) -> Floats:
    """Σ_i ‖Σ_g a_g u_gi L_g‖² + Σ_g a_g² u_gi² (1 − ‖L_g‖²), over the coordinates i.

    a is a row of `mixing`, u_gi is the cell's gradient times its deviation in coordinate i, and
    L L' is the correlation between cells.
    """
    errors = model.uncertainty
    deviation = np.sqrt(errors.variance.reshape(-1, len(Part))[:, errors.parts]) * found.gradient
    total: Floats = errors.shared_variance * np.square(mixing @ found.shared)
    total += (mixing @ found.guessed).power(2).sum(axis=1)
    is_single = mixing.nnz == mixing.shape[0]
    for part, u in zip(errors.parts, deviation.T, strict=True):
        root = np.zeros((len(u), 0)) if is_single else errors.root(Part(part))
        total += np.square(mixing.multiply(u) @ root).sum(axis=1)
        total += mixing.power(2) @ (u**2 * np.maximum(1 - np.square(root).sum(axis=1), 0))
    return total


def _df(model: Model, mixing: Sparse) -> Floats:
    """An unseen cell's error was measured on only so many cells, a new level's on levels."""
    weights = model.uncertainty.calibration.weights
    cells = weights.sum() ** 2 / np.square(weights).sum() if len(weights) else np.inf
    is_new = model.status.has(NEW_LEVEL)
    df = np.where(abs(mixing) @ ((model.rows == 0) & ~is_new).ravel() > 0, cells, np.inf)
    for outlook in model.outlooks:
        others = tuple(t for t in range(is_new.ndim) if t != outlook.mode)
        new = of_level(is_new.shape, outlook.mode, np.flatnonzero(is_new.all(axis=others)))
        share = 2 * (abs(mixing) @ new.ravel()) / abs(mixing).sum(axis=1)  # one in a difference
        df = np.minimum(df, levels_df(model, outlook) / np.clip(share, 1e-6, 1))
    return df
