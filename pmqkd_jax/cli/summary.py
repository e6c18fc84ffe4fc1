"""A short table of a result, for the terminal."""

from __future__ import annotations

import math
import textwrap

import numpy as np

from pmqkd_jax.model.arms import sides_given
from pmqkd_jax.model.grid import Indices
from pmqkd_jax.model.result import Result
from pmqkd_jax.protocols.register import CHOICES, is_setting, quantity_of

_MOST_ROWS = 21


def _cell(value: object) -> str:
    if isinstance(value, str):
        return "".join(character if character.isprintable() else " " for character in value)
    if not isinstance(value, float):
        return str(value)
    return "-" if math.isnan(value) else f"{value:.5g}"


def _sample(sizes: dict[str, int]) -> dict[str, Indices]:
    """The indices of a small grid within the result's: short dimensions whole, and long ones evenly thinned."""
    picks, room = {}, _MOST_ROWS
    for place, dim in enumerate(sorted(sizes, key=sizes.__getitem__)):
        number = min(sizes[dim], max(1, int(room ** (1 / (len(sizes) - place)))))
        picks[dim] = np.linspace(0, sizes[dim] - 1, number).round().astype(int)
        room //= number
    mesh = np.meshgrid(*(picks[dim] for dim in sizes), indexing="ij")
    return {dim: along.ravel() for dim, along in zip(sizes, mesh, strict=True)}


def summary(result: Result) -> str:
    """The inputs that all points share, followed by a table of evenly spaced points."""
    sizes = result.sizes
    count = math.prod(sizes.values())
    indices = _sample(sizes)
    rows = len(next(iter(indices.values()), [0]))

    shared, columns = [], {}
    # In a comparison, what is compared comes before what follows from it, such as each protocol's epsilon.
    leading = {dim: result.coords[dim] for dim in sizes if dim in result.coords} if sizes.keys() & CHOICES else {}
    for name, variable in (leading | result.coords | result.data_vars).items():
        values = variable.values
        if name in result.coords and (values == values.flat[0]).all() and name not in (*sizes, "name"):
            shared.append(f"{name}={_cell(values.flat[0].item())}")
            continue
        cells = np.broadcast_to(values[tuple(indices[dim] for dim in variable.dims)], rows).tolist()
        attrs = result.described[name]
        quantity = quantity_of(name, attrs)
        # Hide the settings whose value follows from the arms being equal.
        implied = None if sides_given([*result.coords, *result.data_vars]) else getattr(quantity, "on_equal_arms", None)
        unused = is_setting(name, attrs) and all(math.isnan(cell) or cell == implied for cell in cells)
        if not (unused or (quantity.minor and count > 1)):
            columns[name] = [_cell(cell) for cell in cells]

    lines = [*textwrap.wrap("  ".join(shared), 100), ""]
    if count == 1:
        width = max(map(len, columns))
        lines += [f"{name:<{width}}  {cells[0]}" for name, cells in columns.items()]
    else:
        widths = [max(len(name), *map(len, cells)) for name, cells in columns.items()]
        for row in (columns, *zip(*columns.values(), strict=True)):
            lines.append("  ".join(cell.rjust(width) for cell, width in zip(row, widths, strict=True)))
    crossing = result.attrs.get("crossing")
    if crossing:
        lines.append(f"\nThe rate crosses the bound twice; this is the {crossing} crossing.")
    if "shared" in result.attrs:
        along = result.attrs["shared"].replace(",", " and ")
        lines.append(f"\nAll links along {along} share their settings, for the objective {result.attrs['objective']}.")
    if rows < count:
        lines.append(f"\n{rows} of {count:,} points are shown; -o FILE writes them all.")
    return "\n".join(lines)
