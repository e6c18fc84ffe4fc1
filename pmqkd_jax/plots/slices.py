"""Cutting results into slices, each of which becomes a line or a heat map, and labelling them by how they differ."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import PurePath
from typing import Any

import numpy as np
import xarray as xr

from pmqkd_jax.model.common import CHANNEL, TARGETS
from pmqkd_jax.model.protocol import Choices
from pmqkd_jax.plots.layout import FEW, REPLACES, derived, is_grid_axis, is_numeric, other_dims, varying, winners_of
from pmqkd_jax.plots.sources import Source
from pmqkd_jax.plots.targets import target_label, target_name
from pmqkd_jax.plots.text import joined, user_text, value_labels, verbatim
from pmqkd_jax.protocols.register import CHOICES, PARAMETERS, PROTOCOLS, SETTINGS

RESULT = ""  # the key of the part of a label that names the result, which no dimension can have
_MOST_DIFFERENCES = 3


@dataclass
class Slice:
    """One line or heat map. `parts` holds the text of its label for each dimension in which the slices differ."""

    data: xr.Dataset
    parts: dict[str, str]
    source: Source
    is_curve: bool = True  # whether the points differ in x alone, so that a line may join them
    is_reference: bool = False  # of a ratio, so that it is 1 wherever it has key

    @property
    def label(self) -> str:
        return joined(self.parts.values())


def _row_labels(dataset: xr.Dataset, names: Sequence[str]) -> list[str]:
    columns = (value_labels(name, dataset[name].values.tolist(), dataset[name].attrs) for name in names)
    return [joined(row) for row in zip(*columns, strict=True)]


def _labels_along(dataset: xr.Dataset, dim: str) -> list[str]:
    if dim in dataset.coords:
        return _row_labels(dataset, [dim])
    names = varying(dataset, dim)
    for chosen in (["name"] if "name" in names else [], names if len(names) <= _MOST_DIFFERENCES else []):
        labels = _row_labels(dataset, chosen)
        if len(set(labels)) == dataset.sizes[dim]:
            return labels
    return [f"{verbatim(dim)} {index}" for index in range(dataset.sizes[dim])]


def _split_rows(whole: Slice, x: str) -> list[Slice]:
    """Split the rows of a table into curves if they form only a few; otherwise keep them as unconnected points."""
    data = whole.data
    if x in data.dims or not data[x].dims or not is_numeric(data[x]):
        return [whole]
    dim = str(data[x].dims[0])
    others = [name for name in varying(data, dim) if name not in (x, dim) and REPLACES.get(name) != x]
    # A name that many rows share identifies a curve. If most rows have their own name, it is ignored.
    others = [n for n in others if n != "name" or len(np.unique(data[n].values)) <= data.sizes[dim] / 2]
    if not others:
        return [whole]
    if all(len(np.unique(data[name].values)) <= FEW for name in others):
        curves = _groups(whole, dim, others)
        if len(curves) <= min(FEW, data.sizes[dim] / 3):
            return curves
    choices = [name for name in others if name in CHOICES]
    if not choices:
        return [replace(whole, is_curve=False)]
    return [piece for group in _groups(whole, dim, choices) for piece in _split_rows(group, x)]


def _groups(whole: Slice, dim: str, names: Sequence[str]) -> list[Slice]:
    """The rows that agree in all of `names`."""
    rows = list(zip(*(_row_labels(whole.data, [name]) for name in names), strict=True))
    return [
        Slice(
            whole.data.isel({dim: [row == key for row in rows]}),
            whole.parts | dict(zip(names, key, strict=True)),
            whole.source,
        )
        for key in dict.fromkeys(rows)
    ]


def _merged(slices: list[Slice], names: Sequence[str]) -> list[Slice]:
    """Merge slices with identical data that differ only in a choice or parameter which their protocol ignores."""
    keys = [key for key in dict.fromkeys(key for piece in slices for key in piece.parts) if key != "protocol"]
    is_comparison = any("protocol" in piece.parts for piece in slices)
    for key in (key for key in keys if key in CHOICES or (is_comparison and key in PARAMETERS and key not in CHANNEL)):
        groups: dict[tuple[tuple[str, str], ...], list[Slice]] = {}
        for piece in slices:
            groups.setdefault(tuple(item for item in piece.parts.items() if item[0] != key), []).append(piece)
        repeats: list[Slice] = []
        for first, *rest in groups.values():
            if rest and all(_same(first.data, other.data, names) for other in rest):
                first.data, first.parts = first.data.drop_vars(key), first.parts | {key: ""}
                repeats += rest
        slices = [piece for piece in slices if not any(piece is other for other in repeats)]
    return slices


def _same(first: xr.Dataset, second: xr.Dataset, names: Sequence[str]) -> bool:
    along = [name for name, coordinate in first.coords.items() if coordinate.ndim and name not in CHOICES]
    return all(
        first[name].variable.equals(second[name].variable)
        for name in (*names, "status", *along)
        if name in first.variables
    )


def _cut(source: Source, names: Sequence[str], axes: Mapping[str, int]) -> Iterator[Slice]:
    array = source.dataset[names[0]]
    thinned = {axis: most for axis, most in axes.items() if is_grid_axis(array, axis)}
    data = source.read(names, thinned)
    sizes = other_dims(source, names[0], *axes)
    labels = {dim: _labels_along(data, dim) for dim in sizes}
    for indices in np.ndindex(*sizes.values()):
        where = dict(zip(sizes, indices, strict=True))
        whole = Slice(data.isel(where), {dim: labels[dim][index] for dim, index in where.items()}, source)
        yield from _split_rows(whole, next(iter(axes))) if axes else [whole]


def fixed_inputs(dataset: xr.Dataset) -> dict[str, Any]:
    """The inputs that have a single value and affect the result."""
    own = [str(name) for name, coordinate in dataset.coords.items() if "role" in coordinate.attrs]
    values = {
        name: dataset[name].values.flat[0].item()
        for name in ("name", *CHOICES, *PARAMETERS, *SETTINGS, *own)
        if name in dataset.coords and len(np.unique(dataset[name].values)) == 1
    }
    is_finite = np.isfinite(dataset["rounds"].values) if "rounds" in dataset.coords else np.True_
    protocol = PROTOCOLS.get(values.get("protocol", CHOICES["protocol"].default))
    options = tuple((name, values.get(name, one.default)) for name, one in protocol.choices.items()) if protocol else ()
    irrelevant = Choices(protocol, options).irrelevant(np.unique(is_finite).tolist()) if protocol else set()
    irrelevant |= {*derived(dataset), *TARGETS}
    return {name: value for name, value in values.items() if name not in irrelevant and value == value}


def _differences(sources: Sequence[Source], axes: Mapping[str, int]) -> list[list[str]]:
    """For each result, the labels of its fixed inputs that differ or vary in another result."""
    fixed = [fixed_inputs(source.dataset) for source in sources]
    everywhere = winners_of(sources)
    best = [[name for name in winners_of([source]) if name not in everywhere] for source in sources]
    differences = [[f"best {verbatim(name.replace('_', ' '))}" for name in names] for names in best]
    for name in dict.fromkeys(name for values in fixed for name in values if name not in axes):
        having = [index for index, values in enumerate(fixed) if name in values]
        values = [fixed[index][name] for index in having]
        equivalents = {other for pair in REPLACES.items() if name in pair for other in pair} - {name}
        is_optional = any(name in protocol.optional for protocol in PROTOCOLS.values())
        is_optional = (is_optional or any(equivalents & others.keys() for others in fixed)) and len(having) < len(fixed)
        is_varied = any(name in (*source.dataset.dims, *names) for source, names in zip(sources, best, strict=True))
        if len(set(values)) > 1 or is_optional or is_varied:
            labels = value_labels(name, values, sources[having[0]].dataset[name].attrs)
            for index, label in zip(having, labels, strict=True):
                differences[index].append(label)
    targets = [target_label(source.dataset) for source in sources] if len(sources) > 1 else []
    for source, labels, target in zip(sources, differences, targets, strict=False):
        if len(set(targets)) > 1 and target and target_name(source.dataset) not in source.dataset.dims:
            labels.append(target)
    return differences


def _file_names(sources: Sequence[Source]) -> list[str]:
    short = [PurePath(source.name).name for source in sources]
    return [verbatim(name) for name in (short if len(set(short)) == len(short) else (s.name for s in sources))]


def cut(sources: Sequence[Source], names: Sequence[str], axes: Mapping[str, int]) -> list[Slice]:
    """The labelled slices of the variables `names`. `axes` maps each axis to the most values to draw along it."""
    pieces = [_merged(list(_cut(source, names, axes)), names) for source in sources]
    files = _file_names(sources)
    differences = _differences(sources, axes)
    is_long = max(map(len, differences)) > _MOST_DIFFERENCES
    for source, slices, file, labels in zip(sources, pieces, files, differences, strict=True):
        automatic = file if is_long and source.is_file else joined(labels)
        for piece in slices:
            label = automatic if source.label is None else user_text(source.label)
            piece.parts = {RESULT: joined([label, source.suffix])} | piece.parts
    if len(sources) > 1:
        uses = Counter(label for slices in pieces for label in {piece.label for piece in slices})
        for source, slices, file in zip(sources, pieces, files, strict=True):
            if source.label is None and any(uses[piece.label] > 1 or not piece.label for piece in slices):
                for piece in slices:
                    piece.parts[RESULT] = joined([piece.parts[RESULT], file])
    return [piece for slices in pieces for piece in slices]


def default_label(piece: Slice, x: str) -> str:
    """The legend entry of a line that is the only one in its figure."""
    fixed = fixed_inputs(piece.data)
    names = [name for name in ("name", "protocol", "duration_s", "rounds", "bound") if name in fixed and name != x]
    names = [name for name in names if name != "bound" or fixed[name] != CHOICES[name].default]
    return joined(value_labels(name, [fixed[name]], piece.data[name].attrs)[0] for name in names)


def target_note(sources: Sequence[Source], slices: Sequence[Slice], axes: Sequence[str]) -> str:
    """The target of `solve`, unless an axis or the labels of the slices name it."""
    if {*axes} & {*TARGETS} or all("target: " in piece.label for piece in slices):
        return ""
    return "; ".join(dict.fromkeys(filter(None, (target_label(source.dataset) for source in sources))))
