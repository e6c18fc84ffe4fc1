"""Shared designs for random sets of links, against differential evolution.

python -m experiments.fresh_designs [--sets N] [--seed N] [--cases NAME,NAME]

The last line printed is the row of docs/validation.md.
"""

import argparse
import warnings
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

import pmqkd_jax as pm
from experiments.rivals.design_search import LINK, best_objectives, objective_of
from experiments.shortfalls import shortfall_row
from pmqkd_jax.inputs.sharing import OBJECTIVE
from pmqkd_jax.model.protocol import Choices
from pmqkd_jax.protocols.loading import protocol_from

CASES: dict[str, dict[str, Any]] = {
    "pm": {"protocol": "pm"},
    "pm joint": {"protocol": "pm", "bound": "joint"},
    "pm_bright discrete": {"protocol": "pm_bright", "bound": "discrete", "signal_slices": 4},
    "efficient_bb84": {"protocol": "efficient_bb84"},
    "sns": {"protocol": "sns"},
    "sns unequal": {"protocol": "sns", "per_sender": True},
    "mode_pairing": {"protocol": "mode_pairing"},
}
_PUBLISHED = ("pm", "pm joint", "pm_bright discrete", "efficient_bb84", "sns")


class Comparison(NamedTuple):
    ours: np.ndarray  # the objective of each set
    rival: np.ndarray
    is_converged: np.ndarray

    @property
    def shortfall(self) -> np.ndarray:
        return np.where(self.is_converged & (self.rival > 0), 1 - self.ours / np.maximum(self.rival, 1e-300), 0.0)


def random_sets(count: int, seed: int, size: int = 6, **options: Any) -> dict[str, Any]:
    """Sets of links that scatter about one, narrowly or widely. Half of the sets come close to the reach."""
    random = np.random.default_rng(seed)

    def spread(low: float, high: float) -> xr.DataArray:
        return xr.DataArray(np.geomspace(low, high, 1001)[random.integers(1001, size=count)], dims="set")

    def scatter() -> xr.DataArray:
        return xr.DataArray(random.random((count, size)), dims=("set", LINK))

    link = {"rounds": spread(1e9, 1e14), "dark_count": spread(1e-10, 1e-6), "misalignment": spread(0.005, 0.05)}
    link |= {"detector_efficiency": spread(0.1, 0.9)}
    reach = pm.limits(**link, **options, in_db=True)["reach_db"].fillna(1.0).reset_coords(drop=True)
    loss = reach * (1 - spread(0.01, 0.9)) * (1 - spread(0.01, 0.9) * scatter()) * (1 + 0.1 * (spread(0.1, 2) > 1))
    link |= {"misalignment": link["misalignment"] * (1 + scatter()), "dark_count": link["dark_count"] * 3 ** scatter()}
    has_two_arms = options.get("per_sender") or options["protocol"] in ("pm", "pm_bright")
    shorter = np.maximum(loss / 2 - spread(0.1, 10) * (1 + scatter()) / 2, 0.0) if has_two_arms else loss / 2
    return link | {"loss_a_db": shorter, "loss_b_db": loss / 2} | options


def compared(links: dict[str, Any], objective: str, generations: int) -> Comparison:
    choices = Choices.of(protocol_from(links["protocol"]), links)
    formula = Choices(choices.protocol, choices.options, links.get("per_sender", False)).serving([True])[0]
    own, found = pm.optimize(**links), pm.optimize(**links, shared=LINK, objective=objective).transpose("set", LINK)
    ours = objective_of(objective, found["key_rate"].values, found["own_key_rate"].values)
    rival = best_objectives(formula, links, objective, own, generations)
    return Comparison(ours, rival, (found["status"] != "not_converged").all(LINK).values)


def _joined(parts: list[Comparison]) -> Comparison:
    return Comparison(*map(np.concatenate, zip(*parts, strict=True)))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sets", type=int, default=20, help="for each case and objective")
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--cases", default=",".join(_PUBLISHED), help=f"any of: {', '.join(CASES)}")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", pm.ModelWarning)
    cases = []
    for case in arguments.cases.split(","):
        each = [
            compared(random_sets(arguments.sets, arguments.seed * 3 + index, **CASES[case]), objective, 240)
            for index, objective in enumerate(OBJECTIVE.options)
        ]
        found = _joined(each)
        close = np.sum((found.ours > 0) & (found.rival > found.ours * (1 - 1e-4)))
        print(shortfall_row(case, *found), f"the rival is within 1e-4 on {close}", flush=True)
        cases.append(found)
    print(shortfall_row("shared designs", *_joined(cases)))


if __name__ == "__main__":
    main()
