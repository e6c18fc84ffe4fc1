"""Iterating over a result in blocks of rows, one row for each point. Data on disk is read part by part."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping
from types import EllipsisType
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from pmqkd_jax import progress
from pmqkd_jax.formats.contents import grid_sizes, plain, reading, spread_columns
from pmqkd_jax.model.common import POINT
from pmqkd_jax.model.result import Result

if TYPE_CHECKING:
    import xarray as xr

_POINTS_READ = 2**19


def row_blocks(dataset: xr.Dataset | Result, most: int) -> Iterator[dict[str, NDArray[Any]]]:
    """The columns of up to `most` rows at a time, in order. It counts them on the progress bar."""
    for part in [dataset] if isinstance(dataset, Result) else _parts(dataset):
        columns = spread_columns(part)
        for box in _boxes(tuple(grid_sizes(part).values()), most):
            index: tuple[slice | EllipsisType, ...] = (*box, ...)  # with the ellipsis, a single point stays an array
            block = {name: values[index].reshape(-1) for name, values in columns.items()}
            yield block
            progress.advance(max(map(len, block.values()), default=0))


def first_point(dataset: xr.Dataset) -> xr.Dataset:
    """The first point alone, which has all the names, types and attributes and is cheap to read."""
    return _read(dataset, dict.fromkeys(dataset.sizes, slice(1)))


def _read(dataset: xr.Dataset, box: Mapping[Any, slice]) -> xr.Dataset:
    with reading(dataset.encoding.get("source", "the result")):
        return plain(dataset.isel(box))


def _parts(dataset: xr.Dataset) -> Iterator[xr.Dataset]:
    sizes = grid_sizes(dataset)
    # A dimension without a coordinate is written as its positions, which must count on through the parts.
    bare = [dim for dim in sizes if dim not in (POINT, *dataset.variables)]
    for slices in _boxes(tuple(sizes.values()), _POINTS_READ):
        box = dict(zip(sizes, slices, strict=True))
        positions = {dim: np.arange(*box[dim].indices(sizes[dim])) for dim in bare}
        yield _read(dataset, box).assign_coords(positions)


def _boxes(shape: tuple[int, ...], most: int) -> Iterator[tuple[slice, ...]]:
    """Split `shape` into boxes of at most `most` points, each of which covers consecutive rows."""
    if not shape:
        yield ()
    elif all(shape):
        step = max(1, most // math.prod(shape[1:]))
        for start in range(0, shape[0], step):
            yield from ((slice(start, start + step), *rest) for rest in _boxes(shape[1:], most))
