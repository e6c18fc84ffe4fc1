"""Starting points and curvatures from scaling laws, so that users give none and few steps are needed.

The phase error is about μ + Y₀/(ημ) + ξ/Q + F_w + F_v, where F_w ∝ 1/(p_weak·√(Nην)) and F_v are the
statistical costs of the weak and vacuum counts. Balancing each term against what it saves gives the guesses
below. Their constants affect only the number of steps, not the optimum.
"""

from __future__ import annotations

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from pmqkd_jax.physics.dead_time import live_part
from pmqkd_jax.physics.entropy import entropy_and_slope
from pmqkd_jax.physics.numerics import LN2, TINY, select
from pmqkd_jax.protocols.pm import fitted
from pmqkd_jax.protocols.pm.coordinates import (
    Coordinates,
    as_point,
    as_vector,
    box,
    encode,
    regroup,
    vacuum_follows_tilt,
)
from pmqkd_jax.protocols.pm.link import Channel, Settings, discrete_phase_term
from pmqkd_jax.protocols.pm.problem import LEAST_SPARE, Limits, Problem, Task, limits_of, spare_bits
from pmqkd_jax.search.quasi_newton import diagonal_matrix

# Each bound's statistical cost is modelled by an effective b = ln(1/failure probability): that of ε/4 for `chernoff`,
# that of 7σ for `gaussian`, and a fitted fraction of ln(1/ε) for `joint`.
_LOG_FOUR, _SEVEN_SIGMA, _JOINT_SAVING = 1.4, 24.5, 0.75
_DISCRETE_COST = 4.0  # fitted: the discrete bound adds about this times ξ/(μ√η) to the phase error
_BIAS_WEIGHT = 0.45  # fitted: how soon the multi-photon bias pulls ν/μ below ⅓
_MOST_LOG_RATIO = -0.5  # the largest ln(ν/μ) of a start; no optimum is near it, and above 0 the gradient vanishes


class LawEstimate(NamedTuple):
    """What the scaling laws predict for a link."""

    point: Array
    inverse_hessian: Array  # its diagonal
    groups: Array  # not yet a whole number
    has_no_key: Array  # the link certainly has no key
    features: Array  # the network's input, `fitted.Features`, stacked


class Guess(NamedTuple):
    """The start of a link's search."""

    point: Array
    drift: Array  # how the optimum moves with two more groups, in addition to `regroup`
    inverse_hessian: Array
    groups: Array  # 0 for a link that is known to have no key


def _power(x: Array, exponent: Array | float) -> Array:
    return jnp.exp(exponent * jnp.log(x))


def _clip(value: Array, limits: Limits, name: str) -> Array:
    return jnp.clip(value, getattr(limits.low, name), getattr(limits.high, name))


def most_groups(task: Task, limits: Limits) -> Array:
    return jnp.minimum(limits.high.groups, task.channel.phase_slices / 2)


def odd_groups(task: Task, groups: Array) -> Array:
    limits = limits_of(task)
    return jnp.clip(2 * jnp.floor(groups / 2) + 1, limits.low.groups, most_groups(task, limits))


def _share_odds(channel: Channel, limits: Limits) -> tuple[Array, Array]:
    """Light from the two arms should arrive about equally strong. Returns Alice's share over Bob's, and η."""
    eta_a, eta_b = channel.eta_a + TINY, channel.eta_b + TINY
    # A little more from the nearer sender buys more in gain than it costs in visibility.
    odds = eta_b / eta_a * jnp.exp(0.3 * (eta_a - eta_b) / (eta_a + eta_b))
    odds = jnp.clip(odds, *(side.alice_share / jnp.maximum(1 - side.alice_share, TINY) for side in limits))
    return odds, (odds * eta_a + eta_b) / (1 + odds)


def _spare_bits(channel: Channel, photons: Array | None) -> tuple[Array, Array]:
    """1 − f·h(E), the fraction of a bit that error correction leaves in group 0, and minus its derivative in E."""
    error = channel.misalignment
    if channel.visibility_loss is not None:
        error = error + channel.visibility_loss * (0.5 - error)
    if photons is not None:
        error = error + (0.5 - error) * 2 * channel.dark_count / (2 * channel.dark_count + photons)
    slope = entropy_and_slope(jnp.minimum(error + 0.01, (error + 0.5) / 2))[1]
    return spare_bits(channel, error), channel.ec_efficiency * slope + 1e-12


