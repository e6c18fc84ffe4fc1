"""Runs a JAX function over any number of blocks, with one compiled kernel. Measured counts stay on the CPU."""

from __future__ import annotations

import functools
from dataclasses import dataclass
from typing import Any, Protocol

import jax
import numpy as np
from jax import Array
from jax.stages import Compiled

from pmqkd_jax.engine.cache import enable_cache
from pmqkd_jax.engine.compilation import compile_lowered
from pmqkd_jax.engine.devices import on_cpu
from pmqkd_jax.engine.process import traces_of
from pmqkd_jax.search.columns import for_first

_BATCH = 1024


class Batched(Protocol):
    """A hashable function of the blocks' own values as columns, what they share, and how many columns count."""

    def __call__(self, own: Any, shared: Any, count: Array, /) -> Any: ...

    def __hash__(self) -> int: ...


@dataclass(frozen=True)
class ForEachBlock:
    """The batched version of `function(own, shared)`, which takes one block. It works on so many `at_once`."""

    function: Any
    at_once: int = 32

    def __call__(self, own: Any, shared: Any, count: Array) -> Any:
        return for_first(lambda some: jax.vmap(self.function, (-1, None), -1)(some, shared), own, count, self.at_once)


@functools.lru_cache(maxsize=24)
def _compiled(function: Batched, structure: Any, shapes: tuple[jax.ShapeDtypeStruct, ...]) -> Compiled:
    def pmqkd_blocks(*arguments: Any) -> Any:  # its name marks its entries in the compilation cache as ours
        return function(*arguments)

    enable_cache()
    with traces_of(function):
        lowered = jax.jit(pmqkd_blocks).lower(*jax.tree.unflatten(structure, shapes))
    return compile_lowered(lowered, "cpu", "some")


def over_blocks(function: Batched, own: Any, shared: Any) -> Any:
    """`own` and the result are pytrees of NumPy's arrays, with the blocks along their first axis."""
    count, shared = len(jax.tree.leaves(own)[0]), jax.tree.map(np.asarray, shared)

    def batch_from(first: int) -> Any:
        size = min(_BATCH, count - first)

        def padded(values: np.ndarray) -> np.ndarray:
            columns = np.moveaxis(values[first : first + size], 0, -1)
            return np.concatenate([columns, np.repeat(columns[..., :1], _BATCH - size, -1)], -1)

        arguments = (jax.tree.map(padded, own), shared, np.int32(size))
        leaves, structure = jax.tree.flatten(arguments)
        kernel = _compiled(function, structure, tuple(jax.ShapeDtypeStruct(x.shape, x.dtype) for x in leaves))
        return jax.tree.map(lambda rows: np.moveaxis(np.asarray(rows)[..., :size], -1, 0), kernel(*arguments))

    with on_cpu():
        return jax.tree.map(lambda *parts: np.concatenate(parts), *map(batch_from, range(0, count, _BATCH)))
