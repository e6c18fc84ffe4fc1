"""Drawing the user's measured points, converted to the quantities on the figure's axes."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from pmqkd_jax.model.common import DUTY_CYCLE
from pmqkd_jax.model.grid import Floats
from pmqkd_jax.model.messages import InputError, counted, warn
from pmqkd_jax.plots.curves import drawable, name_points
from pmqkd_jax.plots.layout import LOSS_OF, is_built_in
from pmqkd_jax.plots.measured_table import Measurements, read_measurements
from pmqkd_jax.plots.scales import quantity_in
from pmqkd_jax.plots.slices import Slice
from pmqkd_jax.plots.styles import NO_KEY, SHAPES, Style
from pmqkd_jax.plots.text import user_text
from pmqkd_jax.tables.notes import is_note

# Triples (a, b, factor) with b = a × factor, by which a measured column can be converted.
_PRODUCTS = (
    ("key_rate", "bits_per_second", "clock_hz"),
    *((distance, loss, "attenuation_db_per_km") for distance, loss in LOSS_OF.items()),
)
_MOST_IN_LEGEND = 6
_LOOK: Style = {"linestyle": "none", "color": "black", "markerfacecolor": "white", "markersize": 4.5, "zorder": 3}


@dataclass(frozen=True)
class Measured:
    """Values and error bars by the names of the figure's variables, and each row's name. All may be empty."""

    values: dict[str, Floats]
    errors: dict[str, Floats]
    names: list[str]

    def extent(self, name: str) -> Floats:
        """The values of `name` and the ends of their bars, which an axis must hold."""
        values, bars = self.values.get(name, np.empty(0)), self.errors.get(name, 0)
        ends = np.concatenate([values, values + bars, np.where(values > bars, values - bars, values)])
        return ends[~np.isnan(ends)]


def measured_for(given: object, slices: Sequence[Slice], axes: Sequence[str], drawn: Sequence[str]) -> Measured:
    """Read the measured points. A row needs a value for each of `axes`, and in a line plot for one of `drawn` too."""
    if given is None:
        return Measured({}, {}, [])
    own = {name: quantity_in(slices[0].data[name]) for name in (*axes, *drawn)}
    found = read_measurements(given, own)
    table, used = found.table, {"name"}
    values, errors, bars_used = {}, {}, set()
    for name in (*axes, *drawn):
        origin = _source_column(found, name, slices, used)
        if origin is not None:
            column, factor = origin
            values[name] = found.values(column) * factor
            keys = [key for key in (column, *([""] if [name] == [*drawn] else [])) if key in found.errors]
            if keys and (len(axes) == 1 or name in axes):  # a colour has no bar
                errors[name] = np.nan_to_num(found.bars(column, keys[0]) * factor)
                bars_used.add(found.errors[keys[0]][0])
    for wanted in [[name] for name in axes] + ([drawn] if len(axes) == 1 else []):
        if not values.keys() & {*wanted}:
            raise InputError(
                f"{table.source} has no column for {' or '.join(wanted)}, which the figure shows; "
                f"it has {', '.join(map(repr, table.columns))}"
            )
    taken = bars_used | {found.headers[name][0] for name in used & found.headers.keys()}
    unused = [column for column in table.columns if column not in taken and not is_note(column)]
    if unused:
        warn(f"{table.source}: the figure does not use {', '.join(map(repr, unused))}")
    is_complete = np.all([~np.isnan(values[name]) for name in axes], axis=0)
    if len(axes) == 1:
        is_complete &= np.any([np.isfinite(values[name]) for name in drawn if name in values], axis=0)
    if not is_complete.any():
        raise InputError(f"{table.source} has no row with all that a point needs")
    if not is_complete.all():
        first = table.rows[~is_complete][0]
        warn(f"{table.source}: {counted((~is_complete).sum(), 'row')} not drawn for lack of a value, from row {first}")
    names = found.values("name")[is_complete].tolist() if "name" in found.headers else [""] * is_complete.sum()
    values, errors = ({name: column[is_complete] for name, column in part.items()} for part in (values, errors))
    return Measured(values, errors, [user_text(name) for name in names])


def _source_column(
    found: Measurements, name: str, slices: Sequence[Slice], used: set[str]
) -> tuple[str, Floats | float] | None:
    """The column that gives `name`, and its conversion factor. The columns that this reads are added to `used`."""
    if name in found.headers:
        used.add(name)
        return name, 1.0
    for first, second, link in _PRODUCTS:
        other = {first: second, second: first}.get(name)
        if other is None or other not in found.headers:
            continue
        factor: Floats | float
        if link == "clock_hz" and link in found.headers:  # the clock of the measurement itself
            factor, reason = found.values(link), "an empty cell or 0 under clock_hz"
        else:
            factor, reason = _shared_value(slices, link, (first, second))
        if link == "clock_hz" and np.all(factor > 0):
            link = DUTY_CYCLE.name
            duty_cycle, reason = _duty_cycle(found, slices)
            factor = factor * duty_cycle
            used |= {"clock_hz", link}
        if not np.all(factor > 0):
            raise InputError(
                f"{found.table.source} gives {other} and the figure shows {name}. Converting takes one {link}, "
                f"but there is {reason}. Give {name} in the table, or draw {other}"
            )
        used.add(other)
        return other, factor if name == second else 1 / factor
    return None


def _duty_cycle(found: Measurements, slices: Sequence[Slice]) -> tuple[Floats | float, str]:
    """That of the measurement itself, or else that of the result; and a description for error messages."""
    name = DUTY_CYCLE.name
    if name in found.headers:
        return found.values(name), f"an empty cell or 0 under {name}"
    is_given = any(name in piece.data.coords and is_built_in(piece.data[name]) for piece in slices)
    return _shared_value(slices, name, _PRODUCTS[0][:2]) if is_given else (1.0, "")


def _shared_value(slices: Sequence[Slice], link: str, pair: tuple[str, str]) -> tuple[float, str]:
    """The value of `link` that all slices share, or else NaN; and a description for error messages."""
    if not all(link in piece.data.coords for piece in slices):
        return np.nan, "none in the result"
    if any({*pair} <= piece.data.coords.keys() for piece in slices):
        return np.nan, f"none that ties them: the result was computed from {pair[1]}, with {pair[0]} as a record"
    values = np.unique(np.concatenate([piece.data[link].values.ravel() for piece in slices]))
    return (float(values[0]), f"only {values[0]:g}") if len(values) == 1 else (np.nan, "more than one in the result")


def draw_measured(
    ax: Axes, points: Measured, x: str, y: str, places: Sequence[Floats], fill: Floats | None = None
) -> list[Artist]:
    """Draw the points at `places`, with the colours `fill` if given, and return their legend entries."""
    xs, ys = places[0], drawable(places[1], ax.get_yscale() == "log")
    is_listed = len(set(points.names)) <= _MOST_IN_LEGEND
    groups = np.array([name if is_listed and name else "measured" for name in points.names])
    entries: list[Artist] = []
    for label, shape in zip(dict.fromkeys(groups.tolist()), SHAPES, strict=False):
        rows = groups == label
        bars = {f"{k}err": points.errors[name][rows] for k, name in (("x", x), ("y", y)) if name in points.errors}
        if bars:
            ax.errorbar(xs[rows], ys[rows], fmt="none", color="black", lw=0.7, capsize=1.5, zorder=2.9, **bars)
        look: Style = _LOOK | {"marker": shape, "markeredgewidth": 0.9}
        (line,) = ax.plot(xs[rows], ys[rows], label=label, **look)
        if fill is not None:
            line.set_markerfacecolor("none")
            ax.scatter(xs[rows], ys[rows], s=20, c=fill[rows], marker=shape, ec="white", lw=2.2, zorder=2.95)
            ax.scatter(xs[rows], ys[rows], s=20, c=fill[rows], marker=shape, lw=0, zorder=2.96)
        entries.append(Line2D([], [], label=label, **look))
    if not is_listed:
        name_points(ax, points.names, xs, ys)
    zero = np.isnan(ys) & (places[1] == 0)
    if zero.any():
        ax.plot(xs[zero], np.zeros(zero.sum()), color="black", transform=ax.get_xaxis_transform(), **NO_KEY)
        entries.append(Line2D([], [], color="black", label="measured: 0", **NO_KEY))
    return entries
