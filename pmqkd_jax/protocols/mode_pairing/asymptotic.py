"""The rate of mode pairing for infinitely many rounds and decoys."""

from __future__ import annotations

import jax.numpy as jnp

from pmqkd_jax.physics.estimates import (
    correction_bits,
    privacy,
)
from pmqkd_jax.physics.interference import (
    arm_and_dark,
    dark_click_gain,
    single_click_gains,
    station_live_fraction,
)
from pmqkd_jax.physics.numerics import TINY, ratio
from pmqkd_jax.physics.rate import Fields, Rate, balance
from pmqkd_jax.protocols.mode_pairing.counts import pairing_rate


def asymptotic_rate(link: Fields, settings: Fields) -> Rate:
    """R = r(q)·(2p_v·p_s/q)²·{e^(−μ)Q(0, 0)Q(μ, 0) + μ²e^(−2μ)Y[1 − h(e₁₁)] − f·z·h(E)} in bits per round.

    With u = p_d·η(4 − 3η) + 4p_d²(1 − η)², Y = (1 − p_d)²(η²/2 + u) and e₁₁ = (e_d·η² + u)/(η² + 2u).
    The signal pairs are z = [Q(μ, 0)² + Q(0, 0)Q(μ, μ)]/2, and the second term is their errors. Gains are in units of
    η + p_d, so that their products do not underflow.
    """
    (eta, dark), mu, p_s = arm_and_dark(link), settings.mu, settings.p_signal
    p_v, unit = 1 - p_s, eta + dark
    none, one, both = (ratio(gain, unit) for gain in (dark_click_gain(link), *single_click_gains(link, mu)))
    total = p_v**2 * none + 2 * p_v * p_s * one + p_s**2 * both
    clicks = total * unit * station_live_fraction(link, p_s * mu)

    light, noise = ratio(eta, unit), ratio(dark, unit)
    noisy = noise * light * (4 - 3 * eta) + 4 * (noise * (1 - eta)) ** 2
    phase_error = ratio(link.misalignment * light**2 + noisy, light**2 + 2 * noisy)
    singles = (mu * jnp.exp(-mu) * (1 - dark)) ** 2 * (light**2 / 2 + noisy)
    signal_pairs = (one * one + none * both) / 2
    qber = ratio(none * both, 2 * signal_pairs + TINY)
    in_units = balance(
        singles * privacy(phase_error),
        correction_bits(link, signal_pairs, qber) - jnp.exp(-mu) * none * one,
        {"phase_error": phase_error, "gain": clicks, "qber": qber},
    )
    return in_units._replace(scale=in_units.scale * ratio(2 * p_v * p_s, total) ** 2 * pairing_rate(link, clicks))
