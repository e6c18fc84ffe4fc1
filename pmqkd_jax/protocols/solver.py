"""The traced part of a formula's search: what a kernel computes. `planner.py` has the part that runs on the host."""

from __future__ import annotations

import abc
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from pmqkd_jax.model.formula import Formula
from pmqkd_jax.objectives.checked import expected_counts, prepared
from pmqkd_jax.objectives.pooled import pooled
from pmqkd_jax.physics.rate import Fields, Rate, balance
from pmqkd_jax.protocols.differences import with_differences

RIVAL = "rival "  # before a setting's name: its value at a second peak that is nearly as high
_Value = TypeVar("_Value")


class Optimum(NamedTuple):
    """What a search finds.

    Attributes:
        settings: The best ones. Within the package, those that come closest to key where there is none.
        key_rate: In bits per round; NaN where no setting has a rate at all.
        converged: Whether the search converged to the maximum.
    """

    settings: Fields
    key_rate: Array
    converged: Array


class Batch(NamedTuple):
    """What a search is given."""

    link: Fields  # a row of links
    limits: tuple[Fields, ...]  # the lows and the highs of their settings, if the solver is `confined`
    length: Array  # only so many of the links count
    lanes: int
    starts: Array | None = None  # what the solver's `start` gives, if it has one


def _over_links(function: Callable[[Fields, Fields], _Value], link: Fields, settings: Fields) -> _Value:
    for _ in range(jnp.ndim(link.rounds)):
        function = jax.vmap(function)
    return function(link, settings)


@dataclass(frozen=True)
class Solver(abc.ABC):
    """Its fields are all that shapes the compiled kernels. Links and settings are `Fields` of arrays of one shape."""

    formula: Formula
    link_names: tuple[str, ...]  # the numbers of a built link that a kernel takes
    nodes: tuple[int, tuple[str, ...]] = (0, ())  # of a pass: how many there are, and which of a `Node`'s parts
    confined: bool = False  # whether the search takes limits on the settings
    by_differences: bool = False  # whether the rate has no derivative of its own

    @property
    def setting_names(self) -> tuple[str, ...]:
        """The settings that a kernel takes."""
        return tuple(self.formula.settings)

    @property
    def found_names(self) -> tuple[str, ...]:
        """What the `settings` of its `Optimum` hold."""
        return self.setting_names

    @property
    def cost(self) -> int:
        """The approximate cost of a search, in units of phase matching's."""
        return self.formula.cost

    @property
    def start_rows(self) -> int:
        """How many numbers `start` gives for a link. With none, it is not called."""
        return 0

    def counts(self, link: Fields, settings: Fields) -> dict[str, Array]:
        """The counts expected in one round."""
        return _over_links(partial(expected_counts, self.formula), prepared(self.formula, link), settings)

    def rate(self, link: Fields, settings: Fields) -> Rate:
        return self._rate(prepared(self.formula, link), settings)

    def _rate(self, link: Fields, settings: Fields) -> Rate:
        """The rate of a link that has been prepared already, as a search does once before its steps."""
        objective = partial(pooled, self.formula)

        def of_one(link: Fields, settings: Fields) -> Rate:
            value = (with_differences(objective) if self.by_differences else objective)(link, settings)
            return value if isinstance(value, Rate) else balance(*value)

        return _over_links(of_one, link, settings)

    def key_rate(self, rate: Rate) -> Array:
        """What is reported. A built-in rate is NaN only where its counts underflow, and there is no key there."""
        return rate.key_rate

    def start(self, link: Fields, limits: tuple[Fields, ...]) -> Array:
        """Work that a search needs once a link. It is a kernel of its own, which compiles faster."""
        raise NotImplementedError

    @abc.abstractmethod
    def search(self, batch: Batch) -> Optimum: ...

    def search_one(self, link: Fields, skip: Array) -> Optimum:
        """Optimise one link, unless it is to be skipped."""
        found = self.search(Batch(jax.tree.map(lambda x: x[None], link), (), jnp.int32(~skip), lanes=1))
        return jax.tree.map(lambda x: x[0], found)
