"""What a sweep tells its user on standard error, before it starts and when it ends."""

from __future__ import annotations

import shutil
import sys
from collections.abc import Mapping
from pathlib import Path

from pmqkd_jax.model.messages import counted
from pmqkd_jax.sweeps.chunks import count_chunks
from pmqkd_jax.sweeps.store import Plan
from pmqkd_jax.sweeps.variables import expected_bytes
from pmqkd_jax.tables.decoding import size_text


def _rounded(size: float) -> str:
    return size_text(float(f"{max(size, 1e5):.2g}"))


def print_plan(store: Path, plan: Plan, done_points: int) -> None:
    grid = plan.request.grid
    axes = " × ".join(f"{size:,} {dim}" for dim, size in grid.sizes.items())
    points = counted(grid.count, "point")
    chunks = counted(count_chunks(grid, plan.lengths), "chunk")
    size = expected_bytes(plan.request, plan.variables)
    lines = [
        f"{points} ({axes}) in {chunks}" if axes else f"{points} in {chunks}",
        f"expected size on disk: about {_rounded(size)}, less where there is no key",
    ]
    if done_points:
        lines.append(f"resuming: {done_points:,} done, {grid.count - done_points:,} to go")
    free = shutil.disk_usage(store).free
    if size * (1 - done_points / grid.count) > free:
        lines.append(f"warning: only {_rounded(free)} is free there; fewer variables would take less room")
    print(*lines, sep="\n", file=sys.stderr, flush=True)


def print_summary(store: Path, counts: Mapping[str, int]) -> None:
    listed = ", ".join(f"{count:,} {status}" for status, count in counts.items())
    print(f"{store} is complete: {listed}", file=sys.stderr, flush=True)
