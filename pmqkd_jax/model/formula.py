"""One of a protocol's key formulas: a plain rate, or expected counts and the key that counts give."""

from __future__ import annotations

import pkgutil
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

from pmqkd_jax.model.quantities import Domain, Setting, by_name

# A function, or "module:name" for one that is imported on first use, so that a declaration needs no JAX.
Function = Callable[..., object] | str
# What every key function may read of its run.
RUN = ("rounds", "epsilon", "ec_efficiency")
# The link parameters that all built-in formulas model.
BASIC_MODEL = frozenset({
    "loss_a_db", "loss_b_db", "extra_loss_db", "detector_efficiency", "dark_count", "dead_time_ns", "clock_hz",
    "misalignment", "ec_efficiency", "rounds",
})  # fmt: skip


class Count(NamedTuple):
    """A kind of event that a run counts. Counts exclude each other, unless one is `part_of` another."""

    name: str
    description: str = ""
    part_of: str = ""


class Limit(NamedTuple):
    """A formula's requirement that `smaller` ≤ `factor`·`larger`, for two link parameters or settings."""

    smaller: str
    larger: str
    reason: str  # what a user who breaks it is told
    factor: float = 1.0


@dataclass(frozen=True)
class Formula:
    """It has either `rate`, or `counts`, `expected` and `key`. docs/architecture.md describes each field's use.

    Attributes:
        rate: `rate(link, settings)`, in bits per round.
        expected: `expected(link, settings)`, the mean of each count in one round of a steady link.
        key: `key(counts, settings, run)`, in bits, from a whole run's counts. It cannot see the channel.
        run: The names of the link's numbers that `key` is given.
        planned: `planned(link, settings)`, further settings that a prediction derives from the link.
        prepare: Turns a link into what the other functions read. By default it adds the transmittances.
        models: The link parameters that it takes into account; None if that is found by tracing it.
        ignores: Those that cannot matter to it. Giving one warns, and any other off its default is refused.
        limits: What it requires of its inputs beyond their own ranges. A link that breaks one is invalid.
        finite: Whether it serves finite rounds or infinite ones; None for both.
        when: The choices that select it.
        most_rounds: With more rounds than this, products of its counts could overflow.
        planner: A subclass of `protocols.planner.Planner` with a search of its own.
        starts: Near each of its peaks, the part of its interval that each setting takes.
        exponential_in: If its counts are those of `studies/passes/families.py`, the loss they depend on: the
            "whole" or that of both "arms". A pass is then summed without calling `expected`.
    """

    name: str
    domains: tuple[Domain, ...]
    rate: Function | None = field(default=None, repr=False)
    counts: tuple[Count, ...] = ()
    expected: Function | None = field(default=None, repr=False)
    key: Function | None = field(default=None, repr=False)
    run: tuple[str, ...] = RUN
    planned: Function | None = field(default=None, repr=False)
    prepare: Function | None = field(default=None, repr=False)
    results: tuple[str, ...] = ()
    models: frozenset[str] | None = field(default=frozenset(), repr=False)
    ignores: tuple[str, ...] = ()
    limits: tuple[Limit, ...] = field(default=(), repr=False)
    finite: bool | None = None
    when: tuple[tuple[str, str], ...] = ()
    most_rounds: float = 1e100
    planner: str | None = None
    starts: tuple[tuple[float, ...], ...] = ()
    exponential_in: str = ""

    @property
    def settings(self) -> dict[str, Setting]:
        return by_name(*(member for domain in self.domains for member in domain.members))

    @property
    def functions(self) -> list[Function]:
        """The functions that the formula has."""
        return [one for one in (self.rate, self.expected, self.key, self.planned, self.prepare) if one is not None]

    def cost(self, restricted: bool) -> int:
        """The approximate cost of a search in units of phase matching's, with or without a `restricted` setting."""
        if self.planner:
            return 1
        return 2 * len(self.starts) if self.starts and not restricted else 128


def resolved(function: Function | None) -> Callable:
    assert function is not None
    return pkgutil.resolve_name(function) if isinstance(function, str) else function
