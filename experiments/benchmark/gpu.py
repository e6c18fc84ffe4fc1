"""The GPU beside the same machine's CPU, for each kind of search."""

import runpy
from functools import partial
from typing import Any

import numpy as np

import pmqkd_jax as pm
from experiments.benchmark.own_starts import EXAMPLE
from experiments.benchmark.questions import by_distance
from experiments.benchmark.timing import in_turns
from experiments.example_pass import overhead_pass


def _calls() -> dict[str, dict[str, Any]]:
    bright = {"protocol": "pm_bright", "bound": "discrete", "signal_slices": 4}
    calls = {"`pm`": {"points": by_distance(2_000_000)}, "`pm_bright`": {"points": by_distance(2_000_000), **bright}}
    for protocol in ("efficient_bb84", "sns", "mode_pairing"):
        calls[f"`{protocol}`"] = {"protocol": protocol, "points": by_distance(500_000, protocol)}
    losses = {"profile": overhead_pass(step_s=1), "clock_hz": 1e8, "extra_loss_db": np.linspace(0, 15, 20_000)}
    calls["`efficient_bb84` over a pass"] = {"protocol": "efficient_bb84", **losses}
    own = runpy.run_path(str(EXAMPLE))["SINGLE_PHOTON"]
    calls["your own, without `starts`"] = {"protocol": own, "distance_km": np.linspace(0, 200, 50_000), "rounds": 1e12}
    return calls


def gpu(device: str) -> None:
    if device != "gpu":
        print("needs --device gpu")
        return
    print("| protocol | links | GPU, a second | CPU, a second | ratio | rates differ by |\n|---|--:|--:|--:|--:|--:|")
    for name, call in _calls().items():
        works = [partial(pm.optimize, **call, device=kind) for kind in ("gpu", "cpu")]
        seconds, found = in_turns(works, 3, repeats=(1, 1))  # the first turn compiles
        on_gpu, on_cpu = (one["key_rate"].values for one in found)
        difference = np.max(np.abs(on_gpu - on_cpu) / np.maximum(np.maximum(on_gpu, on_cpu), 1e-300))
        cells = [f"{value:,.0f}" for value in (on_cpu.size, *(on_cpu.size / one for one in seconds))]
        print(f"| {name} | {' | '.join(cells)} | {seconds[1] / seconds[0]:.1f} | {difference:.0e} |", flush=True)
