"""The link and settings of a simulated run: checked, and completed by the optimiser."""

from __future__ import annotations

import math
import numbers
from typing import Any

import numpy as np

from pmqkd_jax.inputs.call import Call
from pmqkd_jax.inputs.span import make_request
from pmqkd_jax.lab import inputs
from pmqkd_jax.model.common import ARM_LOSSES, LOSSES
from pmqkd_jax.model.grid import Points
from pmqkd_jax.model.messages import InputError, unknown_name
from pmqkd_jax.model.protocol import Choices
from pmqkd_jax.model.study import STUDIES
from pmqkd_jax.protocols import pm
from pmqkd_jax.studies.api import optimize

MOST_ROUNDS = 10**16
LINK, SETTINGS, PROBABILITIES = pm.PM.parameters, pm.PM.settings, pm.PROBABILITIES.names

# Without these no counts can be drawn. The groups and the tilt matter only to the analysis.
_SENT = ("mu", "nu", *PROBABILITIES, "alice_share")


def check_run(
    parameters: dict[str, Any], bound: Any, phase_reference: str
) -> tuple[dict[str, float], dict[str, float], str]:
    """The link with its defaults, the settings that are given, and the bound."""
    for name in parameters:
        if name not in LINK | SETTINGS:
            raise unknown_name("parameter", name, LINK | SETTINGS)
    parameters = inputs.with_relations(parameters)
    unasked = [*pm.PM.optional, *(["attenuation_db_per_km"] if parameters.keys() & {*LOSSES} else [])]
    link = {
        name: inputs.one_number(name, parameters.get(name))
        for name, quantity in LINK.items()
        if name in parameters or (quantity.default is not None and name not in unasked)
    }
    values = {name: inputs.optional_number(name, parameters.get(name)) for name in SETTINGS}
    given = {name: value for name, value in values.items() if value is not None}
    bound = inputs.check_bound(bound, given.get("tilt"))
    rounds = _whole_rounds(parameters.get("rounds"), link["rounds"])
    # The optimiser's own checks, which must also hold where it has nothing left to find.
    make_request(Call(STUDIES["optimize"], link | given | {"bound": bound, "phase_reference": phase_reference}))
    return link | {"rounds": rounds, "phase_slices": int(link["phase_slices"])}, given, bound


def _whole_rounds(given: object, rounds: float) -> int:
    # A whole number is kept as it came: a float holds only every other one near 1e16.
    exact = int(given) if isinstance(given, numbers.Integral) else rounds
    if not (exact <= MOST_ROUNDS and exact % 1 == 0):
        problem = "rounds is needed, or duration_s" if given is None else f"rounds = {exact} is not valid"
        raise InputError(f"{problem}: a simulated run has a whole number of rounds, from 1 to {MOST_ROUNDS:.0e}")
    return int(exact)


def built(link: dict[str, float]) -> Points:
    """The link as the builder gives it, with a locked phase."""
    from pmqkd_jax.physics.link import LinkBuilder

    return LinkBuilder.of(Choices.of(pm.PM, {}))({name: np.array(float(value)) for name, value in link.items()})


def _implied(link: dict[str, float], given: dict[str, float]) -> dict[str, float]:
    """The settings that need no search: a third probability, and Alice's share on equal arms."""
    arms = built(link)
    implied = {"alice_share": 0.5} if arms[ARM_LOSSES[0]] == arms[ARM_LOSSES[1]] else {}
    lacking = [name for name in PROBABILITIES if name not in given]
    if len(lacking) == 1:
        implied[lacking[0]] = 1 - math.fsum(given.get(name, 0.0) for name in PROBABILITIES)
    return implied


def complete_settings(
    link: dict[str, float], given: dict[str, float], bound: str, phase_reference: str
) -> dict[str, float]:
    """The optimal settings with `given` pinned. Without key there are none, and the given ones must do."""
    known = _implied(link, given) | given
    wanted = [name for name in SETTINGS if name not in known and (name != "tilt" or bound in inputs.TILTED_BOUNDS)]
    if not wanted:
        return known
    arguments: dict[str, Any] = link | given
    best = optimize(bound=bound, phase_reference=phase_reference, **arguments)
    if best["key_rate"] > 0:
        return {name: float(best[name]) for name in wanted} | known
    lacking = [name for name in _SENT if name in wanted]
    if lacking:
        raise InputError(
            "this link has no key, so there are no optimal settings to simulate. Give "
            f"{', '.join(lacking)} to simulate it all the same, or more rounds, or a shorter link"
        )
    return known
