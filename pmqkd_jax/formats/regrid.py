"""Recovering the grid of a result from the rows of its table, without reordering them."""

from __future__ import annotations

import itertools
import math
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from pmqkd_jax.formats.contents import NUMBERS, TEXT
from pmqkd_jax.model.common import BEST_KEY, POINT, RUN_BLOCK, TARGETS, note_attrs
from pmqkd_jax.protocols.register import CHOICES, OUTCOMES, PARAMETERS, RELATIONS, SETTINGS, attrs_of

if TYPE_CHECKING:
    import xarray as xr

Columns = dict[str, NDArray[Any]]


class _Axis(NamedTuple):
    size: int
    columns: Columns  # the inputs that vary along it, and along no other


def regridded(columns: Columns, roles: Mapping[str, str]) -> xr.Dataset:
    """The dataset with these rows: on a grid if they enumerate one in order, and otherwise along `point`.

    `roles` says which of the unknown columns are notes, and which are a user's parameters and settings.
    """
    import xarray as xr

    count = len(next(iter(columns.values())))
    inputs = _inputs(columns, roles)
    varying = {name: columns[name] for name in inputs if not is_same(columns[name], columns[name][0])}
    # An input that is derived from others may vary along several dimensions, but defines none.
    derived = {name: varying.pop(name) for name in _derived_inputs(columns, inputs) if name in varying}
    row_labels = [name for name in inputs if name == "name" or roles.get(name) == "note"]
    axes = _factorised(varying, count) if count > 1 or row_labels else []
    dims = [_dimension(axis, roles, row_labels) for axis in axes]
    if dims.count(POINT) > 1:
        axes, dims = [_Axis(count, varying)], [POINT]

    coords: dict[str, Any] = {name: ((), columns[name][0]) for name in inputs}
    for dim, axis in zip(dims, axes, strict=True):
        coords |= {name: (dim, values) for name, values in axis.columns.items()}
        if dim == POINT:
            coords |= {name: (dim, _writable(columns[name][: axis.size])) for name in row_labels if name not in varying}
    coords = {name: coord for name, coord in coords.items() if name not in SETTINGS or name in (*dims, *roles)}
    shape = [axis.size for axis in axes]
    coords |= {name: _squeezed(values.reshape(shape), dims) for name, values in derived.items()}
    results = {name: (dims, _writable(values).reshape(shape)) for name, values in columns.items() if name not in coords}
    dataset = xr.Dataset(results, coords)
    for name, variable in dataset.variables.items():
        role = roles.get(str(name))
        variable.attrs = note_attrs(str(name)) if role == "note" else {"role": role} if role else attrs_of(str(name))
    labels = _winning_labels(columns, roles)
    found = [name for name in results if name in (*PARAMETERS, *CHOICES, *labels)]
    if study_of_blocks(columns):
        dataset.attrs["study"], found = study_of_blocks(columns), []
    elif "reach_km" in results:
        dataset.attrs["study"] = "limits"
    elif found and (
        columns.keys() & TARGETS.keys() or (found[0] in PARAMETERS and not {"plob", "kept_s"} & {*columns})
    ):
        dataset.attrs["study"], found = "solve", found[1:]
    if found:
        dataset.attrs["best"] = ",".join(labels[:1] or found)
    return dataset


def _winning_labels(columns: Columns, roles: Mapping[str, str]) -> list[str]:
    """The labels that `best` chose. They lie between the status and the inputs that it chose with them."""
    labels: list[str] = []
    for name in itertools.dropwhile(lambda name: name != "status", columns):
        is_own_number = name in roles and columns[name].dtype.kind != "U"
        if name == "name" or not (name in (*NUMBERS, *TEXT) or is_own_number):
            labels.append(name)
        elif labels or name not in ("status", *PARAMETERS):  # what `solve` sought comes before them
            return labels if name in (*PARAMETERS, *CHOICES, *SETTINGS, *roles) else []
    return []


def study_of_blocks(columns: Columns) -> str | None:
    """`fit` or `analyze`, if one of them wrote the table."""
    marks = {"fit": BEST_KEY, "analyze": "certified"}
    return next((study for study, mark in marks.items() if columns.keys() >= {RUN_BLOCK, "reason", mark}), None)


