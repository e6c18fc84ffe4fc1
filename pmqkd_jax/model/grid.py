"""A lazy grid of links: it stores only its axes, and computes any range of points from them on demand."""

from __future__ import annotations

import math
from collections.abc import Collection, Iterable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Indices = NDArray[np.intp]
Mask = NDArray[np.bool_]
# Flat arrays by name, with one entry per link. A 0-d array is shared by all the links.
Points = dict[str, np.ndarray]


class Variable(NamedTuple):
    dims: tuple[str, ...]
    values: np.ndarray


@dataclass(frozen=True)
class Grid:
    sizes: dict[str, int]
    inputs: dict[str, Variable]  # link parameters, given settings, the target, and choices with several options
    labels: dict[str, Variable] = field(default_factory=dict)  # names, and users' own coordinates
    # Each point's index along some dimensions. They come with its inputs, so that `best` can look up its candidates.
    positions: dict[str, Variable] = field(default_factory=dict)

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(self.sizes.values())

    @property
    def count(self) -> int:
        return math.prod(self.shape)

    def points(self, start: int, stop: int) -> Points:
        """The inputs of the points from `start` to `stop`, counted with the last dimension fastest."""
        if len(self.sizes) != 1:
            return self.points_at(np.arange(start, stop))
        part = self.block(dict.fromkeys(self.sizes, slice(start, stop)))  # a list of points needs no copy
        variables = part.inputs | part.positions
        return {name: np.broadcast_to(values, values.shape) for name, (_, values) in variables.items()}  # read-only

    def points_at(self, places: Indices) -> Points:
        """The inputs of the points at these indices of the flattened grid."""
        indices = np.unravel_index(places, self.shape) if self.sizes else ()
        along = dict(zip(self.sizes, indices, strict=True))
        return {
            name: values[tuple(along[dim] for dim in dims)] if dims else values
            for name, (dims, values) in (self.inputs | self.positions).items()
        }

    def runs(self, length: int) -> Iterator[tuple[slice, Points]]:
        """All points in chunks of at most `length`, each with its slice of the flattened grid."""
        number = math.ceil(self.count / length)
        for index in range(number):
            start, stop = self.count * index // number, self.count * (index + 1) // number
            yield slice(start, stop), self.points(start, stop)

    def block(self, slices: Mapping[str, slice]) -> Grid:
        """The part of the grid within `slices`; dimensions that it does not name are kept whole."""

        def cut(variables: dict[str, Variable]) -> dict[str, Variable]:
            return {
                name: Variable(dims, values[tuple(slices.get(dim, slice(None)) for dim in dims)] if dims else values)
                for name, (dims, values) in variables.items()
            }

        sizes = {dim: len(range(size)[slices.get(dim, slice(None))]) for dim, size in self.sizes.items()}
        return Grid(sizes, cut(self.inputs), cut(self.labels), cut(self.positions))

    def aligned(self, names: Iterable[str]) -> Points:
        """The inputs among `names`, each with an axis for every dimension, so that they broadcast."""
        aligned = {}
        for name, (dims, values) in self.only(names).inputs.items():
            ordered = values.transpose([dims.index(dim) for dim in self.sizes if dim in dims])
            aligned[name] = ordered.reshape([size if dim in dims else 1 for dim, size in self.sizes.items()])
        return aligned

    def without(self, names: Collection[str]) -> Grid:
        """The same dimensions, with fewer inputs."""
        return replace(self, inputs={name: self.inputs[name] for name in self.inputs if name not in names})

    def only(self, names: Iterable[str]) -> Grid:
        """The smaller grid that the inputs among `names` span."""
        inputs = {name: self.inputs[name] for name in names if name in self.inputs}
        used = {dim for variable in inputs.values() for dim in variable.dims}
        return Grid({dim: size for dim, size in self.sizes.items() if dim in used}, inputs)


def subset(points: Points, which: Mask | Indices | slice) -> Points:
    """The links that the mask or indices `which` pick."""
    return {name: values[which] if values.ndim else values for name, values in points.items()}
