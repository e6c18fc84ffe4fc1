"""The sifted clicks and errors that efficient BB84 expects."""

from __future__ import annotations

import math

import jax.numpy as jnp
from jax import Array

from pmqkd_jax.physics.channel import arrival_of, click_probability
from pmqkd_jax.physics.dead_time import live_fraction
from pmqkd_jax.physics.numerics import TINY
from pmqkd_jax.physics.rate import Fields


def click_and_error(link: Fields, arrival: Array | float) -> tuple[Array, Array]:
    """Q = (1 + a)[2p_d + (1 − 2p_d)l] and W = p_d + e_d·l + a·Q/2, where light is detected with probability l."""
    dark = link.dark_count + TINY
    click = (1 + link.afterpulse) * click_probability(dark, arrival)
    return click, dark + link.misalignment * arrival + link.afterpulse * click / 2


def vacuum_intensity(run: Fields, settings: Fields) -> Array | None:
    """ω = μ·10^(−`extinction_db`/10); None for a link that has no such parameter, and an empty vacuum."""
    extinction = run.get("extinction_db")
    return None if extinction is None else settings.mu * jnp.exp(-math.log(10) / 10 * extinction)


def expected_counts(link: Fields, settings: Fields) -> dict[str, Array]:
    """q²·p_k·Q_k clicks and q²·p_k·W_k errors a round in the key basis at the intensity k; (1 − q)² for the tests."""
    omega = vacuum_intensity(link, settings)
    mean = settings.p_signal * settings.mu + settings.p_weak * settings.nu
    mean += 0.0 if omega is None else settings.p_vacuum * omega
    live = live_fraction(link, click_and_error(link, arrival_of(link.eta * mean))[0])
    counts: dict[str, Array] = {}
    for setting, intensity in (("signal", settings.mu), ("weak", settings.nu), ("vacuum", omega)):
        click, error = click_and_error(link, 0.0 if intensity is None else arrival_of(link.eta * intensity))
        for basis, probability in (("key", settings.p_basis), ("test", 1 - settings.p_basis)):
            sifted = live * probability**2 * settings[f"p_{setting}"]
            counts |= {f"{basis}_{setting}": sifted * click, f"{basis}_{setting}_errors": sifted * error}
    return counts


def recorded_counts(link: Fields, settings: Fields) -> dict[str, Array]:
    """All that a run records, in one round: also the rounds in which both chose each basis, at each intensity."""
    bases = (("key", settings.p_basis), ("test", 1 - settings.p_basis))
    return expected_counts(link, settings) | {
        f"sent_{basis}_{setting}": probability**2 * settings[f"p_{setting}"]
        for basis, probability in bases
        for setting in ("signal", "weak", "vacuum")
    }
