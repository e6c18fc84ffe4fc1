"""The batched computations. Each takes and returns blocks with a row a quantity and a column a link."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Literal, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from pmqkd_jax.model.common import BLOCK, KEY_MARGIN, KEY_SPREAD
from pmqkd_jax.physics.channel import plob, plob_fibre
from pmqkd_jax.physics.link import LinkBuilder
from pmqkd_jax.physics.mixture import Node
from pmqkd_jax.physics.rate import Fields
from pmqkd_jax.protocols.coordinates import spans
from pmqkd_jax.protocols.solver import Batch, Solver
from pmqkd_jax.search.columns import for_first, width

Operation = Literal["start", "search", "evaluate", "counts", "sensitivity", "slope", "encode", "decode"]
OF_DESIGNS: tuple[Operation, ...] = ("slope", "encode", "decode")  # the methods of a `DesignSolver`
Effort = Literal["least", "some", "full"]  # that the compiler spends on making the code fast
SEARCHING = ("start", "search")
_LINKS_A_LANE = 4  # outside the search, so many are worked out at once: few enough for the processor's cache


class Slopes(NamedTuple):
    """What a sensitivity kernel needs. It takes links as they were given, and differentiates through their builder."""

    builder: LinkBuilder
    given: tuple[str, ...]  # the rows of its links


@dataclass(frozen=True)
class Kernel:
    """Everything that decides what is compiled, apart from the devices."""

    operation: Operation
    solver: Solver
    batch: int  # columns on each device
    lanes: int
    wanted: tuple[str, ...] = ()  # the counts to give, or the link parameters to differentiate in
    slopes: Slopes | None = None
    effort: Effort = "full"

    @property
    def start_kernels(self) -> tuple[Kernel, ...]:
        """The kernel that gives a search its starts, if it has one."""
        if self.operation != "search" or not self.solver.start_rows:
            return ()
        return (replace(self, operation="start", effort="some" if self.effort == "full" else self.effort),)

    @property
    def _link_names(self) -> tuple[str, ...]:
        return self.slopes.given if self.slopes else self.solver.link_names

    @property
    def _coordinates(self) -> int:
        return len(spans(self.solver.formula.domains))

    @property
    def input_rows(self) -> tuple[int, ...]:
        """A row that is 1 for the leading columns that hold a link; the links; and their settings, or any limits.

        A search takes the block of its solver's starts last, and a design's kernel its limits and then a point.
        """
        solver = self.solver
        blocks = 2 * solver.confined if self.operation in SEARCHING else 1
        starts = [solver.start_rows] if solver.start_rows and self.operation == "search" else []
        links = len(self._link_names) + solver.nodes[0] * len(solver.nodes[1])
        if self.operation in OF_DESIGNS:
            settings = len(solver.setting_names)
            return 1, links, settings, settings, settings if self.operation == "encode" else self._coordinates
        return 1, links, *([len(solver.setting_names)] * blocks), *starts

    @property
    def outputs(self) -> tuple[str, ...]:
        results = (*self.solver.formula.results, *(["rounds"] if BLOCK in self.solver.link_names else []))
        results += (KEY_SPREAD,) if self.solver.formula.assured else ()
        point = tuple(f"coordinate {axis}" for axis in range(self._coordinates))
        return {
            "slope": (KEY_MARGIN, "scale", *point),
            "encode": point * (1 + len(self.solver.formula.starts)),
            "decode": self.solver.setting_names,
            "search": (*self.solver.found_names, "key_rate", "converged"),
            "evaluate": ("key_rate", KEY_MARGIN, "scale", "plob", "plob_fibre", *results),
        }.get(self.operation, self.wanted)

    def __call__(self, live: Array, *blocks: Array) -> Array:
        count = live.sum().astype(jnp.int32)
        if self.operation == "search":
            return self._search(count, *blocks)
        return for_first(lambda some: self._once_a_link(*some), blocks, count, _LINKS_A_LANE * self.lanes)

    def _link(self, block: Array) -> Fields:
        rows, (count, parts) = iter(block), self.solver.nodes
        link = Fields(zip(self._link_names, rows, strict=False))
        nodes = tuple(Node(**{part: next(rows) for part in parts}) for _ in range(count))
        return Fields(link, nodes=nodes) if nodes else link

    def _settings(self, block: Array) -> Fields:
        return Fields(zip(self.solver.setting_names, block, strict=True))

    def _stacked(self, found: dict[str, Array], size: int) -> Array:
        rows = (jnp.asarray(found.get(name, jnp.nan), jnp.float64) for name in self.outputs)
        return jnp.stack([jnp.broadcast_to(row, size) for row in rows])

    def _search(self, count: Array, links: Array, *blocks: Array) -> Array:
        limits = tuple(map(self._settings, blocks[: 2 * self.solver.confined]))
        starts = blocks[-1] if self.solver.start_rows else None
        found = self.solver.search(Batch(self._link(links), limits, count, self.lanes, starts))
        return self._stacked({**found.settings, "key_rate": found.key_rate, "converged": found.converged}, width(links))

    def _once_a_link(self, links: Array, *blocks: Array) -> Array:
        if self.operation in OF_DESIGNS:
            return getattr(self.solver, self.operation)(self._link(links), *map(self._settings, blocks[:2]), blocks[2])
        link, settings = self._link(links), tuple(map(self._settings, blocks))
        if self.operation == "start":
            return self.solver.start(link, settings)
        compute = {"evaluate": self._evaluate, "counts": self.solver.counts, "sensitivity": self._sensitivity}
        return self._stacked(compute[self.operation](link, settings[0]), width(links))

    def _evaluate(self, link: Fields, settings: Fields) -> dict[str, Array]:
        """Every reported rate comes from here, whether or not a search came first. It is NaN where it is undefined."""
        rate = self.solver.rate(link, settings)
        found = {"key_rate": self.solver.key_rate(rate), "scale": rate.scale, KEY_MARGIN: rate.margin}
        return found | {"plob": plob(link), "plob_fibre": plob_fibre(link)} | rate.results

    def _sensitivity(self, given: Fields, settings: Fields) -> dict[str, Array]:
        """d ln R / d ln x at fixed settings, which at an optimum is the optimised rate's: the envelope theorem.

        Forwards and one x at a time, so that an infinity or a NaN in a branch that is not taken spoils none.
        """
        assert self.slopes is not None
        builder, ones = self.slopes.builder, jnp.ones(width(given))
        nodes = {"nodes": given.nodes} if "nodes" in given else {}
        numbers = {name: given[name] for name in self.slopes.given}
        built = builder.completed(numbers)

        def slope(name: str) -> Array:
            def log_rate(factor: Array) -> Array:
                # x may be derived, as the rounds of a duration are. It is then varied as it comes out.
                link = builder.completed(numbers | {name: numbers[name] * factor} if name in numbers else numbers)
                link = builder.with_noise(link | {name: built[name] * factor})
                rows = {key: jnp.broadcast_to(link.get(key, jnp.nan), ones.shape) for key in self.solver.link_names}
                rate = self.solver.rate(Fields(rows, **nodes), settings)
                return jnp.log(rate.margin) + jnp.log(rate.scale)

            is_felt = jnp.isfinite(built[name]) & (built[name] != 0)
            return jnp.where(is_felt, jax.jvp(log_rate, (ones,), (ones,))[1], 0.0)

        return {name: slope(name) for name in self.wanted}
