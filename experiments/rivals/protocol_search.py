"""Searches for the optima of `protocol_models`: Nelder-Mead, restarted, from many starts or from the package's few.

Some of the many are scattered over the link itself. Others are found without loss, and followed out to the link.
"""

from math import exp, inf, log, pi

import numba
import numpy as np

from experiments.rivals import unequal_models
from experiments.rivals.protocol_models import compiled, efficient_bb84, mode_pairing, sns
from pmqkd_jax.protocols.register import PROTOCOLS

_NOTHING_PRIVATE = 1e4
PER_SENDER = 2  # added to the number of a model


@compiled
def _sigmoid(z: float) -> float:
    return 1 / (1 + exp(-min(max(z, -60.0), 30.0)))


@compiled
def settings_at(z: np.ndarray, model: int) -> tuple:
    """One or two coordinates give an asymptotic rate's settings, and five a finite one's."""
    mu = _sigmoid(z[0])
    if len(z) == 2:
        return mu, 0.0, _sigmoid(z[1]), 0.0, _sigmoid(-z[1]), 0.0
    signal, weak = exp(min(z[2], 60.0)), exp(min(z[3], 60.0))
    total, own = 1 + signal + weak, _sigmoid(z[4]) * (pi / 2 if model == 1 else 1.0)
    return mu, mu * (1 - 1e-6) * _sigmoid(z[1]), signal / total, weak / total, 1 / total, own


@compiled
def _cost(z: np.ndarray, link: np.ndarray, model: int) -> float:
    """Negative where there is key, and otherwise ln(leaked/private)."""
    if model == 0:
        private, leaked = efficient_bb84(link, settings_at(z, model))
    elif model == 1:
        private, leaked = sns(link, settings_at(z, model))
    elif model == 2:
        private, leaked = mode_pairing(link, settings_at(z, model))
    elif model == 1 + PER_SENDER:
        private, leaked = unequal_models.sns(link, z)
    else:
        private, leaked = unequal_models.mode_pairing(link, z)
    # The rounding of dark counts must not pass for key.
    if (
        private > leaked
        and leaked >= 0
        and private > 1e-13 * link[1] * (link[4] == inf and model not in (1, 1 + PER_SENDER))
    ):
        return leaked - private
    return log(leaked / private) if 0 < private < leaked else _NOTHING_PRIVATE


@compiled
def descend(z: np.ndarray, link: np.ndarray, model: int, step: float, tolerance: float) -> float:
    """Nelder-Mead from a random simplex at `z`, which is moved to the best vertex."""
    size = len(z)
    vertices = z + step * np.random.standard_normal((size + 1, size))  # noqa: NPY002, as Numba seeds this generator
    vertices[0] = z
    costs = np.array([_cost(vertex, link, model) for vertex in vertices])
    away, first, second = np.empty(size), np.empty(size), np.empty(size)
    for _ in range(1500):
        best, worst = costs.argmin(), costs.argmax()
        if costs[worst] - costs[best] <= tolerance * abs(costs[best]):
            break
        for axis in range(size):
            away[axis] = (vertices[:, axis].sum() - (size + 1) * vertices[worst, axis]) / size
            first[axis] = vertices[worst, axis] + 2 * away[axis]
        new, cost, beaten = first, _cost(first, link, model), 0
        for other in costs:
            beaten += cost < other
        if not 1 < beaten <= size:
            for axis in range(size):
                second[axis] = vertices[worst, axis] + (3.0 if beaten > size else 0.5 + beaten) * away[axis]
            other = _cost(second, link, model)
            if other < min(cost, costs[worst]):
                new, cost = second, other
            elif beaten <= size:
                for index in range(size + 1):
                    for axis in range(size):
                        vertices[index, axis] = (vertices[index, axis] + vertices[best, axis]) / 2
                    costs[index] = _cost(vertices[index], link, model)
                continue
        for axis in range(size):
            vertices[worst, axis] = new[axis]
        costs[worst] = cost
    for axis in range(size):
        z[axis] = vertices[costs.argmin(), axis]
    return costs.min()


@compiled
def _scattered(link: np.ndarray, model: int, tries: int) -> np.ndarray:
    size = (2 if link[4] == inf else 5) if model <= 2 else 4 if link[4] == inf else 8
    points = 2 * np.random.standard_normal((tries, size))  # noqa: NPY002
    return points[np.array([_cost(point, link, model) for point in points]).argmin()].copy()


@compiled
def slow_optimum(link: np.ndarray, model: int, starts: int) -> float:
    np.random.seed(0)  # noqa: NPY002
    best, least = _scattered(link, model, 1), inf
    for start in range(starts):
        nearer = link.copy()
        # The parts of the link's loss, in dB, at which this start is climbed before the link itself.
        parts = np.array([0.0, 0.4, 0.6, 0.75, 0.85, 0.92, 0.96, 0.99])[: 0 if start % 3 else 8]
        nearer[0] = 1.0 if len(parts) else link[0]
        z = _scattered(nearer, model, 10 * 4 ** (start % 4))
        for part in parts:
            nearer[0] = link[0] ** part
            descend(z, nearer, model, 0.3, 1e-3)
        descend(z, link, model, 0.5, 1e-4)
        cost = descend(z, link, model, 0.1, 1e-7)
        if cost < least:
            best, least = z, cost
    for restart in range(24):  # a fresh simplex gets further along a kink
        least = descend(best, link, model, 0.3 ** (1 + restart % 6), 1e-12)
    return max(0.0, -least)


def starts_of(protocol: str) -> np.ndarray:
    """The package's starts for finite rounds, one a row, in the coordinates of `settings_at`."""
    mu, ratio, signal, weak, *own = np.transpose(PROTOCOLS[protocol].formulas[0].starts)
    mu, ratio, signal, own = (part / (1 - part) for part in (mu, ratio, signal, own[0] if own else mu))
    return np.log([mu, ratio, signal / (1 - weak), weak / (1 - weak), own]).T.copy()


@numba.njit(parallel=True)
def quick_optima(links: np.ndarray, model: int, starts: np.ndarray) -> np.ndarray:
    """For each link, a rough descent from every start, and then fresh ones from the best until they gain nothing."""
    rates = np.empty(len(links))
    for index in numba.prange(len(links)):
        points = starts.copy()
        costs = np.array([descend(point, links[index], model, 0.3, 1e-4) for point in points])
        best, least, before = points[costs.argmin()], costs.min(), inf
        while before - least > 1e-6 * abs(least):
            before, least = least, descend(best, links[index], model, 0.1, 1e-8)
        rates[index] = max(0.0, -least)
    return rates
