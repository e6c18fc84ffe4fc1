"""The rate of sending-or-not-sending for infinitely many rounds and decoys."""

from __future__ import annotations

import jax.numpy as jnp
from jax import Array

from pmqkd_jax.physics.estimates import correction_bits, for_each_sender, privacy
from pmqkd_jax.physics.interference import (
    dark_click_gain,
    dark_of,
    gain_from_both,
    gain_from_one,
)
from pmqkd_jax.physics.numerics import TINY, ratio
from pmqkd_jax.physics.rate import Fields, Rate, balance
from pmqkd_jax.protocols.sns.key import paired
from pmqkd_jax.protocols.two_senders import arriving, senders_on, station_live_fraction


def asymptotic_rate(link: Fields, settings: Fields) -> Rate:
    """R = n_g·m_a·m_b/(Z₀Z₁)·[1 − h(φ)] − f·n′·h(E′) in bits per round, with φ = 2e₁(1 − e₁)·(m_a + m_b)²/(4m_a·m_b).

    Alice alone sends one photon with the probability w_a = p_sa·p_vb·μ_a·e^(−μ_a). It gives m_a = w_a·Y_a clicks, with
    Y_a = (1 − p_d)[η_a + 2(1 − η_a)p_d], and 1 − 2e₁ = 2(1 − p_d)(1 − 2e_d)·√(w_a·η_a·w_b·η_b)/(m_a + m_b).
    Counts are in units of the mean η plus p_d, so that they do not underflow.
    """
    (alice, bob), dark = senders_on(link, settings), dark_of(link)
    unit, live, signal = (
        (alice.eta + bob.eta) / 2 + dark,
        station_live_fraction(link, alice, bob),
        arriving(alice, bob, "mu"),
    )

    def alone(own: Fields, other: Fields, photons: Array) -> tuple[Array, ...]:
        """How often it sends alone, those rounds' clicks, and the single photons' clicks from light and from noise."""
        sent = own.p_signal * (1 - other.p_signal)
        single = sent * own.mu * jnp.exp(-own.mu) * (1 - dark)
        gains = (gain_from_one(link, photons), own.eta, (1 - own.eta) * dark)
        return sent, *(rounds * ratio(gain, unit) for rounds, gain in zip((sent, single, single), gains, strict=True))

    of_alice, of_bob = for_each_sender(alone, (alice, bob, signal[0]), (bob, alice, signal[1]))
    (sent_a, sv, light_a, noise_a), (sent_b, vs, light_b, noise_b) = of_alice, of_bob
    vv = (1 - alice.p_signal) * (1 - bob.p_signal) * ratio(dark_click_gain(link), unit)
    pairs = paired(vv, vs, sv, alice.p_signal * bob.p_signal * ratio(gain_from_both(link, *signal), unit))
    m_a, m_b = light_a + 2 * noise_a, light_b + 2 * noise_b
    total, coherent, stray, uneven = m_a + m_b + TINY, 2 * light_a, noise_a + noise_b, jnp.zeros_like(m_a)
    if alice is not bob:
        root_a, root_b = jnp.sqrt(light_a + TINY), jnp.sqrt(light_b + TINY)
        coherent, stray, uneven = 2 * root_a * root_b, stray + (root_a - root_b) ** 2 / 2, ratio(m_a - m_b, total) ** 2
    error, even = ratio(link.misalignment * coherent + stray, total), 1 - uneven + TINY
    phase_error = jnp.minimum(2 * error * (1 - error) / even, 0.5)
    bias = (ratio((1 - 2 * link.misalignment) * coherent, total) ** 2 - uneven) / even  # 1 − 2φ
    in_units = balance(
        pairs.made * ratio(m_a, pairs.ones) * ratio(m_b, pairs.zeros) * privacy(phase_error, bias),
        correction_bits(link, pairs.kept, pairs.qber),
        {"phase_error": phase_error, "gain": live * unit * ratio(sv + vs, sent_a + sent_b), "qber": pairs.qber},
    )
    return in_units._replace(scale=in_units.scale * unit * live)
