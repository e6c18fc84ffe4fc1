"""Steps that decoy-state analyses share, each rounded against the key.

A decoy formula is a small difference of counts, and an optimiser seeks out the settings at which their rounding is in
its favour. So every limit here gives away `ROUNDING` of its count, which is more than the count can be in error.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import TypeVar

import jax.numpy as jnp
from jax import Array

from pmqkd_jax.physics.entropy import binary_entropy
from pmqkd_jax.physics.numerics import LN2, polynomial
from pmqkd_jax.physics.rate import Fields, Rate, balance

ROUNDING = 4e-15
NO_ESTIMATE = 1e30  # a phase error that ranks below all others
# Ordered settings differ by at least this part, since decoy formulas divide by the gap.
LEAST_GAP = 1e-6
# 2·ln 2·[1 − h((1 − x)/2)]/x² as a series in x², highest power first; exact to rounding up to _SERIES_END.
_PRIVACY_SERIES = tuple(1 / (k * (2 * k - 1)) for k in range(8, 0, -1))
_SERIES_END = 0.1
_Value = TypeVar("_Value")


def for_each_sender(
    function: Callable[..., _Value], alice: tuple[object, ...], bob: tuple[object, ...]
) -> tuple[_Value, _Value]:
    """`function` of each sender's arguments. Equal senders' are the same arrays, and it is then traced only once."""
    first = function(*alice)
    return first, first if all(a is b for a, b in zip(alice, bob, strict=True)) else function(*bob)


def are_apart(signal: Array, weak: Array) -> Array:
    """Whether two intensities keep `LEAST_GAP`, be it measured as a part of the one or of the other."""
    return signal - weak >= (1 - 2 * LEAST_GAP) * LEAST_GAP * signal


def positive_part(x: Array) -> Array:
    """max(0, x), and 0 for the NaN of an estimate whose weights have underflowed."""
    return jnp.where(x > 0, x, 0.0)


def rounded_up(x: Array) -> Array:
    return x * (1 + ROUNDING)


def rounded_down(x: Array) -> Array:
    return x * (1 - ROUNDING)


def mean_upper(count: Array, confidence: Array) -> Array:
    """x⁺ = x + β + √(2βx + β²), a Chernoff limit on the mean of a count x, for β = ln(1/failure probability)."""
    return rounded_up(count + confidence + jnp.sqrt(confidence * (2 * count + confidence)))


def mean_lower(count: Array, confidence: Array) -> Array:
    """x⁻ = x − β/2 − √(2βx + β²/4), likewise. It is negative for x < 3β."""
    return rounded_down(count) - rounded_up(confidence / 2 + jnp.sqrt(confidence * (2 * count + confidence / 4)))


def privacy(phase_error: Array, bias: Array | None = None) -> Array:
    """1 − h(φ) in bits, and 0 from φ = ½ on.

    Close to ½ the difference is lost to rounding, so a series in the `bias` 1 − 2φ takes over. Give that if it is known
    without a subtraction.
    """
    square = positive_part(1 - 2 * rounded_up(phase_error) if bias is None else bias) ** 2
    series = square * polynomial(_PRIVACY_SERIES, square) / (2 * LN2)
    return jnp.where(square < _SERIES_END**2, series, 1 - binary_entropy(phase_error))


def correction_bits(run: Fields, bits: Array, error_rate: Array) -> Array:
    """f·n·h(E), the bits that error correction discloses."""
    return rounded_up(run.ec_efficiency * bits * binary_entropy(error_rate))


def balance_at(phase_error: Array, bits: Array, leaked: Array, results: dict[str, Array]) -> Rate:
    """`bits`·[1 − h(φ)] − `leaked`, for a φ that is not capped at ½. It is reported capped.

    Where little leaks, the settings with any privacy are as few as those with key. So the excess over ½ counts as a
    deficit, which shows a search the way to them.
    """
    capped = jnp.where(phase_error < 0.5, phase_error, 0.5)
    deficit = positive_part(leaked) * positive_part(phase_error - 0.5)
    return balance(bits * privacy(capped) - deficit, leaked, {"phase_error": capped, **results})
