"""A protocol's key and its mean counts, as functions of one block."""

from __future__ import annotations

import functools
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
from jax import Array

from pmqkd_jax.engine.devices import on_cpu
from pmqkd_jax.lab.kernels import ForEachBlock, over_blocks
from pmqkd_jax.model.common import KEY_MARGIN
from pmqkd_jax.model.formula import resolved
from pmqkd_jax.model.grid import Floats
from pmqkd_jax.model.protocol import Choices
from pmqkd_jax.objectives.checked import expected_counts, key_from_counts, prepared
from pmqkd_jax.objectives.likelihood import Means
from pmqkd_jax.physics.rate import Fields, Rate, balance
from pmqkd_jax.protocols.differences import with_differences
from pmqkd_jax.protocols.planner import solver_for
from pmqkd_jax.protocols.traced import built_link, counting_formula, run_for

BITS = "key bits"  # beside a formula's results; no user's name has a space


@dataclass(frozen=True)
class Functions:
    """Its fields are all that decides what is compiled."""

    choices: Choices
    names: tuple[str, ...]  # of the counts whose means it gives
    model: str | None = None  # by default the formula's own function for them
    version: object = ""  # of a user's code
    by_differences: bool = False

    @classmethod
    def of_user(cls, choices: Choices) -> Functions:
        """Traces the user's functions anew, which refuses those that JAX cannot use."""
        from pmqkd_jax.engine.inspection import inspect_formula

        with on_cpu():
            solver = solver_for(choices, counting_formula(choices))
            found = inspect_formula(solver)
        # The trace cannot show that code behind a callback has changed.
        return cls(choices, found.counts, None, object() if found.calls_back else found.digest, solver.by_differences)

    def _traceable(self, function: Callable[..., Any]) -> Callable[..., Any]:
        return with_differences(function) if self.by_differences else function

    def _means(self, given: Fields, settings: Fields) -> dict[str, Array]:
        formula = counting_formula(self.choices)
        model = resolved(self.model) if self.model else functools.partial(expected_counts, formula)
        return self._traceable(model)(prepared(formula, built_link(self.choices, given)), settings)

    def __call__(self, given: Fields, settings: Fields, seen: Array) -> Means:
        means = self._means(given, settings)
        return Means(jnp.stack([means[name] for name in self.names]), means.get("trials") if self.model else None)

    def means(self, given: Mapping[str, Floats], settings: Mapping[str, Floats]) -> dict[str, Floats]:
        """The mean of each count in one round, for arrays of links."""
        return over_blocks(ForEachBlock(_Means(self), 4), (Fields(given), Fields(settings)), ())

    def keys(self, counts: Mapping[str, Floats], settings: Mapping[str, Floats], run: Mapping[str, Floats]) -> Any:
        """For each block the formula's results, and its key as `BITS` and `KEY_MARGIN`."""
        return over_blocks(ForEachBlock(_Key(self)), (Fields(counts), Fields(settings), Fields(run)), ())


@dataclass(frozen=True)
class _Means:
    functions: Functions

    def __call__(self, own: tuple[Fields, Fields], shared: object) -> dict[str, Array]:
        return self.functions._means(*own)


@dataclass(frozen=True)
class _Key:
    functions: Functions

    def __call__(self, own: tuple[Fields, Fields, Fields], shared: object) -> dict[str, Array]:
        (counts, settings, given), choices = own, self.functions.choices
        function = self.functions._traceable(functools.partial(key_from_counts, counting_formula(choices)))
        found = function(counts, settings, run_for(choices, given))
        key = found if isinstance(found, Rate) else balance(*found)
        return key.results | {BITS: key.key_rate, KEY_MARGIN: key.margin}
