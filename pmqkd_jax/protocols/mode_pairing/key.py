"""The key of mode pairing; docs/protocols.md says what has been checked.

After Zeng, Zhou, Wu and Ma, Nat. Commun. 13, 3903, and for finite N after Zhou et al., Phys. Rev. Lett. 130, 250801.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from pmqkd_jax.physics.estimates import (
    NO_ESTIMATE,
    are_apart,
    balance_at,
    correction_bits,
    for_each_sender,
    mean_lower,
    mean_upper,
    positive_part,
    rounded_up,
)
from pmqkd_jax.physics.numerics import LN2, TINY, log, ratio
from pmqkd_jax.physics.rate import Fields, Rate
from pmqkd_jax.protocols.two_senders import each_senders

_FAILURES = 24  # steps that share `epsilon`


class _Totals(NamedTuple):
    """For one sender, the probability that it has each total over two rounds and sends no photon in them; and ν/μ."""

    v: Array
    w: Array
    s: Array
    d: Array
    r: Array
    gap: Array  # 1 − r
    is_apart: Array


def _totals_of(sender: Fields) -> _Totals:
    mu, nu, vacuum = sender.mu, sender.nu, sender.p_vacuum
    weak, signal = sender.p_weak * jnp.exp(-nu), sender.p_signal * jnp.exp(-mu)
    chances = (vacuum**2, 2 * vacuum * weak, 2 * vacuum * signal, weak**2)
    return _Totals(*chances, ratio(nu, mu), ratio(mu - nu, mu), are_apart(mu, nu))


def _seen_lower(mean: Array, confidence: Array) -> Array:
    """x − √(2βx) for x > 2β, or else 0: a lower limit on a count of mean x."""
    is_enough = mean > 2 * confidence
    mean = jnp.where(is_enough, mean, 1.0)
    return jnp.where(is_enough, mean - jnp.sqrt(2 * confidence * mean), 0.0)


def _phase_error(errors: Array, tested: Array, kept: Array, confidence: Array) -> Array:
    """φ = b + γ for n `kept` pairs, if k `tested` ones show the error rate b: sampling without replacement.

    γ = [(1 − 2b)Ag + √(A²g² + 4b(1 − b)g)]/(2 + 2A²g), with A = max(n, k)/(n + k), c = 1/n + 1/k and
    g = c·ln[c/(2π·b(1 − b)ε₁²)]. It is not capped at ½, and is `NO_ESTIMATE` without pairs.
    """
    is_useful = (kept > 0) & (tested > 0)
    n, k = jnp.where(is_useful, kept, 4.0), jnp.where(is_useful, tested, 4.0)
    seen, spread = ratio(jnp.where(is_useful, errors, 1.0), k), ratio(1 + ratio(k, n), k)
    b = jnp.minimum(seen, 0.5)
    variance, larger = b * (1 - b), ratio(jnp.maximum(n, k), n + k)
    g = spread * positive_part(log(ratio(spread, 2 * math.pi * variance)) + 2 * confidence)
    root = jnp.sqrt((larger * g) ** 2 + 4 * variance * g + TINY)
    deviation = ratio((1 - 2 * b) * larger * g + root, 2 + 2 * larger**2 * g)
    return jnp.where(is_useful, seen + deviation, NO_ESTIMATE)


def key_from_counts(n: Fields, settings: Fields, run: Fields) -> Rate:
    """ℓ = s₀ + s₁₁[1 − h(φ)] − f·n_ss·h(m_ss/n_ss) − 1 − 7·log₂(1/ε₁) bits.

    s₀ and s₁₁ are lower limits on the signal pairs in which Alice sent no photon, and in which each sender sent one.
    ε₁ = `epsilon`/24.
    """
    confidence = log(_FAILURES / run.epsilon)
    alice, bob = for_each_sender(_totals_of, *((sender,) for sender in each_senders(settings)))

    def upper(count: Array, weight: Array) -> Array:
        return ratio(mean_upper(count, confidence), weight + TINY)

    def lower(count: Array, weight: Array) -> Array:
        return ratio(positive_part(mean_lower(count, confidence)), weight + TINY)

    def one_sided(own: _Totals, other: _Totals, weak: Array, signal: Array, double: Array) -> tuple[Array, ...]:
        return upper(weak, own.w * other.v), lower(signal, own.s * other.v), lower(double, own.d * other.v)

    sides = for_each_sender(one_sided, (alice, bob, n.wv, n.sv, n.dv), (bob, alice, n.vw, n.vs, n.vd))
    one_weak, one_signal, one_double = (a + b for a, b in zip(*sides, strict=True))
    background = lower(n.vv, alice.v * bob.v)
    weak = lower(n.ww, alice.w * bob.w) - one_weak + background
    signal = upper(n.ss, alice.s * bob.s) - one_signal + background
    r, gap = (alice.r, alice.gap) if alice is bob else (jnp.maximum(alice.r, bob.r), jnp.minimum(alice.gap, bob.gap))
    # ν_a·ν_b·y₁₁, so that nothing is divided by a small ν before it is known to be positive.
    singles = jnp.where(
        alice.is_apart & bob.is_apart, positive_part(ratio(weak - alice.r * bob.r * r * signal, gap)), 0.0
    )
    gains = for_each_sender(lambda own: ratio(own.s, jnp.where(singles > 0, own.r, 1.0)), (alice,), (bob,))
    kept = _seen_lower(singles * (gains[0] * gains[1]), confidence)
    empties = _seen_lower(alice.s * bob.s * sides[1][1], confidence)

    matching = 2 * alice.d * bob.d / run.phase_slices
    tested = _seen_lower(4 * matching * singles, confidence)
    empty_errors = _seen_lower(matching * (one_double - upper(n.vv, alice.v * bob.v)) / 2, confidence)
    uncapped = _phase_error(jnp.maximum(rounded_up(n.dd_errors) - empty_errors, 1.0), tested, kept, confidence)

    qber = ratio(n.ss_errors, n.ss + TINY)
    # Empty pulses only repay their error correction. Counted as private, they would lead the search to send nothing.
    leaked = correction_bits(run, n.ss, qber) - empties + 1 + 7 * confidence / LN2
    return balance_at(uncapped, kept, leaked, {"gain": n.clicks / run.rounds, "qber": qber})
