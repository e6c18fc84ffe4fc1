"""A protocol as one declaration: its link parameters, settings, results and rate."""

from __future__ import annotations

import functools
import pkgutil
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

from pmqkd_jax.model.checks import check_choice
from pmqkd_jax.model.common import LINK, POINT, RESULTS, SECRECY, TARGETS, WINDOW, sensitivity_to
from pmqkd_jax.model.messages import InputError
from pmqkd_jax.model.quantities import Choice, Domain, Parameter, Quantity, Setting, by_name, check_name
from pmqkd_jax.model.relations import LINK_RELATIONS, SECRECY_RELATION, TARGET_RELATIONS, Relation

# Names that calls, flags, tables and a rate's `link` already use.
_TAKEN = {
    *LINK, *RESULTS, *TARGETS, *WINDOW, POINT, "name", "protocol", "eta", "eta_a", "eta_b", "points", "profile",
    "within", "best", "in_db", "sensitivity", "device", "progress", "parameter", "path", "variables", "scheduler",
    "workers", "chunk_points", "output", "plot", "config", "cache_dir", "no_cache", "help",
}  # fmt: skip
# About how many times longer a search takes without a solver of the formula's own: a scan, and a climb from one start.
_SCAN_COST, _CLIMB_COST = 128, 2


@dataclass(frozen=True)
class Formula:
    """One of a protocol's rates. A function or class may be given as "module:name", which spares importing JAX."""

    name: str
    rate: Callable[..., Any] | str
    domains: tuple[Domain, ...]
    results: tuple[str, ...] = ()
    finite: bool | None = None  # whether it serves finite rounds or infinite ones; None for both
    when: tuple[tuple[str, str], ...] = ()  # the choices that select it
    ignores: tuple[str, ...] = ()  # link parameters that play no part in it
    assumes: tuple[str, ...] = ()  # link parameters that must have their default values
    solver: str | None = None  # a subclass of `protocols.solver.Solver`, whose hooks make the search fast
    # If it can sum its counts over a profile, what they depend on: the "whole" loss, or that of both "arms".
    over_pass: str = ""
    # Near each of its peaks, the part of its interval that each setting takes. They spare free settings the scan.
    starts: tuple[tuple[float, ...], ...] = ()

    @property
    def settings(self) -> dict[str, Setting]:
        return by_name(*(member for domain in self.domains for member in domain.members))

    def cost(self, restricted: bool) -> int:
        """About how long a search takes, in fast ones, if some setting is `restricted` or if none is."""
        return 1 if self.solver else _CLIMB_COST * len(self.starts) if self.starts and not restricted else _SCAN_COST

    @property
    def function(self) -> Callable[..., Any]:
        return pkgutil.resolve_name(self.rate) if isinstance(self.rate, str) else self.rate


class Concern(NamedTuple):
    """A warning for the points with key at which `result` passes `limit`, a number or a link parameter."""

    name: str
    result: str
    limit: float | str
    message: str  # with {} for the number of points


def _listed(what: str, entries: Any, kind: Any, expected: str) -> tuple[Any, ...]:
    listed = tuple(entries) if isinstance(entries, Iterable) and not isinstance(entries, str) else (entries,)
    for entry in listed:
        if not isinstance(entry, kind):
            raise InputError(f"{what} must be a list of {expected}, but it holds {entry!r:.80}")
    return listed


