"""Which of a link's parameters a fit finds, and what it holds fixed."""

from __future__ import annotations

import math
from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from pmqkd_jax.inputs.call import Call
from pmqkd_jax.inputs.merge import named_by_unit
from pmqkd_jax.inputs.span import make_request
from pmqkd_jax.lab import inputs
from pmqkd_jax.lab.configuration import is_phase_matching
from pmqkd_jax.lab.experiment import Experiment
from pmqkd_jax.model.arms import ARM_INPUTS, arms_of, sides_given
from pmqkd_jax.model.common import (
    ARM_LOSSES,
    ARMS,
    ASSURANCE,
    BACKGROUND,
    BLOCK,
    DUTY_CYCLE,
    LENGTHS,
    LOSSES,
    OF_BLOCKS,
)
from pmqkd_jax.model.grid import Floats
from pmqkd_jax.model.messages import InputError, unknown_name, warn
from pmqkd_jax.model.protocol import Protocol
from pmqkd_jax.model.quantities import Quantity
from pmqkd_jax.model.relations import same_quantity
from pmqkd_jax.model.study import STUDIES

OFFSET = "drift_deg"
LENGTH_OF_RUN = ("rounds", "duration_s")
# The experimenter knows these, or no count depends on them.
_NEVER_FREE = {*LENGTH_OF_RUN, BLOCK, "epsilon", "secrecy", "correctness", "ec_efficiency", "intensity_error"}
_OF_THE_PLAN = (DUTY_CYCLE, ASSURANCE)
_USUAL_START = {"dB": 30.0, "km": 150.0}


def link_quantities(protocol: Protocol) -> dict[str, Quantity]:
    return {**protocol.parameters, **({OFFSET: OF_BLOCKS[OFFSET]} if is_phase_matching(protocol) else {})}


def link_numbers(protocol: Protocol, given: Mapping[str, object]) -> dict[str, float]:
    known = link_quantities(protocol)
    named = named_by_unit({name: value for name, value in given.items() if name in known}, known)
    return {name: inputs.one_number(name, value, known) for name, value in named.items()}


def check_free(protocol: Protocol, free: object) -> tuple[str, ...]:
    listed = free.split(",") if isinstance(free, str) else list(free) if isinstance(free, Iterable) else [free]
    names, known = [str(name).strip().replace("-", "_") for name in listed], link_quantities(protocol)
    allowed = {name: one for name, one in known.items() if name in (*protocol.continuous, OFFSET)}
    allowed = {name: one for name, one in allowed.items() if name not in _NEVER_FREE and one not in _OF_THE_PLAN}
    for name in (name for name in names if name not in allowed):
        if name in (*known, *protocol.all_settings):
            raise InputError(f"{name} cannot be fitted: it describes the run, and a fit finds only the link")
        raise unknown_name(f"parameter of {protocol.name} in free", name, allowed)
    if not names or len({*names}) < len(names):
        raise InputError(f"free must name at least one parameter, and each once; got {', '.join(names) or 'none'}")
    for one, other in ((one, other) for one in names for other in names if _overlap(protocol, one, other)):
        raise InputError(f"free names both {one} and {other}, which describe the same thing; leave out one")
    return tuple(names)


def _overlap(protocol: Protocol, one: str, other: str) -> bool:
    are_stretches = one != other and {one, other} <= {*LENGTHS, *LOSSES}
    are_two_arms = len(sides_given([one, other])) == 2
    return (are_stretches and not are_two_arms) or other in same_quantity(one, protocol.relations)


def _arms(link: Mapping[str, float]) -> dict[str, float]:
    """Each arm's length and loss, or NaN."""
    attenuation = {"attenuation_db_per_km": inputs.QUANTITIES["attenuation_db_per_km"].default}
    return {name: float(x) for name, x in arms_of({n: np.array(x) for n, x in {**attenuation, **link}.items()}).items()}


def _has_unequal_arms(link: Mapping[str, float]) -> bool:
    a, b = (_arms(link)[name] for name in ARM_LOSSES)
    return abs(a - b) > 0


