"""From what users pass (numbers, sequences, range text, DataArrays) to the axes of a `Grid`."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sized
from typing import Any, NamedTuple

import numpy as np

from pmqkd_jax.model.checks import as_numbers
from pmqkd_jax.model.common import TARGETS
from pmqkd_jax.model.grid import Grid, Variable
from pmqkd_jax.model.messages import InputError, warn
from pmqkd_jax.model.quantities import Quantity
from pmqkd_jax.model.values import Values, parse_number, parse_values
from pmqkd_jax.protocols.register import CHOICES, NEWER_PARAMETERS, QUANTITIES

# The longest axis. Axes are held in memory, also in a sweep.
MOST_AXIS_VALUES = 20_000_000


class SizeLimit(NamedTuple):
    points: int
    advice: str  # for a grid that has more


# A result takes about 200 bytes a point, so this is about 4 GB.
IN_MEMORY = SizeLimit(
    20_000_000, "Use fewer values (log:start:stop:count spans decades), or `sweep`, which streams a grid to disk"
)


def is_labelled(value: object) -> bool:
    # Checked by its attributes, so that xarray need not be imported.
    return hasattr(value, "dims") and hasattr(value, "coords") and hasattr(value, "shape")


def _parsed(quantity: Quantity, value: object) -> object:
    if isinstance(value, list | tuple) and any(isinstance(item, str) for item in value):
        return [parse_number(quantity, item) if isinstance(item, str) else item for item in value]
    return parse_values(quantity, value) if isinstance(value, str) else value


def _sizes_of(name: str, value: Any) -> dict[str, int]:
    """The dimensions that `value` spans, found without building it."""
    if isinstance(value, Variable):
        return dict(zip(value.dims, value.values.shape, strict=True))
    if is_labelled(value):
        return dict(value.sizes)
    if isinstance(value, Values):
        return {} if value.is_scalar else {name: value.count}
    if isinstance(value, range):
        return {name: max(0, -((value.start - value.stop) // value.step))}  # len() overflows past 2**63
    if hasattr(value, "magnitude"):  # pint has a length whether or not its magnitude does
        return _sizes_of(name, value.magnitude)
    if isinstance(value, Sized) and getattr(value, "ndim", None) != 0:
        return {name: len(value)}
    return {}


def _build(quantity: Quantity | None, value: Any) -> Variable:
    if isinstance(value, Variable) or quantity is None:  # a choice has been checked already
        return Variable(tuple(value.dims), value.values)
    name = quantity.name
    if is_labelled(value):
        return Variable(tuple(value.dims), as_numbers(quantity, value))
    values = value.build() if isinstance(value, Values) else as_numbers(quantity, value)
    if values.ndim > 1:
        raise InputError(
            f"{name} has {values.ndim} dimensions; give a flat sequence, or an xarray.DataArray with named ones"
        )
    return Variable((name,) if values.ndim else (), values)


def _spanned(given: Mapping[str, object], limit: SizeLimit) -> dict[str, int]:
    sizes: dict[str, int] = {}
    for name, value in given.items():
        for dim, size in _sizes_of(name, value).items():
            if size == 0:
                raise InputError(f"{name} is empty; give at least one value")
            if sizes.setdefault(dim, size) != size:
                raise InputError(
                    f"{name} has {size} values along {dim!r}, but another input has {sizes[dim]}; "
                    "inputs that share a dimension are paired along it"
                )
    count = math.prod(sizes.values())
    if count > limit.points:
        axes = " × ".join(f"{_counted(size)} {dim}" for dim, size in sizes.items())
        raise InputError(
            f"the grid has {_counted(count)} points ({axes}), and the limit is {limit.points:,}. {limit.advice}"
        )
    for dim, size in sizes.items():
        if size > MOST_AXIS_VALUES:
            raise InputError(f"{dim} has {size:,} values, and the limit for one axis is {MOST_AXIS_VALUES:,}")
    return sizes


def _counted(number: int) -> str:
    return f"{number:,}" if number < 10**24 else f"about 1e{round(math.log10(number))}"


def _coordinates(given: Mapping[str, Any], quantities: Mapping[str, Quantity]) -> dict[str, Variable]:
    """The index coordinates and link names of the DataArrays among `given`, which must agree."""
    found: dict[str, Variable] = {}
    for name, value in given.items():
        if not is_labelled(value):
            continue
        for key in (key for key in (*value.dims, "name") if key in value.coords):
            values = as_numbers(quantities[key], value.coords[key]) if key in quantities else value.coords[key].values
            coordinate = Variable(value.coords[key].dims, values.astype(str) if values.dtype == object else values)
            if not np.array_equal(found.setdefault(key, coordinate).values, coordinate.values):
                raise InputError(f"{name} and another input have different coordinates along {key!r}; align them")
    return found


def _own_dimensions(given: Mapping[str, Any]) -> set[str]:
    """The user's dimensions whose names only later became parameters. For compatibility they remain plain labels."""
    own = {
        dim
        for value in given.values()
        if is_labelled(value)
        for dim in (NEWER_PARAMETERS & {*value.dims}) - given.keys()
        if "description" not in value[dim].attrs  # as a result's coordinate has
    }
    for dim in sorted(own):
        warn(f"the dimension {dim!r} only labels its inputs; for the link parameter, give {dim} itself")
    return own


def build_grid(given: Mapping[str, object], quantities: Mapping[str, Quantity], limit: SizeLimit) -> Grid:
    """The grid that `given` spans. One above the `limit` is refused before it is built."""
    given = {name: _parsed(quantities[name], value) if name in quantities else value for name, value in given.items()}
    sizes = _spanned(given, limit)
    inputs = {name: _build(quantities.get(name), value) for name, value in given.items()}
    own = _own_dimensions(given)
    labels = _coordinates(given, {name: one for name, one in quantities.items() if name not in own})
    # A dimension named after one of our quantities must be that quantity's axis, or the result would mislead.
    for dim in (dim for dim in sizes if dim in (*quantities, *QUANTITIES, *CHOICES) and dim not in own):
        coordinate = labels.pop(dim, None)
        if coordinate is not None and dim in quantities and quantities[dim].role == "parameter" and dim not in TARGETS:
            inputs.setdefault(dim, coordinate)
        axis = inputs.get(dim)
        if axis is None or axis.dims != (dim,) or not (coordinate is None or np.array_equal(axis[1], coordinate[1])):
            raise InputError(
                f"an input lies along the dimension {dim!r}, so {dim} itself must be given with that "
                "dimension's values; or rename the dimension"
            )
    return Grid(sizes, inputs, labels)
