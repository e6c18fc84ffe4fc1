"""The links that one kernel serves, and what a search finds for them."""

from __future__ import annotations

from typing import NamedTuple

from pmqkd_jax.model.grid import Indices, Mask, Points
from pmqkd_jax.model.protocol import Choices
from pmqkd_jax.protocols.planner import Intervals
from pmqkd_jax.protocols.solver import Solver


class Group(NamedTuple):
    choices: Choices
    solver: Solver
    general: Solver  # the solver that would serve any link of the same formula
    which: Indices | slice  # where they are among all the points
    links: Points  # as the builder gives them
    intervals: Intervals  # of the settings that are pinned or confined
    size: int
    share: float  # of all the points


class Searched(NamedTuple):
    group: Group
    found: Points  # the search kernel's rows
    results: Points  # at the settings among those
    is_optimum: Mask
