"""Lower bounds on m₁ from a bright decoy and the vacuum. They are signed, like those of `pm/decoy.py`.

The bound `discrete` is this project's and is not peer reviewed; docs/discrete-bound.md proves it. Here
S = N^s·e^(−μ⁻), W = N^b·e^(−ν⁺) and U = N^v·e^(−ω⁺), and q = `pulses.q`/r is the least vacuum over the most signal.
"""

from __future__ import annotations

import jax.numpy as jnp
from jax import Array

from pmqkd_jax.physics.numerics import TINY, computed_once, fast_power, log1p, ratio, reciprocal
from pmqkd_jax.protocols.pm import decoy
from pmqkd_jax.protocols.pm.decoy import DecoyData
from pmqkd_jax.protocols.pm.pulses import Coefficients, PerSetting, Pulses, Tails
from pmqkd_jax.protocols.pm.scheme import Scheme

# x_s = G/(c − G) has a pole. Tilts that come this near to it count as inadmissible, though a few might not be.
_MOST_SIGNAL_WEIGHT = 1e8


def coefficients(pulses: Pulses, slack: Array | None) -> Coefficients:
    """κσ, κυ and c/(1 − θ) of the bound `discrete`, and without a slack λ their limits for continuous phases.

    With g = 1 − γ = r^d(2 − r^d) and y = υqr/σ, they are computed as σ = r²/γ, υ = (1 − r²)/(γ(1 − g/r²)),
    c = [1 − r − y(r − g)]/(1 + gy) and θ = (d/2 − 1)·c·r^(d−1)/(1 − r^(d−1)), in which nothing cancels.
    """
    if slack is None and pulses.q is None:
        return Coefficients(pulses.r * pulses.r, 1 - pulses.r * pulses.r, 1 - pulses.r, None)
    r = jnp.minimum(pulses.r, 1.0)
    lesser = 0.0 if slack is None else computed_once(fast_power(r + TINY, pulses.signal_slices - 2))  # r^(d−2)
    room = 1 - lesser * (2 - lesser * r * r)  # 1 − g/r²
    is_apart = (r < 1) & (room > 0)
    r, lesser, room = jnp.where(is_apart, r, 0.5), jnp.where(is_apart, lesser, 0.0), jnp.where(is_apart, room, 1.0)

    highest = lesser * r * r  # r^d
    vacuum, c = ratio(1 - r * r, room), 1 - r
    if pulses.q is not None:
        g, y = highest * (2 - highest), ratio(ratio(vacuum * pulses.q, r + TINY), r + TINY)
        c = ratio(c - y * (r - g), 1 + g * y)
    # Either shortfall rises towards the ratios that have a bound.
    shortfall = jnp.where(is_apart, jnp.where(c > 0, 1.0, c), -pulses.r)
    c = jnp.where(c > 0, c, 0.5)
    if slack is None:
        return Coefficients(r * r, vacuum, c, shortfall)
    theta = (pulses.signal_slices / 2 - 1) * c * ratio(lesser * r, 1 - lesser * r)
    factor = ratio(1 + slack, (1 - slack) * (1 - highest) ** 2)  # κ/γ
    return Coefficients(factor * r * r, factor * vacuum, ratio(c, 1 - theta), shortfall)


def chernoff(data: DecoyData) -> Array:
    """The paper's analysis, with the two intensities in each other's places. For c = 1 − r − (1 − r²)q,

    m = (s_J/c)·{E^L(M^s) − S·[r²·E^U(M^b)/W + (1 − r²)·E^U(M^v)/U]}, and m₁ follows from m as for `pm`.
    """
    pulses, sent, clicks = data.pulses, data.sent, data.clicks
    swapped = data._replace(
        sent=PerSetting(sent.decoy, sent.signal, sent.vacuum),
        clicks=PerSetting(clicks.decoy, clicks.signal, clicks.vacuum),
    )
    m = decoy.expected_single_photon_clicks(swapped, decoy.chernoff_limits(swapped), coefficients(pulses, None))
    return decoy.least_observed(m * _signal_over_bright(sent, pulses), data.confidence)


