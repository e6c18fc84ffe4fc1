"""Warnings for inputs that are not used, or are used only in part."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from pmqkd_jax.inputs.axes import is_labelled
from pmqkd_jax.inputs.rules import Scope
from pmqkd_jax.model.arms import ARM_INPUTS, arms_of, overriding_losses
from pmqkd_jax.model.common import ARM_LOSSES, ARMS, BACKGROUND, DUTY_CYCLE, LENGTHS, LOSSES, POINT
from pmqkd_jax.model.grid import Grid
from pmqkd_jax.model.messages import shown, warn
from pmqkd_jax.model.protocol import Protocol
from pmqkd_jax.model.variants import Variants

if TYPE_CHECKING:
    from pmqkd_jax.tables.reader import Table


def _described(variants: Variants, sizes: list[bool]) -> str:
    """The protocols and formulas of a call, in words for a warning."""
    protocol, *others = variants.protocols
    if others or len(protocol.formulas) == 1:
        return variants.name
    serving = [formula for member in variants.members for formula in member.serving(sizes)]
    if not all(formula.when for formula in serving):
        return protocol.name + (" at rounds = inf" if sizes == [False] else "")
    of_finite = {formula.when[0][1] for formula in serving if formula.finite}
    bounds = dict.fromkeys(formula.when[0][1] for formula in serving)
    return " or ".join(f"{'' if bound in of_finite else 'rounds = inf with '}the {bound} bound" for bound in bounds)


def _is_changed(name: str, grid: Grid, variants: Variants) -> bool:
    """Whether an input is off its default anywhere."""
    if name in variants.choices:
        return variants.fixed.get(name) != variants.choices[name].default
    values, default = grid.inputs[name].values, variants.quantities[name].default
    return bool((~np.isnan(values) & (values != (np.nan if default is None else default))).any())


def _warn_of_unmodelled(
    stated: Collection[str], grid: Grid, variants: Variants, rows: Table | None
) -> dict[str, list[str]]:
    """In a list of protocols, a flaw that only some model makes the others look better."""
    flaws = [name for name, one in variants.parameters.items() if name in grid.inputs and not one.design]
    flaws += dict.fromkeys(name for member in variants.members for name in member.modifiers)
    # Where each row names its protocol, the table's own cells are checked row by row.
    by_row = rows.columns if rows is not None and "protocol" in rows.columns else {}
    targets = {one.source: one.target for one in variants.relations if not one.is_default}
    found = {}
    for name in (name for name in flaws if name in stated and name not in by_row and _is_changed(name, grid, variants)):
        lacking = [
            one.name
            for one in variants.protocols
            if name not in (*one.parameters, *one.choices)
            and not all(targets.get(name) in formula.ignores for formula in one.formulas)
        ]
        if lacking:
            found[name] = lacking
            verb, whose = ("does", "its") if len(lacking) == 1 else ("do", "their")
            warn(f"{' and '.join(lacking)} {verb} not model {name}, so {whose} rows are computed without it")
    return found


def _warn_of_irrelevant(stated: Collection[str], grid: Grid, scope: Scope) -> None:
    variants, within = scope.variants, scope.within
    rounds = np.array(True) if "rounds" in scope.undecided else np.isfinite(grid.inputs["rounds"].values)
    sizes = [finite for finite in (True, False) if (rounds == finite).any()]

    irrelevant = variants.irrelevant(sizes)
    present = {*grid.inputs, *scope.undecided}
    if present.isdisjoint(("dark_count_hz", BACKGROUND.name)) and "gate_ns" in stated and variants.are_built_in:
        warn("gate_ns is not used, as the dark counts are given per round; for a rate, write dark_count as in 10Hz")
    duty = DUTY_CYCLE.name
    if duty in variants.general & {*stated} and "clock_hz" not in present and _is_changed(duty, grid, variants):
        warn(f"{duty} is not used without clock_hz: rounds count only the pulses that are sent")
    given = irrelevant & {*stated} & {*grid.inputs, *variants.choices}
    irrelevant = (irrelevant & {*within}) | {name for name in given - {*within} if _is_changed(name, grid, variants)}
    formulas = ((member, member.formula(True)) for member in variants.members)
    finite = [(member, formula) for member, formula in formulas if formula]
    selecting = {name for _, formula in finite for name, _ in formula.when}
    failures = {"epsilon", *(one.source for one in variants.relations if one.target == "epsilon")}
    is_asymptotic = any(formula not in member.serving(sizes) for member, formula in finite)
    if "rounds" not in stated and is_asymptotic and (irrelevant & selecting or failures & {*stated}):
        warn("rounds is not given, so the rate is the asymptotic one, in which bound and epsilon play no part")
        irrelevant -= failures
    # Every finite-size bound has its limit at rounds = inf.
    for name in (name for name in (*variants.quantities, *variants.choices) if name in irrelevant - selecting):
        warn(f"{name} does not apply to {_described(variants, sizes)}, and is not used")


def _warn_of_overriding_loss(stated: Collection[str], grid: Grid, scope: Scope) -> None:
    """A loss takes the place of length times attenuation, where the user may have meant it to come on top."""
    losses = overriding_losses(grid, scope.undecided)
    if not losses:
        return
    if "attenuation_db_per_km" in stated:
        warn("attenuation_db_per_km is not used, as the loss is given")
    lengths = [name for name in LENGTHS if name in stated]
    if lengths and not scope.undecided & {*ARM_INPUTS} and POINT not in grid.only(losses).sizes:
        link = grid.points(0, 1)
        arms = arms_of(link)
        loss, length = (float(sum(arms[name].item() for name in names)) for names in (ARM_LOSSES, ARMS))
        fibre = length * link["attenuation_db_per_km"].item()
        if loss < fibre / 2:
            warn(
                f"{losses[0]} rules, and {lengths[0]} is only kept for the record: the link has {shown(loss)} dB, "
                f"where its fibre would have {fibre:.3g} dB. For loss on top of the fibre's, give extra_loss_db"
            )


def _warn_of_lost_coordinates(given: Mapping[str, Any], grid: Grid, scope: Scope) -> None:
    """Warn of a DataArray's coordinates that name a link parameter, but are not used as its value."""
    variants = scope.variants
    declared = variants.parameters | variants.choices
    optional = (name for protocol in variants.protocols for name in protocol.optional if name not in protocol.converted)
    used: dict[str, Any] = {name: declared[name].default for name in optional} | variants.fixed
    used |= {name: grid.inputs[name].values for name in variants.parameters if name in grid.inputs}
    lost = {
        key: (name, value.coords[key].item())
        for name, value in given.items()
        if is_labelled(value)
        for key in used.keys() & value.coords.keys() - given.keys() - {*scope.undecided, *grid.sizes}
        if value.coords[key].ndim == 0 and np.all(value.coords[key].item() != used[key])
    }
    for key, (name, carried) in lost.items():
        warn(f"{name} comes from a result with {key} = {carried}, but {key} is not given, so its default is used")


