"""A short table of a result, for the terminal."""

from __future__ import annotations

import math
import shutil
import sys
import textwrap
import unicodedata

import numpy as np

from pmqkd_jax.formats.overview import is_idle_setting, remarks, side_by_side, tell_rows_apart
from pmqkd_jax.model.grid import Indices
from pmqkd_jax.model.result import Result
from pmqkd_jax.protocols.register import CHOICES, quantity_of

_MOST_ROWS = 21
_WIDEST_INPUTS = 100
_GAP = "  "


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


def _terminal_width() -> int | None:
    """None if the output goes to a file or a program, which must get one table whatever its width."""
    return shutil.get_terminal_size().columns if sys.stdout.isatty() else None


def _length(text: str) -> int:
    """The width on a terminal, where Chinese and Japanese letters take two places."""
    return sum(1 + (unicodedata.east_asian_width(one) in "WF") for one in text if not unicodedata.combining(one))


def _wrapped(text: str, width: int | None, indent: int = 0) -> list[str]:
    return textwrap.wrap(text, width, subsequent_indent=" " * min(indent, width // 2)) if width else [text]


def _table(columns: dict[str, list[str]], naming: list[str], width: int | None) -> list[str]:
    """Columns that do not fit continue below, beside the `naming` ones again, or else beside the rows' numbers."""
    widths = {name: max(map(_length, (name, *cells))) + len(_GAP) for name, cells in columns.items()}
    parts = [list(columns)]
    if width and sum(widths.values()) > width + len(_GAP):
        if not (
            2 * sum(widths[name] for name in naming) <= width and tell_rows_apart(map(columns.__getitem__, naming))
        ):
            numbers = [str(row + 1) for row in range(len(columns[parts[0][0]]))]
            naming, columns, widths = ["#"], columns | {"#": numbers}, widths | {"#": len(numbers[-1]) + len(_GAP)}
        parts = side_by_side(widths, naming, width + len(_GAP))
    lines = []
    for names in parts:
        lines.append("")
        for row in (names, *zip(*(columns[name] for name in names), strict=True)):
            cells = (" " * (widths[name] - _length(cell)) + cell for name, cell in zip(names, row, strict=True))
            line = "".join(cells).removeprefix(_GAP)
            # A single cell can be wider than the terminal.
            lines += _wrapped(_GAP.join(row), width, len(_GAP)) if width and _length(line) > width else [line]
    return lines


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
        is_idle = is_idle_setting(name, attrs, cells, [*result.coords, *result.data_vars])
        if not (is_idle or (quantity_of(name, attrs).minor and count > 1)):
            columns[name] = [_cell(cell) for cell in cells]

    width = _terminal_width()
    lines = textwrap.wrap(_GAP.join(shared), min(width or _WIDEST_INPUTS, _WIDEST_INPUTS))
    if count == 1:
        indent = max(map(len, columns)) + len(_GAP)
        lines.append("")
        for name, cells in columns.items():
            lines += _wrapped(name.ljust(indent) + cells[0], width, indent)
    else:
        lines += _table(columns, [name for name in columns if name in (*sizes, "name")], width)
    sampled = [f"{rows} of {count:,} points are shown; -o FILE writes them all."] if rows < count else []
    for sentence in (*remarks(result.attrs), *sampled):
        lines += ["", *_wrapped(sentence, width)]
    return "\n".join(lines)
