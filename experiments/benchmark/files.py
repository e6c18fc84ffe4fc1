"""A million points written and read by whole commands, each beside the plainest command of its kind."""

import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

from experiments.benchmark.timing import in_turns

_GRID = "--distance-km 0:449.955:0.045 --misalignment 0.01:0.0595:0.0005 --rounds 1e12"
_ROWS = 1_000_000
# Each column's range, its digits, and its unit with the factor to the bare number.
_COLUMNS = {
    "distance_km": (0, 400, 3, " km", 1),
    "extra_loss_db": (0, 6, 2, " dB", 1),
    "misalignment": (1, 5, 3, "%", 0.01),
    "dark_count_hz": (1, 200, 1, "Hz", 1),
}


def _write_points(folder: Path) -> None:
    """The same random links as bare numbers, and with a unit in each cell."""
    random, bare, units = np.random.default_rng(0), pd.DataFrame(), pd.DataFrame()
    for name, (low, high, digits, unit, factor) in _COLUMNS.items():
        values = random.uniform(low, high, _ROWS).round(digits)
        bare[name], units[name] = (values * factor).round(digits + 2), [f"{value}{unit}" for value in values.tolist()]
    for name, table in (("bare", bare), ("units", units)):
        table.to_csv(folder / f"{name}.csv", index=False)
        table.to_parquet(folder / f"{name}.parquet")


def files(device: str) -> None:
    endings = ("nc", "csv", "parquet")
    lines = {f"`optimize` to `.{one}`": f"optimize {_GRID} --device {device} -o grid.{one}" for one in endings}
    lines |= {f"`convert` of the `.{one}` to `.nc`": f"convert grid.{one} -o again.nc" for one in endings[1:]}
    references = dict.fromkeys(lines, next(iter(lines)))
    for ending in endings[1:]:
        bare, units = (
            f"`optimize` of a `.{ending}` {cells}" for cells in ("of bare numbers", "with a unit in each cell")
        )
        for name, stem in ((bare, "bare"), (units, "units")):
            lines[name] = (
                f"optimize --points {stem}.{ending} --clock-hz 1e9 --rounds 1e12 --device {device} -o links.nc"
            )
            references[name] = bare
    with tempfile.TemporaryDirectory() as folder:
        _write_points(Path(folder))
        run = partial(subprocess.run, cwd=folder, check=True)
        calls = [partial(run, [sys.executable, "-m", "pmqkd_jax", *line.split()]) for line in lines.values()]
        times, _ = in_turns(calls, rounds=4, repeats=[1] * len(calls))
    seconds = dict(zip(lines, times, strict=True))
    print("| command | s | over the first of its kind |\n|---|---|---|")
    for name, reference in references.items():
        print(f"| {name} | {seconds[name]:.2f} | {seconds[name] / seconds[reference]:.2f} |")
