"""How often `analyze` doubts the counts of an honest simulated run.

python -m experiments.false_alarms --runs 1000
"""

import argparse
import warnings
from typing import Any

import numpy as np

import pmqkd_jax as pm

KINDS = ("long", "short", "bright", "drifting", "compensated", "unequal arms", "leaking")
_DOUBTS = ("clicks are missing", "no phase offset", "has no errors", "counts contradict")


def honest_run(kind: str, random: np.random.Generator) -> dict[str, Any]:
    """Arguments for `simulate`. A third of the links are flawless, which puts their error rates right on the limit."""
    flawless, bright = random.random() < 1 / 3, kind == "bright"
    mu = random.uniform(0.3, 1) if bright else random.uniform(0.02, 0.3)
    arm = 0.0 if bright else random.uniform(0, 175)
    drifts = {"drifting": random.uniform(0, 360) + random.normal(0, random.choice([0, 5, 60]), 20)}
    drifts["compensated"] = random.uniform(0, 360, 50)
    return {
        "distance_a_km": arm,
        "distance_b_km": arm + (random.uniform(0, 50) if kind == "unequal arms" else 0.0),
        "detector_efficiency": random.uniform(0.5 if bright else 0.1, 1),
        "dark_count": 0.0 if flawless else 10 ** random.uniform(-10, -3 if bright else -6),
        "misalignment": 0.0 if flawless else random.uniform(0, 0.08),
        "phase_slices": int(random.choice([4, 6, 8, 16, 16, 32])),
        "rounds": int(10 ** (random.uniform(3, 9) if kind == "short" else random.uniform(9, 16))),
        **{"mu": mu, "nu": mu / 3, "p_signal": 0.7, "p_weak": 0.2, "groups": 1, "alice_share": 0.5},
        "extinction_db": random.uniform(10, 40) if kind == "leaking" else None,
        "drift_deg": drifts.get(kind, random.uniform(0, 360) if bright else 0.0),
        "post_compensate": kind == "compensated",
    }


def false_alarms(kind: str, runs: int, seed: int) -> tuple[list[str], int]:
    """What `analyze` doubted in `runs` honest runs, and how many earned key. Every other one declares groups."""
    random = np.random.default_rng([seed, KINDS.index(kind)])
    alarms, with_key = [], 0
    for index in range(runs):
        counts = pm.simulate(seed=int(random.integers(2**32)), **honest_run(kind, random))
        arguments = counts.attrs["analyze"] | {"rounds": None} | ({"groups": None} if index % 2 else {})
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", pm.ModelWarning)
            result = pm.analyze(counts, **arguments)
        alarms += [text for text in result.warnings if not text.startswith("discreteness")]
        alarms += [str(result.reason) for doubt in _DOUBTS if doubt in str(result.reason)]
        with_key += result.key_bits > 0
    return alarms, with_key


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=1000, help="of each kind")
    parser.add_argument("--seed", type=int, default=1)
    arguments = parser.parse_args()
    for kind in KINDS:
        alarms, with_key = false_alarms(kind, arguments.runs, arguments.seed)
        print(
            f"{kind}: {arguments.runs} runs, {with_key} with key, {len(alarms)} false alarms", *alarms[:5], sep="\n  "
        )


if __name__ == "__main__":
    main()
