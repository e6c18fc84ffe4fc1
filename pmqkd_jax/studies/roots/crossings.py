"""Where the optimised rate crosses a level as one link parameter changes, for many links at once."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from pmqkd_jax.inputs.unknowns import PEAKED, guesses_of
from pmqkd_jax.model.common import INVALID
from pmqkd_jax.model.grid import Floats, Mask
from pmqkd_jax.studies.roots.brackets import Lattice, narrowed
from pmqkd_jax.studies.roots.probe import EXCESS, STATUS, VALUE, Probe, Test, beats, has_key, passes, untried
from pmqkd_jax.studies.roots.scans import passing_range

_STEPS_INSIDE = (1e-40, 1e-12, 1e-6, 1e-3, 0.03, 0.3)  # parts of a range
_USUAL_REACH = (0.5, 0.65)  # of the loss at which the key must have ended
_MOST_USUAL_LOSS = 0.1  # of the loss that is taken for endless


class Crossing(NamedTuple):
    value: Floats  # the last that passes; NaN if all do, or none
    at_first: Mask  # whether each end passes
    at_second: Mask
    second: Floats


def _move_inside(probe: Probe, test: Test, end: Floats, other: Floats) -> None:
    """Where the rate is NaN in the trial of an `end` of the range, as 0·ln 0 is, one close to it takes its place."""
    start = end[VALUE].copy()
    for part in _STEPS_INSIDE:
        which = np.flatnonzero(end[STATUS] == INVALID)
        end[:, which] = probe.tried(test, (start + part * (other - start))[which], which)


def _opening(probe: Probe, test: Test, ends: tuple[Any, Any], precision: float) -> Floats:
    """Trials in order: of the first end, of guesses, and of the second end unless a guess has made that needless."""
    everyone, lattice = probe.everyone, Lattice(precision)
    first, furthest = np.full(len(everyone), ends[0], float), None
    if ends[1] is None:
        second, furthest = probe.horizons()
        size = probe.at_once(len(everyone))
        parts = np.array(_USUAL_REACH) if size == 1 else np.linspace(0, 1, size + 1)[1:]
        guesses = parts[:, None] * np.minimum(second, _MOST_USUAL_LOSS * furthest)
    else:
        second = np.full(len(everyone), ends[1], float)
        guesses = np.array(guesses_of(probe.parameter))[:, None]
    guesses = lattice.value(lattice.below(guesses))
    guesses = np.where((np.minimum(first, second) < guesses) & (guesses < np.maximum(first, second)), guesses, np.nan)
    trials = untried(np.concatenate([first[None], guesses, second[None]]))

    def make(rows: slice, wanted: Any) -> None:
        trials[EXCESS:, rows] = probe.tried(test, np.where(wanted, trials[VALUE, rows], np.nan), everyone)[EXCESS:]

    def is_bracketed() -> Mask:
        guessed = trials[:, 1:-1]
        guessed[EXCESS:, guessed[STATUS] == INVALID] = np.nan
        return passes(trials[:, 0]) & (guessed[EXCESS] < 1).any(axis=0)

    together = len(guesses) if len(guesses) > 2 else 0
    make(slice(1 + together), True)
    _move_inside(probe, test, trials[:, 0], second)
    for row in range(1 + together, 1 + len(guesses)):
        make(slice(row, row + 1), ~is_bracketed() & passes(trials[:, 0]))
    make(slice(-1, None), ~is_bracketed())
    last = trials[:, -1]
    if furthest is not None:  # a user's rate need not know where the key should end
        which = np.flatnonzero((last[EXCESS] > 0) & (furthest > second))
        last[:, which] = probe.tried(test, furthest[which], which)
    _move_inside(probe, test, last, first)
    return trials


def crossing(probe: Probe, test: Test, ends: tuple[Any, Any], precision: float) -> Crossing:
    """Where `test` turns between two `ends`. The second is None for a parameter that adds loss."""
    trials = _opening(probe, test, ends, precision)
    at_first, at_second = passes(trials[:, 0]), passes(trials[:, -1])
    value, which = np.full(len(at_first), np.nan), np.flatnonzero(at_first != at_second)
    value[which] = narrowed(probe, test, np.where(at_first, trials, trials[:, ::-1])[..., which], which, precision)
    neither = ~at_first & ~at_second
    probe.doubt(trials[:, [0, -1]][..., neither], probe.everyone[neither])
    first, second = trials[VALUE, [0, -1]]
    if probe.name in PEAKED:  # the crossing that a monotonic key would have too
        value = np.fmin(value, passing_range(probe, test, first, np.where(neither, second, np.nan), precision)[1])
    return Crossing(value, at_first, at_second, second)


def edge_of_key(probe: Probe, precision: float) -> tuple[Floats, Floats]:
    """The greatest distance or loss with key, and the greatest at which key was found.

    The first is NaN if there is none, and inf if there is still some far out.
    """
    edge, near, far, horizon = crossing(probe, has_key, (0.0, None), precision)
    edge = np.where(far & ~near, horizon if probe.name in PEAKED else np.nan, edge)
    return np.where(near & far, np.inf, edge), np.where(near & far, horizon, edge)


def above_bound(probe: Probe, bound: str, edge: Floats, end: Floats, precision: float) -> tuple[Floats, Floats]:
    """The least and the greatest distance or loss at which the rate passes a linear bound, given the `edge_of_key`."""
    lower, upper = passing_range(probe, beats(bound), np.zeros(len(end)), end, precision, under_loss=True)
    return lower, np.where(np.isinf(edge) & (upper == end), np.inf, upper)
