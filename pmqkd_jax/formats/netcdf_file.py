"""Results as NetCDF-4."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import xarray as xr

from pmqkd_jax.formats.contents import check_stamp, with_notes_as_coords, with_spaced_notes_as_data
from pmqkd_jax.protocols.register import attrs_of


def write(dataset: xr.Dataset, path: Path) -> None:
    encoding: dict[object, dict[str, object]] = {}
    for name, variable in dataset.variables.items():
        # With a checksum, a damaged file raises an error and cannot give wrong numbers.
        encoding[name] = {"fletcher32": True} if variable.ndim and variable.size else {}
        if variable.dtype.kind == "U" and name not in dataset.dims and encoding[name]:
            # Stored as characters, since xarray loads variable-length strings in full when it opens a file.
            encoding[name] |= {"dtype": "S1", "zlib": True, "complevel": 1}
        elif variable.dtype.kind == "U":
            encoding[name] = {}
    # In memory first: HDF5 crashes the process when a write of its own fails, as on a full disk.
    path.write_bytes(with_spaced_notes_as_data(dataset).to_netcdf(engine="h5netcdf", encoding=encoding))


def _is_from_package(variable: xr.DataArray) -> bool:
    description = variable.attrs.get("description")
    return description is not None and description == attrs_of(str(variable.name)).get("description")


def read(path: Path) -> xr.Dataset:
    with path.open("rb") as file:
        is_classic = file.read(3) == b"CDF"  # as xarray writes it where only SciPy is installed
    options: dict[str, Any] = {"engine": "scipy"} if is_classic else {"engine": "h5netcdf", "phony_dims": "access"}
    dataset = xr.open_dataset(path.absolute(), cache=False, decode_timedelta=False, **options)
    try:
        # xarray drops a dataset's attributes in many operations, and keeps those of its variables.
        if "format_version" in dataset.attrs or not any(map(_is_from_package, dataset.data_vars.values())):
            check_stamp(dataset.attrs, path)
    except BaseException:
        dataset.close()
        raise
    return with_notes_as_coords(dataset)