def warn_of_unused(
    given: Mapping[str, object], stated: Collection[str], grid: Grid, scope: Scope, rows: Table | None
) -> dict[str, list[str]]:
    """All these warnings. Gives the inputs that some protocols of a list do not model, each with those protocols."""
    _warn_of_irrelevant(stated, grid, scope)
    unmodelled = _warn_of_unmodelled(stated, grid, scope.variants, rows)
    _warn_of_overriding_loss(stated, grid, scope)
    _warn_of_lost_coordinates(given, grid, scope)
    return unmodelled


def warn_of_what_is_unread(protocol: Protocol, wanted: Collection[str], unread: Collection[str]) -> None:
    """Warn of the inputs in `wanted` that a user's formula does not read, directly or through a derived value."""
    channel = (*ARMS, *ARM_LOSSES)
    reaches: dict[str, tuple[str, ...]] = dict.fromkeys((*LENGTHS, *LOSSES), channel)
    if protocol.unequal_arms:  # otherwise one arm stands for both
        reaches |= {name: side for side in zip(ARMS, ARM_LOSSES, strict=True) for name in side}
    reaches |= {one.source: (one.target,) for one in protocol.relations}
    reaches |= {"attenuation_db_per_km": ("attenuation_db_per_km", *ARM_LOSSES), "gate_ns": ("gate_ns", "dark_count")}
    reaches |= {BACKGROUND.name: ("dark_count",)} if BACKGROUND.name in protocol.general else {}
    names = [name for name in protocol.quantities if name in wanted and {*reaches.get(name, [name])} <= {*unread}]
    names = [name for name in names if name != "clock_hz"]
    if names:
        warn(f"not used, as the rate of {protocol.name} does not depend on it: {', '.join(names)}")
