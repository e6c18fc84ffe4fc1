"""Lower bounds on m₁, the single-photon signal clicks in the kept groups, from a weak decoy and the vacuum.

Predicted and measured counts both come through here. Each bound is signed: a value that is not positive means
m₁ = 0, and its size tells a search how far it is from a useful bound. Take the maximum with 0 to get m₁.
"""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from pmqkd_jax.physics.chernoff import expected_lower, expected_upper
from pmqkd_jax.physics.numerics import TINY, computed_once, log1p, polynomial, ratio, reciprocal
from pmqkd_jax.protocols.pm.pulses import Coefficients, PerSetting, Pulses, Tails, coefficients

GAUSSIAN_WIDTH = 7.0  # standard deviations, the paper's n_α

# Each bound is the dimmer pulse's count less terms that all but cancel it when that pulse is tiny or close to the
# brighter. Discounting it by more than the rounding error keeps such settings from earning key out of noise.
DIMMER_DISCOUNT = 1 - 2e-15


class DecoyData(NamedTuple):
    """All that a bound may use."""

    sent: PerSetting  # N^a: rounds in which both senders chose the setting
    clicks: PerSetting  # M^a: clicks in those rounds, over all phase groups
    pulses: Pulses
    kept_fraction: Array  # s_J = 2|J|/D
    confidence: Array  # ln(1/ε)
    tilt: Any = math.nan  # t, for `joint` and `discrete`
    slack: Any = None  # λ, for `discrete`
    tails: Tails | None = None  # for `discrete`


def per_empty_round(pulses: Pulses, vacuum: Array) -> Array:
    """Convert a quantity per vacuum-setting round to one per zero-photon round, by the factor e^(ω⁺)."""
    return vacuum if pulses.most_vacuum is None else vacuum * jnp.exp(pulses.most_vacuum)


def penalised_if_unusable(data: DecoyData, mixture: Coefficients, bound: Array) -> Array:
    """`bound`, unless the intensities' intervals overlap too much for one to exist.

    It is then replaced by a large negative penalty, whose gradient points towards settings that have a bound.
    """
    if mixture.shortfall is None:
        return bound
    return jnp.where(mixture.shortfall > 0, bound, 1e6 * (data.clicks.signal + 1) * (mixture.shortfall - 1))


def expected_single_photon_clicks(data: DecoyData, expected: PerSetting, mixture: Coefficients) -> Array:
    """m = s_J·(S/c)·[E^L(M^w)/W − σ·E^U(M^s)/S − υ·E^U(M^v)/U], in clicks.

    S = N^s·e^(−μ⁺), W = N^w·e^(−ν⁻) and U = N^v·e^(−ω⁺). For exact sources σ = r², υ = 1 − r² and c = r(1 − r), which
    is the paper's decoy formula.
    """
    pulses, sent = data.pulses, data.sent
    others = ratio(expected.decoy, sent.decoy) * jnp.exp(pulses.least_dimmer) * DIMMER_DISCOUNT
    others -= mixture.vacuum * per_empty_round(pulses, ratio(expected.vacuum, sent.vacuum))
    bracket = others * sent.signal * jnp.exp(-pulses.most_brighter) - expected.signal * mixture.brighter
    return computed_once(penalised_if_unusable(data, mixture, ratio(data.kept_fraction * bracket, mixture.single)))


def chernoff_limits(data: DecoyData) -> PerSetting:
    """E^U(M^s), E^L(M^w) and E^U(M^v): three of the paper's four one-sided Chernoff bounds, at ε/4 each."""
    b, clicks = data.confidence + math.log(4), data.clicks
    return PerSetting(
        expected_upper(clicks.signal, b), expected_lower(clicks.decoy, b), expected_upper(clicks.vacuum, b)
    )