def _signal_over_bright(sent: PerSetting, pulses: Pulses) -> Array:
    """S/W."""
    return ratio(sent.signal * jnp.exp(pulses.most_brighter - pulses.least_dimmer), sent.decoy)


def relative_weights(sent: PerSetting, pulses: Pulses, mixture: Coefficients) -> PerSetting:
    """The weights over the signal's: 1, x_b/x_s = −κσS/W and x_v/x_s = −κυS/U."""
    over_vacuum = decoy.per_empty_round(pulses, ratio(sent.signal * jnp.exp(-pulses.least_dimmer), sent.vacuum))
    return PerSetting(1.0, -mixture.brighter * _signal_over_bright(sent, pulses), -mixture.vacuum * over_vacuum)


def weights(sent: PerSetting, pulses: Pulses, kept_fraction: Array, tilt: Array, slack: Array) -> PerSetting:
    """x_s = G/(c − G) for G = s_J(1 − e^(−t))(1 − θ), and the other two as in `relative_weights`."""
    mixture, g = coefficients(pulses, slack), -kept_fraction * jnp.expm1(-tilt)
    signal = ratio(g, jnp.maximum(mixture.single - g, mixture.single / (2 * _MOST_SIGNAL_WEIGHT)))
    return PerSetting(*(signal * each for each in relative_weights(sent, pulses, mixture)))


def largest_tilt(sent: PerSetting, pulses: Pulses, kept_fraction: Array | float, slack: Array) -> Array:
    """The tilt at which x_b or x_v reaches −1, or ln 5 if that is less, as in `pm`."""
    mixture = coefficients(pulses, slack)
    relative = relative_weights(sent, pulses, mixture)
    inverse = jnp.maximum(-jnp.minimum(relative.decoy, relative.vacuum), 1 / _MOST_SIGNAL_WEIGHT)  # 1/x_s
    return -log1p(-jnp.minimum(ratio(mixture.single, (1 + inverse) * kept_fraction), 0.8))


def penalty(sent: PerSetting, weights: PerSetting, pulses: Pulses, tails: Tails, slack: Array) -> Array:
    """N·Π = (1/λ + 1)·x_s·N^s·r^(D−d+1)·T_b + (1/λ − 1)·(|x_b|·N^b·T_b + |x_v|·N^v·T_v), with T = (α^D + β^D)/D!."""
    inverse, tail = reciprocal(slack), tails.beside_none
    dimming = fast_power(jnp.minimum(pulses.r, 1.0) + TINY, pulses.decoy_slices - pulses.signal_slices + 1)
    of_decoys = weights.decoy * sent.decoy * tail.decoy + weights.vacuum * sent.vacuum * tail.vacuum
    return (inverse + 1) * weights.signal * sent.signal * dimming * tail.decoy - (inverse - 1) * of_decoys


def discrete(data: DecoyData) -> Array:
    """`tilted_bound` for a bright decoy. Tilt and slack must be fixed before the clicks are seen."""
    assert data.tails is not None
    chosen = weights(data.sent, data.pulses, data.kept_fraction, data.tilt, data.slack)
    least = jnp.minimum(jnp.minimum(chosen.decoy, chosen.vacuum), -chosen.signal / _MOST_SIGNAL_WEIGHT)
    cost = penalty(data.sent, chosen, data.pulses, data.tails, data.slack)
    clicks = data.clicks._replace(signal=data.clicks.signal * decoy.DIMMER_DISCOUNT)
    bound = decoy.tilted_bound(data._replace(clicks=clicks), chosen, least, cost)
    return decoy.penalised_if_unusable(data, coefficients(data.pulses, data.slack), bound)


BRIGHT = Scheme(
    decoy="bright",
    is_bright=True,
    bounds={"chernoff": chernoff, "discrete": discrete},
    coefficients=coefficients,
    weights=weights,
    largest_tilt=largest_tilt,
)
