"""Opening the results to be drawn. Data on disk is read only when it is known which part is needed."""

from __future__ import annotations

import os
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field, replace

import numpy as np
import xarray as xr

from pmqkd_jax.formats.contents import plain, plain_values, reading
from pmqkd_jax.formats.results import open_result
from pmqkd_jax.formats.selection import check_select, selected
from pmqkd_jax.model.grid import Indices
from pmqkd_jax.model.messages import InputError

ABSENT = "no row"  # the status of a cell of a map that a table does not have, and the coordinate that marks those


@dataclass(frozen=True)
class Source:
    """One result, with its name for messages and default legends, and the user's label for it."""

    dataset: xr.Dataset
    name: str
    is_file: bool
    label: str | None
    suffix: str = ""  # after its label, whether that is the user's or made for it
    notes: dict[str, xr.DataArray] = field(default_factory=dict)  # the user's own columns, which are not inputs

    def read(self, names: Sequence[str], thinned: Mapping[str, int]) -> xr.Dataset:
        """Load those of the variables `names` that exist, and `status`, broadcast to the dimensions of the first.

        Each dimension in `thinned` is sorted and subsampled evenly to at most that many values.
        """
        dataset = self.dataset
        dims = dataset[names[0]].dims
        present = [name for name in (*names, "key_rate", "status") if name in dataset.data_vars]
        kept = [name for name in dict.fromkeys(present) if set(dataset[name].dims) <= set(dims)]
        with reading(self.name):
            part = plain(dataset[kept].isel({dim: _subsample(dataset[dim], n) for dim, n in thinned.items()}))
        if "status" not in part:  # a rate is missing only where it has not been computed
            rate = part.get("key_rate", xr.DataArray(1.0))
            part["status"] = xr.where(rate.isnull(), "pending", xr.where(rate > 0, "ok", "no_key"))
        part = part.assign({name: part[name].broadcast_like(part[names[0]]) for name in part.data_vars})
        # A run that was killed may have written some variables of a chunk that it will compute again.
        done = part["status"] != "pending"
        if ABSENT in part.coords:
            done, part["status"] = done & ~part[ABSENT], part["status"].where(~part[ABSENT], ABSENT)
        return part.assign({name: _where(part[name], done) for name in kept if name != "status"})


def _where(variable: xr.DataArray, done: xr.DataArray) -> xr.DataArray:
    return variable.where(done, "") if variable.dtype.kind == "U" else variable.where(done)


def _subsample(axis: xr.DataArray, most: int) -> Indices:
    order = np.argsort(axis.values, kind="stable")
    return order[np.linspace(0, len(order) - 1, min(most, len(order))).round().astype(int)]


def _open(result: object, stack: ExitStack) -> xr.Dataset:
    if isinstance(result, xr.DataArray) and result.name is not None and result.name not in result.coords:
        return result.to_dataset()
    if isinstance(result, xr.Dataset):
        return result
    if hasattr(result, "correlations") and hasattr(result, "to_xarray"):  # a `Fit`
        return result.to_xarray()
    if not isinstance(result, str | os.PathLike):
        raise InputError(f"plot takes results (xarray.Dataset) or their paths, got {type(result).__name__}")
    return stack.enter_context(open_result(result))


def _labels(labels: object, count: int) -> list[str | None]:
    if labels is None:
        return [None] * count
    labels = list(labels) if isinstance(labels, Iterable) and not isinstance(labels, str) else [labels]
    if len(labels) != count:
        raise InputError(f"give one label for each result: there are {count} and got {len(labels)}")
    return [None if label is None else str(label) for label in labels]


def _sliced(sources: list[Source], select: Mapping[str, object]) -> Iterator[Source]:
    """Apply `select`. A name is skipped for a result in which it is fixed, provided that it varies in another.

    This lets a baseline be drawn beside a slice of a larger grid.
    """

    def varies(source: Source, name: str) -> bool:
        dataset = source.dataset
        return name in dataset.dims or (name in dataset.coords and dataset[name].ndim > 0)

    for source in sources:
        own = {
            name: values
            for name, values in select.items()
            if varies(source, name) or not any(varies(other, name) for other in sources)
        }
        with reading(source.name):
            dataset = selected(source.dataset, own, source.name)
            coords = {name: (c.dims, plain_values(c.values), c.attrs) for name, c in dataset.coords.items()}
        notes = [name for name, c in dataset.coords.items() if c.attrs.get("role") == "note"]
        if 0 in dataset.sizes.values():
            raise InputError(f"{source.name} is empty: there is nothing to plot")
        dataset = dataset.assign_coords(coords).squeeze()
        yield replace(source, dataset=dataset.drop_vars(notes), notes={str(name): dataset[name] for name in notes})


@contextmanager
def opened(results: Sequence[object], select: Mapping[str, object] | None, labels: object) -> Iterator[list[Source]]:
    """The selected part of each result, without the dimensions that have one value."""
    if len(results) == 1 and isinstance(results[0], list | tuple):
        results = results[0]
    if not results:
        raise InputError("plot needs at least one result, or the path of one")
    check_select(select)
    with ExitStack() as stack:
        sources = []
        for index, (result, label) in enumerate(zip(results, _labels(labels, len(results)), strict=True)):
            is_file = isinstance(result, str | os.PathLike)
            unnamed = f"result {index + 1}" if len(results) > 1 else "the result"
            sources.append(Source(_open(result, stack), str(result) if is_file else unnamed, is_file, label))
        yield list(_sliced(sources, select or {}))
