"""Checks of the arguments that `analyze`, `simulate` and `fit` share. Each takes one value, not a grid."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pmqkd_jax.inputs.link_checks import check_stated
from pmqkd_jax.inputs.merge import named_by_unit
from pmqkd_jax.inputs.rules import Scope
from pmqkd_jax.inputs.settings import PRINTED_TOLERANCE
from pmqkd_jax.model.checks import as_numbers, check_range
from pmqkd_jax.model.common import BACKGROUND, DUTY_CYCLE, OF_BLOCKS
from pmqkd_jax.model.grid import Grid, Variable
from pmqkd_jax.model.messages import InputError
from pmqkd_jax.model.protocol import Protocol
from pmqkd_jax.model.quantities import Parameter, Quantity, by_name
from pmqkd_jax.model.relations import derived
from pmqkd_jax.model.values import parse_values
from pmqkd_jax.model.variants import Variants, merged
from pmqkd_jax.protocols import register
from pmqkd_jax.protocols.loading import protocol_from
from pmqkd_jax.protocols.pm import SOURCES

Known = Mapping[str, Quantity]
# Arguments of the three functions, which would hide a user's parameter or setting of the same name.
_TAKEN = {"counts", "seed", "runs", "pool", "free", "bound", "phase_reference", "drift_deg", "post_compensate"}


def has_counts(protocol: Protocol) -> bool:
    return any(formula.key for formula in protocol.formulas)


PROTOCOLS: dict[str, Protocol] = by_name(*filter(has_counts, register.PROTOCOLS.values()))
LINK, SETTINGS, CHOICES = (merged(PROTOCOLS.values(), kind) for kind in ("parameters", "all_settings", "choices"))
# fmt: off
QUANTITIES: dict[str, Quantity] = merged(PROTOCOLS.values(), "quantities") | by_name(
    Parameter("leaked_bits", low=0, units="bit", description="what error correction disclosed for the kept groups"),
    OF_BLOCKS["drift_deg"],
)
# fmt: on


def check_protocol(value: object) -> Protocol:
    protocol = protocol_from(value)
    if not has_counts(protocol):
        raise InputError(
            f"protocol = {protocol.name} is not valid here, as it has only a rate: counts are those of "
            f"{', '.join(PROTOCOLS)}, or of a protocol of your own that has counts and key"
        )
    for name in sorted(_TAKEN & {*protocol.parameters, *protocol.all_settings}):
        raise InputError(
            f"the protocol {protocol.name}: simulate, analyze and fit take the name {name}; choose another"
        )
    return protocol


def check_switch(name: str, value: object) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise InputError(f"{name} must be True or False, got {value!r:.80}")
    return bool(value)


def some_numbers(name: str, values: Any, most: int, known: Known = QUANTITIES) -> NDArray[np.float64]:
    """From 1 to `most` numbers, given as such or as text like `3%` or `0:90:5`, which is a list."""
    parsed = (parse_values if isinstance(values, str) else as_numbers)(known[name], values)
    count = parsed.size if isinstance(parsed, np.ndarray) else parsed.count
    if not 1 <= count <= most:
        wanted = "one value" if most == 1 else f"from 1 to {most:,} values"
        raise InputError(f"{name} takes {wanted} for a run, got {count:,}")
    return parsed if isinstance(parsed, np.ndarray) else np.atleast_1d(parsed.build())


def one_number(name: str, value: object, known: Known = QUANTITIES) -> float:
    """`value` as a float within the range of `name`, or the default of `name` for None."""
    if value is None:
        value = known[name].default
    if value is None:
        raise InputError(f"{name} is needed: {known[name].description}".removesuffix(": "))
    return check_range(known[name], some_numbers(name, value, 1, known)).item()


def optional_number(name: str, value: object, known: Known = QUANTITIES) -> float | None:
    """As `one_number`, but None and NaN, which is how a result marks a setting it lacks, give None."""
    if value is None:
        return None
    number = some_numbers(name, value, 1, known).item()
    return None if np.isnan(number) else one_number(name, number, known)


def declared_probabilities(
    names: Sequence[str], given: Mapping[str, object], known: Known = QUANTITIES
) -> tuple[float, ...] | None:
    """Probabilities that add up to 1, of which one may have been left out. None if none is given."""
    values = [optional_number(name, given.get(name), known) for name in names]
    lacking, total = values.count(None), math.fsum(value or 0.0 for value in values)
    if lacking == len(names):
        return None
    if lacking > 1 or (total >= 1 if lacking else abs(total - 1) > len(names) * PRINTED_TOLERANCE):
        enough = "two or all" if len(names) == 3 else "all, or all but one,"
        raise InputError(f"give {enough} of {', '.join(names)}, such that they add up to 1")
    return tuple(1 - total if value is None else value / (1 if lacking else total) for value in values)


def with_relations(protocol: Protocol, given: Mapping[str, object]) -> dict[str, object]:
    """`given` with what stands for another quantity, such as a duration, turned into that. The two must agree."""
    known = protocol.quantities
    given = named_by_unit({name: value for name, value in given.items() if value is not None}, known)
    relations = [one for one in protocol.relations if one.source in given and not one.is_default]
    involved = [name for relation in relations for name in (relation.target, *relation.reads) if name in given]
    flaws = (name for name in SOURCES if name in given and name in known)
    involved += [name for name in flaws if optional_number(name, given[name], known) is not None]
    grid = Grid({}, {name: Variable((), np.array(one_number(name, given[name], known))) for name in involved})
    check_stated(grid, Scope(Variants.of([protocol], {}), {}), None)
    found = {name: float(value) for name, value in derived(grid.points(0, 1), relations).items() if name not in given}
    found |= {"rounds": round(found["rounds"])} if "rounds" in found else {}
    used_up = {name for relation in relations for name in relation.reads} - {"clock_hz", DUTY_CYCLE.name}
    used_up -= {"gate_ns"} if BACKGROUND.name in given else set()
    return {name: value for name, value in given.items() if name not in used_up} | found