def _live_fraction(channel: Channel, eta: Array, mu: Array) -> Array | float:
    """The approximate fraction of clicks that survive the dead time."""
    return 1.0 if channel.dead_rounds is None else live_part(channel.dead_rounds, eta * mu + 2 * channel.dark_count)


def _below_saturation(channel: Channel, eta: Array, mu: Array) -> Array:
    """The best intensity with dead time, if `mu` is the best without: a saturated detector gains nothing from more.

    Solves μ·(1 + τ·clock·ημ/2) = `mu`, but stops where dark counts would add as much phase error as μ does.
    """
    if channel.dead_rounds is None:
        return mu
    dimmed = 2 * mu / (1 + jnp.sqrt(1 + 2 * channel.dead_rounds * eta * mu))
    return jnp.clip(2 * jnp.sqrt(2 * channel.dark_count / eta), dimmed, mu)


def is_predictable(channel: Channel) -> Array | bool:
    """Whether a link's start reliably lies near its optimum. Other links need stricter stopping rules.

    The networks were fitted without saturated detectors, and with an exactly known intensity of the vacuum setting.
    """
    if channel.dead_rounds is None or channel.vacuum_ratio is None:
        return True
    bright_gain = 0.1 * jnp.maximum(channel.eta_a, channel.eta_b) + 2 * channel.dark_count
    return (live_part(channel.dead_rounds, bright_gain) > 0.8) & (channel.vacuum_ratio == channel.least_vacuum_ratio)


def _decoys(
    problem: Problem, task: Task, settings: Settings, eta: Array, error_scale: Array
) -> tuple[Settings, Coordinates, Array]:
    """The decoy settings, the curvature of the phase error along them, and the joint bound's vacuum odds."""
    channel, limits, mu = task.channel, limits_of(task), settings.mu
    joint = problem.has("tilt")
    effective: dict[str, Array | float] = {"chernoff": channel.confidence + _LOG_FOUR, "gaussian": _SEVEN_SIGMA}
    b = effective.get(problem.formula.name, _JOINT_SAVING * channel.confidence)
    # The photons detected in all N rounds.
    photons = jnp.clip(channel.rounds * eta * mu * _live_fraction(channel, eta, mu), 1e-3, 1e60)
    noise = jnp.minimum(2 * channel.dark_count / (eta * mu), 1e3)
    spread = jnp.sqrt(2 * b / photons)
    # ν/μ is ⅓ where statistics rule, and falls once the multi-photon bias μν/2 matters.
    bias = _power(mu * mu * mu * mu * mu / (error_scale * error_scale * spread * spread) + TINY, 0.2)
    r = 1 / (3 + _BIAS_WEIGHT * bias)
    if channel.vacuum_ratio is None or channel.least_vacuum_ratio is None or channel.intensity_error is None:
        nu = _clip(jnp.maximum(r, 1e-7) * mu, limits, "nu")
        r = nu / mu
    else:  # r is then the relative position of ν between the vacuum and the signal, at their intervals' ends
        q, widening = channel.least_vacuum_ratio, (1 + channel.intensity_error) / (1 - channel.intensity_error)
        # Uncertainty in the vacuum's intensity acts like dark clicks. It adds its ratio to r to the phase error.
        r = jnp.maximum(r, jnp.minimum(jnp.sqrt((channel.vacuum_ratio - q) / (0.1 * mu) + TINY), 0.5))
        nu = _clip((q + (1 - q) * jnp.maximum(r, jnp.minimum(q, 1 / 3) + 1e-7)) / widening * mu, limits, "nu")
        r, noise = jnp.clip((nu / mu * widening - q) / (1 - q + TINY), 1e-7, 0.999), noise + channel.vacuum_ratio
    # F_w = weak_cost/p_weak and F_v = vacuum_cost/p_vacuum + floor_cost/p_vacuum².
    weak_cost = spread * jnp.sqrt(r + noise) / (r * (1 - r))
    vacuum_cost = spread * jnp.sqrt(noise) * (1 + r) / r
    floor_cost = (0.0 if problem.formula.name == "gaussian" else 0.8) * b / photons * (1 + r) / r
    weak = jnp.sqrt(weak_cost / (2 * error_scale))
    vacuum = _power(_power(vacuum_cost / (2 * error_scale) + TINY, 1.5) + floor_cost / error_scale, 1 / 3)
    weak, vacuum = weak / (1 + 0.5 * weak) + 1e-12, vacuum / (1 + 0.5 * weak + vacuum) + 1e-12
    total = 1 + weak + vacuum
    weak, vacuum = weak / total, vacuum / total
    if problem.confined_probabilities:
        weak, vacuum = _fit_probabilities(weak, vacuum, limits)
    signal = 1 - weak - vacuum

    weak_term = weak_cost / weak
    vacuum_terms = (vacuum_cost / vacuum, floor_cost / (vacuum * vacuum))
    curvature = {
        "mu": 0.5 * weak_term,
        "nu": (0.2 + 1.2 * r) * weak_term + vacuum_terms[0] + vacuum_terms[1] + mu * nu / 2,
        "weak": weak_term + 2 * error_scale * weak / signal**2,
        "vacuum": vacuum_terms[0] + 4 * vacuum_terms[1] + 2 * error_scale * vacuum / signal,
    }
    if not problem.confined_probabilities:
        curvature["weak"] = curvature["weak"] * signal
    settings = settings._replace(nu=nu, p_signal=signal, p_weak=weak, p_vacuum=vacuum)
    if not joint:
        return settings, curvature, jnp.ones_like(mu)

    kept_clicks = photons * signal**2 * 2 * settings.groups / channel.phase_slices
    statistics = weak_term + vacuum_terms[0] + vacuum_terms[1]
    tilt = _clip(jnp.minimum(1.6 * channel.confidence / (statistics * kept_clicks), 1.0), limits, "tilt")
    weight = tilt * kept_clicks * (1 + r) / (r * photons * vacuum**2)  # −x_v
    # Setting d/dx_v to zero gives odds that grow without limit as the dark counts vanish.
    odds = jnp.minimum(weight * (1 + weight), 1.0) + 0.5 * floor_cost**2 / (vacuum_cost**2 * vacuum**2 + TINY)
    odds = jnp.clip(odds, 1e-150, 1e11)
    curvature["tilt"] = statistics
    if vacuum_follows_tilt(problem):
        curvature["vacuum"] = error_scale * vacuum / (1 + odds)
    else:
        curvature["tilt"] = statistics / 4
    return settings._replace(tilt=tilt), curvature, odds


