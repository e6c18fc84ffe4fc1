"""Phase matching's search on the host: kernels for equal arms and ideal sources, second tries, and pins."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from pmqkd_jax.model.common import ARM_LOSSES
from pmqkd_jax.model.grid import Floats, Indices, Mask, Points, subset
from pmqkd_jax.protocols.planner import Intervals, Planner, Run, keep_better, link_rows, without
from pmqkd_jax.protocols.pm import PM, SOURCES, fitted
from pmqkd_jax.protocols.pm.confined import search_confined
from pmqkd_jax.protocols.pm.solver import BY_LAWS, PhaseMatchingSolver
from pmqkd_jax.protocols.solver import Solver


def _signal_slices(points: Points) -> Floats:
    return points.get("signal_slices", points["phase_slices"])


class PhaseMatchingPlanner(Planner):
    solver: type[Solver] = PhaseMatchingSolver

    def cases(self, solver: Solver, points: Points, intervals: Intervals) -> Iterator[tuple[Mask, Solver]]:
        """Equal arms with equal shares need no mixing and one coordinate less. The paper's ideal needs less still."""
        least, most = intervals.get("alice_share", (0.0, 1.0))
        equal = (points[ARM_LOSSES[0]] == points[ARM_LOSSES[1]]) & (least <= 0.5) & (most >= 0.5)
        equal &= "ratio_b" not in solver.nodes[1]  # the arms of a pass change in step
        exact = points["phase_reference"] == 0
        for name in (*SOURCES, "dead_time_ns"):
            exact = exact & (points[name] == PM.parameters[name].default)
        for sources, case in ((exact, without(solver, *PM.optional)), (~exact, solver)):
            assert isinstance(case, PhaseMatchingSolver)
            yield sources & equal, replace(case, equal_arms=True)
            yield sources & ~equal, case

    def order(self, points: Points) -> Indices | None:
        """Sort by falling number of slices, since a step of a batch costs as much as its link with the most groups."""
        slices = _signal_slices(points)
        return np.argsort(~slices.astype(np.uint8), kind="stable") if np.ptp(slices) else None

    def for_search(self, solver: Solver, intervals: Intervals) -> Solver:
        assert isinstance(solver, PhaseMatchingSolver)
        restricted = [name for name in intervals if solver.problem.has(name)]
        if not restricted and solver.problem.network_name in fitted.NETWORKS:  # no network knows of restrictions
            return replace(solver, link_names=(*solver.link_names, BY_LAWS))
        probabilities = any(name.startswith("p_") for name in restricted)
        tilt = probabilities and "tilt" in restricted
        return replace(solver, confined=bool(restricted), confined_probabilities=probabilities, confined_tilt=tilt)

    def optimise(self, solver: Solver, run: Run, count: int, points: Points, intervals: Intervals) -> Floats:
        assert isinstance(solver, PhaseMatchingSolver)
        if solver.confined:
            links = np.stack([np.broadcast_to(row, count) for row in link_rows(solver, points)])
            return search_confined(solver.problem, run, links, _signal_slices(points), intervals)
        rows = run(count, link_rows(solver, points))
        stuck = np.flatnonzero(rows[-1] == 0)
        if BY_LAWS in solver.link_names and len(stuck):
            again = subset(points, stuck) | {BY_LAWS: np.array(1.0)}
            keep_better(rows, stuck, run(len(stuck), link_rows(solver, again)))
        return rows
