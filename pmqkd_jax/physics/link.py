"""The one builder of links: from the parameters as they were given to the numbers that formulas read.

It takes NumPy's arrays or JAX's. Studies run it on the host, so that no way of giving a link needs a kernel of its
own; sensitivities and `pure` differentiate through it.
"""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any, NamedTuple, TypeVar

import numpy as np
from jax import Array

from pmqkd_jax.model.arms import arms_of
from pmqkd_jax.model.common import ARM_LOSSES, ARMS, BACKGROUND, DUTY_CYCLE, PHASE_NOISE
from pmqkd_jax.model.protocol import Choices
from pmqkd_jax.model.relations import Relation, as_array, derived, first_known
from pmqkd_jax.physics.channel import transmittances
from pmqkd_jax.physics.mixture import MEAN_NOISE, NOISE_SHARE
from pmqkd_jax.physics.rate import Fields

# A search for one parameter may take what follows from it out of its range.
_VALID = {"rounds": (1.0, None), "dark_count": (0.0, np.nextafter(0.5, 0))}
_Array = TypeVar("_Array", np.ndarray, Array)


class LinkBuilder(NamedTuple):
    """What a protocol's declaration says about building its links."""

    defaults: tuple[tuple[str, float], ...]
    options: tuple[tuple[str, float], ...]  # choices that reach a formula as their option's number
    relations: tuple[Relation, ...]
    general: tuple[str, ...]  # those of the general parameters that the protocol has

    @classmethod
    def of(cls, choices: Choices) -> LinkBuilder:
        protocol = choices.protocol
        parameters = (one for one in protocol.parameters.values() if one.name not in protocol.general)
        defaults = tuple((one.name, float(one.default)) for one in parameters if one.default is not None)
        return cls(defaults, tuple(choices.modifiers.items()), protocol.relations, protocol.general)

    def __call__(self, given: Mapping[str, _Array]) -> dict[str, _Array]:
        return self.with_noise(self.completed(given))

    def completed(self, given: Mapping[str, _Array]) -> dict[str, _Array]:
        """`given`, with the defaults, all that follows from it, and each arm's length and loss."""
        link: dict[str, Any] = {name: np.array(value) for name, value in (("clock_hz", math.nan), *self.defaults)}
        link |= {name: values for name, values in given.items() if values.dtype.kind != "U"}
        link |= {name: np.array(number) for name, number in self.options}
        for name, values in derived(link, self.relations).items():
            link[name] = as_array(values.clip(*_VALID[name])) if name in _VALID else values
        link["gate_ns"] = first_known(link.get("gate_ns"), 1e9 / link["clock_hz"])
        link |= arms_of(link)
        return link

    def with_noise(self, link: Mapping[str, Any]) -> dict[str, Any]:
        """With p_d + background·gate for the dark count, and (1 − 2e_d)·exp(−σ²/2) for 1 − 2e_d at a phase noise σ."""
        link, given = dict(link), link.keys() & {*self.general, MEAN_NOISE}
        rates = [link[name] for name in (BACKGROUND.name, MEAN_NOISE) if name in given]
        if rates:
            stray = first_known(1e-9 * link["gate_ns"] * sum(rates), 0.0)  # without background no gate is needed
            total = link["dark_count"] + stray
            link["dark_count"] = as_array(total.clip(*_VALID["dark_count"]))
            if MEAN_NOISE in link:
                link[NOISE_SHARE] = 1e-9 * link["gate_ns"] * link[MEAN_NOISE] / total
        if PHASE_NOISE.name in given:
            exponent = as_array(-(link[PHASE_NOISE.name] ** 2) / 2)
            lost = -exponent.__array_namespace__().expm1(exponent)
            link["misalignment"] = as_array(link["misalignment"] + (0.5 - link["misalignment"]) * lost)
        return link

    def rounds_a_second(self, link: Mapping[str, Any]) -> Any:
        """The clock rate times any duty cycle."""
        is_given = DUTY_CYCLE.name in self.general and DUTY_CYCLE.name in link
        return link["clock_hz"] * link[DUTY_CYCLE.name] if is_given else link["clock_hz"]


def with_transmittances(link: Fields) -> Fields:
    """A built link as most formulas read it. One that has the arms' lengths also gets the other names' values."""
    more = transmittances(link)._asdict() | {"loss_db": link[ARM_LOSSES[0]] + link[ARM_LOSSES[1]]}
    if ARMS[0] in link:
        more["distance_km"] = link[ARMS[0]] + link[ARMS[1]]
        more |= {"duration_s": link.rounds / link.clock_hz, "dark_count_hz": 1e9 * link.dark_count / link.gate_ns}
    return Fields(link, **more)
