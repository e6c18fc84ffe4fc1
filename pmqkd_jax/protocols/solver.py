"""How a formula is evaluated and searched. A subclass supplies the search, and may replace any other hook."""

from __future__ import annotations

import abc
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from pmqkd_jax.model.common import ARM_LOSSES, ARMS
from pmqkd_jax.model.grid import Floats, Points
from pmqkd_jax.model.messages import InputError
from pmqkd_jax.model.protocol import Formula
from pmqkd_jax.physics.channel import transmittances
from pmqkd_jax.physics.mixture import NODE_PREFIX
from pmqkd_jax.physics.rate import Fields, Rate, balance
from pmqkd_jax.protocols.differences import with_differences

# The least and the greatest value of each setting that the user has pinned or confined.
Intervals = dict[str, tuple[Any, Any]]
# The search kernel: from a number of links, their rows and any limits' rows, to the settings, rate and convergence.
Run = Callable[..., Floats]
_MIXTURE_COST = 4
_SAME_RATE = 1e-7  # two searches whose rates differ by less have found the same top
RIVAL = "rival "  # before a setting's name: its value at a second peak that is nearly as high


class Optimum(NamedTuple):
    settings: Any  # where there is no key: those that come closest
    key_rate: Array  # NaN where no setting has a rate at all
    converged: Array


def keep_better(rows: Floats, which: Any, again: Floats) -> None:
    """Put a second search's rows for the links `which` in place of the last of `rows`, unless it found less key."""
    is_worse = again[-2] < rows[-2, which] * (1 - _SAME_RATE)
    rows[-len(again) :, which[~is_worse]] = again[:, ~is_worse]


class Batch(NamedTuple):
    """What a search is given."""

    link: Fields  # a row of links
    limits: tuple[Fields, ...]  # the lows and the highs of their settings, if the solver is `confined`
    length: Array  # only so many of the links count
    lanes: int
    starts: Any = None  # what the solver's `start` gives, if it has one


