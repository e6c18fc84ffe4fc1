"""Heat maps of one variable over two inputs, with a panel for each slice and one colour scale for all."""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence
from typing import cast

import numpy as np
import xarray as xr
from matplotlib import patheffects
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import ListedColormap, LogNorm, Normalize, TwoSlopeNorm
from matplotlib.lines import Line2D
from matplotlib.patches import Patch, Rectangle

from pmqkd_jax.model.grid import Floats
from pmqkd_jax.model.messages import InputError
from pmqkd_jax.plots.canvas import Canvas
from pmqkd_jax.plots.cells import MOST_WRITTEN, cells_of, mark_above, write_cells
from pmqkd_jax.plots.curves import drawable
from pmqkd_jax.plots.layout import MOST_PANELS, count_slices, is_numeric, second_axis, too_many, winners_of
from pmqkd_jax.plots.measured import draw_measured, measured_for
from pmqkd_jax.plots.plob import chosen_plob, in_unit_of
from pmqkd_jax.plots.ranges import Limits
from pmqkd_jax.plots.ratios import BEYOND, ratios, usual_span
from pmqkd_jax.plots.scales import (
    RATES,
    NameScale,
    Scale,
    format_ticks,
    has_log_scale,
    needs_numbers,
    quantity_in,
    scale_of,
)
from pmqkd_jax.plots.slices import Slice, cut, target_note
from pmqkd_jax.plots.sources import Source
from pmqkd_jax.plots.styles import Style, status_entries, text_entries
from pmqkd_jax.plots.text import MATHTEXT, PLOB_LABELS, axis_label, is_ratio, short_number, verbatim
from pmqkd_jax.plots.winners import Winners

_MOST_CELLS = 1500  # per side of a single map, which is more than its pixels at 300 dpi
_PANEL = (3.1, 2.6)
# The colours of cells without a value, by the reason. None of them is close to a colour of the scale.
_BLANKS = {
    "no_key": "#d0d0d0",
    "out_of_reach": "#d0d0d0",
    "always_met": "#f6d5e5",
    "invalid": "#8c7b6b",
    "infinite": "#f6d5e5",
    "zero": "#000000",
}
_PENDING: Style = {"facecolor": "white", "edgecolor": "#e69f00", "hatch": "////", "linewidth": 0}
_OUTLINED: list[patheffects.AbstractPathEffect] = [patheffects.withStroke(linewidth=2.4, foreground="black")]


