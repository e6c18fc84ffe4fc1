"""The protocols and options that one call covers. A choice with several options is an input of the grid, as text."""

from __future__ import annotations

import functools
import itertools
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pmqkd_jax.model.common import WINDOW
from pmqkd_jax.model.grid import Mask, Points
from pmqkd_jax.model.messages import InputError
from pmqkd_jax.model.protocol import Choices, Protocol
from pmqkd_jax.model.quantities import Choice, Parameter, Quantity, Setting
from pmqkd_jax.model.relations import Relation

_PASS_COST = 32  # several searches, each over a mixture of links


def merged(protocols: Iterable[Protocol], kind: str) -> dict[str, Any]:
    """One kind of name over several protocols. A quantity that they share gets the widest of their ranges."""
    protocols = list(protocols)
    found: dict[str, Any] = {}
    for name in dict.fromkeys(name for protocol in protocols for name in getattr(protocol, kind)):
        having = {one.name: getattr(one, kind)[name] for one in protocols if name in getattr(one, kind)}
        found[name] = _widest(having) if len({*having.values()}) > 1 else next(iter(having.values()))
    return found


def _widest(having: Mapping[str, Quantity]) -> Quantity:
    first, *others = entries = list(having.values())
    if any(type(other) is not type(first) or other.units != first.units for other in others):
        raise InputError(f"{' and '.join(having)} mean different things by {first.name}; rename it in one of them")
    low, high = min(one.low for one in entries), max(one.high for one in entries)
    ends = "[" if any(one.low == low and one.ends[0] == "[" for one in entries) else "("
    ends += "]" if any(one.high == high and one.ends[1] == "]" for one in entries) else ")"
    meanings: dict[str, list[str]] = {}
    for name, entry in having.items():
        meanings.setdefault(entry.description, []).append(name)
    description = "; ".join(f"for {', '.join(names)}: {meaning}" for meaning, names in meanings.items())
    changes: dict[str, Any] = {"description": description} if len(meanings) > 1 else {}
    changes |= {"default": None} if len({one.default for one in entries}) > 1 else {}
    changes |= {kind: all(getattr(one, kind) for one in entries) for kind in ("whole", "even")}
    return replace(first, low=low, high=high, ends=ends, **changes)


@dataclass(frozen=True)
class Variants:
    members: tuple[Choices, ...]
    varying: tuple[str, ...]  # the choices, and `protocol`, that the grid holds
    has_profile: bool = False
    # If some members have each sender's own settings: where those are taken, and the inputs that decide it.
    separate: Callable[[Choices, Points], Mask] | None = None
    separate_by: tuple[str, ...] = ()
    reports_senders: bool = False  # whether the senders' own settings are results

    @classmethod
    def of(cls, protocols: Iterable[Protocol], chosen: Mapping[str, Any], *, has_profile: bool = False) -> Variants:
        """`chosen` has an option for each choice that is given, or a tuple of them."""
        members = []
        for protocol in protocols:
            lists = {name: chosen[name] for name in protocol.choices if isinstance(chosen.get(name), tuple)}
            for options in itertools.product(*lists.values()):
                members.append(Choices.of(protocol, {**chosen, **dict(zip(lists, options, strict=True))}))
        known = {name for member in members for name in member.names}
        varying = tuple(name for name in chosen if name in known and isinstance(chosen[name], tuple))
        return cls(tuple(members), varying, has_profile)

    def where(self, member: Choices, points: Points) -> Mask:
        """A mask of the points that are `member`'s."""
        mask = np.array(True)
        for name in (name for name in self.varying if name in member.names):
            mask = mask & (points[name] == member.names[name])
        if self.separate:
            mask = mask & (self.separate(member, points) == member.per_sender)
        return mask

    @functools.cached_property
    def protocols(self) -> tuple[Protocol, ...]:
        return tuple({member.protocol.name: member.protocol for member in self.members}.values())

    @property
    def are_built_in(self) -> bool:
        return all(protocol.is_built_in for protocol in self.protocols)

    @property
    def name(self) -> str:
        return " or ".join(protocol.name for protocol in self.protocols)

    @property
    def fixed(self) -> dict[str, str]:
        """The choices that have one option for the whole call, as a result records them."""
        names = (item for member in self.members for item in member.names.items())
        return {name: option for name, option in names if name not in self.varying}

    @functools.cached_property
    def parameters(self) -> dict[str, Parameter]:
        return merged(self.protocols, "parameters")

    @functools.cached_property
    def settings(self) -> dict[str, Setting]:
        return (WINDOW if self.has_profile else {}) | merged(self.protocols, "all_settings")

    @functools.cached_property
    def choices(self) -> dict[str, Choice]:
        return merged(self.protocols, "choices")

    @functools.cached_property
    def quantities(self) -> dict[str, Quantity]:
        return self.parameters | self.settings | merged(self.protocols, "quantities")

    @property
    def relations(self) -> list[Relation]:
        return list(dict.fromkeys(one for protocol in self.protocols for one in protocol.relations))

    @property
    def general(self) -> set[str]:
        """The general parameters that any of the protocols has."""
        return {name for protocol in self.protocols for name in protocol.general}

    @property
    def counting_blocks(self) -> list[str]:
        """The protocols that take `block_clicks` in place of `rounds`. A user's may mean something else by it."""
        return [one.name for one in self.protocols if any(formula.block for formula in one.formulas)]

    def irrelevant(self, sizes: Iterable[bool]) -> set[str]:
        """The names that play no part in any member, for finite rounds, infinite ones or both."""
        sizes, used = list(sizes), {*WINDOW}
        for member in self.members:
            protocol = member.protocol
            used |= {*protocol.all_settings, *protocol.choices, *protocol.parameters} - member.irrelevant(sizes)
        return {*self.settings, *self.choices, *self.parameters} - used

    @property
    def cost(self) -> int:
        """The relative cost of the slowest search among the members."""
        slowest = max(formula.cost for member in self.members for formula in member.formulas)
        return _PASS_COST if self.has_profile else slowest
