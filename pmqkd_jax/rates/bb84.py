"""Decoy-state BB84, as an asymptotic baseline."""

from __future__ import annotations

import jax.numpy as jnp

from pmqkd_jax.rates.entropy import binary_entropy
from pmqkd_jax.rates.link import Arms, Channel, Rate, Settings, click_probability
from pmqkd_jax.rates.numerics import ratio


def bb84_rate(channel: Channel, settings: Settings, arms: Arms) -> Rate:
    """R = ½{μe^(−μ)·Y₁·[1 − h(e₁)] − f·Q·h(E)} in bits per round, for infinitely many decoys.

    η = η_d·T over the whole distance, Y₀ = 2p_d, e₁ = e_d + (½ − e_d)·Y₀/Y₁ and E = e_d + (½ − e_d)·Y₀/Q
    (Ma, Qi, Zhao and Lo, Phys. Rev. A 72, 012326). The phase error is e₁.
    """
    mu, dark, misalignment = settings.mu, channel.dark_count, channel.misalignment
    single_yield = click_probability(dark, channel.eta_direct)
    gain = click_probability(dark, -jnp.expm1(-channel.eta_direct * mu))
    single_error = misalignment + (0.5 - misalignment) * ratio(2 * dark, single_yield)
    qber = misalignment + (0.5 - misalignment) * ratio(2 * dark, gain)
    privacy = ratio(mu * jnp.exp(-mu) * single_yield, gain) * (1 - binary_entropy(single_error))
    return Rate(privacy - channel.ec_efficiency * binary_entropy(qber), gain / 2, single_error, gain, qber)
