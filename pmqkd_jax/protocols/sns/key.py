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
from pmqkd_jax.protocols.two_senders import each_senders

_FAILURES = 216  # steps that share `epsilon`


class Pairs(NamedTuple):
    zeros: Array  # Bob's bits, Z₀ and Z₁
    ones: Array
    made: Array  # n_g
    kept: Array  # n′
    qber: Array  # E′
    share: Array | float = 1.0  # the part of the min(Z₀, Z₁) possible pairs that is made


def paired(vv: Array, vs: Array, sv: Array, ss: Array) -> Pairs:
    """n_g = min(Z₀, Z₁) pairs, of which those with two right bits or two wrong ones are kept."""
    zeros, ones = vs + ss + TINY, sv + vv + TINY
    right, wrong = ratio(vs, zeros) * ratio(sv, ones), ratio(ss, zeros) * ratio(vv, ones)
    made = jnp.minimum(zeros, ones)
    return Pairs(zeros, ones, made, made * (right + wrong), ratio(wrong, right + wrong + TINY))


def _pairs_of(n: Fields) -> Pairs:
    """A measured run has `paired_sent`, `paired` and `paired_errors`: the pairs made, kept, and wrong among those."""
    pairs = paired(n.vv, n.vs, n.sv, n.ss)
    if "paired" not in n:
        return pairs
    share = jnp.minimum(ratio(n.paired_sent, pairs.made), 1.0)
    return pairs._replace(made=n.paired_sent, kept=n.paired, qber=ratio(n.paired_errors, n.paired + TINY), share=share)


def _rounds_sent(n: Fields, settings: Fields, rounds: Array) -> Fields:
    """N_ab = N·p_a·p_b and N_T, unless a measured run has its own, such as `sent_vs`."""
    if "sent_test" in n:
        return Fields({name.removeprefix("sent_"): n[name] for name in n if name.startswith("sent_")})
    alice, bob = each_senders(settings)

    def alone(own: Fields, other: Fields) -> tuple[Array, Array]:
        return rounds * (other.p_vacuum * own.p_weak), rounds * (other.p_vacuum * own.p_signal)

    (wv, sv), (vw, vs) = for_each_sender(alone, (alice, bob), (bob, alice))
    quiet, tests = rounds * (alice.p_vacuum * bob.p_vacuum), rounds * share_of_tests(settings)
    return Fields(vv=quiet, wv=wv, sv=sv, vw=vw, vs=vs, test=tests)


def _single_photons(n: Fields, sent: Fields, settings: Fields, confidence: Array) -> tuple[tuple[Array, Array], Array]:
    """Lower limits on the yields Y₁ of one photon from Alice and from Bob, and an upper limit on their phase error e₁.

    That is not capped at ½.
    """
    alice, bob = each_senders(settings)

    def upper(count: Array, rounds: Array) -> Array:
        return ratio(rounded_up(expected_upper(count, confidence)), rounds)

    def lower(count: Array, rounds: Array) -> Array:
        return ratio(rounded_down(expected_lower(count, confidence)), rounds)

    background = upper(n.vv, sent.vv)

    def single_yield(own: Fields, n_weak: Array, weak_sent: Array, n_signal: Array, signal_sent: Array) -> Array:
        mu, nu = own.mu, own.nu
        weak = jnp.exp(nu) * lower(n_weak, weak_sent) - background
        signal = jnp.exp(mu) * upper(n_signal, signal_sent) - background
        return ratio(mu, mu - nu) * ratio(weak - ratio(nu, mu) ** 2 * signal, nu)

    y_a, y_b = for_each_sender(single_yield, (alice, n.wv, sent.wv, n.sv, sent.sv), (bob, n.vw, sent.vw, n.vs, sent.vs))
    seen = jnp.exp(alice.nu + bob.nu) * upper(n.test_errors, sent.test) - lower(n.vv, sent.vv) / 2
    errors, singles = ratio(seen, alice.nu), y_a + (y_b if alice is bob else ratio(bob.nu, alice.nu) * y_b)
    is_useful = are_apart(alice.mu, alice.nu) & are_apart(bob.mu, bob.nu) & (y_a > 0) & (y_b > 0) & (errors < jnp.inf)
    error = ratio(jnp.where(is_useful, positive_part(errors), 0.5), jnp.where(is_useful, singles, 1.0))
    return for_each_sender(lambda own: jnp.where(is_useful, own, 0.0), (y_a,), (y_b,)), error


def _after_pairing(
    untagged: tuple[Array, Array], error: Array, pairs: Pairs, confidence: Array, plain: Array
) -> tuple[Array, Array]:
    """The pairs n₁ of two untagged bits and their phase error φ.

    `untagged` has the mean number of clicks from rounds in which Alice alone sent one photon, and Bob alone.
    `confidence` is ln(2/ε₁), and `plain` is ln(1/ε₁). The letters are those of docs/protocols.md. Past ½, φ goes on
    rising with e₁.
    """
    bits = pairs.zeros + pairs.ones
    u = pairs.share * ratio(bits, 2 * jnp.maximum(pairs.zeros, pairs.ones))
    k_a, k_b = for_each_sender(lambda own: observed_lower(u * own, confidence), untagged[:1], untagged[1:])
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
    confidence, (alice, bob) = plain + LN2, each_senders(settings)
    pairs, sent = _pairs_of(n), _rounds_sent(n, settings, run.rounds)
    yields, error = _single_photons(n, sent, settings, confidence)

    def single_clicks(own: Fields, rounds: Array, single_yield: Array) -> Array:
        return rounds * own.mu * jnp.exp(-own.mu) * single_yield

    untagged = for_each_sender(single_clicks, (alice, sent.sv, yields[0]), (bob, sent.vs, yields[1]))
    survivors, uncapped = _after_pairing(untagged, error, pairs, confidence, plain)
    overhead = (10 * plain + 2 * log(jnp.maximum(n.vs + n.sv, 1.0))) / LN2
    results = {"gain": ratio(n.vs + n.sv, sent.vs + sent.sv), "qber": pairs.qber}
    return balance_at(uncapped, survivors, correction_bits(run, pairs.kept, pairs.qber) + overhead, results)