@dataclass(frozen=True, init=False, repr=False)
class Protocol:
    """A key rate and the names that it reads. Pass it as `protocol=` to any study.

    Args:
        name: What results call it.
        rate: `rate(link, settings)` for one link, in pure JAX. It returns `(private, leaked)` in bits per round, whose
            difference is the key, or one signed number. A dict of `results` may follow the pair.
        parameters: Link parameters of its own, besides those that every link has. Unless one of them is called
            `secrecy`, a call's `secrecy` is taken as `epsilon`.
        settings: What is optimised: each a `Setting`, `Ordered` or `Probabilities`.
        results: A `Quantity` for each further number that the rate reports.
        label, description: For legends and help.
        unequal_arms: Whether the rate holds on unequal arms. If not, they are refused.
        formulas, choices, concerns, idle, optional, relations, unranked: For the built-in protocols, and no part of
            the public API. docs/architecture.md explains them.
    """

    name: str
    label: str
    description: str
    unequal_arms: bool
    formulas: tuple[Formula, ...]
    own: tuple[Quantity, ...]  # parameters, settings and results, in the order of their columns
    options: tuple[Choice, ...]
    concerns: tuple[Concern, ...]
    optional: tuple[str, ...]  # parameters and choices that a result has as columns only if they were given
    relations: tuple[Relation, ...]
    unranked: tuple[tuple[str, str], ...]  # the parameters that `best` must not choose, each with the reason

    def __init__(
        self,
        name: str,
        rate: Callable[..., Any] | None = None,
        *,
        parameters: Iterable[Parameter] = (),
        settings: Iterable[Domain] = (),
        results: Iterable[Quantity] = (),
        label: str = "",
        description: str = "",
        unequal_arms: bool = True,
        formulas: Iterable[Formula] = (),
        choices: Iterable[Choice] = (),
        concerns: Iterable[Concern] = (),
        idle: Iterable[Setting] = (),
        optional: Iterable[str] = (),
        relations: Iterable[Relation] = (),
        unranked: Iterable[tuple[str, str]] = (),
    ) -> None:
        check_name("protocol", name)
        parameters = _listed("parameters", parameters, Parameter, "Parameter")
        results = _listed("results", results, Quantity, "Quantity")
        domains = _listed("settings", settings, Domain, "Setting, Ordered or Probabilities")
        if not (formulas := tuple(formulas)):
            if not callable(rate):
                raise InputError(f"the protocol {name} needs a function rate(link, settings), got {rate!r:.80}")
            formulas = (Formula(name, rate, domains, tuple(result.name for result in results)),)
            declared = (*parameters, *formulas[0].settings.values(), *results)
            if all(one.name != SECRECY.name for one in declared):
                parameters, optional = (*parameters, SECRECY), (*optional, SECRECY.name)
                relations = (*relations, SECRECY_RELATION)
        merged = by_name(*idle, *(setting for formula in formulas for setting in formula.settings.values()))
        members = [member for domain in domains for member in domain.members] or merged.values()
        own = (*parameters, *members, *results)
        names = [quantity.name for quantity in own]
        for each in names:
            check_name("quantity", each)
            if each in _TAKEN or each.startswith("sensitivity_") or names.count(each) > 1:
                fault = "is declared twice" if names.count(each) > 1 else "is taken by the package; choose another"
                raise InputError(f"the protocol {name}: the name {each} {fault}")
        fields = {"name": name, "label": label or name, "description": description, "unequal_arms": unequal_arms}
        vars(self).update(fields, formulas=formulas, own=own, options=tuple(choices), concerns=tuple(concerns))
        vars(self).update(optional=("dead_time_ns", *optional), unranked=tuple(unranked))
        vars(self).update(relations=(*LINK_RELATIONS, *relations, *TARGET_RELATIONS))

    def __repr__(self) -> str:
        return f"Protocol({self.name!r}, settings={list(self.settings)})"

    def _own(self, role: str) -> dict[str, Any]:
        return by_name(*(quantity for quantity in self.own if quantity.role == role))

    @functools.cached_property
    def parameters(self) -> dict[str, Parameter]:
        """Every link parameter, the shared ones first."""
        return LINK | self._own("parameter")

    @functools.cached_property
    def settings(self) -> dict[str, Setting]:
        return self._own("setting")

    @functools.cached_property
    def results(self) -> dict[str, Quantity]:
        """Its own results."""
        return self._own("result")

    @functools.cached_property
    def choices(self) -> dict[str, Choice]:
        return by_name(*self.options)

    @functools.cached_property
    def stand_ins(self) -> frozenset[str]:
        """The link parameters that no rate takes, as they are turned into others."""
        sources = (one.source for one in self.relations if not one.is_default)
        return frozenset({"distance_km", "loss_db", "min_elevation_deg", *sources})

    @functools.cached_property
    def continuous(self) -> tuple[str, ...]:
        """The link parameters that the key rate can be differentiated in."""
        return tuple(name for name, one in self.parameters.items() if not one.whole and name != "min_elevation_deg")

    @functools.cached_property
    def quantities(self) -> dict[str, Quantity]:
        """Every number that a study of it can take or give."""
        sensitivities = by_name(*map(sensitivity_to, self.continuous))
        return {**self.parameters, **self.settings, **self.results, **RESULTS, **TARGETS, **sensitivities}


@dataclass(frozen=True)
class Choices:
    """A protocol with an option for each of its choices, and what follows from them."""

    protocol: Protocol
    options: tuple[tuple[str, str], ...]

    @classmethod
    def of(cls, protocol: Protocol, chosen: Mapping[str, Any]) -> Choices:
        """From the options among `chosen`, which are checked, and the defaults."""
        named = [
            one for one in protocol.options if chosen.get(one.name) is not None or one.name not in protocol.optional
        ]
        return cls(protocol, tuple((one.name, check_choice(one, chosen.get(one.name))) for one in named))

    @property
    def names(self) -> dict[str, str]:
        """The choices as a result records them."""
        return {"protocol": self.protocol.name, **dict(self.options)}

    @property
    def modifiers(self) -> dict[str, float]:
        """The choices that select no formula. Each reaches a rate as its option's number, like a link parameter."""
        selecting, chosen = {name for formula in self.protocol.formulas for name, _ in formula.when}, dict(self.options)
        others = (choice for choice in self.protocol.options if choice.name not in selecting)
        return {
            one.name: float(one.options.index(chosen.get(one.name, one.default)))
            for one in others
            if one.name in self.protocol.optional
        }

    @property
    def formulas(self) -> list[Formula]:
        return list({formula.name: formula for formula in self.serving((True, False))}.values())

    def formula(self, finite: bool) -> Formula | None:
        """The rate for finite or for infinite rounds, if there is one: the first that fits."""
        fitting = (
            one for one in self.protocol.formulas if one.finite in (None, finite) and {*one.when} <= {*self.options}
        )
        return next(fitting, None)

    def serving(self, sizes: Iterable[bool]) -> list[Formula]:
        """The formulas for a call that has finite rounds, infinite ones or both."""
        return [formula for finite in sizes if (formula := self.formula(finite))]

    def idle(self, sizes: Iterable[bool]) -> set[str]:
        """The settings, choices and link parameters that play no part at these `sizes`."""
        protocol, names = self.protocol, {*self.modifiers}
        for formula in self.serving(sizes):
            names |= {*formula.settings, *dict(formula.when), *protocol.parameters.keys() - {*formula.ignores}}
        names -= {
            one.source for one in protocol.relations if one.target not in {*names, *TARGETS} and not one.is_default
        }
        return {*protocol.settings, *protocol.choices, *protocol.parameters} - names
