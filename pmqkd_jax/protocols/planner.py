"""The host part of a formula's search: which kernel serves which links, and in what order they are run."""

from __future__ import annotations

import pkgutil
from collections.abc import Callable, Collection, Iterator
from dataclasses import replace
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from pmqkd_jax.model.common import ARMS, BLOCK
from pmqkd_jax.model.formula import Formula
from pmqkd_jax.model.grid import Floats, Indices, Mask, Points, subset
from pmqkd_jax.model.protocol import Choices, Protocol
from pmqkd_jax.model.quantities import Probabilities
from pmqkd_jax.physics.mixture import NODE_ARRAYS, NOISE_SHARE
from pmqkd_jax.physics.rate import Fields
from pmqkd_jax.protocols.differences import needs_differences
from pmqkd_jax.protocols.general import GeneralSolver
from pmqkd_jax.protocols.guided import GuidedSolver
from pmqkd_jax.protocols.solver import Solver

# The least and the greatest value of each setting that the user has pinned or confined.
Intervals = dict[str, tuple[Floats, Floats]]
# The search kernel: from a number of links, their rows and any limits' rows, to the settings, rate and convergence.
Run = Callable[..., Floats]
_Solver = TypeVar("_Solver", bound=Solver)
_SAME_RATE = 1e-7  # two searches whose rates differ by less have found the same maximum
# These reach a built-in formula only through the arms' losses and the dark-count probability.
_FOR_USERS_ONLY = {*ARMS, "attenuation_db_per_km", "gate_ns"}
_MOVING_PEAKS = {BLOCK, "concentration"}  # with these, no start may lead to the highest peak


def _has_kinks(solver: Solver, intervals: Intervals) -> bool:
    """Whether an interval for one probability meets a limit on another, where a single climb can stop short."""
    for domain in solver.formula.domains:
        ends = [intervals[one.name] for one in domain.members if one.name in intervals]
        if isinstance(domain, Probabilities) and len(ends) > 1 and any(np.any(low < high) for low, high in ends):
            return True
    return False


def _limit_rows(solver: Solver, intervals: Intervals) -> list[list[Floats]]:
    """The lows and the highs of all settings, if the solver takes them."""
    ends = [intervals.get(name, (setting.low, setting.high)) for name, setting in solver.formula.settings.items()]
    return [[np.asarray(pair[side], float) for pair in ends] for side in (0, 1)] if solver.confined else []


class Planner:
    """The default planner, which needs only the settings' domains and any starts. A protocol may subclass it."""

    solver: type[Solver] = GeneralSolver

    def cases(self, solver: Solver, points: Points, intervals: Intervals) -> Iterator[tuple[Mask | np.bool_, Solver]]:
        """Partition the links by masks, each with a solver that is specialised for its links."""
        # Dead time would cost a pass a division at each of its nodes. A user's rate may read it, and so keeps it.
        is_ideal = (points["dead_time_ns"] == 0) & (solver.formula.models is not None and bool(solver.formula.starts))
        yield is_ideal, without(solver, "dead_time_ns")
        yield ~is_ideal, solver

    def order(self, points: Points) -> Indices | None:
        """The order in which links run fastest, if it matters."""
        return None

    def for_search(self, solver: Solver, intervals: Intervals) -> Solver:
        """The solver whose search keeps to `intervals`."""
        if solver.formula.starts and _MOVING_PEAKS.isdisjoint(solver.link_names) and not _has_kinks(solver, intervals):
            return replace(GuidedSolver(**vars(solver)), confined=bool(intervals))
        # Limits cost the general search nothing, so one kernel serves with pins and without.
        return replace(solver, confined=bool(intervals) or isinstance(solver, GeneralSolver))

    def fallback(self, solver: Solver) -> Solver | None:
        """A slower search, for the links on which that of `solver` does not converge."""
        return replace(GeneralSolver(**vars(solver)), confined=True) if isinstance(solver, GuidedSolver) else None

    def optimise(self, solver: Solver, run: Run, count: int, points: Points, intervals: Intervals) -> Floats:
        """The search kernel's rows for `points`."""
        rows = run(count, link_rows(solver, points), *_limit_rows(solver, intervals))
        doubtful = np.flatnonzero((rows[-2] == 0) & (rows[-1] == 0))
        if isinstance(solver, GuidedSolver) and intervals and len(doubtful):
            # A link that has no key with free settings has none within limits, and needs no slower search.
            free = run(len(doubtful), link_rows(solver, subset(points, doubtful)), *_limit_rows(solver, {}))
            rows[-1, doubtful] = (free[-2] == 0) & (free[-1] == 1)
        return rows


def planner_for(formula: Formula) -> Planner:
    return pkgutil.resolve_name(formula.planner)() if formula.planner else Planner()


def solver_for(choices: Choices, formula: Formula) -> Solver:
    """The solver that serves any steady link of the formula."""
    protocol = choices.protocol
    left_out = protocol.converted | (_FOR_USERS_ONLY if protocol.is_built_in else set())
    names = tuple(name for name in (*protocol.parameters, *choices.modifiers) if name not in left_out)
    solver = planner_for(formula).solver(formula, names)
    if protocol.is_built_in:
        return solver
    one = jax.ShapeDtypeStruct((), jnp.float64)
    link, settings = (Fields(dict.fromkeys(part, one)) for part in (names, solver.setting_names))
    # A new function each time, since JAX would reuse its trace of the last, whatever that closed over.
    return replace(solver, by_differences=needs_differences(lambda *given: solver.rate(*given), link, settings))


def as_given(solver: _Solver, protocol: Protocol, given: Collection[str]) -> _Solver:
    """A solver without a built-in formula's optional inputs, if none of them is `given`. Dead time has its own case."""
    optional = {*protocol.optional} - {"dead_time_ns", *protocol.converted}
    is_ideal = protocol.is_built_in and not solver.formula.planner and optional.isdisjoint(given)
    return without(solver, *optional) if is_ideal else solver


def without(solver: _Solver, *names: str) -> _Solver:
    """A solver for links in which these parameters have their ideal values, and cost nothing."""
    return replace(solver, link_names=tuple(name for name in solver.link_names if name not in names))


def with_nodes(solver: _Solver, points: Points) -> _Solver:
    """With the nodes that `points` have, if they are passes."""
    parts = tuple(part for part, name in NODE_ARRAYS.items() if name in points)
    if not parts:
        return solver
    names = (*solver.link_names, NOISE_SHARE) if "ratio_noise" in parts else solver.link_names
    return replace(solver, link_names=names, nodes=(points[NODE_ARRAYS[parts[0]]].shape[1], parts))


def link_rows(solver: Solver, points: Points, names: tuple[str, ...] | None = None) -> list[Floats]:
    """A kernel's block of links: a row for each of the solver's names, or of `names`, and then those of any nodes."""
    count, parts = solver.nodes
    nodes = [points[NODE_ARRAYS[part]][:, node] for node in range(count) for part in parts]
    return [*(np.asarray(points.get(name, np.nan)) for name in names or solver.link_names), *nodes]


def keep_better(rows: Floats, which: Indices, again: Floats) -> None:
    """Put a second search's rows for the links `which` in place of the last of `rows`, unless it found less key."""
    is_worse = again[-2] < rows[-2, which] * (1 - _SAME_RATE)
    rows[-len(again) :, which[~is_worse]] = again[:, ~is_worse]
