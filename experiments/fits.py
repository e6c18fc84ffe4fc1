"""Whether `fit` is as sure as it should be: its errors and p-values on simulated runs of random links.

python -m experiments.fits --links 60 --runs 50
"""

import argparse
import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

import pmqkd_jax as pm

PROTOCOLS = ("pm", "pm_bright", "efficient_bb84", "sns", "mode_pairing")
FITTED = ("loss_db", "misalignment", "dark_count", "drift_deg")
_MOST_LOSS_DB = {"efficient_bb84": 35, "mode_pairing": 55}
_FROM_THE_END = 3  # a parameter is at an edge if its true value is within so many standard errors of 0
_FLAGGED = 1e-3
_FAILED = 1e-7  # a p-value that shows a search to have missed the maximum


def links_with_key(protocol: str, count: int, seed: int) -> Iterator[dict[str, Any]]:
    """Arguments for `simulate`: random links, with their best settings."""
    random = np.random.default_rng([seed, PROTOCOLS.index(protocol)])
    links = {
        "loss_db": random.uniform(0, _MOST_LOSS_DB.get(protocol, 70), 3 * count),
        "misalignment": random.uniform(0.005, 0.05, 3 * count),
        "dark_count": 10 ** random.uniform(-8.5, -6, 3 * count),
        "detector_efficiency": random.uniform(0.2, 0.9, 3 * count),
        "rounds": (10 ** random.uniform(11, 14, 3 * count)).round(),
    }
    best = pm.optimize(protocol=protocol, points=links).to_dataframe().query("key_rate > 0")
    settings = [name for name in best if name.startswith(("mu", "nu", "p_", "groups", "window"))]
    for row in best[[*links, *settings]].head(count).to_dict("records"):
        offset = {"drift_deg": random.uniform(-170, 170)} if protocol.startswith("pm") else {}
        yield {"protocol": protocol, "seed": int(random.integers(2**32)), **row, **offset}


def fits_of(run: dict[str, Any], runs: int, weak_factor: float = 1.0) -> pd.DataFrame:
    """A row for each run, whose decoy really has `weak_factor` times its declared intensity."""
    counts = pm.simulate(**run | {"nu": min(run["nu"] * weak_factor, 1.0)}, runs=runs)
    declared = counts.attrs["analyze"] | {"nu": run["nu"], "detector_efficiency": run["detector_efficiency"]}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", pm.ModelWarning)
        return pm.fit(counts, **declared).to_dataframe()


def pulls_of(run: dict[str, Any], fits: pd.DataFrame) -> pd.DataFrame:
    """Each parameter's miss in standard errors, and the p-value; nothing if a parameter of the link is at an edge."""
    errors = {name: fits[f"stderr_{name}"] for name in FITTED if name in fits}
    is_inside = all(run[x] > _FROM_THE_END * errors[x].fillna(np.inf).median() for x in errors if x != "drift_deg")
    pulls = pd.DataFrame({name: (fits[name] - run[name]) / error for name, error in errors.items()})
    return pulls.assign(p_value=fits["p_value"])[: len(fits) * is_inside]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--links", type=int, default=60)
    parser.add_argument("--runs", type=int, default=50, help="of each link")
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--protocol", default=",".join(PROTOCOLS))
    arguments = parser.parse_args()
    print("| protocol | fits | within 1σ, % | within 2σ, % | p < 0.05, % | KS test | decoy 10% off, flagged | failed |")
    print("|---|--:|---|---|--:|--:|--:|--:|")
    for protocol in arguments.protocol.split(","):
        runs = list(links_with_key(protocol, arguments.links, arguments.seed))
        fits = [fits_of(run, arguments.runs) for run in runs]
        pulls, every = pd.concat(map(pulls_of, runs, fits)), pd.concat(fits)
        p_values, failed = pulls.pop("p_value"), ((every["status"] != "ok") | (every["p_value"] < _FAILED)).sum()
        within = (", ".join(f"{100 * (pulls[x].abs() < sigmas).mean():.1f}" for x in pulls) for sigmas in (1, 2))
        off = pd.concat([fits_of(run, 2, factor) for run in runs for factor in (0.9, 1.1) if run["nu"] < 0.9])
        flagged = f"{(off['p_value'] < _FLAGGED).sum()} of {len(off)}"
        uniform = stats.kstest(p_values, "uniform").pvalue
        cells = (f"{len(pulls):,}", *within, f"{100 * (p_values < 0.05).mean():.1f}", f"{uniform:.2f}", flagged)
        print(f"| `{protocol}` | {' | '.join(cells)} | {failed} of {len(every):,} |")


if __name__ == "__main__":
    main()
