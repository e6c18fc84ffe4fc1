"""Every format gives back what it was given, whole or in slices."""

import csv
import io
import json
import sys

import numpy as np
import pytest
import scipy.io
import xarray as xr

from pmqkd_jax import __version__
from pmqkd_jax.formats import csv_file
from pmqkd_jax.formats.contents import FORMAT_VERSION
from pmqkd_jax.formats.results import load, save
from pmqkd_jax.inputs.points import read_points
from pmqkd_jax.model.messages import InputError
from tests.support.made_up_results import (
    ALL,
    NAMES,
    SHAPES,
    STORED,
    STORED_SHAPES,
    assert_same_variables,
    grid,
    huge,
    points,
    round_trip,
)


@pytest.mark.parametrize("ending", STORED)
@pytest.mark.parametrize("shape", STORED_SHAPES)
def test_stored_formats_load_back_identical(tmp_path, shape, ending):
    dataset = STORED_SHAPES[shape]()
    loaded = round_trip(dataset, tmp_path / f"result{ending}")
    assert_same_variables(loaded, dataset)
    assert loaded.attrs == dataset.attrs | {
        "format_version": FORMAT_VERSION,
        "pmqkd_jax_version": __version__,
    }
    xr.testing.assert_identical(dataset, STORED_SHAPES[shape]())


@pytest.mark.parametrize("shape", SHAPES)
def test_a_csv_gives_back_its_grid(tmp_path, shape):
    assert_same_variables(round_trip(SHAPES[shape](), tmp_path / "result.csv"), SHAPES[shape]())


@pytest.mark.parametrize("first", ALL)
def test_what_one_format_loads_every_other_saves(tmp_path, first):
    loaded = round_trip(points(), tmp_path / f"first{first}")
    for second in ALL:
        assert_same_variables(round_trip(loaded, tmp_path / f"second{second}"), points())


@pytest.mark.parametrize("order", [[0, 1, 2, 3, 4], [0, 2, 1, 3, 5, 4], [0, 0, 1, 1], [0, 0], [11, 0, 5]])
def test_rows_that_are_no_grid_stay_as_they_are(tmp_path, order):
    path = tmp_path / "result.csv"
    save(grid(), path)
    header, *rows = path.read_text().splitlines()
    path.write_text("\n".join([header, *(rows[index] for index in order)]))
    loaded = load(path)
    assert dict(loaded.sizes) == {"point": len(order)}
    for name in ("key_rate", "distance_km", "misalignment", "rounds"):
        expected = grid()[name].broadcast_like(grid().key_rate).values.ravel()[order]
        np.testing.assert_array_equal(np.broadcast_to(loaded[name], len(order)), expected)


def test_the_csv_is_plain_to_other_readers(tmp_path, monkeypatch):
    monkeypatch.setattr(csv_file, "_BLOCK_ROWS", 5)
    save(points(), tmp_path / "result.csv")
    with (tmp_path / "result.csv").open(encoding="utf-8", newline="") as file:
        rows = list(csv.DictReader(file))
    assert set(rows[0]) == set(points().variables)
    assert [float(row["key_rate"]) for row in rows] == points().key_rate.values.tolist()
    assert [(row["groups"], row["phase_slices"], row["rounds"]) for row in rows[:2]] == [
        ("", "16", "inf"),
        ("3", "16", "1000000000000.0"),
    ]
    assert [row["name"] for row in rows[:7]] == [NAMES[0], *(f"'{name}" for name in NAMES[1:7])]


def test_a_dash_writes_utf8_to_standard_output(tmp_path, monkeypatch):
    save(points(), tmp_path / "result.csv")
    monkeypatch.setattr(sys, "stdout", io.TextIOWrapper(io.BytesIO(), encoding="ascii"))
    save(points(), "-")
    assert sys.stdout.buffer.getvalue() == (tmp_path / "result.csv").read_bytes()


def test_the_json_is_strict(tmp_path):
    save(grid(), tmp_path / "result.json")
    document = json.loads((tmp_path / "result.json").read_text("utf-8"), parse_constant=pytest.fail)
    assert document["format_version"] == 1
    assert document["coords"]["rounds"]["data"] == [1e12, "inf"]
    assert document["data_vars"]["groups"]["data"][0][0] == [None, 3]
    assert document["data_vars"]["key_rate"]["attrs"]["units"] == "bit/round"


