"""Starting points for a round of local optimisations: Sobol samples of the box, and samples near the best point.

A continuous coordinate is like a logit: of order one in the bulk, and logarithmic far out. An integer coordinate is the
number itself. Arrays here are indexed by coordinate, start, candidate and link, in that order.
"""

from __future__ import annotations

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

# For a continuous coordinate. Its sigmoid comes within 1e-65 of 0, and as close to 1 as float64 still resolves.
COORDINATE_BOUNDS = (-150.0, 30.0)
CANDIDATES = 64  # points evaluated to choose one start
CELLS = 16  # the box is divided into this many cells, and the best candidate in each is a start
_SET_SCALES = (1.0, 2.5, 1.5)  # the scale of each Sobol set: the bulk, the decades near the ends, and in between
SAMPLE_SETS = len(_SET_SCALES)
_LOCAL_RADII = (1.0, 0.1, 0.003)  # of the samples around the best point
_NOISE_STEP = 1e-9  # a step so small that only rounding noise can change the objective


class Proposals(NamedTuple):
    points: Array  # one for each local optimisation
    is_wanted: Array
    fixed: Array  # the coordinates that an optimisation may not change
    is_smooth: Array  # whether the function is free of noise at the best point


def _cells(points: np.ndarray, count: int, axis: int) -> list[np.ndarray]:
    """Split `points` into `count` equal cells, at the median of one axis after another."""
    if count == 1:
        return [points]
    halves = np.split(points[np.argsort(points[:, axis % points.shape[1]])], 2)
    return [cell for half in halves for cell in _cells(half, count // 2, axis + 1)]


def _sobol_sets(size: int) -> np.ndarray:
    """Sobol points in the unit cube, indexed by set, coordinate, cell and candidate."""
    from scipy.stats import qmc

    sobol, count = qmc.Sobol(size, scramble=False), CELLS * CANDIDATES
    sets = np.split((sobol.random(4 * count) + 1 / (8 * count))[: SAMPLE_SETS * count], SAMPLE_SETS)
    return np.array([_cells(points, CELLS, 4 * index) for index, points in enumerate(sets)]).transpose(0, 3, 1, 2)


def _logit(fraction: np.ndarray) -> np.ndarray:
    return np.log(fraction / (1 - fraction))


def _integer_at(fraction: Array | np.ndarray, low: Array, high: Array, logarithmic: Array) -> Array:
    """The integer that lies a `fraction` of the way from `low` to `high`, on a linear or a logarithmic scale."""
    count = high - low + 1
    return low + jnp.floor(jnp.where(logarithmic, (count + 1) ** fraction - 1, count * fraction))


def integer_moves(spans: tuple[int, ...]) -> dict[int, list[int]]:
    """The steps to the neighbours along each integer coordinate."""
    # Steps of 2 as well as 1, since the objective often alternates between odd and even counts.
    strides = [(1, 2, *(4**power for power in range(1, 32) if 4**power <= span / 2)) for span in spans]
    return {
        axis: [sign * step for step in strides[axis] for sign in (1, -1)] for axis in np.flatnonzero(spans).tolist()
    }


def cell_samples(size: int) -> np.ndarray:
    """The Sobol points of the bulk and of the ends, as logits, indexed by set, candidate, cell and coordinate."""
    return (_logit(_sobol_sets(size)) * np.reshape(_SET_SCALES, (-1, 1, 1, 1)))[:2].transpose(0, 3, 2, 1)


class Proposer:
    """Proposes starts. `spans` has the width of each integer coordinate's range, and 0 for a continuous one."""

    def __init__(self, spans: tuple[int, ...]) -> None:
        self.size, self.is_integer = len(spans), np.array(spans) > 0
        self._sobol_sets = _sobol_sets(self.size)
        moves = [(axis, step) for axis, steps in integer_moves(spans).items() for step in steps]
        self._moves = np.array([step * np.eye(self.size)[axis] for axis, step in ((0, 0), *moves)]).T
        spread = _logit(self._sobol_sets[0].reshape(self.size, -1)[:, ::CELLS]) / 2
        offsets = np.stack([radius * spread for radius in (_NOISE_STEP, *_LOCAL_RADII)], axis=1)
        self._offsets = np.where(self.is_integer[:, None, None], np.round(offsets), offsets)

    def _line(self, low: Array, high: Array) -> Array:
        """Values along each coordinate, from end to end."""
        fraction = ((np.arange(CANDIDATES) + 0.5) / CANDIDATES)[:, None]
        continuous = _logit(fraction) * (1 + 5 * (2 * fraction - 1) ** 8)
        integers = _integer_at(fraction, low[:, None], high[:, None], (high - low >= CANDIDATES)[:, None])
        return jnp.where(self.is_integer[:, None, None], integers, continuous)

    def candidates(self, best: Array, low: Array, high: Array, sample_set: Array) -> Array:
        """The points to evaluate: a test for noise, a line along each coordinate, local samples, and Sobol cells."""
        centre, lows, highs = (rows[:, None, None] for rows in (best, low, high))
        near = centre + self._offsets[..., None]
        along = np.eye(self.size, dtype=bool)[:, :, None, None]
        lines = jnp.where(along, self._line(low, high)[:, None], centre)

        def table(values: np.ndarray) -> Array:
            return jnp.moveaxis(jnp.take(values, sample_set, axis=0, mode="clip"), 0, -1)

        stretched = _logit(self._sobol_sets) * np.reshape(_SET_SCALES, (-1, 1, 1, 1))
        integers = _integer_at(table(self._sobol_sets), lows, highs, sample_set == 1)
        cells = jnp.where(self.is_integer[:, None, None, None], integers, table(stretched))
        return jnp.clip(jnp.concatenate([near[:, :1], lines, near[:, 1:], cells], axis=1), lows, highs)

    def best_starts(
        self, candidates: Array, values: Array, best: Array, best_value: Array, is_stuck: Array
    ) -> Proposals:
        """Choose one start from each row of `candidates`, given their objective `values`."""
        perturbed, lines, others = values[0], values[1 : 1 + self.size], values[1 + self.size :]
        # On each line, take the best local maximum other than the current optimum.
        places = jnp.stack([candidates[axis, 1 + axis] for axis in range(self.size)])
        padded = jnp.pad(lines, ((0, 0), (1, 1), (0, 0)), constant_values=-jnp.inf)
        is_peak = (lines > padded[:, :-2]) & (lines >= padded[:, 2:])
        rank = (places < best[:, None]).sum(axis=1, keepdims=True) - np.arange(CANDIDATES)[:, None]
        is_known = (rank == 0) | (rank == 1)
        beats = lines > best_value + 1e-10 * jnp.abs(best_value)
        scores = jnp.concatenate([jnp.where(beats | (is_peak & ~is_known), lines, -jnp.inf), others])
        chosen = jnp.take_along_axis(candidates[:, 1:], scores.argmax(axis=1)[None, :, None], axis=2)[:, :, 0]
        # An optimisation that is stuck at a discontinuity or a kink may progress along it: fix each coordinate in turn.
        is_retry = jnp.pad(is_stuck & ~beats.any(axis=1) & ~self.is_integer[:, None], ((0, len(others)), (0, 0)))
        fixed = is_retry & np.eye(self.size, len(scores), dtype=bool)[..., None]
        is_smooth = ((perturbed <= 0) | (jnp.abs(perturbed - best_value) <= 1e-6 * best_value)).all(axis=0)
        return Proposals(
            jnp.where(is_retry, best[:, None], chosen), is_retry | (scores.max(axis=1) > -jnp.inf), fixed, is_smooth
        )

    def with_neighbours(self, scanned: Proposals, best: Array, low: Array, high: Array, use_cells: Array) -> Proposals:
        """Prepend the best point and its integer neighbours to `scanned`. Sobol starts are kept only if `use_cells`."""
        near = best[:, None] + self._moves[..., None]
        inside = ((near >= low[:, None]) & (near <= high[:, None])).all(axis=0)
        is_cell = (np.arange(len(scanned.is_wanted)) >= len(scanned.is_wanted) - CELLS)[:, None]
        return scanned._replace(
            points=jnp.concatenate([near, scanned.points], axis=1),
            is_wanted=jnp.concatenate([inside, scanned.is_wanted & (use_cells | ~is_cell)]),
            fixed=jnp.concatenate([jnp.zeros(near.shape, bool), scanned.fixed], axis=1),
        )
