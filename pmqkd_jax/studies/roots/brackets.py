"""Narrows the gap between a value that passes a test and one that fails it, for many links at once.

Only values on a lattice are tried: the floats with just enough binary digits for the precision. The gap is closed when
none is left in it, so the answer does not depend on the way there.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from pmqkd_jax.inputs.unknowns import power_of
from pmqkd_jax.model.grid import Floats, Indices
from pmqkd_jax.studies.roots.estimates import estimate, heights
from pmqkd_jax.studies.roots.probe import EXCESS, VALUE, Probe, Test, passes

_NEXT_TO_ZERO = 1e-280


class Lattice:
    """The bits of a float that is not negative, read as an integer, rise with it."""

    def __init__(self, precision: float) -> None:
        self.digits = math.ceil(-math.log2(precision))
        self._dropped = np.finfo(float).nmant - self.digits

    def below(self, values: Floats) -> Any:
        return np.abs(values).view(np.int64) >> self._dropped

    def above(self, values: Floats) -> Any:
        return -(-np.abs(values).view(np.int64) >> self._dropped)

    def nearest(self, values: Floats) -> Any:
        return (np.abs(values).view(np.int64) + (1 << self._dropped - 1)) >> self._dropped

    def value(self, index: Any) -> Floats:
        return (index << self._dropped).view(float)


def picked(trials: Floats, rows: Indices) -> Floats:
    """Each link's own `rows` of its trials."""
    count = trials.shape[-1]
    return trials.reshape(len(trials), -1).take(rows * count + np.arange(count), axis=1)


def _ends(trials: Floats) -> Floats:
    """Of trials in order from one that passes: the first that fails, and the last that was made before it."""
    passed, rows = passes(trials), np.arange(trials.shape[1])[:, None]
    outside = np.where(trials[EXCESS] < 1, rows, rows[-1]).min(axis=0)
    return picked(trials, np.stack([(rows * (passed & (rows < outside))).max(axis=0), outside]))


def _middle(low: Floats, high: Floats, first_high: Floats) -> Floats:
    """In the logarithm, since the answer may lie in any decade. Zero has none, and is approached in growing strides."""
    return np.where(low > 0, np.sqrt(low) * np.sqrt(high), high * np.maximum(high / first_high / 2, 1e-16))


def _ladder(centre: Any, least: Any, most: Any, size: int) -> Any:
    """Indices in rising order, close together at `centre` and ever further apart towards both ends."""
    rungs = (size - 1) // 2
    powers = np.arange(rungs)[:, None] / max(rungs, 1)
    down, up = (np.maximum(room, 1) ** powers + np.arange(rungs)[:, None] for room in (centre - least, most - centre))
    return np.concatenate([centre - down[::-1].astype(np.int64), centre[None], centre + up.astype(np.int64)])


def narrowed(probe: Probe, test: Test, trials: Floats, which: Indices, precision: float) -> Floats:
    """The last value that passes `test`, from `trials` of the links `which` that begin by passing and then fail."""
    lattice, answers = Lattice(precision), np.empty(len(which))
    places: Any = np.arange(len(which))  # of the links that are still open
    ends = _ends(trials)
    first_high, step = ends[VALUE].max(axis=0), 0
    to_beat: Any = np.full(len(which), np.inf)
    while True:
        low, high = ends[VALUE].min(axis=0), ends[VALUE].max(axis=0)
        least, most = lattice.below(low) + 1, lattice.above(high) - 1
        if (is_closed := (least > most) | (high <= _NEXT_TO_ZERO)).any():
            answers[places[is_closed]] = ends[VALUE, 0, is_closed]
            probe.doubt(ends[:, 1, is_closed], which[places[is_closed]])
            state, left = (places, trials, ends, to_beat, low, high, least, most), np.flatnonzero(~is_closed)
            places, trials, ends, to_beat, low, high, least, most = (part.take(left, axis=-1) for part in state)
        if not len(places):
            return answers
        height = heights(trials, ends[:, 0])
        rows = np.argsort(np.abs(height), axis=0)[:3]
        nearest, height = picked(trials, rows), picked(height[None], rows)[0]
        guess = estimate(nearest, height, ends, power_of(probe.parameter))
        # An estimate that did little good is followed by a halving. So are all after as many steps as halving needs.
        is_trusted = ~np.isnan(guess) & ~(np.abs(height[0]) > to_beat) & (step < lattice.digits)
        to_beat, step = np.where(is_trusted, np.abs(height[0]) / 2, np.inf), step + 1
        centre = lattice.nearest(np.where(is_trusted, guess, _middle(low, high, first_high[places]))).clip(least, most)
        indices = _ladder(centre, least, most, probe.at_once(len(places)))
        values = np.where((least <= indices) & (indices <= most), lattice.value(indices), np.nan)
        new = probe.tried(test, np.where(ends[VALUE, 0] == low, values, values[::-1]), which[places])
        ends = _ends(np.concatenate([ends[:, :1], new, ends[:, 1:]], axis=1))
        trials = np.concatenate([nearest, new], axis=1)
