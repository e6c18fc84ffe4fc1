"""Evaluates the optimised rate of many links as a function of one parameter, and compares it with a level."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING

import numpy as np

from pmqkd_jax.model.arms import arms_of
from pmqkd_jax.model.common import ARM_LOSSES, INVALID, KEY_MARGIN, LINK, NOT_CONVERGED
from pmqkd_jax.model.grid import Floats, Indices, Mask, Points, subset
from pmqkd_jax.studies.optimize import results_for
from pmqkd_jax.studies.shared import of_designs

if TYPE_CHECKING:
    from pmqkd_jax.engine.dispatch import Dispatcher

# Maps the results of some links, and their indices, to the key and the level that it must reach.
Test = Callable[[Points, Indices], tuple[Floats, Floats | float]]

# A trial is one evaluation at one value of the parameter. Arrays of trials have these fields along their first axis,
# and links along their last; fields that were not evaluated are NaN. RATIO is the key divided by the level, and a trial
# passes if it is at least 1.
VALUE, RATIO, LEVEL, MARGIN, STATUS = _FIELDS = range(5)

# Key that survives this much added loss counts as unlimited. Far beyond it, rates underflow in float64.
_MOST_LOSS_DB = 2000.0
_MOST_VALUES_PER_CALL = 33


def has_key(results: Points, which: Indices) -> tuple[Floats, Floats | float]:
    return results["key_rate"], 0.0


def beats(bound: str) -> Test:
    """The test that the rate reaches the result named `bound`."""
    return lambda results, which: (results["key_rate"], results[bound])


def empty_trials(values: Floats) -> Floats:
    trials = np.full((len(_FIELDS), *values.shape), np.nan)
    trials[VALUE] = values
    return trials


def passes(trials: Floats) -> Mask:
    return trials[RATIO] >= 1


def _trials_from(test: Test, values: Floats, results: Points, which: Indices) -> Floats:
    trials, (key, level) = empty_trials(values), test(results, which)
    with np.errstate(all="ignore"):  # any positive key passes a level of 0, and zero key passes no level
        trials[RATIO] = np.where(key > 0, key / level, 0.0)
    trials[LEVEL], trials[MARGIN], trials[STATUS] = level, results[KEY_MARGIN], results["status"]
    return trials


class Probe:
    """Optimises links at trial values of the parameter `name`, and records the statuses and the passing results."""

    def __init__(self, dispatcher: Dispatcher, points: Points, count: int, name: str) -> None:
        self._dispatcher, self.request, self.points, self.name = dispatcher, dispatcher.request, points, name
        self.parameter = self.request.variants.parameters[name]
        self.all_links = np.arange(count)
        self.failed = np.zeros(count, bool)  # the answer may be wrong, since a search did not converge
        self._defined = np.zeros(count, bool)  # the rate was defined at some trial value
        self._passed: list[tuple[Indices, Floats, Points]] = []

    def column(self, name: str, default: float = np.nan) -> Floats:
        """An input for every link. It is `default` if `best` chooses it, or if it depends on the unknown."""
        return np.broadcast_to(self.points.get(name, default), len(self.all_links))

    def values_per_call(self, count: int) -> int:
        """How many values to try in one call for each of `count` links.

        More than one only where that cannot change the answer. A user's rate may cross a level several times, and the
        precision of `solve` comes close to the noise of an optimum.
        """
        request = self.request
        if not request.study.finds_reach or not request.variants.are_built_in:
            return 1
        return min(
            max(self._dispatcher.engine.spare_searches // (request.cost * max(count, 1)), 1), _MOST_VALUES_PER_CALL
        )

    @property
    def has_one_peak(self) -> bool:
        """Whether the rate over a linear bound is known to have one maximum. The best of several rates need not."""
        request = self.request
        return request.variants.are_built_in and request.argmax.candidates.count == 1 and not request.sharing.dims

    def _optimised(self, which: Indices, values: Floats) -> Points:
        return results_for(self._dispatcher, subset(self.points, which) | {self.name: values}, len(which))

    def evaluate(self, test: Test, values: Floats, which: Indices) -> Floats:
        """Run the trials at those `values` that are not NaN. Their last axis runs over the links `which`."""
        trials, places = empty_trials(values), np.flatnonzero(~np.isnan(values))
        if not len(places):
            return trials
        values, which = values.ravel()[places], which[places % len(which)]
        results = self._optimised(which, values)
        self._defined[which[results["status"] != INVALID]] = True
        tried = _trials_from(test, values, results, which)
        trials.reshape(len(_FIELDS), -1)[:, places] = tried
        passed = np.flatnonzero(passes(tried))
        self._passed.append((which[passed], values[passed], subset(results, passed)))
        return trials

    def recall(self, test: Test, values: Floats) -> Floats:
        """A trial for each link, from the results of one that has passed any test at that value; NaN where none has."""
        results = self.results_at(values)
        trials = _trials_from(test, values, results, self.all_links)
        trials[RATIO:, np.isnan(results["status"])] = np.nan
        return trials

    def flag_unconverged(self, trials: Floats, which: Indices) -> None:
        """Mark links as failed if their answer depends on an unconverged one of `trials`.

        An unconverged search still gives an achievable rate, so only trials that did not pass are in doubt.
        """
        is_doubtful = (trials[STATUS] == NOT_CONVERGED) & ~passes(trials)
        self.failed[np.broadcast_to(which, is_doubtful.shape)[is_doubtful]] = True

    def results_at(self, values: Floats) -> Points:
        """What `optimize` gave at each link's value, if that has passed a test; and NaN if not."""
        found = {name: np.full(len(values), np.nan) for name in self._passed[0][2]}
        for which, passed, results in self._passed:
            places = np.flatnonzero(values[which] == passed)
            if len(places):
                for name, column in found.items():
                    column[which[places]] = results[name][places]
        return found

    def status(self, otherwise: np.ndarray) -> np.ndarray:
        """Each link's status code: `otherwise`, unless it is invalid or has failed."""
        return np.select([~self._defined, self.failed], [INVALID, NOT_CONVERGED], otherwise)

    def _value_for_loss(self, loss_db: Floats) -> Floats:
        """The values of the parameter that add `loss_db` to the link."""
        if LINK[self.name].units == "dB":
            return loss_db
        defaults = {"attenuation_db_per_km": np.array(LINK["attenuation_db_per_km"].default)}
        at_one, at_zero = (arms_of(defaults | self.points | {self.name: np.array(x)}) for x in (1.0, 0.0))
        slope = np.nan_to_num(sum(at_one[name] - at_zero[name] for name in ARM_LOSSES), nan=1.0)
        return np.where(slope > 1e-300, loss_db / np.maximum(slope, 1e-300), 1.0)

    def upper_ends(self) -> Floats:
        """Two upper ends for a parameter that adds loss: where the key should have ended, and the largest to try."""
        # Key needs more light than dark counts on each arm, and at least a tenth of a click in all.
        least_light = np.maximum(np.maximum(self.column("dark_count", 0), 0.1 / self.column("rounds", np.inf)), 1e-300)
        expected = np.minimum(-20 * np.log10(least_light), _MOST_LOSS_DB)
        return self._value_for_loss(np.stack([expected, np.full_like(expected, _MOST_LOSS_DB)]))


class SharedProbe(Probe):
    """Its links are designs. The greatest of each input among a design's links sets the range that is searched."""

    def __init__(self, dispatcher: Dispatcher, points: Points, count: int, name: str) -> None:
        self._size = size = dispatcher.request.sharing.size
        self._members = {key: values.reshape(-1, size) if values.ndim else values for key, values in points.items()}
        numbers = {key: values for key, values in self._members.items() if values.dtype.kind != "U"}
        greatest = {key: np.fmax.reduce(values, axis=1) if values.ndim else values for key, values in numbers.items()}
        super().__init__(dispatcher, greatest, count // size, name)

    def of_links(self, which: Indices, values: Floats) -> Points:
        """The results of all links of the designs `which`, each at its value."""
        points = {key: x.ravel() if x.ndim else x for key, x in subset(self._members, which).items()}
        return results_for(self._dispatcher, points | {self.name: values.repeat(self._size)}, len(which) * self._size)

    def _optimised(self, which: Indices, values: Floats) -> Points:
        return of_designs(self.request, self.of_links(which, values))
