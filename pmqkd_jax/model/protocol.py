"""A protocol as one declaration: its link parameters, settings, results and formulas."""

from __future__ import annotations

import functools
import graphlib
from collections.abc import Callable, Collection, Iterable, Mapping
from dataclasses import dataclass, fields, replace
from typing import Any, NamedTuple, TypeVar

from pmqkd_jax.model.arms import ARM_INPUTS
from pmqkd_jax.model.checks import check_choice
from pmqkd_jax.model.common import (
    ASSURANCE,
    BACKGROUND,
    DUTY_CYCLE,
    GENERAL,
    KEY_SPREAD,
    LINK,
    POINT,
    RESULTS,
    SECRECY,
    TARGETS,
    WINDOW,
    sensitivity_to,
)
from pmqkd_jax.model.formula import RUN, Count, Formula
from pmqkd_jax.model.messages import InputError
from pmqkd_jax.model.quantities import Choice, Domain, Parameter, Quantity, Setting, by_name, check_name
from pmqkd_jax.model.relations import LINK_RELATIONS, SECRECY_RELATION, TARGET_RELATIONS, Relation
from pmqkd_jax.model.senders import Senders
from pmqkd_jax.model.starts import start_values

# Names that calls, flags, tables and a rate's `link` already use.
_TAKEN = {
    *LINK, *RESULTS, *TARGETS, *WINDOW, POINT, "name", "protocol", "eta", "eta_a", "eta_b", "points", "profile",
    "within", "per_sender", "best", "in_db", "sensitivity", "device", "progress", "parameter", "path", "variables",
    "scheduler", "workers", "chunk_points", "output", "plot", "config", "cache_dir", "no_cache", "help",
}  # fmt: skip

_SHARED_ONLY = Senders(())
_Value = TypeVar("_Value")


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


def _with_functions(formula: Formula, rate: object, counts: object, key: object, parts: object) -> Formula:
    """A user's formula, from the arguments of `Protocol`."""
    subject = f"the protocol {formula.name}"
    if counts is None and key is None and parts is None:
        if not callable(rate):
            raise InputError(f"{subject} needs a function rate(link, settings), or counts and key; got {rate!r:.80}")
        return replace(formula, rate=rate)
    if rate is not None or not (callable(counts) and callable(key)):
        raise InputError(f"{subject} needs both counts(link, settings) and key(counts, settings, run), and no rate")
    parts = {} if parts is None else parts
    if not (isinstance(parts, Mapping) and all(isinstance(name, str) for pair in parts.items() for name in pair)):
        raise InputError(f"{subject}: parts must map the names of counts to those of others, got {parts!r:.80}")
    try:
        graphlib.TopologicalSorter({part: [whole] for part, whole in parts.items()}).prepare()
    except graphlib.CycleError as error:
        raise InputError(f"{subject}: parts makes {error.args[1][0]} a part of itself") from None
    declared = tuple(Count(part, part_of=whole) for part, whole in parts.items())
    return replace(formula, counts=declared, expected=counts, key=key, finite=True)


def _having_parts(relations: Iterable[Relation], names: Collection[str]) -> tuple[Relation, ...]:
    return tuple(one for one in relations if not one.part or one.part in names)


