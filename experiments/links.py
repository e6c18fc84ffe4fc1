"""Seeded random links, for the benchmark and for the check against SciPy."""

from functools import partial

import numpy as np
import pandas as pd

import pmqkd_jax as pm


def _log_uniform(random: np.random.Generator, low: float, high: float, count: int) -> np.ndarray:
    return np.exp(random.uniform(np.log(low), np.log(high), count))


def typical_links(count: int, rounds: float, seed: int = 0) -> pd.DataFrame:
    """0 to 450 km and 1% to 6% misalignment, with the paper's other parameters."""
    random = np.random.default_rng(seed)
    arm = random.uniform(0, 225, count)
    varied = {"distance_a_km": arm, "distance_b_km": arm, "misalignment": random.uniform(0.01, 0.06, count)}
    fixed = {
        "attenuation_db_per_km": 0.2,
        "extra_loss_db": 0.0,
        "detector_efficiency": 0.2,
        "dark_count": 1e-8,
    }
    return pd.DataFrame(
        varied | fixed | {"ec_efficiency": 1.1, "phase_slices": 16, "rounds": rounds, "epsilon": 1.7e-10}
    )


def _with_signal_slices(links: pd.DataFrame, bound: str, random: np.random.Generator) -> pd.DataFrame:
    """For `pm_bright`. With the bound `discrete`, half of the links get 4 signal slices, and the rest any number."""
    slices = links["phase_slices"].to_numpy()
    if bound == "discrete":
        slices = np.where(random.random(len(links)) < 0.5, 4, 2 * random.integers(2, slices // 2 + 1))
    return links.assign(signal_slices=slices)


def plausible_links(count: int, bound: str = "chernoff", seed: int = 0, protocol: str = "pm") -> pd.DataFrame:
    """Links on equal arms with hardware that is in use, up to 550 km."""
    random = np.random.default_rng(seed)
    spread, arm = partial(_log_uniform, random, count=count), random.uniform(0, 275, count)
    links = pd.DataFrame(
        {
            "distance_a_km": arm,
            "distance_b_km": arm,
            "attenuation_db_per_km": random.uniform(0.16, 0.22, count),
            "extra_loss_db": random.uniform(0, 5, count),
            "detector_efficiency": spread(0.1, 0.9),
            "dark_count": spread(1e-11, 1e-6),
            "misalignment": random.uniform(0.002, 0.08, count),
            "ec_efficiency": random.uniform(1.03, 1.2, count),
            "phase_slices": random.choice([8, 12, 16, 16, 32] + [4, 6, 8] * (bound == "discrete"), count),
            "rounds": spread(1e10, 1e15),
            "epsilon": spread(1e-22, 1e-7),
        }
    )
    if protocol == "pm":
        return links
    return _with_signal_slices(links.assign(phase_slices=random.choice([8, 12, 16, 16, 16, 32], count)), bound, random)


def any_links(
    count: int, finite: bool, bound: str = "chernoff", seed: int = 0, kind: str = "", protocol: str = "pm"
) -> pd.DataFrame:
    """Links over the whole domain, edges included, and a quarter of them on unequal arms.

    Their lengths are set by their reach on equal arms: four in ten lie just inside it, one in ten past it.
    Their `kind` may be

    - "flawed": most have a leak or uncertain intensities, and with an odd seed all have a compensated phase;
    - "data sheet": likewise, but only a least extinction is known;
    - "saturated": they have 1 to 100 µs of dead time, and half of them are short enough to blind their detectors.
    """
    random = np.random.default_rng(seed)

    def mixed(usual: np.ndarray, rare: np.ndarray | float, share: float = 0.1) -> np.ndarray:
        return np.where(random.random(count) < share, rare, usual)

    def spread(low: float, high: float) -> np.ndarray:
        return _log_uniform(random, low, high, count)

    links = pd.DataFrame(
        {
            "attenuation_db_per_km": random.uniform(0.14, 0.4, count),
            "extra_loss_db": mixed(random.uniform(0, 10, count), 0.0, 0.4),
            "detector_efficiency": mixed(spread(0.02, 1), 1.0),
            "dark_count": mixed(mixed(spread(1e-12, 1e-5), spread(1e-5, 1e-2)), 0.0),
            "misalignment": mixed(mixed(random.uniform(0, 0.15, count), random.uniform(0.15, 0.5, count)), 0.0),
            "ec_efficiency": mixed(mixed(random.uniform(1, 1.3, count), spread(1.3, 3)), 1.0),
            "phase_slices": mixed(2 * random.integers(2, 17, count), 2 * random.integers(17, 65, count), 0.2),
            "rounds": mixed(spread(1e8, 1e16), spread(1e4, 1e22), 0.2) if finite else np.inf,
            "epsilon": mixed(spread(1e-25, 1e-4), spread(1e-100, 0.5), 0.2),
        }
    )
    if kind in ("flawed", "data sheet"):
        links["extinction_db"] = mixed(mixed(random.uniform(15, 50, count), spread(2, 15)), np.inf, 0.25)
        links["intensity_error"] = mixed(mixed(spread(1e-4, 0.03), spread(0.03, 0.49)), 0.0, 0.25)
        links["phase_reference"] = "compensated" if seed % 2 else "locked"
    if kind == "data sheet":
        links["min_extinction_db"] = links.pop("extinction_db").clip(upper=70) + 10
    if kind == "saturated":
        links = links.assign(dead_time_ns=spread(1e3, 1e5), clock_hz=spread(1e8, 1e10))
    if bound == "discrete":  # which is meant for few slices
        links["phase_slices"] = mixed(
            links["phase_slices"].to_numpy(), 2 * random.integers(2, 6, count), 0.6 if protocol == "pm" else 0.2
        )
    if protocol == "pm_bright":
        links = _with_signal_slices(links, bound, random)
    reach = pm.limits(points=links, protocol=protocol, bound=bound)["reach_km"].values
    reach = np.nan_to_num(reach, nan=50.0, posinf=1000.0)
    part = mixed(random.random(count), 1 - spread(1e-5, 0.03), 4 / 9)
    arm = reach / 2 * mixed(part, 1 + spread(1e-4, 0.3))
    if kind == "saturated":
        arm = mixed(arm, arm * spread(1e-3, 0.3), 0.5)
    # The rate on unequal arms is set by the longer one, and rises by a few dB as the other is shortened.
    shorter = mixed(arm, arm * random.random(count), 0.25)
    longer = arm + (arm - shorter).clip(0, 1 / links["attenuation_db_per_km"].to_numpy()) * random.random(count)
    swap = random.random(count) < 0.5
    return links.assign(distance_a_km=np.where(swap, shorter, longer), distance_b_km=np.where(swap, longer, shorter))
