"""The first step: a call's arguments, configuration and points become one set of values, each with an origin."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any

from pmqkd_jax.inputs.best import best_names
from pmqkd_jax.inputs.call import Call, Origin, Origins
from pmqkd_jax.inputs.choices import check_has_winners, checked_choices, variants_of
from pmqkd_jax.inputs.rows import merge_rows, read_rows, without_overruled
from pmqkd_jax.model.common import ARMS, LINEAR_BOUNDS, TARGETS
from pmqkd_jax.model.grid import Variable
from pmqkd_jax.model.messages import InputError, unknown_name
from pmqkd_jax.model.protocol import Protocol
from pmqkd_jax.model.quantities import Quantity
from pmqkd_jax.model.values import quantity_meant
from pmqkd_jax.model.variants import Variants, merged
from pmqkd_jax.protocols.register import CHOICES, PARAMETERS, SETTINGS

if TYPE_CHECKING:
    from pmqkd_jax.tables.reader import Table


@dataclass(frozen=True)
class Merged:
    call: Call  # without what the points overrule
    values: dict[str, object]
    origins: Origins
    variants: Variants
    against: str | None  # the linear bound that is the target
    rows: Table | None = None
    labels: dict[str, Variable] = field(default_factory=dict)  # the rows' names and notes


def named_by_unit(given: Mapping[str, object], quantities: Mapping[str, Quantity]) -> dict[str, object]:
    """Each value under the name that its unit calls for, as dark_count_hz for a dark_count of 10Hz."""
    named = {}
    for name, value in given.items():
        meant = quantity_meant(quantities[name], value).name if name in quantities else name
        if meant != name and meant in given:
            raise InputError(f"{meant} is given twice: by its name, and as {name} in {quantities[meant].units}")
        named[meant] = value
    return named


def _linear_bound(target: object) -> str | None:
    name = target.strip().lower().replace("-", "_") if isinstance(target, str) else None
    return name if name in LINEAR_BOUNDS else None


def _own_values(call: Call) -> tuple[dict[str, Any], Origins, dict[str, Protocol]]:
    """The arguments that have a value, under their right names; their origins; and the protocols that they name."""
    misplaced = sorted(call.parameters.keys() & TARGETS.keys())
    if misplaced:
        raise InputError(
            f"{misplaced[0]} is no link parameter; solve takes any kind of target as target, with its unit"
        )
    if "profile" in call.parameters:
        raise InputError(
            "limits takes no profile; for the loss that a pass can bear, solve for extra_loss_db at target 0"
        )
    parameters = {**call.parameters, "target": None if _linear_bound(call.target) else call.target}
    given, named = checked_choices({name: value for name, value in parameters.items() if value is not None})
    known = PARAMETERS | SETTINGS | merged(named.values(), "parameters") | merged(named.values(), "settings")
    for name in call.parameters:
        if name not in (*known, *CHOICES):
            raise unknown_name("parameter", name, known | CHOICES)
    if "distance_km" in given and any(name in given for name in ARMS):
        raise InputError(f"give either distance_km or {' and '.join(ARMS)}, not both")
    values = named_by_unit(given, known | TARGETS)
    origins = (Origin.CONFIGURATION if name in (call.config or ()) else Origin.ARGUMENT for name in given)
    return values, dict(zip(values, origins, strict=True)), named


def _with_users_names(call: Call) -> Call:
    """A protocol that was written for version 0.2 may have a quantity called `shared` or `objective`."""
    given = {name: getattr(call, name) for name in ("shared", "objective") if getattr(call, name) is not None}
    protocols = checked_choices({"protocol": call.parameters.get("protocol")})[1].values() if given else ()
    own = {name: value for name, value in given.items() if any(name in one.quantities for one in protocols)}
    return replace(call, parameters={**call.parameters, **own}, **dict.fromkeys(own))  # type: ignore[arg-type]


def merge(call: Call) -> Merged:
    """Merge a call's values. A row overrides an argument, and an argument overrides a configuration."""
    unknown = "distance_km" if call.study.finds_reach else call.unknown and str(call.unknown).replace("-", "_")
    call, against = replace(_with_users_names(call), unknown=unknown), _linear_bound(call.target)
    values, origins, named = _own_values(call)
    if call.points is None:
        if unknown:
            check_has_winners(call.parameters, call.study.name)
        return Merged(call, values, origins, variants_of(values, named, has_profile=call.profile is not None), against)
    table = read_rows(call.points, named, best_names(call.best))
    call = without_overruled(call, table)
    table, values, origins, labels = merge_rows(call, table, values, origins, named)
    variants = variants_of(values, named, has_profile=call.profile is not None)
    return Merged(call, values, origins, variants, None if values.keys() & TARGETS.keys() else against, table, labels)
