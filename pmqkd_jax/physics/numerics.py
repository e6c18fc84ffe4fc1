"""Elementary functions that stay fast, accurate and differentiable at the edges of the domain."""

from __future__ import annotations

import math
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

Tree = TypeVar("Tree")  # any pytree of arrays

LN2 = math.log(2.0)

# Added where a zero would meet a logarithm, a root or a division. No physical value comes near it.
TINY = 1e-290

# atanh(s)/s as a ratio of polynomials in s², highest power first: the eighth convergent of its continued
# fraction, which is good to 1e-17 for |s| < 0.172.
_ATANH_NUMERATOR = (-15159 / 35, 4213.0, -9867.0, 6435.0)
_ATANH_DENOMINATOR = (35.0, -1260.0, 6930.0, -12012.0, 6435.0)
_SQRT_HALF_BITS = 0x3FE6A09E667F3BCD


def polynomial(coefficients: tuple[float, ...], x: Array) -> Array:
    """Horner's rule, highest power first."""
    total = coefficients[0] * x + coefficients[1]
    for coefficient in coefficients[2:]:
        total = total * x + coefficient
    return total


def _homogeneous(coefficients: tuple[float, ...], top: Array, bottom: Array) -> Array:
    """The polynomial at top/bottom, multiplied by `bottom` to the power of its degree, which needs no division."""
    total, power = coefficients[0] * top + coefficients[1] * bottom, bottom
    for coefficient in coefficients[2:]:
        power = power * bottom
        total = total * top + coefficient * power
    return total


@jax.custom_jvp
@jax.jit
def log_near_one(x: Array, excess: Array) -> Array:
    """ln x for a finite x > 0, given also `excess` = x − 1 without rounding; NaN for any other x.

    XLA's float64 `log` is a scalar call on the CPU, and its `log1p` is 130 ulp off near −0.414. This one
    vectorises: with x = 2^k·m and m within √2 of 1, ln x = k·ln 2 + 2·atanh((m − 1)/(m + 1)).
    """
    bits = lax.bitcast_convert_type(x, jnp.int64)
    exponent = (bits - _SQRT_HALF_BITS) >> 52
    mantissa = lax.bitcast_convert_type(bits - (exponent << 52), jnp.float64)
    offset = jnp.where(exponent == 0, excess, mantissa - 1)
    # Here s = offset/denominator. Its denominator is multiplied out, to divide only once.
    denominator = 2 + offset
    squares = (offset * offset, denominator * denominator)
    bottom = _homogeneous(_ATANH_DENOMINATOR, *squares)
    top = 2 * offset * denominator * _homogeneous(_ATANH_NUMERATOR, *squares) + LN2 * exponent * bottom
    return jnp.where((x > 0) & (x < jnp.inf), top, jnp.nan) / bottom


@log_near_one.defjvp
def _log_jvp(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    return log_near_one(*primals), tangents[0] / primals[0]


def log(x: Array) -> Array:
    """ln x for a finite float64 x > 0."""
    return log_near_one(x, x - 1)


def log1p(x: Array) -> Array:
    """ln(1 + x) for a finite float64 x > −1."""
    return log_near_one(1 + x, x)


@jax.custom_jvp
def reciprocal(x: Array) -> Array:
    """1/x, with a derivative that neither divides again nor squares x, which may be as small as 1e-290."""
    return 1 / x


@reciprocal.defjvp
def _reciprocal_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    inverse = reciprocal(primals[0])
    return inverse, -(tangents[0] * inverse) * inverse


def ratio(top: Array, bottom: Array) -> Array:
    """top/bottom. On the CPU each shared division is a kernel to compile, so quotients share reciprocals."""
    return top * reciprocal(bottom)


def computed_once(x: Array) -> Array:
    """The identity, as a barrier against recomputation.

    XLA duplicates cheap arithmetic into every fused kernel that uses its result, but it never duplicates a division.
    """
    return x / jax.lax.stop_gradient(jnp.where(jnp.isnan(x), x, 1.0))


def power(x: Array, exponent: Array | float) -> Array:
    """x^exponent for x > 0."""
    return jnp.exp(exponent * jnp.log(x))


def fast_power(x: Array, exponent: Array) -> Array:
    """x^exponent for a finite float64 x > 0. It runs faster than `power` on the CPU, and compiles more slowly."""
    return jnp.exp(exponent * log(x))


def logit(p: Array | np.ndarray) -> Array:
    return jnp.log(p) - jnp.log1p(-p)


def sigmoid(z: Array) -> Array:
    """The inverse of `logit`, for z below 700."""
    odds = jnp.exp(z)
    return ratio(odds, 1 + odds)


def select(when: Array, new: Tree, old: Tree) -> Tree:
    """`jnp.where` over two pytrees."""
    return jax.tree.map(lambda a, b: jnp.where(when, a, b), new, old)
