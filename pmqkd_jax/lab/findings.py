"""The fields of an analysis, which its report is written from."""

from __future__ import annotations

import dataclasses
from dataclasses import dataclass


@dataclass(frozen=True)
class GroupResult:
    """One signal group of the counts."""

    group: int
    kept: bool
    clicks: int
    errors: int | None
    error_rate: float | None
    key_bits: float | None  # M_j·[1 − h(E_ph) − f·h(E_j)] for a kept group; it can be negative
    disclosed: int = 0


@dataclass(frozen=True, repr=False)
class Findings:
    status: str  # ok or no_key
    reason: str | None  # why there is no key
    key_bits: int
    key_rate: float | None  # bits per round sent, if the rounds are known
    bits_per_second: float | None
    phase_error: float | None  # upper bound, discreteness included
    discreteness: float | None
    single_photon_clicks: float | None  # lower bound, over the kept groups
    groups: list[int]  # those kept; without key, those that came closest
    tilt: float | None
    chosen: list[str]  # which of groups, tilt and slack were chosen from the data
    family_size: int  # the number of candidates that share epsilon
    epsilon: float  # failure probability of the estimate, the choice included
    secrecy: float  # √(2ε) for phase matching, and otherwise ε
    correctness: float  # ε
    finishing_bits: int | None  # spent on error verification and privacy amplification
    bound: str | None
    mu: float | None
    nu: float | None
    ec_efficiency: float
    phase_slices: int | None
    rounds: float | None
    clock_hz: float | None
    per_group: list[GroupResult]
    warnings: list[str] = dataclasses.field(default_factory=list)
    notes: dict[str, dict[str, str]] = dataclasses.field(default_factory=dict)  # other columns' text, by row
    certified: bool = False  # there is key, and the report's claim is made for it
    key_bits_at_1_percent: int | None = None  # the key if the intensities were off by 1%, where no error was declared
    slack: float | None = None
    # These are None unless they were declared.
    mu_a: float | None = None
    mu_b: float | None = None
    nu_a: float | None = None
    nu_b: float | None = None
    intensity_error: float | None = None
    extinction_db: float | None = None
    p_signal: float | None = None
    p_weak: float | None = None
    p_vacuum: float | None = None
    leaked_bits: float | None = None
    min_extinction_db: float | None = None
    # Further results. They come last because the order of the fields is released.
    key_bits_range: list[int] | None = None  # the least and the most key, where a sample prices error correction
    key_bits_at_min_extinction: int | None = None  # the key if `extinction_db` is only a lower limit
    uses_recorded_shares: bool = False  # in place of the senders' probabilities, which is an approximation
    protocol: str = "pm"
    signal_slices: int | None = None
    p_bright: float | None = None
    dead_time_ns: float | None = None
    # These are for the protocols other than phase matching, whose keys are never certified.
    settings: dict[str, float] = dataclasses.field(default_factory=dict)  # declared, or from the rounds sent
    results: dict[str, float] = dataclasses.field(default_factory=dict)  # what the key function reports
    source: str | None = None  # the published analysis
    unchecked: list[str] = dataclasses.field(default_factory=list)  # its steps that nobody has checked
    unused: list[str] = dataclasses.field(default_factory=list)  # the cells that the key does not depend on

    @property
    def is_bright(self) -> bool:
        return self.protocol == "pm_bright"