def _fit_probabilities(weak: Array, vacuum: Array, limits: Limits) -> tuple[Array, Array]:
    """Move p_weak and p_vacuum into their limits, leaving room for p_signal."""
    weak, vacuum = _clip(weak, limits, "p_weak"), _clip(vacuum, limits, "p_vacuum")
    low = limits.low
    room = 1 - low.p_weak - low.p_vacuum
    shrink = jnp.minimum(1.0, 0.8 * room / (weak - low.p_weak + vacuum - low.p_vacuum + TINY))
    weak, vacuum = low.p_weak + (weak - low.p_weak) * shrink, low.p_vacuum + (vacuum - low.p_vacuum) * shrink
    stretch = jnp.clip(weak + vacuum, 1 - limits.high.p_signal, 1 - low.p_signal) / (weak + vacuum)
    return weak * stretch, vacuum * stretch


def scaling_laws(problem: Problem, task: Task) -> LawEstimate:
    """Apply the scaling laws to each link."""
    channel, slices, limits = task.channel, task.channel.phase_slices, limits_of(task)
    share_odds, eta = _share_odds(channel, limits) if problem.has("alice_share") else (None, channel.eta_a + TINY)

    # The best μ is about 0.4 of the phase error that would use up the spare bits.
    spare = _spare_bits(channel, None)[0]
    # If f·h(e_d) ≥ 1 there is no key: every group leaks at least e^(−μ) bits, and h(E_ph) ≥ 1 − e^(−μ).
    has_no_key = spare <= LEAST_SPARE
    mu = 0.17 * _power(spare, 1.3)
    # Few slices: keep ξ/Q to the part of that phase error at which it costs what it saves.
    # The discrete bound's cost goes as 1/√η, where the paper's goes as 1/η.
    light = jnp.sqrt(eta) / _DISCRETE_COST if problem.formula.name.startswith("discrete") else eta
    cap = jnp.exp(2 / slices * (jnp.log(light * mu * 2 / slices + TINY) + channel.half_log_factorial))
    budget, mu = 2.5 * mu, jnp.minimum(_below_saturation(channel, eta, mu), cap)
    if problem.has("nu"):
        mu = jnp.maximum(mu, 2 * limits.low.nu)
    mu = _clip(mu, limits, "mu")
    discreteness = jnp.minimum(discrete_phase_term(mu, slices, channel.half_log_factorial) / (light * mu + TINY), 1)
    noise = 2 * channel.dark_count / (2 * channel.dark_count + eta * mu)

    # The mean mismatch of n groups is (πn/D)²/12, and is worth paying until it takes a sixth of the spare bits.
    noisy_spare, cost_slope = _spare_bits(channel, eta * mu)
    unrounded = slices * jnp.sqrt(0.2 * noisy_spare / cost_slope)
    groups = odd_groups(task, unrounded)
    settings = Settings(mu=mu, groups=groups, alice_share=0.5 if share_odds is None else share_odds / (1 + share_odds))

    error_scale = 0.3 * budget  # the rise in phase error that costs a factor e of the rate
    live = _live_fraction(channel, eta, mu)
    curvature = {"mu": error_scale * live + mu + 2 * noise + discreteness * (slices / 2) ** 2}
    odds = jnp.ones_like(mu)
    if problem.has("nu"):
        settings, decoys, odds = _decoys(problem, task, settings, eta, error_scale)
        curvature = decoys | {"mu": curvature["mu"] + decoys["mu"]}
    point = encode(problem, task, settings, odds)
    if share_odds is not None:
        point["share"], curvature["share"] = jnp.log(share_odds), 2.5 * error_scale
    # The margin falls this fast with the phase error, and more slowly once that has passed 1.
    slope = jnp.maximum(1.8, -jnp.log(budget) / (2 * LN2)) / (1 + 0.5 * curvature.get("weak", 0.0))
    # The floor on the curvature keeps nearly flat coordinates from dominating the step.
    inverse_hessian = {name: 1 / (slope * (value + 1e-6 * error_scale)) for name, value in curvature.items()}
    vacuum_ratio, error = (0.0 if flaw is None else flaw for flaw in (channel.vacuum_ratio, channel.intensity_error))
    imbalance = 0.0 if share_odds is None else (channel.eta_a - channel.eta_b) / (channel.eta_a + channel.eta_b + TINY)
    features = fitted.Features(
        spare,
        noisy_spare,
        channel.misalignment + 0.02,
        noise,
        settings.p_weak,
        settings.p_vacuum,
        mu,
        settings.nu,
        eta,
        channel.confidence,
        slices,
        vacuum_ratio,
        error,
        3 + imbalance,
    )
    return LawEstimate(
        as_vector(problem, point),
        as_vector(problem, inverse_hessian),
        unrounded,
        has_no_key,
        jnp.stack(jnp.broadcast_arrays(*features)),
    )


