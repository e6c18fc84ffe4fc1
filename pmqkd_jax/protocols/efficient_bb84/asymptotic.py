"""The rate of efficient BB84 for infinitely many rounds and decoys."""

from __future__ import annotations

import jax.numpy as jnp

from pmqkd_jax.physics.channel import arrival_of
from pmqkd_jax.physics.dead_time import live_fraction
from pmqkd_jax.physics.estimates import (
    correction_bits,
    privacy,
)
from pmqkd_jax.physics.numerics import ratio
from pmqkd_jax.physics.rate import Fields, Rate, balance
from pmqkd_jax.protocols.efficient_bb84.counts import click_and_error


def asymptotic_rate(link: Fields, settings: Fields) -> Rate:
    """R = e^(−μ){Y₀ + μY₁[1 − h(e₁)]} − f·Q_μ·h(W_μ/Q_μ) in bits per round: no round is lost to sifting or decoys."""
    mu = settings.mu
    gain, errors = click_and_error(link, arrival_of(link.eta * mu))
    background = click_and_error(link, jnp.zeros_like(mu))[0]
    single_yield, single_errors = click_and_error(link, link.eta)
    phase_error, qber = jnp.minimum(ratio(single_errors, single_yield), 0.5), ratio(errors, gain)
    live_gain = live_fraction(link, gain) * gain
    per_click = balance(
        mu * jnp.exp(-mu) * ratio(single_yield, gain) * privacy(phase_error),
        correction_bits(link, jnp.ones_like(gain), qber) - jnp.exp(-mu) * ratio(background, gain),
        {"phase_error": phase_error, "gain": live_gain, "qber": qber},
    )
    return per_click._replace(scale=per_click.scale * live_gain)
