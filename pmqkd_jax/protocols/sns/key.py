"""The key of sending-or-not-sending with actively odd-parity pairing; docs/protocols.md says what has been checked.

After Hu, Jiang, Yu and Wang, Quantum Sci. Technol. 7, 045031, and New J. Phys. 23, 063038. A bit is right if just one
sender sent the signal, and untagged if that pulse held one photon. Bob pairs each 0 with a 1, and a pair is kept if
Alice's two bits differ too.
"""

from __future__ import annotations

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from pmqkd_jax.physics.chernoff import expected_lower, expected_upper
from pmqkd_jax.physics.estimates import (
    NO_ESTIMATE,
    are_apart,
    balance_at,
    correction_bits,
    for_each_sender,
    positive_part,
    rounded_down,
    rounded_up,
)
from pmqkd_jax.physics.numerics import LN2, TINY, log, ratio
from pmqkd_jax.physics.observed import observed_lower, observed_upper
from pmqkd_jax.physics.rate import Fields, Rate
from pmqkd_jax.protocols.sns.counts import share_of_tests

_FAILURES = 216  # steps that share `epsilon`


class Pairs(NamedTuple):
    zeros: Array  # Bob's bits, Z₀ and Z₁
    ones: Array
    made: Array  # n_g
    kept: Array  # n′
    qber: Array  # E′


def paired(vv: Array, vs: Array, sv: Array, ss: Array) -> Pairs:
    """n_g = min(Z₀, Z₁) pairs, of which those with two right bits or two wrong ones are kept."""
    zeros, ones = vs + ss + TINY, sv + vv + TINY
    right, wrong = ratio(vs, zeros) * ratio(sv, ones), ratio(ss, zeros) * ratio(vv, ones)
    made = jnp.minimum(zeros, ones)
    return Pairs(zeros, ones, made, made * (right + wrong), ratio(wrong, right + wrong + TINY))


def _single_photons(n: Fields, settings: Fields, rounds: Array, confidence: Array) -> tuple[tuple[Array, Array], Array]:
    """Lower limits on the yields Y₁ of one photon from Alice and from Bob, and an upper limit on their phase error e₁.

    That is not capped at ½.
    """
    mu, nu, p_v = settings.mu, settings.nu, settings.p_vacuum

    def upper(count: Array, share: Array) -> Array:
        return ratio(rounded_up(expected_upper(count, confidence)), rounds * share)

    def lower(count: Array, share: Array) -> Array:
        return ratio(rounded_down(expected_lower(count, confidence)), rounds * share)

    background = upper(n.vv, p_v**2)

    def single_yield(weak_clicks: Array, signal_clicks: Array) -> Array:
        weak = jnp.exp(nu) * lower(weak_clicks, p_v * settings.p_weak) - background
        signal = jnp.exp(mu) * upper(signal_clicks, p_v * settings.p_signal) - background
        return ratio(mu, mu - nu) * ratio(weak - ratio(nu, mu) ** 2 * signal, nu)

    alice, bob = for_each_sender(single_yield, (n.wv, n.sv), (n.vw, n.vs))
    errors = ratio(jnp.exp(2 * nu) * upper(n.test_errors, share_of_tests(settings)) - lower(n.vv, p_v**2) / 2, nu)
    is_useful = are_apart(mu, nu) & (alice > 0) & (bob > 0) & (errors < jnp.inf)
    error = ratio(jnp.where(is_useful, positive_part(errors), 0.5), jnp.where(is_useful, alice + bob, 1.0))
    return for_each_sender(lambda own: jnp.where(is_useful, own, 0.0), (alice,), (bob,)), error


def _after_pairing(
    one_photon: Array, yields: tuple[Array, Array], error: Array, pairs: Pairs, confidence: Array, plain: Array
) -> tuple[Array, Array]:
    """The pairs n₁ of two untagged bits and their phase error φ.

    Each sender alone sends one photon in `one_photon` rounds, which click with that sender's entry of `yields`.
    `confidence` is ln(2/ε₁), and `plain` is ln(1/ε₁). The letters are those of docs/protocols.md. Past ½, φ goes on
    rising with e₁.
    """
    bits = pairs.zeros + pairs.ones
    u = ratio(bits, 2 * jnp.maximum(pairs.zeros, pairs.ones))
    k_a, k_b = for_each_sender(lambda own: observed_lower(u * one_photon * own, confidence), yields[:1], yields[1:])
    k = k_a + k_b
    t = observed_lower(k * ratio(k, 2 * u * bits), confidence)
    # Placeholders keep what follows finite where an estimate has run out.
    is_sound = (t > 2 * plain) & (k - 2 * t > 1)
    t, unpaired = jnp.where(is_sound, t, 1.0), jnp.where(is_sound, k - 2 * t, 1.0)
    fewer = 1.0 if k_a is k_b else ratio(2 * jnp.minimum(k_a, k_b), jnp.where(is_sound, k, 1.0))
    g = t * fewer - jnp.sqrt(2 * t * plain)
    survivors = 2 * observed_lower(g * (1 - ratio(g, 2 * t)), confidence)
    r = ratio(k, unpaired) * (log(3 * unpaired**2) + plain)
    is_sound &= (t > r) & (g > 0) & (survivors > 0)
    r = jnp.where(is_sound, r, 0.0)
    uncapped = ratio(observed_upper(2 * t * error, confidence), 2 * t - r)
    e = jnp.minimum(uncapped, 0.5)
    flips = 2 * (observed_upper((t - r) * e * (1 - e), confidence) + r)
    phase_error = jnp.maximum(ratio(flips, jnp.where(is_sound, survivors, 1.0)), jnp.where(uncapped > e, uncapped, 0.0))
    return jnp.where(is_sound, survivors, 0.0), jnp.where(is_sound, phase_error, NO_ESTIMATE)


def key_from_counts(n: Fields, settings: Fields, run: Fields) -> Rate:
    """ℓ = n₁[1 − h(φ)] − f·n′·h(E′) − 2·log₂(2/ε₁) − 4·log₂(1/(√2·ε₁²)) − 2·log₂ max(1, n_vs + n_sv) bits.

    ε₁ = `epsilon`/216.
    """
    plain = log(_FAILURES / run.epsilon)
    confidence, one_sent = plain + LN2, run.rounds * settings.p_vacuum * settings.p_signal
    pairs = paired(n.vv, n.vs, n.sv, n.ss)
    yields, error = _single_photons(n, settings, run.rounds, confidence)
    one_photon = one_sent * settings.mu * jnp.exp(-settings.mu)
    survivors, uncapped = _after_pairing(one_photon, yields, error, pairs, confidence, plain)
    overhead = (10 * plain + 2 * log(jnp.maximum(n.vs + n.sv, 1.0))) / LN2
    results = {"gain": ratio(n.vs + n.sv, 2 * one_sent), "qber": pairs.qber}
    return balance_at(uncapped, survivors, correction_bits(run, pairs.kept, pairs.qber) + overhead, results)