def default_free(
    experiment: Experiment, link: Mapping[str, float], held: Collection[str], shows_offset: bool
) -> tuple[str, ...]:
    """The loss, any phase offset, the dark counts and the misalignment, but for those that are `held`."""
    protocol = experiment.choices.protocol
    # Rounds in which one sender is dark show the other's arm.
    shows_arms = bool(protocol.senders.shared) and not protocol.senders.are_totals
    losses = [LOSSES[0]]
    if {*held} & {*LOSSES}:
        losses = [] if LOSSES[0] in held else [name for name in ARM_LOSSES if name not in held]
    elif shows_arms and (_has_unequal_arms(link) or not experiment.has_equal_senders):
        losses = list(ARM_LOSSES)
    elif not (experiment.has_equal_senders or sides_given(link)):
        warn(
            "the senders differ, but the arms are taken as equal, as the counts cannot tell them apart. If they "
            "are not, the misalignment comes out too high; give their lengths, and the loss is shared out likewise"
        )
    if is_phase_matching(protocol) and not (
        shows_offset or OFFSET in link or experiment.choices.modifiers["phase_reference"]
    ):
        warn(
            "with the errors of only one group, the counts cannot tell a phase offset from misalignment. The offset is "
            f"taken as 0, and any other makes the misalignment too high; list a second group, or give {OFFSET}"
        )
    others = [*([OFFSET] if shows_offset else []), "dark_count", "misalignment"]
    free = (*losses, *(name for name in others if {name, *same_quantity(name, protocol.relations)}.isdisjoint(held)))
    if not free:
        raise InputError("every parameter that is fitted by default is given; name those to fit in free")
    return free


@dataclass(frozen=True)
class FreeLink:
    free: tuple[Quantity, ...]
    start: Floats  # of the free parameters
    fixed: dict[str, float]  # without the length of the run

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(one.name for one in self.free)

    def planned(self, values: Mapping[str, Any]) -> dict[str, Any]:
        """The link with these free `values` as a study takes it, which is with any offset corrected."""
        link = {**self.fixed, **values}
        if LOSSES[0] in values and ARMS[0] in link:  # those lengths only share out the loss
            share, loss = link.pop(ARMS[0]) / (self.fixed[ARMS[0]] + link.pop(ARMS[1])), link.pop(LOSSES[0])
            link |= dict(zip(ARM_LOSSES, (loss * share, loss * (1 - share)), strict=True))
        return {name: value for name, value in link.items() if name != OFFSET}


def _channel(link: dict[str, float], free: Collection[str]) -> dict[str, float]:
    """The link with its channel given by the free lengths or losses, at any values that were given, and by no rival."""
    arms, stretches = _arms(link), [name for name in free if name in (*LENGTHS, *LOSSES)]
    if not stretches:
        return link
    arms |= {total: arms[a] + arms[b] for total, a, b in (LENGTHS, LOSSES)}
    kept = {name: arms[name] for name in stretches}
    if stretches[0] in (LENGTHS[0], LOSSES[0]) and _has_unequal_arms(link):
        if stretches[0] == LENGTHS[0]:
            raise InputError(f"the arms are unequal, so fit {LOSSES[0]} or each arm, and not {LENGTHS[0]}")
        kept |= {length: arms[loss] for length, loss in zip(ARMS, ARM_LOSSES, strict=True)}
    elif len(sides_given(stretches)) == 1:
        other = ARM_LOSSES[1 - sides_given(stretches)[0]]
        if math.isnan(arms[other]):
            raise InputError(f"{stretches[0]} is fitted alone, so the other arm is needed: give {other}, or fit it too")
        kept[other] = arms[other]
    replaced = {*LENGTHS, *LOSSES} if {*stretches} & {*LENGTHS} else {*ARM_INPUTS}
    return {name: value for name, value in link.items() if name not in replaced} | kept


def _start(quantity: Quantity, given: float | None) -> float:
    guesses = (given, quantity.default, _USUAL_START.get(quantity.units), 1.0, (quantity.low + quantity.high) / 2)
    valid = (x for x in (*guesses, quantity.low + 1, quantity.high - 1) if x is not None and math.isfinite(x))
    return float(next(value for value in valid if quantity.holds(value)))


def free_link(experiment: Experiment, link: dict[str, float], free: tuple[str, ...]) -> FreeLink:
    """A value that is given for a free parameter is only where the search starts."""
    protocol, choices = experiment.choices.protocol, experiment.choices
    known = link_quantities(protocol)
    rivals = {other for name in free for other in same_quantity(name, protocol.relations)} | {*LENGTH_OF_RUN}
    rivals |= {"gate_ns"} if "dark_count" in free and BACKGROUND.name not in (*link, *free) else set()
    link = {name: value for name, value in _channel(link, free).items() if name not in rivals}
    if choices.modifiers.get("phase_reference") and (OFFSET in free or link.get(OFFSET)):
        raise InputError(f"phase_reference = compensated stands for every drift at once, so there is no {OFFSET}")
    # The scan finds the loss first, and the offset before a misalignment can hide it.
    ordered = sorted(free, key=lambda name: (name not in (*LENGTHS, *LOSSES), name != OFFSET))
    start = {name: _start(known[name], link.get(name)) for name in ordered}
    fixed = {name: value for name, value in link.items() if name not in free}
    found = FreeLink(tuple(known[name] for name in ordered), np.array(list(start.values())), fixed)
    arguments = {"protocol": protocol, **dict(choices.options), "rounds": 1e12, **found.planned(start)}
    make_request(Call(STUDIES["optimize"], arguments))
    return found
