"""Phase matching's traced search: a link's constants, starting laws, and a walk over the number of groups."""

from __future__ import annotations

from dataclasses import dataclass
from typing import ClassVar

from jax import Array

from pmqkd_jax.physics.rate import Fields, Rate
from pmqkd_jax.protocols.pm import table, walk
from pmqkd_jax.protocols.pm.decoy_search import WEAK_DECOY, WeakDecoySearch
from pmqkd_jax.protocols.pm.link import Limits, channel_of
from pmqkd_jax.protocols.pm.problem import Problem, Task, task_for
from pmqkd_jax.protocols.pm.start import starting_point
from pmqkd_jax.protocols.solver import Batch, Optimum, Solver

# A further row of a search's links. It is 1 for a second try, if the search from the fitted start did not converge.
BY_LAWS = "by laws"


@dataclass(frozen=True)
class PhaseMatchingSolver(Solver):
    decoy: ClassVar[WeakDecoySearch] = WEAK_DECOY

    equal_arms: bool = False
    confined_probabilities: bool = False
    confined_tilt: bool = False

    @property
    def problem(self) -> Problem:
        return Problem(self.formula, self.equal_arms, self.confined_probabilities, self.confined_tilt, self.decoy)

    @property
    def setting_names(self) -> tuple[str, ...]:
        return self.problem.setting_names

    @property
    def start_rows(self) -> int:
        return table.row_count(self.problem)

    def _task(self, link: Fields, limits: tuple[Fields, ...] = ()) -> Task:
        return task_for(channel_of(link), Limits(*map(self.problem.ordered, limits)) if limits else None)

    def rate(self, link: Fields, settings: Fields) -> Rate:
        return self.problem.rate(channel_of(link), self.problem.ordered(settings))

    def start(self, link: Fields, limits: tuple[Fields, ...]) -> Array:
        tasks, correcting = self._task(link, limits), link[BY_LAWS] != 1 if BY_LAWS in link else None
        return table.table_of(tasks, starting_point(self.problem, tasks, correcting))

    def search(self, batch: Batch) -> Optimum:
        assert batch.starts is not None
        tasks = table.with_constants(self._task(batch.link, batch.limits), batch.starts)
        best = walk.best_of_all(self.problem, tasks, batch.starts, batch.length, batch.lanes)
        return walk.optimum_of(self.problem, tasks, best)

    def search_one(self, link: Fields, skip: Array) -> Optimum:
        return walk.search_one(self.problem, self._task(link), skip)
