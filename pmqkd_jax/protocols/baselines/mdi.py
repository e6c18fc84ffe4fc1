"""Measurement-device-independent QKD on equal arms, as an asymptotic baseline."""

from __future__ import annotations

import jax.numpy as jnp

from pmqkd_jax.physics.channel import click_probability
from pmqkd_jax.physics.dead_time import live_fraction
from pmqkd_jax.physics.entropy import binary_entropy
from pmqkd_jax.physics.interference import bessel_excess
from pmqkd_jax.physics.numerics import TINY, ratio
from pmqkd_jax.physics.rate import Fields, Rate


def mdi_rate(link: Fields, settings: Fields) -> Rate:
    """R = ½{Q₁₁·[1 − h(e₁₁)] − f·Q_rect·h(E_rect)} in bits per round, from the paper's last appendix.

    Each sender sends μ/2. One misprint is mended: e₁₁·Y₁₁ = ½Y₁₁ − (½ − e_d)(1 − p_d)²·η²/2. The phase error
    is e₁₁. Yields are worked in units of [(1 − p_d)(η + p_d)]², so that they do not underflow.
    """
    mu, dark, misalignment = settings.mu, link.dark_count + TINY, link.misalignment
    eta = (link.eta_a + link.eta_b) / 2  # so that each arm gets its half of a gradient
    unit = eta + dark
    light, noise = ratio(eta, unit), ratio(dark, unit)
    noisy_yield = (4 - 3 * eta) * light * noise + 4 * ((1 - eta) * noise) ** 2
    single_yield = light * light / 2 + noisy_yield
    single_error = (misalignment * light * light + noisy_yield) / (2 * single_yield)

    x = eta * mu / 4
    survival = jnp.exp(-2 * x)
    correct = 2 * survival * (noise - (1 - dark) * ratio(jnp.expm1(-x), unit)) ** 2
    wrong = 2 * noise * survival * ratio(bessel_excess(4 * x * x) - jnp.expm1(-2 * x) + dark * survival, unit)
    coincidences = correct + wrong
    qber = ratio(misalignment * correct + (1 - misalignment) * wrong, coincidences)

    single_fraction = ratio(mu * mu / 4 * jnp.exp(-mu) * single_yield, coincidences)
    margin = single_fraction * (1 - binary_entropy(single_error)) - link.ec_efficiency * binary_entropy(qber)
    # Every click blinds a detector, and not only those of a coincidence.
    live = live_fraction(link, click_probability(dark, -jnp.expm1(-eta * mu)))
    gain = live * coincidences * ((1 - dark) * unit) ** 2
    return Rate(margin, gain / 2, {"phase_error": single_error, "gain": gain, "qber": qber})
