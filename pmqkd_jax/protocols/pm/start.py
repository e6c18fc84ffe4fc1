"""Starting points and curvatures from scaling laws, so that users give none and few steps are needed.

The phase error is about μ + Y₀/(ημ) + ξ/Q + F_d + F_v, where F_d ∝ 1/(p_decoy·√(Nην)) and F_v are the
statistical costs of the decoy and vacuum counts. Balancing each term against what it saves gives the guesses
below. Their constants affect only the number of steps, not the optimum.
"""

from __future__ import annotations

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from pmqkd_jax.physics.dead_time import live_part
from pmqkd_jax.physics.entropy import entropy_and_slope
from pmqkd_jax.physics.numerics import LN2, TINY, power, select
from pmqkd_jax.protocols.pm import fitted
from pmqkd_jax.protocols.pm.coordinates import (
    Coordinates,
    as_point,
    as_vector,
    box,
    encode,
    largest_tilt,
    regroup,
    vacuum_follows_tilt,
)
from pmqkd_jax.protocols.pm.decoy_search import SignalLaw
from pmqkd_jax.protocols.pm.link import Channel, Limits, Settings, discrete_phase_term
from pmqkd_jax.protocols.pm.problem import LEAST_SPARE, Problem, Task, limits_of, spare_bits
from pmqkd_jax.search.quasi_newton import diagonal_matrix

# Each bound's statistical cost is modelled by an effective b = ln(1/failure probability): that of ε/4 for `chernoff`,
# that of 7σ for `gaussian`, and a fitted fraction of ln(1/ε) for `joint`.
_LOG_FOUR, _SEVEN_SIGMA, _JOINT_SAVING = 1.4, 24.5, 0.75
_DISCRETE_COST = 4.0  # fitted: the discrete bound adds about this times ξ/(μ√η) to the phase error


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


def most_groups(task: Task, limits: Limits) -> Array:
    return jnp.minimum(limits.high.groups, task.channel.signal_slices / 2)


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


