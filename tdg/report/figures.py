"""The plots. SVG keeps labels as text, so the reader's own fonts draw any script."""

import io
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from threading import Lock
from typing import Any

import matplotlib as mpl
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from tdg.algebra.arrays import Indices
from tdg.algebra.tensor import every_cell
from tdg.model.fitted import Model
from tdg.model.inclusion import NO_SET
from tdg.model.status import STATUSES
from tdg.model.tables import INTERCEPT
from tdg.report.text import loss_name, number, printable

COLOURS = dict(zip(STATUSES, ("#3b6ea5", "#1b9e77", "#d98b00", "#c23b3b", "#7b52ab"), strict=True))
_NAMED_CELLS = 30
_NUMBERED_CELLS = 8
_DRAWN_CELLS = 150
_DRAWN_CURVES = 60
_STYLE: Any = {
    "svg.fonttype": "none",
    "svg.hashsalt": "tdg",
    "text.parse_math": False,
    "text.usetex": False,
    "font.size": 9,
    "axes.titlesize": 10,
    "axes.titley": 1.0,  # or each pass of the layout measures every axis to place its title
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.formatter.use_mathtext": False,
}
_drawing = Lock()  # Matplotlib's settings are global


@contextmanager
def _styled() -> Iterator[None]:
    with _drawing, mpl.rc_context(_STYLE), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph")
        yield


def drawn(draw: Callable[..., Figure], *arguments: object, kind: str = "svg") -> bytes:
    with _styled():
        file = io.BytesIO()
        metadata = dict.fromkeys(("Date", "Creator", "Type", "Format") if kind == "svg" else ())
        figure = draw(*arguments)
        if engine := figure.get_layout_engine():  # or saving would draw everything twice
            engine.execute(figure)
            figure.set_layout_engine(None)
        figure.savefig(file, format=kind, dpi=130, metadata=metadata)
    return file.getvalue()


def figure_of(draw: Callable[[], Figure]) -> Figure:
    with _styled():
        figure = draw()
        figure.draw_without_rendering()  # so that its tick labels are made under the style too
    return figure


def short(label: str, most: int = 34) -> str:
    label = printable(label)
    return label if len(label) <= most else f"{label[: most // 2 - 1]}…{label[-(most // 2) :]}"


