"""What a heat map over two axes of names writes in its cells: their values, and a dot for a rate above PLOB."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import NamedTuple, cast

import numpy as np
from matplotlib.axes import Axes
from matplotlib.cbook import is_math_text
from matplotlib.cm import ScalarMappable
from matplotlib.figure import Figure
from matplotlib.font_manager import FontProperties
from matplotlib.lines import Line2D
from matplotlib.textpath import text_to_path

from pmqkd_jax.model.grid import Floats, Mask
from pmqkd_jax.plots.styles import Style
from pmqkd_jax.plots.text import MATHTEXT

MOST_WRITTEN = 12  # names along an axis
_SMALLEST, _LARGEST = 5.0, 8.0  # points
_LUMINANCE = (0.3, 0.59, 0.11)  # of red, green and blue
_DOT: Style = {"linestyle": "none", "marker": "o", "color": "white", "markeredgecolor": "black", "markeredgewidth": 0.5}


class Cell(NamedTuple):
    x: float
    y: float
    value: float
    text: str


def cells_of(places: Sequence[Floats], shown: Floats, text_of: Callable[[float], str]) -> list[Cell]:
    """The cells that have a value. `places` are the positions of the columns and of the rows."""
    grid = shown.reshape(len(places[1]), len(places[0]))
    found = np.argwhere(~np.isnan(grid))
    return [
        Cell(places[0][column], places[1][row], grid[row, column], text_of(grid[row, column])) for row, column in found
    ]


def mark_above(ax: Axes, places: Sequence[Floats], is_above: Mask, label: str) -> Line2D:
    rows, columns = np.nonzero(is_above)
    size = min(3.5, 60 / max(is_above.shape))
    return ax.plot(places[0][columns] + 0.32, places[1][rows] - 0.32, markersize=size, label=label, **_DOT)[0]


def write_cells(panels: Sequence[Axes], cells: Sequence[Sequence[Cell]], colours: ScalarMappable) -> None:
    """Write the texts of each panel's cells in one size, unless that would be too small to read."""
    ax, font = panels[0], FontProperties(size=_LARGEST)
    cast(Figure, ax.get_figure(root=True)).draw_without_rendering()  # the layout decides how large a cell is
    counts = np.array([np.ptp(ax.get_xlim()), np.ptp(ax.get_ylim())])
    width, height = np.array(ax.bbox.size) * 72 / ax.figure.dpi / counts
    texts = {cell.text for own in cells for cell in own}
    widths = (text_to_path.get_text_width_height_descent(text, font, is_math_text(text))[0] for text in texts)
    size = min(_LARGEST, 0.85 * width * _LARGEST / max(widths, default=1.0), 0.6 * height)
    if size < _SMALLEST:
        return
    for panel, own in zip(panels, cells, strict=True):
        for x, y, value, text in own:
            is_light = colours.to_rgba(np.array([value]))[0, :3] @ _LUMINANCE > 0.5
            look = {"color": "black" if is_light else "white", "fontsize": size, "clip_on": True, **MATHTEXT}
            panel.text(x, y, text, ha="center", va="center", **look)