def live_fraction(channel: Channel, eta: Array, mu: Array) -> Array | float:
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
    problem: Problem, task: Task, settings: Settings, eta: Array, cap: Array, error_scale: Array
) -> tuple[Settings, Coordinates, Array]:
    """The decoy settings, the curvature of the phase error along them, and the joint bound's vacuum odds."""
    channel, limits, mu = task.channel, limits_of(task), settings.mu
    effective: dict[str, Array | float] = {"chernoff": channel.confidence + _LOG_FOUR, "gaussian": _SEVEN_SIGMA}
    b = effective.get(problem.formula.name, _JOINT_SAVING * channel.confidence)
    # The photons detected in all N rounds.
    photons = jnp.clip(channel.rounds * eta * mu * live_fraction(channel, eta, mu), 1e-3, 1e60)
    noise = jnp.minimum(2 * channel.dark_count / (eta * mu), 1e3)
    spread = jnp.sqrt(2 * b / (photons if problem.formula.finite else 1e60))
    is_discrete = problem.formula.name.startswith("discrete")
    law = problem.decoy.law(channel, limits, SignalLaw(mu, cap, spread, noise, error_scale, is_discrete))
    settings, (per_decoy, per_vacuum, constant) = settings._replace(nu=law.nu), law.curvature
    if not problem.has("p_signal"):
        return settings, {"mu": jnp.zeros_like(mu), "nu": jnp.asarray(constant)}, jnp.ones_like(mu)

    # F_d = decoy_cost/p_decoy and F_v = vacuum_cost/p_vacuum + floor_cost/p_vacuum².
    vacuum_cost = spread * jnp.sqrt(law.noise) * law.vacuum_weight
    floor_cost = (0.0 if problem.formula.name == "gaussian" else 0.8) * b / photons * law.vacuum_weight
    decoy = jnp.sqrt(law.decoy_cost / (2 * error_scale))
    vacuum = power(power(vacuum_cost / (2 * error_scale) + TINY, 1.5) + floor_cost / error_scale, 1 / 3)
    decoy, vacuum = decoy / (1 + 0.5 * decoy) + 1e-12, vacuum / (1 + 0.5 * decoy + vacuum) + 1e-12
    total = 1 + decoy + vacuum
    decoy, vacuum = decoy / total, vacuum / total
    if problem.confined_probabilities:
        decoy, vacuum = _fit_probabilities(decoy, vacuum, limits)
    signal = 1 - decoy - vacuum

    decoy_term = law.decoy_cost / decoy
    vacuum_terms = (vacuum_cost / vacuum, floor_cost / (vacuum * vacuum))
    curvature = {
        "mu": 0.5 * (decoy_term + law.signal_cost),
        "nu": per_decoy * decoy_term + per_vacuum * (vacuum_terms[0] + vacuum_terms[1]) + constant,
        "decoy": decoy_term + 2 * error_scale * decoy / signal**2,
        "vacuum": vacuum_terms[0] + 4 * vacuum_terms[1] + 2 * error_scale * vacuum / signal,
    }
    if not problem.confined_probabilities:
        curvature["decoy"] = curvature["decoy"] * signal
    settings = settings._replace(p_signal=signal, p_weak=decoy, p_vacuum=vacuum)
    if not problem.has("tilt"):
        return settings, curvature, jnp.ones_like(mu)

    kept_clicks = photons * signal**2 * 2 * settings.groups / channel.signal_slices
    statistics = law.signal_cost + decoy_term + vacuum_terms[0] + vacuum_terms[1]
    tilt = jnp.minimum(1.6 * channel.confidence / (statistics * kept_clicks), 1.0)
    if problem.decoy.scheme.is_bright:  # its own weight is negative, and limits the tilt whatever p_vacuum is
        tilt = jnp.minimum(tilt, 0.5 * largest_tilt(problem, task, settings._replace(p_vacuum=1e30)))
    tilt = limits.clip("tilt", tilt)
    weight = tilt * kept_clicks * law.vacuum_weight / (photons * vacuum**2)  # −x_v
    # Setting d/dx_v to zero gives odds that grow without limit as the dark counts vanish.
    odds = jnp.minimum(weight * (1 + weight), 1.0) + 0.5 * floor_cost**2 / (vacuum_cost**2 * vacuum**2 + TINY)
    odds = jnp.clip(odds, 1e-150, 1e11)
    curvature["tilt"] = statistics
    if vacuum_follows_tilt(problem):
        curvature["vacuum"] = error_scale * vacuum / (1 + odds)
    else:
        curvature["tilt"] = statistics / 4
    return settings._replace(tilt=tilt), curvature, odds


def _fit_probabilities(decoy: Array, vacuum: Array, limits: Limits) -> tuple[Array, Array]:
    """Move p_weak and p_vacuum into their limits, leaving room for p_signal."""
    decoy, vacuum = limits.clip("p_weak", decoy), limits.clip("p_vacuum", vacuum)
    low = limits.low
    room = 1 - low.p_weak - low.p_vacuum
    shrink = jnp.minimum(1.0, 0.8 * room / (decoy - low.p_weak + vacuum - low.p_vacuum + TINY))
    decoy, vacuum = low.p_weak + (decoy - low.p_weak) * shrink, low.p_vacuum + (vacuum - low.p_vacuum) * shrink
    stretch = jnp.clip(decoy + vacuum, 1 - limits.high.p_signal, 1 - low.p_signal) / (decoy + vacuum)
    return decoy * stretch, vacuum * stretch


