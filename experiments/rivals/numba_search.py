"""The search of `scipy_search.quick_optimum`, compiled by Numba and run on every core."""

from collections.abc import Callable
from types import ModuleType

import numba
import numpy as np
from numba.extending import register_jitable
from numba.np.unsafe.ndarray import to_fixed_tuple

from experiments.rivals import bright_model, scalar_model
from experiments.rivals.scalar_model import DISCRETE, NO_KEY, is_plausible, rate_of
from experiments.rivals.scipy_search import COST_TOLERANCE, FIRST_STEP, STEP_TOLERANCE, Cost

_FAST = {"fastmath": {"contract", "arcp", "afn", "nsz", "reassoc"}, "error_model": "numpy"}
for _name in ("entropy", "sigmoid", "expected", "cost_of", "is_plausible", "rate_of"):
    register_jitable(**_FAST)(getattr(scalar_model, _name))
for _function in (scalar_model.single_photon_part, bright_model.single_photon_part, bright_model.gain_of):
    register_jitable(**_FAST)(_function)
for _module in (scalar_model, bright_model):
    register_jitable(**_FAST)(_module.cost)
    register_jitable(**_FAST)(_module.first_guess)


@numba.njit(**_FAST)
def _move(trial: np.ndarray, centre: np.ndarray, worst: np.ndarray, stretch: float) -> None:
    for axis in range(len(trial)):
        trial[axis] = centre[axis] + stretch * (centre[axis] - worst[axis])


@numba.njit(**_FAST)
def descend(cost: Cost, point: np.ndarray, link: tuple, model: int, groups: int, tolerance: float) -> float:
    """Nelder-Mead from `point`, which is moved to the best vertex. Nothing is allocated inside the loop."""
    size = len(point)
    vertices, costs = np.empty((size + 1, size)), np.empty(size + 1)
    centre, reflected, trial = np.empty(size), np.empty(size), np.empty(size)
    for index in range(size + 1):
        vertices[index] = point
        if index:
            vertices[index, index - 1] += FIRST_STEP
        costs[index] = cost(vertices[index], link, model, groups)
    for _ in range(2500):
        best, worst, second = costs.argmin(), costs.argmax(), -np.inf
        close = size > 1 or abs(vertices[0, 0] - vertices[1, 0]) < STEP_TOLERANCE / 25
        if costs[worst] - costs[best] <= tolerance and close:
            break
        centre[:] = 0.0
        for index in range(size + 1):
            if index != worst:
                second = max(second, costs[index])
                for axis in range(size):
                    centre[axis] += vertices[index, axis] / size
        _move(reflected, centre, vertices[worst], 1.0)
        new_point, new_cost = reflected, cost(reflected, link, model, groups)
        if new_cost < costs[best] or new_cost >= second:
            stretch = 2.0 if new_cost < costs[best] else 0.5 if new_cost < costs[worst] else -0.5
            _move(trial, centre, vertices[worst], stretch)
            trial_cost = cost(trial, link, model, groups)
            if trial_cost < min(new_cost, costs[worst]):
                new_point, new_cost = trial, trial_cost
            elif stretch < 1:
                for index in range(size + 1):
                    if index != best:
                        _move(vertices[index], vertices[best], vertices[index], -0.5)
                        costs[index] = cost(vertices[index], link, model, groups)
                continue
        for axis in range(size):
            vertices[worst, axis] = new_point[axis]
        costs[worst] = new_cost
    point[:] = vertices[costs.argmin()]
    return costs.min()


def _quick_optima(module: ModuleType, size: int, restarted: int) -> Callable[[np.ndarray, np.ndarray], np.ndarray]:
    """For links of `size` numbers. In the model `restarted`, the best count is searched again while that gains."""
    cost, first_guess = module.cost, module.first_guess

    @numba.njit(parallel=True, **_FAST)
    def quick_optima(links: np.ndarray, models: np.ndarray) -> np.ndarray:
        """The optimised rate for each row of `links`, which are as the module's `prepared` gives them."""
        rates = np.empty(len(links))
        for index in numba.prange(len(links)):
            link = to_fixed_tuple(links[index], size)
            best, point, groups = 1e300, np.array(first_guess(link, models[index])), 1
            found = point
            while is_plausible(link, groups):
                least = descend(cost, point, link, models[index], groups, COST_TOLERANCE)
                if least > best:
                    break
                best, groups, found = least, groups + 2, point.copy()
            while models[index] == restarted and best < NO_KEY / 2:
                before, best = best, descend(cost, found, link, models[index], groups - 2, COST_TOLERANCE)
                if before - best < COST_TOLERANCE:
                    break
            rates[index] = rate_of(best)
        return rates

    return quick_optima


quick_optima = _quick_optima(scalar_model, 9, restarted=-1)
quick_bright_optima = _quick_optima(bright_model, 15, restarted=DISCRETE)


@numba.njit(**_FAST)
def descend_bright(
    start: np.ndarray, link: tuple, model: int, groups: int, tolerance: float
) -> tuple[float, np.ndarray]:
    """A compiled replacement for `scipy_search.descend` on the cost of `pm_bright`."""
    point = start.copy()
    return descend(bright_model.cost, point, link, model, groups, tolerance), point
