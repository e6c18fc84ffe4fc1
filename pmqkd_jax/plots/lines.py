"""Line plots of one variable against one input, with a line for each slice, and panels of the settings."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.colors import to_hex
from matplotlib.lines import Line2D

from pmqkd_jax.model.messages import InputError
from pmqkd_jax.plots import y_axis
from pmqkd_jax.plots.canvas import Canvas
from pmqkd_jax.plots.curves import Curve, curve_of, draw_curve, drawable, name_points, plot_points
from pmqkd_jax.plots.layout import FEW, MOST_COLOURS, MOST_DASHES, is_numeric, lines_fit, too_many, winners_of
from pmqkd_jax.plots.measured import draw_measured, measured_for
from pmqkd_jax.plots.plob import Bound, bounds, chosen_plob
from pmqkd_jax.plots.ranges import Range
from pmqkd_jax.plots.ratios import BEYOND, ratios
from pmqkd_jax.plots.scales import has_log_scale, needs_numbers, quantity_in, scale_of
from pmqkd_jax.plots.slices import Slice, cut, default_label, target_note
from pmqkd_jax.plots.sources import Source
from pmqkd_jax.plots.styles import (
    GREY,
    NO_KEY,
    SHAPES,
    Style,
    grey_styles,
    line_styles,
    status_entries,
    status_suffix,
    text_entries,
)
from pmqkd_jax.plots.text import PLOB_LABELS, axis_label, is_ratio, user_text
from pmqkd_jax.plots.winners import Winners, colour_by_winner, mark_winners
from pmqkd_jax.protocols.register import is_setting

_MOST_POINTS = 20_000
_PANEL = (2.5, 2.0)
_PLOB: Style = {"linestyle": (0, (1, 1.4)), "linewidth": 1.2, "marker": "_", "markersize": 9, "zorder": 1.9}
_BEYOND: Style = NO_KEY | {"marker": "^", "zorder": 3}


class _Panel(NamedTuple):
    y: str
    curves: list[Curve]
    bounds: list[Bound]
    limits: Range


def draw_lines(sources: Sequence[Source], x: str, y: str, canvas: Canvas) -> list[Axes]:
    wanted = canvas.options.ratio_to
    if wanted:
        slices = _slices(sources, x, [y, *({wanted} & PLOB_LABELS.keys())])
        return _draw(sources, ratios(slices, y, [x], wanted)[0], x, [y], None, canvas)
    plob = chosen_plob(sources, y, canvas.options.plob)
    return _draw(sources, _slices(sources, x, [y, *filter(None, [plob])]), x, [y], plob, canvas)


def draw_settings(sources: Sequence[Source], x: str, canvas: Canvas) -> list[Axes]:
    names = [
        str(name) for name, variable in sources[0].dataset.data_vars.items() if is_setting(str(name), variable.attrs)
    ]
    names = [name for name in names if all(name in source.dataset.data_vars for source in sources)]
    if not names:
        raise InputError(f"there are no settings to plot in {' and '.join(s.name for s in sources)}")
    slices = _slices(sources, x, names)

    def applies(name: str) -> bool:
        values = np.concatenate([piece.data[name].values.ravel() for piece in slices])
        implied = getattr(quantity_in(slices[0].data[name]), "on_equal_arms", None)
        return bool(np.any(np.isfinite(values) & (values != implied)))

    return _draw(sources, slices, x, [name for name in names if applies(name)] or names[:1], None, canvas)


def _slices(sources: Sequence[Source], x: str, names: Sequence[str]) -> list[Slice]:
    if lines_fit(sources, names[0], x):
        slices = cut(sources, [*names, *winners_of(sources)], {x: _MOST_POINTS})
        if len(slices) <= MOST_COLOURS * MOST_DASHES:  # splitting a table's rows into curves may have added slices
            return slices
    raise too_many("lines", sources, names[0], x)


def _draw(
    sources: Sequence[Source], slices: Sequence[Slice], x: str, names: Sequence[str], plob: str | None, canvas: Canvas
) -> list[Axes]:
    options = canvas.options
    if not is_numeric(slices[0].data[x]) and options.measured is not None:
        raise needs_numbers("measured", x)
    points = measured_for(options.measured, slices, [x], names)
    scale = scale_of([piece.data[x] for piece in slices], options.xlim, points.extent(x))
    contents = []
    for y in names:
        curves, variable = [curve_of(piece, x, y, scale) for piece in slices], slices[0].data[y]
        values = np.concatenate([points.extent(y), *(curve.values for curve in curves)])
        limits = options.ylim.on(quantity_in(variable), is_log=has_log_scale(variable), values=values)
        contents.append(_Panel(y, curves, bounds(slices, x, y, scale, plob), limits))
    best = [name for name in winners_of(sources) if name not in names and all(name in p.data for p in slices)]
    winners = Winners(slices, best) if best else None
    remarks = [target_note(sources, slices, [x])]
    if winners and not 0 < len(winners.labels) <= len(SHAPES):
        remarks += [f"best of {len(winners.labels)} values of {', '.join(best)}"] if winners.labels else []
        winners = None

    # The axes are touched only after all checks, so that an error leaves the user's axes unchanged.
    panels = canvas.panels(len(names), ", ".join(names), _PANEL)
    by_winner = winners is not None and len(slices) <= MOST_DASHES
    remarks += [default_label(slices[0], x)] if by_winner and not slices[0].label else []
    taken = {to_hex(line.get_color()) for line in panels[0].lines}
    styles, style_entries = grey_styles(slices) if by_winner else line_styles(slices, taken)
    is_sparse = any(piece.data[x].size <= FEW or not piece.is_curve for piece in slices)
    entries: dict[str, Artist] = {}
    for ax, (y, curves, plob_bounds, limits) in zip(panels, contents, strict=True):
        earlier = (ax.get_xlim(), ax.get_ylim()) if ax.has_data() else None
        heights = points.extent(y)
        # Set the limits before drawing, since Matplotlib warns of a log axis whose lines are all empty.
        y_axis.set_y_axis(ax, slices[0].data[y])
        if ax.get_yscale() == "log":
            ax.set_ylim(y_axis.log_limits(curves, plob_bounds, heights, scale.limits, limits))
        scale.apply(ax, "x", padded=is_sparse)
        if winners and by_winner:
            own = [*colour_by_winner(ax, curves, styles, winners), *style_entries]
        else:
            lines = [_draw_slice(ax, *each, x, y) for each in zip(slices, curves, styles, strict=True)]
            own = [
                *(style_entries or map(_entry, lines)),
                *(mark_winners(ax, curves, styles, winners) if winners else ()),
            ]
        own += _draw_bounds(ax, plob_bounds, styles) + _mark_gaps(ax, slices, curves, y, styles)
        if ax is panels[0]:
            entries = {str(index): entry for index, entry in enumerate(own)}
        if y in points.values:
            marks = draw_measured(ax, points, x, y, [scale.place(points.values[x]), points.values[y]])
            entries |= {f"measured {mark.get_label()}": mark for mark in marks}
        ends = None if ax.get_yscale() == "log" else y_axis.linear_limits(curves, heights, scale.limits, limits)
        if options.ratio_to:
            ends = y_axis.ratio_limits(curves, scale.limits, limits, is_log=ax.get_yscale() == "log")
            ax.axhline(1, color="0.6", linewidth=0.6, zorder=1.5)
        if ends:
            ax.set_ylim(ends)
        if earlier:
            ax.set_xlim(scale.limits.around(*_enclosing([*earlier[0], *ax.get_xlim()], ax.get_xscale())))
            ax.set_ylim(_enclosing([*earlier[1], *ax.get_ylim()], ax.get_yscale()))
        if options.ylim:
            ax.set_ylim(limits.around(*ax.get_ylim()))
    if not is_sparse:
        for entry in style_entries:
            entry.set_marker("none")
    without_suffix = [piece for piece in slices if style_entries or by_winner or not status_suffix([piece])]
    counts = status_entries(slices, "pending", "not_converged") + status_entries(
        slices, "invalid", among=without_suffix
    )
    canvas.finish(panels, [*text_entries(*remarks), *entries.values(), *counts])
    return panels


def _enclosing(ends: Sequence[float], scale: str) -> tuple[float, float]:
    ends = [end for end in ends if end > 0 or scale != "log"]
    return min(ends), max(ends)


def _entry(line: Line2D) -> Line2D:
    """A legend entry for `line`. It has no marker if only isolated points of the line have one."""
    entry = Line2D([], [])
    entry.update_from(line)
    entry.set_marker(line.get_marker() if line.get_markevery() is None else "none")
    return entry


def _draw_slice(ax: Axes, piece: Slice, curve: Curve, style: Style, x: str, y: str) -> Line2D:
    label = piece.label or default_label(piece, x) or axis_label(y, piece.data[y].attrs)
    line = draw_curve(ax, curve, label + status_suffix([piece]), style)
    names = piece.data["name"].values.ravel().tolist() if "name" in piece.data.coords and x != "name" else []
    if 1 < len(set(names)) == len(curve.positions) <= 2 * FEW:
        name_points(ax, [user_text(name) for name in names], curve.positions, curve.values)
    return line


def _draw_bounds(ax: Axes, limits: Sequence[Bound], styles: Sequence[Style]) -> list[Artist]:
    """Draw the PLOB bounds: one in black; several in their curves' colours if those differ, and otherwise in greys."""
    colours = [{styles[index]["color"] for index in bound.members} for bound in limits]
    by_colour = len(limits) > 1 and all(len(own) == 1 for own in colours)
    by_colour = by_colour and len(set.union(*colours)) == len(limits)
    entries: list[Artist] = []
    for index, bound in enumerate(limits):
        colour = colours[index].pop() if by_colour else to_hex(str(0.65 * index / max(1, len(limits) - 1)))
        values = drawable(bound.values, is_log=True)
        line = plot_points(ax, bound.positions, values, bound.on_scale, False, color=colour, label=bound.label, **_PLOB)
        entries.append(_entry(line))
    if by_colour or len(limits) > MOST_DASHES:
        entries[0].set(color=GREY, label=limits[0].kind)
        return entries[:1]
    return entries


