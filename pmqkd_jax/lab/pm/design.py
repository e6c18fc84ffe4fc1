"""What is declared of a run, beside its counts: checked, and with its defaults."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from pmqkd_jax.lab import inputs
from pmqkd_jax.lab.pm import options
from pmqkd_jax.lab.pm.counts import DECOYS, Layout
from pmqkd_jax.model.checks import warn_of_slip
from pmqkd_jax.model.grid import Mask
from pmqkd_jax.model.messages import InputError, shown, warn
from pmqkd_jax.model.protocol import Protocol
from pmqkd_jax.protocols.pm import SOURCES
from pmqkd_jax.protocols.pm_bright import MOST_RATIO, PM_BRIGHT


@dataclass(frozen=True)
class Design:
    """The declared settings of a run. A field is None if it was not declared."""

    protocol: str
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
    signal_slices: int
    groups: tuple[int, ...] | None
    bound: str
    tilt: float | None
    slack: float | None
    epsilon: float
    ec_efficiency: float
    leaked_bits: float | None
    clock_hz: float | None
    dead_time_ns: float | None

    @property
    def is_bright(self) -> bool:
        return self.protocol == PM_BRIGHT.name

    @property
    def layout(self) -> Layout:
        return Layout(DECOYS[self.protocol], self.signal_slices, self.phase_slices)

    @property
    def probability_names(self) -> tuple[str, ...]:
        return tuple(f"p_{setting}" for setting in self.layout.settings)

    @property
    def declared_members(self) -> Mask:
        """For each group, whether it is declared as kept."""
        return np.isin(np.arange(self.signal_slices // 2), self.groups or ())

    @property
    def mu(self) -> float:
        return self.mu_a + self.mu_b

    @property
    def nu(self) -> float:
        return self.nu_a + self.nu_b

    @property
    def vacuum_ratios(self) -> tuple[float, float]:
        """The least and the most that the vacuum's intensity can be, over the brighter pulse's."""
        exact, most = (10 ** (-(db or math.inf) / 10) for db in (self.extinction_db, self.min_extinction_db))
        return exact, max(exact, most)

    @property
    def chosen(self) -> list[str]:
        """What the bound needs and the user has left to be chosen from the data."""
        needs = {"groups": True, "tilt": self.bound in options.TILTED_BOUNDS, "slack": self.bound == "discrete"}
        return [name for name, is_needed in needs.items() if is_needed and getattr(self, name) is None]


def _check_order(protocol: Protocol, signal: str, decoy: str, values: Mapping[str, float]) -> None:
    if protocol is PM_BRIGHT:
        side, holds = "above", values[signal] <= MOST_RATIO * values[decoy]
    else:
        side, holds = "below", values[decoy] < values[signal]
    if not holds:
        raise InputError(
            f"{decoy} = {shown(values[decoy])} is not valid: it must be {side} {signal} = {shown(values[signal])}. "
            "A decoy below the signal is the protocol pm, and one above it pm_bright"
        )


def _intensities(protocol: Protocol, given: Mapping[str, object]) -> dict[str, Any]:
    per_sender = any(given[name] is not None for name in options.PER_SENDER)
    if per_sender and (given["mu"] is not None or given["nu"] is not None):
        raise InputError(
            f"give either the totals mu and nu, or each sender's {', '.join(options.PER_SENDER)}; not both"
        )
    values = {
        name: inputs.one_number(name, given[name]) for name in (options.PER_SENDER if per_sender else ("mu", "nu"))
    }
    for signal in (name for name in values if name.startswith("mu")):
        _check_order(protocol, signal, signal.replace("mu", "nu"), values)
    own = {name: values[name] if per_sender else values[name[:2]] / 2 for name in options.PER_SENDER}
    for name in ("mu", "nu"):
        total = own[f"{name}_a"] + own[f"{name}_b"]
        if total > 1 + 1e-15:  # two shares of a total of 1 may add up to a last digit more
            raise InputError(f"{name}_a + {name}_b = {shown(total)} is not valid: it must be at most 1")
    return own | {"per_sender": per_sender}


def _kept_groups(given: Mapping[str, object]) -> tuple[int, ...] | None:
    names = [name for name in ("kept_groups", "groups") if given[name] is not None]
    lists = {options.check_kept_groups(name, given[name], *options.signal_slices(given)) for name in names}
    if len(lists) > 1:
        raise InputError("kept_groups and groups are two names for the list of kept groups, and differ; give one")
    return lists.pop() if lists else None


def _slices(given: Mapping[str, object], bound: str) -> dict[str, int]:
    of_signal, of_decoy = options.signal_slices(given)[1], int(inputs.one_number("phase_slices", given["phase_slices"]))
    if of_signal > of_decoy or (of_signal < of_decoy and bound != "discrete"):
        why = "it cannot be more" if of_signal > of_decoy else "fewer signal_slices need the bound discrete"
        raise InputError(f"signal_slices = {of_signal} is not valid with phase_slices = {of_decoy}: {why}")
    return {"signal_slices": of_signal, "phase_slices": of_decoy}


def check_design(protocol: Protocol, given: Mapping[str, Any]) -> Design:
    """`given` has all of `options.DECLARED`, as None if they are not declared."""
    intensities = _intensities(protocol, given)
    names = (*SOURCES, "tilt", "slack", "leaked_bits", "clock_hz", "dead_time_ns")
    groups, optional = _kept_groups(given), {name: inputs.optional_number(name, given[name]) for name in names}
    bound = options.check_bound(protocol, given["bound"], optional["tilt"])
    if optional["dead_time_ns"] and optional["clock_hz"] is None:
        raise InputError("dead_time_ns needs clock_hz")
    if optional["slack"] is not None and bound != "discrete":
        raise InputError(f"slack = {shown(optional['slack'])} belongs to the bound discrete, but bound = {bound}")
    if optional["leaked_bits"] is not None and groups is None:
        raise InputError("leaked_bits needs groups: those whose errors were corrected")
    if optional["leaked_bits"] is not None and given["ec_efficiency"] is not None:
        warn("ec_efficiency is not used, as leaked_bits is given")
    warn_of_slip(inputs.QUANTITIES["clock_hz"], optional["clock_hz"] or math.inf)
    declared: dict[str, Any] = intensities | optional | _slices(given, bound)
    return Design(
        protocol=protocol.name,
        **declared,
        probabilities=inputs.declared_probabilities(("p_signal", f"p_{DECOYS[protocol.name]}", "p_vacuum"), given),
        groups=groups,
        bound=bound,
        epsilon=inputs.one_number("epsilon", given["epsilon"]),
        ec_efficiency=inputs.one_number("ec_efficiency", given["ec_efficiency"]),
    )