@dataclass(frozen=True, init=False, repr=False)
class Protocol:
    """A key formula and the names that it reads. Pass it as `protocol=` to any study.

    Args:
        name: What results call it.
        rate: `rate(link, settings)` for one link, in pure JAX. It returns `(private, leaked)` in bits per round, whose
            difference is the key, or one signed number. A dict of `results` may follow the pair.
        counts, key: In place of `rate`, for finite rounds; the protocol then serves passes too.
            `counts(link, settings)` returns a dict of the counts expected in one round. `key(counts, settings, run)`
            returns what `rate` would, but in bits, from a whole run's counts. `run` has `rounds`, `epsilon`,
            `ec_efficiency`, `phase_slices` and the protocol's own parameters.
        parts: The counts that are parts of others, as `{"errors": "clicks"}`. The rest exclude each other.
        parameters: Link parameters of its own, besides those that every link has. Unless one of them is called
            `secrecy`, a call's `secrecy` is taken as `epsilon`.
        settings: What is optimised: each a `Setting`, `Ordered` or `Probabilities`.
        starts: Optional points from which the search climbs, each a dict with a value for every setting. That is far
            faster than the default, a global search, but finds only the peaks that they lead to.
        results: A `Quantity` for each further number that the rate reports.
        label, description: For legends and help.
        unequal_arms: Whether the rate holds on unequal arms. If not, they are refused.
        formulas, choices, concerns, idle, optional, relations, unranked, enabled, senders: For the built-in protocols,
            and no part of the public API. `idle` are settings that stay as empty columns, and the others are described
            beside the attributes below.

    Example:
        >>> def rate(link, settings):
        ...     return link.eta * settings.x * (1 - settings.x), link.dark_count
        >>> mine = pm.Protocol("mine", rate, settings=[pm.Setting("x", high=1)])
        >>> list(mine.settings)
        ['x']
    """

    name: str
    label: str
    description: str
    unequal_arms: bool
    is_built_in: bool
    formulas: tuple[Formula, ...]  # for finite and infinite rounds, and for the options of its choices
    own: tuple[Quantity, ...]  # parameters, settings and results, in the order of their columns
    options: tuple[Choice, ...]  # its choices
    concerns: tuple[Concern, ...]
    optional: tuple[str, ...]  # parameters and choices that a result has as columns only if they were given
    relations: tuple[Relation, ...]  # parameters that stand for others, as `secrecy` does for `epsilon`
    senders: Senders  # the settings that each sender can have for itself
    enabled: tuple[tuple[str, tuple[str, str]], ...]  # ignored or unranked parameters, each with an option that uses it
    unranked: tuple[tuple[str, str], ...]  # the parameters that `best` must not choose, each with the reason

    def __init__(
        self,
        name: str,
        rate: Callable[..., object] | None = None,
        *,
        counts: Callable[..., object] | None = None,
        key: Callable[..., object] | None = None,
        parts: Mapping[str, str] | None = None,
        parameters: Iterable[Parameter] = (),
        settings: Iterable[Domain] = (),
        starts: Iterable[Mapping[str, float]] = (),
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
        enabled: Iterable[tuple[str, tuple[str, str]]] = (),
        senders: Senders = _SHARED_ONLY,
    ) -> None:
        check_name("protocol", name)
        parameters = _listed("parameters", parameters, Parameter, "Parameter")
        results = _listed("results", results, Quantity, "Quantity")
        domains = _listed("settings", settings, Domain, "Setting, Ordered or Probabilities")
        starts = _listed("starts", [starts] if isinstance(starts, Mapping) else starts, Mapping, "dicts of settings")
        formulas = tuple(formulas)
        is_built_in = bool(formulas)
        if not is_built_in:
            formula = Formula(name, domains, results=tuple(result.name for result in results), models=None)
            points = tuple(start_values(formula, one) for one in starts)
            formula = replace(formula, starts=points, starts_are_settings=True)
            run = (*RUN, "phase_slices", *(one.name for one in parameters))
            formulas = (_with_functions(replace(formula, run=run), rate, counts, key, parts),)
            declared = (*parameters, *formulas[0].settings.values(), *results)
            if all(one.name != SECRECY.name for one in declared):
                parameters, optional = (*parameters, SECRECY), (*optional, SECRECY.name)
                relations = (*relations, SECRECY_RELATION)
        merged = by_name(*idle, *(setting for formula in formulas for setting in formula.settings.values()))
        members = [member for domain in domains for member in domain.members] or merged.values()
        taken = {one.name for one in (*parameters, *members, *results)}
        has_runs = any(formula.key for formula in formulas) and KEY_SPREAD not in taken
        general = (DUTY_CYCLE, BACKGROUND, ASSURANCE) if has_runs else (DUTY_CYCLE, BACKGROUND)
        parameters = (*parameters, *(one for one in general if one.name not in taken))
        optional = (*optional, *(one.name for one in parameters if one in GENERAL))
        own = (*parameters, *(one for one in members if one.name not in senders.own), *results)
        own += tuple(merged[name] for name in senders.own)
        names = [quantity.name for quantity in own]
        for each in names:
            check_name("quantity", each)
            if each in _TAKEN or each.startswith("sensitivity_") or names.count(each) > 1:
                fault = "is declared twice" if names.count(each) > 1 else "is taken by the package; choose another"
                raise InputError(f"the protocol {name}: the name {each} {fault}")
        texts = {"name": name, "label": label or name, "description": description, "unequal_arms": unequal_arms}
        vars(self).update(texts, formulas=formulas, own=own, options=tuple(choices), concerns=tuple(concerns))
        vars(self).update(is_built_in=is_built_in, optional=("dead_time_ns", *optional), unranked=tuple(unranked))
        vars(self).update(relations=_having_parts((*LINK_RELATIONS, *relations, *TARGET_RELATIONS), self.optional))
        vars(self).update(enabled=tuple(enabled), senders=senders)

    def __hash__(self) -> int:
        return hash(self.name)  # as for a formula

    def __repr__(self) -> str:
        return f"Protocol({self.name!r}, settings={list(self.settings)})"

    def _without(self, names: Collection[str]) -> Protocol:
        """The protocol without the `general` parameters of these names."""
        if not {*names} & {*self.general}:
            return self
        state = {one.name: getattr(self, one.name) for one in fields(self)}
        state["own"] = tuple(one for one in self.own if not (one in GENERAL and one.name in names))
        state["optional"] = tuple(name for name in self.optional if name not in names)
        state["relations"] = _having_parts(self.relations, state["optional"])
        other = object.__new__(Protocol)
        vars(other).update(state)
        return other

    def _own(self, role: str) -> dict[str, Any]:
        return by_name(*(quantity for quantity in self.own if quantity.role == role))

    @functools.cached_property
    def parameters(self) -> dict[str, Parameter]:
        """Every link parameter, the shared ones first."""
        return LINK | self._own("parameter")

    @functools.cached_property
    def settings(self) -> dict[str, Setting]:
        return {name: one for name, one in self.all_settings.items() if name not in self.senders.own}

    @functools.cached_property
    def all_settings(self) -> dict[str, Setting]:
        """With each sender's own."""
        return self._own("setting")

    @functools.cached_property
    def results(self) -> dict[str, Quantity]:
        """Its own results."""
        return self._own("result")

    @functools.cached_property
    def choices(self) -> dict[str, Choice]:
        return by_name(*self.options)

    @functools.cached_property
    def general(self) -> tuple[str, ...]:
        """Those of the `GENERAL` parameters that it has."""
        return tuple(one.name for one in self.own if one in GENERAL)

    @functools.cached_property
    def converted(self) -> frozenset[str]:
        """The link parameters that no formula takes, as the link's builder turns them into others."""
        sources = (one.source for one in self.relations if not one.is_default)
        return frozenset({"distance_km", "loss_db", "min_elevation_deg", *sources, *self.general})

    def unmodelled(self, formula: Formula) -> list[Parameter]:
        """The link parameters that must keep their defaults, as `formula` neither models nor ignores them."""
        if formula.models is None:
            return []
        built_from = {*ARM_INPUTS, *self.converted, *(one.times for one in self.relations)}
        return [
            one for name, one in self.parameters.items() if name not in {*formula.models, *formula.ignores, *built_from}
        ]

    @functools.cached_property
    def continuous(self) -> tuple[str, ...]:
        """The link parameters that the key rate can be differentiated in."""
        return tuple(name for name, one in self.parameters.items() if not one.whole and name != "min_elevation_deg")

    @functools.cached_property
    def quantities(self) -> dict[str, Quantity]:
        """Every number that a study of it can take or give."""
        sensitivities = by_name(*map(sensitivity_to, self.continuous))
        return {**self.parameters, **self.all_settings, **self.results, **RESULTS, **TARGETS, **sensitivities}


