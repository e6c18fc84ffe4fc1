"""The link and settings of a simulated run: checked, and completed by the optimiser."""

from __future__ import annotations

import math
import numbers
from dataclasses import replace
from typing import Any

import numpy as np

from pmqkd_jax.inputs.call import Call
from pmqkd_jax.inputs.span import make_request
from pmqkd_jax.lab import inputs
from pmqkd_jax.model.common import ARM_LOSSES, LOSSES
from pmqkd_jax.model.grid import Points
from pmqkd_jax.model.messages import InputError, unknown_name
from pmqkd_jax.model.protocol import Choices, Protocol
from pmqkd_jax.model.study import STUDIES
from pmqkd_jax.model.variants import merged
from pmqkd_jax.studies.api import optimize

MOST_ROUNDS = 10**16
LINK, SETTINGS = (merged(inputs.PROTOCOLS.values(), kind) for kind in ("parameters", "all_settings"))


def probability_names(protocol: Protocol) -> list[str]:
    return [name for name in protocol.settings if name.startswith("p_")]


def check_run(
    protocol: Protocol, parameters: dict[str, Any], bound: object, phase_reference: str
) -> tuple[dict[str, float], dict[str, float], str]:
    """The link with its defaults, the settings that are given, and the bound."""
    known = protocol.parameters | protocol.all_settings
    for name, value in parameters.items():
        if name not in LINK | SETTINGS:
            raise unknown_name("parameter", name, known)
        if name not in known and inputs.optional_number(name, value) is not None:
            raise InputError(f"{name} does not apply to {protocol.name}; is the protocol right?")
    parameters = inputs.with_relations(parameters)
    unasked = [*protocol.optional, *(["attenuation_db_per_km"] if parameters.keys() & {*LOSSES} else [])]
    link = {
        name: inputs.one_number(name, parameters.get(name))
        for name, quantity in protocol.parameters.items()
        if name in parameters or (quantity.default is not None and name not in unasked)
    }
    values = {name: inputs.optional_number(name, parameters.get(name)) for name in protocol.all_settings}
    given = {name: value for name, value in values.items() if value is not None}
    bound = inputs.check_bound(protocol, bound, given.get("tilt"))
    rounds = _whole_rounds(parameters.get("rounds"), link["rounds"])
    # The optimiser's own checks, which must also hold where it has nothing left to find.
    choices = {"protocol": protocol.name, "bound": bound, "phase_reference": phase_reference}
    make_request(Call(STUDIES["optimize"], link | given | choices))
    slices = {name: int(link[name]) for name in link.keys() & {"phase_slices", "signal_slices"}}
    return link | {"rounds": rounds} | slices, given, bound


def _whole_rounds(given: object, rounds: float) -> int:
    # A whole number is kept as it came: a float holds only every other one near 1e16.
    exact = int(given) if isinstance(given, numbers.Integral) else rounds
    if not (exact <= MOST_ROUNDS and exact % 1 == 0):
        problem = "rounds is needed, or duration_s" if given is None else f"rounds = {exact} is not valid"
        raise InputError(f"{problem}: a simulated run has a whole number of rounds, from 1 to {MOST_ROUNDS:.0e}")
    return int(exact)


def built(protocol: Protocol, link: dict[str, float]) -> Points:
    """The link as the builder gives it, with a locked phase."""
    from pmqkd_jax.physics.link import LinkBuilder

    return LinkBuilder.of(Choices.of(protocol, {}))({name: np.array(float(value)) for name, value in link.items()})


def _implied(protocol: Protocol, link: dict[str, float], given: dict[str, float]) -> dict[str, float]:
    """The settings that need no search: a third probability, and Alice's share on equal arms."""
    arms, chances = built(protocol, link), probability_names(protocol)
    implied = {"alice_share": 0.5} if arms[ARM_LOSSES[0]] == arms[ARM_LOSSES[1]] else {}
    lacking = [name for name in chances if name not in given]
    if len(lacking) == 1:
        implied[lacking[0]] = 1 - math.fsum(given.get(name, 0.0) for name in chances)
    return implied


def complete_settings(
    protocol: Protocol, link: dict[str, float], given: dict[str, float], bound: str, phase_reference: str
) -> dict[str, float]:
    """The optimal settings with `given` pinned. Without key there are none, and the given ones must do."""
    choices = replace(Choices.of(protocol, {"bound": bound}), per_sender=bool(given.keys() & protocol.senders.own))
    known = _implied(protocol, link, given) | given
    wanted = [name for name in choices.serving([True])[0].settings if name not in known]
    settings = known | (_optimal(protocol, link, given, wanted, bound, phase_reference) if wanted else {})
    if choices.per_sender:
        totals = protocol.senders.from_own({name: np.array(value) for name, value in settings.items()})
        settings |= {name: float(value) for name, value in totals.items()}
    return settings


def _optimal(
    protocol: Protocol, link: dict[str, float], given: dict[str, float], wanted: list[str], bound: str, reference: str
) -> dict[str, float]:
    arguments: dict[str, Any] = link | given
    best = optimize(protocol=protocol.name, bound=bound, phase_reference=reference, **arguments)
    if best["key_rate"] > 0:
        return {name: float(best[name]) for name in wanted}
    lacking = [name for name in wanted if name not in ("groups", "tilt")]  # those two matter only to the analysis
    if lacking:
        raise InputError(
            "this link has no key, so there are no optimal settings to simulate. Give "
            f"{', '.join(lacking)} to simulate it all the same, or more rounds, or a shorter link"
        )
    return {}
