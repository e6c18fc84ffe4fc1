"""The counts and the key of `pm_bright`, which are those of `pm` with another decoy scheme; and its limit at N = ∞."""

from __future__ import annotations

from functools import partial

import jax.numpy as jnp

from pmqkd_jax.physics.numerics import ratio
from pmqkd_jax.physics.rate import Fields, Rate
from pmqkd_jax.protocols.pm import counts, key
from pmqkd_jax.protocols.pm import recorded as of_runs
from pmqkd_jax.protocols.pm.asymptotic import rate_at_phase_error
from pmqkd_jax.protocols.pm.decoy import DIMMER_DISCOUNT
from pmqkd_jax.protocols.pm.key import key_from_counts, pulses_at, tails_at
from pmqkd_jax.protocols.pm.link import arms_at
from pmqkd_jax.protocols.pm.pulses import PerSetting
from pmqkd_jax.protocols.pm_bright.decoy import BRIGHT, coefficients, penalty, relative_weights

expected_counts = partial(counts.expected_counts, scheme=BRIGHT)
planned_settings = partial(counts.planned_settings, scheme=BRIGHT)
chernoff_key = partial(key_from_counts, bound="chernoff", scheme=BRIGHT)
discrete_key = partial(key_from_counts, bound="discrete", scheme=BRIGHT)
tilt_ceiling = partial(key.tilt_ceiling, scheme=BRIGHT)
recorded = partial(of_runs.recorded, scheme=BRIGHT)


def discrete_limit_rate(link: Fields, settings: Fields) -> Rate:
    """The limit of `discrete` for t → 0, in bits per round, when next to all rounds are signal rounds:

    m₁/N = s_J·(1 − θ)/c·[Q(μ) + (x_b·Q(ν) + x_v·Q(ω) − Π)/x_s], with every p_a taken as 1.
    """
    arms, pulses = arms_at(link, settings), pulses_at(settings, link, BRIGHT)
    live, slack = counts.live_fraction(link, arms, settings.mu), settings.slack
    gains, mixture = counts.signal_gains(link, settings.mu, arms, live), coefficients(pulses, slack)
    ones = PerSetting(1.0, 1.0, 1.0)
    weights = relative_weights(ones, pulses, mixture)
    nu = counts.as_detected(link, settings).nu
    decoys = weights.decoy * counts.gain(link, arms, nu) + weights.vacuum * counts.vacuum_gain(link, arms, nu)
    cost = penalty(ones, weights, pulses, tails_at(settings, link, BRIGHT), slack)
    single = ratio(DIMMER_DISCOUNT + ratio(live * decoys - cost, gains.clicks), mixture.single)
    assert mixture.shortfall is not None
    single = jnp.where(mixture.shortfall > 0, single, 1e6 * (mixture.shortfall - 1))
    rate = rate_at_phase_error(link, settings, gains, 1 - single, adds_xi=False)
    rate.results["slack"] = slack
    return rate
