"""The rows of a table as a grid over their text columns, such as `alice` against `bob`, for a heat map."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np
import xarray as xr

from pmqkd_jax.inputs.candidate_rows import numbered
from pmqkd_jax.model.messages import InputError
from pmqkd_jax.plots.layout import MOST_PANELS, NODES, is_numeric, varying
from pmqkd_jax.plots.sources import ABSENT, Source
from pmqkd_jax.tables.notes import is_remark

_MOST_CELLS = 10_000_000


def _row_dim(source: Source) -> str | None:
    """The dimension that has no coordinate of its own."""
    return next((str(dim) for dim in source.dataset.sizes if dim not in source.dataset.coords), None)


def _columns(source: Source, dim: str) -> dict[str, xr.DataArray]:
    """The columns that differ from row to row, without remarks."""
    notes = {name: cells for name, cells in source.notes.items() if cells.dims == (dim,) and not is_numeric(cells)}
    columns = notes | {name: source.dataset[name] for name in varying(source.dataset, dim)}
    return {name: cells for name, cells in columns.items() if not is_remark(name) and len(np.unique(cells.values)) > 1}


def _distinct(columns: dict[str, xr.DataArray], names: list[str], count: int) -> int:
    return len(numbered([columns[name].values for name in names], count)[1])


def _keys(columns: dict[str, xr.DataArray], first: list[str], count: int) -> list[str]:
    """The columns after `first` that tell more rows apart. Text comes first, and a row's own name last among that."""
    texts = [name for name, cells in columns.items() if not is_numeric(cells)]
    texts.sort(key=lambda name: (name.lower() not in NODES, _distinct(columns, [name], count) == count))
    keys = list(first)
    for name in texts:
        tells_more = _distinct(columns, [*keys, name], count) > _distinct(columns, keys, count)
        if tells_more or (name not in keys and name.lower() in NODES):
            keys.append(name)
    if _distinct(columns, keys, count) < count:
        keys += [name for name in columns if _distinct(columns, [*keys, name], count) == count][:1]
    return keys


def is_network(source: Source) -> bool:
    """Whether the rows are pairs of nodes, each once, or once for each of a few labels such as sites."""
    dim = _row_dim(source)
    if dim is None or len(source.dataset.sizes) > 1:
        return False
    columns, count = _columns(source, dim), source.dataset.sizes[dim]
    if not {name.lower() for name in columns} >= {*NODES}:
        return False
    keys = _keys(columns, [], count)
    panels = _distinct(columns, keys[len(NODES) :], count)
    return _distinct(columns, keys, count) == count and len(keys) <= 3 and panels <= min(MOST_PANELS, count / 2)


def _joined(columns: dict[str, xr.DataArray], keys: list[str]) -> xr.DataArray:
    rows = zip(*(columns[name].values.astype(str) for name in keys), strict=True)
    return xr.DataArray(np.array(["–".join(row) for row in rows]), dims=columns[keys[0]].dims)


def with_named_rows(source: Source, x: str | None) -> Source:
    """The source with the notes that a line plot needs: `x`, and names for rows that nothing else tells apart."""
    dataset, dim = source.dataset, _row_dim(source)
    if x in source.notes and x not in dataset.coords:
        return replace(source, dataset=dataset.assign_coords({x: source.notes[x].variable}))
    if dim is None or "name" in dataset.variables or varying(dataset, dim):
        return source
    columns = _columns(source, dim)
    keys = _keys(columns, [], dataset.sizes[dim])
    return replace(source, dataset=dataset.assign_coords(name=_joined(columns, keys))) if keys else source


def pivoted(source: Source, x: str | None) -> Source:
    """The source with its rows spread over dimensions. Where no row fills a cell, the coordinate `ABSENT` is true."""
    dataset, dim = source.dataset, _row_dim(source)
    if dim is None:
        return source
    columns, count = _columns(source, dim), dataset.sizes[dim]
    keys = _keys(columns, [x] if x in columns else [], count)
    if not keys or all(is_numeric(columns[name]) for name in keys):
        return source
    if _distinct(columns, keys, count) < count:
        raise InputError(
            f"{source.name} has several rows for one {' and '.join(keys)}, and a heat map has one cell; select fewer"
        )
    others = math.prod(dataset.sizes.values()) // count
    if len(keys) > 1 and (x in dataset.sizes if x else others > MOST_PANELS):  # the rows together are one axis
        columns, keys = {"name": _joined(columns, keys)}, ["name"]
    codes, firsts = zip(*(numbered([columns[name].values], count) for name in keys), strict=True)
    shape = [len(own) for own in firsts]
    if math.prod(shape) > _MOST_CELLS:
        raise InputError(f"the values of {' and '.join(keys)} in {source.name} are too many for a heat map")
    rows = np.full(shape, -1)
    rows[codes] = np.arange(count)
    grid = dataset.drop_vars(keys, errors="ignore").isel({dim: xr.DataArray(rows.clip(0), dims=keys)})
    axes = {
        name: (name, columns[name].values[own], columns[name].attrs) for name, own in zip(keys, firsts, strict=True)
    }
    return replace(source, dataset=grid.assign_coords(axes | {ABSENT: (keys, rows < 0)}))
