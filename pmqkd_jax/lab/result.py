"""What `analyze` returns."""

from __future__ import annotations

import dataclasses
from dataclasses import dataclass
from typing import Any

from pmqkd_jax.lab.report import report


@dataclass(frozen=True)
class GroupResult:
    """One signal group of the counts."""

    group: int
    kept: bool
    clicks: int
    errors: int | None
    error_rate: float | None
    key_bits: float | None  # M_j·[1 − h(E_ph) − f·h(E_j)] for a kept group; it can be negative


@dataclass(frozen=True, repr=False)
class Analysis:
    """The key that a run's counts earn. Read it as `result.key_bits` or `result["key_bits"]`, or print it.

    A value that does not apply is None.
    """

    status: str  # ok or no_key
    reason: str | None  # why there is no key
    key_bits: int
    key_rate: float  # bits per round sent
    bits_per_second: float | None
    phase_error: float  # upper bound, discreteness included
    discreteness: float
    single_photon_clicks: float  # lower bound, over the kept groups
    groups: list[int]  # those kept; without key, those that came closest
    tilt: float | None
    chosen: list[str]  # which of groups and tilt were chosen from the data
    family_size: int  # the number of candidates that share epsilon
    epsilon: float  # failure probability of the estimate, the choice included
    secrecy: float  # √(2ε)
    correctness: float  # ε
    finishing_bits: int  # spent on error verification and privacy amplification
    bound: str
    mu: float
    nu: float
    ec_efficiency: float
    phase_slices: int
    rounds: float
    clock_hz: float | None
    per_group: list[GroupResult]

    def to_dict(self) -> dict[str, Any]:
        """Every field as plain Python values, which make strict JSON."""
        return dataclasses.asdict(self)

    def keys(self) -> list[str]:
        return [field.name for field in dataclasses.fields(self)]

    def __contains__(self, name: object) -> bool:
        return name in self.keys()

    def __getitem__(self, name: str) -> Any:
        if name not in self:
            raise KeyError(name)
        return getattr(self, name)

    def __repr__(self) -> str:
        return report(self)
