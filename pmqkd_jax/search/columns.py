"""Batched pytrees, whose leaves hold one problem per column (last axis): gathering columns, and mapping over some."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from pmqkd_jax.physics.numerics import Tree, select

Output = TypeVar("Output")


def width(tree: object) -> int:
    return jax.tree.leaves(tree)[0].shape[-1]


def zero_columns(like: Tree, size: int) -> Tree:
    return jax.tree.map(lambda rows: jnp.zeros((*rows.shape[:-1], size), rows.dtype), like)


def entries(table: Array, rows: np.ndarray, which: Array) -> Array:
    """`table[rows][..., which]` as a flat gather. Otherwise XLA fetches and transposes whole columns for each use."""
    row_offsets = (table.shape[1] * rows).astype(np.int32).reshape(-1, *(1,) * which.ndim)
    return jnp.take(table.ravel(), (row_offsets + which).ravel(), mode="clip").reshape(*rows.shape, *which.shape)


def columns(tree: Tree, which: Array) -> Tree:
    """The columns with the indices `which`. An index past the end gives arbitrary values."""

    def of_leaf(leaf: Array) -> Array:
        table = leaf.reshape(-1, leaf.shape[-1])
        return entries(table, np.arange(len(table)).reshape(leaf.shape[:-1]), which)

    return jax.tree.map(of_leaf, tree)


def for_first(function: Callable[[Tree], Output], inputs: Tree, count: Array, block: int) -> Output:
    """Apply `function` to the first `count` columns, `block` at a time. Later blocks are skipped, and get zeros."""
    size = width(inputs)
    block = min(block, size)

    @jax.jit  # traced once, for its shapes and for the loop
    def from_column(first: Array) -> Output:
        return function(jax.tree.map(lambda rows: lax.dynamic_slice_in_dim(rows, first, block, -1), inputs))

    def fill(state: tuple[Array, Output]) -> tuple[Array, Output]:
        first, outputs = state
        put = partial(lax.dynamic_update_slice_in_dim, start_index=first, axis=-1)
        return first + block, jax.tree.map(put, outputs, from_column(first))

    first = jnp.zeros((), jnp.uint32)
    outputs = zero_columns(jax.eval_shape(from_column, first), size)
    return lax.while_loop(lambda state: state[0] < count, fill, (first, outputs))[1]


def for_selected(function: Callable[[Tree], Output], inputs: Tree, wanted: Array, block: int) -> Output:
    """Apply `function` to the columns where `wanted` holds, `block` at a time. The others get zeros."""
    order = jnp.nonzero(wanted, size=len(wanted), fill_value=len(wanted))[0]
    packed = for_first(lambda which: function(columns(inputs, which)), order, wanted.sum(), block)
    return select(wanted, columns(packed, jnp.cumsum(wanted) - 1), zero_columns(packed, len(wanted)))
