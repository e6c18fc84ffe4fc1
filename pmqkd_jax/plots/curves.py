"""Drawing one curve: its points, and the vertical drop where its key rate ends."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.patches import PathPatch
from matplotlib.path import Path
from numpy.typing import ArrayLike

from pmqkd_jax.model.grid import Floats, Indices, Mask
from pmqkd_jax.plots.layout import FEW
from pmqkd_jax.plots.scales import RATES, Scale, has_log_scale, quantity_in
from pmqkd_jax.plots.slices import Slice
from pmqkd_jax.plots.styles import Style
from pmqkd_jax.plots.text import MATHTEXT, is_ratio

_FAR_BELOW = 1e-40  # a drop ends at this fraction of its top, so it reaches the axis even if the user lowers that


class Curve(NamedTuple):
    """The points of a slice, in the slice's own order."""

    positions: Floats
    values: Floats  # NaN where the axis cannot show them
    joins: Mask  # the points that a line may pass through
    no_key: Mask
    drops: bool  # whether it is a ratio of rates, or a rate on a logarithmic axis, where 0 lies below the frame
    is_stepped: bool

    @property
    def is_sparse(self) -> bool:
        return len(self.positions) <= FEW

    def neighbours(self) -> tuple[Indices, Indices]:
        """The index pairs of points that are adjacent on the line, in both directions."""
        order = np.argsort(self.positions, kind="stable")
        joined = self.joins[order][1:] & self.joins[order][:-1]
        left, right = order[:-1][joined], order[1:][joined]
        return np.concatenate([left, right]), np.concatenate([right, left])


def drawable(values: ArrayLike, is_log: bool) -> Floats:
    """`values` as floats, with NaN for those that the axis cannot show."""
    floats = np.atleast_1d(values).astype(float)
    return np.where(np.isfinite(floats) & ((floats > 0) | (not is_log)), floats, np.nan)


def curve_of(piece: Slice, x: str, y: str, scale: Scale) -> Curve:
    along, variable = np.atleast_1d(piece.data[x].values), piece.data[y]
    values = drawable(variable.values, has_log_scale(variable))
    no_key = (piece.data["status"].values == "no_key") & np.isnan(values)
    is_stepped = quantity_in(variable).whole and len(along) > FEW
    drops = y in RATES and (has_log_scale(variable) or is_ratio(variable.attrs)) and not piece.is_reference
    return Curve(scale.place(along), values, scale.holds(along) & piece.is_curve, no_key, drops, is_stepped)


def plot_points(ax: Axes, positions: Floats, values: Floats, joins: Mask, marked: bool, **style: Any) -> Line2D:
    """Draw a line through the points in `joins`. Isolated points get markers, and all points do if `marked`."""
    order = np.argsort(positions, kind="stable")
    positions, values, joins = positions[order], values[order], joins[order]
    if not (joins[1:] & joins[:-1]).any():
        style.setdefault("zorder", 2.1)  # unconnected points go on top of the curves that they are compared with
        style["linestyle"] = "none"
        return ax.plot(positions, values, **style)[0]
    breaks = np.flatnonzero(~(joins[1:] & joins[:-1])) + 1
    positions, values = np.insert(positions, breaks, np.nan), np.insert(values, breaks, np.nan)
    present = np.pad(np.isfinite(values), 1)
    isolated = present[1:-1] & ~present[:-2] & ~present[2:]
    if not marked:
        style |= {"markevery": isolated.tolist()} if isolated.any() else {"marker": "none"}
    return ax.plot(positions, values, **style)[0]


def draw_curve(ax: Axes, curve: Curve, label: str, style: Style) -> Line2D:
    steps = {"drawstyle": "steps-mid"} if curve.is_stepped else {}
    line = plot_points(ax, curve.positions, curve.values, curve.joins, curve.is_sparse, label=label, **style, **steps)
    if curve.drops:
        # Drop vertically from the last point with key, since a slope to the next would suggest key in between.
        own, other = curve.neighbours()
        last = np.unique(own[np.isfinite(curve.values[own]) & curve.no_key[other]])
        tops = np.column_stack([curve.positions[last], curve.values[last]])
        add_segments(ax, tops, tops * [1, _FAR_BELOW], style, "drop")
    return line


def add_segments(ax: Axes, starts: Floats, ends: Floats, style: Style, name: str) -> None:
    """Draw straight segments in a line's style. They are patches, so they do not count as data or affect the limits."""
    if len(starts):
        path = Path(np.stack([starts, ends], axis=1).reshape(-1, 2), [Path.MOVETO, Path.LINETO] * len(starts))
        look = {"edgecolor": style["color"], "linestyle": style["linestyle"], "zorder": Line2D.zorder, "snap": False}
        width = matplotlib.rcParams["lines.linewidth"]
        ax.add_artist(PathPatch(path, fill=False, linewidth=width, label=f"_{name}", in_layout=False, **look))


def name_points(ax: Axes, names: Sequence[str], positions: Floats, values: Floats) -> None:
    offset = {"xytext": (4, 3), "textcoords": "offset points", "fontsize": "x-small", **MATHTEXT}
    for name, *point in zip(names, positions, values, strict=True):
        if np.isfinite(point).all():
            ax.annotate(name, (point[0], point[1]), **offset)