@dataclass(frozen=True)
class Solver(abc.ABC):
    """Its fields are all that shapes the compiled kernels. Links and settings are `Fields` of arrays of one shape."""

    formula: Formula
    link_names: tuple[str, ...]  # the link parameters that a kernel takes
    confined: bool = False  # whether the search takes limits on the settings
    by_differences: bool = False  # whether the rate has no derivative of its own

    # On the host.

    @property
    def setting_names(self) -> tuple[str, ...]:
        """The settings that a kernel takes and gives."""
        return tuple(self.formula.settings)

    @property
    def is_mixture(self) -> bool:
        """Whether its links are passes."""
        return any(name.startswith(NODE_PREFIX) for name in self.link_names)

    @property
    def cost(self) -> int:
        """About how long a search takes, in fast ones. Its batches are smaller by this much."""
        return max(self.formula.cost(self.confined), _MIXTURE_COST * self.is_mixture)

    @property
    def fallback(self) -> Solver | None:
        """A slower search, for the links on which this one does not converge."""
        return None

    @property
    def found_names(self) -> tuple[str, ...]:
        """What the `settings` of its `Optimum` hold."""
        return self.setting_names

    @property
    def start_rows(self) -> int:
        """How many numbers `start` gives for a link. With none, it is not called."""
        return 0

    def for_links(self, points: Points) -> Solver:
        """With the nodes that `points` have, if they are passes."""
        nodes = tuple(name for name in points if name.startswith(NODE_PREFIX))
        return replace(self, link_names=(*self.link_names, *nodes)) if nodes else self

    def link_rows(self, points: Points) -> list[Floats]:
        return [np.asarray(points.get(name, np.nan)) for name in self.link_names]

    def cases(self, points: Points, intervals: Intervals) -> Iterator[tuple[Any, Solver]]:
        """Masks that share out the links, each with a solver made for its own."""
        yield np.True_, self

    def order(self, points: Points) -> Any:
        """The order in which links run fastest, or None."""
        return None

    def confined_to(self, intervals: Intervals) -> Solver:
        """The solver whose search keeps to `intervals`."""
        return replace(self, confined=bool(intervals))

    def optimise(self, run: Run, count: int, points: Points, intervals: Intervals) -> Floats:
        """The search kernel's rows for `points`."""
        ends = [intervals.get(name, (setting.low, setting.high)) for name, setting in self.formula.settings.items()]
        limits = [[np.asarray(pair[side], float) for pair in ends] for side in (0, 1)]
        return run(count, self.link_rows(points), *(limits if self.confined else ()))

    # Traced.

    @staticmethod
    def completed(link: Fields) -> Fields:
        """`link` as a rate function sees it."""
        more = transmittances(link)._asdict() | {"loss_db": link[ARM_LOSSES[0]] + link[ARM_LOSSES[1]]}
        if ARMS[0] in link:  # only a user's rate is told what no built-in one reads
            more["distance_km"] = link[ARMS[0]] + link[ARMS[1]]
            more |= {"duration_s": link.rounds / link.clock_hz, "dark_count_hz": 1e9 * link.dark_count / link.gate_ns}
        return Fields(link, **more)

    def rate(self, link: Fields, settings: Fields) -> Rate:
        return self.rate_of_completed(self.completed(link), settings)

    def rate_of_completed(self, link: Fields, settings: Fields) -> Rate:
        function = self._rate_of_one
        for _ in range(jnp.ndim(link[ARM_LOSSES[0]])):
            function = jax.vmap(function)
        return function(link, settings)

    def _rate_of_one(self, link: Fields, settings: Fields) -> Rate:
        value = (with_differences(self._returned) if self.by_differences else self._returned)(link, settings)
        return value if isinstance(value, Rate) else balance(*value)

    def _returned(self, link: Fields, settings: Fields) -> Rate | tuple[Array, Array, dict[str, Array]]:
        """What the formula's function returns, checked: a `Rate`, or the private bits, the leaked ones and results."""
        value = self.formula.function(link, settings)
        if isinstance(value, Rate):
            return value
        parts: list[Any] = list(value) if isinstance(value, tuple | list) else [value, 0.0]
        results = parts.pop() if len(parts) == 3 and isinstance(parts[-1], dict) else {}
        if len(parts) != 2:
            raise InputError(f"it must return (private, leaked) or one number, but returns {len(parts)} values")
        if {*results} != {*self.formula.results}:
            raise InputError(f"it returns the results {sorted(results)}, but declares {sorted(self.formula.results)}")
        private, leaked = map(_one_number, parts)
        return private, leaked, {name: _one_number(value) for name, value in results.items()}

    def key_rate(self, rate: Rate) -> Array:
        """What is reported. A built-in rate is NaN only where its counts underflow, and there is no key there."""
        return rate.key_rate

    def log_rate(self, link: Fields, settings: Fields) -> Array:
        rate = self.rate(link, settings)
        return jnp.log(rate.margin) + jnp.log(rate.scale)

    def slopes(self, link: Fields, settings: Fields, names: tuple[str, ...]) -> list[Array]:
        """d ln R / dx for each link parameter x in `names`, at fixed settings.

        Forwards and one at a time, so that an infinity or a NaN in a branch that is not taken spoils none.
        """

        def slope(name: str) -> Array:
            along = jnp.ones_like(link[name])
            return jax.jvp(lambda x: self.log_rate(Fields(link, **{name: x}), settings), (link[name],), (along,))[1]

        return [slope(name) for name in names]

    def start(self, link: Fields, limits: tuple[Fields, ...]) -> Array:
        """Work that a search needs once a link. It is a kernel of its own, which compiles faster."""
        raise NotImplementedError

    @abc.abstractmethod
    def search(self, batch: Batch) -> Optimum: ...

    def search_one(self, link: Fields, skip: Array) -> Optimum:
        """Optimise one link, unless it is to be skipped."""
        found = self.search(Batch(jax.tree.map(lambda x: x[None], link), (), jnp.int32(~skip), lanes=1))
        return jax.tree.map(lambda x: x[0], found)


def _one_number(value: Any) -> Array:
    if not isinstance(value, Array | np.ndarray | np.number | int | float) or jnp.iscomplexobj(value):
        raise InputError(f"it must return real numbers, but returns {value!r:.60}")
    if jnp.shape(value):
        raise InputError(f"it must return single numbers for its one link, but one has the shape {jnp.shape(value)}")
    if jnp.result_type(value) in (jnp.float32, jnp.float16, jnp.bfloat16):
        raise InputError(f"it returns {jnp.result_type(value)}, and key rates need float64")
    return jnp.asarray(value, jnp.float64)
