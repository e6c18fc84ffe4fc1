"""Whether the inputs describe each link fully, and only once. Any fault here refuses the whole call."""

from __future__ import annotations

from collections.abc import Collection, Iterable, Iterator
from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from pmqkd_jax.inputs.rules import Rule, Scope, first_fault
from pmqkd_jax.model.arms import overriding_losses
from pmqkd_jax.model.common import ARM_LOSSES, ARMS, BACKGROUND, LENGTHS, LOSSES, POINT, TARGETS, TIMED
from pmqkd_jax.model.formula import Faults
from pmqkd_jax.model.grid import Floats, Grid, Mask, Points
from pmqkd_jax.model.messages import InputError
from pmqkd_jax.model.protocol import Protocol
from pmqkd_jax.model.quantities import Quantity
from pmqkd_jax.model.relations import derived, first_known

if TYPE_CHECKING:
    from pmqkd_jax.tables.reader import Table

_AGREEMENT = 1e-9


def _differ(first: Floats, second: Floats) -> Mask:
    return ~(np.isclose(first, second, rtol=_AGREEMENT, atol=0) | np.isnan(first) | np.isnan(second))


def _adds_up(names: tuple[str, ...], points: Points) -> Faults:
    total, a, b = values = tuple(points[name] for name in names)
    message = "{} = {{}} is not the sum of {} = {{}} and {} = {{}}; give one or the other".format(*names)
    yield _differ(a + b, total), message, values


def _has_clock(name: str, scope: Scope, points: Points) -> Faults:
    subject, values = scope.named(name, points)
    is_felt = name in scope.undecided or points.get(name, 0) > 0
    yield is_felt & ~scope.has("clock_hz", points), f"{subject} needs clock_hz, the clock rate", values


def _noise_fits(scope: Scope, points: Points) -> Faults:
    """The rule that background, and a profile's noise, give a probability in a round that a dark count could have."""
    name = BACKGROUND.name
    subject, values = scope.named(name, points)
    has_gate = scope.has("gate_ns", points) | scope.has("clock_hz", points)
    yield scope.is_changed(BACKGROUND, points) & ~has_gate, f"{subject} needs clock_hz or gate_ns", values
    noise = scope.profile.noise_hz if scope.profile else None
    rate = first_known(points.get(name), 0.0) + (0.0 if noise is None else noise.max())
    chance = 1e-9 * rate * first_known(points.get("gate_ns"), 1e9 / points.get("clock_hz", np.nan))
    message = "noise of {} Hz means a probability of {} in a round, which must be below 0.5"
    yield (chance >= 0.5) & ("gate_ns" not in scope.undecided), message, (rate, chance)


def _only_one(pair: tuple[Quantity, Quantity], scope: Scope, points: Points) -> Faults:
    """A parameter and the one that it replaces cannot both be off their defaults."""
    first, second = (scope.is_changed(one, points) for one in pair)
    yield first & second, f"{pair[0].name} is given in place of {pair[1].name}; give one or the other", ()


def _follows(protocol: Protocol, source: str, scope: Scope, points: Points) -> Faults:
    """The rule that a relation has all its inputs, and gives a valid value that agrees with any given one."""
    relations = [one for one in protocol.relations if one.source == source]
    target, (subject, given) = protocol.quantities[relations[0].target], scope.named(source, points)
    known = points | derived(points, (one for one in protocol.relations if one.target != target.name))
    is_usable = np.array(False)
    for relation in relations:
        is_usable = is_usable | (scope.is_finite(relation.reads[-1], known) if relation.reads[1:] else True)
    needs = " or ".join(dict.fromkeys(one.reads[-1] for one in reversed(relations)))
    needs = needs.replace("rounds", "finite rounds, or duration_s,")
    yield scope.has(source, points) & ~is_usable, f"{subject} needs {needs} to give {target.name}", given
    if target.name in scope.undecided:
        return
    value = derived({name: x for name, x in known.items() if name != target.name}, relations).get(target.name, np.nan)
    subject += f" means {target.name} = {{}}"
    yield ~(target.holds(value) | np.isnan(value)), f"{subject}, which is not in {target.valid_range}", (*given, value)
    if target.name in points:
        message = f"{subject}, but that is given as {{}}; give one or the other"
        yield _differ(value, points[target.name]), message, (*given, value, points[target.name])


