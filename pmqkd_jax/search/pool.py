"""Runs many searches on a fixed number of batch slots, or lanes. A lane takes the next search when its own ends.

Under a plain `vmap` every lane waits for the slowest of its batch. Here a slow search holds up one lane only. The
number of searches is a value and not a shape, so one compiled pool serves every size of grid.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any, Generic, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from pmqkd_jax.physics.numerics import select
from pmqkd_jax.search import trust_region
from pmqkd_jax.search.columns import columns, width, zero_columns
from pmqkd_jax.search.trust_region import Climb, Slope, Start

# A GPU synchronises with the host before each iteration of a while loop, so there an iteration takes this many steps.
STEPS_A_WAIT = 8

Inputs = TypeVar("Inputs")
Task = TypeVar("Task")


class Queue(NamedTuple, Generic[Inputs]):
    """The searches that wait for a lane."""

    inputs: Callable[[Array], Inputs]  # looks up the inputs of searches by their indices
    length: Array
    capacity: int  # the most that `length` can be


def queue_of(inputs: Inputs, length: Array) -> Queue[Inputs]:
    """The first `length` columns of `inputs`."""
    return Queue(partial(columns, inputs), length, width(inputs))


class _Pool(NamedTuple):
    states: Any  # the caller's own type: see `run_pool`
    assigned: Array  # the index of the search in each lane
    started: Array  # how many searches have been started
    results: Any


def _steps_a_pass() -> int | Array:
    return lax.platform_dependent(cpu=lambda: 1, default=lambda: STEPS_A_WAIT)


def run_pool(
    begin: Callable[[Inputs], Any], advance: Callable[[Inputs, Any], Any], queue: Queue[Inputs], lanes: int
) -> Any:
    """Run every search in the `queue`, and return the `best` of each. Columns past its length are arbitrary.

    `begin(inputs)` gives the initial states of some searches, one per column, and `advance(inputs, states)` takes one
    step of each. A state has `done`, `best`, and `abandoned(when)`, which marks it as done where `when` holds.
    """
    count, size = queue.length, queue.capacity

    @jax.named_scope("search_step")
    def step(_: Array, pool: _Pool) -> _Pool:
        vacant = pool.states.done
        rank = jnp.cumsum(vacant, dtype=jnp.int32)
        assigned = jnp.where(vacant, pool.started + rank - 1, pool.assigned)
        assigned = jnp.where(assigned < count, assigned, size)
        inputs = queue.inputs(jnp.minimum(assigned, count - 1))
        states = advance(inputs, select(vacant, begin(inputs).abandoned(assigned == size), pool.states))
        finished = jnp.where(states.done, assigned, size)
        results = jax.tree.map(
            lambda rows, new: rows.at[..., finished].set(new, mode="drop"), pool.results, states.best
        )
        return _Pool(states, assigned, jnp.minimum(pool.started + rank[-1], count), results)

    def steps(pool: _Pool) -> _Pool:
        return lax.fori_loop(0, _steps_a_pass(), step, pool)

    assigned = jnp.zeros(lanes, jnp.int32)
    states = zero_columns(jax.eval_shape(lambda: begin(queue.inputs(assigned))), lanes)
    pool = _Pool(states.abandoned(jnp.asarray(True)), assigned, assigned[0], zero_columns(states.best, size))
    return lax.while_loop(lambda pool: (pool.started < count) | ~pool.states.done.all(), steps, pool).results


class LocalOptimum(NamedTuple):
    """The result of a local optimisation."""

    point: Array
    height: Array  # the objective value
    converged: Array


class _ClimbState(NamedTuple):
    climb: Climb
    done: Array
    converged: Array

    @property
    def best(self) -> LocalOptimum:
        return LocalOptimum(self.climb.point, self.climb.height, self.converged)

    def abandoned(self, when: Array) -> _ClimbState:
        return self._replace(done=self.done | when)


def climb_all(
    slope: Callable[[Task, Array], Slope],
    outcome: Callable[[Climb], tuple[Array, Array]],
    queue: Queue[tuple[Task, Start]],
    lanes: int,
) -> LocalOptimum:
    """Run a local optimisation for each task and `Start` in the `queue`.

    `slope(task, point)` evaluates the objective. `outcome` says whether an optimisation has ended, and has converged.
    """

    def begin(inputs: tuple[Task, Start]) -> _ClimbState:
        climb = trust_region.begin(inputs[1])
        return _ClimbState(climb, *jnp.zeros((2, *climb.margin.shape), bool))

    def advance(inputs: tuple[Task, Start], state: _ClimbState) -> _ClimbState:
        task, start = inputs
        climb = trust_region.advance(start, state.climb, slope(task, state.climb.trial))
        ended, converged = outcome(climb)
        return _ClimbState(climb, state.done | ended, converged)

    return run_pool(begin, advance, queue, lanes)
