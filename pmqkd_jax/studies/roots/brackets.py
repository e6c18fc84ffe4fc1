"""Bracketing root finder for many links at once, by interpolation with a bisection safeguard.

A bracket is a pair of trials, of which the first passes the test and the second fails it. Only values on a lattice are
tried: the floats with just enough binary digits for the precision. Iteration stops when the next lattice point after
the pass has failed, or lies beyond the root that two close trials give. So the answer does not depend on the sequence
of trials.
"""

from __future__ import annotations

import math

import numpy as np

from pmqkd_jax.inputs.unknowns import power_of
from pmqkd_jax.model.grid import Floats, Indices
from pmqkd_jax.studies.roots.estimates import estimate, is_root_before, residuals
from pmqkd_jax.studies.roots.probe import RATIO, VALUE, Probe, Test, passes

_NEXT_TO_ZERO = 1e-280


class Lattice:
    """Indexes the lattice by a float's leading bits, which read as an integer increase with a non-negative float."""

    def __init__(self, precision: float) -> None:
        self.digits = math.ceil(-math.log2(precision))
        self._dropped = np.finfo(float).nmant - self.digits

    def below(self, values: Floats) -> Indices:
        return np.abs(values).view(np.int64) >> self._dropped

    def above(self, values: Floats) -> Indices:
        return -(-np.abs(values).view(np.int64) >> self._dropped)

    def value(self, index: Indices) -> Floats:
        return (index << self._dropped).view(float)


def take_rows(trials: Floats, rows: Indices) -> Floats:
    """Gather from `trials` the `rows` given for each link."""
    count = trials.shape[-1]
    return trials.reshape(len(trials), -1).take(rows * count + np.arange(count), axis=1)


def _bracket(trials: Floats) -> Floats:
    """The bracket among ordered trials whose first passes: the first failure, and the last pass before it."""
    passed, rows = passes(trials), np.arange(trials.shape[1])[:, None]
    outside = np.where(trials[RATIO] < 1, rows, rows[-1]).min(axis=0)
    return take_rows(trials, np.stack([(rows * (passed & (rows < outside))).max(axis=0), outside]))


def _midpoint(low: Floats, high: Floats, first_high: Floats) -> Floats:
    """The geometric mean, since the root may lie in any decade. A lower end of 0 is approached by growing factors."""
    return np.where(low > 0, np.sqrt(low) * np.sqrt(high), high * np.maximum(high / first_high / 2, 1e-16))


def _indices_around(centre: Indices, least: Indices, most: Indices, size: int) -> Indices:
    """Ascending lattice indices around `centre`, with geometrically growing spacing towards `least` and `most`."""
    per_side = (size - 1) // 2
    steps = np.arange(per_side)[:, None]
    powers = steps / max(per_side, 1)
    down, up = (np.maximum(room, 1) ** powers + steps for room in (centre - least, most - centre))
    return np.concatenate([centre - down[::-1].astype(np.int64), centre[None], centre + up.astype(np.int64)])


def find_root(probe: Probe, test: Test, trials: Floats, which: Indices, precision: float) -> Floats:
    """The last value that passes `test`, for the links `which`, given ordered `trials` that pass and then fail."""
    lattice, answers = Lattice(precision), np.empty(len(which))
    active = np.arange(len(which))  # the links that have not converged yet
    bracket = _bracket(trials)
    first_high, step = bracket[VALUE].max(axis=0), 0
    to_beat: Floats = np.full(len(which), np.inf)
    while len(active):
        low, high = bracket[VALUE].min(axis=0), bracket[VALUE].max(axis=0)
        least, most, rises = lattice.below(low) + 1, lattice.above(high) - 1, bracket[VALUE, 0] == low
        residual = residuals(trials, bracket[:, 0])
        rows = np.argsort(np.abs(residual), axis=0)[:3]
        nearest, residual = take_rows(trials, rows), take_rows(residual[None], rows)[0]
        following = lattice.value(np.where(rises, least, most))
        is_closed = (least > most) | (high <= _NEXT_TO_ZERO) | is_root_before(following, nearest, residual, bracket)
        answers[active[is_closed]] = bracket[VALUE, 0, is_closed]
        probe.flag_unconverged(bracket[:, 1, is_closed], which[active[is_closed]])
        if is_closed.all():
            break

        guess = estimate(nearest, residual, bracket, power_of(probe.parameter))
        # Bisect if the last estimate did not halve the residual, and always once pure bisection would have finished.
        is_trusted = ~np.isnan(guess) & ~(np.abs(residual[0]) > to_beat) & (step < lattice.digits)
        to_beat, step = np.where(is_trusted, np.abs(residual[0]) / 2, np.inf), step + 1
        target = np.where(is_trusted, guess, _midpoint(low, high, first_high[active]))
        centre = np.where(rises, lattice.below(target), lattice.above(target)).clip(least, most)
        if is_closed.any():
            left = np.flatnonzero(~is_closed)
            active, centre, least, most, rises = active[left], centre[left], least[left], most[left], rises[left]
            nearest, bracket, to_beat = (part.take(left, axis=-1) for part in (nearest, bracket, to_beat))

        indices = _indices_around(centre, least, most, probe.values_per_call(len(active)))
        values = np.where((least <= indices) & (indices <= most), lattice.value(indices), np.nan)
        new = probe.evaluate(test, np.where(rises, values, values[::-1]), which[active])
        bracket = _bracket(np.concatenate([bracket[:, :1], new, bracket[:, 1:]], axis=1))
        trials = np.concatenate([nearest, new], axis=1)
    return answers
