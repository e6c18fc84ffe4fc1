"""The counts that sending-or-not-sending expects: rounds in which just one detector clicks."""

from __future__ import annotations

import math

import jax.numpy as jnp
import numpy as np
from jax import Array

from pmqkd_jax.physics.estimates import for_each_sender
from pmqkd_jax.physics.interference import (
    click_chance,
    dark_click_gain,
    dark_of,
    gain_from_both,
    gain_from_one,
    no_click_chance,
)
from pmqkd_jax.physics.numerics import TINY, polynomial
from pmqkd_jax.physics.rate import Fields
from pmqkd_jax.protocols.two_senders import arriving, each_senders, senders_on, station_live_fraction

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(8)
_SINE_SERIES = tuple((-1) ** k / math.factorial(2 * k + 1) for k in range(8, -1, -1))  # sin(x)/x in x², to rounding


def share_of_tests(settings: Fields) -> Array:
    alice, bob = each_senders(settings)
    return alice.p_weak * bob.p_weak * settings.window_rad * (2 / math.pi)


def _squared_sine(x: Array) -> Array:
    """For x up to π/4. XLA's sine and its derivative are scalar calls on the CPU."""
    return (x * polynomial(_SINE_SERIES, x * x)) ** 2


def _wrong_click(link: Fields, x: Array, y: Array, window: Array) -> Array:
    """The mean over 0 ≤ φ ≤ δ of (1 − e_d)·c(A, B) + e_d·c(B, A), by Gauss-Legendre quadrature.

    Of the x + y photons that arrive, A = (x + y)/2 − √(xy)·cos φ reach one detector and B the other; c is that the
    first alone clicks.
    """
    dark, light, sine = dark_of(link), x + y, _squared_sine(window * (1 + _NODES) / 4)
    if x is y:
        dim = light * sine
    else:
        root_x, root_y = jnp.sqrt(x + TINY), jnp.sqrt(y + TINY)
        dim = (root_x - root_y) ** 2 / 2 + 2 * root_x * root_y * sine
    bright = light - dim
    stray, proper = (
        click_chance(dark, dim) * no_click_chance(dark, bright),
        click_chance(dark, bright) * no_click_chance(dark, dim),
    )
    return jnp.sum(((1 - link.misalignment) * stray + link.misalignment * proper) * _WEIGHTS / 2)


def expected_counts(link: Fields, settings: Fields) -> dict[str, Array]:
    """p_a·p_b·Q(a, b) a round for each pair of intensities, and the errors among the p_wa·p_wb·2δ/π tests."""
    alice, bob = senders_on(link, settings)
    live, weak, signal = station_live_fraction(link, alice, bob), arriving(alice, bob, "nu"), arriving(alice, bob, "mu")

    def alone(own: Fields, other: Fields, weak: Array, signal: Array) -> tuple[Array, Array]:
        quiet = live * other.p_vacuum
        return quiet * own.p_weak * gain_from_one(link, weak), quiet * own.p_signal * gain_from_one(link, signal)

    (wv, sv), (vw, vs) = for_each_sender(alone, (alice, bob, weak[0], signal[0]), (bob, alice, weak[1], signal[1]))
    return {
        "vv": live * (alice.p_vacuum * bob.p_vacuum) * dark_click_gain(link),
        **{"vw": vw, "wv": wv, "vs": vs, "sv": sv},
        "ss": live * (alice.p_signal * bob.p_signal) * gain_from_both(link, *signal),
        "test_errors": live * share_of_tests(settings) * _wrong_click(link, *weak, settings.window_rad),
    }


def recorded_counts(link: Fields, settings: Fields) -> dict[str, Array]:
    """All that a run records, in one round. `ww` and `sent_ww` leave out the tests, `test` and `sent_test`."""
    alice, bob = senders_on(link, settings)
    live, weak, signal = station_live_fraction(link, alice, bob), arriving(alice, bob, "nu"), arriving(alice, bob, "mu")
    names = {"v": "p_vacuum", "w": "p_weak", "s": "p_signal"}
    sent = {a + b: alice[names[a]] * bob[names[b]] for a in names for b in names}
    lit = {"ww": weak, "ws": (weak[0], signal[1]), "sw": (signal[0], weak[1])}
    counts = {pair: live * sent[pair] * gain_from_both(link, *light) for pair, light in lit.items()}
    # At a misalignment of ½, half of all clicks are wrong.
    tests = share_of_tests(settings)
    counts["test"] = 2 * live * tests * _wrong_click(Fields(link, misalignment=0.5), *weak, settings.window_rad)
    counts["ww"] = jnp.maximum(counts["ww"] - counts["test"], 0.0)
    sent |= {"test": tests, "ww": jnp.maximum(sent["ww"] - tests, 0.0)}
    return expected_counts(link, settings) | counts | {f"sent_{name}": share for name, share in sent.items()}