def starting_point(problem: Problem, task: Task, correcting: Array | None = None) -> Guess:
    """The start of each link's search: the scaling laws, corrected by the formula's network where `correcting`."""
    laws = scaling_laws(problem, task)
    groups = odd_groups(task, laws.groups)
    guess = Guess(laws.point, jnp.zeros_like(laws.point), diagonal_matrix(laws.inverse_hessian), groups)
    if correcting is not None:
        network = fitted.NETWORKS[problem.formula.name]
        hidden = fitted.first_layer(network, laws.features)
        fitted_groups = odd_groups(task, laws.groups * jnp.exp(fitted.groups_change(network, hidden)))
        shift, drift, matrix = fitted.correction(
            network, hidden, fitted_groups, task.channel.phase_slices, laws.inverse_hessian
        )
        corrected = Guess(regroup(problem, guess.point, groups, fitted_groups) + shift, drift, matrix, fitted_groups)
        is_trusted = correcting & fitted.is_reliable(fitted.Features(*laws.features), has_tilt=problem.has("tilt"))
        is_trusted &= is_predictable(task.channel)
        start = as_point(problem, corrected.point)
        guess = select(is_trusted & (start["nu"] - start["mu"] < _MOST_LOG_RATIO), corrected, guess)
    return guess._replace(
        point=jnp.clip(guess.point, *box(problem, task)), groups=jnp.where(laws.has_no_key, 0.0, guess.groups)
    )
