"""The PLOB bounds to draw beside key rates: one if all slices share a channel, and otherwise one for each channel."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import xarray as xr

from pmqkd_jax.model.common import CHANNEL, DUTY_CYCLE
from pmqkd_jax.model.grid import Floats, Mask
from pmqkd_jax.model.messages import InputError
from pmqkd_jax.plots.layout import derived, is_built_in
from pmqkd_jax.plots.scales import Scale
from pmqkd_jax.plots.slices import Slice
from pmqkd_jax.plots.sources import Source
from pmqkd_jax.plots.text import PLOB_LABELS, joined, value_labels

# For each kind of key rate, the inputs whose product converts bits per round to it. The first set that a result has is
# used.
_FACTORS: dict[str, list[tuple[str, ...]]] = {
    "key_rate": [()],
    "bits_per_second": [("clock_hz", "duty_cycle"), ("clock_hz",)],
    "key_bits": [("duration_s", "clock_hz", "duty_cycle"), ("duration_s", "clock_hz"), ("rounds",)],
}

_Channel = tuple[tuple[str, tuple[float, ...]], ...]  # the name and the values of each input that a bound depends on


class Bound(NamedTuple):
    """PLOB for one channel, and the indices of the slices that it bounds."""

    kind: str
    label: str
    positions: Floats
    values: Floats
    on_scale: Mask
    members: list[int]


def _factors(data: xr.Dataset, y: str) -> tuple[str, ...] | None:
    known = {name for name in data.coords if name != DUTY_CYCLE.name or is_built_in(data[name])}
    return next((names for names in _FACTORS.get(y, []) if known >= {*names}), None)


def chosen_plob(sources: Sequence[Source], y: str, wanted: str | None) -> str | None:
    """The variable to draw as the bound, if any. One that was asked for by name must be there."""
    if wanted in PLOB_LABELS:
        if y not in _FACTORS:
            raise InputError(f"plob = {wanted} is drawn beside {', '.join(_FACTORS)}, and this figure shows {y}")
        if not any(
            wanted in source.dataset.data_vars and _factors(source.dataset, y) is not None for source in sources
        ):
            raise InputError(f"plob = {wanted} cannot be drawn: {sources[0].name} does not hold it in the unit of {y}")
    return None if wanted == "none" or y not in _FACTORS else wanted or "plob"


def in_unit_of(data: xr.Dataset, y: str, rate: str | None) -> xr.DataArray | None:
    """The variable `rate`, which is in bits per round, in the unit of `y`; None if the result does not hold it."""
    names = _factors(data, y)
    if rate not in data.data_vars or names is None:
        return None
    return math.prod((data[name] for name in names), start=data[rate])


def _channel(data: xr.Dataset, x: str, y: str, plob: str) -> _Channel:
    """The inputs other than `x` that the bound depends on. A constant one is reduced to its single value."""
    irrelevant = {x, *derived(data), *(["detector_efficiency"] if plob == "plob_fibre" else [])}
    names = [name for name in (*CHANNEL, *(_factors(data, y) or ())) if name in data.coords and name not in irrelevant]
    columns = {name: [value for value in data[name].values.ravel().tolist() if value == value] for name in names}
    return tuple((name, tuple(values if len(set(values)) > 1 else values[:1])) for name, values in columns.items())


def _labels(kind: str, channels: Sequence[dict[str, tuple[float, ...]]]) -> list[str]:
    parts = [[kind] for _ in channels]
    for name in dict.fromkeys(name for channel in channels for name in channel):
        fixed = {index: c[name][0] for index, c in enumerate(channels) if len(c.get(name, ())) == 1}
        if len(set(fixed.values())) > 1:
            for index, label in zip(fixed, value_labels(name, fixed.values()), strict=True):
                parts[index].append(label)
    return [joined(part) for part in parts]


def bounds(slices: Sequence[Slice], x: str, y: str, scale: Scale, name: str | None) -> list[Bound]:
    """The distinct bounds. Results that share a channel pool their points, so their grids may differ."""
    if name is None:
        return []
    kind = PLOB_LABELS[name]
    members: dict[_Channel, list[int]] = {}
    samples: dict[_Channel, list[Floats]] = {}
    for index, piece in enumerate(slices):
        plob = in_unit_of(piece.data, y, name)
        if plob is None:
            continue
        along = np.atleast_1d(piece.data[x].values)
        rows = np.column_stack([scale.place(along), plob.values.ravel(), scale.holds(along) & piece.is_curve])
        channel = _channel(piece.data, x, y, name)
        members.setdefault(channel, []).append(index)
        samples.setdefault(channel, []).append(rows[np.isfinite(rows[:, 1])])
    found: list[Bound] = []
    for channel, label in zip(members, _labels(kind, [dict(channel) for channel in members]), strict=True):
        rows = np.unique(np.concatenate(samples[channel]), axis=0)
        on_scale = rows[:, 2] > 0
        if on_scale.any() and all(len(values) == 1 for _, values in channel):
            # Unconnected points need no marker of their own where the line passes through them.
            on_scale |= (rows[:, 0] >= rows[on_scale, 0][0]) & (rows[:, 0] <= rows[on_scale, 0][-1])
        if len(rows):
            found.append(Bound(kind, label, rows[:, 0], rows[:, 1], on_scale, members[channel]))
    if len(found) == 1 or (found and all(_coincide(found[0], other) for other in found[1:])):
        return [found[0]._replace(label=kind, members=list(range(len(slices))))]
    return found


def _coincide(first: Bound, second: Bound) -> bool:
    same_places = np.array_equal(first.positions, second.positions)
    return same_places and np.allclose(first.values, second.values, rtol=1e-9, atol=0)
