"""Dense BFGS for a handful of coordinates, and a trust region, as optax transformations.

Vectors have their coordinates on the first axis, and any batch on the last. Each operation is then a plain
elementwise loop over contiguous links.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import optax
from jax import Array

from pmqkd_jax.rates.numerics import TINY, computed_once

# Along a convex stretch there is no curvature to learn, so the steps grow by this factor until there is.
_GROWTH = 3.0


class BFGSState(NamedTuple):
    softness: Array  # H, the inverse of minus the Hessian
    gain: Array  # ½·gᵀHg: what the quadratic model expects of the full step


def dot(left: Array, right: Array) -> Array:
    """The sum of products over the first axis, spelt out because XLA fuses that and not a reduction."""
    products = [a * b for a, b in zip(left, right, strict=True)]
    return computed_once(sum(products[1:], products[0]))


def scale_by_bfgs(diagonal: Array) -> optax.GradientTransformationExtraArgs:
    """Turn the gradient g of a function to be maximised into the quasi-Newton step H·g.

    H begins as `diagonal`. Each update first learns from a `step` s and the `fall` y of the gradient along it
    (Nocedal and Wright, Numerical Optimization, chapter 6):

        H ← H + (1 + yᵀHy/sᵀy)·ssᵀ/sᵀy − (Hy·sᵀ + s·yᵀH)/sᵀy.

    A fall of zero teaches nothing. Coordinates that are not `free` rest on a bound, and take no part.
    """

    def init(params: Any) -> BFGSState:
        identity = np.eye(len(diagonal)).reshape(len(diagonal), len(diagonal), *(1,) * (diagonal.ndim - 1))
        return BFGSState(diagonal * identity, jnp.zeros_like(diagonal[0]))

    def update(
        updates: Array,
        state: BFGSState,
        params: Any = None,
        *,
        step: Array,
        fall: Array,
        free: Array,
        uphill: Array,
    ) -> tuple[Array, BFGSState]:
        soft_fall, curvature = dot(state.softness, fall), dot(step, fall)
        concave = curvature > 1e-250
        weight = jnp.where(concave, 1.0, 0.0) / jnp.where(concave, curvature, 1.0)
        half = computed_once(weight * ((1 + weight * dot(fall, soft_fall)) / 2 * step - soft_fall))
        growth = jnp.where(uphill & ~concave, _GROWTH, 1.0)
        softness = computed_once(growth * state.softness + (half[:, None] * step + step[:, None] * half))
        gradient = jnp.where(free, updates, 0.0)
        direction = jnp.where(free, dot(softness, gradient), 0.0)
        return direction, BFGSState(softness, dot(gradient, direction) / 2)

    return optax.GradientTransformationExtraArgs(init, update)


def clip_each_by_norm(radius: Array) -> optax.GradientTransformation:
    """`optax.clip_by_global_norm` for each link of a batch apart."""
    return optax.stateless(lambda step, _: step * jnp.minimum(1.0, radius / jnp.sqrt(dot(step, step) + TINY)))
