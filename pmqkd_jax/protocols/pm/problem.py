"""The inputs of phase matching's search: a static `Problem`, and a traced `Task` for each link."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from pmqkd_jax.model.formula import Formula
from pmqkd_jax.objectives.pooled import pooled
from pmqkd_jax.physics.entropy import entropy_and_slope
from pmqkd_jax.physics.rate import Fields, Rate
from pmqkd_jax.protocols.pm import PM
from pmqkd_jax.protocols.pm.decoy_search import WEAK_DECOY, WeakDecoySearch
from pmqkd_jax.protocols.pm.link import Channel, Limits, Settings

_MOST_PHOTONS = 1e39  # N·η·(spare bits)³
LEAST_SPARE = 1e-14  # bits a click; less is rounding


@dataclass(frozen=True)
class Problem:
    """The choices that shape the compiled search."""

    formula: Formula
    equal_arms: bool
    confined_probabilities: bool = False
    confined_tilt: bool = False  # matters only beside confined probabilities
    decoy: WeakDecoySearch = WEAK_DECOY

    @property
    def setting_names(self) -> tuple[str, ...]:
        """The protocol's own names for the fields of `Settings`, in which `p_weak` serves for any decoy."""
        return tuple(f"p_{self.decoy.scheme.decoy}" if name == "p_weak" else name for name in Settings._fields)

    @property
    def network_name(self) -> str:
        return self.decoy.network_prefix + self.formula.name

    def named(self, settings: Settings) -> Fields:
        return Fields(zip(self.setting_names, settings, strict=True))

    def ordered(self, settings: Fields) -> Settings:
        """The inverse of `named`. Settings that the formula does not use may be missing."""
        fields = dict(zip(self.setting_names, Settings._fields, strict=True))
        return Settings(**{fields[name]: value for name, value in settings.items()})

    def has(self, setting: str) -> bool:
        """Whether the search has `setting` to choose."""
        return setting in self.formula.settings and not (setting == "alice_share" and self.equal_arms)

    def arguments(self, channel: Channel, settings: Settings, bob_share: Array | None = None) -> tuple[Fields, Fields]:
        """The link and the settings as the formula's functions take them."""
        link, chosen = Fields(channel._asdict()), self.named(settings)
        if self.equal_arms:
            return Fields(link, eta_b=None), Fields(chosen, alice_share=0.5)
        return link, chosen if bob_share is None else Fields(chosen, bob_share=bob_share)

    def rate(self, channel: Channel, settings: Settings, bob_share: Array | None = None) -> Rate:
        rate = pooled(self.formula, *self.arguments(channel, settings, bob_share))
        assert isinstance(rate, Rate)
        return rate


class Task(NamedTuple):
    """One link to optimise. Without `limits`, every setting is free."""

    channel: Channel
    limits: Limits | None = None


def spare_bits(channel: Channel, error: Array) -> Array:
    """What error correction leaves of a bit at this bit error, 1 − f·h(E), and never quite nothing."""
    return jnp.maximum(1 - channel.ec_efficiency * entropy_and_slope(error)[0], LEAST_SPARE)


def task_for(channel: Channel, limits: Limits | None = None) -> Task:
    # With this many photons, statistics cost 1e-8 of the rate. The optimum for more would lie in the rounding
    # noise of the decoy formula, and the settings found for fewer rounds serve more rounds at least as well.
    spare = spare_bits(channel, channel.misalignment)
    enough_rounds = _MOST_PHOTONS / (jnp.minimum(channel.eta_a, channel.eta_b) * spare**3 + 1e-260)
    return Task(channel._replace(rounds=jnp.minimum(channel.rounds, enough_rounds)), limits)


# Limits that cost less than 1e-9 of the rate where an optimum lies at the open end of a range.
FREE_LIMITS = Limits(
    low=Settings(1e-150, 1e-160, 0.0, 1e-12, 1e-12, 1.0, 1e-290, 1e-200),
    # There is no key above a tilt of 1.6: see `decoy.largest_tilt`.
    high=Settings(*(float(setting.high) for setting in PM.settings.values()))._replace(tilt=1.6),
)


def limits_of(task: Task) -> Limits:
    return FREE_LIMITS if task.limits is None else task.limits
