"""Clicks behind a balanced beam splitter that mixes two coherent pulses of random relative phase."""

from __future__ import annotations

import math

import jax.numpy as jnp
from jax import Array

from pmqkd_jax.physics.channel import click_probability
from pmqkd_jax.physics.dead_time import live_fraction
from pmqkd_jax.physics.numerics import TINY, polynomial
from pmqkd_jax.physics.rate import Fields

# (I₀(2x) − 1)/x² as a series in x², highest power first; exact to rounding for x ≤ 1.
_BESSEL_SERIES = tuple(1 / math.factorial(k) ** 2 for k in range(12, 0, -1))


def bessel_excess(z: Array) -> Array:
    """I₀(z) − 1 for |z| ≤ 2, without the subtraction."""
    square = z * z / 4
    return square * polynomial(_BESSEL_SERIES, square)


def arm_and_dark(link: Fields) -> tuple[Array, Array]:
    """η of either of two equal arms, as their mean so that each gets half of a gradient; and p_d, kept above 0."""
    return (link.eta_a + link.eta_b) / 2, link.dark_count + TINY


def click_chance(dark: Array, light: Array) -> Array:
    """1 − (1 − p_d)e^(−x): the probability that one detector clicks, if x photons are detected on average."""
    return dark - (1 - dark) * jnp.expm1(-light)


def no_click_chance(dark: Array, light: Array) -> Array:
    """(1 − p_d)e^(−x): the probability that it does not."""
    return (1 - dark) * jnp.exp(-light)


def single_click_gains(link: Fields, intensity: Array) -> tuple[Array, Array]:
    """The probability that just one detector clicks: if one sender sends `intensity` ≤ 1, and if both do.

    Q(a, b) = 2y[I₀(η√(ab)) − y], with y = (1 − p_d)e^(−η(a + b)/2) (after Zeng et al., Nat. Commun. 13, 3903).
    """
    eta, dark = arm_and_dark(link)
    x = eta * intensity
    return 2 * no_click_chance(dark, x / 2) * click_chance(dark, x / 2), 2 * no_click_chance(dark, x) * (
        bessel_excess(x) + click_chance(dark, x)
    )


def dark_click_gain(link: Fields) -> Array:
    """Q(0, 0) = 2p_d(1 − p_d)."""
    dark = arm_and_dark(link)[1]
    return 2 * dark * (1 - dark)


def station_live_fraction(link: Fields, mean_intensity: Array) -> Array:
    """The part of the clicks that dead time leaves, if each sender's pulses hold `mean_intensity` on average."""
    arrival = -jnp.expm1(-2 * arm_and_dark(link)[0] * mean_intensity)
    return live_fraction(link, click_probability(link.dark_count, arrival))
