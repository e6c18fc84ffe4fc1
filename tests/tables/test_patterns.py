"""Cells that are parsed in groups give the values and the errors of cells that are parsed one by one."""

import io
import random

import numpy as np
import pandas as pd
import pytest

from pmqkd_jax.inputs.points import read_points, table_from
from pmqkd_jax.model.common import LINK
from pmqkd_jax.model.messages import InputError
from pmqkd_jax.tables import columns, in_memory, reader
from pmqkd_jax.tables.cells import NumericCell
from pmqkd_jax.tables.columns import CellError, NumberColumn
from pmqkd_jax.tables.headers import Header
from tests.tables.test_bulk_reading import ODD_NUMBERS

# Names with the header's unit, and the units of their cells.
KINDS = [
    ("distance_km", "", [" km", "m", "\u00a0km", ""]),
    ("distance_km", "m", ["", " m"]),
    ("misalignment", "", ["%", " %", ""]),
    ("dark_count", "", ["Hz", " kHz", "/s", ""]),
    ("duration_s", "", ["h", " min", "µs", "d"]),
    ("min_elevation_deg", "", ["°", " rad", "mrad"]),
]
ODD = [*ODD_NUMBERS, "5 parsec", "1e308 h", "0e150", "-0.0", "1,234 km", "1 234 km", "2×10^3", "10²", "5\0", "3 dB"]


def random_cells(draw, units):
    marks, oddness = draw.choice([".", ".", ",", ".,"]), draw.choice([0, 0, 0.02])
    lengths = draw.choice([[3], [0, 1, 3], [2, 16, 17, 18], [19, 25]])

    def digits(count):
        return "".join(draw.choices("0123456789", k=count))

    def cell():
        if draw.random() < oddness:
            return draw.choice(ODD)
        count = draw.choice(lengths)
        number = digits(draw.randint(1, 2)) + (draw.choice(marks) + digits(count) if count else "")
        exponent = draw.choice(["e-8", "E+03", "e12", "e-250", "e−2"]) if draw.random() < 0.1 else ""
        return draw.choice(["", "", "", "-", "−", " +"]) + number + exponent + draw.choice(units)

    extras = ["", "inf", NumericCell(1.234), NumericCell(5.678)] if draw.random() < 0.3 else []
    return draw.sample([*(cell() for _ in range(40)), *extras], 40)


def outcome(header, cells, file_marks, default_mark):
    column = NumberColumn(header)
    try:
        column.extend(cells[:15], all_text=False)
        column.extend(cells[15:], all_text=False)
        found = column.split(column.finish(file_marks, default_mark))
    except CellError as error:
        return error.index, str(error)
    return [(name, values.tobytes()) for name, values in found.items()], column.marks


def test_random_columns_give_the_same_bits_and_errors(monkeypatch):
    draw, errors = random.Random(0), 0
    for _ in range(300):
        name, unit, units = draw.choice(KINDS)
        cells = random_cells(draw, draw.choice([units, units[:1]]))
        given = Header(name, unit, LINK[name]), cells, draw.choice([set(), {"."}, {","}]), draw.choice([".", ",", None])
        monkeypatch.setattr(columns, "MANY_CELLS", np.inf)
        expected = outcome(*given)
        monkeypatch.setattr(columns, "MANY_CELLS", 1)
        assert outcome(*given) == expected, given
        errors += isinstance(expected[0], int)
    assert 30 < errors < 150


def as_csv(frame, folder):
    frame.to_csv(folder / "links.csv", index=False)
    return read_points(folder / "links.csv")


def as_parquet(frame, folder):
    frame.to_parquet(folder / "links.parquet")
    return read_points(folder / "links.parquet")


@pytest.mark.parametrize(
    "read",
    [
        as_csv,
        as_parquet,
        lambda frame, _: table_from(frame.astype("string[pyarrow]")),
        lambda frame, _: table_from(frame.astype(object)),
        lambda frame, _: table_from(frame.to_dict("list")),
    ],
    ids=["csv", "parquet", "strings", "objects", "lists"],
)
def test_a_long_table_with_units_is_not_parsed_cell_by_cell(read, tmp_path, monkeypatch):
    for module in (columns, in_memory, reader):
        monkeypatch.setattr(module, "MANY_CELLS", 100)
    monkeypatch.setattr(reader, "_BLOCK_ROWS", 100)
    monkeypatch.setattr(columns, "_BLOCK_CELLS", 700)
    parsed, read_number = [], columns.read_number
    monkeypatch.setattr(columns, "read_number", lambda cell: parsed.append(cell) or read_number(cell))
    steps = np.arange(1000, 3000)
    lines = [f"{step / 10} km,{step / 1000}%,{step}Hz" for step in steps.tolist()]
    frame = pd.read_csv(io.StringIO("\n".join(["distance_km,misalignment,dark_count", *lines])))
    frame.loc[5, "misalignment"] = None

    found = read(frame, tmp_path).columns
    assert list(found) == ["distance_km", "misalignment", "dark_count_hz"] and len(parsed) < 150
    expected = [steps / 10, np.where(steps == 1005, np.nan, steps / 100_000), steps]
    np.testing.assert_array_equal(list(found.values()), expected)

    frame.loc[[1500, 1800], "distance_km"] = "250.0 dB"
    with pytest.raises(InputError, match=r"row 150[12], column distance_km: the unit 'dB' cannot be converted"):
        read(frame, tmp_path)
