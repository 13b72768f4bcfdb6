"""The report on levels: which of their features mattered, and ordered ones with their forecast."""

import datetime as dt

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from scipy.special import ndtri

from tdg.encode.order import Order
from tdg.levels.covering import Reach
from tdg.model.fitted import Model
from tdg.model.status import NEW_LEVEL, OBSERVED
from tdg.questions.averages import averages, training_rows
from tdg.questions.means import cell_means
from tdg.report.figures import COLOURS, short
from tdg.report.text import Table, number

_LISTED = 20  # features
_FALSE_ALARMS = 0.05  # the chance that any feature without an effect is said to have one
_AHEAD = 3  # periods that are forecast
_MOST_TICKS = 9
_EPOCH, _DAY = dt.datetime(1970, 1, 1), dt.timedelta(1)
_MONTH = 365.25 / 12  # days


def feature_table(model: Model) -> Table:
    """The features of levels, those with the largest effect first."""
    effects = model.diagnostics.cell_features
    critical = -ndtri(_FALSE_ALARMS / 2 / max(len(effects), 1))
    rows = []
    for e in sorted(effects, key=lambda e: -abs(e.estimate) * e.deviation)[:_LISTED]:
        z = abs(e.estimate) / e.std_error if e.std_error else 0.0
        evidence = "clear" if z > critical else "some" if z > -ndtri(_FALSE_ALARMS) else "none"
        numbers = (abs(e.estimate) * e.deviation, e.estimate, e.std_error, e.on_slopes)
        rows.append([e.term, " × ".join(e.key), evidence, *(number(v, 3) for v in numbers)])
    header = ["feature", "of", "evidence", "typical effect", "slope", "std. error", "on slopes"]
    return header, rows


def forecasts(model: Model) -> Figure:
    """A line of the levels' means for each ordered column, and its next few periods."""
    orders = model.encoder.orders
    figure = Figure((6.5, 2.8 * len(orders)), layout="constrained")
    for order, ax in zip(orders, figure.subplots(len(orders), squeeze=False).flat, strict=True):
        later = {order.mode: _next_levels(model, order)}
        extended = Reach().covering(model, named=[later])[0]
        labels, found = (
            extended.encoder.groups[order.mode],
            averages(extended, training_rows(model)),
        )
        # Levels of the other columns that have no rows would only blur the line.
        weights = np.ones(extended.rows.shape)
        for mode in set(range(weights.ndim)) - {order.mode}:
            others = tuple(set(range(weights.ndim)) - {mode})
            weights *= extended.rows.any(axis=others, keepdims=True)
        means = cell_means(extended, found, [labels.name], weights, 0.95, []).columns
        x = order.positions(labels.texts)
        line = np.argsort(x)
        x, (mean, _, lower, upper) = x[line], (np.array(c)[line] for c in means[1:5])
        is_new = np.array(means[5].to_pylist())[line] == NEW_LEVEL
        ax.fill_between(
            x, lower, upper, color=COLOURS[OBSERVED], alpha=0.18, lw=0, label="95% interval"
        )
        ax.plot(x, mean, ":", color=COLOURS[NEW_LEVEL])
        ax.plot(x, np.where(is_new, np.nan, mean), ".-", color=COLOURS[OBSERVED], label="with rows")
        if is_new.any():
            ax.plot(
                x[is_new],
                mean[is_new],
                "D",
                color=COLOURS[NEW_LEVEL],
                mfc="white",
                ms=4,
                label="predicted",
            )
        ticks = np.unique(MaxNLocator(_MOST_TICKS, integer=True).tick_values(0, len(x) - 1)).astype(
            int
        )
        ticks = ticks[(ticks >= 0) & (ticks < len(x))]
        texts = [short(labels.texts[i], 14) for i in line[ticks]]
        turned = {"rotation": 30, "ha": "right"} if sum(map(len, texts)) > 60 else {}
        ax.set_xticks(x[ticks], texts, **turned)
        name = model.encoder.outcome.distribution.mean_name
        ax.set(xlabel=short(labels.name), ylabel=f"{name} of {short(model.encoder.response, 22)}")
        ax.legend(frameon=False)
    return figure


def _next_levels(model: Model, order: Order) -> list[str]:
    """The next few periods at the usual step, written as the levels are. Labels have none."""
    texts = model.encoder.groups[order.mode].texts
    positions = order.positions(texts)
    if order.labels or len(texts) < 2:
        return []
    last, step = positions.max(), float(np.median(np.diff(np.sort(positions))))
    ahead = [last + step * k for k in range(1, _AHEAD + 1)]
    if order.scale == "number":
        return [f"{value:.12g}" for value in ahead]
    if order.scale == "quarter":
        return [f"{(round(value) - 1) // 4}Q{(round(value) - 1) % 4 + 1}" for value in ahead]
    dates = [_EPOCH + dt.timedelta(days) for days in positions]
    months = round(step / _MONTH)
    at_ends = all((date + _DAY).day == 1 for date in dates)
    if months and (at_ends or len({date.day for date in dates}) == 1):  # months differ in length
        start = np.datetime64(max(dates), "M") + at_ends
        firsts = (start + months * np.arange(1, _AHEAD + 1)).astype("datetime64[D]")
        if order.scale == "month":
            return [str(first)[:7] for first in firsts]
        return [str(first + (-1 if at_ends else dates[0].day - 1)) for first in firsts]
    seconds = (dt.timedelta(seconds=round(days * _DAY.total_seconds())) for days in ahead)
    return [str(_EPOCH + since) for since in seconds]
