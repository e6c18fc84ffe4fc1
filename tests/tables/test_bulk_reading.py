"""Arrow reads a large table as the careful reader does, or leaves it to that."""

import random
import warnings

import numpy as np
import pytest

from pmqkd_jax.model.common import LINK
from pmqkd_jax.model.messages import InputError
from pmqkd_jax.tables import bulk, reader
from tests.tables.test_tables import SAME_TABLE

NUMBERS = ["0", "12", "0.035", "1e12", "2.5E-3", "0.30000000000000004", "1.234", "inf", ""]
UNITS = {"distance_km": [" km", "m"], "dark_count": ["Hz", " kHz", ""], "dark_count_hz": ["Hz"], "Distance (m)": [" m"]}
ODD_NUMBERS = [
    *("0,5", "1,234", "1.234.567", "1 000", "1_000", " 7", "7 ", "+3", "-0", ".5", "5.", "1e", "1e999", "1e-999"),
    *("NaN", "nan(1)", "-nan", "N/A", "null", "Infinity", "-inf", "0x10", "1d3", "3%", "5 km", "10^12", "−1", "١"),
    *("true", "#N/A", "#", '"4"', '"4"4', '4"', "'4", "1" * 500),
]
TEXTS = ["a", "Zürich", "b c", "007", ""]
ODD_TEXTS = ["#3", "# note", " a", "a ", "'=1", " '=1", "' a ", '"a,b;c"', '"a""b"', 'a"b', '"a\nb"', '" a"', "\ufeffa"]
HEADERS = ["name", "distance_km", "Distance (m)", "Misalignment [%]", "rounds", "dark_count", "note", "dark_count_hz"]


def outcome(data):
    with warnings.catch_warnings(record=True) as warned:
        warnings.simplefilter("always")
        try:
            table = reader.parse_table(data, "links.csv", numbers=LINK, text=["name"])
        except InputError as error:
            return str(error)
    columns = {name: list(map(repr, values.tolist())) for name, values in table.columns.items()}
    return columns, table.rows.tolist(), [str(one.message) for one in warned]


@pytest.fixture
def compare(monkeypatch):
    """Asserts that both ways agree, and tells whether Arrow did the reading."""
    read_columns, taken = bulk.read_columns, []
    monkeypatch.setattr(bulk, "read_columns", lambda *given: taken.append(read_columns(*given)) or taken[-1])
    monkeypatch.setattr(bulk, "_PIECE_BYTES", 60)
    monkeypatch.setattr(bulk, "_SAMPLE_ROWS", 2)

    def compare(data):
        taken.clear()
        monkeypatch.setattr(reader, "_BULK_BYTES", np.inf)
        expected = outcome(data)
        monkeypatch.setattr(reader, "_BULK_BYTES", 0)
        assert outcome(data) == expected, data
        return any(taken)

    return compare


def test_every_way_of_saving_a_table_reads_the_same(compare):
    by_arrow = {name for name, text in SAME_TABLE.items() if compare(text.encode() if isinstance(text, str) else text)}
    assert by_arrow >= {"utf-8", "utf-8-sig", "utf-16", "cp1252", "crlf", "semicolons", "tabs", "title"}


def random_table(draw):
    delimiter, headers = draw.choice(",,;\t|"), draw.sample(HEADERS, draw.randint(1, 4))
    mark, oddness = "," if delimiter != "," and draw.random() < 0.4 else ".", draw.choice([0, 0.03, 0.1])

    def cell(header):
        plain, odd = (TEXTS, ODD_TEXTS) if header in ("name", "note") else (NUMBERS, ODD_NUMBERS)
        return draw.choice(odd) if draw.random() < oddness else with_unit(draw.choice(plain).replace(".", mark), header)

    def with_unit(text, header):
        return text + draw.choice(UNITS.get(header, [""])) if has_units and text[-1:].isdigit() else text

    has_units = draw.random() < 0.4

    rows = [delimiter.join(map(cell, headers)) for _ in range(draw.randint(1, 9))]
    if draw.random() < 0.15:
        rows.insert(draw.randint(0, len(rows)), draw.choice(["", "# remark", "1", delimiter * 5, rows[0] + delimiter]))
    ending = draw.choice(["\n", "\n", "\r\n", "\r"])
    text = (
        draw.choice(["", "Title" + ending])
        + ending.join([delimiter.join(headers), *rows])
        + ending * draw.randint(0, 2)
    )
    return text.encode(draw.choice(["utf-8", "utf-8-sig", "utf-16"]))


def test_random_tables_give_the_same_values_rows_warnings_and_errors(compare):
    draw = random.Random(0)
    assert 150 < sum(compare(random_table(draw)) for _ in range(800)) < 650


def test_arrow_reads_units_even_where_they_select_another_quantity(compare):
    rows = ["12.5 km,1e-8,1.5%"] * 5 + ["800 m,,2%"] * 5 + ["1.234 km,100Hz,0.01", "3 km,2 kHz,1%"] * 5
    data = "\n".join(["distance_km,dark_count,misalignment", *rows]).encode()
    assert compare(data)
    columns = outcome(data)[0]
    assert list(columns) == ["distance_km", "dark_count", "dark_count_hz", "misalignment"]
    assert [cells[-1] for cells in columns.values()] == ["3.0", "nan", "2000.0", "0.01"]
