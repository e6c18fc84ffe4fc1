"""Key rates of phase-matching QKD, asymptotic and finite-size, on equal or unequal arms."""

from __future__ import annotations

from functools import partial
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from pmqkd_jax.physics.channel import click_probability
from pmqkd_jax.physics.entropy import key_per_click
from pmqkd_jax.physics.numerics import TINY, computed_once, ratio
from pmqkd_jax.physics.rate import Rate
from pmqkd_jax.protocols.pm import decoy
from pmqkd_jax.protocols.pm.counts import Counts, expected_counts, live_fraction, signal_counts
from pmqkd_jax.protocols.pm.groups import summed_entropy
from pmqkd_jax.protocols.pm.link import Arms, Channel, Settings, discrete_phase_term
from pmqkd_jax.protocols.pm.pulses import (
    PerSetting,
    Pulses,
    Tails,
    planned_slack,
    pulses_of,
    single_photon_tail,
    tails_of,
)


class _Signal(NamedTuple):
    """The signal rounds, which every phase-error estimate shares."""

    gain: Array
    qber: Array
    leak: Array  # f times the mean of h(E_j) over the kept groups
    discreteness: Array | None  # None where the bound itself pays for discrete phases
    kept_fraction: Array


def _signal(channel: Channel, settings: Settings, counts: Counts, *, discrete: bool = False) -> _Signal:
    """E_j = min(½, errors/clicks) in group j."""
    gain = counts.signal
    error, growth = ratio(counts.errors, gain), ratio(counts.mismatch_errors, gain)
    entropy = summed_entropy(error, growth, settings.groups, channel.first_mismatch)
    most = settings.mu if channel.intensity_error is None else settings.mu * (1 + channel.intensity_error)
    xi = discrete_phase_term(most, channel.phase_slices, channel.half_log_factorial)
    return _Signal(
        gain=gain,
        qber=jnp.minimum(error, 0.5),
        leak=channel.ec_efficiency * entropy / settings.groups,
        discreteness=None if discrete else ratio(xi, gain),
        kept_fraction=2 * settings.groups / channel.phase_slices,
    )


def _asymptotic(channel: Channel, settings: Settings, arms: Arms, *, discrete: bool = False) -> tuple[_Signal, Any]:
    """With what dead time leaves of any clicks. Next to all rounds are signal rounds."""
    live = live_fraction(channel, arms, settings.mu)
    return _signal(channel, settings, signal_counts(channel, settings, arms, live), discrete=discrete), live


def _rate(signal: _Signal, phase_error: Array, sifted: Array | float = 1.0) -> Rate:
    """R = p_s²·(2Q/D)·Σ_{j∈J} [1 − h(E_ph + ξ/Q) − f·h(E_j)], with p_s² as `sifted`."""
    results = {"gain": signal.gain, "qber": signal.qber, "phase_error": jnp.fmin(phase_error, 1.0)}
    if signal.discreteness is not None:
        phase_error += signal.discreteness
        results |= {"discreteness": signal.discreteness, "phase_error": results["phase_error"] + signal.discreteness}
    margin, cofactor = key_per_click(computed_once(phase_error), computed_once(signal.leak))
    return Rate(margin, sifted * signal.kept_fraction * signal.gain * cofactor, results)


def even_rate(channel: Channel, settings: Settings, arms: Arms) -> Rate:
    """The asymptotic rate for infinitely many decoys, with the paper's even-photon fraction

    E_ph = e^(−μ)·[cosh μ − (1 − 2p_d)·cosh(μ(1 − η))]/Q, written so that nothing cancels.
    """
    signal, live = _asymptotic(channel, settings, arms)
    arrival, rest = -jnp.expm1(-(arms.eta * settings.mu)), -jnp.expm1(-settings.mu * (2 - arms.eta))
    even_clicks = arrival * rest / 2 + channel.dark_count * (2 - arrival - rest)
    return _rate(signal, ratio(live * even_clicks, signal.gain))


