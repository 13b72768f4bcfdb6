"""From the trials' predictions to tables of errors."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from tdg.algebra.arrays import Floats
from tdg.algebra.averages import standard_error
from tdg.evaluation.errors import Errors
from tdg.evaluation.trial import Trial
from tdg.table.names import free_name

LEAST_CLUSTERS = 5  # cells; with fewer, standard errors are across rows
_POOLED, _OWN = np.array([1.0, 0.0]), np.array([1.0, 1.0])  # losses, as mixes of `Errors.losses`


@dataclass(frozen=True)
class Scores:
    """Records for each method, best first, and for each cell and method."""

    methods: list[dict[str, Any]]
    cells: list[dict[str, Any]]


def score(trials: Sequence[Trial], groups: Sequence[str]) -> Scores:
    labels = sorted({cell for trial in trials for cell in trial.labels})
    place = {cell: number for number, cell in enumerate(labels)}
    methods, cells = [], []
    for name in [n for n in trials[0].errors if all(n in t.errors for t in trials)]:
        errors = Errors.zeros(len(labels))
        for trial in trials:
            errors.add(np.array([place[cell] for cell in trial.labels]), trial.errors[name])
        losses, spreads = errors.mean(_OWN), errors.standard_errors(_OWN)
        for at, levels in enumerate(labels):
            record = {
                "method": name,
                "rows": int(errors.rows[at]),
                "mse": float(losses[at]),
                "se": spreads[at],
                "correlation": errors.correlation(at),
            }
            named = {free_name(key, groups): value for key, value in record.items()}
            cells.append(dict(zip(groups, levels, strict=True)) | named)
        methods.append({"method": name, **_overall(errors), "family": trials[0].family})
    return Scores(sorted(methods, key=lambda record: record["mse"]), cells)


def _overall(errors: Errors) -> dict[str, Any]:
    """One method's figures over all cells."""
    cells, whole = len(errors.rows), Errors.zeros(1)
    whole.add(np.zeros(cells, int), errors)

    def error(mix: Floats) -> float | None:
        if cells < LEAST_CLUSTERS:
            return whole.standard_errors(mix)[0]
        return standard_error(errors.mean(mix), errors.weight)

    correlations = [errors.correlation(at) for at in range(cells)]
    known = errors.weight * [r is not None for r in correlations]
    within = float(known @ [r or 0 for r in correlations] / known.sum()) if known.any() else None
    loss, baseline = float(whole.mean(_OWN)[0]), max(float(whole.mean(_POOLED)[0]), 1e-300)
    spread, coverage = error(_OWN - loss / baseline * _POOLED), whole.covered[0] / whole.weight[0]
    return {
        "mse": loss,
        "se": error(_OWN),
        "vs_pooled": loss / baseline,
        "vs_pooled_se": spread and spread / baseline,
        "correlation": within,
        "coverage": None if np.isnan(coverage) else float(coverage),
        "cells": cells,
        "rows": int(whole.rows[0]),
    }
