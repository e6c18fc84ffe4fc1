"""Phase matching's rates for infinitely many rounds and decoys: R = (2Q/D)·Σ_{j∈J} [1 − h(E_ph) − f·h(E_j)]."""

from __future__ import annotations

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from pmqkd_jax.physics.channel import click_probability
from pmqkd_jax.physics.numerics import TINY, ratio
from pmqkd_jax.physics.rate import Fields, Rate
from pmqkd_jax.protocols.pm.counts import SignalGains, live_fraction, signal_gains
from pmqkd_jax.protocols.pm.key import key_of, predicted_groups
from pmqkd_jax.protocols.pm.link import arms_at, discrete_phase_term
from pmqkd_jax.protocols.pm.pulses import single_photon_tail


class _Signal(NamedTuple):
    """Next to all rounds are signal rounds."""

    gains: SignalGains
    eta: Array
    live: Array | float  # what dead time leaves of any clicks


def _signal(link: Fields, settings: Fields) -> _Signal:
    arms = arms_at(link, settings)
    live = live_fraction(link, arms, settings.mu)
    return _Signal(signal_gains(link, settings.mu, arms, live), arms.eta, live)


def _single_photon_gain(link: Fields, mu: Array, signal: _Signal) -> Array:
    """μe^(−μ)·Y₁."""
    return signal.live * mu * jnp.exp(-mu) * click_probability(link.dark_count, signal.eta)


def rate_at_phase_error(
    link: Fields, settings: Fields, gains: SignalGains, phase_error: Array, *, adds_xi: bool = True
) -> Rate:
    xi = discrete_phase_term(settings.mu, link.phase_slices, link.half_log_factorial)
    kept = predicted_groups(*gains, settings.groups, link)
    rate = key_of(kept, phase_error, ratio(xi, gains.clicks) if adds_xi else None)
    rate.results.update(gain=gains.clicks, qber=jnp.minimum(ratio(gains.errors, gains.clicks), 0.5))
    return rate


def even_rate(link: Fields, settings: Fields) -> Rate:
    """With the paper's even-photon fraction E_ph = e^(−μ)·[cosh μ − (1 − 2p_d)·cosh(μ(1 − η))]/Q.

    It is written so that nothing cancels.
    """
    gains, eta, live = _signal(link, settings)
    arrival, rest = -jnp.expm1(-(eta * settings.mu)), -jnp.expm1(-settings.mu * (2 - eta))
    even_clicks = arrival * rest / 2 + link.dark_count * (2 - arrival - rest)
    return rate_at_phase_error(link, settings, gains, ratio(live * even_clicks, gains.clicks))


def single_photon_rate(link: Fields, settings: Fields) -> Rate:
    """With E_ph = 1 − μe^(−μ)·Y₁/Q, which the finite-size rates tend to as N grows."""
    signal = _signal(link, settings)
    single = ratio(_single_photon_gain(link, settings.mu, signal), signal.gains.clicks)
    return rate_at_phase_error(link, settings, signal.gains, 1 - single)


def discrete_limit_rate(link: Fields, settings: Fields) -> Rate:
    """The limit of `discrete`: E_ph = 1 − max(0, √(μe^(−μ)·Y₁) − √(T_J/s_J))²/Q."""
    signal = _signal(link, settings)
    tail = single_photon_tail(settings.mu, link.phase_slices, link.half_log_factorial)
    tail /= jnp.sqrt(2 * settings.groups / link.signal_slices)
    root = ratio(jnp.sqrt(_single_photon_gain(link, settings.mu, signal) + TINY) - tail, jnp.sqrt(signal.gains.clicks))
    # Signed, so that the margin keeps a slope where the tail outweighs the single photons.
    return rate_at_phase_error(link, settings, signal.gains, 1 - root * jnp.abs(root), adds_xi=False)
