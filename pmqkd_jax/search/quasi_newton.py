"""Dense BFGS for a handful of coordinates, as an optax transformation.

The matrix is a tuple of scalars and not an array: under `vmap` every entry is then one contiguous vector over
the batch, and each update is a plain elementwise loop.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array

# Along a convex stretch there is no curvature to learn, so the steps grow by this factor until there is.
_GROWTH = 3.0


class BFGSState(NamedTuple):
    lower_triangle: tuple[tuple[Array, ...], ...]  # of H, the inverse of minus the Hessian
    gain: Array  # ½·gᵀHg: what the quadratic model expects of the full step


def _dot(left: list[Array], right: list[Array]) -> Array:
    products = [a * b for a, b in zip(left, right, strict=True)]
    return sum(products[1:], products[0])


def _times(triangle: tuple[tuple[Array, ...], ...], vector: list[Array]) -> list[Array]:
    indices = range(len(vector))
    return [_dot([triangle[max(i, j)][min(i, j)] for j in indices], vector) for i in indices]


def scale_by_bfgs(softness: Any) -> optax.GradientTransformationExtraArgs:
    """Turn the gradient g of a function to be maximised into the quasi-Newton step H·g.

    H begins as the diagonal `softness`. Each update first learns from a `step` s and the `fall` y of the
    gradient along it (Nocedal and Wright, Numerical Optimization, chapter 6):

        H ← H + (1 + yᵀHy/sᵀy)·ssᵀ/sᵀy − (Hy·sᵀ + s·yᵀH)/sᵀy.

    A step of zero teaches nothing. Coordinates that are not `free` rest on a bound, and take no part.
    """

    def init(params: Any) -> BFGSState:
        diagonal = jax.tree.leaves(softness)
        zero = jnp.zeros_like(diagonal[0])
        return BFGSState(tuple((zero,) * i + (entry,) for i, entry in enumerate(diagonal)), zero)

    def update(
        updates: Any, state: BFGSState, params: Any = None, *, step: Any, fall: Any, free: Any, uphill: Array
    ) -> tuple[Any, BFGSState]:
        gradient, structure = jax.tree.flatten(updates)
        s, mask = jax.tree.leaves(step), jax.tree.leaves(free)
        y = [jnp.where(moved != 0, part, 0.0) for moved, part in zip(s, jax.tree.leaves(fall), strict=True)]
        soft_y, curvature = _times(state.lower_triangle, y), _dot(s, y)
        concave = curvature > 1e-250
        weight = jnp.where(concave, 1.0, 0.0) / jnp.where(concave, curvature, 1.0)
        half_scale = (1 + weight * _dot(y, soft_y)) / 2
        u = [weight * (half_scale * s_i - soft_i) for s_i, soft_i in zip(s, soft_y, strict=True)]
        growth = jnp.where(uphill & ~concave, _GROWTH, 1.0)
        triangle = tuple(
            tuple(growth * entry + u[i] * s[j] + s[i] * u[j] for j, entry in enumerate(row))
            for i, row in enumerate(state.lower_triangle)
        )
        gradient = [jnp.where(is_free, part, 0.0) for is_free, part in zip(mask, gradient, strict=True)]
        direction = [jnp.where(f, d, 0.0) for f, d in zip(mask, _times(triangle, gradient), strict=True)]
        return structure.unflatten(direction), BFGSState(triangle, _dot(gradient, direction) / 2)

    return optax.GradientTransformationExtraArgs(init, update)
