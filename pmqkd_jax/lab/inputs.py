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
from pmqkd_jax.model.quantities import Parameter, Quantity, by_name
from pmqkd_jax.model.relations import derived
from pmqkd_jax.model.values import parse_values
from pmqkd_jax.model.variants import Variants
from pmqkd_jax.protocols.pm import PM, SOURCES
from pmqkd_jax.protocols.register import CHOICES

MEASURED_BOUNDS = ("chernoff", "joint", "discrete")
TILTED_BOUNDS = ("joint", "discrete")
PER_SENDER = ("mu_a", "mu_b", "nu_a", "nu_b")

# fmt: off
QUANTITIES: dict[str, Quantity] = PM.quantities | by_name(
    *(Parameter(f"{name}_{sender[0].lower()}", low=0, high=1, ends="()", description=f"{sender}'s own {kind} intensity")
      for name, kind in (("mu", "signal"), ("nu", "weak")) for sender in ("Alice", "Bob")),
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


def check_bound(bound: object, tilt: float | None) -> str:
    """A bound that holds at the epsilon asked for, and that has a tilt if one is given."""
    name = check_choice(CHOICES["bound"], bound)
    if name not in MEASURED_BOUNDS:
        raise InputError(
            f"bound = {name} is for comparison with the paper only: it does not hold at a chosen epsilon, "
            f"so it certifies no key. Use one of {', '.join(MEASURED_BOUNDS)}"
        )
    if tilt is not None and name not in TILTED_BOUNDS:
        raise InputError(f"tilt = {shown(tilt)} belongs to the bound joint or discrete, but bound = {name}")
    return name


def phase_slices(given: Mapping[str, object]) -> int:
    return int(one_number("phase_slices", given.get("phase_slices")))


def with_kept_groups(stored: dict[str, object], arguments: Mapping[str, object]) -> dict[str, object]:
    """A configuration's entries as `analyze` reads them.

    `groups = 3` means what it does to `optimize`: the three groups of least mismatch. A list is of kept groups.
    """
    others = {name: value for name, value in stored.items() if name not in ("groups", "kept_groups")}
    if arguments.keys() & {"groups", "kept_groups"}:
        return others
    if (groups := stored.get("groups")) is None or "kept_groups" in stored:
        return others | {name: stored[name] for name in stored.keys() & {"kept_groups"}}
    groups = list(groups) if isinstance(groups, set | frozenset) else groups
    listed = some_numbers("groups", groups, int(QUANTITIES["groups"].high))
    if not listed.all():  # 0 is no count
        return stored
    if not (is_single(groups) or listed.ndim == 0):
        warn("the configuration's groups are taken as the list of kept groups. To say so, call them kept_groups")
        return stored
    count, slices = int(one_number("groups", groups)), phase_slices(stored | dict(arguments))
    if count > slices // 2:
        raise InputError(f"groups = {count} is not valid: phase_slices = {slices} gives only {slices // 2} groups")
    by_mismatch = sorted(range(slices // 2), key=lambda group: min(group, slices // 2 - group))
    return others | {"kept_groups": by_mismatch[:count]}


def check_kept_groups(name: str, groups: object, phase_slices: int) -> tuple[int, ...]:
    """The numbers of the declared groups, in rising order. `name` is the argument that gave them."""
    groups = list(groups) if isinstance(groups, set | frozenset) else groups
    numbers = some_numbers("groups", groups, int(QUANTITIES["groups"].high))
    # `optimize` reports how many groups, which is easily passed on.
    if name == "groups" and numbers.ndim == 0 and numbers != 0:
        raise InputError(
            f"groups = {shown(float(numbers))} is ambiguous: analyze takes a list of groups, not their "
            f"number. Write [0, 1, {phase_slices // 2 - 1}] for the three of least mismatch"
        )
    listed = numbers.ravel().tolist()
    for group in listed:
        if group not in range(phase_slices // 2):
            raise InputError(
                f"{name}: {shown(group)} is not a group. With phase_slices = {phase_slices} they are the "
                f"whole numbers from 0 to {phase_slices // 2 - 1}"
            )
        if listed.count(group) > 1:
            raise InputError(f"{name}: {shown(group)} is listed twice")
    return tuple(sorted(map(int, listed)))
