"""Finds the maximum of the likelihood for each block, and upper limits from its profile."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import Any

import jax
import numpy as np

from pmqkd_jax.lab.experiment import Sample, nearest_wholes
from pmqkd_jax.lab.fitting.kernels import Block, Climbs, Scan, Slopes, SlopesAt
from pmqkd_jax.lab.fitting.statistics import information
from pmqkd_jax.lab.kernels import ForEachBlock, over_blocks
from pmqkd_jax.model.grid import Floats, Indices, Mask
from pmqkd_jax.model.quantities import Quantity
from pmqkd_jax.objectives.likelihood import Observed
from pmqkd_jax.physics.rate import Fields
from pmqkd_jax.search.trust_region import Start

_GRID_POINTS = 32
_EVEN_RANGES = {"dB": (0.5, 155.5), "km": (2.5, 777.5), "dB/km": (0.02, 0.64), "deg": (-180.0, 168.75)}
_POOR_FIT = 3.0  # a greater deviance for each count has the search start again, from other values of the loss
_RESTART_STRIDE = 4
_MOST_RESTARTS = 40
_AT_THE_END = 1e-6  # standard errors
# What a full step may still gain in the logarithm of the likelihood: to end the search, and to count as converged.
_GOAL, _ENOUGH = 1e-6, 1e-3
# An upper limit is where the likelihood has fallen to this part. For a count of 0 that is the exact 95% limit.
_LIMIT_LIKELIHOOD = 0.05
_LIMIT_STEPS = 8


def _grid(quantity: Quantity, start: float) -> Floats:
    """The values that the scan tries: evenly spaced losses and phases, and otherwise over thirteen decades."""
    low, high = quantity.low, quantity.high
    if quantity.units in _EVEN_RANGES:
        return np.linspace(*_EVEN_RANGES[quantity.units], _GRID_POINTS).clip(low, high)
    if not math.isfinite(low):
        return np.minimum(start + max(abs(start), 1.0) * np.sinh(np.linspace(-5, 5, _GRID_POINTS)), high)
    span = high - low if math.isfinite(high) else 1e6 * max(start - low, 1.0)
    return low + span * np.geomspace(1e-13, 0.9, _GRID_POINTS)


class Likelihood:
    """Its arrays have a row for each block, and a column for each free parameter."""

    def __init__(self, sample: Sample, link: Mapping[str, float], free: Sequence[Quantity], start: Floats) -> None:
        is_known = ~np.isnan(sample.seen)
        is_random = is_known & [count.name not in sample.conditions for count in sample.counts]
        self.observed = Observed(sample.seen, nearest_wholes(sample.counts, is_known), is_random, sample.rounds)  # type: ignore[arg-type]
        self._blocks, self._link = Block(self.observed, Fields(sample.settings)), Fields(link)
        self._model, self._start = (sample.model, tuple(one.name for one in free)), start
        self._grid = np.array([_grid(one, value) for one, value in zip(free, start, strict=True)])
        self._is_restarted = [one.units == free[0].units and (one is free[0] or one.units != "1") for one in free]
        low, high = np.array([(one.low, one.high) for one in free]).T
        inset = 1e-15 * np.ptp(self._grid, axis=1)  # from an end that is no valid value
        self.low = low + inset * [one.ends[0] == "(" for one in free]
        self.high = high - inset * [one.ends[1] == ")" for one in free]

    def _some(self, which: Indices) -> Any:
        return jax.tree.map(lambda values: values[which], self._blocks)

    def slopes(self, values: Floats, which: Indices) -> Any:
        return over_blocks(ForEachBlock(SlopesAt(*self._model), 8), (self._some(which), values), self._link)

    def maximum(self) -> tuple[Floats, Mask]:
        """The best values, and whether the search converged."""
        every = np.arange(len(self.observed.rounds))
        own = (self._blocks, np.tile(self._start, (len(every), 1)))
        scanned = over_blocks(ForEachBlock(Scan(*self._model), 1), own, (self._link, self._grid))
        none = np.zeros(len(self._start), bool)
        values, converged, deviances = self._climbed(scanned, every, none)
        # The likelihood can have several maxima: with a pairing gap, a bright link makes as few pairs as a dim one.
        poor = np.flatnonzero(~converged | ~(deviances < _POOR_FIT * np.sum(self.observed.is_random, axis=1)))
        for column in self._grid.T[1::_RESTART_STRIDE] if len(poor) else ():
            again, is_done, reached = self._climbed(np.where(self._is_restarted, column, values[poor]), poor, none)
            is_better = np.nan_to_num(deviances[poor], nan=np.inf) - reached > _ENOUGH * (converged[poor] | ~is_done)
            better = poor[is_better]
            values[better], converged[better], deviances[better] = (x[is_better] for x in (again, is_done, reached))
        return values, converged

    def _climbed(self, values: Floats, which: Indices, is_held: Mask) -> tuple[Floats, Mask, Floats]:
        """The maximum from `values`, whether it was reached, and its deviance.

        The counts fix one parameter to 1e-7 and another to a half, so each climb starts from the Fisher information.
        """
        values, gains, deviances = values.copy(), np.full(len(which), np.inf), np.zeros(len(which))
        active = np.arange(len(which))
        for restart in range(_MOST_RESTARTS + 1):
            slopes = self.slopes(values[active], which[active])
            unit, start, gains[active] = self._start_at(values[active], slopes, is_held)
            deviances[active] = slopes.outcomes.deviances.sum(axis=1)
            going = gains[active] > _GOAL + 1e-13 * deviances[active]
            if restart == _MOST_RESTARTS or not going.any():
                break
            active, unit, start = active[going], unit[going], Start._make(np.asarray(x)[going] for x in start)
            own = ((self._some(which[active]), values[active], unit), start)
            steps = over_blocks(Climbs(*self._model), own, self._link)
            values[active] = np.clip(values[active] + unit * steps, self.low, self.high)
        return values, gains <= _ENOUGH + 1e-9 * deviances, deviances

    def _start_at(self, values: Floats, slopes: Slopes, is_held: Mask) -> tuple[Floats, Start, Floats]:
        """The units in which a climb measures its steps, its start, and what a full step would gain."""
        fisher, gradient = information(slopes), np.asarray(slopes.gradient)
        error = 1 / np.sqrt(np.diagonal(fisher, axis1=1, axis2=2) + 1e-300)
        step = np.diff(self._grid).max(axis=1)
        # No longer than a step of the scan, nor than the way to the lower end, unless that is within the error.
        unit = np.minimum(np.maximum(values - self.low, error), step)
        low, high = (self.low - values) / unit, (self.high - values) / unit
        is_held = is_held | (np.where(gradient > 0, high, -low) * unit < _AT_THE_END * np.minimum(error, step))
        stretch = np.where(is_held, 0.0, unit)
        curvature = fisher * stretch[:, :, None] * stretch[:, None, :]
        # A ridge keeps the steps short in any direction that the counts do not fix.
        curvature += np.eye(len(step)) * (0.01 + 1e-12 * curvature)
        size = np.sqrt(np.diagonal(curvature, axis1=1, axis2=2))
        sizes = size[:, :, None] * size[:, None, :]
        inverse = np.linalg.inv(curvature / sizes) / sizes * ~(is_held[:, :, None] | is_held[:, None, :])
        gain = np.einsum("bi,bij,bj->b", gradient * stretch, inverse, gradient * stretch) / 2
        return unit, Start._make((0 * values, inverse, *np.where(is_held, 0.0, [low, high]))), gain

    def upper_limits(self, best: Floats, deviances: Floats, errors: Floats, wanted: Mask) -> Floats:
        """Where the likelihood has fallen to 5% with the other parameters fitted anew; NaN unless `wanted`."""
        limits, goal = np.full(best.shape, np.nan), -2 * math.log(_LIMIT_LIKELIHOOD)
        for index in np.flatnonzero(wanted.any(axis=0)):
            which, is_held = np.flatnonzero(wanted[:, index]), np.arange(best.shape[1]) == index
            values, distance = best[which], math.sqrt(goal) * errors[which, index]
            for _ in range(_LIMIT_STEPS):
                distance = np.minimum(distance, self.high[index] - best[which, index])
                values[:, index] = best[which, index] + distance
                values, _, reached = self._climbed(values, which, is_held)
                # The deviance rises as a power of the distance from 1 to 2, so this leaves a third of the miss at most.
                rise = np.nan_to_num(reached - deviances[which], nan=np.inf)
                distance *= (goal / np.clip(rise, goal / 100, goal * 100)) ** (2 / 3)
            limits[which, index] = np.minimum(best[which, index] + distance, self.high[index])
        return limits
