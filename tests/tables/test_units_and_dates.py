"""Rows of units, columns of dates and other libraries' tables are read correctly or refused, and never misread."""

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

from pmqkd_jax.inputs.points import read_points, table_from
from pmqkd_jax.model.messages import InputError
from pmqkd_jax.tables.columns import CellError
from pmqkd_jax.tables.dates import seconds_since_first


@pytest.fixture
def read(tmp_path):
    def read(text):
        (tmp_path / "links.csv").write_text(text, encoding="utf-8")
        return {name: values.tolist() for name, values in read_points(tmp_path / "links.csv").columns.items()}

    return read


@pytest.mark.parametrize(
    "units", ["\nkm,%", ",\n# km,%", "km,%\n \n,night run", "# Units: km,%", "# in km,in %", "# km %", "# [km] [%]"]
)
def test_a_row_of_units_is_not_lost(read, units):
    assert read(f"distance_km,misalignment\n{units}\n5,0.5") == {"distance_km": [5], "misalignment": [0.005]}


@pytest.mark.parametrize(
    ("text", "row"),
    [
        ("km,%\ndistance_km,misalignment\n5,0.5", 1),
        ("# km,%\ndistance_km,misalignment\n5,0.5", 1),
        ("distance_km,misalignment\n# second lab\n# km,%\n5,0.5", 3),
        ("distance_km,misalignment\n5,0.01\n# km,%\n5,0.5", 3),
        ("Distance (km),misalignment\n# m,\n5,0.5", 2),
    ],
)
def test_units_that_would_be_skipped_are_refused(read, text, row):
    with pytest.raises(InputError, match=f"row {row}: it gives the unit"):
        read(text)


@pytest.mark.parametrize("comment", ["# km,%", "# day, night", "# m stands for metres", "# %"])
def test_a_comment_that_changes_no_unit_is_skipped(read, comment):
    found = read(f"{comment}\ndistance_km,Misalignment (%)\n5,1\n{comment}\n6,2")
    assert found == {"distance_km": [5, 6], "misalignment": [0.01, 0.02]}


@pytest.mark.parametrize("row", ["first,far,tbd", ",~5,<1", ",−5,", ",∞,"])
def test_a_faulty_first_row_is_not_taken_for_the_comments_below_the_units(read, row):
    with pytest.raises(InputError, match="row 3, column distance_km"):
        read(f"name,Distance,Misalignment\n,km,%\n{row}\nsecond,5,1")


@pytest.mark.parametrize(
    "cells",
    [
        ["23:59:50", "00:00:00"],
        ["31/03/04 23:59:50", "31/03/05 00:00:00"],
        ["04.03.31 23:59:50", "05.03.31 00:00:00"],
        ["2032-366T23:59:50", "2033-001T00:00:00"],
        ["2031-03-04T23:59:50+01:00", "2031-03-04T23:00:00Z"],
    ],
)
def test_times_may_pass_midnight(cells):
    assert seconds_since_first(cells).tolist() == [0, 10]


@pytest.mark.parametrize(
    ("cells", "message"),
    [
        (["2031-03-04T22:10:00+01:00", "2031-03-04T22:10:10"], "time zone"),
        (["2031-366T22:10:00", "2031-366T22:10:10"], "cannot read"),
        (["4 Mar 2031 22:10:00", "now"], "cannot read 'now'"),
    ],
)
def test_doubtful_dates_are_refused(cells, message):
    with pytest.raises(CellError, match=message):
        seconds_since_first(cells)


@pytest.mark.parametrize(
    ("given", "expected"),
    [
        (pl.DataFrame({"name": pl.Series(["a", None], dtype=pl.Categorical)}), {"name": ["a", ""]}),
        ({"name": pd.Series(["a", None], dtype="string")}, {"name": ["a", ""]}),
        ({"distance_km": [1, pd.NA]}, {"distance_km": [1, np.nan]}),
        ({"duration_s": np.ma.array(np.array([1, 2], "m8[m]"), mask=[0, 1])}, {"duration_s": [60, np.nan]}),
        (pa.table(pd.DataFrame({"loss_db": [1, 2, 3]}, [5, 2, 9])), {"loss_db": [1, 2, 3]}),
        (
            pa.table(pd.DataFrame({"misalignment": [0.1, 0.2]}, pd.RangeIndex(0, 20, 10, name="distance_km"))),
            {"distance_km": [0, 10], "misalignment": [0.1, 0.2]},
        ),
    ],
)
def test_tables_in_memory_keep_their_missing_values_and_their_index(given, expected):
    np.testing.assert_equal(table_from(given).columns, expected)


def test_bytes_that_are_not_text_are_refused():
    with pytest.raises(InputError, match="cannot read the columns of points"):
        table_from(pa.table({"distance_km": [1], "name": [b"\xff"]}))
