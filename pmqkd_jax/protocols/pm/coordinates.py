"""The optimiser's coordinates for phase matching: logarithms and logits of the settings, each with box bounds.

The rate is close to a sum of power laws, so it is close to quadratic in these. Pinned and confined settings narrow the
box; p_signal > 0 needs no constraint, since the key vanishes first. `Problem.decoy` maps ν. Free probabilities are
represented by their ratios to p_signal, and confined ones by themselves. If p_signal itself is restricted, the
coordinates are the odds against it and the ratio of the other two.

With a tilt, one coordinate is the logit of a fraction, chosen so that every point is admissible. While the
probabilities are free the fraction is −x_v, and p_vacuum follows from it and the tilt. Otherwise it is the ratio of the
tilt to the largest admissible one. Either way an optimum on the edge of admissibility (no dark counts) lies on a bound
of the box. Only when the tilt and a probability are both confined does the optimiser meet that edge as a discontinuity.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import jax.numpy as jnp
import numpy as np
from jax import Array

from pmqkd_jax.objectives.steady import with_planned
from pmqkd_jax.physics.numerics import TINY, log, logit, select, sigmoid
from pmqkd_jax.physics.rate import Rate
from pmqkd_jax.protocols.pm.key import pulses_at
from pmqkd_jax.protocols.pm.link import Settings
from pmqkd_jax.protocols.pm.problem import Problem, Task, limits_of
from pmqkd_jax.protocols.pm.pulses import PerSetting, Pulses

Coordinates = dict[str, Array]

# The fraction stays 1e-11 short of 1, so that reported settings are still admissible after rounding.
_FRACTION_BOX = (-300.0, 25.0)
_RATIO_BOX = (-28.0, 5.0)
_LEAST_SIGNAL = 1e-3  # unless it is confined to less; the free ratios' box ends near there too


def coordinate_names(problem: Problem) -> tuple[str, ...]:
    """The coordinates in the order in which the solver's vectors hold them."""
    setting_of = {"mu": "mu", "nu": "nu", "decoy": "p_signal", "vacuum": "p_signal", "tilt": "tilt"}
    setting_of |= {"share": "alice_share"}
    return tuple(name for name, setting in setting_of.items() if problem.has(setting))


def as_vector(problem: Problem, point: Mapping[str, Array | float]) -> Array:
    return jnp.stack(jnp.broadcast_arrays(*(point[name] for name in coordinate_names(problem))))


def as_point(problem: Problem, vector: Array | Sequence[Array]) -> Coordinates:
    return dict(zip(coordinate_names(problem), vector, strict=True))


def vacuum_follows_tilt(problem: Problem) -> bool:
    return problem.has("tilt") and not problem.confined_probabilities


def _signal_is_restricted(task: Task) -> Array:
    low, high = limits_of(task)
    return (low.p_signal > 0) | (high.p_signal < 1)


def box(problem: Problem, task: Task) -> tuple[Array, Array]:
    """The lower and upper bounds of the coordinates. Without limits they are the same for all links, and broadcast."""
    low, high = limits_of(task)

    def logs(name: str) -> tuple[Array, Array]:
        return jnp.log(getattr(low, name)), jnp.log(getattr(high, name))

    sides: dict[str, Sequence[Array | float]] = {"mu": logs("mu")}
    if problem.has("alice_share"):
        sides["share"] = [logit(low.alice_share), logit(high.alice_share)]
    if problem.has("nu"):
        sides |= {**problem.decoy.intensity_box(limits_of(task)), "decoy": _RATIO_BOX, "vacuum": _RATIO_BOX}
    if vacuum_follows_tilt(problem):
        sides |= {"vacuum": _FRACTION_BOX, "tilt": logs("tilt")}
    if problem.confined_probabilities:
        restricted = _signal_is_restricted(task)
        signals = (jnp.clip(end, low.p_signal, high.p_signal) for end in (1 - low.p_weak - low.p_vacuum, _LEAST_SIGNAL))
        odds = [jnp.log((1 - signal + TINY) / (signal + TINY)) for signal in signals]
        split = (jnp.log(low.p_vacuum / high.p_weak), jnp.log(high.p_vacuum / low.p_weak))
        sides["decoy"] = [jnp.where(restricted, *pair) for pair in zip(odds, logs("p_weak"), strict=True)]
        sides["vacuum"] = [jnp.where(restricted, *pair) for pair in zip(split, logs("p_vacuum"), strict=True)]
        if problem.has("tilt"):
            sides["tilt"] = logs("tilt") if problem.confined_tilt else _FRACTION_BOX
    least, most = (as_vector(problem, {name: side[end] for name, side in sides.items()}) for end in (0, 1))
    shape = least.shape if task.limits else (-1, *(1,) * task.channel.rounds.ndim)
    return least.reshape(shape), most.reshape(shape)


