"""The parts of a report that need the model itself. They are made once, and cached."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from scipy.special import ndtri

from tdg.algebra.arrays import Floats, Indices, Mask
from tdg.algebra.tensor import every_cell
from tdg.model.fitted import Model
from tdg.model.inclusion import NO_SET
from tdg.model.status import OBSERVED, STATUSES
from tdg.report import answers, figures, levels
from tdg.report.text import Table, number

_MAPPED_CELLS = 4_000
_MAP_COLUMNS = 60
_MAP_LETTERS = 50  # in the headings of a map, beyond which they are turned on their side
_LETTER = 0.65  # the width of a digit or a wide letter, in ems
_FALSE_ALARMS = 0.05  # the chance that any feature without an effect is listed as having one
_LISTED = 20  # features


def model_parts(model: Model) -> dict[str, Any]:
    """Plain JSON values: the cell maps, the leading features, a plan, and the plots as SVG."""
    rows = [
        [model.encoder.terms[j], *(number(v, 3) for v in (size, *np.quantile(slopes, [0, 0.5, 1])))]
        for j, size, slopes in zip(*_leading(model, evident=True), strict=True)
    ]
    header = ["feature", "typical effect", "lowest slope", "median", "highest"]
    return {
        **map_parts(model),
        "features": [header, rows],
        "cell_features": levels.feature_table(model),
        "sets": _sets(model),
        "plan": answers.top_of_plan(model),
        "plots": {name: _svg(figures.drawn(draw)) for name, draw in plots(model).items()},
    }


def map_parts(model: Model) -> dict[str, Any]:
    maps = _maps(model)
    mapped = sum(len(row["cells"]) for one in maps for row in one["rows"])
    return {"maps": maps, "mapped": mapped, "reasons": _reasons(model)}


def plots(model: Model) -> dict[str, Callable[[], Figure]]:
    """How to draw each plot that applies to this model."""
    leading = _leading(model)[0][: 6 - model.scaling.intercept]
    components = model.diagnostics.components
    each: dict[str, tuple[Callable[[Model], Figure], object]] = {
        "means": (answers.means, True),
        "forecasts": (levels.forecasts, model.encoder.orders),
        "correlation": (figures.correlation, components and components.cells[1:]),
        "residuals": (figures.residuals, model.diagnostics.residuals),
        "inclusion": (figures.inclusion, model.inclusion),
        "curves": (figures.curves, model.encoder.derived.splines),
        "spectra": (figures.spectra, True),
        "coefficients": (partial(figures.coefficients, features=leading), True),
    }
    return {name: partial(draw, model) for name, (draw, applies) in each.items() if applies}


def _leading(model: Model, *, evident: bool = False) -> tuple[Indices, Floats, Floats]:
    """The features with the largest effects, those effects, and their slopes in the cells.

    With `evident`, only features for which there is evidence of an effect.
    """
    support, cells = np.flatnonzero(model.coefficients.support), every_cell(model.rows.shape)
    cells = cells[:: 1 + len(cells) * len(support) // 4_000_000]
    slopes = model.estimates(cells, support)[1]
    strength = np.sqrt(np.square(slopes).mean(axis=0)) * _deviations(model)[support]
    order = np.argsort(-strength, kind="stable")
    if evident and len(support):
        order = order[_has_evidence(model, cells, support, slopes)[order]]
    order = order[:_LISTED]
    return support[order], strength[order], slopes.T[order]


def _deviations(model: Model) -> Floats:
    """Each feature's standard deviation, which `scaling` lacks if the fit did not standardise."""
    deviations, encoded = model.scaling.scale.copy(), len(model.encoder.origins)
    if model.encoder.profiles:
        deviations[:encoded] = model.encoder.profiles.deviation[:encoded]
    return deviations


def _has_evidence(model: Model, cells: Indices, support: Indices, slopes: Floats) -> Mask:
    """Whether each feature of the `support` is more likely real than not.

    Without such probabilities, a slope must stand out from its standard error, by Bonferroni's
    rule: across the cells as a whole, or in one of them.
    """
    probability = model.probability[support]
    errors = model.standard_errors(cells, support)[1]
    z = np.abs(slopes) / np.maximum(errors, np.finfo(np.float32).tiny)
    tail = _FALSE_ALARMS / 2 / len(model.fill)
    stands_out = (np.median(z, axis=0) > -ndtri(tail)) | (z.max(axis=0) > -ndtri(tail / len(cells)))
    return np.where(np.isnan(probability), stands_out, probability > 0.5)


def _sets(model: Model) -> Table:
    """The sets of near-duplicates, each with its likeliest members first."""
    rows = []
    sets = model.inclusion.sets if model.inclusion else np.array([NO_SET])
    for k in range(min(sets.max() + 1, _LISTED)):
        members = sorted(np.flatnonzero(sets == k), key=lambda j: -model.probability[j])
        named = [f"{model.encoder.terms[j]} ({model.probability[j]:.2f})" for j in members[:6]]
        more = f" and {len(members) - 6} more" if members[6:] else ""
        rows.append([", ".join(named) + more, f"{min(model.probability[members].sum(), 1):.2f}"])
    return ["one of these", "is real with probability"], rows


def _svg(file: bytes) -> str:
    return file[file.index(b"<svg") :].decode()


def _maps(model: Model) -> list[dict[str, Any]]:
    """The two columns with most levels span a table; there is one for each mix of the others."""
    groups = model.encoder.groups
    modes = sorted(range(len(groups)), key=lambda t: -len(groups[t]))
    down, across = groups[modes[0]], groups[modes[1]] if modes[1:] else None
    columns = across.texts[:_MAP_COLUMNS] if across else ("",)
    rows, status = (
        tensor.transpose(modes).reshape(len(down), len(across or [0]), -1)
        for tensor in (model.rows, model.status.tensor)
    )
    height = min(len(down), _MAPPED_CELLS // len(columns))
    is_turned = sum(map(len, columns)) > _MAP_LETTERS
    digits = max(len(f"{int(rows.max()):,}"), 3)
    letters = [digits if is_turned else max(digits, len(text)) for text in columns]
    letters.append(min(max(map(len, (down.name, *down.texts))), _MAP_LETTERS // 2))
    width = sum(_LETTER * count + 1 for count in letters)  # in ems, so that a phone can fit it
    facets = every_cell([len(groups[t]) for t in modes[2:]]) if modes[2:] else [()]
    return [
        {
            "title": ", ".join(
                f"{groups[t].name} = {groups[t].texts[i]}"
                for t, i in zip(modes[2:], facet, strict=True)
            ),
            "corner": f"{down.name} ↓ {across.name} →" if across else down.name,
            "columns": columns,
            "turned": is_turned,
            "width": round(width),
            "rows": [
                {
                    "label": down.texts[i],
                    "cells": [
                        [int(rows[i, j, k]), STATUSES.index(status[i, j, k])]
                        for j in range(len(columns))
                    ],
                }
                for i in range(height)
            ],
        }
        for k, facet in enumerate(facets[: _MAPPED_CELLS // (height * len(columns))])
    ]


def _reasons(model: Model) -> Table:
    rows = []
    for i, (status, reason) in enumerate(
        zip(model.status.statuses, model.status.reasons, strict=True)
    ):
        cells = np.argwhere(model.status.index == i)
        if len(cells) and status != OBSERVED:
            examples = "; ".join(map(model.encoder.cell_name, cells[:3])) + (
                "; …" if len(cells) > 3 else ""
            )
            rows.append([status, f"{len(cells):,}", reason, examples])
    return ["status", "cells", "why", "which"], rows
