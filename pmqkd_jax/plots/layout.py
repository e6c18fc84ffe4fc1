"""Choosing the axes and the kind of figure. It reads only coordinates, so errors come before any data is loaded."""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence

import numpy as np
import xarray as xr

from pmqkd_jax.model.common import LENGTHS, LOSSES
from pmqkd_jax.model.messages import InputError, shown, unknown_name
from pmqkd_jax.plots.sources import Source
from pmqkd_jax.protocols.register import CHOICES, PARAMETERS, RELATIONS

MOST_COLOURS = 20
MOST_DASHES = 4
MOST_PANELS = 12
MOST_NAMES = 40
FEW = 12  # a dimension with more values than this suits an axis better than a legend

NODES = ("alice", "bob")  # the columns of a table whose rows are the pairs of a network

LOSS_OF = dict(zip(LENGTHS, LOSSES, strict=True))
_LOSSES = (*LOSSES, *LENGTHS, "extra_loss_db")
# For each input that can be given in place of another, the other, which is then derived or only recorded.
REPLACES = dict(zip(LOSSES, LENGTHS, strict=True)) | {one.source: one.target for one in RELATIONS if not one.is_default}


def is_numeric(variable: xr.DataArray) -> bool:
    return variable.dtype.kind in "fiu"


def is_built_in(variable: xr.DataArray) -> bool:
    """Whether it is not a user's own quantity, which may have the name of a newer built-in one."""
    return "role" not in variable.attrs


def is_grid_axis(array: xr.DataArray, name: str) -> bool:
    return name in array.dims and name in array.coords and is_numeric(array[name])


def _is_named_axis(array: xr.DataArray, name: str) -> bool:
    return name in array.dims and not is_numeric(array[name])


def _is_map_axis(array: xr.DataArray, name: str) -> bool:
    return is_grid_axis(array, name) or _is_named_axis(array, name)


def _node_axes(array: xr.DataArray) -> tuple[str, ...]:
    """The two dimensions whose labels are the nodes of one network, if there are such."""
    named = [str(dim) for dim in array.dims if _is_named_axis(array, str(dim))]
    pairs = itertools.combinations(named, 2)
    return next((two for two in pairs if {*two} == {*NODES} or {*array[two[0]].values} & {*array[two[1]].values}), ())


def derived(dataset: xr.Dataset | xr.DataArray) -> set[str]:
    """The coordinates that were replaced by another input. Legends name the input that the user gave."""
    return {twin for name, twin in REPLACES.items() if name in dataset.coords and dataset[name].notnull().all()}


def varying(dataset: xr.Dataset, dim: str) -> list[str]:
    """The coordinates, as the user gave them, that change along `dim` and no other dimension."""
    along = (name for name, coordinate in dataset.coords.items() if coordinate.dims == (dim,))
    hidden = derived(dataset)
    return [str(name) for name in along if name not in hidden and len(np.unique(dataset[name].values)) > 1]


def _best(dataset: xr.Dataset) -> list[str]:
    """The variables that hold the winning values of `best`."""
    return [name for name in map(str.strip, str(dataset.attrs.get("best", "")).split(",")) if name in dataset.data_vars]


def winners_of(sources: Sequence[Source], *, only_text: bool = False) -> list[str]:
    """The variables that hold a winning value in all the results."""
    shared = [name for name in _best(sources[0].dataset) if all(name in _best(source.dataset) for source in sources)]
    return [name for name in shared if not (only_text and is_numeric(sources[0].dataset[name]))]


def _is_input(name: str, attrs: dict[str, str]) -> bool:
    """Whether a data variable is a link parameter, which means that it was solved for."""
    return name in PARAMETERS or attrs.get("role") == "parameter"