def single_photon_rate(channel: Channel, settings: Settings, arms: Arms) -> Rate:
    """The asymptotic rate with E_ph = 1 − μe^(−μ)·Y₁/Q, which the finite-size rates tend to as N grows."""
    signal, live = _asymptotic(channel, settings, arms)
    single_clicks = settings.mu * jnp.exp(-settings.mu) * click_probability(channel.dark_count, arms.eta)
    return _rate(signal, 1 - ratio(live * single_clicks, signal.gain))


def discrete_limit_rate(channel: Channel, settings: Settings, arms: Arms) -> Rate:
    """The limit of `discrete` for endless rounds and decoys: E_ph = 1 − max(0, √(μe^(−μ)·Y₁) − √(T_J/s_J))²/Q."""
    signal, live = _asymptotic(channel, settings, arms, discrete=True)
    single_clicks = settings.mu * jnp.exp(-settings.mu) * click_probability(channel.dark_count, arms.eta)
    tail = single_photon_tail(settings.mu, channel.phase_slices, channel.half_log_factorial)
    root = ratio(jnp.sqrt(live * single_clicks + TINY) - tail / jnp.sqrt(signal.kept_fraction), jnp.sqrt(signal.gain))
    # Signed, so that the margin keeps a slope where the tail outweighs the single photons.
    return _rate(signal, 1 - root * jnp.abs(root))


def design_of(channel: Channel, settings: Settings, arms: Arms, bound: str) -> tuple[Pulses, Array | None]:
    """What a prediction knows of its pulses, and its slack."""
    pulses = pulses_of(settings.mu, settings.nu, channel.leak, channel.intensity_error, least_leak=channel.least_leak)
    if bound != "discrete":
        return pulses, None
    single_yield = click_probability(channel.dark_count, arms.eta)
    return pulses, computed_once(
        planned_slack(settings.mu, single_yield, channel.phase_slices, channel.half_log_factorial)
    )


def _tails(channel: Channel, settings: Settings, arms: Arms) -> Tails:
    up = 1.0 if channel.intensity_error is None else 1 + channel.intensity_error
    totals = (settings.mu, settings.nu, None if channel.leak is None else settings.mu * channel.leak)
    most = (None if total is None else [total * up * share for share in arms.shares] for total in totals)
    return tails_of(PerSetting(*most), channel.phase_slices, channel.half_log_factorial)


def finite_rate(channel: Channel, settings: Settings, arms: Arms, *, bound: str) -> Rate:
    """The finite-size rate, with E_ph = 1 − m₁/(s_J·M^s) (the paper's finite-size appendix).

    Only equal picks are kept, so N^a = p_a²·N rounds give M^a = N^a·Q(μ_a) expected clicks, at nominal intensities.
    """
    counts = expected_counts(channel, settings, arms)
    signal = _signal(channel, settings, counts, discrete=bound == "discrete")
    sent = PerSetting(*(p * p * channel.rounds for p in (settings.p_signal, settings.p_weak, settings.p_vacuum)))
    clicks = PerSetting(sent.signal * counts.signal, sent.weak * counts.weak, sent.vacuum * counts.vacuum)
    pulses, slack = design_of(channel, settings, arms, bound)
    tails = None if slack is None else _tails(channel, settings, arms)
    data = decoy.DecoyData(sent, clicks, pulses, signal.kept_fraction, channel.confidence, settings.tilt, slack, tails)
    # Less than one click holds no key, and would only let the quotient overflow.
    kept_clicks = signal.kept_fraction * clicks.signal + 1e-30
    rate = _rate(signal, 1 - ratio(decoy.BOUNDS[bound](data), kept_clicks), settings.p_signal**2)
    if slack is not None:
        rate.results["slack"] = slack
    if bound == "gaussian":
        rate.results["epsilon_achieved"] = decoy.gaussian_failure_probability(data)
    # The decoy formulas bound nothing outside this region.
    valid = (settings.nu < settings.mu) & (settings.p_signal > 0)
    return rate._replace(margin=jnp.where(valid, rate.margin, -jnp.inf))


chernoff_rate = partial(finite_rate, bound="chernoff")
joint_rate = partial(finite_rate, bound="joint")
gaussian_rate = partial(finite_rate, bound="gaussian")
discrete_rate = partial(finite_rate, bound="discrete")
