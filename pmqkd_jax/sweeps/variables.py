"""Which of `optimize`'s variables a sweep stores, and about how much room they take."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from pmqkd_jax.inputs.request import Request
from pmqkd_jax.model.arms import sides_given
from pmqkd_jax.model.common import CHANNEL, KEY_SPREAD, OWN_KEY_RATE
from pmqkd_jax.model.messages import InputError, unknown_name
from pmqkd_jax.studies.outputs import winner_names
from pmqkd_jax.studies.runner import result_names


def is_sensitivity(name: str) -> bool:
    return name.startswith("sensitivity_")


def _names(variables: str | Iterable[str]) -> list[str]:
    items = variables.split(",") if isinstance(variables, str) else variables
    names = list(items) if isinstance(items, Iterable) else []
    if not names or not all(isinstance(name, str) and name.strip() for name in names):
        raise InputError(f"variables must name what to store, such as key_rate,plob, got {variables!r:.80}")
    return [name.strip().replace("-", "_") for name in names]


def chosen_variables(request: Request, variables: str | Iterable[str] | None, sensitivity: bool) -> tuple[str, ...]:
    """The data variables of the store, in `optimize`'s order. `status` is always one."""
    known = result_names(replace(request, sensitivity=True))
    wanted = [name for name in known if not is_sensitivity(name)] if variables is None else _names(variables)
    needs = {"bits_per_second": "clock_hz", "key_bits": "duration_s", KEY_SPREAD: "assurance", OWN_KEY_RATE: "shared"}
    for protocol in request.variants.protocols:
        needs |= {f"sensitivity_{name}": name for name in protocol.continuous}
        needs |= dict.fromkeys(protocol.senders.own, "per_sender")
        for formula in protocol.formulas:
            needs |= dict.fromkeys(formula.results, " and ".join(map(" ".join, formula.when)))
    for name in wanted:
        if name in needs and name not in known:
            raise InputError(f"the variable {name} needs {needs[name]}, which this study does not have")
        if name not in known:
            raise unknown_name("variable", name, known)
    if sensitivity and not any(map(is_sensitivity, wanted)):
        wanted += filter(is_sensitivity, known)
    # A setting that is swept is a dimension.
    return tuple(name for name in known if name in (*wanted, "status") and name not in request.grid.sizes)


def expected_bytes(request: Request, variables: Iterable[str]) -> int:
    """The size of the store if every point has key.

    Digits that differ from point to point hardly compress, and values that repeat take next to no room.
    """
    grid = request.grid
    is_finite = np.unique(np.isfinite(grid.inputs["rounds"].values)) if "rounds" in grid.inputs else (True, False)
    repeating = {"status", *request.variants.irrelevant(is_finite), *grid.inputs, *winner_names(request)}
    for name, setting in request.variants.settings.items():
        if setting.whole or (setting.on_equal_arms is not None and not sides_given(grid.inputs)):
            repeating.add(name)
    if grid.only(CHANNEL).count < grid.count:
        repeating |= {"plob", "plob_fibre"}
    axes = sum(variable.values.nbytes for variable in (grid.inputs | grid.labels).values())
    return axes + round(grid.count * sum(0.2 if name in repeating else 8 for name in variables))