def _writable(values: NDArray[Any]) -> NDArray[Any]:
    """A copy if `values` is a read-only broadcast view, so that users can modify it."""
    return np.require(values, requirements="W")


def _derived_inputs(columns: Columns, inputs: list[str]) -> set[str]:
    return {
        one.target
        for one in RELATIONS
        if {one.source, one.target} <= {*inputs} and not np.isnan(columns[one.source]).any()
        if not one.is_default or is_same(columns[one.source], columns[one.target])
    }


def _squeezed(values: NDArray[Any], dims: list[str]) -> tuple[list[str], NDArray[Any]]:
    """The dimensions along which `values` vary, and `values` without the others."""
    changes = [not is_same(values, values.take([0], axis=axis)) for axis in range(values.ndim)]
    kept = [dim for dim, is_kept in zip(dims, changes, strict=True) if is_kept]
    return kept, values[tuple(slice(None) if is_kept else 0 for is_kept in changes)]


def _inputs(columns: Columns, roles: Mapping[str, str]) -> list[str]:
    """The columns that may be coordinates. A setting is one only if it turns out to span a dimension."""
    names = list(columns)
    boundary = next((index for index, name in enumerate(names) if name in OUTCOMES and name not in roles), None)
    if boundary is None:
        return [name for name in names if name not in SETTINGS]
    before, after = names[:boundary], names[boundary:]
    if study_of_blocks(columns):
        return before
    others = [name for name in after if name in (*PARAMETERS, *TEXT) and name not in (*roles, "status")]
    links = [name for name in others if name in PARAMETERS]
    # The inputs that `solve` or `best` found come right after the status. Any other input among the results was moved
    # there by the user.
    after_status = after[after.index("status") + 1 :] if "status" in after else []
    found = list(itertools.takewhile([*others, *_winning_labels(columns, roles)].__contains__, after_status))
    if len(links) == 1 and not found:
        found = links
    elif after[-1] in found:
        found = []
    has_usual_order = any(name in PARAMETERS for name in before)
    return before + [name for name in others if not (has_usual_order and name in found)]


def is_same(first: NDArray[Any], second: NDArray[Any] | np.generic) -> bool:
    """Whether the arrays are equal after broadcasting, with NaN equal to NaN."""
    if first.size and not any(first.strides) and not np.ndim(second):
        first = first.flat[:1]
    equal = first == second
    return bool(np.all(equal | (np.isnan(first) & np.isnan(second)) if first.dtype.kind == "f" else equal))


def _factorised(columns: Columns, count: int) -> list[_Axis]:
    """Factor the rows into a Cartesian product of as many axes as possible, the slowest first."""
    small = [size for size in range(2, math.isqrt(count) + 1) if count % size == 0]
    for size in sorted({*small, *(count // size for size in small)}):
        blocks = {name: values.reshape(-1, size) for name, values in columns.items()}
        # Checking only the first blocks rules out most sizes cheaply.
        outer = {name: rows for name, rows in blocks.items() if is_same(rows[0], rows[0, 0])}
        inner = {name: rows for name, rows in blocks.items() if name not in outer and is_same(rows[1], rows[0])}
        if (
            outer
            and inner
            and len(outer) + len(inner) == len(blocks)
            and all(is_same(rows, rows[:, :1]) for rows in outer.values())
            and all(is_same(rows, rows[:1]) for rows in inner.values())
        ):
            slower = _factorised({name: rows[:, 0] for name, rows in outer.items()}, count // size)
            return [*slower, _Axis(size, {name: rows[0] for name, rows in inner.items()})]
    return [_Axis(count, columns)]


def _dimension(axis: _Axis, roles: Mapping[str, str], row_labels: list[str]) -> str:
    """The column that indexes `axis`: the user's own label, or else the only one that varies along it."""
    own = [name for name in axis.columns if name not in NUMBERS and name not in TEXT and name not in roles]
    lone = list(axis.columns) if len(axis.columns) == 1 and not axis.columns.keys() & row_labels else []
    for name in own or lone:
        values = axis.columns[name]
        if len(np.unique(values)) == axis.size and np.all(values == values):
            return name
    return POINT
