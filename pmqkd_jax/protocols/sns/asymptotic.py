"""The rate of sending-or-not-sending for infinitely many rounds and decoys."""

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
from pmqkd_jax.physics.numerics import ratio
from pmqkd_jax.physics.rate import Fields, Rate, balance
from pmqkd_jax.protocols.sns.key import paired


def asymptotic_rate(link: Fields, settings: Fields) -> Rate:
    """R = n_g·m²/(Z₀Z₁)·[1 − h(2e₁(1 − e₁))] − f·n′·h(E′) in bits per round, with m = p_v·p_s·μe^(−μ)·Y₁.

    Y₁ = (1 − p_d)[η + 2(1 − η)p_d] and e₁·Y₁ = (1 − p_d)[e_d·η + (1 − η)p_d]. Counts are in units of η + p_d, so that
    they do not underflow.
    """
    (eta, dark), mu, p_s = arm_and_dark(link), settings.mu, settings.p_signal
    p_v, unit, live = 1 - p_s, eta + dark, station_live_fraction(link, p_s * mu)
    one_signal, two_signals = single_click_gains(link, mu)
    vv, vs, ss = (ratio(gain, unit) for gain in (dark_click_gain(link), one_signal, two_signals))
    pairs = paired(p_v**2 * vv, p_v * p_s * vs, p_v * p_s * vs, p_s**2 * ss)
    light, noise = ratio(eta, unit), ratio((1 - eta) * dark, unit)
    error = ratio(link.misalignment * light + noise, light + 2 * noise)
    phase_error, bias = 2 * error * (1 - error), ratio((1 - 2 * link.misalignment) * light, light + 2 * noise) ** 2
    untagged = p_v * p_s * mu * jnp.exp(-mu) * (1 - dark) * (light + 2 * noise)
    in_units = balance(
        pairs.made * ratio(untagged, pairs.zeros) * ratio(untagged, pairs.ones) * privacy(phase_error, bias),
        correction_bits(link, pairs.kept, pairs.qber),
        {"phase_error": phase_error, "gain": live * one_signal, "qber": pairs.qber},
    )
    return in_units._replace(scale=in_units.scale * unit * live)
