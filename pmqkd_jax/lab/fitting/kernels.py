"""The traced part of a fit: a coarse scan, the package's local optimisation, and the slopes at a point."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from pmqkd_jax.objectives.likelihood import Observed, Outcomes, outcomes, sum_of_parts
from pmqkd_jax.physics.rate import Fields
from pmqkd_jax.search.pool import climb_all, queue_of
from pmqkd_jax.search.trust_region import Climb, Slope, Start

_SWEEPS = 2
_LANES = 16
_MOST_EVALUATIONS = 15  # after these, the curvature is better worked out anew
_TOLERANCE = 1e-8  # of the logarithm of the likelihood


class Block(NamedTuple):
    observed: Observed
    settings: Fields


class Slopes(NamedTuple):
    outcomes: Outcomes
    gradient: Array  # of the logarithm of the likelihood
    jacobian: Array  # of the expected outcomes, with a column for each parameter


@dataclass(frozen=True)
class _OfModel:
    model: Any
    free: tuple[str, ...]

    def outcomes(self, values: Array, block: Block, link: Fields) -> Outcomes:
        given = Fields(link, **dict(zip(self.free, values, strict=True)), rounds=block.observed.rounds)
        return outcomes(self.model(given, block.settings, block.observed.seen), block.observed)

    def log_likelihood(self, values: Array, block: Block, link: Fields) -> Array:
        return -self.outcomes(values, block, link).deviances.sum() / 2


class Scan(_OfModel):
    """For one block, sets each parameter in turn to the best of its row of a grid."""

    def __call__(self, own: tuple[Block, Array], shared: tuple[Fields, Array]) -> Array:
        (block, start), (link, grid) = own, shared

        def improve(step: Array, values: Array) -> Array:
            index = step % len(values)
            tried = jax.vmap(lambda value: values.at[index].set(value))(jnp.append(values[index], grid[index]))
            heights = jax.vmap(lambda values: self.log_likelihood(values, block, link))(tried)
            return tried[jnp.nan_to_num(heights, nan=-jnp.inf).argmax()]

        return lax.fori_loop(0, _SWEEPS * len(start), improve, start)


class SlopesAt(_OfModel):
    """For one block. The derivatives are taken forwards, so that a NaN in a branch that is not taken does no harm."""

    def __call__(self, own: tuple[Block, Array], link: Fields) -> Slopes:
        def twice(values: Array) -> tuple[Outcomes, Outcomes]:
            found = self.outcomes(values, block, link)
            return found, found

        block, values = own
        slopes, found = jax.jacfwd(twice, has_aux=True)(values)
        wholes = block.observed.wholes
        # The numbers of trials count as given, also where a model has its own.
        of_counts = slopes.expected[: len(wholes)]
        jacobian = jnp.concatenate([of_counts, -sum_of_parts(of_counts, wholes)])
        return Slopes(found, -slopes.deviances.sum(axis=0) / 2, jacobian)


class Climbs(_OfModel):
    """For a batch of blocks, the steps x that lead to the best values origin + unit·x."""

    def __call__(self, own: tuple[tuple[Block, Array, Array], Start], link: Fields, count: Array) -> Array:
        def slope(task: tuple[Block, Array, Array], point: Array) -> Slope:
            def twice(point: Array) -> tuple[Array, Array]:
                height = self.log_likelihood(origin + unit * point, block, link)
                return height, height

            block, origin, unit = task
            gradient, height = jax.jacfwd(twice, has_aux=True)(point)
            return Slope(height, jnp.ones_like(height), gradient)

        def outcome(climb: Climb) -> tuple[Array, Array]:
            converged = climb.bfgs.gain <= _TOLERANCE + 1e-14 * jnp.abs(climb.margin)
            return converged | climb.is_broken | (climb.evaluations >= _MOST_EVALUATIONS), converged

        return climb_all(jax.vmap(slope, -1, -1), outcome, queue_of(own, count), _LANES).point
