"""Files that are damaged, foreign or in the way."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
import scipy.io
import xarray as xr
import zarr

from pmqkd_jax.formats import results
from pmqkd_jax.formats.results import check_output, load, save
from pmqkd_jax.model.messages import InputError
from tests.support.made_up_results import ALL, STORED, assert_same_variables, grid, huge, points, round_trip


def test_only_a_saved_result_is_replaced_by_a_store(tmp_path):
    saved, sweep, folder = (tmp_path / f"{name}.zarr" for name in ("saved", "sweep", "folder"))
    huge(sweep)
    part = load(sweep, select={"rounds": 1, "distance_km": [1, 2]})
    xr.testing.assert_identical(round_trip(part, saved), part)
    assert_same_variables(round_trip(grid(), saved), grid())
    folder.mkdir()
    for path, reason in ((sweep, "store of a sweep"), (folder, "not a saved result"), (saved, "notes.txt")):
        (path / "notes.txt").write_text("mine")
        with pytest.raises(InputError, match=reason):
            save(grid(), path)
        assert (path / "notes.txt").read_text() == "mine"
    assert sorted(tmp_path.iterdir()) == [folder, saved, sweep]


@pytest.mark.parametrize("ending", ALL)
def test_an_interrupted_save_leaves_the_earlier_result(tmp_path, monkeypatch, ending):
    save(grid(), path := tmp_path / f"result{ending}")
    module = results._module(ending)
    write = module.write

    def interrupted(dataset, temporary):
        write(dataset, temporary)
        raise KeyboardInterrupt

    monkeypatch.setattr(module, "write", interrupted)
    with pytest.raises(KeyboardInterrupt):
        save(points(), path)
    assert_same_variables(load(path), grid())
    assert list(tmp_path.iterdir()) == [path]


@pytest.mark.parametrize("ending", STORED)
def test_a_newer_format_is_refused(tmp_path, monkeypatch, ending):
    with monkeypatch.context() as patch:
        patch.setattr("pmqkd_jax.formats.contents.FORMAT_VERSION", 2)
        save(grid(), tmp_path / f"result{ending}")
    with pytest.raises(InputError, match=r"format version 2 .* upgrade"):
        load(tmp_path / f"result{ending}")


@pytest.mark.parametrize("ending", [".csv", ".parquet", ".json", ".nc", ".mat"])
def test_a_file_cut_short_is_refused(tmp_path, ending):
    save(grid(), path := tmp_path / f"result{ending}")
    path.write_bytes(path.read_bytes()[:-30])
    with pytest.raises(InputError, match=r"damaged|cut short"):
        load(path)


@pytest.mark.parametrize("ending", [".nc", ".parquet"])
def test_a_changed_number_in_a_binary_file_is_refused(tmp_path, ending):
    save(grid(), path := tmp_path / f"result{ending}")
    path.write_bytes(path.read_bytes().replace(grid().key_rate.values.flat[3].tobytes(), bytes(range(8))))
    with pytest.raises(InputError, match="damaged"):
        load(path)


@pytest.mark.parametrize("lost", ["key_rate/c", "key_rate"])
def test_a_store_that_lost_a_part_is_refused(tmp_path, lost):
    save(grid(), path := tmp_path / "result.zarr")
    shutil.rmtree(path / lost)
    with pytest.raises(InputError, match="part of key_rate is missing"):
        load(path)


def test_foreign_files_are_refused(tmp_path):
    (tmp_path / "other.csv").write_text("distance_km\n100\n")
    xr.Dataset({"distance_km": ("point", [1.0])}).to_dataframe().to_parquet(tmp_path / "other.parquet", index=False)
    (tmp_path / "other.json").write_text("[1, 2]")
    scipy.io.savemat(tmp_path / "other.mat", {"x": 1})
    xr.Dataset({"x": 1}).to_netcdf(tmp_path / "other.nc", engine="h5netcdf")
    zarr.open_group(tmp_path / "other.zarr", mode="w")
    for ending in ALL:
        with pytest.raises(InputError, match="is not a result"):
            load(tmp_path / f"other{ending}")
        with pytest.raises(InputError, match="No such file"):
            load(tmp_path / f"absent{ending}")


@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("curve.xlsx", "unknown file ending '.xlsx'"),
        ("curve", "no file ending"),
        ("no/a.nc", "does not exist"),
    ],
)
def test_bad_output_paths_are_refused(tmp_path, name, message):
    with pytest.raises(InputError, match=message):
        check_output(tmp_path / name)


def test_checking_paths_and_reading_points_import_nothing_heavy(tmp_path):
    (tmp_path / "links.csv").write_text("distance_km\n100\n")
    script = (
        "import sys; from pmqkd_jax.formats import results; from pmqkd_jax.inputs import points;"
        "points.read_points('links.csv');"
        f"[results.check_output('a' + ending) for ending in {ALL}];"
        "print({'jax', 'xarray', 'pandas', 'zarr', 'scipy', 'h5py', 'openpyxl', 'pyarrow'} & set(sys.modules))"
    )
    environment = os.environ | {"PYTHONPATH": str(Path(results.__file__).parents[2])}
    printed = subprocess.check_output([sys.executable, "-c", script], cwd=tmp_path, env=environment, text=True)
    assert printed == "set()\n"