def _panels(count: int, height: float, sharey: bool = False) -> tuple[Figure, list[Axes]]:
    columns = 2 if count == 4 else min(count, 3)
    rows = -(-count // columns)
    figure = Figure((9, height * rows + 0.3), layout="constrained")
    axes = list(figure.subplots(rows, columns, squeeze=False, sharey=sharey).flat)
    for spare in axes[count:]:
        spare.remove()
    return figure, axes[:count]


def spectra(model: Model) -> Figure:
    """Each mode's eigenvalues against Algorithm 2's threshold, in decades."""
    figure, axes = _panels(len(model.ranks), 2.4)
    for ax, name, mode in zip(
        axes, ["features", *model.groups], model.diagnostics.spectra, strict=True
    ):
        values = np.array(mode.eigenvalues[: max(12, mode.rank + 3)])
        order, floor = np.arange(1, len(values) + 1), mode.threshold / 100
        for chosen, face in ((order <= mode.rank, "#3b6ea5"), (order > mode.rank, "white")):
            ax.semilogy(
                order[chosen], np.maximum(values[chosen], floor), "o", color="#3b6ea5", mfc=face
            )
        ax.axhline(mode.threshold, color="#c23b3b", linestyle="--", linewidth=1, label="threshold")
        ax.set(
            title=f"{short(name)}: rank {mode.rank}",
            xlabel="component",
            xlim=(0.4, len(values) + 0.6),
        )
        ax.yaxis.set_major_formatter("{x:g}")
        ax.minorticks_off()  # eight in each decade would take most of the report's time
        ax.xaxis.set_major_locator(MaxNLocator(6, integer=True, min_n_ticks=1))
    axes[0].set_ylabel("eigenvalue")
    axes[0].legend(frameon=False)
    return figure


def coefficients(model: Model, features: Indices) -> Figure:
    """Estimates ± 1.96 standard errors in every cell: by name for a few, sorted for many."""
    cells, ordered = every_cell(model.rows.shape), np.sort(features)
    cells = cells[:: 1 + len(cells) // 5_000]
    shown = [*([0] if model.scaling.intercept else []), *(1 + np.searchsorted(ordered, features))]
    values = np.column_stack(model.estimates(cells, ordered))
    margins = 1.96 * np.column_stack(model.standard_errors(cells, ordered))
    terms = [INTERCEPT, *(model.encoder.terms[j] for j in ordered)]
    status, named = model.status.tensor[tuple(cells.T)], len(cells) <= _NAMED_CELLS
    figure, axes = _panels(len(shown), 0.7 + 0.17 * len(cells) if named else 2.3, sharey=named)
    handles: dict[str, Any] = {}
    for ax, j in zip(axes, shown, strict=True):
        order = np.arange(len(cells)) if named else np.argsort(values[:, j], kind="stable")
        for kind, colour in COLOURS.items():
            at = np.flatnonzero(status[order] == kind)
            at = at[:: 1 + len(at) // _DRAWN_CELLS]
            value, margin = values[order[at], j], margins[order[at], j]
            style: dict[str, Any] = {
                "color": colour,
                "fmt": "o",
                "ms": 3.5 if named else 2,
                "elinewidth": 1 if named else 0.5,
            }
            if len(at) and named:
                handles[kind] = ax.errorbar(value, at, xerr=margin, **style)
            elif len(at):
                handles[kind] = ax.errorbar(at + 1, value, yerr=margin, **style)
        if j:
            (ax.axvline if named else ax.axhline)(0, color="#999", linewidth=0.6)
        ax.set_title("\n".join(short(part, 26) for part in terms[j].split("=", 1)))
        if named:
            ax.set_yticks(order, [short(model.encoder.cell_name(cell)) for cell in cells])
            ax.set_ylim(len(cells) - 0.4, -0.6)
            ax.xaxis.set_major_locator(MaxNLocator(4))
        else:
            ax.set_xlabel("cells, by estimate")
            ax.locator_params("x", nbins=4)
    figure.legend(handles.values(), handles, loc="outside upper center", ncols=4, frameon=False)
    return figure


def inclusion(model: Model) -> Figure:
    """Each feature's probability of being real, in the data's order. Lines join near-duplicates."""
    assert model.inclusion is not None
    probability, sets, terms = model.probability, model.inclusion.sets, model.encoder.terms
    figure, (ax,) = _panels(1, 2.6)
    shown = np.flatnonzero((probability > 0.01) | (len(terms) <= _NAMED_CELLS))
    ax.vlines(shown + 1, 0, probability[shown], color="#dde2e8", linewidth=1)
    for k in range(sets.max() + 1):
        members = np.flatnonzero(sets == k)
        label = None if k else "near-duplicates, of which one is real"
        ax.plot(members + 1, probability[members], "o-", color="#d98b00", ms=4, lw=1, label=label)
    alone = shown[sets[shown] == NO_SET]
    ax.plot(alone + 1, probability[alone], "o", color="#3b6ea5", ms=4)
    ax.axhline(0.5, color="#999", linestyle="--", linewidth=0.8)
    ax.set(ylim=(0, 1.05), xlim=(0, len(terms) + 1), ylabel="inclusion probability")
    if len(terms) <= _NAMED_CELLS:
        ax.set_xticks(shown + 1, [short(term, 20) for term in terms], rotation=45, ha="right")
    else:
        ax.set_xlabel("features, in the data's order")
    if sets.max() != NO_SET:
        figure.legend(loc="outside upper right", frameon=False)
    return figure


def correlation(model: Model) -> Figure:
    """How alike the features' joint effect is in each pair of cells."""
    found = model.diagnostics.components
    assert found is not None
    names, side = [short(cell) for cell in found.cells], min(2.6 + 0.17 * len(found.cells), 8)
    figure = Figure((side + 1.2, side), layout="constrained")
    ax, at = figure.subplots(), np.arange(len(names))
    mesh = ax.pcolormesh(at, at, found.correlation, cmap="RdBu", vmin=-1, vmax=1)
    for (i, j), value in np.ndenumerate(found.correlation) if len(at) <= _NUMBERED_CELLS else ():
        colour = "white" if abs(value) > 0.6 else "black"
        ax.text(j, i, f"{value:.2f}", ha="center", va="center", color=colour, fontsize=8)
    ax.set_xticks(at, names, rotation=90)
    ax.set_yticks(at, names)
    ax.set(aspect="equal", ylim=(len(at) - 0.5, -0.5))
    bar = figure.colorbar(mesh, label="correlation", shrink=0.7, boundaries=np.linspace(-1, 1, 21))
    bar.set_ticks([-1, -0.5, 0, 0.5, 1])
    return figure


def residuals(model: Model) -> Figure:
    """Held-out residuals against predictions, and what the intervals cover in each fifth."""
    bins, outcome = model.diagnostics.residuals, model.encoder.outcome
    assert bins is not None
    figure, (ax, *others) = _panels(2 if bins.coverage else 1, 2.9)
    label = "prediction" + " of the logarithm" * outcome.log
    if outcome.has_link:
        variance = outcome.distribution.variance(bins.prediction) * model.uncertainty.dispersion
        margin = 1.96 * np.sqrt(variance / bins.size)
        ax.errorbar(bins.prediction, bins.observed, margin, fmt="o", color="#3b6ea5", ms=4, lw=1)
        ax.axline((0, 0), slope=1, color="#999", linewidth=0.8)
        ax.set(title="calibration, ± 1.96 s.e.", xlabel=label, ylabel="observed mean")
        if not others:
            ax.set_aspect("equal")
    else:
        lowest, low, median, high, highest = bins.quantiles.T
        ax.fill_between(bins.prediction, lowest, highest, color="#dce8f5", label="95% of rows")
        ax.fill_between(bins.prediction, low, high, color="#a9c4e2", label="half")
        ax.plot(bins.prediction, median, ".-", color="#3b6ea5", label="median")
        ax.axhline(0, color="#999", linewidth=0.8)
        ax.set(xlabel=label, ylabel="residual")
        ax.legend(frameon=False, ncols=3, loc="lower center", bbox_to_anchor=(0.5, 1))
    for ax in others:
        at, percent = np.arange(len(bins.coverage)), 100 * np.array(bins.coverage)
        ax.plot(at, percent, "o", color="#3b6ea5")
        ax.axhline(95, color="#999", linestyle="--", linewidth=0.8)
        ax.set_xticks(at, [f"≤ {number(end, 3)}" for end in bins.upper_ends])
        ax.set(xlabel=f"{label}, in fifths", ylabel="% inside the 95% interval")
        ax.set(ylim=(min(percent.min() - 2, 85), 100.5), xlim=(-0.5, len(at) - 0.5))
    return figure


def curves(model: Model) -> Figure:
    """The strongest splines' effect in each cell, less its mean over the range drawn."""
    splines, cells = model.encoder.derived.splines, every_cell(model.rows.shape)
    cells, encoded = cells[:: 1 + len(cells) // _DRAWN_CURVES], len(model.encoder.origins)
    starts, found = encoded + np.cumsum([0, *(spline.width for spline in splines)]), []
    for spline, start in zip(splines, starts, strict=False):
        features = np.append(spline.column, start + np.arange(spline.width))
        if model.coefficients.support[features].any():
            x = np.linspace(spline.knots[0], spline.knots[-1], 60)
            effect = np.column_stack([x, spline.basis(x)]) @ model.estimates(cells, features)[1].T
            found.append((model.encoder.terms[spline.column], x, effect - effect.mean(axis=0)))
    found = sorted(found, key=lambda curve: -curve[2].std())[:6]
    figure, axes = _panels(max(len(found), 1), 2.3)
    status, handles = model.status.tensor[tuple(cells.T)], {}
    for ax, (term, x, effect) in zip(axes, found, strict=False):
        for kind, colour in COLOURS.items():
            for line in ax.plot(x, effect[:, status == kind], color=colour, lw=0.7, alpha=0.6):
                handles[kind] = line
        ax.set_xlabel(short(term))
    axes[0].set_ylabel("effect")
    figure.legend(handles.values(), handles, loc="outside upper center", ncols=4, frameon=False)
    return figure


def evaluation(records: Sequence[dict[str, Any]]) -> Figure:
    """Each method's error relative to the pooled model's, and its within-cell correlation."""
    figure, (left, right) = _panels(2, 0.9 + 0.28 * len(records), sharey=True)
    at, ratios = np.arange(len(records)), np.array([max(r["vs_pooled"], 1e-12) for r in records])
    margins = np.array([2 * (r["vs_pooled_se"] or 0) for r in records])
    left.errorbar(
        ratios, at, xerr=[np.minimum(margins, 0.8 * ratios), margins], fmt="o", color="#3b6ea5"
    )
    left.axvline(1, color="#999", linewidth=0.8)
    if ratios.max() > 20 * ratios.min():
        left.set_xscale("log")
        left.xaxis.set_major_formatter("{x:g}")
    left.set(
        xlabel=f"{loss_name(records[0])} / the pooled model's, ± 2 s.e. (lower is better)",
        ylim=(len(at) - 0.4, -0.6),
    )
    left.set_yticks(at, [r["method"] for r in records])
    right.plot(
        [np.nan if r["correlation"] is None else r["correlation"] for r in records],
        at,
        "o",
        color="#1b9e77",
    )
    right.set_xlabel("within-cell correlation (higher is better)")
    for ax in (left, right):
        ax.grid(axis="y", color="#eee")
    figure.suptitle(f"{records[0]['rows']:,} rows in {records[0]['cells']:,} held-out cells")
    return figure
