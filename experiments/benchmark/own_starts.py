"""A user's protocol that declares `starts`, beside the same one without."""

import runpy
from functools import partial
from pathlib import Path

import numpy as np

import pmqkd_jax as pm
from experiments.benchmark.timing import in_turns

LINKS, STRIDE = 100_000, 4  # the general search does only every fourth link
EXAMPLE = Path(__file__).parents[2] / "docs" / "examples" / "single_photon.py"
STARTS = ({"transmission": 0.9, "p_key": 0.9}, {"transmission": 0.02, "p_key": 0.9})  # for short links and long ones


def with_starts(protocol: pm.Protocol, *starts: dict[str, float]) -> pm.Protocol:
    """A copy of a user's protocol that has a plain rate."""
    formula = protocol.formulas[0]
    parameters = [one for one in protocol.own if one.role == "parameter" and one.name not in protocol.optional]
    declared = {"parameters": parameters, "settings": formula.domains, "results": protocol.results.values()}
    return pm.Protocol(protocol.name, formula.rate, starts=starts, **declared)  # type: ignore[arg-type]


def starts(device: str) -> None:
    """The manual's single-photon example. Where its starts find no key, the general search runs too."""
    general = runpy.run_path(str(EXAMPLE))["SINGLE_PHOTON"]
    print("| links | with key | without starts, a second | with two | ratio |\n|---|--:|--:|--:|--:|")
    for longest in (150, 200):
        distances, call = np.linspace(0, longest, LINKS), partial(pm.optimize, rounds=1e12, device=device)
        works = [
            partial(call, protocol=general, distance_km=distances[::STRIDE]),
            partial(call, protocol=with_starts(general, *STARTS), distance_km=distances),
        ]
        seconds, (expected, found) = in_turns(works, 2, repeats=(1, 1))  # the first round compiles
        np.testing.assert_allclose(found["key_rate"][::STRIDE], expected["key_rate"], rtol=1e-6, atol=0)
        slow, fast = LINKS / STRIDE / seconds[0], LINKS / seconds[1]
        cells = (f"{np.mean(found['key_rate'].values > 0):.0%}", f"{slow:,.0f}", f"{fast:,.0f}", f"{fast / slow:.1f}")
        print(f"| 0 to {longest} km | {' | '.join(cells)} |")
