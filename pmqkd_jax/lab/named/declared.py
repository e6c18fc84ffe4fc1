"""The settings and the security parameters that are declared for a run."""

from __future__ import annotations

import itertools
import math
from collections.abc import Mapping, Sequence
from typing import Any

from pmqkd_jax.lab import inputs
from pmqkd_jax.model.checks import warn_of_slip
from pmqkd_jax.model.messages import InputError, shown
from pmqkd_jax.model.protocol import Choices, Protocol
from pmqkd_jax.model.quantities import Ordered, Probabilities
from pmqkd_jax.model.senders import own_names


def declared_settings(choices: Choices, given: Mapping[str, Any]) -> dict[str, float]:
    """The formula's settings, with NaN for those that are not declared."""
    protocol, formula = choices.protocol, choices.serving([True])[0]
    known = protocol.quantities
    values = {name: inputs.optional_number(name, given.get(name), known) for name in protocol.all_settings}
    stated = {name: value for name, value in values.items() if value is not None}
    for shared in (name for name in protocol.senders.shared if name in stated):
        if all(name in stated and stated[name] != stated[shared] for name in own_names(shared)):
            raise InputError(f"give either {shared}, or each sender's {' and '.join(own_names(shared))}; not all three")
    settings = dict.fromkeys(formula.settings, math.nan) | choices.completed(stated)

    def as_typed(name: str) -> str:
        return name[:-2] if name in protocol.senders.own and stated.keys().isdisjoint(protocol.senders.own) else name

    for domain in formula.domains:
        if isinstance(domain, Probabilities):
            typed = {as_typed(name): settings[name] for name in domain.names}
            settings |= zip(domain.names, inputs.declared_probabilities(list(typed), typed, known) or (), strict=False)
        for upper, lower in itertools.pairwise(domain.names if isinstance(domain, Ordered) else ()):
            if settings[lower] >= settings[upper]:
                raise InputError(
                    f"{as_typed(lower)} = {shown(settings[lower])} is not valid: it must be below "
                    f"{as_typed(upper)} = {shown(settings[upper])}"
                )
    return {name: settings[name] for name in formula.settings}


def merged_senders(protocol: Protocol, settings: Mapping[str, float]) -> dict[str, float]:
    """The settings, with the shared name for each in which the two senders are alike."""
    own = {shared: [settings[name] for name in own_names(shared)] for shared in protocol.senders.shared}
    alike = {
        name
        for shared, (a, b) in own.items()
        if a == b or (math.isnan(a) and math.isnan(b))
        for name in own_names(shared)
    }
    return {name[:-2] if name in alike else name: value for name, value in settings.items()}


def declared_parameters(choices: Choices, given: Mapping[str, Any], for_checks: Sequence[str]) -> dict[str, float]:
    """The link parameters that the key and the checks read, but for the rounds. An optional one only if it is given."""
    protocol, found = choices.protocol, {}
    unstated = {*protocol.optional, *for_checks, "clock_hz", *(x.target for x in protocol.relations if x.is_default)}
    for name in (*choices.serving([True])[0].run, *for_checks, "clock_hz", "dead_time_ns"):
        if name in protocol.parameters and name != "rounds" and not (name in unstated and given.get(name) is None):
            found[name] = inputs.one_number(name, given.get(name), protocol.quantities)
            warn_of_slip(protocol.parameters[name], found[name])
    if found.get("dead_time_ns") and "clock_hz" not in found:
        raise InputError("dead_time_ns needs clock_hz")
    return found
