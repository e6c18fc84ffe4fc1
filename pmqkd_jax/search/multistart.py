"""Global maximisation of a black-box function, by rounds of sampling and local optimisation.

A round starts local optimisations from the best point so far, from its integer neighbours, from other local maxima on
the coordinate lines through it, from samples around it, and at first from samples of the whole box. Rounds go on until
one brings no improvement.

Near the maximum distance, the region with key is too small for sampling to find. If no key is found, a continuation
method takes over. The link is relaxed (less loss and noise, more rounds) until it has key, and each round then removes
as much of the relaxation as the last optimum tolerates. No key is reported only if the continuation stops before it
reaches the real link.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Generic, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from pmqkd_jax.physics.numerics import select
from pmqkd_jax.physics.rate import NO_PRIVACY
from pmqkd_jax.search import trust_region
from pmqkd_jax.search.columns import columns, for_selected
from pmqkd_jax.search.pool import LocalOptimum, Queue, Task, climb_all
from pmqkd_jax.search.proposals import CANDIDATES, COORDINATE_BOUNDS, SAMPLE_SETS, Proposals, Proposer
from pmqkd_jax.search.quasi_newton import diagonal_matrix
from pmqkd_jax.search.trust_region import Climb, Slope, Start

_MOST_ROUNDS = 60
_KEYLESS_EVALUATIONS = 80  # the limit for one local optimisation while it has no key
LEAST_IMPROVEMENT = 1e-9  # a round that improves the rate by less than this fraction counts as no improvement
LEAST_KEYLESS_IMPROVEMENT = 1e-2  # the same for the margin, where there is no key
_DIFFERENCE_STEP = 1e-6
# The fractions of the current relaxation that are tried for the next round.
_RELAXATION_FACTORS = np.concatenate([[0.0], 1 / (1 + np.exp(-np.linspace(-7, 7, CANDIDATES - 1)))])
# The optimum of a relaxed link spends almost nothing on parameter estimation, and so loses its key quickly on a harder
# link. Copies of it nearer the middle of the box are tried too, with the coordinates scaled by these factors.
_SHRINK_FACTORS = np.array([1.0, 0.85, 0.6, 0.35])


class Landscape(NamedTuple, Generic[Task]):
    """The problem to maximise. A task is a pytree with one link per column."""

    function: Callable[[Task, Array], tuple[Array, Array]]  # maps a task and points to margins and scales
    relaxed: Callable[[Task, Array], Task]  # maps links to their task, at a relaxation from 0 (none) to 1
    spans: tuple[int, ...]  # the width of each integer coordinate's range, and 0 for a continuous one


class _Search(NamedTuple):
    point: Array  # the best at this relaxation
    value: Array
    is_optimum: Array  # the local optimisation that found it converged
    relaxation: Array
    rounds: Array  # completed at this relaxation
    sample_set: Array  # the index of the next set of Sobol points
    is_defined: Array  # the real link's rate is a number at some point
    done: Array
    converged: Array


def _objective_values(landscape: Landscape[Task], task: Task, points: Array) -> Array:
    """The objective values at `points`, whose last axes broadcast with the task's; −inf where undefined."""
    shape = points.shape[1:]
    flat = jax.tree.map(lambda rows: jnp.broadcast_to(rows, shape).ravel(), task)
    values = trust_region.objective_value(*landscape.function(flat, points.reshape(len(points), -1)))
    return jnp.where(jnp.isnan(values), -jnp.inf, values).reshape(shape)


def forward_slope(
    function: Callable[[Array], tuple[Array, Array]], spans: tuple[int, ...], point: Array, *, mends: bool = True
) -> Slope:
    """Forward-mode differentiation, since a NaN in a branch that `where` discards would spoil a reverse gradient.

    If it `mends`, derivatives that are NaN all the same are taken by differences.
    """
    continuous = np.flatnonzero(np.array(spans) == 0)
    directions = jnp.broadcast_to(np.eye(len(point))[continuous, :, None], (len(continuous), *point.shape))
    differentiate = jax.vmap(lambda along: jax.jvp(function, (point,), (along,)), out_axes=(None, 0))
    (margin, scale), changes = differentiate(directions)
    weight = trust_region.weight_of_scale(margin, scale)
    exact = changes[0] + weight * changes[1]

    def by_differences() -> Array:
        """Central differences where the derivative is NaN but the value is not, as for √x or x·ln x at x = 0."""
        margins, scales = jax.vmap(function)(point + _DIFFERENCE_STEP * jnp.concatenate([directions, -directions]))
        ahead, behind = jnp.split(margins + weight * scales, 2)
        return jnp.where(jnp.isfinite(exact), exact, (ahead - behind) / (2 * _DIFFERENCE_STEP))

    is_broken = (jnp.isfinite(margin) & ~jnp.isfinite(exact)).any()
    partials = lax.cond(is_broken, by_differences, lambda: exact) if mends else exact
    return Slope(margin, scale, jnp.zeros_like(point).at[continuous].set(partials))


