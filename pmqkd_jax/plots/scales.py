"""Axis scales for inputs: linear, logarithmic or categorical.

Values that lie off the scale (∞, and 0 on a logarithmic one) are drawn at a detached position beyond its end.
"""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr
from matplotlib import ticker
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from numpy.typing import NDArray

from pmqkd_jax.model.common import POINT
from pmqkd_jax.model.grid import Floats, Indices, Mask
from pmqkd_jax.model.messages import InputError
from pmqkd_jax.model.quantities import Quantity
from pmqkd_jax.plots.layout import FEW, MOST_NAMES, NODES, is_numeric
from pmqkd_jax.plots.ranges import Limits, Range
from pmqkd_jax.plots.text import MATHTEXT, axis_label, number, value_labels
from pmqkd_jax.protocols.register import quantity_of

RATES = ("key_rate", "bits_per_second", "key_bits", "plob", "plob_fibre", "target")
_LETTERS_PER_INCH = 11.6  # of names side by side
_GAP = 0.09  # between the scale and a detached value, as a fraction of the scale's length
_STRIP = 0.025  # half the width of a detached value's cells in a heat map, in the same measure


def quantity_in(variable: xr.DataArray) -> Quantity:
    return quantity_of(str(variable.name), variable.attrs)


def has_log_scale(variable: xr.DataArray) -> bool:
    return quantity_in(variable).style == "log"


def _is_logarithmic(quantity: Quantity, finite: Floats) -> bool:
    positive = finite[finite > 0]
    if quantity.units == "dB" or len(positive) < 2 or finite[0] < 0 or positive[-1] < 10 * positive[0]:
        return False
    steps = np.diff(np.log(positive))
    is_more_even = steps.max() / steps.sum() <= np.diff(finite).max() / np.ptp(finite)
    is_geometric = len(steps) > 1 and steps.max() < 1.5 * steps.min()
    return bool(is_more_even and (quantity.style == "log" or is_geometric or positive[-1] >= 1e4 * positive[0]))


def format_ticks(axis: Axis, quantity: Quantity) -> None:
    """Whole numbers for counts, and percentages where people use them."""
    if quantity.style == "percent":
        axis.set_major_formatter(ticker.FuncFormatter(lambda value, _: f"{100 * value:.10g}"))
        axis.set_minor_formatter(ticker.NullFormatter())
    elif axis.get_scale() == "linear" and (quantity.name == POINT or quantity.whole):
        axis.set_major_locator(ticker.MaxNLocator("auto", integer=True, min_n_ticks=1))


class NumberScale:
    """Where the values of a numeric coordinate lie along an axis."""

    def __init__(self, coordinates: Sequence[xr.DataArray], limits: Limits, measured: Floats) -> None:
        self.name = str(coordinates[0].name)
        self.label, self.quantity = axis_label(self.name, coordinates[0].attrs), quantity_in(coordinates[0])
        values = np.unique(np.concatenate([c.values.ravel() for c in coordinates]).astype(float))
        self.is_log = _is_logarithmic(self.quantity, values[np.isfinite(values)])
        # A marker on the frame would be cut in half.
        self._padded = [bool((side * measured >= np.nanmax(side * values, initial=-np.inf)).any()) for side in (-1, 1)]
        values = np.union1d(values, measured)
        inner = values[self.holds(values)]
        self.limits = limits.on(self.quantity, is_log=self.is_log, values=inner)
        self._span = np.unique(self.limits.around(inner[0], inner[-1])) if len(inner) else inner
        ends = self._to_linear(self._span[[0, -1]]) if len(inner) else np.zeros(2)
        self._length = float(np.ptp(ends)) or abs(float(ends[0])) or 1.0
        outside = values[~self.holds(values) & ~np.isnan(values)].tolist()
        self.detached = {
            value: float(self._shifted(self._from_linear(ends[int(value > 0)]), _GAP if value > 0 else -_GAP))
            for value in outside
        }

    def _to_linear(self, values: Floats) -> Floats:
        return np.log10(values) if self.is_log else values

    def _from_linear(self, values: Floats) -> Floats:
        return 10.0**values if self.is_log else values

    def _shifted(self, position: Any, part: Any) -> Any:
        return self._from_linear(self._to_linear(position) + part * self._length)

    def holds(self, values: NDArray[Any]) -> Mask:
        """Which of `values` lie on the scale itself, so that a line may pass through them."""
        return np.isfinite(values) & ((values > 0) | (not self.is_log))

    def place(self, values: NDArray[Any]) -> Floats:
        positions = values.astype(float)
        for value, position in self.detached.items():
            positions[values == value] = position
        return positions

    def blocks(self, values: Floats) -> list[tuple[Indices, Floats]]:
        """Split sorted `values` into the contiguous blocks of a heat map: the indices and the cell edges of each."""
        runs = [np.flatnonzero(self.holds(values)), *(np.flatnonzero(values == value) for value in self.detached)]
        blocks = []
        for run in (run for run in runs if len(run)):
            centres = self._to_linear(self.place(values[run]))
            if centres[0] == centres[-1]:
                blocks.append((run[:1], self._shifted(self._from_linear(centres[0]), np.array([-_STRIP, _STRIP]))))
                continue
            # The outer cells end at their values: beyond may lie a negative distance, or the place of ∞.
            edges = np.concatenate([centres[:1], (centres[1:] + centres[:-1]) / 2, centres[-1:]])
            blocks.append((run, self._from_linear(edges)))
        return blocks

    def apply(self, ax: Axes, which: str, *, padded: bool) -> None:
        """Set up the axis `which`, "x" or "y". `padded` leaves room for markers at the ends."""
        positions = [*self._span, *self.detached.values()] or [0.0]
        padded = padded or min(positions) == max(positions)
        has_detached = [any((value > 0) == is_top for value in self.detached) for is_top in (False, True)]
        below, above = (0.05 if padded or self._padded[end] else _STRIP if has_detached[end] else 0 for end in (0, 1))
        limits = self.limits.around(self._shifted(min(positions), -below), self._shifted(max(positions), above))
        ax.set(**{f"{which}scale": "log" if self.is_log else "linear", f"{which}lim": limits})
        axis = ax.xaxis if which == "x" else ax.yaxis
        axis.set_label_text(self.label, **MATHTEXT)
        format_ticks(axis, self.quantity)
        detached = {value: position for value, position in self.detached.items() if self.limits.holds(position)}
        if detached or len(self._span) == 1:
            self._fix_ticks(axis, detached)

    def _fix_ticks(self, axis: Axis, detached: dict[float, float]) -> None:
        ticks = self._span
        if len(ticks) > 1:
            locator = ticker.LogLocator(numticks=7) if self.is_log else ticker.MaxNLocator(5)
            ticks = np.asarray(locator.tick_values(ticks[0], ticks[-1]))
            ticks = ticks[(ticks >= self._span[0] * (1 - 1e-9)) & (ticks <= self._span[-1] * (1 + 1e-9))]
        factor = 100 if self.quantity.style == "percent" else 1
        labels = [f"${number(factor * value)}$" for value in (*ticks, *detached)]
        if self.is_log:
            labels[: len(ticks)] = [f"$10^{{{round(math.log10(factor * tick))}}}$" for tick in ticks]
        axis.set_ticks([*ticks, *detached.values()], labels)
        axis.set_minor_locator(ticker.NullLocator())


