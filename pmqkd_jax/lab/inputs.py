"""Checks of the arguments that `analyze` and `simulate` share. Each takes one value, not a grid."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pmqkd_jax.inputs.link_checks import check_stated
from pmqkd_jax.inputs.merge import named_by_unit
from pmqkd_jax.inputs.overriding import is_single
from pmqkd_jax.inputs.rules import Scope
from pmqkd_jax.model.checks import as_numbers, check_choice, check_range
from pmqkd_jax.model.grid import Grid, Variable
from pmqkd_jax.model.messages import InputError, shown, warn
from pmqkd_jax.model.protocol import Choices, Protocol
from pmqkd_jax.model.quantities import Parameter, Quantity, by_name
from pmqkd_jax.model.relations import derived
from pmqkd_jax.model.values import parse_values
from pmqkd_jax.model.variants import Variants, merged
from pmqkd_jax.protocols.pm import PM, SOURCES
from pmqkd_jax.protocols.pm_bright import PM_BRIGHT
from pmqkd_jax.protocols.register import CHOICES

PROTOCOLS: dict[str, Protocol] = by_name(PM, PM_BRIGHT)
DECOYS = {PM.name: "weak", PM_BRIGHT.name: "bright"}
MEASURED_BOUNDS = ("chernoff", "joint", "discrete")
TILTED_BOUNDS = ("joint", "discrete")
PER_SENDER = PM.senders.own

# fmt: off
QUANTITIES: dict[str, Quantity] = merged(PROTOCOLS.values(), "quantities") | by_name(
    Parameter("leaked_bits", low=0, units="bit", description="what error correction disclosed for the kept groups"),
    Parameter("drift_deg", units="deg"),
)
# fmt: on


def some_numbers(name: str, values: Any, most: int) -> NDArray[np.float64]:
    """From 1 to `most` numbers, given as such or as text like `3%` or `0:90:5`, which is a list."""
    parsed = (parse_values if isinstance(values, str) else as_numbers)(QUANTITIES[name], values)
    count = parsed.size if isinstance(parsed, np.ndarray) else parsed.count
    if not 1 <= count <= most:
        wanted = "one value" if most == 1 else f"from 1 to {most:,} values"
        raise InputError(f"{name} takes {wanted} for a run, got {count:,}")
    return parsed if isinstance(parsed, np.ndarray) else np.atleast_1d(parsed.build())


def one_number(name: str, value: object) -> float:
    """`value` as a float within the range of `name`, or the default of `name` for None."""
    if value is None:
        value = QUANTITIES[name].default
    if value is None:
        raise InputError(f"{name} is needed: {QUANTITIES[name].description}")
    return check_range(QUANTITIES[name], some_numbers(name, value, 1)).item()


def optional_number(name: str, value: object) -> float | None:
    """As `one_number`, but None and NaN, which is how a result marks a setting it lacks, give None."""
    if value is None:
        return None
    number = some_numbers(name, value, 1).item()
    return None if np.isnan(number) else one_number(name, number)


def with_relations(given: Mapping[str, object]) -> dict[str, object]:
    """`given` with what stands for another quantity, such as a duration, turned into that. The two must agree."""
    given = named_by_unit({name: value for name, value in given.items() if value is not None}, QUANTITIES)
    relations = [relation for relation in PM.relations if relation.source in given]
    involved = [name for relation in relations for name in (relation.target, *relation.reads) if name in given]
    involved += [name for name in SOURCES if name in given and optional_number(name, given[name]) is not None]
    grid = Grid({}, {name: Variable((), np.array(one_number(name, given[name]))) for name in involved})
    check_stated(grid, Scope(Variants.of([PM], {}), {}), None)
    found = {name: float(value) for name, value in derived(grid.points(0, 1), relations).items() if name not in given}
    found |= {"rounds": round(found["rounds"])} if "rounds" in found else {}
    used_up = {name for relation in relations for name in relation.reads} - {"clock_hz"}
    return {name: value for name, value in given.items() if name not in used_up} | found


def check_protocol(protocol: object) -> Protocol:
    name = protocol.name if isinstance(protocol, Protocol) else check_choice(CHOICES["protocol"], protocol)
    if name not in PROTOCOLS or (isinstance(protocol, Protocol) and protocol != PROTOCOLS[name]):
        raise InputError(f"protocol = {name} is not valid here: counts are those of {' or '.join(PROTOCOLS)}")
    return PROTOCOLS[name]


def check_bound(protocol: Protocol, bound: object, tilt: float | None) -> str:
    """A bound that holds at the epsilon asked for, and that has a tilt if one is given."""
    name = check_choice(CHOICES["bound"], bound)
    if not Choices.of(protocol, {"bound": name}).formulas:
        raise InputError(f"bound = {name} does not serve {protocol.name}; use chernoff or discrete")
    if name not in MEASURED_BOUNDS:
        raise InputError(
            f"bound = {name} is for comparison with the paper only: it does not hold at a chosen epsilon, "
            f"so it certifies no key. Use one of {', '.join(MEASURED_BOUNDS)}"
        )
    if tilt is not None and name not in TILTED_BOUNDS:
        raise InputError(f"tilt = {shown(tilt)} belongs to the bound joint or discrete, but bound = {name}")
    return name


def signal_slices(given: Mapping[str, object]) -> tuple[str, int]:
    """The parameter that gives the signal's number of phases, and that number."""
    name = "phase_slices" if given.get("signal_slices") is None else "signal_slices"
    return name, int(one_number(name, given.get(name)))


