"""What all result formats share: the version stamp, the column order, and conversion to plain NumPy types."""

from __future__ import annotations

import math
from collections.abc import Callable, Hashable, Iterator, Mapping
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from pmqkd_jax.model.common import POINT
from pmqkd_jax.model.messages import InputError
from pmqkd_jax.model.result import Result
from pmqkd_jax.protocols.register import CHOICES, QUANTITIES
from pmqkd_jax.version import __version__

if TYPE_CHECKING:
    import xarray as xr

# Increment this only when an older version of the package would misread the files.
FORMAT_VERSION = 1
VERSION_KEYS = ("format_version", "pmqkd_jax_version")

NUMBERS = {name: quantity for name, quantity in QUANTITIES.items() if name != "status"}
TEXT = ("name", "status", *CHOICES)


def check_stamp(attrs: Mapping[str, object], source: object) -> None:
    """Raise InputError unless `attrs` are those of a result that this version can read.

    A result that was saved directly with xarray has no format version, and counts as version 1.
    """
    version = attrs.get("format_version", 1)
    if "pmqkd_jax_version" not in attrs or not isinstance(version, int | np.integer) or version < 1:
        raise InputError(f"{source} is not a result of pmqkd_jax: it lacks the attribute pmqkd_jax_version")
    if version > FORMAT_VERSION:
        raise InputError(
            f"{source} has format version {version} (from pmqkd_jax {attrs['pmqkd_jax_version']}), and "
            f"pmqkd_jax {__version__} reads up to version {FORMAT_VERSION}; upgrade the package"
        )


@contextmanager
def reading(name: object) -> Iterator[None]:
    """Turn the various exceptions that libraries raise for a damaged file into an InputError."""
    try:
        yield
    except (InputError, MemoryError, ImportError, Warning):
        raise
    except Exception as error:
        cause = f"{type(error).__name__}: {error!s:.200}"
        raise InputError(f"cannot read {name}: it is damaged, or is not a saved result ({cause})") from error


def plain_values(values: ArrayLike) -> NDArray[Any]:
    """`values` as a NumPy array, with any kind of text as fixed-width str."""
    array = np.asarray(values)
    if array.dtype.kind == "T":  # casts only to a given width
        return array.astype(f"U{np.strings.str_len(array).max(initial=1)}")
    if array.dtype.kind == "O":
        array = np.where(array != array, "", array)  # xarray fills gaps in text with NaN
    return array.astype(str) if array.dtype.kind in "OS" else array


def _plain_attrs(attrs: Mapping[str, object]) -> dict[str, object]:
    return {
        key: value.tolist() if isinstance(value, np.generic | np.ndarray) else value for key, value in attrs.items()
    }


def plain(dataset: xr.Dataset) -> xr.Dataset:
    """`dataset` in memory, with str arrays for text, Python values for attrs, and no storage settings."""
    import xarray as xr

    def rebuilt(variables: Mapping[Hashable, xr.DataArray]) -> dict[Hashable, tuple[object, ...]]:
        return {name: (v.dims, plain_values(v.values), _plain_attrs(v.attrs)) for name, v in variables.items()}

    return xr.Dataset(rebuilt(dataset.data_vars), rebuilt(dataset.coords), _plain_attrs(dataset.attrs))


def stamped(dataset: xr.Dataset) -> xr.Dataset:
    """`dataset` in plain types with the version attributes. An existing package version is kept."""
    dataset = plain(dataset)
    for name, variable in dataset.variables.items():
        if not all(isinstance(key, str) for key in (name, *variable.dims)):
            raise InputError(f"cannot save {name!r}: names of variables and dimensions must be text")
        if variable.dtype.kind not in "fiubUM":
            raise InputError(f"cannot save {name}: values of type {variable.dtype} are not supported")
    dataset.attrs = {"pmqkd_jax_version": __version__, **dataset.attrs, "format_version": FORMAT_VERSION}
    return dataset


def grid_sizes(dataset: xr.Dataset | Result) -> dict[str, int]:
    """The dimensions and their sizes, in the order of the result variables. The last varies fastest in a table."""
    widest = max((variable.dims for variable in dataset.data_vars.values()), key=len, default=())
    return {str(dim): dataset.sizes[str(dim)] for dim in (*widest, *dataset.sizes)}


