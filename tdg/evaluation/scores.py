"""From the trials' predictions to tables of errors."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from tdg.algebra.arrays import Array
from tdg.algebra.averages import standard_error
from tdg.algebra.families import FAMILIES
from tdg.data.names import free_name
from tdg.evaluation.trial import Trial

LEAST_CLUSTERS = 5  # cells; with fewer, standard errors are across rows


@dataclass(frozen=True)
class Scores:
    """Records for each method, best first, and for each cell and method."""

    methods: list[dict[str, Any]]
    cells: list[dict[str, Any]]


def score(trials: Sequence[Trial], groups: Sequence[str]) -> Scores:
    labels = sorted({cell for trial in trials for cell in trial.labels})
    place = {cell: number for number, cell in enumerate(labels)}
    cell = np.concatenate([np.array([place[c] for c in t.labels])[t.cell] for t in trials])
    y, w, size = (np.concatenate([getattr(t, name) for t in trials]) for name in ("y", "w", "size"))
    family = FAMILIES[trials[0].family]
    members = np.split(np.argsort(cell, kind="stable"), np.bincount(cell).cumsum()[:-1])
    totals = np.bincount(cell, w)

    def error(values: Array) -> float | None:
        if len(labels) < LEAST_CLUSTERS:
            return standard_error(values, w)
        return standard_error(np.bincount(cell, w * values) / totals, totals)

    pooled = size * family.unit_deviance(
        y, np.concatenate([t.predictions["pooled"] for t in trials])
    )
    methods, cells = [], []
    for name in [n for n in trials[0].predictions if all(n in t.predictions for t in trials)]:
        predicted = np.concatenate([t.predictions[name] for t in trials])
        loss, covered = size * family.unit_deviance(y, predicted), None
        if name in trials[0].covered:
            covered = np.concatenate([t.covered[name] for t in trials])
        correlations = [_correlation(y[rows], predicted[rows], w[rows]) for rows in members]
        for levels, rows, correlation in zip(labels, members, correlations, strict=True):
            record = {
                "method": name,
                "rows": len(rows),
                "mse": float(np.average(loss[rows], weights=w[rows])),
                "se": standard_error(loss[rows], w[rows]),
                "correlation": correlation,
            }
            named = {free_name(key, groups): value for key, value in record.items()}
            cells.append(dict(zip(groups, levels, strict=True)) | named)
        known = totals * [r is not None for r in correlations]
        within = (
            float(known @ [r or 0 for r in correlations] / known.sum()) if known.any() else None
        )
        baseline = max(float(np.average(pooled, weights=w)), 1e-300)
        ratio = float(np.average(loss, weights=w)) / baseline
        methods.append(
            {
                "method": name,
                "mse": ratio * baseline,
                "se": error(loss),
                "vs_pooled": ratio,
                "vs_pooled_se": error((loss - ratio * pooled) / baseline),
                "correlation": within,
                "coverage": None if covered is None else float(np.average(covered, weights=w)),
                "cells": len(labels),
                "rows": len(y),
                "family": trials[0].family,
            }
        )
    return Scores(sorted(methods, key=lambda record: record["mse"]), cells)


def _correlation(y: Array, predicted: Array, w: Array) -> float | None:
    """None where the response is constant; a constant prediction tells nothing, so it gets 0."""
    if len(y) < 3 or np.ptp(y) == 0:
        return None
    if np.ptp(predicted) <= 1e-12 * np.abs(predicted).max():
        return 0.0
    covariance = np.cov(y, predicted, aweights=w)
    return float(covariance[0, 1] / np.sqrt(covariance[0, 0] * covariance[1, 1]))
