"""Creating or adopting the axes of a figure, and setting their size, fonts, title and legend."""

from __future__ import annotations

import math
import re
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any

import matplotlib
import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.text import Text

from pmqkd_jax.model.messages import InputError
from pmqkd_jax.plots.legends import LegendPlacer, entries_of
from pmqkd_jax.plots.options import Options, Size
from pmqkd_jax.plots.text import MATHTEXT

_SINGLE = (5.0, 3.6)  # inches
_COLUMNS = {1: 1, 2: 2, 4: 2, 7: 4, 8: 4}  # by the number of panels, where 3 would leave gaps
_SMALLEST_PANEL = (1.5, 0.9)  # inches, with its labels
_TALLEST_PANEL = 4.2
_WIDEST_PRINT = 7.5  # inches; anything wider is for a slide or a poster
_PRINT = {
    "font.size": 8,
    "axes.labelsize": 8,
    "axes.titlesize": 8.5,
    "figure.titlesize": 8.5,
    "xtick.labelsize": 7,
    "ytick.labelsize": 7,
    "axes.labelpad": 2.5,
    "axes.linewidth": 0.6,
    "lines.linewidth": 1.1,
}
_WORD = re.compile(r"(?:\\\$|\$(?:\\\$|[^$])*\$|\S)+")  # a $...$ formula is one word, even if it has spaces


@dataclass
class Canvas:
    """The axes that the user gave, if any, and a factory for a new figure otherwise."""

    given: object
    new_figure: Callable[..., Figure]
    options: Options
    _existing_entries: list[tuple[Artist, str]] = field(default_factory=list)

    def __post_init__(self) -> None:
        if self.given is not None and self.options.size:
            raise InputError("size is that of a new figure, and ax lies in yours; give one or the other")

    @property
    def _is_for_print(self) -> bool:
        return self.options.size is not None and self.options.size.width <= _WIDEST_PRINT

    @contextmanager
    def styled(self) -> Iterator[None]:
        """Within the block, use smaller fonts and thinner lines if the figure is sized for a journal."""
        # Not `rc_context`, which would also undo what a notebook's back end sets when the first figure is made.
        settings: Any = matplotlib.rcParams
        changes = _PRINT if self._is_for_print else {}
        before = {key: settings[key] for key in changes}
        settings.update(changes)
        try:
            yield
        finally:
            settings.update(before)

    def panels(self, count: int, what: str, size: tuple[float, float]) -> list[Axes]:
        """`count` axes. `what` names them in errors, and `size` is each new one's inches if there are several."""
        if self.given is not None:
            panels = list(np.ravel(np.array(self.given, dtype=object)))
            if len(panels) != count or not all(isinstance(panel, Axes) for panel in panels):
                wanted = "one Matplotlib Axes" if count == 1 else f"{count} Matplotlib Axes, for {what}"
                raise InputError(f"ax must be {wanted}; got {self.given!r:.80}")
            self._existing_entries = entries_of(panels[0])
            return panels
        rows, columns, inches = _arranged(count, size, self.options.size)
        figure = self.new_figure(figsize=inches, layout="constrained")
        panels = [figure.add_subplot(rows, columns, index + 1) for index in range(count)]
        for panel in panels:
            panel.tick_params(which="both", direction="in", top=True, right=True)
        return panels

    def finish(self, panels: Sequence[Axes], entries: Sequence[Artist], *, covered: bool = False) -> None:
        """Add the user's title and labels, and a legend of `entries`. If `covered`, it goes outside the axes."""
        ax, options = panels[0], self.options
        figure = ax.figure
        for panel in panels:
            for axis, label in ((panel.xaxis, options.xlabel), (panel.yaxis, options.ylabel)):
                if label is not None:
                    axis.set_label_text(label, **MATHTEXT)
        if self._is_for_print:
            # Ticks are made when the figure is drawn, which is after `styled` has ended.
            for panel in figure.axes:
                panel.tick_params(which="major", labelsize=_PRINT["xtick.labelsize"], length=2.8, width=0.6, pad=2.5)
                panel.tick_params(which="minor", labelsize=_PRINT["xtick.labelsize"], length=1.5, width=0.4)
        if options.size and len(panels) > 1:
            _tighten(panels)
        if options.title and len(panels) > 1:
            _wrap(figure.suptitle(options.title, **MATHTEXT), 0.95 * figure.bbox.width)
        elif options.title:
            _wrap(ax.set_title(f"{options.title}\n{ax.get_title()}".strip(), **MATHTEXT), ax.bbox.width)
        # Drawing again on the same axes must not list PLOB again.
        listed = {label for _, label in self._existing_entries if label.startswith("PLOB")}
        pairs = self._existing_entries + [(e, str(e.get_label())) for e in entries if e.get_label() not in listed]
        if pairs:
            legend = LegendPlacer(panels, pairs, options.size, is_titled=bool(options.title))
            legend.place(covered=covered, is_new_figure=self.given is None)


def _arranged(count: int, panel: tuple[float, float], size: Size | None) -> tuple[int, int, tuple[float, float]]:
    """The number of rows and of columns for `count` panels, and the size of their figure in inches."""
    columns = _COLUMNS.get(count, 3)
    if size is not None:
        columns = max(1, min(columns, int(size.width / _SMALLEST_PANEL[0] * 2.5 / panel[0])))
    rows = math.ceil(count / columns)
    if size is None:
        return rows, columns, _SINGLE if count == 1 else (columns * panel[0] + 0.5, rows * panel[1] + 0.5)
    height = size.height or rows * min(0.78 * size.width / columns, max(_TALLEST_PANEL, 0.6 * size.width / columns))
    if height / rows < _SMALLEST_PANEL[1]:
        raise InputError(f"size: {height:.2g} in is too low for {rows} rows of panels; give more, or only a width")
    return rows, columns, (size.width, height)


def _tighten(panels: Sequence[Axes]) -> None:
    """Save space in small panels: keep the x label only at the bottom of each column, and wrap the y labels."""
    grid: Any = panels[0].get_gridspec()
    for panel in panels[: -grid.ncols]:
        panel.set_xlabel("")
    for panel in panels:
        _wrap(panel.yaxis.label, 0.85 * panel.figure.bbox.height / grid.nrows)


def _wrap(title: Text, pixels: float) -> None:
    """Break the lines that are longer than `pixels`. Matplotlib's own wrapping would cut a formula in two."""
    lines = []
    for paragraph in title.get_text().split("\n"):
        line = ""
        for word in _WORD.findall(paragraph):
            longer = f"{line} {word}".strip()
            title.set_text(longer)
            if line and max(title.get_window_extent().size) > pixels:
                lines.append(line)
                longer = word
            line = longer
        lines.append(line)
    title.set_text("\n".join(lines))
