"""What is declared of a run, beside its counts: checked, and with its defaults."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from pmqkd_jax.inputs.settings import PRINTED_TOLERANCE
from pmqkd_jax.lab import inputs
from pmqkd_jax.model.checks import warn_of_slip
from pmqkd_jax.model.messages import InputError, shown, warn
from pmqkd_jax.protocols.pm import PROBABILITIES, SOURCES


@dataclass(frozen=True)
class Design:
    """The declared settings of a run. A field is None if it was not declared."""

    mu_a: float
    mu_b: float
    nu_a: float
    nu_b: float
    per_sender: bool  # otherwise the two are taken to send equally
    intensity_error: float | None
    extinction_db: float | None
    min_extinction_db: float | None
    probabilities: tuple[float, ...] | None
    phase_slices: int
    groups: tuple[int, ...] | None
    bound: str
    tilt: float | None
    slack: float | None
    epsilon: float
    ec_efficiency: float
    leaked_bits: float | None
    clock_hz: float | None

    @property
    def mu(self) -> float:
        return self.mu_a + self.mu_b

    @property
    def nu(self) -> float:
        return self.nu_a + self.nu_b

    @property
    def vacuum_ratios(self) -> tuple[float, float]:
        """The least and the most that the vacuum's intensity can be, over the signal's."""
        exact, most = (10 ** (-(db or math.inf) / 10) for db in (self.extinction_db, self.min_extinction_db))
        return exact, max(exact, most)

    @property
    def chosen(self) -> list[str]:
        """What the bound needs and the user has left to be chosen from the data."""
        needs = {"groups": True, "tilt": self.bound in inputs.TILTED_BOUNDS, "slack": self.bound == "discrete"}
        return [name for name, is_needed in needs.items() if is_needed and getattr(self, name) is None]


def _intensities(given: Mapping[str, object]) -> dict[str, Any]:
    per_sender = any(given[name] is not None for name in inputs.PER_SENDER)
    if per_sender and (given["mu"] is not None or given["nu"] is not None):
        raise InputError(f"give either the totals mu and nu, or each sender's {', '.join(inputs.PER_SENDER)}; not both")
    values = {
        name: inputs.one_number(name, given[name]) for name in (inputs.PER_SENDER if per_sender else ("mu", "nu"))
    }
    for signal in (name for name in values if name.startswith("mu")):
        weak = signal.replace("mu", "nu")
        if values[weak] >= values[signal]:
            raise InputError(
                f"{weak} = {shown(values[weak])} is not valid: it must be below {signal} = {shown(values[signal])}"
            )
    if per_sender and values["mu_a"] + values["mu_b"] > inputs.QUANTITIES["mu"].high:
        raise InputError(f"mu_a + mu_b = {shown(values['mu_a'] + values['mu_b'])} is not valid: it must be at most 1")
    return {name: values[name] if per_sender else values[name[:2]] / 2 for name in inputs.PER_SENDER} | {
        "per_sender": per_sender
    }


def _probabilities(given: Mapping[str, object]) -> tuple[float, ...] | None:
    values = [inputs.optional_number(name, given[name]) for name in PROBABILITIES.names]
    known = [value for value in values if value is not None]
    if not known:
        return None
    total = math.fsum(known)
    if len(known) == 1 or (total >= 1 if len(known) == 2 else abs(total - 1) > 3 * PRINTED_TOLERANCE):
        raise InputError(f"give two or all of {', '.join(PROBABILITIES.names)}, such that the three add up to 1")
    return tuple(1 - total if value is None else value / (total if len(known) == 3 else 1) for value in values)


def _kept_groups(given: Mapping[str, object]) -> tuple[int, ...] | None:
    names = [name for name in ("kept_groups", "groups") if given[name] is not None]
    lists = {inputs.check_kept_groups(name, given[name], inputs.phase_slices(given)) for name in names}
    if len(lists) > 1:
        raise InputError("kept_groups and groups are two names for the list of kept groups, and differ; give one")
    return lists.pop() if lists else None


def check_design(given: Mapping[str, Any]) -> Design:
    """`given` has every argument of `analyze`."""
    intensities, groups = _intensities(given), _kept_groups(given)
    names = (*SOURCES, "tilt", "slack", "leaked_bits", "clock_hz")
    optional = {name: inputs.optional_number(name, given[name]) for name in names}
    bound = inputs.check_bound(given["bound"], optional["tilt"])
    if optional["slack"] is not None and bound != "discrete":
        raise InputError(f"slack = {shown(optional['slack'])} belongs to the bound discrete, but bound = {bound}")
    if optional["leaked_bits"] is not None and groups is None:
        raise InputError("leaked_bits needs groups: those whose errors were corrected")
    if optional["leaked_bits"] is not None and given["ec_efficiency"] is not None:
        warn("ec_efficiency is not used, as leaked_bits is given")
    warn_of_slip(inputs.QUANTITIES["clock_hz"], optional["clock_hz"] or math.inf)
    return Design(
        **intensities,
        **optional,  # type: ignore[arg-type]
        probabilities=_probabilities(given),
        phase_slices=inputs.phase_slices(given),
        groups=groups,
        bound=bound,
        epsilon=inputs.one_number("epsilon", given["epsilon"]),
        ec_efficiency=inputs.one_number("ec_efficiency", given["ec_efficiency"]),
    )