def draw_maps(sources: Sequence[Source], x: str, y: str, best: Sequence[str], canvas: Canvas) -> list[Axes]:
    """Draw maps of `y`; or, if `best` names any variables, maps of their winning values."""
    options = canvas.options
    if best and options.clim:
        raise InputError(f"clim has no meaning in a map of the best {best[0]}; for a map of {y}, give y = {y}")
    second = second_axis(sources, y, x)
    if second is None:
        raise InputError(f"a heat map needs a grid over {x} and one more input or label, each with several values")
    count = count_slices(sources, y, x, second)
    if count > MOST_PANELS:
        raise too_many("heat maps", sources, y, x, second)
    most = int(_MOST_CELLS / math.sqrt(count))
    plob = None if options.ratio_to else chosen_plob(sources, y, options.plob)
    bounds = [name for name in PLOB_LABELS if name in (plob, options.ratio_to)]
    chosen = [] if best else winners_of(sources, only_text=True)
    slices = cut(sources, [y, *best, *chosen, *bounds], {x: most, second: most})
    for piece in slices:
        piece.data = piece.data.transpose(second, x)
    if options.ratio_to:
        slices = ratios(slices, y, [second, x], options.ratio_to)[1]
    named = [name for name in (x, second) if not is_numeric(slices[0].data[name])]
    if named and options.measured is not None:
        raise needs_numbers("measured", named[0])
    points = measured_for(options.measured, slices, [x, second], [] if best else [y])
    scales = [
        scale_of([piece.data[name] for piece in slices], limits, points.extent(name))
        for name, limits in ((x, options.xlim), (second, options.ylim))
    ]
    entries: dict[str, Artist] = {}
    if best:
        winners = Winners(slices, best)
        flat = ListedColormap(winners.colours or ["white"])
        colours, extend = ScalarMappable(Normalize(-0.5, flat.N - 0.5), flat), None
        shown = [np.where(codes < 0, np.nan, codes) for codes in winners.codes]
        entries = {text: Patch(facecolor=flat(code), label=text) for code, text in enumerate(winners.labels)}
    else:
        colours, extend = _colour_scale(slices, y, scales, options.clim)
        shown = [drawable(piece.data[y].values, has_log_scale(piece.data[y])) for piece in slices]

    panels = canvas.panels(len(slices), "the heat maps; or select one", _PANEL)
    marks: list[Artist] = []
    for ax, piece, values in zip(panels, slices, shown, strict=True):
        for scale, which in zip(scales, "xy", strict=True):
            scale.apply(ax, which, padded=False)
        ax.tick_params(which="both", direction="out", top=False, right=False)
        entries |= _draw_map(ax, piece.data, y, values.reshape(piece.data[y].shape), scales, colours, plob)
        if points.names:
            fill = colours.to_rgba(points.values[y]) if y in points.values and extend else None
            marks = draw_measured(ax, points, x, second, [s.place(points.values[s.name]) for s in scales], fill)
        if piece.label:
            ax.set_title(piece.label, fontsize="medium", **MATHTEXT)
    if extend is not None:
        bar = panels[0].figure.colorbar(colours, ax=panels, extend=extend, pad=0.03, aspect=25)
        bar.set_label(axis_label(y, slices[0].data[y].attrs), **MATHTEXT)
        format_ticks(bar.ax.yaxis, quantity_in(slices[0].data[y]))
    remarks = text_entries(target_note(sources, slices, [x, second])) + status_entries(slices, "not_converged")
    sole = Winners(slices, chosen).labels if chosen else []
    remarks += text_entries(f"best {verbatim(', '.join(chosen))}: {sole[0]}") if len(sole) == 1 else []
    canvas.finish(panels, [*entries.values(), *marks, *remarks], covered=True)
    if len(named) == 2 and max(slices[0].data[y].shape) <= MOST_WRITTEN:
        quantity = quantity_in(slices[0].data[y])

        def text_of(value: float) -> str:
            return winners.labels[int(value)] if best else short_number(value, quantity)

        cells = [cells_of(_places(one.data, scales), own, text_of) for one, own in zip(slices, shown, strict=True)]
        write_cells(panels, cells, colours)
    return panels


def _places(data: xr.Dataset, scales: Sequence[Scale]) -> list[Floats]:
    return [scale.place(data[scale.name].values) for scale in scales]


def _colour_scale(
    slices: Sequence[Slice], y: str, scales: Sequence[Scale], clim: Limits
) -> tuple[ScalarMappable, str | None]:
    """The colour scale for the cells in view, and the colour bar's `extend`, which is None if there are no values."""
    is_log, found = has_log_scale(slices[0].data[y]), []
    for piece in slices:
        columns, rows = (
            scale.limits.holds(places) for scale, places in zip(scales, _places(piece.data, scales), strict=True)
        )
        found.append(piece.data[y].values[np.ix_(rows | ~rows.any(), columns | ~columns.any())].ravel())
    values = drawable(np.concatenate(found), is_log)
    values = values[~np.isnan(values)]
    limits = clim.on(quantity_in(slices[0].data[y]), is_log=is_log, values=values)
    if not len(values):
        return ScalarMappable(LogNorm(0.1, 1) if is_log else Normalize(0, 1), "viridis"), None
    low, high = values.min(), values.max()
    floor = np.quantile(values, 0.01) / 10
    is_diverging = False
    if is_ratio(slices[0].data[y].attrs):
        low, high = usual_span([values])
        is_diverging = 0 < low < 1 < high and not clim
        if is_diverging:  # white stands for 1
            reach = max(high, 1 / low) if is_log else max(high - 1, 1 - low)
            low, high = (1 / reach, reach) if is_log else (max(1 - reach, 0), 1 + reach)
    elif y in RATES and floor < limits.high:
        # A few cells next to the no-key region lie decades below the rest, and would take up most of the scale.
        low = max(low, floor)
    if low == high:
        margin = abs(low) / 10 or 1
        low, high = (low / 10, high * 10) if is_log else (low - margin, high + margin)
    low, high = limits.around(low, high)
    extend = ("neither", "min", "max", "both")[int(values.min() < low) + 2 * int(values.max() > high)]
    norm = LogNorm(low, high) if is_log else TwoSlopeNorm(1, low, high) if is_diverging else Normalize(low, high)
    return ScalarMappable(norm, "RdBu" if is_diverging else "viridis"), extend


