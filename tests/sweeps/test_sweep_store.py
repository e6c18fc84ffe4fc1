"""What a sweep stores, what it says, and what it refuses."""

import json
import math
import shutil
import tracemalloc

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import pmqkd_jax as pm
from pmqkd_jax.cli.main import run
from pmqkd_jax.engine.dispatch import Dispatcher
from pmqkd_jax.model.common import NOT_CONVERGED
from pmqkd_jax.model.messages import InputError
from pmqkd_jax.sweeps.chunks import chunk_lengths

SITE = {"dims": "site", "coords": {"site": ["north", "süd", "=east"]}}
STUDIES = {
    "one link": {"distance_km": 100},
    "finite and infinite": {"distance_km": "0:500:50", "rounds": [1e12, math.inf], "clock_hz": 1e9},
    "swept setting": {"mu": [0.05, 0.1, 0.2], "distance_km": [0, 300, 700], "phase_slices": [16, 32]},
    "confined": {"distance_km": "0:600:100", "groups": 1, "within": {"mu": (0.01, 0.05)}},
    "paired": {
        "distance_km": xr.DataArray([10.0, 200, 400], **SITE),
        "misalignment": xr.DataArray([0.01, 0.02, 0.05], **SITE),
        "dark_count": [1e-8, 1e-7],
        "sensitivity": True,
    },
    "rows": {"points": pd.DataFrame({"name": list("abcde"), "distance_km": [5, 400, 5, 90, 900]})},
}


@pytest.mark.parametrize("name", STUDIES)
def test_a_store_opened_by_plain_xarray_equals_optimize(store, name):
    returned = pm.sweep(store, chunk_points=4, **STUDIES[name])
    expected = pm.optimize(**STUDIES[name])
    assert list(returned.data_vars) == list(expected.data_vars)
    for found in (returned, xr.open_zarr(store), pm.load(store)):
        assert found.attrs.keys() - expected.attrs.keys() == {"format_version", "sweep"}
        stamp = {key: found.attrs[key] for key in ("format_version", "sweep")}
        xr.testing.assert_identical(found.compute(), expected.assign_attrs(stamp))
    assert pm.sweep(store, **STUDIES[name]).encoding["status_counts"]["ok"] == (expected.status == "ok").sum()


def test_the_store_carries_its_configuration_as_strict_json(store):
    pm.sweep(store, distance_km=[1, 2], within={"mu": (0.01, 0.5)}, variables="key_rate")
    attrs = json.loads((store / "zarr.json").read_text())["attributes"]
    stored = json.loads(attrs["sweep"], parse_constant=pytest.fail)
    assert (attrs["format_version"], attrs["pmqkd_jax_version"]) == (1, pm.__version__)
    assert stored["parameters"]["distance_km"]["values"] == [1, 2]
    assert [stored["parameters"][name] for name in ("rounds", "dark_count", "bound")] == [
        "inf",
        1e-8,
        "chernoff",
    ]
    assert (stored["within"], stored["variables"]) == ({"mu": "0.01:0.5"}, ["key_rate", "status"])


def test_only_the_chosen_variables_are_stored_and_warnings_do_not_depend_on_them(store):
    for _ in ("first run", "nothing left to do"):
        with pytest.warns(pm.ModelWarning, match="discreteness passes 1e-4 at 2 points") as caught:
            result = pm.sweep(store, distance_km=[0, 10], phase_slices=4, variables=["mu", "key_rate"])
        assert list(result.data_vars) == ["key_rate", "status", "mu"]
        assert caught[0].filename == __file__


def test_the_same_study_typed_another_way_resumes(study, store, contents, capsys):
    study.run(store)
    whole = contents(store)
    (store / "status" / "c.1.1").unlink()
    listed = ",".join(f"{percent}%" for percent in range(1, 10))
    flags = ["--misalignment", listed, "--dark-count=1e-8", "--distance-km=0:600:10", "--chunk-points=1e3"]
    assert run(["sweep", *flags, "-o", str(store)]) == 0
    assert contents(store) == whole
    said = capsys.readouterr().err
    ok = int((study.expected.status == "ok").sum())
    assert "549 points (61 distance_km × 9 misalignment)" in said
    assert "resuming: " in said
    assert f"{ok} ok, {549 - ok} no_key, 0 not_converged" in said


