"""Binary entropy, and the key per click: its private information less what error correction discloses."""

from __future__ import annotations

import math

import jax
import jax.numpy as jnp
from jax import Array

from pmqkd_jax.physics.numerics import LN2, TINY, log, log1p


def entropy_and_slope(p: Array) -> tuple[Array, Array]:
    """h(p) in bits and dh/dp = log2((1 − p)/p). The slope is finite at 0, and 0 from ½ on."""
    inside = jnp.clip(p, TINY, 0.5)
    log_p, log_rest = log(inside), log1p(-inside)
    value = -(jnp.maximum(jnp.minimum(p, 0.5), 0.0) * log_p + (1 - inside) * log_rest) / LN2
    value = jnp.where(p >= 0.5, 1.0, jnp.where(p <= 0, 0.0, value))
    return value, (log_rest - log_p) / LN2


@jax.custom_jvp
def binary_entropy(p: Array) -> Array:
    """h(p) = −p·log2 p − (1 − p)·log2(1 − p) in bits, with h = 0 for p ≤ 0 and h = 1 for p ≥ ½."""
    return entropy_and_slope(p)[0]


@binary_entropy.defjvp
def _entropy_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    value, slope = entropy_and_slope(primals[0])
    return value, slope * tangents[0]


def key_per_click(phase_error: Array, correction: Array) -> tuple[Array, Array]:
    """C − L in bits, as the two factors (√C − √L, √C + √L), for C = 1 − h(E_ph) and the `correction` L.

    The first factor is the margin: it has the sign of the key. C is flat at E_ph = ½ and beyond, but √C meets zero
    with slope −√(2/ln 2), and the margin goes on falling, ever more gently, from there. So the margin has a useful
    gradient even where there is no key.
    """
    gap = 0.5 - phase_error
    # Close to ½, 1 − h is lost to rounding and its series is exact enough.
    use_series = gap < 1e-3
    near = jnp.where(use_series, gap, 0.0)
    close, beyond = jnp.maximum(near, 0.0), jnp.minimum(near, 0.0)
    series = jnp.where(near > 0, close * (1 + close * close / 3), 2 * (1 - jnp.sqrt(jnp.sqrt(1 - 2 * beyond))))
    privacy = 1 - binary_entropy(jnp.where(use_series, 0.25, phase_error))
    root = jnp.where(use_series, math.sqrt(2 / LN2) * series, jnp.sqrt(privacy))
    # Past ½ the second term rounds off the cusp that the root has where L can reach zero.
    root_cost = jnp.sqrt(correction + 0.1 * jnp.minimum(root, 0.0) ** 2 + 1e-200)
    return root - root_cost, jnp.abs(root) + root_cost
