"""The report's answers: a heat map of the cells' means, and the top of a plan."""

from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.figure import Figure

from tdg.model.fitted import Model
from tdg.questions.averages import averages, training_rows
from tdg.questions.plan import plan, training_size
from tdg.report.figures import short
from tdg.report.text import number

_MOST_LEVELS, _MOST_FACETS = 50, 6  # drawn along one side, and panels
_NUMBERED = (20, 12)  # rows and columns up to which each mean is written out
_SHADES = 40  # with 50 or more the colour bar becomes an image, which the page does not allow
_PLAN_SHARE = 0.1  # of the rows so far
_PLANNED_CELLS = 5_000  # beyond, a plan takes longer than the fit
_LISTED = 8


def means(model: Model) -> Figure:
    """The two columns with most levels span a panel; there is one for each mix of the others."""
    groups, shape = model.encoder.groups, model.rows.shape
    modes = sorted(range(len(groups)), key=lambda t: -shape[t])
    down, across = groups[modes[0]], groups[modes[1]] if modes[1:] else None
    values, unseen = (
        tensor.transpose(modes).reshape(len(down), len(across or [0]), -1)[
            :_MOST_LEVELS, :_MOST_LEVELS, :_MOST_FACETS
        ]
        for tensor in (averages(model, training_rows(model)).mean.reshape(shape), model.rows == 0)
    )
    height, width, facets = values.shape
    columns = min(facets, max(1, 12 // width))
    rows, is_numbered = -(-facets // columns), height <= _NUMBERED[0] and width <= _NUMBERED[1]
    inches = min(2.2 + 0.5 * columns * width, 9)  # narrow enough for a phone, if the cells are few
    inches = max(inches, 4.5)
    figure = Figure(
        (inches, rows * (1.3 + height * (0.3 if is_numbered else 0.16))), layout="constrained"
    )
    axes = list(figure.subplots(rows, columns, squeeze=False).flat)
    for spare in axes[facets:]:
        spare.remove()
    shades = colormaps["viridis"].resampled(_SHADES)
    for k, ax in enumerate(axes[:facets]):
        mesh = ax.pcolormesh(values[..., k], cmap=shades, vmin=values.min(), vmax=values.max())
        for (i, j), value in np.ndenumerate(values[..., k]):
            colour = "white" if mesh.norm(value) < 0.6 else "black"
            text = number(value, 3) if is_numbered else ""
            if text := (f"○ {text}".strip() if unseen[i, j, k] else text):
                ax.text(
                    j + 0.5,
                    i + 0.5,
                    text,
                    color=colour,
                    ha="center",
                    va="center",
                    size=8,
                    in_layout=False,
                )
        ax.set_yticks(np.arange(height) + 0.5, [short(text, 22) for text in down.texts[:height]])
        labels = [short(text, 22) for text in across.texts[:width]] if across else [""]
        turned = (
            {"rotation": 45, "ha": "right"}
            if columns * sum(map(len, labels)) > 7 * inches - 6
            else {}
        )
        ax.set_xticks(np.arange(width) + 0.5, labels, **turned)
        ax.set(
            ylim=(height, 0), ylabel=short(down.name), xlabel=short(across.name) if across else ""
        )
        levels = np.unravel_index(k, [shape[t] for t in modes[2:]]) if modes[2:] else ()
        named = (
            f"{groups[t].name} = {groups[t].texts[i]}"
            for t, i in zip(modes[2:], levels, strict=True)
        )
        ax.set_title(short(", ".join(named), 60))
    outcome = model.encoder.outcome
    per = f" per {short(outcome.exposure)}" if outcome.exposure else ""
    label = outcome.distribution.mean_name
    label += f" of {short(model.encoder.response)}{per}"
    figure.colorbar(mesh, ax=axes[:facets], label=label, aspect=30)
    return figure


def top_of_plan(model: Model) -> dict[str, Any] | None:
    if model.uncertainty.correlation is None or model.rows.size > _PLANNED_CELLS:
        return None
    budget = float(f"{_PLAN_SHARE * training_size(model):.1g}")
    budget = budget if model.encoder.outcome.exposure and budget < 10 else max(int(budget), 10)
    found = plan(model, budget, np.ones(model.rows.shape, bool), np.ones(model.rows.shape))
    rows = []
    for line in found.table.slice(0, _LISTED).to_pylist():
        *labels, more, _, gain, now, status, links = line.values()
        status += ", and links others" * links
        rows.append([" × ".join(map(str, labels)), status, f"{now:,}", f"{more:,}", f"{gain:.1%}"])
    table = [["cell", "status", "rows now", "rows to add", "gain"], rows]
    return {"rows": budget, "cells": len(found.table), "gain": found.gain, "table": table}
