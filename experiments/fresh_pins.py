"""Compare the search from fixed starts with the general one, where settings are pinned or confined.

python -m experiments.fresh_pins --links 600 --seed 1
"""

import argparse
import sys
import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

import pmqkd_jax as pm
from experiments.fresh_protocol_links import any_links, without_starts
from experiments.rivals.protocol_models import MODELS
from experiments.shortfalls import TOLERANCE, shortfall_row

CALLS = 20  # each with other restrictions
# Ranges for pins and for the ends of intervals. They reach far from any optimum.
_RANGES = {"mu": (0.02, 1.0), "nu": (1e-3, 0.4), "p_signal": (0.02, 0.95), "p_weak": (0.02, 0.9)}
_RANGES |= {"p_vacuum": (0.005, 0.9)}
_OWN_RANGES = {"efficient_bb84": {"p_basis": (0.2, 0.99)}, "sns": {"window_rad": (0.01, 1.5)}, "mode_pairing": {}}


def _restrictions(protocol: str, random: np.random.Generator) -> dict[str, Any]:
    """One to three settings, each pinned or confined, as arguments of `optimize`."""
    ranges = _RANGES | _OWN_RANGES[protocol]
    while True:
        names = random.choice(list(ranges), random.choice([1, 1, 2, 3]), replace=False).tolist()
        ends = {name: np.sort(np.exp(random.uniform(*np.log(ranges[name]), 2))).tolist() for name in names}
        pins = {name: ends.pop(name)[random.integers(2)] for name in names if random.random() < 0.5}
        low, high = ({**pins, **{name: pair[side] for name, pair in ends.items()}} for side in (0, 1))
        probabilities = [value for name, value in low.items() if name in ("p_signal", "p_weak", "p_vacuum")]
        if low.get("nu", 0) < high.get("mu", 1) and len(probabilities) < 3 and sum(probabilities) < 0.98:
            return pins | {"within": {name: tuple(pair) for name, pair in ends.items()}}


def restricted_calls(protocol: str, count: int, seed: int) -> Iterator[dict[str, Any]]:
    """Calls on links over the whole domain, placed by their reach under that call's restrictions."""
    random = np.random.default_rng([seed, MODELS.index(protocol)])
    for index in range(CALLS):
        restrictions = _restrictions(protocol, random)
        yield {"points": any_links(protocol, count // CALLS, True, CALLS * seed + index, **restrictions)} | restrictions


def compare(protocol: str, call: dict[str, Any]) -> pd.DataFrame:
    found, general = (pm.optimize(protocol=one, **call) for one in (protocol, without_starts(protocol)))
    table = call["points"].assign(key_rate=found["key_rate"], status=found["status"], general=general["key_rate"])
    restrictions = str({name: value for name, value in call.items() if name != "points"})
    return table.assign(missed=table["key_rate"] < table["general"] * (1 - TOLERANCE), restrictions=restrictions)


def _row(name: str, table: pd.DataFrame) -> str:
    return shortfall_row(name, table["key_rate"], table["general"], table["status"] != "not_converged")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--links", type=int, default=600, help="for each protocol")
    parser.add_argument("--only", nargs="+", choices=MODELS, default=MODELS)
    parser.add_argument("--seed", type=int, default=1)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", pm.ModelWarning)
    tables = []
    for protocol in arguments.only:
        calls = restricted_calls(protocol, arguments.links, arguments.seed)
        tables.append(pd.concat([compare(protocol, call) for call in calls]))
        print(_row(f"`{protocol}`", tables[-1]), flush=True)
    table = pd.concat(tables)
    print(_row("their pins and intervals", table))
    if table["missed"].any():
        sys.exit(table[table["missed"]].to_csv(float_format="%.10g"))


if __name__ == "__main__":
    main()
