"""Clicks behind a balanced beam splitter that mixes two coherent pulses of random relative phase."""

from __future__ import annotations

import math

import jax.numpy as jnp
from jax import Array

from pmqkd_jax.physics.numerics import TINY, polynomial
from pmqkd_jax.physics.rate import Fields

# (I₀(2x) − 1)/x² as a series in x², highest power first; exact to rounding for x ≤ 1.
_BESSEL_SERIES = tuple(1 / math.factorial(k) ** 2 for k in range(12, 0, -1))


def bessel_excess(square: Array) -> Array:
    """I₀(z) − 1 for z² = `square` ≤ 4, without the subtraction."""
    return square / 4 * polynomial(_BESSEL_SERIES, square / 4)


def dark_of(link: Fields) -> Array:
    """p_d, kept above 0."""
    return link.dark_count + TINY


def click_chance(dark: Array, light: Array) -> Array:
    """1 − (1 − p_d)e^(−x): the probability that one detector clicks, if x photons are detected on average."""
    return dark - (1 - dark) * jnp.expm1(-light)


def no_click_chance(dark: Array, light: Array) -> Array:
    """(1 − p_d)e^(−x): the probability that it does not."""
    return (1 - dark) * jnp.exp(-light)


def gain_from_one(link: Fields, x: Array) -> Array:
    """Q(x, 0): the probability that just one detector clicks, if x photons arrive, all from one arm."""
    return 2 * no_click_chance(dark_of(link), x / 2) * click_chance(dark_of(link), x / 2)


def gain_from_both(link: Fields, x: Array, y: Array) -> Array:
    """Q(x, y) = 2z[I₀(√(xy)) − z], with z = (1 − p_d)e^(−(x + y)/2) (after Zeng et al., Nat. Commun. 13, 3903)."""
    mean = x if x is y else (x + y) / 2
    return 2 * no_click_chance(dark_of(link), mean) * (bessel_excess(x * y) + click_chance(dark_of(link), mean))


def dark_click_gain(link: Fields) -> Array:
    """Q(0, 0) = 2p_d(1 − p_d)."""
    return 2 * dark_of(link) * (1 - dark_of(link))
