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
from pmqkd_jax.plots.slices import RESULT, Slice
from pmqkd_jax.plots.text import joined
from pmqkd_jax.protocols.register import CHOICES

Style = dict[str, Any]

# The colour-blind-safe palette of Okabe and Ito, without black (PLOB's) and yellow (too pale for a line).
PALETTE = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9")
# The dotted style is reserved for PLOB.
_DASHES = ("-", (0, (4, 1.6)), (0, (6, 1.4, 1.2, 1.4)), (0, (2, 1, 2, 1, 2, 3)))
SHAPES = ("o", "s", "^", "D", "v", "P", "*", "X", "<", ">", "p", "h")
GREY = "#555555"
NO_KEY: Style = {"linestyle": "none", "marker": "x", "markersize": 5, "clip_on": False}

# There are more protocols than colours. Those beyond share theirs with the two asymptotic baselines.
_PROTOCOL_COLOURS = {
    label: colour
    for (_, label, _), colour in zip(CHOICES["protocol"].table, (*PALETTE, PALETTE[2], PALETTE[1]), strict=False)
}


def colours_of(labels: Sequence[str], taken: Collection[str]) -> list[str]:
    """A colour for each label, avoiding those `taken`. A protocol has the same colour in every figure."""
    if len(labels) > len(PALETTE):
        return [to_hex(colour) for colour in colormaps["viridis"](np.linspace(0, 0.92, len(labels)))]
    own: dict[int, str] = {}
    for index, label in enumerate(labels):
        colour = _PROTOCOL_COLOURS.get(label.partition(", ")[0])
        if colour and colour not in (*taken, *own.values()):
            own[index] = colour
    free = iter(sorted((colour for colour in PALETTE if colour not in own.values()), key=taken.__contains__))
    return [own.get(index) or next(free) for index in range(len(labels))]


def _dash_key(slices: Sequence[Slice]) -> str | None:
    """The part of the labels to show by dashes: the one with the fewest values, if the lines differ in several."""
    if len({tuple(piece.parts) for piece in slices}) > 1:
        return None
    counts = {key: len({piece.parts[key] for piece in slices} - {""}) for key in slices[0].parts}
    counts = {key: count for key, count in counts.items() if count > 1}
    options = [
        key
        for key, count in reversed(counts.items())
        if count <= MOST_DASHES and (key != RESULT or all(piece.parts[key] for piece in slices))
    ]
    enough_colours = [key for key in options if len(slices) <= MOST_COLOURS * counts[key]]
    if len(counts) < 2 or not options:
        return None
    return min(enough_colours or options, key=lambda key: (key == "protocol", counts[key]))


def line_styles(slices: Sequence[Slice], taken: Collection[str]) -> tuple[list[Style], list[Line2D]]:
    """The style of each line, and legend entries for colours and dashes if those are fewer than the lines."""
    key = _dash_key(slices)
    if key is None:
        # Each line gets its own colour, and dashes are used only when the colours run out.
        count = min(len(slices), MOST_COLOURS)
        colours = colours_of([piece.label for piece in slices[:count]], taken)
        return [_style(colours[index % count], index // count) for index in range(len(slices))], []
    by_colour = [joined(text for name, text in piece.parts.items() if name != key) for piece in slices]
    by_dash = [piece.parts[key] for piece in slices]
    labels = list(dict.fromkeys(by_colour))
    colour_of = dict(zip(labels, colours_of(labels, taken), strict=True))
    dash_of = {label: index for index, label in enumerate(dict.fromkeys(filter(None, by_dash)))}
    styles = [_style(colour_of[one], dash_of.get(other, 0)) for one, other in zip(by_colour, by_dash, strict=True)]
    entries = []
    for label, colour in colour_of.items():
        members = [piece for piece, own in zip(slices, by_colour, strict=True) if own == label]
        entries.append(Line2D([], [], color=colour, label=label + status_suffix(members)))
    entries += [Line2D([], [], label=label, **_style(GREY, index)) for label, index in dash_of.items()]
    # A line without a value for the dashes is solid, which separate entries would misreport as the first value.
    return styles, entries if len(entries) < len(slices) and (all(by_dash) or len(slices) > MOST_COLOURS) else []


def grey_styles(slices: Sequence[Slice]) -> tuple[list[Style], list[Line2D]]:
    """As `line_styles`, but in grey, for plots in which colour shows the winner of `best`."""
    styles = [_style(GREY, index) for index in range(len(slices))]
    labelled = ((piece, style) for piece, style in zip(slices, styles, strict=True) if piece.label)
    return styles, [Line2D([], [], label=piece.label + status_suffix([piece]), **style) for piece, style in labelled]


def status_suffix(slices: Sequence[Slice]) -> str:
    """The suffix for a legend entry whose points all have no key or are all invalid; otherwise ""."""
    for status in ("no_key", "invalid"):
        if all((piece.data["status"].values == status).all() for piece in slices):
            return f" ({status.replace('_', ' ')})"
    return ""


def _style(colour: str, dash: int) -> Style:
    return {"color": colour, "linestyle": _DASHES[dash], "marker": SHAPES[dash], "markersize": 4}


def text_entries(*texts: str) -> list[Artist]:
    """Legend entries without a symbol."""
    return [Line2D([], [], linestyle="none", label=text) for text in texts if text]


def status_entries(slices: Sequence[Slice], *statuses: str, among: Sequence[Slice] | None = None) -> list[Artist]:
    """An entry that counts the points of each of `statuses` that occurs in `among`, which defaults to `slices`."""
    found = np.concatenate([piece.data["status"].values.ravel() for piece in slices])
    checked = slices if among is None else among
    present = [s for s in statuses if any((piece.data["status"].values == s).any() for piece in checked)]
    return text_entries(*(f"{(found == s).sum():,} of {len(found):,} points {s.replace('_', ' ')}" for s in present))
