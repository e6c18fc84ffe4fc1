"""Chernoff limits on a count that will be seen, given its mean: the converse of `chernoff.py`.

For a mean m and b = ln(1/failure probability), O^L < m < O^U are the roots in k of m − k + k·ln(k/m) = b.
"""

from __future__ import annotations

import jax
import jax.numpy as jnp
from jax import Array

from pmqkd_jax.physics.chernoff import expected_upper
from pmqkd_jax.physics.numerics import log1p, ratio

# O^U falls to 0 only as b/ln(1/m). A smaller mean is raised to this, which errs on the safe side.
_LEAST_MEAN = 1e-200
_SERIES_END = 1e-5


@jax.custom_jvp
@jax.jit
def _excess(c: Array) -> Array:
    """The root t > 0 of (1 + t)·ln(1 + t) − t = c, good to the rounding of 1 + t."""
    s = jnp.sqrt(2 * c)
    t = series = s + c / 3
    for _ in range(4):  # Newton's method, which stays above the root
        t = (t + c) / log1p(t) - 1
    return jnp.where(s < _SERIES_END, series, t)


@_excess.defjvp
def _excess_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    t = _excess(primals[0])
    return t, tangents[0] / log1p(t)


def observed_upper(mean: Array, confidence: Array) -> Array:
    """O^U(m) = m(1 + t), for b = `confidence`."""
    mean = jnp.maximum(mean, _LEAST_MEAN)
    return mean * (1 + _excess(ratio(confidence, mean)))


def observed_lower(mean: Array, confidence: Array) -> Array:
    """O^L(m), which is 0 for m ≤ b.

    With k = (m − b)/y the equation becomes y − 1 − ln y = −ln(1 − b/m), whose upper root is an E^U of one count.
    """
    has_root = mean > confidence
    mean = jnp.where(has_root, mean, 2 * confidence)
    surplus = mean - confidence
    return jnp.where(has_root, ratio(surplus, expected_upper(1.0, log1p(ratio(confidence, surplus)))), 0.0)
