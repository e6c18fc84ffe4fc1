"""Showing which value wins at each point of a result that took the `best` of several."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from numpy.typing import NDArray

from pmqkd_jax.plots.curves import Curve, add_segments, draw_curve
from pmqkd_jax.plots.slices import Slice
from pmqkd_jax.plots.styles import GREY, SHAPES, Style, colours_of
from pmqkd_jax.plots.text import joined, value_labels
from pmqkd_jax.protocols.register import CHOICES


class Winners:
    """The winning values of `names` at each point of each slice, as an index into `labels`; −1 where none wins."""

    def __init__(self, slices: Sequence[Slice], names: Sequence[str]) -> None:
        columns, labels = [], []
        for name in names:
            distinct, codes = np.unique(np.concatenate([_flat(piece, name) for piece in slices]), return_inverse=True)
            order = sorted(range(len(distinct)), key=lambda index: _rank(name, distinct[index]))
            labels.append(value_labels(name, distinct[order].tolist(), slices[0].data[name].attrs))
            columns.append(np.argsort(order)[codes])
        shape = [len(texts) for texts in labels]
        found, codes = np.unique(np.ravel_multi_index(columns, shape), return_inverse=True)
        rows = zip(*np.unravel_index(found, shape), strict=True)
        texts = [joined(own[index] for own, index in zip(labels, row, strict=True)) for row in rows]
        self.labels = [text for text in dict.fromkeys(texts) if text]
        self.colours = colours_of(self.labels, ())
        codes = np.array([self.labels.index(text) if text else -1 for text in texts])[codes]
        self.codes = np.split(codes, np.cumsum([piece.data["status"].size for piece in slices])[:-1])


def _flat(piece: Slice, name: str) -> NDArray[Any]:
    return piece.data[name].transpose(*piece.data["status"].dims).values.ravel()


def _rank(name: str, value: object) -> int:
    options = CHOICES[name].options if name in CHOICES else ()
    return options.index(value) if value in options else len(options)


def colour_by_winner(ax: Axes, curves: Sequence[Curve], styles: Sequence[Style], winners: Winners) -> list[Artist]:
    """Draw each curve in segments, each in its winner's colour. Two segments meet halfway between their points."""
    for curve, style, codes in zip(curves, styles, winners.codes, strict=True):
        own, other = curve.neighbours()
        points = np.column_stack([curve.positions, curve.values])
        is_log = np.array([ax.get_xscale(), ax.get_yscale()]) == "log"
        for code in np.unique(codes[np.isfinite(curve.values)]):
            label, colour = (winners.labels[code], winners.colours[code]) if code >= 0 else ("_", GREY)
            look = style | {"color": colour}
            draw_curve(ax, curve._replace(values=np.where(codes == code, curve.values, np.nan)), label, look)
            meets = (codes[own] == code) & (codes[other] != code) & np.isfinite(curve.values[own] + curve.values[other])
            starts, ends = points[own[meets]], points[other[meets]]
            halfway = np.where(is_log, np.sqrt(np.abs(starts * ends)), (starts + ends) / 2)
            add_segments(ax, starts, halfway, look, "join")
    return [Line2D([], [], color=c, label=label) for label, c in zip(winners.labels, winners.colours, strict=True)]


def mark_winners(ax: Axes, curves: Sequence[Curve], styles: Sequence[Style], winners: Winners) -> list[Artist]:
    """Show winners without colour: a marker in the middle of each winner's segment, and a bar between segments."""
    looks: list[Style] = [
        {"linestyle": "none", "marker": SHAPES[code], "markersize": 4.5, "markerfacecolor": "white"}
        for code in range(len(winners.labels))
    ]
    for curve, style, codes in zip(curves, styles, winners.codes, strict=True):
        order = np.argsort(curve.positions, kind="stable")
        points, codes = np.column_stack([curve.positions, curve.values])[order], codes[order]
        joins = curve.joins[order]
        starts = np.flatnonzero(np.r_[True, (codes[1:] != codes[:-1]) | ~(joins[1:] & joins[:-1])])
        middles = (starts + np.r_[starts[1:], len(codes)] - 1) // 2
        for code in np.unique(codes[codes >= 0]):
            ax.plot(*points[middles[codes[middles] == code]].T, color=style["color"], zorder=2.2, **looks[code])
        changes = [start for start in starts[1:] if 0 <= codes[start - 1] != codes[start] >= 0 and curve.joins.any()]
        ax.plot(*points[changes].T, color=style["color"], linestyle="none", marker="|", markersize=7)
    return [Line2D([], [], color=GREY, label=label, **look) for label, look in zip(winners.labels, looks, strict=True)]
