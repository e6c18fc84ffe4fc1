"""The counts that sending-or-not-sending expects: rounds in which just one detector clicks."""

from __future__ import annotations

import math

import jax.numpy as jnp
import numpy as np
from jax import Array

from pmqkd_jax.physics.interference import (
    arm_and_dark,
    click_chance,
    dark_click_gain,
    no_click_chance,
    single_click_gains,
    station_live_fraction,
)
from pmqkd_jax.physics.numerics import polynomial
from pmqkd_jax.physics.rate import Fields

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(8)
_SINE_SERIES = tuple((-1) ** k / math.factorial(2 * k + 1) for k in range(8, -1, -1))  # sin(x)/x in x², to rounding


def share_of_tests(settings: Fields) -> Array:
    return settings.p_weak**2 * settings.window_rad * (2 / math.pi)


def _squared_sine(x: Array) -> Array:
    """For x up to π/4. XLA's sine and its derivative are scalar calls on the CPU."""
    return (x * polynomial(_SINE_SERIES, x * x)) ** 2


def _wrong_click(link: Fields, settings: Fields) -> Array:
    """The mean over 0 ≤ φ ≤ δ of (1 − e_d)·c(A, B) + e_d·c(B, A), by Gauss-Legendre quadrature.

    A = 2ην·sin²(φ/2) and B = 2ην·cos²(φ/2) photons reach the two detectors; c is that the first alone clicks.
    """
    eta, dark = arm_and_dark(link)
    light = 2 * eta * settings.nu
    dim = light * _squared_sine(settings.window_rad * (1 + _NODES) / 4)
    bright = light - dim
    stray, proper = (
        click_chance(dark, dim) * no_click_chance(dark, bright),
        click_chance(dark, bright) * no_click_chance(dark, dim),
    )
    return jnp.sum(((1 - link.misalignment) * stray + link.misalignment * proper) * _WEIGHTS / 2)


def expected_counts(link: Fields, settings: Fields) -> dict[str, Array]:
    """p_a·p_b·Q(a, b) a round for each pair of intensities, and the errors among the p_w²·2δ/π tests."""
    p_s, p_w, p_v = settings.p_signal, settings.p_weak, settings.p_vacuum
    live = station_live_fraction(link, p_s * settings.mu + p_w * settings.nu)
    one_signal, two_signals = single_click_gains(link, settings.mu)
    return {
        "vv": live * p_v**2 * dark_click_gain(link),
        **dict.fromkeys(("vw", "wv"), live * p_v * p_w * single_click_gains(link, settings.nu)[0]),
        **dict.fromkeys(("vs", "sv"), live * p_v * p_s * one_signal),
        "ss": live * p_s**2 * two_signals,
        "test_errors": live * share_of_tests(settings) * _wrong_click(link, settings),
    }
