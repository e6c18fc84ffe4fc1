"""What `limits`, `solve`, pins and intervals cost, in free optima of a large call."""

from collections.abc import Callable
from functools import partial
from typing import Any

import pandas as pd

import pmqkd_jax as pm
from experiments.benchmark.timing import in_turns
from experiments.links import typical_links
from pmqkd_jax.model.common import ARMS

LINKS, BULK, ROUNDS, TARGET = 5_000, 100_000, 1e12, 1e-8
UNKNOWNS = ("rounds", "distance_km", "misalignment", "dark_count")
# An interval for p_signal that binds on some links, and not on others.
_INTERVALS = {"pm": (0.5, 0.7), "efficient_bb84": (0.5, 0.7), "sns": (0.1, 0.25), "mode_pairing": (0.1, 0.25)}
_PINNED_MU = {"pm": 0.1, "efficient_bb84": 0.5, "sns": 0.4, "mode_pairing": 0.4}


def by_distance(count: int, protocol: str = "pm") -> pd.DataFrame:
    """Typical links, at half their length for BB84, whose light goes all the way."""
    links = typical_links(count, ROUNDS)
    distance = links[list(ARMS)].sum(axis=1) / (2 if protocol == "efficient_bb84" else 1)
    return links.assign(distance_km=distance).drop(columns=[*ARMS, "phase_slices"])


def in_optima(questions: list[Callable[[], Any]], count: int, optima: Callable[[], Any], rounds: int) -> list[float]:
    """The time of each question for one of its `count` links, over that of one of the `BULK` optima."""
    for work in (*questions, optima):
        work()  # none is timed while it compiles
    *times, unit = in_turns([*questions, optima], rounds, repeats=[1] * (len(questions) + 1))[0]
    return [seconds / count / (unit / BULK) for seconds in times]


def questions(device: str) -> None:
    """On typical `chernoff` links. `solve` is to meet 1e-8 bits a round."""
    links, asked = by_distance(LINKS), {}
    asked["limits"] = partial(pm.limits, points=links.drop(columns="distance_km"), device=device)
    for name in UNKNOWNS:
        asked[f"solve {name}"] = partial(pm.solve, name, target=TARGET, points=links.drop(columns=name), device=device)
    costs = in_optima([*asked.values()], LINKS, partial(pm.optimize, points=by_distance(BULK), device=device), 7)
    print("| question | in optima |\n|---|--:|")
    for name, cost in zip(asked, costs, strict=True):
        print(f"| `{name}` | {cost:.1f} |")


def pins(device: str) -> None:
    print("| protocol | `mu` pinned | `p_signal` confined |\n|---|--:|--:|")
    for protocol, interval in _INTERVALS.items():
        optimize = partial(pm.optimize, protocol=protocol, device=device)
        restrictions = ({"mu": _PINNED_MU[protocol]}, {"within": {"p_signal": interval}})
        asked = [partial(optimize, points=by_distance(4 * LINKS, protocol), **one) for one in restrictions]
        costs = in_optima(asked, 4 * LINKS, partial(optimize, points=by_distance(BULK, protocol)), 2)
        print(f"| `{protocol}` | {costs[0]:.1f} | {costs[1]:.1f} |", flush=True)
