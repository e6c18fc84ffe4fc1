"""The optimum of many links as a function of one of their parameters, and what is asked of it."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np

from pmqkd_jax.model.arms import arms_of
from pmqkd_jax.model.common import ARM_LOSSES, INVALID, KEY_MARGIN, LINK, NOT_CONVERGED
from pmqkd_jax.model.grid import Floats, Indices, Mask, Points, subset
from pmqkd_jax.studies.optimize import results_for

if TYPE_CHECKING:
    from pmqkd_jax.engine.dispatch import Dispatcher

# The key and what is asked of it, from the results for some links and which links they are.
Test = Callable[[Points, Indices], tuple[Floats, Any]]

# Trials are arrays with these along their first axis, and links along their last. What was not tried is NaN.
# The excess is the key over the level that is asked of it, and passes from 1 on.
VALUE, EXCESS, LEVEL, MARGIN, STATUS = _FIELDS = range(5)

# Key that survives this much more loss has no end. Much further out, rates leave the range of float64.
_MOST_LOSS_DB = 2000.0
_FREE_SEARCHES = 100  # so many fast searches add little to the fixed cost of a call
_MOST_AT_ONCE = 33


def has_key(results: Points, which: Indices) -> tuple[Floats, Any]:
    return results["key_rate"], 0.0


def beats(bound: str) -> Test:
    return lambda results, which: (results["key_rate"], results[bound])


def untried(values: Floats) -> Floats:
    trials = np.full((len(_FIELDS), *values.shape), np.nan)
    trials[VALUE] = values
    return trials


def passes(trials: Floats) -> Mask:
    return trials[EXCESS] >= 1


class Probe:
    """Tries values of the parameter `name`, and keeps what the answers' statuses and results need."""

    def __init__(self, dispatcher: Dispatcher, points: Points, count: int, name: str) -> None:
        self._dispatcher, self.request, self.points, self.name = dispatcher, dispatcher.request, points, name
        self.parameter = self.request.variants.parameters[name]
        self.everyone = np.arange(count)
        self.failed = np.zeros(count, bool)  # the answer may be wrong, since a search did not converge
        self._defined = np.zeros(count, bool)  # some value has given a rate
        self._passed: list[tuple[Indices, Floats, Points]] = []

    def column(self, name: str, default: float = np.nan) -> Floats:
        """An input, which is absent if `best` chooses it or it follows from what is sought."""
        return np.broadcast_to(self.points.get(name, default), len(self.everyone))

    def at_once(self, count: int) -> int:
        """How many values to try in one call for each of `count` links.

        More than one only where that cannot change the answer. A user's rate may cross a level several times, and the
        precision of `solve` comes close to the noise of an optimum.
        """
        request = self.request
        if not request.study.finds_reach or not request.variants.are_built_in:
            return 1
        return min(max(_FREE_SEARCHES // (request.cost * max(count, 1)), 1), _MOST_AT_ONCE)

    def tried(self, test: Test, values: Floats, which: Indices) -> Floats:
        """The trials of those `values` that are not NaN, whose last axis runs over the links `which`."""
        trials, places = untried(values), np.flatnonzero(~np.isnan(values))
        if not len(places):
            return trials
        values, which = values.ravel()[places], which[places % len(which)]
        results = results_for(self._dispatcher, subset(self.points, which) | {self.name: values}, len(which))
        self._defined[which[results["status"] != INVALID]] = True
        key, level = test(results, which)
        with np.errstate(all="ignore"):  # any key at all passes a level of 0, and none passes any
            excess = np.where(key > 0, key / level, 0.0)
        for field, found in (
            (EXCESS, excess),
            (LEVEL, level),
            (MARGIN, results[KEY_MARGIN]),
            (STATUS, results["status"]),
        ):
            trials[field].reshape(-1)[places] = found
        passed = np.flatnonzero(excess >= 1)
        self._passed.append((which[passed], values[passed], subset(results, passed)))
        return trials

    def doubt(self, trials: Floats, which: Indices) -> None:
        """An answer rests on `trials`. A search that fell short found a true rate, so only a failed test counts."""
        is_doubtful = (trials[STATUS] == NOT_CONVERGED) & ~passes(trials)
        self.failed[np.broadcast_to(which, is_doubtful.shape)[is_doubtful]] = True

    def results_at(self, values: Floats) -> Points:
        """What `optimize` gave at each link's value, if that has passed a test; and NaN if not."""
        found = {name: np.full(len(values), np.nan) for name in self._passed[0][2]}
        for which, passed, results in self._passed:
            if len(places := np.flatnonzero(values[which] == passed)):
                for name, column in found.items():
                    column[which[places]] = results[name][places]
        return found

    def status(self, if_sound: Any) -> Any:
        return np.select([~self._defined, self.failed], [INVALID, NOT_CONVERGED], if_sound)

    def _with_loss(self, loss_db: Any) -> Floats:
        if LINK[self.name].units == "dB":
            return loss_db
        defaults = {name: np.array(LINK[name].default) for name in ["attenuation_db_per_km"]}
        at_one, at_zero = (arms_of(defaults | self.points | {self.name: np.array(x)}) for x in (1.0, 0.0))
        slope = np.nan_to_num(sum(at_one[name] - at_zero[name] for name in ARM_LOSSES), nan=1.0)
        return np.where(slope > 1e-300, loss_db / np.maximum(slope, 1e-300), 1.0)

    def horizons(self) -> Floats:
        """Two lengths, losses or attenuations: where the key should have ended, and past which nothing changes."""
        # Key needs more light than dark counts on each arm, and at least a tenth of a click in all.
        least_light = np.maximum(np.maximum(self.column("dark_count", 0), 0.1 / self.column("rounds", np.inf)), 1e-300)
        expected = np.minimum(-20 * np.log10(least_light), _MOST_LOSS_DB)
        return self._with_loss(np.stack([expected, np.full_like(expected, _MOST_LOSS_DB)]))
