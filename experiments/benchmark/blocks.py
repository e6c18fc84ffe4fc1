"""`analyze` on many blocks in one call, against a loop of calls."""

import tempfile
from functools import partial
from pathlib import Path
from typing import Any

import pmqkd_jax as pm
from experiments.benchmark.timing import in_turns

BLOCKS, LOOPED = 10_000, 100
RUNS: dict[str, dict[str, Any]] = {
    "`pm`": {"distance_km": 300},
    "`pm`, groups chosen": {"distance_km": 300},
    "`pm_bright`, `discrete`": {"protocol": "pm_bright", "bound": "discrete", "signal_slices": 4, "distance_km": 300},
    "`efficient_bb84`": {"protocol": "efficient_bb84", "distance_km": 100},
    "`sns`": {"protocol": "sns", "distance_km": 300},
    "`mode_pairing`": {"protocol": "mode_pairing", "distance_km": 200},
}


def _speed_up(whole: Any, parts: list[Any], declared: dict[str, Any]) -> str:
    """The loop takes only some of the blocks, as its time grows in proportion."""
    at_once, looped = partial(pm.analyze, whole, **declared), lambda: [pm.analyze(one, **declared) for one in parts]
    at_once(), looped()  # neither is timed while it compiles
    together, apart = in_turns([at_once, looped], 3, repeats=(1, 1))[0]
    return f"{together:.2f} | {apart / len(parts) * BLOCKS / together:.0f}"


def blocks(device: str) -> None:
    """Counts are always analysed on the CPU."""
    print(f"| {BLOCKS:,} blocks | in memory, s | over a loop | from a file, s | over a loop |\n|---|--:|--:|--:|--:|")
    for name, link in RUNS.items():
        counts = pm.simulate(rounds=1e12, runs=BLOCKS, seed=1, **link)
        declared = counts.attrs["analyze"] | ({"groups": None} if "chosen" in name else {})
        counts.attrs = {}
        parts = [one.drop(columns="block") for _, one in counts[counts["block"] <= LOOPED].groupby("block")]
        with tempfile.TemporaryDirectory() as folder:
            paths = [Path(folder, f"{index}.csv") for index in range(LOOPED + 1)]
            for table, path in zip([counts, *parts], paths, strict=True):
                table.to_csv(path, index=False)
            print(f"| {name} | {_speed_up(counts, parts, declared)} | {_speed_up(paths[0], paths[1:], declared)} |")