def scaling_laws(problem: Problem, task: Task) -> LawEstimate:
    """Apply the scaling laws to each link."""
    channel, slices, limits = task.channel, task.channel.phase_slices, limits_of(task)
    share_odds, eta = _share_odds(channel, limits) if problem.has("alice_share") else (None, channel.eta_a + TINY)

    # The best μ is about 0.4 of the phase error that would use up the spare bits.
    spare = _spare_bits(channel, None)[0]
    # If f·h(e_d) ≥ 1 there is no key: every group leaks at least e^(−μ) bits, and h(E_ph) ≥ 1 − e^(−μ).
    has_no_key = spare <= LEAST_SPARE
    mu = 0.17 * power(spare, 1.3)
    # Few slices: keep ξ/Q to the part of that phase error at which it costs what it saves.
    # The discrete bound's cost goes as 1/√η, where the paper's goes as 1/η.
    light = jnp.sqrt(eta) / _DISCRETE_COST if problem.formula.name.startswith("discrete") else eta
    cap = jnp.exp(2 / slices * (jnp.log(light * mu * 2 / slices + TINY) + channel.half_log_factorial))
    budget, mu = 2.5 * mu, _below_saturation(channel, eta, mu)
    mu = problem.decoy.signal_intensity(channel, limits, mu, cap) if problem.has("nu") else jnp.minimum(mu, cap)
    mu = limits.clip("mu", mu)
    discreteness = jnp.minimum(discrete_phase_term(mu, slices, channel.half_log_factorial) / (light * mu + TINY), 1)
    noise = 2 * channel.dark_count / (2 * channel.dark_count + eta * mu)

    # The mean mismatch of n groups is (πn/d)²/12, and is worth paying until it takes a sixth of the spare bits.
    noisy_spare, cost_slope = _spare_bits(channel, eta * mu)
    unrounded = channel.signal_slices * jnp.sqrt(0.2 * noisy_spare / cost_slope)
    groups = odd_groups(task, unrounded)
    settings = Settings(mu=mu, groups=groups, alice_share=0.5 if share_odds is None else share_odds / (1 + share_odds))

    error_scale = 0.3 * budget  # the rise in phase error that costs a factor e of the rate
    live = live_fraction(channel, eta, mu)
    curvature = {"mu": error_scale * live + mu + 2 * noise + discreteness * (slices / 2) ** 2}
    odds = jnp.ones_like(mu)
    if problem.has("nu"):
        settings, decoys, odds = _decoys(problem, task, settings, eta, cap, error_scale)
        curvature = decoys | {"mu": curvature["mu"] + decoys["mu"]}
    point = encode(problem, task, settings, odds)
    if share_odds is not None:
        point["share"], curvature["share"] = jnp.log(share_odds), 2.5 * error_scale
    # The margin falls this fast with the phase error, and more slowly once that has passed 1.
    slope = jnp.maximum(1.8, -jnp.log(budget) / (2 * LN2)) / (1 + 0.5 * curvature.get("decoy", 0.0))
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
        mu * mu / settings.nu if problem.decoy.scheme.is_bright else settings.nu,
        eta,
        channel.confidence,
        channel.signal_slices,
        vacuum_ratio,
        error,
        3 + imbalance,
        slices,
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
        network = fitted.NETWORKS[problem.network_name]
        hidden = fitted.first_layer(network, laws.features)
        fitted_groups = odd_groups(task, laws.groups * jnp.exp(fitted.groups_change(network, hidden)))
        shift, drift, matrix = fitted.correction(
            network, hidden, fitted_groups, task.channel.signal_slices, laws.inverse_hessian
        )
        corrected = Guess(regroup(problem, guess.point, groups, fitted_groups) + shift, drift, matrix, fitted_groups)
        is_trusted = correcting & fitted.is_reliable(fitted.Features(*laws.features), has_tilt=problem.has("tilt"))
        is_trusted &= is_predictable(task.channel)
        guess = select(is_trusted & problem.decoy.is_sound_start(as_point(problem, corrected.point)), corrected, guess)
    return guess._replace(
        point=jnp.clip(guess.point, *box(problem, task)), groups=jnp.where(laws.has_no_key, 0.0, guess.groups)
    )
