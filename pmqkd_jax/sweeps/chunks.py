"""Cuts a grid into equal chunks. A chunk is one task, and one file for each variable."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Collection, Iterator, Mapping
from dataclasses import replace
from typing import NamedTuple

from pmqkd_jax.model.grid import Grid
from pmqkd_jax.model.messages import InputError

# A chunk must fit in memory, and a store must not have too many files.
MOST_CHUNK_POINTS = 4_000_000
MOST_CHUNKS = 500_000

Lengths = Mapping[str, int]  # the length of a full chunk along each dimension


class Chunk(NamedTuple):
    name: str  # its key in a Zarr array, such as c.0.3
    grid: Grid


def chunk_lengths(sizes: Mapping[str, int], most_points: int, whole: Collection[str] = ()) -> dict[str, int]:
    """The lengths of chunks of at most `most_points` points.

    Every dimension is cut into about as many pieces as the others, so that a slice at one value of any
    parameter touches only a part of the store. The dimensions `whole` are never cut, even if a chunk is then larger.
    """
    lengths = dict(sizes)
    pieces = dict.fromkeys(sizes, 1)
    while math.prod(lengths.values()) > max(most_points, math.prod(sizes[dim] for dim in whole)):
        cuttable = (dim for dim in sizes if lengths[dim] > 1 and dim not in whole)
        dim = min(cuttable, key=lambda dim: (pieces[dim], sizes[dim], dim))
        lengths[dim] = min(lengths[dim] - 1, math.ceil(sizes[dim] / (pieces[dim] + 1)))
        pieces[dim] = math.ceil(sizes[dim] / lengths[dim])
        if math.prod(pieces.values()) > MOST_CHUNKS:
            raise InputError(
                f"chunk_points = {most_points:,} cuts the grid into more than {MOST_CHUNKS:,} chunks, "
                "which is the limit; raise chunk_points"
            )
    return lengths


def count_chunks(grid: Grid, lengths: Lengths) -> int:
    return math.prod(math.ceil(size / lengths[dim]) for dim, size in grid.sizes.items())


def chunks_of(grid: Grid, lengths: Lengths, is_wanted: Callable[[str], bool]) -> Iterator[Chunk]:
    """The chunks whose names are wanted, in order. Each holds only its own part of the axes."""
    grid = replace(grid, labels={})
    counts = [math.ceil(size / lengths[dim]) for dim, size in grid.sizes.items()]
    for indices in itertools.product(*map(range, counts)):
        name = ".".join(["c", *map(str, indices)])
        if is_wanted(name):
            slices = {
                dim: slice(index * lengths[dim], (index + 1) * lengths[dim])
                for dim, index in zip(grid.sizes, indices, strict=True)
            }
            yield Chunk(name, grid.block(slices))
