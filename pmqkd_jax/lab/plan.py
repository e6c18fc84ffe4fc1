"""The link and settings of a simulated run: checked, and completed by the optimiser."""

from __future__ import annotations

import math
import numbers
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from pmqkd_jax.inputs.call import Call
from pmqkd_jax.inputs.settings import implied_settings
from pmqkd_jax.inputs.span import make_request
from pmqkd_jax.lab import inputs
from pmqkd_jax.model.common import ARM_LOSSES, BLOCK, LOSSES
from pmqkd_jax.model.grid import Points
from pmqkd_jax.model.messages import InputError, unknown_name
from pmqkd_jax.model.protocol import Choices, Protocol
from pmqkd_jax.model.study import STUDIES
from pmqkd_jax.studies.api import optimize

MOST_ROUNDS = 10**16
_FOR_THE_ANALYSIS = ("groups", "tilt")  # settings of phase matching that the counts do not depend on


@dataclass(frozen=True)
class Plan:
    choices: Choices
    link: dict[str, float]  # with its defaults
    given: dict[str, float]  # the settings that the user gave
    settings: dict[str, float]  # all of them, once they have been `completed`

    @property
    def built(self) -> Points:
        from pmqkd_jax.physics.link import LinkBuilder

        return LinkBuilder.of(self.choices)({name: np.array(float(value)) for name, value in self.link.items()})

    @property
    def arguments(self) -> dict[str, Any]:
        """Those of a study."""
        return {"protocol": self.choices.protocol, **dict(self.choices.options), **self.link, **self.given}


class Drawn(NamedTuple):
    """Simulated runs, one after another."""

    labels: tuple[str, ...]  # the columns of text, which come first
    numbers: tuple[str, ...]
    rows: list[tuple[Any, ...]]
    settings: dict[str, float]
    declared: dict[str, Any]  # the arguments of `analyze`


def check_names(protocol: Protocol, parameters: dict[str, Any]) -> None:
    """Refuse the arguments that are none of the protocol's link parameters, settings and choices."""
    known = protocol.parameters | protocol.all_settings | protocol.choices
    for name, value in parameters.items():
        if name in known:
            continue
        if name not in inputs.LINK | inputs.SETTINGS | inputs.CHOICES:
            raise unknown_name("parameter", name, known)
        choice = inputs.CHOICES.get(name)
        if (value not in (None, choice.default)) if choice else inputs.optional_number(name, value) is not None:
            raise InputError(f"{name} does not apply to {protocol.name}; is the protocol right?")


def check_run(protocol: Protocol, parameters: dict[str, Any]) -> Plan:
    check_names(protocol, parameters)
    if protocol.is_built_in and BLOCK in protocol.parameters and parameters.get(BLOCK) is not None:
        raise InputError(f"a simulated run has a fixed number of rounds; optimize gives them for any {BLOCK}")
    known, parameters = protocol.quantities, inputs.with_relations(protocol, parameters)
    unasked = [*protocol.optional, *(["attenuation_db_per_km"] if parameters.keys() & {*LOSSES} else [])]
    link = {
        name: inputs.one_number(name, parameters.get(name), known)
        for name, quantity in protocol.parameters.items()
        if name in parameters or (quantity.default is not None and name not in unasked)
    }
    values = {name: inputs.optional_number(name, parameters.get(name), known) for name in protocol.all_settings}
    given = {name: value for name, value in values.items() if value is not None}
    rounds = _whole_rounds(parameters.get("rounds"), link["rounds"])
    plan = Plan(Choices.of(protocol, parameters), link, given, {})
    # The optimiser's own checks, which must also hold where it has nothing left to find.
    make_request(Call(STUDIES["optimize"], plan.arguments))
    slices = {name: int(link[name]) for name in link.keys() & {"phase_slices", "signal_slices"} if known[name].whole}
    return replace(plan, link=link | {"rounds": rounds} | slices)


def _whole_rounds(given: object, rounds: float) -> int:
    # A whole number is kept as it came: a float holds only every other one near 1e16.
    exact = int(given) if isinstance(given, numbers.Integral) else rounds
    if not (exact <= MOST_ROUNDS and exact % 1 == 0):
        problem = "rounds is needed, or duration_s" if given is None else f"rounds = {exact} is not valid"
        raise InputError(f"{problem}: a simulated run has a whole number of rounds, from 1 to {MOST_ROUNDS:.0e}")
    return int(exact)


def completed(plan: Plan, per_sender: bool) -> Plan:
    """With the optimal settings, where none is given. Without key there are none, and the given ones must do."""
    senders, link = plan.choices.protocol.senders, plan.built
    has_equal_arms = link[ARM_LOSSES[0]] == link[ARM_LOSSES[1]]
    may_differ = bool(senders.shared and not senders.are_totals and (per_sender or not has_equal_arms))
    choices = replace(plan.choices, per_sender=may_differ or bool(plan.given.keys() & senders.own))
    points = choices.completed({name: np.array(value) for name, value in plan.given.items()})
    implied = implied_settings(points, choices.serving([True])[0], has_equal_arms)
    settings = {name: float(value) for name, value in implied.items() if not np.isnan(value)}
    wanted = [name for name in implied if name not in settings]
    settings |= _optimal(plan, wanted, may_differ) if wanted else {}
    if choices.per_sender:
        totals = senders.from_own({name: np.array(value) for name, value in settings.items()})
        settings |= {name: float(value) for name, value in totals.items() if not math.isnan(value)}
    return replace(plan, settings=settings)


def _optimal(plan: Plan, wanted: list[str], per_sender: bool) -> dict[str, float]:
    protocol = plan.choices.protocol
    # A default is not an input, and must not be reported as one that the rate does not use.
    defaults = {name: one.default for name, one in protocol.parameters.items()}
    arguments = {name: value for name, value in plan.arguments.items() if value != defaults.get(name)}
    best = optimize(**arguments, per_sender=per_sender)
    if best["key_rate"] > 0:
        return {name: float(best[name]) for name in wanted}
    lacking = [name for name in wanted if not (protocol.is_built_in and name in _FOR_THE_ANALYSIS)]
    if lacking:
        raise InputError(
            "this link has no key, so there are no optimal settings to simulate. Give "
            f"{', '.join(lacking)} to simulate it all the same, or more rounds, or a shorter link"
        )
    return {}