def choose_y(sources: Sequence[Source], y: str | None) -> str:
    """The variable to draw: what was solved for, or else the key rate, the reach, or the first one stored."""
    numbers = [[str(n) for n, v in source.dataset.data_vars.items() if is_numeric(v)] for source in sources]
    if y is None:
        shared = [name for name in numbers[0] if all(name in names for names in numbers)] or numbers[0]
        first = sources[0].dataset
        shared = [name for name in shared if name not in _best(first)] or shared
        # The inputs that come with a winning label were not solved for.
        may_be_solved = first.attrs.get("study") == "solve" or not _best(first)
        inputs = [name for name in shared if may_be_solved and _is_input(name, first[name].attrs)]
        of_blocks = ["key_bits"] if first.variables.keys() & {"kept_s", "certified"} else []
        answers = [name for name in (*of_blocks, "key_rate", "reach_km", "reach_db") if name in shared]
        y = next(iter([*inputs, *answers, *shared]), "key_rate")
    for source, names in zip(sources, numbers, strict=True):
        if y in names:
            continue
        if not names:
            raise InputError(f"{source.name} holds no numbers to plot")
        if str(y) in source.dataset.variables:
            what = "an input" if y in source.dataset.coords else "text"
            raise InputError(f"{source.name}: y = {y} is {what}; choose one of {', '.join(names)}")
        raise InputError(f"{source.name}: {unknown_name('variable', str(y), names)}")
    return y


def _axis_rank(name: str, count: int) -> tuple[bool, bool, int]:
    """A sort key for candidate x axes with `count` values: long ones rank highest, and then distances and losses."""
    return count > FEW, name in _LOSSES and count > 3, count


def _coordinate_for(dataset: xr.Dataset, dim: str) -> str:
    """The coordinate that best stands for `dim`."""
    if dim in dataset.coords:
        return dim
    names = varying(dataset, dim)
    counts = {name: len(np.unique(dataset[name].values)) for name in names}
    if counts.get("name", 0) > dataset.sizes[dim] / 2 and dataset.sizes[dim] <= MOST_NAMES:
        return "name"
    numbers = [name for name in names if is_numeric(dataset[name])]
    return max(
        numbers, key=lambda name: _axis_rank(name, counts[name]), default=next((n for n in names if n in CHOICES), dim)
    )


def _fixed_axes(dataset: xr.Dataset) -> list[str]:
    """Candidates for the x axis of a result with a single point, the best first."""
    is_loss_only = "distance_km" in dataset.coords and (dataset["distance_km"] == 0).all()
    order = [*(["extra_loss_db"] if is_loss_only else []), *_LOSSES[:-1], "duration_s", "rounds"]
    order += map(str, dataset.coords)
    return [name for name in order if name in dataset.coords and dataset[name].ndim <= 1]


def choose_x(sources: Sequence[Source], y: str, x: str | None, *, for_map: bool) -> str:
    """The coordinate along the x axis, which every result must have."""
    arrays = [source.dataset[y] for source in sources]
    known = [[*map(str, a.dims), *(str(n) for n, c in a.coords.items() if c.ndim <= 1)] for a in arrays]
    if x is None:
        ranked = []
        for source, array in zip(sources, arrays, strict=True):
            for dim, size in array.sizes.items():
                name = _coordinate_for(source.dataset, str(dim))
                ranked.append(
                    ((name not in CHOICES, size > 3 and is_numeric(array[name]), *_axis_rank(name, size)), name)
                )
        options = [name for _, name in sorted(ranked, key=lambda entry: entry[0], reverse=True)]
        options = options or _fixed_axes(sources[0].dataset)
        nodes = _node_axes(arrays[0])
        is_small = math.prod(size for dim, size in arrays[0].sizes.items() if dim not in nodes) <= MOST_PANELS
        if nodes and is_small and (for_map or not is_numeric(arrays[0][options[0]])):
            options = [*nodes, *options]
        if not options:
            raise InputError(f"{sources[0].name} has no coordinate to plot {y} against")
        shared = [name for name in options if all(name in names for names in known)] or options[:1]
        x = next((name for name in shared if len(shared) > 1 and _fits(sources, y, name)), shared[0])
    for source, names in zip(sources, known, strict=True):
        if x not in names:
            listed = ", ".join(dict.fromkeys(names))
            raise InputError(f"{source.name} has no coordinate {x!r} for the x axis; choose x from {listed}")
    if len({is_numeric(array[x]) for array in arrays}) > 1:
        raise InputError(f"{x} is a number in some results and text in others; choose another x")
    return x


