"""One of a protocol's key formulas: a plain rate, or expected counts and the key that counts give."""

from __future__ import annotations

import pkgutil
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

from pmqkd_jax.model.quantities import Domain, Setting, by_name
from pmqkd_jax.model.senders import SENDERS, Senders

# A function, or "module:name" for one that is imported on first use, so that a declaration needs no JAX.
Function = Callable[..., object] | str
# A mask of where a rule is broken, its message, and the values for the message's placeholders.
Faults = Iterator[tuple[Any, str, tuple[Any, ...]]]
# What every key function may read of its run.
RUN = ("rounds", "epsilon", "ec_efficiency")
# Of the search that needs no starts, in units of phase matching's.
COST_OF_SAMPLING = 128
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
    """It has either `rate`, or `counts`, `expected` and `key`.

    Attributes:
        rate: `rate(link, settings)`, in bits per round.
        expected: `expected(link, settings)`, the mean of each count in one round of a steady link.
        key: `key(counts, settings, run)`, in bits, from a whole run's counts. It cannot see the channel.
        run: The names of the link's numbers that `key` is given.
        planned: `planned(link, settings)`, further settings that a prediction derives from the link.
        plans: Those settings. Links that share a design search for them instead.
        flat: Names of settings that may move the key so little that a design's local search stops short in them.
        ceilings: `ceilings(link, settings)`, for a setting without an upper limit the value past which it has no key.
        recorded: `recorded(formula, links)`, the formula with the counts of `simulate` and the key of `analyze`, if
            those are not its own.
        analysed: Whether `analyze` takes it, so that `assurance` can predict that key.
        assured: Whether it is the version of a formula that gives the key at the link's `assurance`.
        prepare: Turns a link into what the other functions read. By default it adds the transmittances.
        models: The link parameters that it takes into account; None if that is found by tracing it.
        ignores: Those that cannot matter to it. Giving one warns, and any other off its default is refused.
        limits: What it requires of its inputs beyond their own ranges. A link that breaks one is invalid.
        per_sender: Whether it is the version of a formula in which each sender has settings of its own.
        translate: `translate(settings)`, further settings that its functions read.
        tied: `tied(settings, is_free)`, the settings with a free one set from the others. It is then not searched.
        check: `check(low, high, is_free)`, the `Faults` of the limits on the settings, or of the settings.
        block: The counts whose sum is `block_clicks`, if that may be given in place of `rounds`.
        finite: Whether it serves finite rounds or infinite ones; None for both.
        when: The choices that select it.
        most_rounds: With more rounds than this, products of its counts could overflow.
        planner: A subclass of `protocols.planner.Planner` with a search of its own, as in `protocols/baselines/`.
        starts: Near each of its peaks, the part of its interval that each setting takes. The rate then needs a
            finite reverse gradient.
        starts_are_settings: Whether `starts` has the settings' values instead, as a user's formula does.
        dimming: For each start with each sender's own settings, the power of η_far/η_near by which each part of the
            nearer sender is multiplied.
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
    plans: tuple[Setting, ...] = field(default=(), repr=False)
    flat: tuple[str, ...] = field(default=(), repr=False)
    ceilings: Function | None = field(default=None, repr=False)
    recorded: Function | None = field(default=None, repr=False)
    analysed: bool = field(default=True, repr=False)
    assured: bool = False
    prepare: Function | None = field(default=None, repr=False)
    results: tuple[str, ...] = ()
    models: frozenset[str] | None = field(default=frozenset(), repr=False)
    ignores: tuple[str, ...] = ()
    limits: tuple[Limit, ...] = field(default=(), repr=False)
    per_sender: bool = False
    translate: Function | None = field(default=None, repr=False)
    tied: Function | None = field(default=None, repr=False)
    check: Function | None = field(default=None, repr=False)
    block: tuple[str, ...] = ()
    finite: bool | None = None
    when: tuple[tuple[str, str], ...] = ()
    most_rounds: float = 1e100
    planner: str | None = None
    starts: tuple[tuple[float, ...], ...] = ()
    starts_are_settings: bool = False
    dimming: tuple[tuple[float, ...], ...] = ()
    exponential_in: str = ""

    def __hash__(self) -> int:
        return hash(self.name)  # kernels are looked up in every call, and hashing all the fields is slow

    @property
    def settings(self) -> dict[str, Setting]:
        return by_name(*(member for domain in self.domains for member in domain.members))

    @property
    def functions(self) -> list[Function]:
        """The functions that the formula has."""
        functions = (self.rate, self.expected, self.key, self.planned, self.prepare, self.translate, self.tied)
        return [one for one in (*functions, self.ceilings) if one is not None]

    def for_each_sender(self, senders: Senders, **changes: Any) -> Formula:
        """Its version with each sender's own settings, which by default takes the general search."""
        limits = [one for one in self.limits if one.smaller not in senders.shared]
        for one in (one for one in self.limits if one.smaller in senders.shared):
            limits += [one._replace(smaller=one.smaller + end, larger=one.larger + end) for end in SENDERS]
        own = {"name": f"{self.name}_per_sender", "domains": senders.domains(self.domains), "limits": tuple(limits)}
        return replace(self, **{**own, "per_sender": True, "planner": None, "starts": (), **changes})

    def with_ties(self, settings: Mapping[str, Any], is_free: Mapping[str, Any]) -> dict[str, Any]:
        """`settings`, NumPy's arrays or JAX's, after `tied`. One that it takes out of its range is NaN."""
        found = dict(resolved(self.tied)(settings, is_free) if self.tied else settings)
        for name, setting in self.settings.items():
            if found[name] is not settings[name]:
                xp = found[name].__array_namespace__()
                found[name] = xp.where(setting.holds(found[name]), found[name], xp.nan)
        return found

    @property
    def cost(self) -> int:
        """The approximate cost of its usual search, in units of phase matching's."""
        if self.planner:
            return 1
        return 2 * len(self.starts) if self.starts else COST_OF_SAMPLING


def resolved(function: Function | None) -> Callable:
    assert function is not None
    return pkgutil.resolve_name(function) if isinstance(function, str) else function


def unrestricted(formula: Formula, low: Mapping[str, Any], high: Mapping[str, Any]) -> dict[str, Any]:
    """For each setting, whether the limits `low` and `high` leave it all of its range."""
    return {name: (low[name] <= one.low) & (high[name] >= one.high) for name, one in formula.settings.items()}
