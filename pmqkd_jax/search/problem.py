"""What a search is asked: a kind of problem, which is compiled, and a task, which is traced."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from pmqkd_jax.rates.entropy import entropy_and_slope
from pmqkd_jax.rates.link import Channel, Link, Rate, Settings, channel_of, equal_arms, mix_arms
from pmqkd_jax.rates.models import MODELS

_MOST_PHOTONS = 1e39  # N·η·(spare bits)³


@dataclass(frozen=True)
class Problem:
    """The choices that shape the compiled search."""

    model: str
    equal_arms: bool
    confined_probabilities: bool = False
    confined_tilt: bool = False  # matters only beside confined probabilities

    def has(self, setting: str) -> bool:
        """Whether the search has `setting` to choose."""
        return setting in MODELS[self.model].settings and not (setting == "alice_share" and self.equal_arms)

    def rate(self, channel: Channel, settings: Settings, bob_share: Array | None = None) -> Rate:
        """`bob_share` is 1 − `alice_share`, for a caller who knows it better than by that subtraction."""
        if self.equal_arms:
            return MODELS[self.model].rate(channel, settings, equal_arms(channel))
        bob_share = 1 - settings.alice_share if bob_share is None else bob_share
        return MODELS[self.model].rate(channel, settings, mix_arms(channel, settings.alice_share, bob_share))


class Bounds(NamedTuple):
    """The least and the greatest value of each setting; the two are equal for a pinned one.

    p_signal is what the other two probabilities leave, so it can be pinned here but not confined.
    """

    low: Settings
    high: Settings


class Task(NamedTuple):
    """One link to optimise. Without `bounds`, every setting is free."""

    channel: Channel
    bounds: Bounds | None = None


def task_for(link: Link, bounds: Bounds | None = None) -> Task:
    # With this many photons, statistics cost 1e-8 of the rate. The optimum for more would lie in the rounding
    # noise of the decoy formula, and the settings found for fewer rounds serve more rounds at least as well.
    channel = channel_of(link)
    spare = jnp.maximum(1 - channel.ec_efficiency * entropy_and_slope(channel.misalignment)[0], 1e-14)
    enough_rounds = _MOST_PHOTONS / (jnp.minimum(channel.eta_a, channel.eta_b) * spare**3 + 1e-260)
    return Task(channel._replace(rounds=jnp.minimum(channel.rounds, enough_rounds)), bounds)


def free_bounds(model: str) -> Bounds:
    """Limits that cost less than 1e-9 of the rate where an optimum lies at the open end of a range."""
    return Bounds(
        low=Settings(1e-150, 1e-160, 0.0, 1e-12, 1e-12, 1.0, 1e-290, 1e-200),
        # There is no key above a tilt of 1.6: see `rates.decoy.largest_tilt`.
        high=Settings(MODELS[model].max_mu, 1.0, 1.0, 1.0, 1.0, 64.0, 1.0, 1.6),
    )


def bounds_of(problem: Problem, task: Task) -> Bounds:
    return free_bounds(problem.model) if task.bounds is None else task.bounds
