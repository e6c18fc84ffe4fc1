"""Results as Parquet: the same columns and rows as CSV, with dimensions and attributes in the file's metadata."""

from __future__ import annotations

import functools
import json
import math
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
from numpy.typing import NDArray

from pmqkd_jax.formats.contents import (
    attrs_to_json,
    check_stamp,
    describe,
    from_description,
    grid_sizes,
    spread_columns,
    stamped,
)
from pmqkd_jax.formats.csv_text import distinct_values
from pmqkd_jax.formats.regrid import is_same
from pmqkd_jax.formats.rows import first_point, row_blocks
from pmqkd_jax.formats.table_result import result_in
from pmqkd_jax.tables.decoding import read_bytes
from pmqkd_jax.tables.parquet import column_values, opened
from pmqkd_jax.tables.reader import MOST_BYTES

if TYPE_CHECKING:
    import xarray as xr

_KEY = b"pmqkd_jax"
_GROUP_ROWS = 2**18
_GROUPS = ("data_vars", "coords")


class _Reordered(Exception):
    """The rows are no longer in the order of the grid, as after another program has sorted them."""


def write(dataset: xr.Dataset, path: Path) -> None:
    if 0 in dataset.sizes.values() or not dataset.variables:
        raise ValueError("it has no points")
    sample = stamped(first_point(dataset))
    columns = spread_columns(sample)
    layout = {"attrs": attrs_to_json(sample.attrs), "dims": grid_sizes(dataset), "columns": list(columns)}
    layout |= {group: {name: describe(one) for name, one in getattr(sample, group).items()} for group in _GROUPS}
    schema = pa.schema(
        {name: _array(values.reshape(1)).type for name, values in columns.items()},
        {_KEY: json.dumps(layout, allow_nan=False)},
    )
    # Float results seldom repeat, and dictionary-encoding them would take most of the time.
    repeating = [name for name, values in columns.items() if name not in sample.data_vars or values.dtype.kind != "f"]
    # With page checksums, a damaged file raises an error and cannot give wrong numbers.
    with (
        path.open("wb") as file,
        pq.ParquetWriter(file, schema, use_dictionary=repeating, write_page_checksum=True) as writer,
    ):
        for block in row_blocks(dataset, _GROUP_ROWS):
            writer.write_table(pa.table({name: _array(values) for name, values in block.items()}, schema))


def read(path: Path) -> xr.Dataset:
    data = read_bytes(path, MOST_BYTES)
    file = opened(data, str(path))
    layout = _layout(file.metadata)
    if layout:
        check_stamp(layout["attrs"], path)
        with suppress(_Reordered):
            return from_description(layout, functools.partial(_values, file, layout, str(path)))
    return result_in(data, str(path))


def is_as_saved(path: Path) -> bool:
    """Whether the file still has the columns and row count that `write` gave it. If not, it is an ordinary table."""
    try:
        with path.open("rb") as file:
            return _layout(pq.read_metadata(file)) is not None
    except (OSError, ValueError, KeyError, pa.ArrowException):  # the table reader reports the error later
        return False


def _array(values: NDArray[Any]) -> pa.Array:
    if values.dtype.kind != "U":
        return pa.array(values, from_pandas=True)  # NaN as null, which is what other programs take for missing
    distinct, places = distinct_values(values)
    return pa.array(distinct.tolist(), pa.string()).take(places)


def _layout(metadata: pq.FileMetaData) -> dict[str, Any] | None:
    """The stored layout; None if there is none, or if another program has since removed rows or columns."""
    if _KEY not in (metadata.metadata or {}):
        return None
    layout = json.loads(metadata.metadata[_KEY])
    fits = layout["columns"] == metadata.schema.names and math.prod(layout["dims"].values()) == metadata.num_rows
    return layout if fits else None


def _values(
    file: pq.ParquetFile, layout: dict[str, Any], source: str, name: str, entry: dict[str, Any]
) -> NDArray[Any]:
    """A variable's column, reduced to the dimensions that it had when it was saved."""
    sizes = layout["dims"]
    spread = column_values(file, layout["columns"].index(name), source).reshape(tuple(sizes.values()))
    values = spread[*(slice(None) if dim in entry["dims"] else slice(1) for dim in sizes), ...]
    if values.size < spread.size and not is_same(spread, values):
        raise _Reordered
    dims = [dim for dim in sizes if dim in entry["dims"]]
    values = values.reshape([sizes[dim] for dim in dims]).transpose(list(map(dims.index, entry["dims"])))
    return values.astype(entry["dtype"] if np.can_cast(values.dtype, entry["dtype"], "same_kind") else values.dtype)
