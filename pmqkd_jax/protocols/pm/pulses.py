"""What is known of the pulses, and the coefficients that every decoy bound takes from it (docs/discrete-bound.md)."""

from __future__ import annotations

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from pmqkd_jax.physics.numerics import TINY, computed_once, log, ratio
from pmqkd_jax.protocols.pm import LEAST_SLACK, MOST_SLACK, SLACK_FACTOR


class PerSetting(NamedTuple):
    """One value for each of the three intensities."""

    signal: Any
    decoy: Any
    vacuum: Any


class Pulses(NamedTuple):
    """The ends of the intensities' intervals that the bounds need, as totals of both senders.

    The brighter pulse is the signal of `pm`, and the decoy of `pm_bright`.
    """

    most_brighter: Array
    least_dimmer: Array
    most_vacuum: Array | None  # ω⁺; None for exact intensities and an empty vacuum
    r: Array  # the larger, over the senders, of the most dimmer intensity over the least brighter one
    q: Array | None  # the smaller of the least vacuum intensity over the least brighter one
    signal_slices: Any = None  # d
    decoy_slices: Any = None  # D


def pulses_of(
    brighter: Array,
    dimmer: Array,
    vacuum_ratio: Array | None = None,
    error: Array | None = None,
    nominal_ratio: Array | None = None,
    least_vacuum_ratio: Array | None = None,
) -> Pulses:
    """For a vacuum of `vacuum_ratio` times the brighter pulse, and each within a relative `error` of its nominal value.

    `nominal_ratio` is the larger of the two senders' dimmer/brighter, if they differ. With `least_vacuum_ratio`, the
    vacuum is only known to lie between the two ratios.
    """
    r = ratio(dimmer, brighter) if nominal_ratio is None else nominal_ratio
    if error is None or vacuum_ratio is None:
        return Pulses(brighter, dimmer, None, r, None)
    up, down, least = 1 + error, 1 - error, vacuum_ratio if least_vacuum_ratio is None else least_vacuum_ratio
    return Pulses(brighter * up, dimmer * down, brighter * vacuum_ratio * up, r * ratio(up, down), least)


class Coefficients(NamedTuple):
    """The mixture of brighter pulse and vacuum that matches the dimmer at 0 and 2 photons, and what it leaves at 1."""

    brighter: Array  # σ
    vacuum: Array  # υ
    single: Array  # c; 1 in its place where that is not positive
    shortfall: Array | None  # c where it is not positive, and there is no bound; elsewhere 1


def coefficients(pulses: Pulses, slack: Array | None) -> Coefficients:
    """σ = (r² − κq²)/(1 − q²), υ = (κ − r²)/(1 − q²) and c = r − σ − υq = [(1 − r)(r − q) − q(κ − 1)]/(1 + q),

    with κ = (1 + √λ)(1 − λ)/((1 − √λ)(1 + λ)) for the slack λ. If c > 0, then q < r < 1 and σ > 0.
    """
    r, q, excess = pulses.r, pulses.q, jnp.zeros(())
    if slack is not None:
        root = jnp.sqrt(slack)
        excess = ratio(2 * root, 1 + slack)  # κ − 1
    if q is None:
        return Coefficients(r * r, 1 - r * r if slack is None else 1 - r * r + excess, r * (1 - r), None)
    c = ratio((1 - r) * (r - q) - q * excess, 1 + q)
    across = (1 - q) * (1 + q) + TINY
    signal, vacuum = ratio(r * r - (1 + excess) * q * q, across), ratio(1 - r * r + excess, across)
    usable = c > 0
    signal, vacuum, single = (jnp.where(usable, x, 1.0) for x in (signal, vacuum, c))
    return Coefficients(signal, vacuum, single, jnp.where(usable, 1.0, c))


class Tails(NamedTuple):
    """Upper limits on the probability of the photon numbers that D phases cannot tell from lower ones."""

    beside_none: PerSetting  # T₀: in the block of no photons
    beside_some: PerSetting  # T₁: in all other blocks
    beside_one: Array  # T_J: beside the signal's single photon


def single_photon_tail(signal: Array, slices: Array, half_log_factorial: Array) -> Array:
    """√T_J, for T_J = μ^(D+1)/(D + 1)!."""
    return jnp.exp((slices + 1) / 2 * jnp.log(signal) - half_log_factorial)


def tails_of(most: PerSetting, slices: Array, half_log_factorial: Array) -> Tails:
    """`most` has the two senders' upper intensities α and β for each setting, or None for an empty vacuum.

    T₀ = (α^D + β^D)/D! and T₁ = [α^D·(β + α/(D + 1)) + β^D·(α + β/(D + 1))]/D!.
    """

    def of_setting(alpha: Array, beta: Array) -> tuple[Array, Array]:
        # Each of these is x^D/(D + 1)!.
        a, b = (jnp.exp(slices * log(x + TINY) - 2 * half_log_factorial) for x in (alpha, beta))
        return (slices + 1) * (a + b), a * ((slices + 1) * beta + alpha) + b * ((slices + 1) * alpha + beta)

    none, some = zip(*((0.0, 0.0) if pair is None else of_setting(*pair) for pair in most), strict=True)
    single = single_photon_tail(most.signal[0] + most.signal[1], slices, half_log_factorial)
    return Tails(PerSetting(*none), PerSetting(*some), single * single)


def planned_slack(brighter: Array, single_yield: Array, slices: Array, half_log_factorial: Array) -> Array:
    """λ = 0.8·√(x^D/((D + 1)!·Y₁)) for the `brighter` x, clipped: it then costs about as much as the tails do."""
    log_slack = slices / 2 * log(brighter + TINY) - half_log_factorial - log(single_yield) / 2
    return computed_once(jnp.clip(SLACK_FACTOR * jnp.exp(jnp.minimum(log_slack, 0.0)), LEAST_SLACK, MOST_SLACK))
