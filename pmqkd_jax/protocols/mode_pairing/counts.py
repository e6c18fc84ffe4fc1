"""The pairs of clicks that mode pairing expects."""

from __future__ import annotations

import jax.numpy as jnp
from jax import Array

from pmqkd_jax.physics.interference import (
    arm_and_dark,
    bessel_excess,
    click_chance,
    dark_click_gain,
    no_click_chance,
    single_click_gains,
    station_live_fraction,
)
from pmqkd_jax.physics.numerics import TINY, log1p, ratio
from pmqkd_jax.physics.rate import Fields

_LONGEST_INTERVAL = 1e300  # in place of inf, whose gradient would be NaN


def pairing_rate(link: Fields, clicks: Array) -> Array:
    """r(q) = q·w/(1 + w) pairs a round from q clicks, where w = 1 − (1 − q)^L is that the next one comes in time."""
    in_time = -jnp.expm1(jnp.minimum(link.pairing_interval, _LONGEST_INTERVAL) * log1p(-clicks))
    return clicks * ratio(in_time, 1 + in_time)


def expected_counts(link: Fields, settings: Fields) -> dict[str, Array]:
    """r(q) times the chance of each kind of pair. A click of signal against weak is dropped before pairing."""
    (eta, dark), p_s, p_w, p_v = arm_and_dark(link), settings.p_signal, settings.p_weak, settings.p_vacuum
    (one_signal, two_signals), (one_weak, two_weak) = (
        single_click_gains(link, settings.mu),
        single_click_gains(link, settings.nu),
    )
    kinds = (p_v**2 * dark_click_gain(link), p_v * p_w * one_weak, p_v * p_s * one_signal)
    matched = (p_w**2 * two_weak, p_s**2 * two_signals)
    total = kinds[0] + 2 * (kinds[1] + kinds[2]) + sum(matched) + TINY
    # As parts of the kept clicks, whose products do not underflow.
    vv, vw, vs, ww, ss = (ratio(kind, total) for kind in (*kinds, *matched))
    clicks = total * station_live_fraction(link, p_s * settings.mu + p_w * settings.nu)
    pairs = pairing_rate(link, clicks)

    # m_dd = C{B + e_d[I₀(2x) − 1]}, with B = (1 − y)² − 2y[I₀(x) − 1] and y = (1 − p_d)e^(−x).
    x = eta * settings.nu
    y = no_click_chance(dark, x)
    weight = ratio(p_w**2 * y, total)
    excess = link.misalignment * bessel_excess(2 * x) - 2 * y * bessel_excess(x)
    wrong = (weight * click_chance(dark, x)) ** 2 + weight * (weight * excess)
    return {
        "vv": pairs * vv * vv,
        **dict.fromkeys(("vw", "wv"), pairs * 2 * vv * vw),
        **dict.fromkeys(("vs", "sv"), pairs * 2 * vv * vs),
        **dict.fromkeys(("vd", "dv"), pairs * vw * vw),
        "ww": pairs * 2 * (vw * vw + vv * ww),
        "ss": pairs * 2 * (vs * vs + vv * ss),
        "ss_errors": pairs * 2 * vv * ss,
        "dd_errors": pairs * 4 * wrong / link.phase_slices,
        "clicks": clicks,
    }
