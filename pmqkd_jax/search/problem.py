"""What a search is asked: a kind of problem, which is compiled, and a task, which is traced."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

from jax import Array

from pmqkd_jax.rates.link import Channel, Rate, Settings, equal_arms, mix_arms
from pmqkd_jax.rates.models import MODELS


@dataclass(frozen=True)
class Problem:
    """The choices that shape the compiled search."""

    model: str
    equal_arms: bool
    confined_probabilities: bool = False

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


def free_bounds(model: str) -> Bounds:
    """Limits that cost less than 1e-9 of the rate where an optimum lies at the open end of a range."""
    return Bounds(
        low=Settings(1e-150, 1e-160, 0.0, 1e-12, 1e-12, 1.0, 1e-290, 1e-200),
        # There is no key above a tilt of 1.6: see `rates.decoy.largest_tilt`.
        high=Settings(MODELS[model].max_mu, 1.0, 1.0, 1.0, 1.0, 64.0, 1.0, 1.6),
    )


def bounds_of(problem: Problem, task: Task) -> Bounds:
    return free_bounds(problem.model) if task.bounds is None else task.bounds