def outcome(climb: Climb) -> tuple[Array, Array]:
    """Whether a local optimisation from an arbitrary start has ended, and whether it has converged."""
    size, has_key = jnp.minimum(jnp.abs(climb.margin), 1.0), climb.margin > 0
    broken, stalled = climb.is_broken, climb.radius < trust_region.SMALLEST_RADIUS
    tolerance = jnp.where(has_key | (climb.evaluations == 1), trust_region.CAUTIOUS_TOLERANCE, 1e-6)
    is_optimum = climb.gain <= tolerance * size + 1e-16
    # A stall is put down to rounding noise if BFGS predicts almost no improvement. The next round restarts and checks.
    is_optimum |= stalled & (climb.bfgs.gain <= LEAST_IMPROVEMENT * size + 1e-13)
    on_bound = (climb.point <= COORDINATE_BOUNDS[0]) | (climb.point >= COORDINATE_BOUNDS[1])
    is_cut_off = (on_bound & (jnp.abs(climb.gradient) > 1e-7 * size)).any(0)  # the optimum lies outside the box
    most = jnp.where(has_key, trust_region.MOST_EVALUATIONS, _KEYLESS_EVALUATIONS)
    return is_optimum | broken | stalled | (climb.evaluations >= most), is_optimum & ~broken & ~is_cut_off


def _local_optima(
    landscape: Landscape[Task], task: Task, starts: tuple[Array, ...], wanted: Array, lanes: int
) -> LocalOptimum:
    """Optimise locally from the `wanted` starts. The others get the value −inf.

    `starts` holds the points and their lower and upper bounds, each indexed by coordinate, start and link.
    """
    which = jnp.nonzero(wanted.ravel(), size=wanted.size, fill_value=wanted.size)[0]
    flat = [rows.reshape(len(rows), -1) for rows in starts]

    def inputs(index: Array) -> tuple[Task, Start]:
        place = columns(which, index)
        point, low, high = columns(flat, place)
        return columns(task, place % wanted.shape[1]), Start(point, diagonal_matrix(jnp.ones_like(point)), low, high)

    def slope(task: Task, point: Array) -> Slope:
        return forward_slope(partial(landscape.function, task), landscape.spans, point)

    queue = Queue(inputs, wanted.sum(dtype=jnp.int32), wanted.size)
    optima = climb_all(slope, outcome, queue, lanes)
    optima = columns(optima, (jnp.cumsum(wanted.ravel()) - 1).reshape(wanted.shape))
    return optima._replace(height=jnp.where(wanted & ~jnp.isnan(optima.height), optima.height, -jnp.inf))


def _after_round(
    search: _Search,
    optima: LocalOptimum,
    proposals: Proposals,
    next_relaxation: Callable[[Array, Array], tuple[Array, Array]],
) -> _Search:
    """Keep the best of a round's optima, and decide whether to stop, to go on, or to change the relaxation."""
    winner = optima.height.argmax(axis=0)
    point, value = jnp.take_along_axis(optima.point, winner[None, None], axis=1)[:, 0], optima.height.max(axis=0)
    has_key, is_real, rounds = value > 0, search.relaxation == 0, search.rounds + 1
    threshold = jnp.where(has_key, LEAST_IMPROVEMENT * value, LEAST_KEYLESS_IMPROVEMENT * jnp.minimum(-value, 1.0))
    improved = value > search.value + threshold
    # A run with a fixed coordinate confirms convergence only if the round brought no improvement.
    confirms = optima.converged & (optima.height >= value - threshold) & ~(proposals.fixed.any(axis=0) & improved)
    is_optimum = confirms.any(axis=0)

    was_polished = is_optimum | (~search.is_optimum & (search.value > 0))
    finished = has_key & is_real & ~improved & was_polished & (search.sample_set >= SAMPLE_SETS - 1)
    # Where nothing is private the margin only leads towards sending nothing, so it is better to relax the link.
    is_promising = jnp.where(is_real, improved & (value > NO_PRIVACY), improved | (rounds < 2))
    exhausted = ~has_key & ~is_promising
    continuing = has_key & ~is_real & ~search.done
    otherwise = jnp.where(exhausted & is_real, 1.0, search.relaxation), point
    relaxation, point = select(continuing, next_relaxation(point, continuing), otherwise)
    no_key = (exhausted & ~is_real) | (continuing & (relaxation == search.relaxation))
    moved = relaxation != search.relaxation
    return _Search(
        point=point,
        value=jnp.where(moved, -jnp.inf, value),
        is_optimum=is_optimum | moved,
        relaxation=relaxation,
        rounds=jnp.where(moved, 0, rounds),
        # Sample the box again for the fully relaxed link, and for the real one once it is known to have key.
        sample_set=jnp.where(
            moved, jnp.where((relaxation == 0) | (relaxation == 1), SAMPLE_SETS - 2, SAMPLE_SETS), search.sample_set + 1
        ),
        is_defined=search.is_defined | (is_real & (value > -jnp.inf)),
        done=finished | no_key,
        converged=no_key | (finished & is_optimum & proposals.is_smooth),
    )


