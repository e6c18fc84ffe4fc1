"""Settings that each sender has for itself, such as its intensities, and the shared ones that they stand for."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple, TypeVar

import numpy as np

from pmqkd_jax.model.grid import Points
from pmqkd_jax.model.quantities import Domain, Setting
from pmqkd_jax.model.relations import first_known

SENDERS = {"_a": "Alice", "_b": "Bob"}  # by the ending of a setting's name
_Value = TypeVar("_Value")
_MISSING = np.array(np.nan)


def own_names(shared: str) -> list[str]:
    return [shared + ending for ending in SENDERS]


class Senders(NamedTuple):
    """Which of a protocol's settings each sender can have for itself."""

    shared: tuple[str, ...]
    # If a shared setting is the sum of the senders', the setting that is Alice's part. If not, it is the value of each.
    share: str = ""

    @property
    def are_totals(self) -> bool:
        return bool(self.share)

    @property
    def own(self) -> list[str]:
        return [name for shared in self.shared for name in own_names(shared)]

    @property
    def replaced(self) -> tuple[str, ...]:
        """The settings that the senders' own take the place of."""
        return (*self.shared, self.share) if self.are_totals else self.shared

    def domains(self, domains: tuple[Domain, ...]) -> tuple[Domain, ...]:
        """Alice's version of each of the `domains` that the senders shared, then Bob's, and then the others."""

        def own(domain: Domain, ending: str) -> Domain:
            members = [_own_setting(member, ending) for member in domain.members]
            return members[0] if isinstance(domain, Setting) else type(domain)(*members)

        shared = [domain for domain in domains if domain.members[0].name in self.shared]
        others = [domain for domain in domains if domain.members[0].name not in self.replaced]
        return (*(own(domain, ending) for ending in SENDERS for domain in shared), *others)

    def given_to_each(self, given: Mapping[str, _Value]) -> dict[str, _Value]:
        """`given`, in which a shared value stands for any that a sender lacks. A total does not."""
        completed = dict(given)
        for shared in () if self.are_totals else given.keys() & self.shared:
            for name in own_names(shared):
                value = completed.setdefault(name, given[shared])
                if isinstance(value, np.ndarray):
                    completed[name] = first_known(value, given[shared])
        return completed

    def from_shared(self, settings: Points) -> Points:
        """Each sender's values of the shared `settings`."""
        parts = (settings[self.share], 1 - settings[self.share]) if self.are_totals else (1.0, 1.0)
        pairs = (zip(own_names(name), parts, strict=True) for name in self.shared)
        return {own: settings.get(own[:-2], _MISSING) * part for pair in pairs for own, part in pair}

    def from_own(self, settings: Points) -> Points:
        """The shared settings that the senders' own come to; NaN where no one value serves both."""
        pairs = {name: [settings.get(own, _MISSING) for own in own_names(name)] for name in self.shared}
        if not self.are_totals:
            return {name: np.where(alice == bob, alice, np.nan) for name, (alice, bob) in pairs.items()}
        totals = {name: alice + bob for name, (alice, bob) in pairs.items()}
        return totals | {self.share: pairs[self.shared[0]][0] / totals[self.shared[0]]}


def _own_setting(setting: Setting, ending: str) -> Setting:
    sender, stem = SENDERS[ending], setting.symbol.replace(r"\mathrm{", "{").replace("}", "").replace("_{", "_")
    letter, _, index = stem.partition("_")
    return replace(
        setting,
        name=setting.name + ending,
        label=f"{setting.label}, {sender}",
        symbol=rf"{letter}_\mathrm{{{index}{ending[1]}}}",
        description=f"{sender}'s own {setting.name}",
    )
