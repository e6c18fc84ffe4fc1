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
from pmqkd_jax.model.common import ARM_LOSSES, ARMS
from pmqkd_jax.model.protocol import Choices
from pmqkd_jax.model.relations import Relation, as_array, derived, first_known
from pmqkd_jax.physics.channel import transmittances
from pmqkd_jax.physics.rate import Fields

# A search for one parameter may take what follows from it out of its range.
_VALID = {"rounds": (1.0, None), "dark_count": (0.0, np.nextafter(0.5, 0))}
_Array = TypeVar("_Array", np.ndarray, Array)


class LinkBuilder(NamedTuple):
    """What a protocol's declaration says about building its links."""

    defaults: tuple[tuple[str, float], ...]
    options: tuple[tuple[str, float], ...]  # choices that reach a formula as their option's number
    relations: tuple[Relation, ...]

    @classmethod
    def of(cls, choices: Choices) -> LinkBuilder:
        parameters = choices.protocol.parameters.values()
        defaults = tuple((one.name, float(one.default)) for one in parameters if one.default is not None)
        return cls(defaults, tuple(choices.modifiers.items()), choices.protocol.relations)

    def __call__(self, given: Mapping[str, _Array]) -> dict[str, _Array]:
        """`given`, with the defaults, all that follows from it, and each arm's length and loss."""
        link: dict[str, Any] = {name: np.array(value) for name, value in (("clock_hz", math.nan), *self.defaults)}
        link |= {name: values for name, values in given.items() if values.dtype.kind != "U"}
        link |= {name: np.array(number) for name, number in self.options}
        for name, values in derived(link, self.relations).items():
            link[name] = as_array(values.clip(*_VALID[name])) if name in _VALID else values
        link["gate_ns"] = first_known(link.get("gate_ns"), 1e9 / link["clock_hz"])
        link |= arms_of(link)
        return link


def with_transmittances(link: Fields) -> Fields:
    """A built link as most formulas read it. One that has the arms' lengths also gets the other names' values."""
    more = transmittances(link)._asdict() | {"loss_db": link[ARM_LOSSES[0]] + link[ARM_LOSSES[1]]}
    if ARMS[0] in link:
        more["distance_km"] = link[ARMS[0]] + link[ARMS[1]]
        more |= {"duration_s": link.rounds / link.clock_hz, "dark_count_hz": 1e9 * link.dark_count / link.gate_ns}
    return Fields(link, **more)
