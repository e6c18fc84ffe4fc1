"""Packs a batch's starting guesses and link constants into one array, passed from the start kernel to the search."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from pmqkd_jax.protocols.pm.coordinates import coordinate_names
from pmqkd_jax.protocols.pm.problem import Problem, Task
from pmqkd_jax.protocols.pm.start import Guess
from pmqkd_jax.search.columns import columns, entries

# The constants that are costly to compute. The table's rows are these, then the groups, the point, the drift and the
# upper triangle of the inverse Hessian.
_CONSTANTS = ("eta_a", "eta_b", "rounds", "confidence", "first_mismatch", "half_log_factorial")


def row_count(problem: Problem) -> int:
    size = len(coordinate_names(problem))
    return len(_CONSTANTS) + 1 + 2 * size + size * (size + 1) // 2


def table_of(tasks: Task, guess: Guess) -> Array:
    scalars = jnp.stack([*(getattr(tasks.channel, name) for name in _CONSTANTS), guess.groups])
    triangle = (row[axis:] for axis, row in enumerate(guess.inverse_hessian))
    return jnp.concatenate([scalars, guess.point, guess.drift, *triangle])


def with_constants(tasks: Task, constants: Iterable[Any]) -> Task:
    """`tasks` with the constants from a table's first rows, so that XLA need not compile their formulas again."""
    return tasks._replace(channel=tasks.channel._replace(**dict(zip(_CONSTANTS, constants, strict=False))))


def look_up(problem: Problem, tasks: Task, table: Array, which: Array) -> tuple[Task, Guess]:
    """The tasks and the guesses of the links numbered `which`."""
    size = len(coordinate_names(problem))
    *constants, groups = (entries(table, np.array(row), which) for row in range(len(_CONSTANTS) + 1))
    point = len(_CONSTANTS) + 1 + np.arange(size)
    upper = np.zeros((size, size), int)
    upper[np.triu_indices(size)] = np.arange(point[0] + 2 * size, len(table))
    parts = (entries(table, rows, which) for rows in (point, point + size, np.maximum(upper, upper.T)))
    return with_constants(columns(tasks, which), constants), Guess._make((*parts, groups))
