"""Phase matching's expected clicks and errors."""

from __future__ import annotations

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from pmqkd_jax.physics.channel import click_probability
from pmqkd_jax.physics.dead_time import live_part
from pmqkd_jax.physics.numerics import TINY, ratio
from pmqkd_jax.physics.rate import Fields
from pmqkd_jax.protocols.pm.link import Arms, arms_at
from pmqkd_jax.protocols.pm.pulses import planned_slack
from pmqkd_jax.protocols.pm.scheme import WEAK, Scheme


class SignalGains(NamedTuple):
    """In one signal round."""

    clicks: Array  # Q(μ)
    errors: Array  # Q(μ)·E₀
    mismatch_errors: Array  # group j has e_Δ(j) times this many more


def gain(link: Fields, arms: Arms, intensity: Array) -> Array:
    return click_probability(link.dark_count, -jnp.expm1(-arms.eta * intensity))


def live_fraction(link: Fields, arms: Arms, mean_intensity: Array) -> Array | float:
    """What dead time leaves of the clicks. Rounds with unequal picks give no key, but blind the detectors too."""
    return 1.0 if link.dead_rounds is None else live_part(link.dead_rounds, gain(link, arms, mean_intensity))


def vacuum_gain(link: Fields, arms: Arms, brighter: Array) -> Array:
    return 2 * link.dark_count if link.vacuum_ratio is None else gain(link, arms, brighter * link.vacuum_ratio)


def as_detected(link: Fields, settings: Fields) -> Fields:
    """If the senders share the decoy otherwise than the signal, with the ν that is as bright in the signal's shares."""
    if "decoy_shares" not in settings:
        return settings
    of_decoy = Fields(zip(("alice_share", "bob_share"), settings.decoy_shares, strict=True))
    return Fields(
        settings, nu=settings.nu * ratio(arms_at(link, of_decoy).eta + TINY, arms_at(link, settings).eta + TINY)
    )


def mean_intensity(link: Fields, settings: Fields, scheme: Scheme) -> Array:
    """The mean intensity of a finite run, both senders together."""
    chances = scheme.probabilities(settings)
    mean = chances.signal * settings.mu + chances.decoy * settings.nu
    return mean if link.vacuum_ratio is None else mean + chances.vacuum * scheme.brighter(settings) * link.vacuum_ratio


def signal_gains(link: Fields, mu: Array, arms: Arms, factor: Array | float) -> SignalGains:
    """Q = 1 − (1 − 2p_d)e^(−ημ) and Q·E_j = [p_d + ημ·e_j]·e^(−ημ), from the paper's main text, each times `factor`.

    e_j = e_Δ(j) + e_d on equal arms, and ½ − V(½ − e_Δ(j) − e_d) with visibility V on unequal ones.
    """
    photons = arms.eta * mu
    arrival = -jnp.expm1(-photons)
    misalignment = link.misalignment + arms.visibility_loss * (0.5 - link.misalignment)
    return SignalGains(
        factor * click_probability(link.dark_count, arrival),
        factor * (link.dark_count + photons * misalignment) * (1 - arrival),
        factor * photons * (1 - arms.visibility_loss) * (1 - arrival),
    )


def expected_counts(link: Fields, settings: Fields, scheme: Scheme = WEAK) -> dict[str, Array]:
    """p_a²·Q(μ_a) clicks a round for the setting a, at nominal intensities: only equal picks are kept."""
    arms, chances, settings = arms_at(link, settings), scheme.probabilities(settings), as_detected(link, settings)
    live = live_fraction(link, arms, mean_intensity(link, settings, scheme))
    signal = signal_gains(link, settings.mu, arms, live * chances.signal**2)
    return {
        "signal": signal.clicks,
        scheme.decoy: live * chances.decoy**2 * gain(link, arms, settings.nu),
        "vacuum": live * chances.vacuum**2 * vacuum_gain(link, arms, scheme.brighter(settings)),
        "signal_errors": signal.errors,
        "mismatch_errors": signal.mismatch_errors,
    }


def planned_settings(link: Fields, settings: Fields, scheme: Scheme = WEAK) -> dict[str, Array]:
    """The slack of the bound `discrete`, which a run fixes beforehand from the single-photon yield that it expects."""
    single_yield = click_probability(link.dark_count, arms_at(link, settings).eta)
    return {"slack": planned_slack(scheme.brighter(settings), single_yield, link.phase_slices, link.half_log_factorial)}


def light_of(channel: Fields, settings: Fields, scheme: Scheme) -> tuple[Array, Array]:
    """The part of the clicks that dead time leaves; and the photons detected from each setting and each sender."""
    mean = mean_intensity(channel, as_detected(channel, settings), scheme)
    live = live_fraction(channel, arms_at(channel, settings), mean)
    shares = (settings.alice_share, settings.get("bob_share", 1 - settings.alice_share))
    arms = jnp.stack([channel.eta_a, channel.eta_b])
    signal = settings.mu * jnp.stack(shares) * arms
    decoy = settings.nu * jnp.stack(settings.get("decoy_shares", shares)) * arms
    leak = 0.0 if channel.vacuum_ratio is None else channel.vacuum_ratio
    return jnp.asarray(live), jnp.stack([signal, decoy, scheme.brighter_first(signal, decoy)[0] * leak])