def _draw_map(
    ax: Axes,
    data: xr.Dataset,
    y: str,
    shown: Floats,
    scales: Sequence[Scale],
    colours: ScalarMappable,
    bound: str | None,
) -> dict[str, Artist]:
    """Draw one map of `shown` and return its legend entries. Cells that are NaN are coloured by their reason."""
    values, status, missing = data[y].values.astype(float), data["status"].values, np.isnan(shown)
    by_value = {"infinite": np.isinf(values), "zero": values == 0}
    reasons = [by_value.get(name, status == name) for name in _BLANKS]
    blanks = np.where(missing, np.select(reasons, range(len(_BLANKS)), -1), -1)
    labels = {"infinite": BEYOND} if is_ratio(data[y].attrs) else {}
    entries: dict[str, Artist] = {
        name: Patch(facecolor=colour, label=labels.get(name, name.replace("_", " ")))
        for index, (name, colour) in enumerate(_BLANKS.items())
        if (blanks == index).any()
    }
    plob = in_unit_of(data, y, bound)
    excess = None if plob is None else _excess_over_plob(values, plob.transpose(*data[y].dims).values)
    along, are_named = _places(data, scales), [isinstance(scale, NameScale) for scale in scales]
    if excess is not None and all(are_named):  # nothing lies between two names, so there is no contour
        if (excess > 0).any():
            entries["plob"] = mark_above(ax, along, excess > 0, f"above {PLOB_LABELS[str(bound)]}")
        excess = None
    blocks = (scale.blocks(data[scale.name].values) for scale in scales)
    norm = cast(Normalize, colours.norm)
    for (columns, xs), (rows, ys) in itertools.product(*blocks):
        cells = np.ix_(rows, columns)
        # As vectors, the cells would make a PDF or SVG file huge, and show seams.
        ax.pcolormesh(xs, ys, np.ma.masked_invalid(shown[cells]), norm=norm, cmap=colours.cmap, rasterized=True)
        if (blanks[cells] >= 0).any():
            codes, flat = np.ma.masked_less(blanks[cells], 0), ListedColormap(list(_BLANKS.values()))
            ax.pcolormesh(xs, ys, codes, cmap=flat, vmin=-0.5, vmax=flat.N - 0.5, rasterized=True)
        if (status[cells] == "pending").any():
            ax.add_patch(Rectangle((xs[0], ys[0]), xs[-1] - xs[0], ys[-1] - ys[0], zorder=0, **_PENDING))
            entries["pending"] = Patch(label="pending", **_PENDING)
        if excess is not None and (excess[cells] > 0).any() and (excess[cells] < 0).any():
            # A strip for ∞ is one cell wide, and a contour needs two points.
            across = [along[0][columns], along[1][rows]]
            grid = [a if len(a) > 1 else edges for a, edges in zip(across, (xs, ys), strict=True)]
            heights = np.broadcast_to(excess[cells], (len(grid[1]), len(grid[0])))
            for index in np.flatnonzero(are_named):  # the contour runs straight across each name's cells
                grid[index] = (across[index][:, None] + [-0.499, 0.499]).ravel()
                heights = heights.repeat(2 if len(across[index]) > 1 else 1, axis=1 - index)
            contour = ax.contour(*grid, heights, levels=[0], colors="white", linewidths=1.2)
            contour.set_path_effects(_OUTLINED)
            label = f"{'border of rate >' if any(are_named) else 'rate ='} {PLOB_LABELS[str(bound)]}"
            entries["plob"] = Line2D([], [], color="white", lw=1.2, path_effects=_OUTLINED, label=label)
    return entries


def _excess_over_plob(rate: Floats, plob: Floats) -> Floats:
    """(R − PLOB)/(R + PLOB): near a crossing it is half the log of their ratio, and it is −1 without key."""
    with np.errstate(all="ignore"):
        return np.where((rate == 0) | np.isinf(plob), -1.0, (rate - plob) / (rate + plob))
