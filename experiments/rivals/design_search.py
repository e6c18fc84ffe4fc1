"""Differential evolution on `evaluate`, as a search for shared designs that uses no gradient and none of their code."""

from collections.abc import Callable
from typing import Any

import numpy as np
import xarray as xr

import pmqkd_jax as pm
from pmqkd_jax.model.formula import Formula
from pmqkd_jax.model.quantities import Ordered, Probabilities

LINK = "link"  # the dimension along which the links of a set lie


def objective_of(name: str, keys: np.ndarray, own: np.ndarray) -> np.ndarray:
    """From the links' rates and their own optima, along the last axis."""
    if name != "relative":
        return keys.mean(axis=-1) if name == "mean" else keys.min(axis=-1)
    ratios = np.where(own > 0, keys / np.where(own > 0, own, 1.0), np.inf).min(axis=-1)
    return np.where(np.isinf(ratios), 0.0, ratios)


def _repaired(formula: Formula, settings: dict[str, np.ndarray], most: dict[str, Any]) -> dict[str, np.ndarray]:
    for name, one in formula.settings.items():
        value = np.rint(settings[name]) if one.whole else settings[name]
        settings[name] = np.clip(value, one.low, most.get(name, one.high * (1 - 1e-12 * (one.ends[1] == ")"))))
    for domain in formula.domains:
        values = np.array([settings[one.name] for one in domain.members])
        if isinstance(domain, Probabilities):
            settings |= zip(domain.names, np.minimum(values / values.sum(axis=0), 1 - 1e-12), strict=True)
        elif isinstance(domain, Ordered):
            settings |= zip(
                domain.names,
                np.minimum.accumulate(values * (1 - 1e-5 * np.arange(len(values)))[:, None, None]),
                strict=True,
            )
    with np.errstate(all="ignore"):
        return formula.with_ties(settings, dict.fromkeys(settings, True))


def _evolved(height: Callable[[np.ndarray], np.ndarray], points: np.ndarray, generations: int) -> np.ndarray:
    """The greatest height in each set. `points` are indexed by coordinate, set and individual."""
    random, heights = np.random.default_rng(0), height(points)
    for generation in range(generations):
        first, second, third = (points[:, :, random.permutation(points.shape[2])] for _ in range(3))
        elite = np.argsort(-heights, axis=1)[:, random.integers(1 + points.shape[2] // 8, size=points.shape[2])]
        base = third if generation < generations / 3 else np.take_along_axis(points, elite[None], axis=2)
        trials = base + random.uniform(0.4, 0.9, heights.shape) * (first - second)
        trials = np.where(random.random(points.shape) < 0.9, trials, points).clip(-60, 5)
        found = height(trials)
        points, heights = np.where(found >= heights, trials, points), np.fmax(found, heights)
    return heights.max(axis=1)


def best_objectives(
    formula: Formula, links: dict[str, Any], objective: str, own: xr.Dataset, generations: int, size: int = 48
) -> np.ndarray:
    """For sets of `links` along the dimensions `set` and `link`. It begins scattered about their `own` optima."""
    own, names = own.transpose("set", LINK), list(formula.settings)
    rates, random = own["key_rate"].values, np.random.default_rng(1)
    parents = np.array([random.choice(np.flatnonzero(row > 0) if row.any() else [0], size) for row in rates])
    centres = np.log([np.take_along_axis(np.nan_to_num(own[name].values, nan=0.3), parents, axis=1) for name in names])
    points = centres + random.normal(size=centres.shape) * np.geomspace(1e-3, 1.5, size)
    caps = {name: one.at_most for name, one in formula.settings.items() if one.at_most}
    most = {
        name: part * own[of].broadcast_like(own["key_rate"]).min(LINK).values[:, None]
        for name, (part, of) in caps.items()
    }

    def height(points: np.ndarray) -> np.ndarray:
        settings = _repaired(formula, dict(zip(names, np.exp(points), strict=True)), most)
        is_valid = np.isfinite(list(settings.values())).all(axis=0)
        given = {name: xr.DataArray(np.where(is_valid, x, np.nan), dims=("set", "try")) for name, x in settings.items()}
        keys = pm.evaluate(**links, **given)["key_rate"].transpose("set", "try", LINK).values
        return objective_of(objective, np.nan_to_num(keys), rates[:, None])

    return _evolved(height, points, generations)
