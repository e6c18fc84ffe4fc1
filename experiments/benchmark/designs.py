"""What a shared design costs, in free optima for each of its links."""

from functools import partial

import numpy as np
import xarray as xr

import pmqkd_jax as pm
from experiments.benchmark.timing import in_turns
from pmqkd_jax.inputs.sharing import OBJECTIVE

# Each protocol's options, its longest link in dB, and the number of links in a call.
_CASES = {
    "`pm`": ({}, 80, 100_000),
    "`pm_bright`, `discrete`": ({"protocol": "pm_bright", "bound": "discrete", "signal_slices": 4}, 85, 100_000),
    "`efficient_bb84`": ({"protocol": "efficient_bb84"}, 42, 5_000),
    "`sns`": ({"protocol": "sns"}, 80, 50_000),
    "`mode_pairing`": ({"protocol": "mode_pairing"}, 60, 10_000),
}


def _links(count: int, size: int, most_loss: float) -> dict[str, xr.DataArray]:
    """Each design's links lie within 3 dB, and within 3% of misalignment, and the two vary against each other."""
    random = np.random.default_rng(0)

    def about(low: float, high: float, width: np.ndarray) -> xr.DataArray:
        return xr.DataArray(random.uniform(low, high, (count // size, 1)) + width, dims=("design", "link"))

    return {
        "loss_db": about(0, most_loss - 3, np.linspace(0, 3, size)),
        "misalignment": about(0.005, 0.02, np.linspace(0.03, 0, size)),
    }


def designs(device: str) -> None:
    print(f"| protocol | K | {' | '.join(f'`{name}`' for name in OBJECTIVE.options)} |\n|---|--:|--:|--:|--:|")
    for name, (options, most_loss, count) in _CASES.items():
        for size in (3, 9, 100) if not options else (9,):
            free = partial(pm.optimize, **_links(count, size, most_loss), **options, rounds=1e12, device=device)
            works = [free, *(partial(free, shared="link", objective=one) for one in OBJECTIVE.options)]
            unit, *times = in_turns(works, 2, repeats=(3, 1, 1, 1))[0]  # the first turn compiles
            print(f"| {name} | {size} | {' | '.join(f'{time / unit:.1f}' for time in times)} |", flush=True)