def _stated_rules(grid: Grid, scope: Scope) -> Iterator[Rule]:
    variants, present = scope.variants, {*grid.inputs, *scope.undecided}
    yield from (Rule(partial(_adds_up, names), names) for names in (LENGTHS, LOSSES) if {*names} <= grid.inputs.keys())
    timed = {name for protocol in variants.protocols for name in TIMED if name in protocol.optional}
    yield from (Rule(partial(_has_clock, name, scope), (name, "clock_hz")) for name in TIMED if name in timed)
    if BACKGROUND.name in present & variants.general or (scope.profile and scope.profile.noise_names):
        yield Rule(partial(_noise_fits, scope), (BACKGROUND.name, "gate_ns", "clock_hz"))
    for one in variants.parameters.values():
        if {one.name, one.instead_of} <= present:
            pair = (one, variants.parameters[one.instead_of])
            yield Rule(partial(_only_one, pair, scope), (one.name, one.instead_of))
    for member in variants.members:
        relations = [one for one in member.protocol.relations if one.source in present and not one.is_default]
        for source in dict.fromkeys(one.source for one in relations):
            own = [name for one in relations if one.source == source for name in (one.target, *one.reads)]
            more = [name for one in relations if one.target in own for name in one.reads]
            yield Rule(partial(_follows, member.protocol, source, scope), (*own, *more)).of(member, variants)


def _raise_for(rules: Iterable[Rule], grid: Grid, rows: Table | None) -> None:
    for rule in rules:
        fault = first_fault(rule, grid, rows)
        if fault:
            raise InputError(fault)


def check_stated(grid: Grid, scope: Scope, rows: Table | None) -> None:
    """Before anything is derived: two ways of giving one quantity must agree."""
    _raise_for(_stated_rules(grid, scope), grid, rows)
    losses = overriding_losses(grid, scope.undecided)
    spanned = {POINT} if scope.undecided & {*LOSSES} else {*grid.only(losses).sizes}
    for name in (name for name in LENGTHS if losses and name in grid.inputs):
        if len(np.unique(grid.inputs[name].values)) > 1 and not spanned >= {*grid.inputs[name].dims}:
            raise InputError(
                f"{name} has several values, but {losses[0]} rules, so they would all give the same key. "
                "Leave out one of the two; for loss on top of the fibre's, give extra_loss_db"
            )


def _is_filled(forms: Collection[str], remedy: str, scope: Scope, points: Points) -> Faults:
    """The rule that a quantity is given in one of its `forms`."""
    is_given = np.any(np.broadcast_arrays(*(scope.has(name, points) for name in forms)), axis=0)
    yield ~is_given, f"the cell is empty, or NaN; fill it, or give {remedy}", ()


def check_filled(grid: Grid, scope: Scope, rows: Table) -> None:
    """A cell may be empty if its row gives the quantity in another way, or its protocol has no use for it."""
    variants = scope.variants
    columns = (name for name, (dims, _) in grid.inputs.items() if dims == (POINT,) and name in variants.quantities)
    # The message names a column of the table, if one is involved.
    gaps = sorted(
        (name for name in columns if np.isnan(grid.inputs[name].values).any()),
        key=lambda name: name not in rows.columns,
    )
    for member in variants.members:
        protocol, rules = member.protocol, []
        optional = {"clock_hz", "gate_ns", *protocol.converted, *member.irrelevant((True, False))}
        needed = (protocol.parameters.keys() - optional) | {*protocol.general}
        targets = {one.source: one.target for one in protocol.relations if not one.is_default}
        for column in gaps:
            name, ways, remedy = targets.get(column, column), list[tuple[str, ...]](), column
            if column in (*LENGTHS, *LOSSES):
                arms = [(*side, LENGTHS[0], LOSSES[0]) for side in zip(ARMS, ARM_LOSSES, strict=True)]
                ways = [forms for forms in arms if column in forms]
            elif name in (*needed, *TARGETS) and name in grid.inputs:
                ways, remedy = [(name,)], column if name == column else f"{column} or {name}"
            elif name in (*needed, *TARGETS) and name in scope.undecided:  # so only its sources can be given
                ways = [tuple(source for source in targets if targets[source] == name)]
            rules += [Rule(partial(_is_filled, forms, remedy, scope), forms, column) for forms in ways]
        _raise_for((rule.of(member, variants) for rule in rules), grid, rows)
