"""The arguments that only phase matching's runs have: the bound, the slices and the kept groups."""

from __future__ import annotations

from collections.abc import Mapping

from pmqkd_jax.inputs.overriding import is_single
from pmqkd_jax.lab.inputs import QUANTITIES, one_number, some_numbers
from pmqkd_jax.model.checks import check_choice
from pmqkd_jax.model.messages import InputError, shown, warn
from pmqkd_jax.model.protocol import Choices, Protocol
from pmqkd_jax.protocols.pm import PM, SOURCES
from pmqkd_jax.protocols.register import CHOICES

MEASURED_BOUNDS = ("chernoff", "joint", "discrete")
TILTED_BOUNDS = ("joint", "discrete")
PER_SENDER = PM.senders.own
# What an analysis can be told, beside what it can of any protocol.
DECLARED = (
    "mu", "nu", *PER_SENDER, *SOURCES, "p_signal", "p_weak", "p_bright", "p_vacuum", "kept_groups", "groups", "tilt",
    "slack", "bound", "leaked_bits", "phase_slices", "signal_slices",
)  # fmt: skip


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


def with_kept_groups(stored: dict[str, object], arguments: Mapping[str, object]) -> dict[str, object]:
    """A configuration's entries, with its groups as an analysis reads them.

    `groups = 3` means what it does to `optimize`: the three groups of least mismatch. A list is of kept groups.
    """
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
