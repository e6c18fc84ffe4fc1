"""Chernoff bounds on an expected count, given the count that was seen (the paper's finite-size appendix).

For a count x and b = ln(1/failure probability), E^L < x < E^U are the two roots of E − x + x·ln(x/E) = b.
With E = x·e^u this is e^u − 1 − u = b/x, which is solved here to rounding error.
"""

from __future__ import annotations

from functools import partial

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from pmqkd_jax.physics.numerics import log1p, polynomial, ratio

# dE^U/dx diverges as ln(1/x) at zero counts. Adding this to the count keeps it finite and changes no value.
_LEAST_COUNT = 1e-30

# u/s as a series in s = ±√(2b/x), highest power first. Up to _SERIES_END it is exact to rounding.
_SERIES = (-571 / 2351462400, 1 / 204120, -139 / 5443200, 1 / 17010, 1 / 4320, -1 / 270, 1 / 36, -1 / 6, 1.0)
_SERIES_END = 0.1


@partial(jax.custom_jvp, nondiff_argnums=(1,))
@partial(jax.jit, static_argnums=1)
def _log_root(c: Array, upper: bool) -> Array:
    """The root u of e^u − 1 − u = c > 0, above or below zero."""
    s = jnp.sqrt(2 * c)
    # The first guess is one fixed-point iteration of the equation, solved for its dominant term.
    if upper:
        u = log1p(c + s * (1 + s / 18) / (1 + s * (2 / 9 + s / 250)))
    else:
        u = jnp.exp(-s * (1 + s / 6 + s * s / 28)) - 1 - c
    for _ in range(2):  # Halley's method triples the digits at each step
        power = jnp.exp(u)
        residual, slope = power - 1 - u - c, power - 1
        u = u - residual * slope / (slope * slope - residual * power / 2)
    signed = s if upper else -s
    return jnp.where(s < _SERIES_END, signed * polynomial(_SERIES, signed), u)


@_log_root.defjvp
def _log_root_jvp(upper: bool, primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    # The implicit function theorem: (e^u − 1)·du = dc, and e^u − 1 = u + c at the root.
    u = _log_root(primals[0], upper)
    return u, tangents[0] / (u + primals[0])


def expected_upper(count: ArrayLike, confidence: ArrayLike) -> Array:
    """E^U(x) = x + b + x·u, for b = `confidence` = ln(1/failure probability). E^U(0) = b."""
    x = jnp.asarray(count, jnp.float64) + _LEAST_COUNT
    b = jnp.asarray(confidence, jnp.float64)
    return x + b + x * _log_root(ratio(b, x), True)


def expected_lower(count: ArrayLike, confidence: ArrayLike) -> Array:
    """E^L(x) = x·e^u, for b = `confidence` = ln(1/failure probability). E^L(0) = 0."""
    x = jnp.asarray(count, jnp.float64)
    b = jnp.asarray(confidence, jnp.float64)
    # e^u has underflowed to zero long before b/x reaches 800.
    return x * jnp.exp(_log_root(ratio(b, jnp.maximum(x, b / 800)), False))