def _mark_beyond(ax: Axes, slices: Sequence[Slice], curves: Sequence[Curve], y: str, styles: Sequence[Style]) -> Artist:
    """Mark on the top of the frame where a ratio is infinite: on a dense curve, the two ends of each such stretch."""
    for piece, curve, style in zip(slices, curves, styles, strict=True):
        order = np.argsort(curve.positions, kind="stable")
        positions = curve.positions[order]
        is_beyond = np.isinf(np.atleast_1d(piece.data[y].values))[order] & Range(*ax.get_xlim()).holds(positions)
        if not curve.is_sparse and curve.joins.any():
            is_beyond &= ~(np.r_[False, is_beyond[:-1]] & np.r_[is_beyond[1:], False])
        marked = positions[is_beyond]
        ax.plot(marked, np.ones(len(marked)), color=style["color"], transform=ax.get_xaxis_transform(), **_BEYOND)
    return Line2D([], [], color=GREY, label=BEYOND, **_BEYOND)


def _mark_gaps(
    ax: Axes, slices: Sequence[Slice], curves: Sequence[Curve], y: str, styles: Sequence[Style]
) -> list[Artist]:
    """Mark the points without key, and return legend entries that explain the other missing points."""
    entries: list[Artist] = []
    is_log = ax.get_yscale() == "log"
    for curve, style in zip(curves, styles, strict=True):
        # These marks are not clipped, since they lie on the frame.
        positions = curve.positions[curve.no_key & Range(*ax.get_xlim()).holds(curve.positions)]
        if len(positions) and (curve.is_sparse or not curve.joins.any()):
            ax.plot(positions, 0 * positions, color=style["color"], transform=ax.get_xaxis_transform(), **NO_KEY)
            entries = [Line2D([], [], color=GREY, label="no key", **NO_KEY)]
    values = np.concatenate([piece.data[y].values.ravel() for piece in slices])
    statuses = np.concatenate([piece.data["status"].values.ravel() for piece in slices])
    entries += status_entries(slices, "out_of_reach", "always_met")
    counts = {"infinite": np.isinf(values).sum(), "at 0": np.sum((values == 0) & (statuses == "ok")) if is_log else 0}
    if is_ratio(slices[0].data[y].attrs) and counts.pop("infinite"):
        entries.append(_mark_beyond(ax, slices, curves, y, styles))
    entries += text_entries(*(f"{count:,} of {len(values):,} points {why}" for why, count in counts.items() if count))
    if np.isnan(drawable(values, is_log)).all():
        message = "No key" if (statuses == "no_key").all() else "No values"
        ax.text(0.5, 0.3, message, transform=ax.transAxes, ha="center", color=GREY, fontsize="large")
    return entries
