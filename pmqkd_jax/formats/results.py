"""Saving and loading results. The ending of the path picks the format."""

from __future__ import annotations

import importlib
import os
import sys
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from types import ModuleType
from typing import TYPE_CHECKING

from pmqkd_jax.atomic import PathLike, as_path, check_writable, checked_ending, is_standard_stream, replacing
from pmqkd_jax.formats.contents import plain, reading, stamped
from pmqkd_jax.formats.selection import selected
from pmqkd_jax.model.messages import InputError
from pmqkd_jax.tables.decoding import check_not_latex, size_text

if TYPE_CHECKING:
    import xarray as xr

    from pmqkd_jax.model.result import Result

# Each module has `write(dataset, path)`. All but the last have `read(path)`, which may leave the values on disk.
_FORMATS = {
    ".csv": "csv_file",
    ".parquet": "parquet_file",
    ".json": "json_file",
    ".nc": "netcdf_file",
    ".mat": "matlab_file",
    ".zarr": "zarr_store",
    ".tex": "tex_file",
}
_TABLES = (".csv", ".parquet")  # written a block of rows at a time
_PICTURES = (".png", ".pdf", ".svg", ".eps", ".jpg", ".jpeg")
MOST_LOADED_BYTES = 4_000_000_000
_BYTES_PER_TEXT = 64


def check_output(path: PathLike) -> None:
    """Raise InputError unless `save` could write to `path`. Call it before computing."""
    if is_standard_stream(path):
        return
    ending = _ending(path)
    check_writable(path, folder=ending == ".zarr")
    if ending in (".zarr", ".tex"):
        _module(ending).check_replaceable(as_path(path))


def check_room(paths: Iterable[PathLike], count: int) -> None:
    """Raise InputError unless each of `paths` can hold a result of `count` points."""
    if any(_ending(path) == ".tex" for path in paths):
        _module(".tex").check_rows(count)


def save(result: xr.Dataset, path: PathLike) -> None:
    """Write a result to a file. An existing file is replaced atomically.

    Args:
        result: A Dataset that a study returned, or one named variable of it.
        path: Its ending picks the format: .csv, .parquet, .json, .nc, .mat or .zarr. All but CSV also keep
            units and attributes. "-" writes CSV to standard output. .tex writes a rounded table for a paper, which
            needs LaTeX's booktabs and cannot be loaded.

    Raises:
        ValueError: If the ending is unknown, the path cannot be written, or the format cannot hold the result.

    Example:
        >>> result = pm.optimize(protocol="bb84", distance_km=[0, 50])
        >>> pm.save(result, "rates.json")
        >>> pm.load("rates.json").equals(result)
        True
    """
    check_output(path)
    if hasattr(result, "to_dataset") and getattr(result, "name", None) is not None:
        result = result.to_dataset()
    if not hasattr(result, "data_vars"):
        raise InputError(f"save takes a result (an xarray.Dataset) and then a path, got {type(result).__name__}")
    write(stamped(result), path)


def save_plain(result: Result, path: PathLike) -> None:
    """`save` for the command line, which writes CSV without importing xarray."""
    write(result if _ending(path) == ".csv" else stamped(result.to_xarray()), path)


def write(dataset: xr.Dataset | Result, path: PathLike) -> None:
    """`save` without its checks, for a result and a path that have passed them."""
    if is_standard_stream(path):
        _module(".csv").write_stream(dataset, sys.stdout)
        return
    with replacing(path) as temporary:
        try:
            _module(_ending(path)).write(dataset, temporary)
        except (TypeError, ValueError) as error:  # a name or an attribute that the format cannot hold
            raise InputError(f"cannot save this result as {path}: {error}") from error


def open_result(path: PathLike) -> xr.Dataset:
    """A saved result, whose values stay on disk where the format allows. Close it after use."""
    check_not_latex(path)
    module = _module(_ending(path))
    if not is_standard_stream(path) and not os.path.exists(as_path(path)):  # noqa: PTH110 (Path.exists raises on a name that is too long)
        raise InputError(f"cannot read {path}: No such file or directory")
    with reading(path):
        return module.read(as_path(path))


def load(path: PathLike, select: Mapping[str, object] | None = None) -> xr.Dataset:
    """Read a saved result, or a sweep's store, into memory.

    Args:
        path: A .csv, .parquet, .json, .nc, .mat or .zarr path. "-" reads CSV from standard input.
        select: A slice by coordinate value, such as `{"rounds": 1e12, "distance_km": [100, 200]}`. One value
            drops the dimension and a list keeps it. From .zarr and .nc, only that slice is read.

    Raises:
        ValueError: If the file is missing, damaged or too large for memory, or lacks a selected value.

    Example:
        >>> pm.save(pm.optimize(protocol="bb84", distance_km=[0, 50]), "rates.csv")
        >>> pm.load("rates.csv", select={"distance_km": 50})["status"].item()
        'ok'
    """
    with open_result(path) as stored, reading(path):
        dataset = selected(stored, select or {}, str(path))
        _check_size(dataset, f"the selection from {path}" if select else str(path))
        return plain(dataset)


@contextmanager
def opened_for(
    outputs: Sequence[PathLike], path: PathLike, select: Mapping[str, object] | None = None
) -> Iterator[xr.Dataset]:
    """The selected result, ready for `write`. If all `outputs` are tables, it is streamed and has no size limit."""
    if any(_ending(output) not in (*_TABLES, ".tex") for output in outputs):  # LaTeX refuses a large one unread
        yield stamped(load(path, select))
        return
    with open_result(path) as stored:
        with reading(path):
            dataset = selected(stored, select or {}, str(path))
        dataset.encoding["source"] = str(path)  # for the message, should a part turn out to be damaged
        yield dataset


def in_writing_order(paths: Iterable[str]) -> list[str]:
    """Each path once, with LaTeX last: it refuses a large result, which the other files must not lose."""
    return sorted(dict.fromkeys(paths), key=lambda path: _ending(path) == ".tex")


def is_stored(path: PathLike) -> bool:
    """Whether `path` is a result with metadata, which `load` must read, and not a plain table."""
    ending = as_path(path).suffix.lower()
    return _module(ending).is_as_saved(as_path(path)) if ending == ".parquet" else ending in _FORMATS.keys() - _TABLES


def _ending(path: PathLike) -> str:
    if is_standard_stream(path):
        return ".csv"
    is_picture = as_path(path).suffix.lower() in _PICTURES
    hint = ". For a figure, use --plot in place of -o, or the command plot" if is_picture else ""
    return checked_ending(path, _FORMATS, "a result", hint)


def _module(ending: str) -> ModuleType:
    return importlib.import_module(f"pmqkd_jax.formats.{_FORMATS[ending]}")


def _check_size(dataset: xr.Dataset, what: str) -> None:
    size = sum(
        variable.size * (_BYTES_PER_TEXT if variable.dtype.kind in "OTUS" else variable.dtype.itemsize)
        for variable in dataset.variables.values()
    )
    if size > MOST_LOADED_BYTES:
        axes = " × ".join(f"{count:,} {dim}" for dim, count in dataset.sizes.items())
        raise InputError(
            f"{what} needs {size_text(size)} of memory ({axes}), "
            f"and the limit is {size_text(MOST_LOADED_BYTES)}. "
            "Select a slice: --select NAME=VALUE, or load(path, select={NAME: VALUE})"
        )