class NameScale:
    """A categorical axis with the names in the order given. A name that occurs twice in a table gets two positions."""

    limits = Range()

    def __init__(self, coordinates: Sequence[xr.DataArray]) -> None:
        self.name = str(coordinates[0].name)
        label = self.name.capitalize() if self.name in NODES else axis_label(self.name, coordinates[0].attrs)
        self.label = "" if self.name == "name" else label
        keys = dict.fromkeys(key for c in coordinates for key in self._keys(c.values))
        self._places = {key: place for place, key in enumerate(keys)}
        if len(keys) > 2 * MOST_NAMES:
            raise InputError(f"{len(keys):,} names are too many for an axis; select fewer, or choose another x")

    @staticmethod
    def _keys(values: NDArray[Any]) -> list[tuple[str, int]]:
        seen: Counter[str] = Counter()
        keys = []
        for text in values.astype(str).ravel().tolist():
            keys.append((text, seen[text]))
            seen[text] += 1
        return keys

    def holds(self, values: NDArray[Any]) -> Mask:
        return np.zeros(values.shape, bool)

    def place(self, values: NDArray[Any]) -> Floats:
        return np.array([self._places[key] for key in self._keys(values)], float)

    def blocks(self, values: NDArray[Any]) -> list[tuple[Indices, Floats]]:
        """Split `values` into runs of neighbouring names: the indices and the cell edges of each."""
        places = self.place(values)
        order = np.argsort(places)
        runs = np.split(order, np.flatnonzero(np.diff(places[order]) > 1) + 1)
        return [(run, np.append(places[run], places[run[-1]] + 1) - 0.5) for run in runs]

    def apply(self, ax: Axes, which: str, *, padded: bool) -> None:
        """Names run from the left, or from the top."""
        names = value_labels(self.name, (text for text, _ in self._places))
        style: dict[str, Any] = {"fontsize": "small" if len(names) <= 2 * FEW else "xx-small", **MATHTEXT}
        letters = _LETTERS_PER_INCH * ax.bbox.width / ax.figure.dpi
        if which == "x" and len(names) * max(map(len, names)) > letters:
            style |= {"rotation": 40 if len(names) <= FEW else 90, "ha": "right", "va": "center_baseline"}
        axis, ends = ax.xaxis if which == "x" else ax.yaxis, (-0.5, len(names) - 0.5)
        axis.set_ticks(range(len(names)), names, rotation_mode="anchor", **style)
        axis.set_label_text(self.label, **MATHTEXT)
        ax.set(**{f"{which}lim": ends if which == "x" else ends[::-1]})


Scale = NumberScale | NameScale


def scale_of(coordinates: Sequence[xr.DataArray], limits: Limits, measured: Floats) -> Scale:
    if is_numeric(coordinates[0]):
        return NumberScale(coordinates, limits, measured)
    if limits:
        raise needs_numbers(limits.option, str(coordinates[0].name))
    return NameScale(coordinates)


def needs_numbers(option: str, axis: str) -> InputError:
    return InputError(f"{option} needs numbers along the axis, and {axis} is text; choose another x, or select names")
