"""Compare the optimiser with a slow Numba search, on fresh links of `efficient_bb84`, `sns` and `mode_pairing`.

python -m experiments.fresh_protocol_links
python -m experiments.fresh_protocol_links --kind unequal

The last line printed is the row of docs/validation.md.
"""

import argparse
import copy
import sys
import warnings
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

import pmqkd_jax as pm
from experiments.rivals import unequal_models
from experiments.rivals.protocol_models import MODELS, prepared
from experiments.rivals.protocol_search import PER_SENDER, slow_optimum
from experiments.shortfalls import TOLERANCE, shortfall_row
from pmqkd_jax.protocols.register import PROTOCOLS

STARTS = 48
_PROTOCOLS_OF = {"": MODELS, "unequal": ("sns", "mode_pairing"), "drifting": ("mode_pairing",)}
_TITLES = {"": "other protocols", "unequal": "their unequal arms", "drifting": "phase drift"}


def any_links(protocol: str, count: int, finite: bool, seed: int, kind: str = "", **pins: Any) -> pd.DataFrame:
    """Links over the whole domain, edges included. Four in ten lie just inside their reach, and two just past it.

    A third have 1 to 100 µs of dead time, and half of those are short enough to blind their detectors. Their `kind`
    may be "unequal", for arms up to 25 dB apart, or "drifting", for mode pairing with phase drift. The reach is
    that with any `pins`.
    """
    random = np.random.default_rng([seed, MODELS.index(protocol), finite])

    def mixed(usual: np.ndarray, rare: np.ndarray | float, share: float = 0.1) -> np.ndarray:
        return np.where(random.random(count) < share, rare, usual)

    def spread(low: float, high: float) -> np.ndarray:
        return np.exp(random.uniform(np.log(low), np.log(high), count))

    links = pd.DataFrame(
        {
            "attenuation_db_per_km": random.uniform(0.14, 0.4, count),
            "extra_loss_db": mixed(random.uniform(0, 10, count), 0.0, 0.4),
            "detector_efficiency": mixed(spread(0.02, 1), 1.0),
            "dark_count": mixed(mixed(spread(1e-12, 1e-5), spread(1e-5, 1e-2)), 0.0),
            "misalignment": mixed(mixed(random.uniform(0, 0.08, count), random.uniform(0.08, 0.5, count)), 0.0),
            "ec_efficiency": mixed(mixed(random.uniform(1, 1.3, count), spread(1.3, 3)), 1.0),
            "rounds": mixed(spread(1e8, 1e16), spread(1e4, 1e20), 0.2) if finite else np.inf,
            "epsilon": mixed(spread(1e-25, 1e-4), spread(1e-100, 0.5), 0.2),
        }
    )
    if protocol == "efficient_bb84":
        links = links.assign(afterpulse=mixed(spread(1e-4, 0.05), 0.0, 0.4), correctness=spread(1e-20, 1e-6))
    elif protocol == "mode_pairing":
        links["pairing_interval"] = mixed(spread(1, 1e8).round(), np.inf)
        links["phase_slices"] = 2 * random.integers(2, 33, count)
    part = mixed(mixed(random.random(count), 1 - spread(1e-5, 0.03), 0.5), 1 + spread(1e-4, 0.1), 0.2)
    links = links.assign(dead_time_ns=mixed(np.zeros(count), spread(1e3, 1e5), 1 / 3), clock_hz=spread(1e8, 1e10))
    part = np.where(links["dead_time_ns"] > 0, mixed(part, spread(1e-3, 0.3), 0.5), part)
    if kind == "drifting":
        links["pairing_gap"] = np.minimum(mixed(spread(1, 300).round(), 1.0, 0.4), links["pairing_interval"])
        links = links.assign(linewidth_hz=mixed(spread(1, 1e5), 0.0, 0.3), drift_rad_per_s=mixed(spread(10, 1e6), 0.0))
        links["phase_reference"] = random.choice(["locked", "compensated"], count)
    if kind == "unequal":
        apart_db = mixed(random.uniform(-25, 25, count), 0.0)
        a, b = (np.maximum(sign * apart_db, 0) / links["attenuation_db_per_km"] for sign in (1, -1))
        call = {"protocol": protocol, "per_sender": True, **pins}
        return _at_part_of_reach(lambda x: links.assign(distance_a_km=x + a, distance_b_km=x + b), part, call)
    if pins:
        return _at_part_of_reach(lambda x: links.assign(distance_km=2 * x), part, {"protocol": protocol, **pins})
    reach = np.nan_to_num(pm.limits(points=links, protocol=protocol)["reach_km"].values, nan=20.0, posinf=1500.0)
    return links.assign(distance_km=reach * part)


