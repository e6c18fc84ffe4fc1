"""How often a simulated run, as `analyze` prices it, reaches the key that `assurance` promises.

python -m experiments.assurance [--runs N] [--seed N]
"""

import argparse
import warnings
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

import pmqkd_jax as pm
from pmqkd_jax.protocols.loading import protocol_from

_OWN = f"{Path(__file__).parents[1] / 'docs' / 'examples' / 'with_counts.py'}:WITH_COUNTS"
_BRIGHT = {"protocol": "pm_bright", "bound": "discrete", "signal_slices": 4}
_FIELD = {"clock_hz": 1e9, "duration_s": 3600, "duty_cycle": 0.5, "background_hz": 20, "phase_noise_rad": 0.2}
LINKS: list[dict[str, Any]] = [
    {"protocol": "pm", "distance_km": 300, "rounds": 1e12},
    {"protocol": "pm", "distance_km": 414, "rounds": 1e12},
    {"protocol": "pm", "distance_km": 0, "rounds": 1e14, "detector_efficiency": 0.9, "phase_slices": 32},
    {"protocol": "pm", "bound": "joint", "distance_km": 100, "rounds": 1e9, "dark_count": 0},
    {"protocol": "pm", "bound": "discrete", "loss_a_db": 25, "loss_b_db": 35, "rounds": 1e12, "phase_slices": 8},
    {"protocol": "pm", "distance_km": 200, "rounds": 1e12, "phase_reference": "compensated", "extinction_db": 35},
    {"protocol": "pm_bright", "distance_km": 350, **_FIELD},
    {**_BRIGHT, "distance_km": 450, "rounds": 1e12},
    {**_BRIGHT, "distance_km": 100, "rounds": 1e11, "intensity_error": 0.01, "dead_time_ns": 50, "clock_hz": 1e9},
    {"protocol": "efficient_bb84", "distance_km": 50, "rounds": 1e10},
    {"protocol": "efficient_bb84", "distance_km": 170, "rounds": 1e10},
    {"protocol": "efficient_bb84", "distance_km": 100, "rounds": 1e9, "misalignment": 0.003, "dark_count": 1e-9},
    {"protocol": "efficient_bb84", "distance_km": 80, "rounds": 1e11, "concentration": "hoeffding", "dark_count": 1e-6},
    {"protocol": "sns", "distance_km": 300, "rounds": 1e12},
    {"protocol": "sns", "distance_km": 400, **_FIELD},
    {"protocol": "sns", "distance_a_km": 100, "distance_b_km": 180, "rounds": 1e11},
    {"protocol": "mode_pairing", "distance_km": 200, "rounds": 1e12},
    {"protocol": "mode_pairing", "distance_km": 330, "rounds": 1e13},
    {"protocol": "mode_pairing", "distance_a_km": 60, "distance_b_km": 110, "rounds": 1e11},
    {"protocol": _OWN, "distance_km": 100, "rounds": 1e7},
]


class Outcome(NamedTuple):
    promised: float  # bits
    reached: float  # the share of the runs
    spread_ratio: float  # `key_spread` over the runs' standard deviation


def outcome_of(link: dict[str, Any], runs: int, seed: int, assurance: float = 0.95) -> Outcome:
    design = pm.optimize(**link, assurance=assurance)
    protocol = protocol_from(link["protocol"])
    names = protocol.all_settings if "mu_a" in design else protocol.settings
    settings = {name: design[name].item() for name in names if np.isfinite(design[name])}
    counts = pm.simulate(**link, **settings, runs=runs, seed=seed)
    bits = pm.analyze(counts, **counts.attrs["analyze"])["key_bits"].values
    promised = design["key_bits"].item()
    # Keys are cut off at 0, so their spread is taken from the upper half.
    spread = np.sqrt(np.mean((bits[bits > np.median(bits)] - np.median(bits)) ** 2))
    return Outcome(promised, np.mean(bits >= promised), design["key_spread"].item() / spread)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=2000)
    parser.add_argument("--seed", type=int, default=1)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", pm.ModelWarning)
    print("| link | bits promised | runs that reach them | `key_spread` over the runs' |\n|---|--:|--:|--:|")
    outcomes = []
    for index, link in enumerate(LINKS):
        found = outcome_of(link, arguments.runs, arguments.seed * len(LINKS) + index)
        name = ", ".join(f"{key} {value}" for key, value in link.items())
        print(f"| {name} | {found.promised:,.0f} | {found.reached:.1%} | {found.spread_ratio:.2f} |", flush=True)
        outcomes.append(found)
    least, most = Outcome(*np.min(outcomes, axis=0)), Outcome(*np.max(outcomes, axis=0))
    print(
        f"\nBetween {least.reached:.1%} and {most.reached:.1%} of the runs reach the promised key, and `key_spread` is "
        f"{least.spread_ratio:.2f} to {most.spread_ratio:.2f} times their standard deviation."
    )


if __name__ == "__main__":
    main()
