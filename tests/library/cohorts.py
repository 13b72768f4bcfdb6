"""Small cohorts with a known truth."""

from dataclasses import replace

import numpy as np

from tdg import TensorDG, simulate
from tdg.simulation import draw_rows

GROUPS = ["g1", "g2"]
METHODS = ["auto", "refined", "spectral", "additive", "pooled"]


def small(seed=0, **options):
    """5 × 5 cells, of which the four with both levels above 3 have no rows."""
    sizes = {"features": 5, "levels": (5, 5), "ranks": (3, 2, 2), "rows": 40, "arms": 3, "body": 3}
    return simulate(**sizes | options, seed=seed)


def frame(truth):
    return truth.table(response=False).to_pandas()


def fitted(truth, method="auto", **options):
    return TensorDG(truth.groups, method, **options).fit(frame(truth), truth.y)


def fresh(truth, cells, rows, seed=1, coef=None):
    """New rows (X, y) in each of `cells`, which are level indices."""
    cells = np.repeat(cells, rows, axis=0)
    x, y = draw_rows(truth.coef if coef is None else coef, cells, np.random.default_rng(seed))
    return frame(replace(truth, cells=cells, x=x)), y


def everywhere(truth, rows=3):
    return fresh(truth, np.argwhere(np.ones_like(truth.observed)), rows)[0]


def only(truth, cells):
    """The rows of the cells in a mask."""
    keep = cells[tuple(truth.cells.T)]
    observed = truth.observed & cells
    return replace(
        truth, observed=observed, cells=truth.cells[keep], x=truth.x[keep], y=truth.y[keep]
    )


def said(model):
    """Every note and warning of a fit, as one text."""
    return "\n".join(model.summary_["warnings"] + model.summary_["notes"])
