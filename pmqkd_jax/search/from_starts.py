"""Multistart maximisation from a few fixed starting points, which are known to lead to the global maximum."""

from __future__ import annotations

from collections.abc import Callable
from typing import Generic, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from pmqkd_jax.search import trust_region
from pmqkd_jax.search.columns import columns, width
from pmqkd_jax.search.multistart import LEAST_IMPROVEMENT, LEAST_KEYLESS_IMPROVEMENT, outcome
from pmqkd_jax.search.pool import LocalOptimum, Queue, Task, climb_all
from pmqkd_jax.search.quasi_newton import diagonal_matrix

_INVERSE_HESSIAN = 5.0  # typical of a key rate in these coordinates
# A rival is a second local maximum whose value, relative to the best, lies in this range: close, but not the same.
_RIVAL_RANGE = (0.9, 1 - 1e-7)


class Starts(NamedTuple, Generic[Task]):
    number: int  # for each link
    at: Callable[[Task, Array], Array]  # the points for some links, and the index of a start for each
    box: Callable[[Task], tuple[Array | float, Array | float]]


def best_of_starts(
    slope: Callable[[Task, Array], trust_region.Slope], links: Task, starts: Starts[Task], count: Array, lanes: int
) -> tuple[LocalOptimum, Array]:
    """For each of the first `count` links, the best local optimum from `starts`, and the point of its rival or NaN.

    `slope(links, point)` evaluates the objective.
    """
    size, start_count = width(links), starts.number

    def inputs(index: Array) -> tuple[Task, trust_region.Start]:
        link = columns(links, index // start_count)
        box = starts.box(link)
        point = jnp.clip(starts.at(link, index % start_count), *box)
        inverse_hessian = diagonal_matrix(jnp.full_like(point, _INVERSE_HESSIAN))
        return link, trust_region.Start(point, inverse_hessian, *box)

    optima = climb_all(slope, outcome, Queue(inputs, count * start_count, size * start_count), lanes)
    point, value, converged = jax.tree.map(lambda rows: rows.reshape(*rows.shape[:-1], size, start_count), optima)

    def best_point(values: Array) -> Array:
        return jnp.take_along_axis(point, values.argmax(axis=1)[None, :, None], axis=2)[..., 0]

    value = jnp.where(jnp.isnan(value), -jnp.inf, value)
    best = value.max(axis=1, keepdims=True)
    confirms = converged & (value >= best - LEAST_IMPROVEMENT * jnp.abs(best))
    is_optimum = (confirms | (best < -LEAST_KEYLESS_IMPROVEMENT)).any(axis=1)
    is_optimum &= jnp.isfinite(best[:, 0])
    is_rival = (value > _RIVAL_RANGE[0] * best) & (value < _RIVAL_RANGE[1] * best)
    rival = jnp.where(is_rival.any(axis=1), best_point(jnp.where(is_rival, value, 0.0)), jnp.nan)
    return LocalOptimum(best_point(value), best[:, 0], is_optimum), rival
