"""`best` over a text column of the points, such as `site`: the rows become a grid of links by candidates."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from pmqkd_jax.model.common import POINT, WEIGHT
from pmqkd_jax.model.grid import Grid, Indices, Variable
from pmqkd_jax.model.messages import InputError
from pmqkd_jax.tables.notes import is_remark, names_users


def text_columns(grid: Grid) -> list[str]:
    """The labels of the rows of the points."""
    along = (name for name, (dims, _) in grid.labels.items() if dims == (POINT,))
    return [name for name in along if name not in (POINT, WEIGHT.name)]


def numbered(columns: Sequence[np.ndarray], count: int) -> tuple[Indices, Indices]:
    """Number the distinct combinations of cells as they appear. Returns each row's number, and each one's first row."""
    codes = np.zeros(count, np.intp)
    for cells in columns:
        codes = np.unique(codes * count + np.unique(cells, return_inverse=True)[1], return_inverse=True)[1]
    firsts = np.unique(codes, return_index=True)[1]
    return np.argsort(np.argsort(firsts))[codes], np.sort(firsts)


def _link_columns(grid: Grid, names: Sequence[str]) -> list[str]:
    """The columns that say which link a row is for, unlike those that describe its candidate or the row itself."""
    count, candidates = grid.sizes[POINT], [grid.labels[name].values for name in names]

    def distinct(*columns: np.ndarray) -> int:
        return len(numbered(columns, count)[1])

    def names_link(cells: np.ndarray) -> bool:
        if distinct(cells) == 1 or distinct(*candidates) == 1:
            return True
        # A cell that is new in every row is the row's own, and one that follows from the candidate describes that.
        return distinct(cells) < count and distinct(cells, *candidates) > distinct(*candidates)

    others = (name for name in text_columns(grid) if name not in names and not is_remark(name))
    return [name for name in others if names_users(name) or names_link(grid.labels[name].values)]


def _without_repeats(variable: Variable, dims: Sequence[str]) -> Variable:
    """`variable` without those of `dims` along which it does not change."""
    for dim in dims:
        axis, values = variable.dims.index(dim), variable.values
        first = values.take([0], axis)
        if ((values == first) | ((values != values) & (first != first))).all():
            variable = Variable(tuple(other for other in variable.dims if other != dim), first.squeeze(axis))
    return variable


def unstacked(grid: Grid, names: Sequence[str]) -> Grid:
    """The grid with a dimension for each of the text columns `names`. Along `point` there is then one entry a link."""
    count, keys = grid.sizes[POINT], _link_columns(grid, names)
    subject = f"best = {', '.join(names)} is not valid"
    for name in names:
        is_empty = grid.labels[name].values == ""
        if is_empty.any():
            raise InputError(f"{subject}: the column {name} has an empty cell, at point {is_empty.argmax() + 1}")
    groups = {POINT: keys} | {name: [name] for name in names}
    numbers = {dim: numbered([grid.labels[name].values for name in own], count) for dim, own in groups.items()}
    shape = tuple(len(firsts) for _, firsts in numbers.values())
    places = np.ravel_multi_index([codes for codes, _ in numbers.values()], shape)
    # With more cells than rows, one of the first count + 1 is certain to be empty.
    uses = np.bincount(places[places <= count], minlength=min(math.prod(shape), count + 1))
    if (uses != 1).any():
        place = int((uses != 1).argmax())
        along = zip(groups.values(), numbers.values(), np.unravel_index(place, shape), strict=True)
        cells = [(name, grid.labels[name].values[firsts[index]]) for own, (_, firsts), index in along for name in own]
        row = ", ".join(f"{name} = {cell}" for name, cell in cells)
        if uses[place]:
            raise InputError(f"{subject}: {uses[place]} rows have {row}. Add a text column that tells them apart")
        raise InputError(
            f"{subject}: no row has {row}. Each link needs a row for each candidate, if need be with a loss that "
            "leaves no key. If one of these columns is only a remark, begin its header with the word 'note'"
        )
    rows = np.argsort(places).reshape(shape)
    new = dict(zip(groups, shape, strict=True))
    if not keys:
        rows = rows[0]
        del new[POINT]

    def spread(name: str, variable: Variable) -> Variable:
        if POINT not in variable.dims:
            return variable
        axis = variable.dims.index(POINT)
        dims = (*variable.dims[:axis], *new, *variable.dims[axis + 1 :])
        droppable = [dim for dim in new if dim != name] if name in names else names
        return _without_repeats(Variable(dims, variable.values.take(rows, axis)), droppable)

    sizes = {dim: size for old in grid.sizes for dim, size in (new if old == POINT else {old: grid.sizes[old]}).items()}
    inputs, labels = ({name: spread(name, one) for name, one in part.items()} for part in (grid.inputs, grid.labels))
    return Grid(sizes, inputs, labels)