def _at_part_of_reach(with_arm: Callable[[np.ndarray], pd.DataFrame], part: np.ndarray, call: dict) -> pd.DataFrame:
    """The links whose shorter arm is this `part` of the longest with which `optimize(**call)` finds key."""
    low, high = np.zeros(len(part)), np.full(len(part), 600.0)
    for _ in range(16):
        middle = (low + high) / 2
        has_key = pm.optimize(points=with_arm(middle), **call)["key_rate"].values > 0
        low, high = np.where(has_key, middle, low), np.where(has_key, high, middle)
    return with_arm(low * part)


def without_starts(name: str) -> pm.Protocol:
    """A copy of a built-in protocol that always takes the general search."""
    protocol = copy.copy(PROTOCOLS[name])
    formulas = tuple(replace(formula, starts=(), dimming=()) for formula in protocol.formulas)
    vars(protocol).update(name=f"{name}_without_starts", formulas=formulas)
    return protocol


def compare(protocol: str, links: pd.DataFrame, rival: str) -> pd.DataFrame:
    """The links, with the package's `key_rate` and `status`, the `slow` search's rate, and whether it was `missed`."""
    call = {"points": links, "protocol": protocol, "per_sender": "distance_a_km" in links}
    found, model = pm.optimize(**call), MODELS.index(protocol) + PER_SENDER * call["per_sender"]
    if rival == "general":
        slow = list(pm.optimize(**call | {"protocol": without_starts(protocol)})["key_rate"].values)
    else:
        prepare = unequal_models.prepared if call["per_sender"] else prepared
        slow = [slow_optimum(prepare(row, protocol), model, STARTS) for row in links.to_dict("records")]
    table = links.assign(key_rate=found["key_rate"].values, status=found["status"].values, slow=slow)
    return table.assign(missed=table["key_rate"] < table["slow"] * (1 - TOLERANCE))


def _row(name: str, table: pd.DataFrame) -> str:
    return shortfall_row(name, table["key_rate"], table["slow"], table["status"] != "not_converged")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--links", type=int, default=300, help="for each protocol, finite and asymptotic")
    parser.add_argument("--only", nargs="+", choices=MODELS, default=MODELS)
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--rival", choices=("numba", "general"), default="numba", help="or the package's own scan")
    parser.add_argument("--kind", choices=_PROTOCOLS_OF, default="", help="drifting needs the rival general")
    arguments = parser.parse_args()
    if arguments.kind == "drifting" and arguments.rival != "general":
        parser.error("the Numba search does not model phase drift")
    protocols = [name for name in arguments.only if name in _PROTOCOLS_OF[arguments.kind]]
    warnings.simplefilter("ignore", pm.ModelWarning)
    tables = []
    for protocol, finite in ((protocol, finite) for protocol in protocols for finite in (True, False)):
        links = any_links(protocol, arguments.links, finite, arguments.seed, arguments.kind)
        table = compare(protocol, links, arguments.rival)
        print(_row(f"{protocol}, {'finite' if finite else 'asymptotic'}", table), flush=True)
        if len(faulty := table[table["missed"] | (table["status"] == "not_converged")]):
            print(faulty.head(12).to_csv(float_format="%.10g"))
        tables.append(table)
    every = pd.concat(tables)
    print(_row(_TITLES[arguments.kind], every))
    sys.exit(1 if every["missed"].any() else 0)


if __name__ == "__main__":
    main()
