"""Colours, dashes and the legend that explains them."""

from __future__ import annotations

from collections.abc import Collection, Sequence
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.artist import Artist
from matplotlib.colors import to_hex
from matplotlib.lines import Line2D

from pmqkd_jax.plots.layout import MOST_COLOURS, MOST_DASHES
from pmqkd_jax.plots.slices import Slice
from pmqkd_jax.plots.text import joined

Style = dict[str, Any]

# The colour-blind-safe palette of Okabe and Ito, without black (PLOB's) and yellow (too pale for a line).
PALETTE = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9")
# Dots are left for PLOB.
_DASHES = ("-", (0, (4, 1.6)), (0, (6, 1.4, 1.2, 1.4)), (0, (2, 1, 2, 1, 2, 3)))
_MARKERS = ("o", "s", "^", "D")
GREY = "#555555"


def _colours(count: int, taken: Collection[str]) -> list[str]:
    free = [colour for colour in PALETTE if colour not in taken]
    if count <= len(PALETTE):
        return [*free, *(colour for colour in PALETTE if colour in taken)][:count]
    return [to_hex(colour) for colour in colormaps["viridis"](np.linspace(0, 0.92, count))]


def _dash_key(slices: Sequence[Slice]) -> str | None:
    """The part of the labels that dashes show: the one with the fewest values, if all lines have two."""
    if len({tuple(piece.parts) for piece in slices}) > 1:
        return None
    counts = {key: len({piece.parts[key] for piece in slices}) for key in slices[0].parts}
    counts = {key: count for key, count in counts.items() if count > 1}
    options = [
        key
        for key, count in reversed(counts.items())
        if count <= MOST_DASHES and all(piece.parts[key] for piece in slices)
    ]
    roomy = [key for key in options if len(slices) <= MOST_COLOURS * counts[key]]
    return min(roomy or options, key=counts.__getitem__) if len(counts) > 1 and options else None


def line_styles(slices: Sequence[Slice], taken: Collection[str]) -> tuple[list[Style], list[Line2D]]:
    """The style of each line, and legend entries for colours and dashes if those are fewer than the lines."""
    key = _dash_key(slices)
    if key is None:
        # Lines with no grid between them each get a colour, and only dashes can add to the palette.
        count = min(len(slices), MOST_COLOURS)
        colours = _colours(count, taken)
        return [_style(colours[index % count], index // count) for index in range(len(slices))], []
    by_colour = [joined(text for name, text in piece.parts.items() if name != key) for piece in slices]
    by_dash = [piece.parts[key] for piece in slices]
    colour_of = dict(zip(dict.fromkeys(by_colour), _colours(len(set(by_colour)), taken), strict=True))
    dash_of = {label: index for index, label in enumerate(dict.fromkeys(by_dash))}
    styles = [_style(colour_of[first], dash_of[second]) for first, second in zip(by_colour, by_dash, strict=True)]
    entries = [Line2D([], [], color=colour, label=label) for label, colour in colour_of.items()]
    entries += [Line2D([], [], label=label, **_style(GREY, index)) for label, index in dash_of.items()]
    return styles, entries if len(entries) < len(slices) else []


def _style(colour: str, dash: int) -> Style:
    return {"color": colour, "linestyle": _DASHES[dash], "marker": _MARKERS[dash], "markersize": 4}


def note(text: str) -> Artist:
    """A legend entry without a symbol."""
    return Line2D([], [], linestyle="none", label=text)


def status_notes(slices: Sequence[Slice], *statuses: str) -> list[Artist]:
    """An entry that counts the points of each of `statuses`, if there are any."""
    total = sum(piece.data["status"].size for piece in slices)
    notes = []
    for status in statuses:
        if count := sum(int((piece.data["status"].values == status).sum()) for piece in slices):
            notes.append(note(f"{count:,} of {total:,} points {status.replace('_', ' ')}"))
    return notes
