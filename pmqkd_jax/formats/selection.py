"""A slice of a result by coordinate value. Only coordinates are read, so the results may stay on disk."""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from pmqkd_jax.formats.contents import plain_values
from pmqkd_jax.model.checks import as_numbers
from pmqkd_jax.model.grid import Indices, Mask
from pmqkd_jax.model.messages import InputError, shown, unknown_name
from pmqkd_jax.model.quantities import Quantity
from pmqkd_jax.model.values import parse_values
from pmqkd_jax.protocols.register import quantity_of

if TYPE_CHECKING:
    import xarray as xr

RELATIVE_TOLERANCE = 1e-9
_MOST_VALUES = 1_000_000
_LISTED = 5


def check_select(select: object) -> None:
    if not isinstance(select, Mapping | None):
        raise InputError(f"select must map names to values, such as {{'rounds': 1e12}}, got {select!r:.80}")


def selected(dataset: xr.Dataset, select: Mapping[str, object], source: str) -> xr.Dataset:
    """The part of `dataset` at the values in `select`: numbers, text, or lists of them."""
    check_select(select)
    known = list(dict.fromkeys(map(str, [*dataset.sizes, *dataset.coords])))
    for name in select:
        if name not in known:
            raise InputError(f"{source}: {unknown_name('coordinate', str(name), known)}")
    indexers: dict[Hashable, Indices] = {}
    masks: dict[Hashable, Mask] = {}
    scalars = {}
    for name, request in select.items():
        coordinate = dataset[name].variable  # for a dimension without a coordinate, its positions
        if coordinate.ndim > 1:
            raise InputError(f"{source}: {name} varies along several dimensions, {coordinate.dims}; select those")
        values = plain_values(coordinate.values).reshape(-1)
        wanted = _wanted(quantity_of(name, coordinate.attrs), request, values.dtype)
        matches = [_positions(name, value, values, source) for value in wanted.reshape(-1)]
        if coordinate.dims == (name,):
            indexers[name] = np.array([found[0] for found in matches]).reshape(wanted.shape)
        elif coordinate.dims:
            # Along `point` many rows may match, so the dimension stays, and the rows keep their order.
            mask = np.isin(np.arange(len(values)), np.concatenate(matches))
            masks[coordinate.dims[0]] = mask & masks.get(coordinate.dims[0], True)
            if wanted.ndim == 0 and name != "name":
                scalars[name] = ((), values[matches[0][0]], coordinate.attrs)
    for dim, mask in masks.items():
        positions = indexers.get(dim, np.arange(len(mask)))
        if not mask[positions].any():
            raise InputError(f"{source} has no {dim} that matches all of {', '.join(select)}")
        indexers[dim] = positions[mask[positions]] if positions.ndim else positions
    return dataset.isel(indexers).assign_coords(scalars)


def _wanted(quantity: Quantity, request: object, dtype: np.dtype[Any]) -> NDArray[Any]:
    name = quantity.name
    if dtype.kind not in "fiu":
        try:
            wanted = np.asarray(request, dtype=str if dtype.kind == "U" else dtype)
        except (TypeError, ValueError):
            raise InputError(f"select: cannot compare {request!r:.80} with the values of {name}") from None
    else:
        parsed = parse_values(quantity, request) if isinstance(request, str) else None
        if parsed and parsed.count > _MOST_VALUES:
            raise InputError(f"select: {name} = {request} has more than {_MOST_VALUES:,} values")
        wanted = parsed.build() if parsed else as_numbers(quantity, request)
    if wanted.ndim > 1 or wanted.size == 0:
        raise InputError(f"select: give one value of {name}, or a flat list with at least one")
    return wanted


def _positions(name: str, value: Any, values: NDArray[Any], source: str) -> Indices:
    """The indices at which `values` matches `value`, the closest match first."""
    if values.dtype.kind not in "fiu":
        found = np.flatnonzero(values == value)
        listed = [repr(str(other)) for other in np.unique(values)[: 2 * _LISTED]]
        if found.size == 0:
            raise InputError(f"{source} has no {name} = {str(value)!r}; its values include {', '.join(listed)}")
        return found
    found = np.flatnonzero(np.isclose(values, value, rtol=RELATIVE_TOLERANCE, atol=0))
    if found.size == 0:
        distinct = np.unique(values)
        start = min(np.searchsorted(distinct, value) - _LISTED // 2, len(distinct) - _LISTED)
        nearest = ", ".join(shown(other) for other in distinct[max(0, start) :][:_LISTED])
        raise InputError(f"{source} has no {name} = {shown(value)}; the nearest values are {nearest}")
    return found[np.argsort(np.abs(values[found] - value), kind="stable")] if np.isfinite(value) else found