def maximise(
    landscape: Landscape[Task], links: Task, low: Array, high: Array, count: Array, lanes: int
) -> LocalOptimum:
    """The best point of each of the first `count` links, in its box. Its value is the rate, 0, or NaN if undefined."""
    proposer, size = Proposer(landscape.spans), low.shape[1]
    block = max(1, lanes // 256)
    is_integer = proposer.is_integer[:, None, None]

    def propose(inputs: tuple[Task, _Search, Array, Array]) -> Proposals:
        task, search, low, high = inputs
        candidates = proposer.candidates(search.point, low, high, search.sample_set)
        is_stuck = ~search.is_optimum & (search.value > 0)
        values = _objective_values(landscape, task, candidates)
        return proposer.best_starts(candidates, values, search.point, search.value, is_stuck)

    def least_relaxation(inputs: tuple[Task, Array, Array, Array, Array]) -> tuple[Array, Array]:
        """The smallest relaxation at which this optimum, or a scaled copy of it, still has key; and that point."""
        links, point, relaxation, low, high = inputs
        factors = np.where(is_integer, 1.0, _SHRINK_FACTORS[:, None])
        starts = jnp.clip(factors * point[:, None], low[:, None], high[:, None])
        relaxations = _RELAXATION_FACTORS[:, None] * relaxation
        points = jnp.broadcast_to(starts[:, :, None], (*starts.shape[:2], *relaxations.shape))
        values = _objective_values(landscape, landscape.relaxed(links, relaxations), points)
        with_key = jnp.where(values > 0, relaxations, relaxation).min(axis=1)
        return with_key.min(axis=0), jnp.take_along_axis(starts, with_key.argmin(axis=0)[None, None], axis=1)[:, 0]

    def run_round(state: tuple[_Search, Array]) -> tuple[_Search, Array]:
        search, completed = state
        task = landscape.relaxed(links, search.relaxation)
        # During the continuation the optimum moves little, so no sampling is needed.
        scanning = ~search.done & ((search.relaxation == 0) | (search.relaxation == 1))
        scanned = for_selected(propose, (task, search, low, high), scanning, block)
        proposals = proposer.with_neighbours(scanned, search.point, low, high, search.sample_set < SAMPLE_SETS)
        fixed = proposals.fixed | is_integer
        box = (jnp.where(fixed, proposals.points, side[:, None]) for side in (low, high))
        optima = _local_optima(
            landscape, task, (proposals.points, *box), proposals.is_wanted & ~search.done, max(32, lanes // 4)
        )

        def next_relaxation(point: Array, wanted: Array) -> tuple[Array, Array]:
            return for_selected(least_relaxation, (links, point, search.relaxation, low, high), wanted, block)

        return select(search.done, search, _after_round(search, optima, proposals, next_relaxation)), completed + 1

    def is_unfinished(state: tuple[_Search, Array]) -> Array:
        return ~state[0].done.all() & (state[1] < _MOST_ROUNDS)

    zero, no = jnp.zeros(size), jnp.zeros(size, bool)
    start = jnp.where(is_integer[:, 0], low, jnp.clip(0.0, low, high))
    none, padding = jnp.zeros(size, int), jnp.arange(size) >= count
    search = _Search(start, zero - jnp.inf, ~no, zero, none, none, is_defined=no, done=padding, converged=no)
    search, _ = lax.while_loop(is_unfinished, run_round, (search, jnp.array(0)))
    rate = jnp.where(search.relaxation == 0, jnp.maximum(search.value, 0.0), 0.0)
    return LocalOptimum(search.point, jnp.where(search.is_defined, rate, jnp.nan), search.converged)
