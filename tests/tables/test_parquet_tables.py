"""Parquet files that other programs wrote."""

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import pmqkd_jax as pm
from pmqkd_jax.inputs.points import read_points
from pmqkd_jax.model.messages import InputError

LINKS = pd.DataFrame({"name": ["Zürich", "=b"], "distance_km": [100, 200], "Misalignment (%)": [3.0, np.nan]})


@pytest.mark.parametrize(
    "frame",
    [
        LINKS,
        LINKS.set_index("name"),
        LINKS.set_index("distance_km"),
        LINKS.set_index(pd.RangeIndex(100, 300, 100, name="distance_km")).drop(columns="distance_km"),
        LINKS.set_axis([7, 3]),
        LINKS.convert_dtypes(),
        LINKS.astype({"name": "category", "distance_km": "float32"}),
        LINKS.assign(distance_km=["100 km", "2e5 m"]),
    ],
)
def test_a_dataframe_is_a_points_file_whatever_its_index_and_types(tmp_path, frame):
    frame.to_parquet(path := tmp_path / "links.parquet")
    columns = read_points(path).columns
    np.testing.assert_equal(
        {name: values.tolist() for name, values in columns.items()},
        {"name": ["Zürich", "=b"], "distance_km": [100, 200], "misalignment": [0.03, np.nan]},
    )


@pytest.mark.parametrize(
    ("frame", "message"),
    [
        (LINKS.rename(columns={"distance_km": "distanse_km"}), "distance_km"),
        (LINKS.assign(distance_km=["100", "far"]), "row 2, column distance_km"),
        (LINKS.assign(distance_km=[True, False]), "row 1, column distance_km"),
        (LINKS.assign(distance_km=[[1], [2]]), "row 1, column distance_km"),
        (LINKS.assign(duration_s=pd.to_timedelta([1, 2], "h")), "row 1, column duration_s"),
        (LINKS.assign(distance_km=pd.to_datetime(["2030-01-01"] * 2)), "row 1, column distance_km"),
        (LINKS[:0], "no rows"),
    ],
)
def test_what_is_no_number_is_refused_with_its_place(tmp_path, frame, message):
    frame.to_parquet(path := tmp_path / "links.parquet")
    with pytest.raises(InputError, match=message):
        read_points(path)


def test_text_under_that_ending_is_refused(tmp_path):
    (path := tmp_path / "links.parquet").write_text("distance_km\n100\n")
    with pytest.raises(InputError, match="not a Parquet file"):
        read_points(path)


def test_counts_stay_exact_and_earn_the_key_of_their_csv(command, tmp_path):
    run = "--distance-km 100 --rounds 1e16 --mu 0.08 --nu 0.03 --p-signal 0.98 --p-weak 0.015"
    assert command(f"simulate {run} -o counts.csv --seed 1")[0] == 0
    counts = pd.read_csv("counts.csv", comment="#", dtype_backend="pyarrow")
    assert counts["sent"].max() > 2**53
    counts.to_parquet("counts.parquet")
    first, second = (command(f"analyze counts.{ending} --mu 0.08 --nu 0.03 --json") for ending in ("csv", "parquet"))
    assert first[0] == 0
    assert first[1] == second[1].replace(".parquet", ".csv")


@pytest.mark.parametrize("rows", [[3, 2, 0, 1], [0, 2, 1, 3], [1, 2]])
def test_a_result_whose_rows_were_sorted_or_filtered_keeps_each_rate_with_its_link(tmp_path, rows):
    grid = pm.optimize(distance_km=[100, 200], misalignment=[0.01, 0.03])
    pm.save(grid, path := tmp_path / "grid.parquet")
    pq.write_table(pq.read_table(path).take(pa.array(rows)), path)  # which keeps our metadata
    names = ["distance_km", "misalignment", "key_rate"]
    expected = grid.to_dataframe().reset_index()[names].iloc[rows]
    assert pm.load(path).to_dataframe().reset_index()[names].values.tolist() == expected.values.tolist()
