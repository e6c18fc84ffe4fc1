"""Compare the optimiser with a slow multi-start Nelder-Mead search, on fresh links from the whole domain.

python -m experiments.fresh_links
python -m experiments.fresh_links --protocol pm_bright

The last line printed is the row of docs/validation.md.
"""

import argparse
import multiprocessing
import sys
import warnings
from collections.abc import Callable, Iterable
from functools import partial
from itertools import starmap
from typing import Any

import pandas as pd

import pmqkd_jax as pm
from experiments.links import any_links
from experiments.rivals import bright_model, source_model
from experiments.rivals.scalar_model import CHERNOFF, DISCRETE, JOINT, MODELS, prepared
from experiments.rivals.scipy_search import descend, thorough_optimum
from experiments.shortfalls import TOLERANCE, shortfall_row

_BOUNDS = ("chernoff", "joint", "discrete")
ANALYSES = (
    *MODELS,
    *(f"{bound}, flawed" for bound in _BOUNDS),
    "discrete",
    *(f"{bound}, {kind}" for kind in ("data sheet", "saturated") for bound in _BOUNDS),
    *("discrete, asymptotic", "discrete, asymptotic, flawed"),
)
_OF_PROTOCOL = {
    "pm": [analysis for analysis in ANALYSES if not analysis.startswith("discrete, asymptotic")],
    "pm_bright": [analysis for analysis in ANALYSES if analysis.startswith(("chernoff", "discrete"))],
}


def _slow_optimum(row: dict[str, Any], analysis: str, protocol: str) -> float:
    if protocol == "pm_bright":  # compiled, which allows more starts
        from experiments.rivals.numba_search import descend_bright

        model = CHERNOFF if "chernoff" in analysis else DISCRETE
        return thorough_optimum(bright_model.prepared(row), model, 8, descend_bright, bright_model.first_guess)
    if analysis in MODELS:
        return thorough_optimum(prepared(row), MODELS[analysis])
    cost = partial(source_model.cost, discrete=analysis.startswith("discrete"))
    model = CHERNOFF if "chernoff" in analysis else JOINT
    return thorough_optimum(source_model.prepared(row), model, descend=partial(descend, cost=cost))


def compare(
    analysis: str, count: int, seed: int, each: Callable[..., Iterable[float]] = starmap, protocol: str = "pm"
) -> pd.DataFrame:
    """The links, with the package's `key_rate` and `status`, SciPy's rate, and whether the package `missed`."""
    bound = "chernoff" if analysis == "asymptotic" else analysis.partition(",")[0]
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "discreteness passes|dark_count = ")
        links = any_links(count, "asymptotic" not in analysis, bound, seed, analysis.rpartition(", ")[2], protocol)
        found = pm.optimize(points=links, protocol=protocol, bound=bound)
    scipy = list(
        each(_slow_optimum, [(source_model.IDEAL | row, analysis, protocol) for row in links.to_dict("records")])
    )
    table = links.assign(key_rate=found["key_rate"].values, status=found["status"].values, scipy=scipy)
    return table.assign(missed=table["key_rate"] < table["scipy"] * (1 - TOLERANCE))


def _row(name: str, table: pd.DataFrame) -> str:
    return shortfall_row(name, table["key_rate"], table["scipy"], table["status"] != "not_converged")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--links", type=int, default=200, help="for each analysis")
    parser.add_argument("--only", nargs="+", choices=ANALYSES)
    parser.add_argument("--protocol", choices=_OF_PROTOCOL, default="pm")
    parser.add_argument("--seed", type=int, default=1)
    arguments = parser.parse_args()
    tables = []
    with multiprocessing.get_context("spawn").Pool() as pool:
        for analysis in arguments.only or _OF_PROTOCOL[arguments.protocol]:
            seed = 3 * arguments.seed + ANALYSES.index(analysis)
            table = compare(analysis, arguments.links, seed, pool.starmap, arguments.protocol)
            faulty = table[table["missed"] | (table["status"] == "not_converged")]
            print(_row(analysis, table), flush=True)
            if len(faulty):
                print(faulty.to_string())
            tables.append(table)
    every = pd.concat(tables)
    print(_row(f"`{arguments.protocol}`", every))
    sys.exit(1 if every["missed"].any() else 0)


if __name__ == "__main__":
    main()