def least_observed(m: Array, confidence: Array) -> Array:
    """The fourth bound, from the mean m to the count: m₁ = m − (b + √(b² + 8bm))/2, with b = ln(4/ε).

    This is zero at m = 3b, and is continued below by its tangent.
    """
    b = confidence + math.log(4)
    useful = m > 3 * b
    spread = jnp.sqrt(jnp.where(useful, m / b, 3.0) + 1 / 8) * math.sqrt(2)
    return jnp.where(useful, m - b * (0.5 + spread), 0.6 * (m - 3 * b))


def chernoff(data: DecoyData) -> Array:
    """The paper's two steps: from the counts to the mean of the single-photon clicks, and from that to their count."""
    m = expected_single_photon_clicks(data, chernoff_limits(data), coefficients(data.pulses, None))
    return least_observed(m, data.confidence)


def _gaussian_mean(data: DecoyData) -> Array:
    def upper(x: Array) -> Array:
        return x + GAUSSIAN_WIDTH * jnp.sqrt(x + TINY)

    expected = PerSetting(upper(data.clicks.signal), _gaussian_lower(data.clicks.decoy), upper(data.clicks.vacuum))
    return expected_single_photon_clicks(data, expected, coefficients(data.pulses, None))


def _gaussian_lower(x: Array) -> Array:
    """x − 7√x, continued by its tangent below its zero. A weak bound ≤ 0 gives m₁ = 0 either way."""
    zero = GAUSSIAN_WIDTH**2
    return jnp.where(x > zero, x - GAUSSIAN_WIDTH * jnp.sqrt(jnp.maximum(x, zero)), (x - zero) / 2)


def gaussian(data: DecoyData) -> Array:
    """The paper's preset: the steps of `chernoff` with E^{L,U} = x ∓ 7√x and m₁ = m − 7√m. It ignores ε."""
    return _gaussian_lower(_gaussian_mean(data))


def gaussian_failure_probability(data: DecoyData) -> Array:
    """The ε that `gaussian` achieves, by the paper's Chernoff appendix. It can pass 1.

    It is Σ exp(−[E − x + x·ln(x/E)]) over the three counts, with 0 for a lower bound of 0, plus
    exp(−δ²m/(2 + δ)) with δ = 7/√m.
    """

    def tail(x: Array, sign: float) -> Array:
        delta = sign * GAUSSIAN_WIDTH / jnp.sqrt(x + TINY)
        series = delta * delta * polynomial((1 / 6, -1 / 5, 1 / 4, -1 / 3, 1 / 2), delta)
        exponent = jnp.where(jnp.abs(delta) < 1e-3, series, delta - log1p(jnp.where(delta > -1, delta, 0.0)))
        return jnp.where(delta > -1, jnp.exp(-x * exponent), 0.0)

    clicks = data.clicks
    m = jnp.maximum(_gaussian_mean(data), TINY)
    sampling = jnp.exp(-(GAUSSIAN_WIDTH**2) / (2 + GAUSSIAN_WIDTH / jnp.sqrt(m)))
    return tail(clicks.signal, 1.0) + tail(clicks.decoy, -1.0) + tail(clicks.vacuum, 1.0) + sampling


def joint_weights(
    sent: PerSetting, pulses: Pulses, kept_fraction: Array, tilt: Array, slack: Array | None = None
) -> PerSetting:
    """The weights x_a of `discrete`, and without a slack λ those of `joint`. With S, W and U as for `chernoff`:

    G = s_J(1 − e^(−t)),  u = G(1 − λ)S/(c + σG),  x_s = −uσ/((1 − λ)S),  x_w = u/((1 + λ)W),  x_v = −uυ/((1 − λ)U).
    The tilt t is admissible while x_v > −1; the other two weights are above −1 for every t.
    """
    mixture, g = coefficients(pulses, slack), -kept_fraction * jnp.expm1(-tilt)
    per_signal = ratio(g, mixture.single + mixture.brighter * g)
    scale = per_signal * sent.signal * jnp.exp(-pulses.most_brighter)  # u/(1 − λ)
    weak = ratio(scale * jnp.exp(pulses.least_dimmer), sent.decoy)
    return PerSetting(
        -per_signal * mixture.brighter,
        weak if slack is None else weak * ratio(1 - slack, 1 + slack),
        -per_empty_round(pulses, ratio(scale * mixture.vacuum, sent.vacuum)),
    )


