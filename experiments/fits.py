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


def fits_of(run: dict[str, Any], runs: int) -> tuple[pd.DataFrame, pd.DataFrame]:
    """A row for each honest run, and for each of four whose decoy is really 10% off. One call fits them all."""
    honest = pm.simulate(**run, runs=runs)
    factors = (0.9, 1.1) if run["nu"] < 0.9 else ()
    drawn = [honest, *(pm.simulate(**run | {"nu": run["nu"] * factor}, runs=2) for factor in factors)]
    counts = pd.concat([part.assign(block=part["block"] + index * (runs + 2)) for index, part in enumerate(drawn)])
    declared = honest.attrs["analyze"] | {"detector_efficiency": run["detector_efficiency"]}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", pm.ModelWarning)
        fits = pm.fit(counts.reset_index(drop=True), **declared).to_dataframe()
    return fits.iloc[:runs], fits.iloc[runs:]


def pulls_of(run: dict[str, Any], fits: pd.DataFrame) -> pd.DataFrame:
    """Each parameter's miss in standard errors, and the p-value; nothing if a parameter of the link is at an edge."""
    errors = {name: fits[f"stderr_{name}"] for name in FITTED if name in fits}
    is_inside = all(run[x] > _FROM_THE_END * errors[x].fillna(np.inf).median() for x in errors if x != "drift_deg")
    pulls = pd.DataFrame({name: (fits[name] - run[name]) / error for name, error in errors.items()})
    return pulls.assign(p_value=fits["p_value"])[: len(fits) * is_inside]


def _span(percentages: pd.Series) -> str:
    return f"{percentages.min():.1f}–{percentages.max():.1f}"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--links", type=int, default=100)
    parser.add_argument("--runs", type=int, default=50, help="of each link")
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--protocol", default=",".join(PROTOCOLS))
    arguments = parser.parse_args()
    print("| protocol | fits | within 1σ, % | within 2σ, % | uniformity | flagged | failed |")
    print("|---|--:|--:|--:|--:|--:|--:|")
    for protocol in arguments.protocol.split(","):
        runs = list(links_with_key(protocol, arguments.links, arguments.seed))
        fits, flawed = zip(*(fits_of(run, arguments.runs) for run in runs), strict=True)
        pulls, every = pd.concat(map(pulls_of, runs, fits)), pd.concat(fits)
        p_values, failed = pulls.pop("p_value"), ((every["status"] != "ok") | (every["p_value"] < _FAILED)).sum()
        within = (_span(100 * (pulls.abs() < sigmas).mean()) for sigmas in (1, 2))
        off = pd.concat(flawed)
        flagged = f"{(off['p_value'] < _FLAGGED).sum()}/{len(off)}"
        uniform = stats.kstest(p_values, "uniform").pvalue
        cells = (f"{len(pulls):,}", *within, f"{uniform:.2f}", flagged)
        print(f"| `{protocol}` | {' | '.join(cells)} | {failed} |", flush=True)


if __name__ == "__main__":
    main()
