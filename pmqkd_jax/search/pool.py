"""Many links searched by a fixed number of lanes, each of which takes a new link when it has finished one.

Under a plain `vmap` every lane waits for the slowest link of its batch. Here a slow link holds up one lane
only. The number of links is a value and not a shape, so one compiled search serves every size of grid.
"""

from __future__ import annotations

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array, lax

from pmqkd_jax.search import walk as walking
from pmqkd_jax.search.problem import Problem, Task
from pmqkd_jax.search.start import starting_point

# Fetching links costs about as much as a step, and a finished lane idles until the next fetch.
_STEPS_BETWEEN_FETCHES = 3


class _Pool(NamedTuple):
    walks: walking.Walk
    held: Array  # the link in each lane
    taken: Array  # how many links have been handed out
    results: Array


def _pack(tree: Any) -> Array:
    return jnp.stack(jax.tree.leaves(tree))


def _unpack(rows: Array, like: Any) -> Any:
    return jax.tree.structure(like).unflatten(list(rows))


def search_all(problem: Problem, tasks: Task, count: Array, lanes: int) -> walking.Optimum:
    """Optimise the first `count` of a batch of `tasks`. What is returned for the others means nothing."""
    size = len(tasks.channel.eta_a)
    inputs = (tasks, jax.vmap(partial(starting_point, problem))(tasks))
    queue = _pack(inputs)
    advance = jax.vmap(partial(walking.advance, problem))

    def run(pool: _Pool) -> _Pool:
        vacant = pool.walks.done
        rank = jnp.cumsum(vacant, dtype=jnp.int32)
        held = jnp.where(vacant, pool.taken + rank - 1, pool.held)
        held = jnp.where(held < count, held, size)
        task, start = _unpack(jnp.take(queue, held, axis=1, mode="clip"), inputs)
        walks = optax.tree.where(vacant, walking.begin(start).abandoned(held == size), pool.walks)
        walks = lax.fori_loop(0, _STEPS_BETWEEN_FETCHES, lambda _, walks: advance(task, start.softness, walks), walks)
        results = pool.results.at[jnp.where(walks.done, held, size)].set(_pack(walks.best).T, mode="drop")
        return _Pool(walks, held, jnp.minimum(pool.taken + rank[-1], count), results)

    idle = walking.begin(jax.tree.map(lambda row: row[:lanes], inputs[1])).abandoned(jnp.asarray(True))
    pool = _Pool(
        walks=idle,
        held=jnp.zeros(lanes, jnp.int32),
        taken=jnp.zeros((), jnp.int32),
        results=jnp.zeros((size, len(jax.tree.leaves(idle.best)))),
    )
    pool = lax.while_loop(lambda pool: (pool.taken < count) | ~pool.walks.done.all(), run, pool)
    return jax.vmap(partial(walking.optimum_of, problem))(tasks, _unpack(pool.results.T, idle.best))