def side_by_side(protocols: Collection[Protocol]) -> list[Protocol]:
    """The protocols of one call. If a user's has the name of a general parameter for its own, the others go without."""
    taken = {one.name for protocol in protocols for one in protocol.own if one not in GENERAL}
    return [protocol._without(taken) for protocol in protocols]


@dataclass(frozen=True)
class Choices:
    """A protocol with an option for each of its choices, and what follows from them."""

    protocol: Protocol
    options: tuple[tuple[str, str], ...]
    per_sender: bool = False  # whether its formulas are those with each sender's own settings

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
    def enabled(self) -> set[str]:
        """The parameters that matter only with one of these options."""
        return {name for name, option in self.protocol.enabled if option in self.options}

    @property
    def takes_unequal_arms(self) -> bool:
        senders = self.protocol.senders
        return self.protocol.unequal_arms and (self.per_sender or senders.are_totals or not senders.shared)

    def completed(self, given: dict[str, _Value]) -> dict[str, _Value]:
        """Values or intervals by name, with those of its settings that follow from shared ones."""
        return self.protocol.senders.given_to_each(given) if self.per_sender else given

    @property
    def formulas(self) -> list[Formula]:
        return list({formula.name: formula for formula in self.serving((True, False))}.values())

    def formula(self, finite: bool) -> Formula | None:
        """The rate for finite or for infinite rounds, if there is one: the first that fits."""
        own = (one for one in self.protocol.formulas if one.per_sender == self.per_sender)
        fitting = (one for one in own if one.finite in (None, finite) and {*one.when} <= {*self.options})
        return next(fitting, None)

    def serving(self, sizes: Iterable[bool]) -> list[Formula]:
        """The formulas for a call that has finite rounds, infinite ones or both."""
        return [formula for finite in sizes if (formula := self.formula(finite))]

    def irrelevant(self, sizes: Iterable[bool]) -> set[str]:
        """The settings, choices and link parameters that play no part at these `sizes`."""
        protocol, names = self.protocol, self.enabled
        for formula in self.serving(sizes):
            names |= {
                *formula.settings,
                *dict(formula.when),
                *{*protocol.parameters, *self.modifiers} - {*formula.ignores},
            }
        if self.per_sender:
            senders = protocol.senders
            names |= {name for name in senders.replaced if f"{name}_a" in names or name not in senders.shared}
        names -= {
            one.source for one in protocol.relations if one.target not in {*names, *TARGETS} and not one.is_default
        }
        return {*protocol.all_settings, *protocol.choices, *protocol.parameters} - names
