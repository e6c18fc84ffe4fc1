"""A search that uses no gradient and none of the optimiser: clouds of settings that shrink onto their best."""

import numpy as np
import pandas as pd
import xarray as xr

import pmqkd_jax as pm

_RANGES = {"mu": (1e-3, 1.0), "nu": (1e-5, 0.5), "p_weak": (1e-4, 0.9), "p_vacuum": (1e-6, 0.9)}
_RANGES |= {"alice_share": (1e-4, 1 - 1e-4), "tilt": (1e-10, 1.0)}


def _valid(settings, limits):
    """Which draws are allowed, and all draws made harmless enough for `evaluate`."""
    if "nu" not in settings:
        return True, settings
    low, high = limits.get("p_signal", (1e-6, 1.0))
    rest = np.clip(settings["p_weak"] + settings["p_vacuum"], 1 - high, 1 - low)
    fixed = limits.get("p_weak", (0, 1))[0] == limits.get("p_weak", (0, 1))[1]
    moved, other = ("p_vacuum", "p_weak") if fixed else ("p_weak", "p_vacuum")
    settings[moved] = rest - settings[other]
    least, most = limits.get(moved, (1e-6, 1.0))
    valid = (settings["nu"] < settings["mu"]) & (settings[moved] >= least * (1 - 1e-12)) & (settings[moved] <= most)
    harmless = {"nu": settings["mu"] / 2, "p_weak": 0.1, "p_vacuum": 0.1}
    return valid, settings | {name: np.where(valid, settings[name], value) for name, value in harmless.items()}


def best_rates(links: pd.DataFrame, names, limits, group_counts, cloud=300, rounds=45, **choices):
    """The best rate found for each link, with the settings `names` inside `limits` (name: (low, high))."""
    random = np.random.default_rng(0)
    ends = np.log([limits.get(name, _RANGES[name]) for name in names])
    shape = (len(links), len(group_counts), cloud, len(names))
    draws = random.uniform(ends[:, 0], ends[:, 1], shape)
    fixed = {name: xr.DataArray(links[name].to_numpy(), dims="link") for name in links}
    counts = np.minimum(np.array(group_counts), links[["phase_slices"]].to_numpy() / 2)
    groups = {"groups": xr.DataArray(counts, dims=("link", "count"))} if "protocol" not in choices else {}
    best = np.zeros(len(links))
    for _ in range(rounds):
        valid, settings = _valid({name: np.exp(draws[..., i]) for i, name in enumerate(names)}, limits)
        labelled = {name: xr.DataArray(values, dims=("link", "count", "draw")) for name, values in settings.items()}
        result = pm.evaluate(**fixed, **labelled, **groups, **choices).transpose("link", "count", "draw")
        rates = np.where(valid, result["key_rate"], 0.0)
        best = np.maximum(best, rates.max(axis=(1, 2)))
        score = np.where(
            rates > 0, rates, np.where(valid, -result["phase_error"].values - result["qber"].values, -np.inf)
        )
        elite = np.take_along_axis(draws, np.argsort(-score, axis=2)[..., : cloud // 10, None], axis=2)
        # New draws are mixtures of the elite's offsets, so the cloud takes the shape of the ridge.
        offsets = elite - elite.mean(axis=2, keepdims=True)
        mixing = random.normal(size=(*shape[:3], cloud // 10)) * 1.5 / np.sqrt(cloud // 10)
        draws = np.clip(elite[:, :, :3].mean(axis=2, keepdims=True) + mixing @ offsets, ends[:, 0], ends[:, 1])
    return best