def test_a_resume_redoes_just_the_chunks_that_lack_a_part(study, store, contents):
    study.run(store)
    whole = contents(store)
    (store / "qber" / "c.0.1").unlink()
    (store / "status" / "sweep" / "tallies" / "c.2.0").write_text("{")
    for path in (store / "key_rate").glob("c.*"):  # a second name keeps a removed file's number in use
        (store.parent / path.name).hardlink_to(path)
    study.run(store)
    redone = {p.name for p in (store / "key_rate").glob("c.*") if not p.samefile(store.parent / p.name)}
    assert redone == {"c.0.1", "c.2.0"}
    assert contents(store) == whole


@pytest.mark.parametrize(
    ("change", "named"),
    [
        ({"dark_count": 1e-7}, "dark_count is 1e-08 in the store and 1e-07 here"),
        ({"distance_km": "0:50:10"}, "5 values from 0 to 40 in the store and 6 values from 0 to 50 here"),
        ({"distance_km": [0, 10, 25, 30, 40]}, "value 3 of distance_km is 20 in the store and 25 here"),
        ({"distance_km": xr.DataArray([0, 10, 20, 30, 40], dims="x")}, "and along x here"),
        ({"asymptotic_bound": "single_photon"}, "asymptotic_bound is even in the store"),
        ({"mu": 0.1}, "mu is not given in the store and 0.1 here"),
        ({"within": {"mu": (0.1, 0.2)}}, "within mu is not given in the store and 0.1:0.2 here"),
        ({"variables": "key_rate"}, "include mu, .* only in the store"),
        ({"sensitivity": True}, "include sensitivity_distance_km, .* only here"),
    ],
)
def test_a_different_study_is_refused_by_name(store, contents, change, named):
    pm.sweep(store, distance_km="0:40:10")
    before = contents(store)
    with pytest.raises(InputError, match=named):
        pm.sweep(store, **{"distance_km": "0:40:10"} | change)
    assert contents(store) == before


def test_one_changed_value_of_a_long_axis_is_noticed(store):
    distances = np.linspace(0, 100, 10_001)
    pm.sweep(store, distance_km=distances, variables="key_rate")
    distances[5000] += 1e-9
    with pytest.raises(InputError, match="distance_km has other values"):
        pm.sweep(store, distance_km=distances, variables="key_rate")


@pytest.mark.parametrize(
    ("attrs", "named"),
    [
        ({"format_version": 2}, "its format_version is 2"),
        ({"sweep": "[]"}, "is damaged"),
    ],
)
def test_a_store_of_another_layout_or_a_damaged_one_is_refused(store, contents, attrs, named):
    pm.sweep(store, distance_km=1)
    root = json.loads((store / "zarr.json").read_text())
    root["attributes"] |= attrs
    (store / "zarr.json").write_text(json.dumps(root))
    before = contents(store)
    with pytest.raises(InputError, match=named):
        pm.sweep(store, distance_km=1)
    assert contents(store) == before


def test_what_is_no_store_is_left_alone_but_an_empty_folder_is_used(study, tmp_path, contents):
    (tmp_path / "notes.zarr").mkdir()
    (tmp_path / "notes.zarr" / "thesis.tex").write_text("mine")
    (tmp_path / "file.zarr").write_text("mine")
    pm.save(study.expected, tmp_path / "saved.zarr")
    before = contents(tmp_path)
    for name, named in (
        ("notes", "not the store of a sweep"),
        ("file", "is a file"),
        ("saved", "saved result"),
    ):
        with pytest.raises(InputError, match=named):
            study.run(tmp_path / f"{name}.zarr")
    assert contents(tmp_path) == before
    (tmp_path / "empty.zarr").mkdir()
    assert pm.sweep(tmp_path / "empty.zarr", distance_km=1).status == "ok"


BAD_FLAGS = {
    "--distance-km 1": "needs a store",
    "--distance-km 1 -o a.csv": "must end in .zarr",
    "--distance-km 1 -o absent/a.zarr": "does not exist",
    "--distance-km 0:1e5:1 --extra-loss-db 0:1e5:1 -o a.zarr": "the limit is 10,000,000,000",
    "--distance-km 0:1e3:1 --extra-loss-db 0:1e3:1 --chunk-points 1 -o a.zarr": "raise chunk_points",
    "--distance-km 1 --chunk-points 2.5 -o a.zarr": "chunk_points = 2.5 is not valid",
    "--distance-km 1 --variables keyrate -o a.zarr": "did you mean 'key_rate'",
    "--distance-km 1 --variables bits_per_second -o a.zarr": "needs clock_hz",
    "--distance-km 1 --workers 0 -o a.zarr": "workers = 0 is not valid",
    "--distance-km 1 --workers 1 --scheduler tcp://127.0.0.1:0 -o a.zarr": "not both",
    "--distance-km 1 --device tpu -o a.zarr": "unknown device",
    "--distance-km 1 --workers 1 -o a.zarr": "cluster extra",
}


