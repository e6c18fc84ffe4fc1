"""The pairs of clicks that mode pairing expects."""

from __future__ import annotations

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array

from pmqkd_jax.physics.estimates import for_each_sender
from pmqkd_jax.physics.interference import (
    bessel_excess,
    click_chance,
    dark_click_gain,
    dark_of,
    gain_from_both,
    gain_from_one,
    no_click_chance,
)
from pmqkd_jax.physics.numerics import TINY, log1p, ratio
from pmqkd_jax.physics.rate import Fields
from pmqkd_jax.protocols.mode_pairing.drift import LONGEST_INTERVAL, misalignment_with_drift
from pmqkd_jax.protocols.two_senders import arriving, senders_on, station_live_fraction


def pairing_rate(link: Fields, clicks: Array) -> Array:
    """r(q) = q·w/(1 + w) pairs a round from q clicks. The next comes in time with w = (1 − q)^(L₀ − 1) − (1 − q)^L."""
    log_quiet, skipped = log1p(-clicks), link.get("pairing_gap", 1.0) - 1
    in_time = -jnp.expm1((jnp.minimum(link.pairing_interval, LONGEST_INTERVAL) - skipped) * log_quiet)
    if "pairing_gap" in link:
        in_time *= jnp.exp(skipped * log_quiet)
    return clicks * ratio(in_time, 1 + in_time)


def _pairing_trials(link: Fields, clicks: Array) -> Array:
    """How many independent trials a round is worth, for the number of pairs to be binomial with its true variance.

    Pairing is a renewal process. The variance of its count is its mean times 1 − [q·w(1 + w) + 2q·g]/(1 + w)², where
    g is the mean gap to the next click, counted as 0 if that is not in time. With a long interval the factor is ½.
    """
    log_quiet, skipped = log1p(-clicks), link.get("pairing_gap", 1.0) - 1
    span = jnp.minimum(link.pairing_interval, LONGEST_INTERVAL) - skipped
    late, in_time = jnp.exp(span * log_quiet), -jnp.expm1(span * log_quiet)
    # q·g/w, which lies between q·L₀ and q·L.
    gap = clicks * skipped + jnp.maximum(1 - ratio(clicks * span * late, in_time), clicks)
    w = in_time * jnp.exp(skipped * log_quiet)
    return ratio(clicks * (1 + w), clicks * (1 + w) + 2 * gap)


def expected_counts(link: Fields, settings: Fields) -> dict[str, Array]:
    """Those of the `recorded_counts` that the key needs."""
    return _counts(link, settings)[0]


def recorded_counts(link: Fields, settings: Fields) -> dict[str, Array]:
    """All pairs that a run records, in one round, and the `trials` among which they are drawn."""
    counts, others = _counts(link, settings)
    return counts | others() | {"trials": _pairing_trials(link, counts["clicks"])}


def _counts(link: Fields, settings: Fields) -> tuple[dict[str, Array], Callable[[], dict[str, Array]]]:
    """r(q) times the chance of each kind of pair. A click of signal against weak is dropped before pairing."""
    (alice, bob), dark = senders_on(link, settings), dark_of(link)
    weak, signal = arriving(alice, bob, "nu"), arriving(alice, bob, "mu")

    def alone(own: Fields, other: Fields, weak: Array, signal: Array) -> tuple[Array, Array]:
        quiet = other.p_vacuum
        return quiet * own.p_weak * gain_from_one(link, weak), quiet * own.p_signal * gain_from_one(link, signal)

    of_alice, of_bob = for_each_sender(alone, (alice, bob, weak[0], signal[0]), (bob, alice, weak[1], signal[1]))
    matched = (
        alice.p_vacuum * bob.p_vacuum * dark_click_gain(link),
        alice.p_weak * bob.p_weak * gain_from_both(link, *weak),
        alice.p_signal * bob.p_signal * gain_from_both(link, *signal),
    )
    total = sum((*matched, *of_alice, *of_bob), jnp.asarray(TINY))
    clicks = total * station_live_fraction(link, alice, bob)
    pairs = pairing_rate(link, clicks)
    # As parts of the kept clicks, whose products do not underflow.
    vv, ww, ss = (ratio(kind, total) for kind in matched)
    parts = for_each_sender(lambda *kinds: [ratio(kind, total) for kind in kinds], of_alice, of_bob)
    (wv, sv), (vw, vs) = parts
    lone = for_each_sender(lambda w, s: (pairs * 2 * vv * w, pairs * 2 * vv * s, pairs * w * w), (wv, sv), (vw, vs))

    # m_dd = C{B + e_d[I₀(2x) − 1]}, with B = (1 − y)² − 2y[I₀(x) − 1], x² = x_a·x_b and
    # y = (1 − p_d)e^(−(x_a + x_b)/2).
    mean, square = weak[0] if alice is bob else (weak[0] + weak[1]) / 2, weak[0] * weak[1]
    y = no_click_chance(dark, mean)
    weight = ratio(alice.p_weak * bob.p_weak * y, total)

    def wrong_tests(misalignment: Array | float) -> Array:
        excess = misalignment * bessel_excess(4 * square) - 2 * y * bessel_excess(square)
        wrong = (weight * click_chance(dark, mean)) ** 2 + weight * (weight * excess)
        return pairs * 4 * wrong / link.phase_slices

    def others() -> dict[str, Array]:
        """At a misalignment of ½, half of all tests are wrong."""
        return {"ws": pairs * 2 * wv * vs, "sw": pairs * 2 * sv * vw, "dd": 2 * wrong_tests(0.5)}

    (n_wv, n_sv, n_dv), (n_vw, n_vs, n_vd) = lone
    return {
        "vv": pairs * vv * vv,
        **{"vw": n_vw, "wv": n_wv, "vs": n_vs, "sv": n_sv, "vd": n_vd, "dv": n_dv},
        "ww": pairs * 2 * (vw * wv + vv * ww),
        "ss": pairs * 2 * (vs * sv + vv * ss),
        "ss_errors": pairs * 2 * vv * ss,
        "dd_errors": wrong_tests(misalignment_with_drift(link, clicks)),
        "clicks": clicks,
    }, others
