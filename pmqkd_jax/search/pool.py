"""Many links searched by a fixed number of lanes, each of which takes a new link when it has finished one.

Under a plain `vmap` every lane waits for the slowest link of its batch. Here a slow link holds up one lane
only. The number of links is a value and not a shape, so one compiled search serves every size of grid.
"""

from __future__ import annotations

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array, lax

from pmqkd_jax.search import walk as walking
from pmqkd_jax.search.problem import Problem, Task
from pmqkd_jax.search.start import starting_point


class _Pool(NamedTuple):
    walks: walking.Walk
    held: Array  # the link in each lane
    taken: Array  # how many links have been handed out
    results: walking.Best


def search_all(problem: Problem, tasks: Task, count: Array, lanes: int) -> walking.Optimum:
    """Optimise the first `count` of a batch of `tasks`. What is returned for the others means nothing."""
    size = len(tasks.channel.eta_a)
    starts = jax.vmap(partial(starting_point, problem), out_axes=-1)(tasks)

    def step(pool: _Pool) -> _Pool:
        vacant = pool.walks.done
        rank = jnp.cumsum(vacant, dtype=jnp.int32)
        held = jnp.where(vacant, pool.taken + rank - 1, pool.held)
        held = jnp.where(held < count, held, size)
        task, start = jax.tree.map(lambda rows: jnp.take(rows, held, axis=-1, mode="clip"), (tasks, starts))
        walks = optax.tree.where(vacant, walking.begin(start).abandoned(held == size), pool.walks)
        walks = walking.advance(problem, task, start, walks)
        finished = jnp.where(walks.done, held, size)
        results = jax.tree.map(lambda rows, new: rows.at[..., finished].set(new, mode="drop"), pool.results, walks.best)
        return _Pool(walks, held, jnp.minimum(pool.taken + rank[-1], count), results)

    def blank(shape: jax.ShapeDtypeStruct, columns: int) -> Array:
        return jnp.zeros((*shape.shape[:-1], columns), shape.dtype)

    shapes = jax.eval_shape(walking.begin, starts)
    pool = _Pool(
        walks=jax.tree.map(partial(blank, columns=lanes), shapes).abandoned(jnp.asarray(True)),
        held=jnp.zeros(lanes, jnp.int32),
        taken=jnp.zeros((), jnp.int32),
        results=jax.tree.map(partial(blank, columns=size), shapes.best),
    )
    pool = lax.while_loop(lambda pool: (pool.taken < count) | ~pool.walks.done.all(), step, pool)
    return jax.vmap(partial(walking.optimum_of, problem), in_axes=-1)(tasks, pool.results)