def test_bad_arguments_are_refused_without_jax_and_write_nothing(processes):
    code = (
        "import sys\nsys.modules['distributed'] = None\nfrom pmqkd_jax.cli.main import run\n"
        "assert {run(['sweep', *line.split()]) for line in sys.argv[1:]} == {2}\n"
        "assert 'jax' not in sys.modules"
    )
    lines = processes.finish(processes.python(code, *BAD_FLAGS), 0).splitlines()
    for line, named in zip(lines, BAD_FLAGS.values(), strict=True):
        assert named in line
    assert sorted(path.suffix for path in processes.folder.iterdir()) == [".log", ".py"]


def test_points_that_did_not_converge_are_kept_and_give_status_1_every_time(store, monkeypatch, capsys):
    def spoilt(dispatcher, points, count, optimize=Dispatcher.optimize):
        results = optimize(dispatcher, points, count)
        results["status"][points["distance_km"] == 20] = NOT_CONVERGED
        return results

    monkeypatch.setattr(Dispatcher, "optimize", spoilt)
    for _ in ("first run", "nothing left to do"):
        assert run(["sweep", "--distance-km=0:40:10", "--chunk-points=2", "-o", str(store)]) == 1
        assert "4 ok, 0 no_key, 1 not_converged" in capsys.readouterr().err
    assert pm.load(store, select={"distance_km": 20}).key_rate > 0


def test_a_configuration_file_can_hold_the_whole_sweep(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "a.toml").write_text(
        'distance_km = "0:9:1"\noutput = "a.zarr"\nvariables = ["key_rate", "mu"]\nchunk_points = 5'
    )
    assert run(["sweep", "--config", "a.toml"]) == 0
    assert {name: v.chunks for name, v in xr.open_zarr("a.zarr").items()} == dict.fromkeys(
        ["key_rate", "status", "mu"], ((5, 5),)
    )


def test_the_announced_size_is_near_the_real_one(store, capsys):
    pm.sweep(store, distance_km="0:300:1", misalignment="0.01:0.05:0.0005", progress=True)
    announced = float(capsys.readouterr().err.partition("about ")[2].partition(" MB")[0]) * 1e6
    assert 0.7 < sum(path.stat().st_size for path in store.rglob("c*") if path.is_file()) / announced < 1.1


def test_a_grid_at_the_limit_is_begun_and_sliced_without_being_built(store, monkeypatch):
    def first_chunk_only(*arguments, optimize=Dispatcher.optimize):
        monkeypatch.setattr(Dispatcher, "optimize", lambda *_: 1 / 0)
        return optimize(*arguments)

    pm.optimize(distance_km=1)  # compiling is no part of this
    monkeypatch.setattr(Dispatcher, "optimize", first_chunk_only)
    axes = {"distance_km": range(1000), "extra_loss_db": range(1000), "dark_count": "log:1e-10:1e-6:10000"}
    tracemalloc.start()
    try:
        with pytest.raises(ZeroDivisionError):
            pm.sweep(store, chunk_points=50_000, **axes)
        line = pm.load(store, select={"extra_loss_db": 0, "dark_count": 1e-10})
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 200e6
    assert (line.status[0], line.status[-1]) == ("ok", "pending")


def test_a_store_can_be_moved_and_resumed(study, store, tmp_path):
    study.run(store)
    (store / "status" / "c.0.0").unlink()
    moved = shutil.move(store, tmp_path / "moved.zarr")
    study.run(moved)
    assert study.check(moved) == 0


def test_chunks_are_never_too_large_and_seldom_much_smaller():
    generator = np.random.default_rng(1)
    for _ in range(200):
        sizes = dict(zip("abcd", generator.integers(1, 60, generator.integers(1, 5)).tolist(), strict=False))
        most = int(generator.integers(100, 5000))
        points = math.prod(chunk_lengths(sizes, most).values())
        assert min(most, math.prod(sizes.values())) / 2 <= points <= most
