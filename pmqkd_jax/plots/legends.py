"""Placing the legend: inside the axes if it hides nothing there, and otherwise beside, above or below them."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.legend import Legend
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from pmqkd_jax.model.grid import Floats
from pmqkd_jax.model.messages import InputError
from pmqkd_jax.plots.options import Size
from pmqkd_jax.plots.text import MATHTEXT

_MOST_INSIDE = 8
_WIDEST_INSIDE = 2.8  # inches
_LOWEST_AXES = 1.0  # inches, with their labels
_ROWS_BESIDE = 16
_LOOK: dict[str, Any] = {"fontsize": "small", "labelspacing": 0.35, "handlelength": 2.4, "edgecolor": "none"}
_TIGHT = {"labelspacing": 0.25, "handlelength": 2.0, "handletextpad": 0.5, "columnspacing": 1.2, "borderpad": 0.3}


@dataclass
class LegendPlacer:
    panels: Sequence[Axes]
    pairs: Sequence[tuple[Artist, str]]
    size: Size | None  # the figure size that the user asked for, which the legend must not change
    is_titled: bool

    def place(self, *, covered: bool, is_new_figure: bool) -> None:
        ax, count = self.panels[0], len(self.pairs)
        figure: Any = ax.figure
        if len(self.panels) > 1 and is_new_figure:
            self._place_across_figure()
        elif len(self.panels) > 1:
            self._add(ax, loc="best")
        elif covered and ((self.size is None and count <= 4 and not self.is_titled) or not is_new_figure):
            place = {"loc": "lower right", "bbox_to_anchor": (1, 1), "borderaxespad": 0.1}
            legend = self._add(ax, ncols=2 if count > 2 else 3, **place)
            if ax.get_title():
                ax.set_title(ax.get_title(), fontsize=ax.title.get_fontsize(), pad=72 * _inches(legend)[1] + 6)
        elif covered:
            self._place_across_figure()
        elif not is_new_figure:
            self._add(ax, loc="best")
        elif self.size is not None:
            legend = self._add(ax, loc="best")
            if _hides_something(legend, ax):
                legend.remove()
                self._place_across_figure()
        elif count > _MOST_INSIDE or not self._fits_inside(ax):
            columns = math.ceil(count / _ROWS_BESIDE)
            legend = self._add(ax, loc="upper left", bbox_to_anchor=(1.02, 1), borderaxespad=0, ncols=columns)
            figure.set_figwidth(figure.get_figwidth() + _inches(legend)[0])

    def _fits_inside(self, ax: Axes) -> bool:
        legend = self._add(ax, loc="best")
        return bool(_inches(legend)[0] <= _WIDEST_INSIDE) and not _hides_something(legend, ax)

    def _add(self, parent: Axes | Figure, **place: object) -> Legend:
        legend = parent.legend(*zip(*self.pairs, strict=True), **_LOOK | (_TIGHT if self.size else {}), **place)
        for text in legend.get_texts():
            text.set(**MATHTEXT)
        return legend

    def _place_across_figure(self) -> None:
        """Place it above the axes, or below if there is a title, in as many columns as the figure's width allows."""
        figure: Any = self.panels[0].figure
        for columns in range(min(len(self.pairs), 6), 0, -1):
            legend = self._add(figure, loc=f"outside {'lower' if self.is_titled else 'upper'} center", ncols=columns)
            if columns == 1 or _inches(legend)[0] < figure.get_figwidth():
                break
            legend.remove()
        if self.size is None or self.size.height is None:
            figure.set_figheight(figure.get_figheight() + _inches(legend)[1])
        width, height = _inches(legend)
        if self.size and (width > self.size.width or figure.get_figheight() - height < _LOWEST_AXES):
            raise InputError(
                f"size: the legend needs {width:.1f} x {height:.1f} in, which leaves no room. "
                "Give a larger size, shorter labels or fewer lines"
            )


def _inches(legend: Legend) -> Floats:
    return np.array(legend.get_window_extent().size) / legend.figure.dpi


def _hides_something(legend: Legend, ax: Axes) -> bool:
    figure: Any = ax.figure
    legend.set_in_layout(False)  # one that is too large would squeeze the axes
    figure.get_layout_engine().execute(figure)
    box = legend.get_window_extent()
    drawn: list[Line2D | Patch] = [*ax.lines, *ax.patches]
    paths = (one.get_transform().transform_path(one.get_path()) for one in drawn)
    overflows = box.width > 0.95 * ax.bbox.width or box.height > 0.95 * ax.bbox.height
    return overflows or any(
        box.count_contains(path.vertices) or (one.get_linestyle() != "None" and path.intersects_bbox(box, filled=False))
        for one, path in zip(drawn, paths, strict=True)
    )


def entries_of(ax: Axes) -> list[tuple[Artist, str]]:
    legend = ax.get_legend()
    if legend is not None:
        pairs = zip(legend.legend_handles, legend.get_texts(), strict=True)
        return [(handle, text.get_text()) for handle, text in pairs if handle is not None]
    return list(zip(*ax.get_legend_handles_labels(), strict=True))
