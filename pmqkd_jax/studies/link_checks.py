"""Whether the inputs describe each link fully, and only once. Any fault here refuses the whole call."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from pmqkd_jax.model.arms import ARM_INPUTS, arms_of, ruling_losses
from pmqkd_jax.model.common import ARM_LOSSES, LENGTHS, LOSSES, POINT, TARGETS
from pmqkd_jax.model.grid import Grid, Points
from pmqkd_jax.model.messages import InputError
from pmqkd_jax.model.protocol import Protocol
from pmqkd_jax.model.quantities import Parameter, Quantity
from pmqkd_jax.model.relations import derived
from pmqkd_jax.model.variants import Variants
from pmqkd_jax.studies.faults import Faults, Rule, first_fault

if TYPE_CHECKING:
    from pmqkd_jax.tables.reader import Table

_AGREEMENT = 1e-9


def _differ(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    return ~(np.isclose(first, second, rtol=_AGREEMENT, atol=0) | np.isnan(first) | np.isnan(second))


def _adds_up(names: tuple[str, ...], points: Points) -> Faults:
    total, a, b = values = tuple(points[name] for name in names)
    message = "{} = {{}} is not the sum of {} = {{}} and {} = {{}}; give one or the other".format(*names)
    yield _differ(a + b, total), message, values


def _has_clock(points: Points) -> Faults:
    if "dead_time_ns" in points:
        lacking = (points["dead_time_ns"] > 0) & np.isnan(points.get("clock_hz", np.nan))
        yield lacking, "dead_time_ns = {} needs clock_hz, the clock rate", (points["dead_time_ns"],)


def _only_one(parameter: Parameter, other: Quantity, points: Points) -> Faults:
    """A parameter and the one that it replaces cannot both be off their defaults."""
    first, second = (~np.isnan(points[one.name]) & (points[one.name] != one.default) for one in (parameter, other))
    yield first & second, f"{parameter.name} is given in place of {other.name}; give one or the other", ()


def _follows(protocol: Protocol, source: str, is_open: bool, points: Points) -> Faults:
    """That `source` has what it needs, and gives a valid value, and the one that is given beside it.

    The value `is_open` if it depends on what is sought.
    """
    relations = [one for one in protocol.relations if one.source == source]
    target, given = protocol.quantities[relations[0].target], points[source]
    known = points | derived(points, (one for one in protocol.relations if one.target != target.name))
    value = derived({name: x for name, x in known.items() if name != target.name}, relations).get(target.name, np.nan)
    needs = " or ".join(one.reads[-1] for one in reversed(relations)).replace("rounds", "finite rounds, or duration_s,")
    subject = f"{source} = {{}}"
    is_endless = np.isinf(known.get(relations[0].over, 0))
    yield ~np.isnan(given) & (np.isnan(value) | is_endless), f"{subject} needs {needs} to give {target.name}", (given,)
    if is_open:
        return
    subject += f" means {target.name} = {{}}"
    yield ~(target.holds(value) | np.isnan(value)), f"{subject}, which is not in {target.valid_range}", (given, value)
    if target.name in points:
        other = points[target.name]
        yield (
            _differ(value, other),
            f"{subject}, but that is given as {{}}; give one or the other",
            (given, value, other),
        )


def _stated_rules(grid: Grid, variants: Variants, unknown: str | None) -> Iterator[Rule]:
    yield from (Rule(partial(_adds_up, names), names) for names in (LENGTHS, LOSSES) if {*names} <= grid.inputs.keys())
    yield Rule(_has_clock, ("dead_time_ns", "clock_hz"))
    for one in variants.parameters.values():
        if {one.name, one.instead_of} <= grid.inputs.keys():
            yield Rule(partial(_only_one, one, variants.parameters[one.instead_of]), (one.name, one.instead_of))
    for member in variants.members:
        protocol = member.protocol
        relations = [one for one in protocol.relations if one.source in grid.inputs and not one.is_default]
        for source in dict.fromkeys(one.source for one in relations):
            own = [name for one in relations if one.source == source for name in (one.target, *one.reads)]
            more = [name for one in relations if one.target in own for name in one.reads]
            yield Rule(partial(_follows, protocol, source, unknown in (*own, *more)), (*own, *more)).of(
                member, variants
            )


def _raise_for(rules: Iterable[Rule], grid: Grid, rows: Table | None) -> None:
    for rule in rules:
        if fault := first_fault(rule, grid, rows):
            raise InputError(fault)


def check_stated(grid: Grid, variants: Variants, rows: Table | None, unknown: str | None) -> None:
    """Before anything is derived: two ways of giving one quantity must agree."""
    _raise_for(_stated_rules(grid, variants, unknown), grid, rows)
    losses = ruling_losses(grid)
    spanned = {POINT} if unknown in LOSSES else {dim for name in losses for dim in grid.inputs[name].dims}
    for name in (name for name in LENGTHS if losses and name in grid.inputs):
        if len(np.unique(grid.inputs[name].values)) > 1 and not spanned >= {*grid.inputs[name].dims}:
            raise InputError(
                f"{name} has several values, but {losses[0]} rules, so they would all give the same key. "
                "Leave out one of the two; for loss on top of the fibre's, give extra_loss_db"
            )


def _is_filled(quantity: Quantity, column: str, points: Points) -> Faults:
    values = arms_of(points)[quantity.name] if quantity.name in ARM_LOSSES else points[quantity.name]
    remedy = column if quantity.name in (column, *ARM_LOSSES) else f"{column} or {quantity.name}"
    yield np.isnan(values), f"the cell is empty, or NaN; fill it, or give {remedy}", ()


def check_filled(grid: Grid, variants: Variants, rows: Table) -> None:
    """A cell may be empty if its row gives the quantity in another way, or its protocol has no use for it."""
    along_rows = {
        name: x for name, (dims, x) in grid.inputs.items() if dims == (POINT,) and name in variants.quantities
    }
    # A column of the table's own is the one to blame, if there is one.
    gaps = sorted(
        (name for name, x in along_rows.items() if np.isnan(x).any()), key=lambda name: name not in rows.columns
    )
    for member in variants.members:
        protocol, rules = member.protocol, []
        needed = protocol.parameters.keys() - protocol.stand_ins - member.idle((True, False))
        for column in gaps:
            name = next(
                (one.target for one in protocol.relations if one.source == column and not one.is_default), column
            )
            if column in (*LENGTHS, *LOSSES):
                sides = [loss for loss, length in zip(ARM_LOSSES, LENGTHS[1:], strict=True) if column in (loss, length)]
                rules += [
                    Rule(partial(_is_filled, protocol.quantities[loss], column), ARM_INPUTS, column)
                    for loss in sides or ARM_LOSSES
                ]
            elif name in (*needed, *TARGETS) and name not in ("clock_hz", "gate_ns") and name in grid.inputs:
                rules.append(Rule(partial(_is_filled, protocol.quantities[name], column), (name,), column))
        _raise_for((rule.of(member, variants) for rule in rules), grid, rows)
