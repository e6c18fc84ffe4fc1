"""Lists of protocols and bounds, and `best`, against one call for each."""

from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import pmqkd_jax as pm
from pmqkd_jax.protocols.loading import split_options

NAMES = ["pm", "bb84", "mdi"]
DISTANCES = [0, 200, 700]


def same(first, second):
    np.testing.assert_allclose(first, second, rtol=1e-12, atol=0)


def test_each_protocol_takes_what_it_has_and_spoils_no_other():
    link = {"distance_km": DISTANCES, "rounds": [1e12, np.inf], "phase_slices": 12}
    with pytest.warns(pm.ModelWarning, match="invalid at 6 points: rounds = 1e.12 is not valid: bb84"):
        found = pm.optimize(protocol=NAMES, **link)
    assert found["key_rate"].dims == ("protocol", "distance_km", "rounds")
    same(found["key_rate"].sel(protocol="pm"), pm.optimize(**link)["key_rate"])
    for name in NAMES[1:]:
        same(
            found["key_rate"].sel(protocol=name, rounds=np.inf),
            pm.optimize(protocol=name, distance_km=DISTANCES)["key_rate"],
        )
        assert (found["status"].sel(protocol=name, rounds=1e12) == "invalid").all()


def test_a_value_that_only_one_protocol_allows():
    with pytest.warns(pm.ModelWarning, match=r"mu = 1.5 is not valid for pm: it must be in \(0, 1\]"):
        found = pm.evaluate(protocol="pm,bb84", distance_km=0, mu=1.5, groups=3, misalignment=0)
    assert found["status"].values.tolist() == ["invalid", "ok"]


def test_a_list_of_bounds_and_a_result_fed_back(command):
    assert command("optimize --bound chernoff --bound joint --distance-km 0,200,700 --rounds 1e12 -o a.csv")[0] == 0
    found = pm.load("a.csv")
    same(
        found["key_rate"],
        [pm.optimize(bound=x, distance_km=DISTANCES, rounds=1e12)["key_rate"] for x in ("chernoff", "joint")],
    )
    same(pm.evaluate(points="a.csv")["key_rate"], found["key_rate"].values.ravel())


def test_a_points_file_may_mix_protocols(tmp_path):
    (tmp_path / "links.csv").write_text(
        "protocol,bound,distance_km,phase_slices,rounds\nPM,joint,100,12,1e12\nbb84,,100,,inf\npm,chernoff,100,16,1e12\n"
    )
    links = [{"bound": "joint", "phase_slices": 12, "rounds": 1e12}, {"protocol": "bb84"}, {"rounds": 1e12}]
    same(
        pm.optimize(points=tmp_path / "links.csv")["key_rate"],
        [pm.optimize(distance_km=100, **x)["key_rate"] for x in links],
    )
    with pytest.raises(ValueError, match="row 2, column phase_slices: the cell is empty"):
        pm.optimize(points={"protocol": ["bb84", "pm"], "distance_km": 1, "phase_slices": [None, None]})


@pytest.mark.parametrize("ending", ["csv", "json", "nc", "mat", "zarr"])
def test_best_is_the_maximum_and_names_the_winner(tmp_path, ending):
    link = {"distance_km": DISTANCES, "protocol": NAMES, "phase_slices": [12, 20]}
    every, best = pm.optimize(**link), pm.optimize(**link, best=["protocol", "phase_slices"])
    same(best["key_rate"], every["key_rate"].max(["protocol", "phase_slices"]))
    assert best["protocol"].values.tolist() == ["bb84", "pm", ""] and best["status"][2] == "no_key"
    winner = every.sel(distance_km=200, protocol="pm", phase_slices=best["phase_slices"][1].item())
    assert winner["key_rate"] == best["key_rate"][1] and winner["mu"] == best["mu"][1]
    pm.save(best, tmp_path / f"best.{ending}")
    stored = pm.load(tmp_path / f"best.{ending}")
    xr.testing.assert_equal(stored, best)
    assert set(stored.attrs["best"].split(",")) == {"protocol", "phase_slices"}
    same(pm.evaluate(points=tmp_path / f"best.{ending}")["key_rate"], best["key_rate"])


def test_best_over_clocks_is_the_most_key_a_second():
    assert pm.optimize(distance_km=0, clock_hz=[1e8, 1e9], dead_time_ns=50, best="clock_hz")["clock_hz"] == 1e9


def test_limits_solve_and_sweeps_take_lists_and_best(tmp_path):
    reaches = pm.limits(protocol=NAMES)["reach_km"]
    same(reaches, [pm.limits(protocol=name)["reach_km"] for name in NAMES])
    best = pm.limits(protocol=NAMES, best="protocol")
    assert best["protocol"] == reaches.idxmax() and best["reach_km"] == pytest.approx(
        reaches.max().item(), rel=2e-6, abs=0
    )
    needed = pm.solve("distance_km", target=[1e-3, 1e-6], protocol=NAMES, best="protocol")
    assert needed["protocol"].values.tolist() == ["bb84", "pm"]
    for index, more in enumerate(({}, {"best": "protocol"})):
        link = {"distance_km": DISTANCES, "protocol": NAMES, "misalignment": [0.01, 0.03], **more}
        for _ in ("begun", "checked and left as it is"):
            pm.sweep(tmp_path / f"{index}.zarr", chunk_points=4, **link)
        xr.testing.assert_equal(pm.load(tmp_path / f"{index}.zarr"), pm.optimize(**link))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"best": "protocol"}, "must name an input that is given as a list, .* Known: distance_km"),
        ({"best": 3}, "best must name dimensions"),
        ({"protocol": "pm,bb48"}, "did you mean 'bb84'"),
        ({"protocol": []}, "at least one option"),
        ({"protocol": "bb84,mdi", "rounds": 1e12}, "bb84 is an asymptotic baseline"),
    ],
)
def test_refusals(arguments, message):
    with pytest.raises(ValueError, match=message):
        pm.optimize(distance_km=DISTANCES, **arguments)


def test_a_protocol_without_secrecy_does_not_hide_the_epsilon_of_one_with_it():
    with pytest.warns(pm.ModelWarning, match="invalid"):
        found = pm.optimize(protocol="pm,bb84", loss_db=50, rounds=1e12, secrecy=1e-3)
    same(found["epsilon"], [5e-7, 1.7e-10])


def test_empty_and_foreign_cells_of_a_mixed_table():
    table = {"protocol": ["mdi", None], "loss_db": 10}
    assert pm.optimize(points=table, protocol="pm")["protocol"].values.tolist() == ["mdi", "pm"]
    with pytest.warns(pm.ModelWarning, match="row 2, column protocol: the cell is empty, and is taken to be mdi"):
        pm.optimize(points=table)
    with pytest.warns(pm.ModelWarning, match="not used in the rows of mdi: intensity_error"):
        pm.optimize(points=table | {"intensity_error": [0.2, 0]}, protocol="pm")


def test_a_users_file_may_stand_anywhere_in_a_list():
    own = f"{Path(__file__).parents[2]}/docs/examples/single_photon.py:SINGLE_PHOTON"
    assert split_options(f"{own},pm") == [own, "pm"] == split_options(f"pm,{own}")[::-1]
