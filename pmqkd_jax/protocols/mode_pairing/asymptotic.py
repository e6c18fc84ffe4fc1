"""The rate of mode pairing for infinitely many rounds and decoys."""

from __future__ import annotations

import jax.numpy as jnp

from pmqkd_jax.physics import interference
from pmqkd_jax.physics.estimates import correction_bits, for_each_sender, privacy
from pmqkd_jax.physics.numerics import TINY, ratio
from pmqkd_jax.physics.rate import Fields, Rate, balance
from pmqkd_jax.protocols.mode_pairing.counts import pairing_rate
from pmqkd_jax.protocols.mode_pairing.drift import misalignment_with_drift
from pmqkd_jax.protocols.two_senders import arriving, senders_on, station_live_fraction


def asymptotic_rate(link: Fields, settings: Fields) -> Rate:
    """R = r(q)·(a_sa·a_sb/q²)·{e^(−μ_a)Q₀Q_b + μ_a·μ_b·e^(−μ_a − μ_b)Y[1 − h(e₁₁)] − f·z·h(E)} in bits per round.

    a_s = 2p_v·p_s, and Q₀, Q_a, Q_b and Q_ab are the gains if nobody, Alice, Bob or both send the signal. With
    u = p_d(2η_a + 2η_b − 3η_aη_b) + 4p_d²(1 − η_a)(1 − η_b), Y = (1 − p_d)²(η_aη_b/2 + u) and
    e₁₁ = (e_d·η_aη_b + u)/(η_aη_b + 2u). The signal pairs are z = (Q_aQ_b + Q₀Q_ab)/2, and the second term is their
    errors. Gains are in units of the mean η plus p_d, so that their products do not underflow.
    """
    (alice, bob), dark = senders_on(link, settings), interference.dark_of(link)
    unit, signal = (alice.eta + bob.eta) / 2 + dark, arriving(alice, bob, "mu")
    none, both = (
        ratio(x, unit) for x in (interference.dark_click_gain(link), interference.gain_from_both(link, *signal))
    )
    from_a, from_b = for_each_sender(lambda x: ratio(interference.gain_from_one(link, x), unit), signal[:1], signal[1:])
    s_a, s_b, v_a, v_b = alice.p_signal, bob.p_signal, 1 - alice.p_signal, 1 - bob.p_signal
    total = v_a * v_b * none + s_a * v_b * from_a + v_a * s_b * from_b + s_a * s_b * both
    clicks = total * unit * station_live_fraction(link, alice, bob)

    light_a, light_b, noise = ratio(alice.eta, unit), ratio(bob.eta, unit), ratio(dark, unit)
    noisy = noise * (2 * light_a + light_b * (2 - 3 * alice.eta)) + 4 * noise**2 * (1 - alice.eta) * (1 - bob.eta)
    light = light_a * light_b
    phase_error = ratio(misalignment_with_drift(link, clicks) * light + noisy, light + 2 * noisy + TINY)
    singles = alice.mu * bob.mu * jnp.exp(-alice.mu - bob.mu) * (1 - dark) ** 2 * (light / 2 + noisy)
    signal_pairs = (from_a * from_b + none * both) / 2
    qber = ratio(none * both, 2 * signal_pairs + TINY)
    in_units = balance(
        singles * privacy(phase_error),
        correction_bits(link, signal_pairs, qber) - jnp.exp(-alice.mu) * none * from_b,
        {"phase_error": phase_error, "gain": clicks, "qber": qber},
    )
    weight = ratio(2 * v_a * s_a, total) * ratio(2 * v_b * s_b, total)
    return in_units._replace(scale=in_units.scale * weight * pairing_rate(link, clicks))