def for_one_protocol(stored: dict[str, object], arguments: Mapping[str, object]) -> dict[str, object]:
    """A configuration's entries for a run. It may list several protocols to compare, and have keys for each."""
    named = stored.get("protocol", ())
    listed = named.split(",") if isinstance(named, str) else named if isinstance(named, list | tuple) else [named]
    names = [one.name if isinstance(one, Protocol) else str(one).strip() for one in listed]
    usable = [name for name in names if name in PROTOCOLS]
    protocol = check_protocol(arguments.get("protocol") or (usable[0] if len(usable) == 1 else None))
    if arguments.get("protocol") is None and {*names} - {protocol.name}:
        warn(f"counts are those of {protocol.name}, so the configuration's protocol = {','.join(names)} is not used")
    others = {name for one in PROTOCOLS.values() for name in one.quantities} - protocol.quantities.keys()
    return {name: value for name, value in stored.items() if name not in others} | {"protocol": protocol.name}


def _is_one_dead_time(given: Mapping[str, object]) -> bool:
    try:
        one_number("dead_time_ns", given["dead_time_ns"])
    except InputError:
        return False
    return "clock_hz" in given


def for_analysis(stored: dict[str, object], arguments: Mapping[str, object]) -> dict[str, object]:
    """A configuration's entries as `analyze` reads them.

    `groups = 3` means what it does to `optimize`: the three groups of least mismatch. A list is of kept groups.
    """
    stored = for_one_protocol(stored, arguments)
    if "dead_time_ns" in stored and not _is_one_dead_time(stored | dict(arguments)):
        del stored["dead_time_ns"]  # it serves a study, and could only have made the checks more lenient
    others = {name: value for name, value in stored.items() if name not in ("groups", "kept_groups")}
    if arguments.keys() & {"groups", "kept_groups"}:
        return others
    groups = stored.get("groups")
    if groups is None or "kept_groups" in stored:
        return others | {name: stored[name] for name in stored.keys() & {"kept_groups"}}
    groups = list(groups) if isinstance(groups, set | frozenset) else groups
    listed = some_numbers("groups", groups, int(QUANTITIES["groups"].high))
    if not listed.all():  # 0 is no count
        return stored
    if not (is_single(groups) or listed.ndim == 0):
        warn("the configuration's groups are taken as the list of kept groups. To say so, call them kept_groups")
        return stored
    count, (name, slices) = int(one_number("groups", groups)), signal_slices(stored | dict(arguments))
    if count > slices // 2:
        raise InputError(f"groups = {count} is not valid: {name} = {slices} gives only {slices // 2} groups")
    by_mismatch = sorted(range(slices // 2), key=lambda group: min(group, slices // 2 - group))
    return others | {"kept_groups": by_mismatch[:count]}


def check_kept_groups(name: str, groups: object, slices_name: str, slices: int) -> tuple[int, ...]:
    """The numbers of the declared groups, in rising order. `name` is the argument that gave them."""
    groups = list(groups) if isinstance(groups, set | frozenset) else groups
    numbers = some_numbers("groups", groups, int(QUANTITIES["groups"].high))
    # `optimize` reports how many groups, which is easily passed on.
    if name == "groups" and numbers.ndim == 0 and numbers != 0:
        raise InputError(
            f"groups = {shown(float(numbers))} is ambiguous: analyze takes a list of groups, not their "
            f"number. Write [0, 1, {slices // 2 - 1}] for the three of least mismatch"
        )
    listed = numbers.ravel().tolist()
    for group in listed:
        if group not in range(slices // 2):
            raise InputError(
                f"{name}: {shown(group)} is not a group. With {slices_name} = {slices} they are the "
                f"whole numbers from 0 to {slices // 2 - 1}"
            )
        if listed.count(group) > 1:
            raise InputError(f"{name}: {shown(group)} is listed twice")
    return tuple(sorted(map(int, listed)))