def largest_tilt(sent: PerSetting, pulses: Pulses, kept_fraction: Array | float, slack: Array | None = None) -> Array:
    """The tilt at which x_v reaches −1, or ln 5 if that is less.

    Nothing is lost above ln 5: m₁ is at most (1 − e^(−t))/t of the clicks, which is below ½ from there on.
    """
    mixture = coefficients(pulses, slack)
    # The largest u/((1 − λ)S), capped where it could no longer bind.
    most = ratio(sent.vacuum * jnp.exp(pulses.most_brighter), per_empty_round(pulses, sent.signal * mixture.vacuum))
    most = jnp.minimum(most, 1e100)
    top, bottom = most * mixture.single, (1 - most * mixture.brighter) * kept_fraction
    binds = top < 0.8 * bottom
    return -log1p(-jnp.where(binds, ratio(top, jnp.where(binds, bottom, 1.0)), 0.8))


def penalty(sent: PerSetting, weights: PerSetting, tails: Tails, tilt: Array, slack: Array) -> Array:
    """N·Π, the cost of discrete phases. With λ₀ = √λ and N^a for N·p_a², it is

    x_w·N^w·[(1/λ₀ + 1)T₀ + (1/λ + 1)T₁] + Σ_{a=s,v} |x_a|·N^a·[(1/λ₀ − 1)T₀ + (1/λ − 1)T₁]
    + (1 − e^(−t))(1 + x_s)·N^s·(1/λ − 1)·T_J.
    """
    inverse = reciprocal(slack)
    inverse_root = jnp.sqrt(inverse)
    total = -jnp.expm1(-tilt) * (1 + weights.signal) * sent.signal * (inverse - 1) * tails.beside_one
    for sign, rounds, weight, none, some in zip((-1, 1, -1), sent, weights, *tails[:2], strict=True):
        total += sign * weight * rounds * ((inverse_root + sign) * none + (inverse + sign) * some)
    return total


def tilted_bound(data: DecoyData, weights: PerSetting, least_weight: Array, cost: Array | float) -> Array:
    """One Chernoff bound in place of four: m₁ = [Σ_a M^a·ln(1 + x_a) − ln(1/ε) − N·Π]/t, with the `cost` N·Π.

    The tilt is admissible while `least_weight` > −1, and otherwise gives no clicks.
    """
    admissible = least_weight > -1
    total = sum(m * log1p(jnp.where(admissible, x, 0.0)) for m, x in zip(data.clicks, weights, strict=True))
    # A large negative penalty, whose gradient points towards admissible tilts.
    inadmissible = 1e6 * (data.clicks.signal + ratio(data.confidence, data.tilt)) * least_weight
    return jnp.where(admissible, ratio(total - cost - data.confidence, data.tilt), inadmissible)


def joint(data: DecoyData) -> Array:
    """`tilted_bound` for a weak decoy. With a slack and tails this is `discrete`; without, Π = 0.

    Both are this project's bounds and are not peer reviewed; docs/discrete-bound.md proves them. Tilt and slack must be
    fixed before the clicks are seen.
    """
    weights = joint_weights(data.sent, data.pulses, data.kept_fraction, data.tilt, data.slack)
    cost = 0.0 if data.tails is None else penalty(data.sent, weights, data.tails, data.tilt, data.slack)
    clicks = data.clicks._replace(decoy=data.clicks.decoy * DIMMER_DISCOUNT)
    bound = tilted_bound(data._replace(clicks=clicks), weights, weights.vacuum, cost)
    return penalised_if_unusable(data, coefficients(data.pulses, data.slack), bound)
