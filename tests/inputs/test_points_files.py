import numpy as np
import pandas as pd
import pytest
import xarray as xr

from pmqkd_jax.inputs.points import read_points, table_from
from pmqkd_jax.model.messages import InputError

EXPECTED = {
    "name": ["a", ""],
    "distance_km": [1.234, 200],
    "misalignment": [0.03, np.nan],
    "bound": ["joint"] * 2,
}
GIVEN = {"Name": ["a", None], "Distance (m)": [1234, 2e5], "misalignment": ["3%", None], "bound": "Joint"}


def assert_expected(table):
    assert set(table.columns) == set(EXPECTED)
    for name, values in EXPECTED.items():
        assert table.columns[name].dtype.kind == np.array(values).dtype.kind
        np.testing.assert_array_equal(table.columns[name], values)


def test_empty_cells_stay_empty_and_choices_take_any_case(tmp_path):
    (tmp_path / "links.txt").write_text("name,distance_km,misalignment,bound\na,1.234,3%,JOINT\n,200,,joint\n")
    assert_expected(read_points(tmp_path / "links.txt"))


@pytest.mark.parametrize(
    "points",
    [
        GIVEN,
        pd.DataFrame(GIVEN),
        pd.DataFrame(EXPECTED).convert_dtypes().set_index("name"),
        xr.Dataset({name: ("point", values) for name, values in EXPECTED.items()}),
    ],
    ids=["mapping", "frame", "indexed frame", "dataset"],
)
def test_columns_in_memory_are_read_as_a_file_is(points):
    assert_expected(table_from(points))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("distance_km,dark_count\n1,0\n\n2,100", "row 4, column dark_count: dark_count = 100 .* Hz"),
        ("groups\n2.5", "row 2, column groups: .* whole number"),
        ("bound\njoint\njiont", "row 3, column bound: .* did you mean 'joint'"),
        ("distance_km,status,plob_fibre,colour\n1,ok,1,7", "unknown column 'colour'"),
        ("misalinement,distance_km,status\n0.1,1,ok", "did you mean 'misalignment'"),
    ],
)
def test_bad_values_in_a_file_name_their_place(tmp_path, content, message):
    (tmp_path / "links.csv").write_text(content)
    with pytest.raises(InputError, match=message):
        read_points(tmp_path / "links.csv")


@pytest.mark.parametrize(
    ("points", "message"),
    [
        ({"detector_efficiency": [0.2, 20]}, "row 2, column detector_efficiency: .* 20%"),
        ({"distance_km": [1, True]}, "row 2, column distance_km: cannot read 'True'"),
        ({"distance_km": [1, 2], "rounds": [3]}, "differ in length"),
        ({"distance_km": [[1, 2]]}, "must be flat"),
        ({"distance_km": []}, "no rows"),
        ({"distanse_km": [1]}, "did you mean 'distance_km'"),
        (xr.Dataset(coords={"distanse_km": [1]}), "did you mean 'distance_km'"),
        ([1, 2], "must be a path, a DataFrame"),
    ],
)
def test_bad_columns_in_memory_are_refused(points, message):
    with pytest.raises(InputError, match=message):
        table_from(points)
