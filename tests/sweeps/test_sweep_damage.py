"""A store that has lost a part, or that other code has begun."""

import json
import shutil
from pathlib import Path

import pytest

import pmqkd_jax as pm
from pmqkd_jax.protocols.pm import asymptotic

RELEASED = Path(__file__).parents[1] / "data" / "formats" / "v1" / "sweep.zarr"


@pytest.mark.parametrize("lost", ["distance_km/c/0", "dark_count/c", "misalignment", "key_rate/c.1.1", "mu/c.0.0"])
@pytest.mark.parametrize("emptied", [False, True])
def test_a_lost_part_is_an_error_for_readers_and_is_mended_by_the_next_run(study, store, contents, lost, emptied):
    study.run(store)
    whole = contents(store)
    if emptied:
        next(path for path in (store / lost, store / lost / "zarr.json") if path.is_file()).write_bytes(b"")
    else:
        (shutil.rmtree if (store / lost).is_dir() else Path.unlink)(store / lost)
    with pytest.raises(ValueError, match="damaged"):
        pm.load(store)
    study.run(store)
    assert contents(store) == whole


@pytest.mark.slow
@pytest.mark.parametrize("factor", [2, 1 + 1e-7])
@pytest.mark.parametrize("unfinished", [True, False])
def test_a_store_is_not_resumed_by_an_edited_formula(study, store, contents, monkeypatch, factor, unfinished):
    def edited(*arguments, even_rate=asymptotic.even_rate):
        found = even_rate(*arguments)
        return found._replace(scale=factor * found.scale)

    study.run(store)
    if unfinished:
        for path in store.rglob("c.1.1"):
            path.unlink()
    before = contents(store)
    monkeypatch.setattr(asymptotic, "even_rate", edited)
    with pytest.raises(ValueError, match="begun by code that computes other results: key_rate is"):
        study.run(store)
    assert contents(store) == before


def test_a_store_of_another_version_resumes_if_its_points_are_reproduced(study, store):
    study.run(store)
    root = json.loads((store / "zarr.json").read_text())
    root["attributes"]["pmqkd_jax_version"] = "0.0.1"
    (store / "zarr.json").write_text(json.dumps(root))
    (store / "status" / "c.0.0").unlink()
    study.run(store)
    assert study.check(store) == 0


def test_the_released_versions_half_done_sweep_resumes(store):
    shutil.copytree(RELEASED.with_name("half-done.zarr"), store)
    assert (pm.load(store)["status"] == "pending").sum() == 2
    grid = {"distance_km": [0, 300, 600], "rounds": [1e12, float("inf")], "variables": ["key_rate", "mu"]}
    assert pm.sweep(store, **grid).encoding["status_counts"] == {"ok": 4, "no_key": 2, "not_converged": 0}
    assert pm.load(store)["key_rate"].values == pytest.approx(pm.load(RELEASED)["key_rate"].values, rel=1e-9, abs=0)