def _weight_inputs(problem: Problem, task: Task, settings: Settings) -> tuple[Pulses, Array, Array | None]:
    """The pulses, the kept fraction and the slack, on which the joint bound's weights depend."""
    link, chosen = problem.arguments(task.channel, settings)
    slack = with_planned(problem.formula, link, chosen).get("slack")
    return pulses_at(chosen, link, problem.decoy.scheme), 2 * settings.groups / link.signal_slices, slack


def largest_tilt(problem: Problem, task: Task, settings: Settings) -> Array:
    sent = PerSetting(settings.p_signal**2, settings.p_weak**2, settings.p_vacuum**2)
    return problem.decoy.scheme.largest_tilt(sent, *_weight_inputs(problem, task, settings))


def _vacuum_weight_at_equal_odds(problem: Problem, task: Task, settings: Settings) -> Array:
    """−x_v if vacuum and signal were sent equally often. It scales as (p_signal/p_vacuum)²."""
    one, (pulses, kept_fraction, slack) = jnp.ones_like(settings.mu), _weight_inputs(problem, task, settings)
    return -problem.decoy.scheme.weights(PerSetting(one, one, one), pulses, kept_fraction, settings.tilt, slack).vacuum


def decode(problem: Problem, task: Task, point: Coordinates, groups: Array) -> Settings:
    """The settings at `point`."""
    settings = Settings(mu=jnp.exp(point["mu"]), groups=groups)
    if problem.has("alice_share"):
        settings = settings._replace(alice_share=sigmoid(point["share"]))
    if problem.has("nu"):
        settings = settings._replace(nu=problem.decoy.nu_at(limits_of(task), point["mu"], point["nu"]))
    if not problem.has("p_signal"):
        return settings
    decoy, vacuum = jnp.exp(point["decoy"]), jnp.exp(point["vacuum"])
    if vacuum_follows_tilt(problem):
        settings = settings._replace(tilt=jnp.exp(point["tilt"]))
        vacuum = jnp.sqrt(_vacuum_weight_at_equal_odds(problem, task, settings) * (1 + 1 / vacuum))
    if not problem.confined_probabilities:
        signal = 1 / (1 + decoy + vacuum)
        return settings._replace(p_signal=signal, p_weak=decoy * signal, p_vacuum=vacuum * signal)
    shared = decoy / (1 + decoy) / (1 + vacuum)
    decoy, vacuum = select(_signal_is_restricted(task), (shared, shared * vacuum), (decoy, vacuum))
    settings = settings._replace(p_signal=1 - decoy - vacuum, p_weak=decoy, p_vacuum=vacuum)
    if problem.confined_tilt:
        return settings._replace(tilt=jnp.exp(point["tilt"]))
    if problem.has("tilt"):
        return settings._replace(tilt=largest_tilt(problem, task, settings) * sigmoid(point["tilt"]))
    return settings


def rate_at(problem: Problem, task: Task, point: Coordinates, groups: Array) -> Rate:
    bob_share = sigmoid(-point["share"]) if problem.has("alice_share") else None
    return problem.rate(task.channel, decode(problem, task, point, groups), bob_share)


def encode(problem: Problem, task: Task, settings: Settings, vacuum_odds: Array) -> Coordinates:
    """A point at or near `settings`, without Alice's share. `vacuum_odds` is the joint bound's −x_v/(1 + x_v)."""
    point = {"mu": jnp.log(settings.mu)}
    if problem.has("nu"):
        point["nu"] = problem.decoy.coordinate_of(limits_of(task), point["mu"], settings.nu)
    if not problem.has("p_signal"):
        return point
    if not problem.confined_probabilities:
        point["decoy"] = jnp.log(settings.p_weak / settings.p_signal)
        if vacuum_follows_tilt(problem):
            return point | {"vacuum": jnp.log(vacuum_odds), "tilt": jnp.log(settings.tilt)}
        return point | {"vacuum": jnp.log(settings.p_vacuum / settings.p_signal)}
    decoy, vacuum = settings.p_weak, settings.p_vacuum
    odds = (decoy + vacuum) / (settings.p_signal + 1e-16)
    shared = select(_signal_is_restricted(task), (odds, vacuum / decoy), (decoy, vacuum))
    point["decoy"], point["vacuum"] = map(jnp.log, shared)
    if problem.has("tilt"):
        largest = largest_tilt(problem, task, settings)
        fraction = jnp.minimum(settings.tilt / largest, 0.8)
        point["tilt"] = jnp.log(fraction * largest) if problem.confined_tilt else logit(fraction)
    return point


def regroup(problem: Problem, vector: Array, groups: Array, new_groups: Array) -> Array:
    """The starting point for another number of groups. The best tilt falls as 1/|J|; the rest barely moves."""
    if not vacuum_follows_tilt(problem):
        return vector
    is_tilt = np.array([name == "tilt" for name in coordinate_names(problem)]).reshape(-1, *(1,) * groups.ndim)
    if problem.decoy.scheme.is_bright:  # its walk may jump to all groups
        return vector + is_tilt * log(groups / new_groups)
    return vector + is_tilt * (2 * (groups - new_groups) / (groups + new_groups))