def other_dims(source: Source, y: str, *axes: str) -> dict[str, int]:
    """The dimensions of `y` that none of `axes` lies along, with their sizes."""
    array = source.dataset[y]
    taken = {dim for axis in axes for dim in array[axis].dims}
    return {str(dim): size for dim, size in array.sizes.items() if dim not in taken}


def second_axis(sources: Sequence[Source], y: str, x: str) -> str | None:
    """The vertical axis of a heat map, if all the results are grids over it and `x`. Numbers come before names."""
    sizes = other_dims(sources[0], y, x)
    arrays = [source.dataset[y] for source in sources]
    options = [dim for dim in sizes if all(_is_map_axis(a, dim) and _is_map_axis(a, x) for a in arrays)]
    options = [dim for dim in options if len({is_numeric(a[dim]) for a in arrays}) == 1]
    nodes = _node_axes(arrays[0])

    def rank(dim: str) -> tuple[bool, bool, bool, int]:
        return {x, dim} == {*nodes}, is_numeric(arrays[0][dim]), dim not in CHOICES, sizes[dim]

    return max(options, key=rank, default=None)


def count_slices(sources: Sequence[Source], y: str, *axes: str) -> int:
    """How many lines, or maps, the results make along `axes`."""
    return sum(math.prod(other_dims(source, y, *axes).values()) for source in sources)


def lines_fit(sources: Sequence[Source], y: str, x: str) -> bool:
    """Whether colours and dashes could tell all the lines apart."""
    sizes = [len(sources), *other_dims(sources[0], y, x).values()]
    dashes = max(size for size in (1, *sizes) if size <= MOST_DASHES)
    return count_slices(sources, y, x) <= MOST_COLOURS * dashes


def _fits(sources: Sequence[Source], y: str, x: str) -> bool:
    second = second_axis(sources, y, x)
    return lines_fit(sources, y, x) or bool(second and count_slices(sources, y, x, second) <= MOST_PANELS)


def choose_kind(sources: Sequence[Source], y: str, x: str, *, prefer_map: bool, prefer_lines: bool) -> str:
    """A heat map for two long axes or two of the user's labels, or where lines would be too many; otherwise lines."""
    second = second_axis(sources, y, x)
    if second is None:
        return "lines"
    first = sources[0].dataset
    is_long = first.sizes[second] > FEW and not prefer_lines
    is_matrix = not any(is_numeric(first[name]) or name in CHOICES for name in (x, second))
    return "heatmap" if prefer_map or is_long or is_matrix or not lines_fit(sources, y, x) else "lines"


def too_many(what: str, sources: Sequence[Source], y: str, *axes: str) -> InputError:
    """The error for more lines or maps than a figure holds, with a selection that would leave fewer."""
    message = f"{count_slices(sources, y, *axes):,} {what} are too many for one figure"
    source = max(sources, key=lambda source: count_slices([source], y, *axes))
    sizes = other_dims(source, y, *axes)
    if not sizes:
        return InputError(f"{message}; plot fewer results at once")
    listed = " × ".join(f"{size:,} {dim}" for dim, size in sizes.items())
    firsts = {dim: source.dataset[dim].values[0].item() for dim in sizes}
    examples = {dim: shown(first) if isinstance(first, float) else repr(first) for dim, first in firsts.items()}
    flags = " ".join(f"--select {dim}={value}" for dim, value in examples.items())
    keywords = ", ".join(f"{dim!r}: {value}" for dim, value in examples.items())
    return InputError(
        f"{message}: {source.name} has {listed}. Select fewer values, as with pmqkd plot {flags}, "
        f"or plot(..., select={{{keywords}}})"
    )