def test_the_mat_file_has_a_variable_for_each_name(tmp_path):
    dataset = grid().isel(misalignment=0)
    dataset.status[1, 0] = "other"
    save(dataset, tmp_path / "result.mat")
    contents = scipy.io.loadmat(tmp_path / "result.mat", simplify_cells=True)
    np.testing.assert_array_equal(contents["key_rate"], dataset.key_rate)
    assert contents["status"].tolist() == [["no_key", "ok", "ok"], ["other", "ok", "ok"]]
    assert contents["dims"].tolist() == ["rounds", "distance_km"]
    assert (contents["bound"], contents["units"]["distance_km"]) == ("joint", "km")


def test_xarray_opens_the_store_and_the_netcdf_file_as_they_are(tmp_path):
    for name, opener in (("result.zarr", xr.open_zarr), ("result.nc", xr.open_dataset)):
        save(points(), tmp_path / name)
        with opener(tmp_path / name) as opened:
            assert opened.name.values.tolist() == NAMES
            np.testing.assert_array_equal(opened.key_rate, points().key_rate)
    status = json.loads((tmp_path / "result.zarr/status/zarr.json").read_text())
    assert (status["zarr_format"], status["data_type"]) == (3, "string")


@pytest.mark.parametrize("ending", ALL)
def test_a_result_is_a_points_file(tmp_path, ending):
    save(points(), tmp_path / f"points{ending}")
    assert read_points(tmp_path / f"points{ending}").columns["name"].tolist() == NAMES
    save(grid(), tmp_path / f"grid{ending}")
    columns = read_points(tmp_path / f"grid{ending}").columns
    for name, expected in grid().to_dataframe(grid().key_rate.dims).reset_index().items():
        np.testing.assert_array_equal(columns[name], expected.tolist())
    save(SHAPES["own dimensions"](), tmp_path / f"own{ending}")
    columns = read_points(tmp_path / f"own{ending}").columns
    assert columns["distance_km"].tolist() == [1, 1, 2, 2] * 2
    assert columns["temperature"].tolist() == ["-40.5", "20.0"] * 4


@pytest.mark.parametrize("ending", ALL)
def test_select_takes_a_slice_by_value(tmp_path, ending):
    path = tmp_path / f"result{ending}"
    select = {
        "rounds": np.inf,
        "distance_km": [0.3, 0],
        "misalignment": "3%",
        "bound": "joint",
        "epsilon": 1.7e-10,
    }
    expected = grid().isel(rounds=1, distance_km=[2, 0], misalignment=1)
    assert_same_variables(round_trip(grid(), path, select=select), expected)
    single = load(path, select={"rounds": 1e12, "distance_km": 0, "misalignment": 0.06})
    assert_same_variables(single, grid().isel(rounds=0, distance_km=0, misalignment=0))
    rows = round_trip(points(), path, select={"rounds": np.inf, "distance_km": [60, 0, 10]})
    assert (rows.name.values.tolist(), rows.rounds.item()) == ([NAMES[0], NAMES[6]], np.inf)
    assert load(path, select={"name": "=1+1"}).distance_km.values.tolist() == [10]
    assert load(path, select={"point": 2}).name.item() == NAMES[2]
    with pytest.raises(InputError, match="no point that matches all of rounds, distance_km"):
        load(path, select={"rounds": np.inf, "distance_km": 10})


@pytest.mark.parametrize(
    ("select", "message"),
    [
        ({"distance_km": 12.3450001}, "no distance_km = 12.3450001; the nearest values are 0, 0.3.*, 12.345"),
        ({"rounds": 1e300}, r"nearest values are 1e\+12, inf"),
        ({"epsilon": 1e-10}, "nearest values are 1.7e-10"),
        ({"bound": "chernoff"}, "no bound = 'chernoff'.*'joint'"),
        ({"round": 1e12}, "did you mean 'rounds'"),
        ({"rounds": []}, "at least one"),
    ],
)
def test_a_selection_that_is_absent_is_refused(tmp_path, select, message):
    with pytest.raises(InputError, match=message):
        round_trip(grid(), tmp_path / "result.json", select=select)


@pytest.mark.parametrize("ending", [".zarr", ".nc"])
def test_only_the_slice_of_a_huge_result_is_read(tmp_path, ending):
    huge(path := tmp_path / f"huge{ending}")
    with pytest.raises(InputError, match=r"limit is 4 GB\. Select a slice"):
        load(path)
    loaded = load(path, select={"rounds": [5, 99_000], "distance_km": [7, 90_000, 8]})
    assert loaded.key_rate.shape == (3, 2)
    assert ending == ".nc" or loaded.status.values.tolist() == [["pending"] * 2] * 3
