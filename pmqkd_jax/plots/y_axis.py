"""The y axis of a line plot: its label, scale and default limits."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.ticker import ScalarFormatter

from pmqkd_jax.model.grid import Floats
from pmqkd_jax.model.quantities import Quantity
from pmqkd_jax.plots.curves import Curve
from pmqkd_jax.plots.layout import FEW
from pmqkd_jax.plots.plob import Bound
from pmqkd_jax.plots.ranges import Range
from pmqkd_jax.plots.ratios import usual_span
from pmqkd_jax.plots.scales import format_ticks, has_log_scale, quantity_in
from pmqkd_jax.plots.text import MATHTEXT, axis_label

_USUAL_DEPTH = 1e-9  # every curve is shown down to this fraction of the highest rate
_STEP = 1e-2  # a lower end is shown only if it is at least this fraction of the next curve's end


def set_y_axis(ax: Axes, variable: xr.DataArray) -> None:
    ax.set_ylabel(axis_label(str(variable.name), variable.attrs), **MATHTEXT)
    ax.grid(color="0.92", linewidth=0.6)
    ax.set_axisbelow(True)
    if has_log_scale(variable):
        ax.set_yscale("log")
    else:
        set_linear_ticks(ax, quantity_in(variable))


def set_linear_ticks(ax: Axes, quantity: Quantity) -> None:
    ax.yaxis.set_major_formatter(ScalarFormatter(useOffset=False, useMathText=True))
    format_ticks(ax.yaxis, quantity)


def linear_limits(
    curves: Sequence[Curve], points: Floats, x_range: Range, y_range: Range
) -> tuple[float, float] | None:
    """Limits around the curves in view and the measured `points`; None if Matplotlib's own limits will do."""
    values = np.concatenate([points, *(curve.values[x_range.holds(curve.positions)] for curve in curves)])
    values = values[y_range.holds(values)]
    if x_range == y_range == Range() or not len(values):
        return None
    margin = 0.05 * (np.ptp(values) or abs(values[0]) or 1)
    return values.min() - margin, values.max() + margin


def ratio_limits(curves: Sequence[Curve], x_range: Range, y_range: Range, *, is_log: bool) -> tuple[float, float]:
    """Limits around 1 and the ratios in view. Where a key ends, its ratio may leave the axes."""
    forth, back = (np.log, np.exp) if is_log else (np.asarray, np.asarray)
    seen = [curve.values[x_range.holds(curve.positions) & y_range.holds(curve.values)] for curve in curves]
    every, usual = forth(np.concatenate([[1.0], *seen])), forth(usual_span(seen))
    room = np.ptp(usual) or np.inf
    low, high = max(every.min(), usual[0] - room), min(every.max(), usual[1] + room)
    margin = 0.06 * (high - low) or 0.1
    bottom = low - margin if is_log or every.min() < 0 else max(low - margin, 0.0)
    return float(back(bottom)), float(back(high + margin))


def log_limits(
    curves: Sequence[Curve], bounds: Sequence[Bound], points: Floats, x_range: Range, y_range: Range
) -> tuple[float, float]:
    """Limits at whole decades around the curves and bounds in view and the measured `points`."""
    ends, falling = [*points[points > 0]], []
    for curve in curves:
        values = np.sort(curve.values[x_range.holds(curve.positions) & y_range.holds(curve.values)])
        if curve.drops and curve.joins.any() and len(values) > 2:
            # The last points before the rate vanishes can lie many decades lower, so they may fall outside the limits.
            low = values[0] if curve.is_sparse else max(values[0], values[1 + len(values) // (4 * FEW)] / 10)
            falling.append((low, values[-1]))
        else:
            ends += [*values[:1], *values[-1:]]
    if falling:
        ends += [_floor(falling), max(high for _, high in falling)]
    lowest = min(ends, default=0.0)
    for bound in bounds:
        seen = x_range.holds(bound.positions) & y_range.holds(bound.values) & (bound.values > 0)
        values = bound.values[seen]
        ends += [values.max()] if len(values) else []
        # The line of a bound may leave the axes at the bottom, but an isolated marker must stay in view.
        ends += [*values[~bound.on_scale[seen] & (values >= lowest / 1e3)]] if lowest else [*values]
    ends += [end for end in (y_range.low, y_range.high) if math.isfinite(end)]
    low, high = np.log10([min(ends), max(ends)]) if ends else (-10.0, -1.0)
    return 10.0 ** max(math.floor(low - 0.05), -307), 10.0 ** min(math.ceil(high + 0.05), 308)


def _floor(spans: Sequence[tuple[float, float]]) -> float:
    """The lowest rate to show, given each curve's low and high. A curve that falls far below the rest is cut off."""
    lows, highs = sorted((low for low, _ in spans), reverse=True), [high for _, high in spans]
    floor = lows[0]
    for low in lows[1:]:
        if low < min(floor * _STEP, max(highs) * _USUAL_DEPTH):
            # Every curve keeps its upper part.
            return max(lows[-1], min(floor / 10, min(highs) * _STEP))
        floor = low
    return floor
