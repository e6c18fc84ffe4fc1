"""Dense BFGS for a handful of coordinates, and a trust region, as optax transformations.

Vectors have their coordinates on the first axis, and any batch on the last. Each operation is then a plain
elementwise loop over contiguous links.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from pmqkd_jax.physics.numerics import TINY, computed_once

if TYPE_CHECKING:
    import optax

# Where the function is convex the BFGS update is skipped, and H grows by this factor at each accepted step.
_GROWTH = 3.0


class BFGSState(NamedTuple):
    inverse_hessian: Array  # H, the inverse of minus the Hessian
    gain: Array  # ½·gᵀHg: the improvement that the quadratic model predicts for the full step


def dot(left: Array, right: Array | Sequence[Array]) -> Array:
    """The sum of products over the first axis, spelt out because XLA fuses that and not a reduction."""
    products = [a * b for a, b in zip(left, right, strict=True)]
    return computed_once(sum(products[1:], products[0]))


def diagonal_matrix(diagonal: Array) -> Array:
    return diagonal * np.eye(len(diagonal)).reshape(len(diagonal), len(diagonal), *(1,) * (diagonal.ndim - 1))


def scale_by_bfgs(first_guess: Array) -> optax.GradientTransformationExtraArgs:
    """Turn the gradient g of a function to be maximised into the quasi-Newton step H·g.

    H begins as `first_guess`. Each update first applies the BFGS formula to the last `step` s and its
    `gradient_change` y, old minus new (Nocedal and Wright, Numerical Optimization, chapter 6):

        H ← H + (1 + yᵀHy/sᵀy)·ssᵀ/sᵀy − (Hy·sᵀ + s·yᵀH)/sᵀy.

    The formula is skipped for y = 0. Coordinates that are not `free` are at an active bound, and do not move.
    """
    import optax  # only where a search is traced: a run from the cache is a tenth faster without it

    def init(params: Array) -> BFGSState:
        return BFGSState(first_guess, jnp.zeros_like(first_guess[0, 0]))

    def update(
        updates: Array,
        state: BFGSState,
        params: Array | None = None,
        *,
        step: Array,
        gradient_change: Array,
        free: Array,
        uphill: Array,
    ) -> tuple[Array, BFGSState]:
        predicted_step, curvature = dot(state.inverse_hessian, gradient_change), dot(step, gradient_change)
        concave = curvature > 1e-250
        weight = jnp.where(concave, 1.0, 0.0) / jnp.where(concave, curvature, 1.0)
        half = computed_once(weight * ((1 + weight * dot(gradient_change, predicted_step)) / 2 * step - predicted_step))
        growth = jnp.where(uphill & ~concave, _GROWTH, 1.0)
        inverse_hessian = computed_once(growth * state.inverse_hessian + (half[:, None] * step + step[:, None] * half))
        gradient = jnp.where(free, updates, 0.0)
        direction = jnp.where(free, dot(inverse_hessian, gradient), 0.0)
        return direction, BFGSState(inverse_hessian, dot(gradient, direction) / 2)

    return optax.GradientTransformationExtraArgs(init, update)


def clip_each_by_norm(radius: Array) -> optax.GradientTransformation:
    """`optax.clip_by_global_norm` applied to each link of a batch separately."""
    import optax

    return optax.stateless(lambda step, _: step * jnp.minimum(1.0, radius / jnp.sqrt(dot(step, step) + TINY)))
