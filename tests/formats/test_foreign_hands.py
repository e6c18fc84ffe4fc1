"""Results under other programs, odd paths, full disks and power cuts."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
import xarray as xr

import pmqkd_jax as pm

ENDINGS = ["csv", "json", "nc", "mat", "zarr"]
NAMES = ["Zürich–Genève", "Łódź 東京", "a🛰b"]


@pytest.fixture(scope="module")
def result():
    return pm.optimize(points={"name": NAMES, "distance_km": [1, 300, 900]})


@pytest.mark.skipif(not shutil.which("octave"), reason="Octave is not installed")
def test_octave_reads_every_letter(result, tmp_path):
    pm.save(result.assign_coords(site=NAMES[0]), tmp_path / "a.mat")
    script = r"load a.mat; printf('%s\n', name{:}, site, status{3}, units.key_rate); printf('%.17g', key_rate(2))"
    printed = subprocess.run(["octave", "--no-gui", "-qf", "--eval", script], cwd=tmp_path, capture_output=True).stdout
    *texts, rate = printed.decode().splitlines()
    assert (texts, float(rate)) == ([*NAMES, NAMES[0], "no_key", "bit/round"], result["key_rate"][1])


@pytest.mark.parametrize("engine", ["h5netcdf", "scipy"])
def test_a_result_that_xarray_wrote_loads(result, tmp_path, engine):
    for written in (result, result.drop_attrs(deep=False)):
        written.to_netcdf(tmp_path / "a.nc", engine=engine)
        xr.testing.assert_equal(pm.load(tmp_path / "a.nc"), result)


@pytest.mark.filterwarnings("ignore::UserWarning", "ignore::FutureWarning")
def test_a_store_that_xarray_wrote_loads(result, tmp_path):
    result.to_zarr(tmp_path / "a.zarr")
    xr.testing.assert_equal(pm.load(tmp_path / "a.zarr"), result)
    # What has been loaded carries the format's version, and xarray leaves out chunks of zeros or NaN.
    pm.save(result, tmp_path / "b.nc")
    for name, loaded in (("b", pm.load(tmp_path / "b.nc")), ("c", pm.sweep(tmp_path / "s.zarr", distance_km=[900]))):
        loaded.to_zarr(tmp_path / f"{name}.zarr")
        xr.testing.assert_equal(pm.load(tmp_path / f"{name}.zarr"), loaded)


@pytest.mark.skipif(sys.platform == "win32", reason="a colon is no part of a name there")
@pytest.mark.parametrize("ending", ENDINGS)
def test_colons_in_a_path_are_letters_and_a_url_is_refused(result, command, ending):
    Path("run::1").mkdir()
    pm.save(result, f"run::1/a::b.{ending}")
    xr.testing.assert_equal(pm.load(f"run::1/a::b.{ending}"), result)
    url = f"s3://bucket/a.{ending}"
    for line in (f"optimize --distance-km 1 -o {url}", f"convert {url} -o a.csv", f"optimize --points {url}"):
        assert command(line) == (
            2,
            "",
            f"error: {url} is a URL, and only local paths are read and written; copy the file, or mount it\n",
        )


@pytest.mark.skipif(sys.platform != "linux", reason="limits the size of files")
def test_a_write_that_fails_is_an_error_and_leaves_the_earlier_file(tmp_path):
    pm.save(pm.optimize(distance_km="0:400:0.1"), tmp_path / "big.nc")
    program = f"""
import resource, signal
from pmqkd_jax.cli.main import run
signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
resource.setrlimit(resource.RLIMIT_FSIZE, (20_000, 20_000))
print(*(run(["convert", "big.nc", "-o", "a." + ending]) for ending in {ENDINGS}))
"""
    (tmp_path / "a.nc").write_text("earlier")
    environment = os.environ | {"PYTHONDONTWRITEBYTECODE": "1"}
    done = subprocess.run(
        [sys.executable, "-c", program], cwd=tmp_path, env=environment, capture_output=True, text=True
    )
    assert (done.returncode, done.stdout) == (0, "1 1 1 1 1\n")
    assert [line.partition("] ")[2] for line in done.stderr.splitlines()] == [
        f"cannot write a.{ending}: File too large" for ending in ENDINGS
    ]
    assert (sorted(path.name for path in tmp_path.iterdir()), (tmp_path / "a.nc").read_text()) == (
        ["a.nc", "big.nc"],
        "earlier",
    )


@pytest.mark.skipif(sys.platform == "win32", reason="folders cannot be synced there")
@pytest.mark.parametrize("write", [pm.save, lambda result, path: pm.sweep(path, distance_km=[1, 2], chunk_points=1)])
def test_every_file_and_folder_of_a_store_is_synced(result, tmp_path, monkeypatch, write):
    synced = set()
    monkeypatch.setattr(os, "fsync", lambda descriptor: synced.add(os.fstat(descriptor).st_ino))
    write(result, tmp_path / "a::b.zarr")
    unsynced = [path.name for path in (tmp_path, *tmp_path.rglob("*")) if path.stat().st_ino not in synced]
    assert set(unsynced) <= {"lock"}