def spread_columns(dataset: xr.Dataset | Result) -> dict[str, NDArray[Any]]:
    """Each variable broadcast over the whole grid, in the order labels, inputs, notes and results.

    A CSV file has no metadata, so loading one relies on this order to tell coordinates from results.
    """
    sizes = grid_sizes(dataset)
    inputs = [*(dim for dim in sizes if dim != POINT), *map(str, dataset.coords)]

    def place(name: str) -> tuple[bool, ...]:
        attrs = dataset.described.get(name, {}) if isinstance(dataset, Result) else dataset[name].attrs
        role = attrs.get("role")
        return name in NUMBERS or name in TEXT or role is not None, role == "note", name != "name", name in CHOICES

    inputs.sort(key=place)
    outputs = sorted(map(str, dataset.data_vars), key=lambda name: name not in ("key_rate", "status"))
    variables = {str(name): one for group in (dataset.coords, dataset.data_vars) for name, one in group.items()}
    columns = {}
    for name in dict.fromkeys([*inputs, *outputs]):
        if name in variables:
            dims, values = variables[name].dims, plain_values(variables[name].values)
        else:  # a dimension without a coordinate: its positions
            dims, values = (name,), np.arange(sizes[name])
        values = values.transpose([dims.index(dim) for dim in sizes if dim in dims])
        values = values.reshape([size if dim in dims else 1 for dim, size in sizes.items()])
        columns[name] = np.broadcast_to(values, tuple(sizes.values()))
    return columns


def flat_columns(dataset: xr.Dataset) -> dict[str, NDArray[Any]]:
    """Each variable as a column, with one row a point."""
    count = math.prod(dataset.sizes.values())
    return {name: values.reshape(count) for name, values in spread_columns(dataset).items()}


def describe(variable: xr.DataArray) -> dict[str, object]:
    """A variable's dimensions, type and attributes, for formats that cannot store them natively."""
    dtype = "str" if variable.dtype.kind == "U" else variable.dtype.name
    return {"dims": list(variable.dims), "dtype": dtype, "attrs": attrs_to_json(variable.attrs)}


def from_description(layout: Mapping[str, Any], values_of: Callable[[str, dict[str, Any]], ArrayLike]) -> xr.Dataset:
    """Rebuild a dataset whose variables were stored with `describe`. `values_of` takes a name and its description."""
    import xarray as xr

    data_vars, coords = (
        {name: (one["dims"], values_of(name, one), _attrs_from_json(one["attrs"])) for name, one in group.items()}
        for group in (layout["data_vars"], layout["coords"])
    )
    return xr.Dataset(data_vars, coords, _attrs_from_json(layout["attrs"]))


def attrs_to_json(attrs: Mapping[str, object]) -> dict[str, object]:
    """`attrs` for strict JSON, in which a number that is not finite becomes {"float": "inf"}."""
    return {
        str(key): {"float": repr(value)} if isinstance(value, float) and not math.isfinite(value) else value
        for key, value in attrs.items()
    }


def _attrs_from_json(attrs: Mapping[str, object]) -> dict[str, object]:
    """The inverse of `attrs_to_json`."""
    return {
        key: float(value["float"]) if isinstance(value, dict) and list(value) == ["float"] else value
        for key, value in attrs.items()
    }


def with_spaced_notes_as_data(dataset: xr.Dataset) -> xr.Dataset:
    """Make data variables of notes with a space in their name, since coordinates are stored as a spaced list."""
    return dataset.reset_coords(
        [name for name in _notes(dataset) if len(str(name).split()) > 1 and name in dataset.coords]
    )


def with_notes_as_coords(dataset: xr.Dataset) -> xr.Dataset:
    """The inverse of `with_spaced_notes_as_data`."""
    restored = dataset.set_coords(_notes(dataset))
    restored.set_close(dataset.close)
    return restored


def _notes(dataset: xr.Dataset) -> list[Hashable]:
    return [name for name, variable in dataset.variables.items() if variable.attrs.get("role") == "note"]
