"""How often `analyze` doubts the counts of an honest simulated run.

python -m experiments.false_alarms [--runs N] [--protocol NAME ...]
"""

import argparse
import warnings
from typing import Any

import numpy as np
import pandas as pd

import pmqkd_jax as pm
from pmqkd_jax.lab.inputs import PROTOCOLS
from pmqkd_jax.lab.sampling import multinomial

KINDS = ("long", "short", "bright", "drifting", "compensated", "unequal arms", "leaking", "saturated")
_DOUBTS = ("clicks are missing", "no phase offset", "has no errors", "counts contradict", "errors are missing")


def honest_run(kind: str, random: np.random.Generator) -> dict[str, Any]:
    """Arguments for `simulate`. A third of the links are flawless, which puts their error rates right on the limit."""
    flawless, bright = random.random() < 1 / 3, kind == "bright"
    mu = random.uniform(0.3, 1) if bright else random.uniform(0.02, 0.3)
    arm = 0.0 if bright else random.uniform(0, 100 if kind == "saturated" else 175)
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
        **({"clock_hz": 1e9, "dead_time_ns": 10 ** random.uniform(1, 5)} if kind == "saturated" else {}),
    }


def with_bright_decoy(run: dict[str, Any], kind: str, random: np.random.Generator) -> dict[str, Any]:
    """The same run for `pm_bright`. Half of them have the bound `discrete`, and any number of signal slices."""
    nu = 1.0 if kind == "bright" and random.random() < 0.5 else random.uniform(0.15, 1)
    run = run | {"protocol": "pm_bright", "mu": nu * random.uniform(0.05, 0.9 if kind == "bright" else 0.3), "nu": nu}
    run |= {"p_weak": None, "p_signal": 0.8, "p_bright": 0.12, "phase_slices": int(random.choice([8, 12, 16, 16, 32]))}
    if random.random() < 0.5:
        slices = 2 * int(random.integers(2, run["phase_slices"] // 2 + 1))
        run |= {"bound": "discrete", "signal_slices": slices, "tilt": 1e-6}
    if kind == "unequal arms":
        run["alice_share"] = random.uniform(0.1, 0.9)
    return run


def of_another_protocol(run: dict[str, Any], protocol: str, kind: str, random: np.random.Generator) -> dict[str, Any]:
    """The same link for a protocol without phase groups, at any settings."""
    of_groups = ("groups", "alice_share", "drift_deg", "post_compensate", "extinction_db", "phase_slices", "nu")
    own = {name: value for name, value in run.items() if name not in of_groups}
    mu = own["mu"] = random.uniform(0.6 if kind == "bright" else 0.1, 1)
    own |= {"protocol": protocol, "nu": mu * random.uniform(0.03, 0.45), "p_signal": random.uniform(0.1, 0.7)}
    if protocol == "efficient_bb84":
        own |= {"p_basis": random.uniform(0.5, 0.95), "afterpulse": random.choice([0, 0.05])}
        return own | ({"extinction_db": run["extinction_db"] + 6} if kind == "leaking" else {})
    if kind == "unequal arms":
        own |= {"mu_a": mu * random.uniform(0.5, 1), "mu_b": own.pop("mu"), "nu_b": own.pop("nu")}
        own |= {"nu_a": own["nu_b"] / 2} if protocol == "mode_pairing" else {}
    if protocol == "sns":
        return own | {"window_rad": random.uniform(0.05, np.pi / 2)}
    return own | {"phase_slices": run["phase_slices"], "pairing_interval": int(10 ** random.uniform(0, 6))}


def with_decoy_groups(counts: pd.DataFrame, slices: int, random: np.random.Generator) -> pd.DataFrame:
    """With rows for the bright decoy's groups, which `simulate` does not list."""
    sent = int(counts.loc[counts["setting"] == "bright", "sent"].item())
    shares = multinomial(random, sent, [2 / slices] * (slices // 2 - 1))
    rows = pd.DataFrame({"setting": "bright", "group": map(str, range(len(shares))), "sent": shares, "clicks": 0})
    return pd.concat([counts, rows.astype({"sent": "Int64", "clicks": "Int64"})], ignore_index=True)


def false_alarms(kind: str, runs: int, seed: int, protocol: str = "pm") -> tuple[list[str], int]:
    """What `analyze` doubted in `runs` honest runs, and how many earned key. Every other one declares groups."""
    random = np.random.default_rng([seed, KINDS.index(kind)])
    alarms, with_key = [], 0
    for index in range(runs):
        seed, run = int(random.integers(2**32)), honest_run(kind, random)
        if protocol != "pm":
            is_bright = protocol == "pm_bright"
            run = (
                with_bright_decoy(run, kind, random) if is_bright else of_another_protocol(run, protocol, kind, random)
            )
        counts = pm.simulate(seed=seed, **run)
        arguments = counts.attrs["analyze"] | {"rounds": None if "sent" in counts else run["rounds"]}
        arguments |= {"groups": None} if index % 2 else {}
        if protocol == "pm_bright":
            counts, arguments["tilt"] = with_decoy_groups(counts, arguments["phase_slices"], random), None
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", pm.ModelWarning)
            result = pm.analyze(counts, **arguments)
        alarms += [text for text in result.warnings if not text.startswith("discreteness")]
        alarms += [str(result.reason) for doubt in _DOUBTS if doubt in str(result.reason)]
        with_key += result.key_bits > 0
    return alarms, with_key


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=100, help="of each kind and protocol")
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--protocol", nargs="+", choices=PROTOCOLS, default=PROTOCOLS)
    arguments = parser.parse_args()
    for protocol in arguments.protocol:
        alarms, with_key = [], 0
        for kind in KINDS:
            raised, earning = false_alarms(kind, arguments.runs, arguments.seed, protocol)
            alarms += [f"{kind}: {text}" for text in raised]
            with_key += earning
        summary = f"{protocol}: {arguments.runs * len(KINDS):,} runs, {with_key:,} with key, {len(alarms)} false alarms"
        print(summary, *alarms[:20], sep="\n  ", flush=True)


if __name__ == "__main__":
    main()
