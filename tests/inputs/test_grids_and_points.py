"""How inputs span a result, and what the result is labelled with."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import pmqkd_jax as pm


def rate(**link):
    return pm.optimize(**link)["key_rate"].item()


def test_sequences_span_a_grid_that_mixes_finite_and_infinite_rounds():
    found = pm.optimize(distance_km=range(0, 600, 100), rounds=[1e12, np.inf], phase_slices=(32, 16), clock_hz=1e9)
    assert dict(found["key_rate"].sizes) == {"distance_km": 6, "rounds": 2, "phase_slices": 2}
    for rounds in (1e12, np.inf):
        point = found.sel(distance_km=300, rounds=rounds, phase_slices=32)
        assert point["key_rate"] == rate(distance_km=300, rounds=rounds, phase_slices=32)
        assert point["nu"].isnull() == np.isinf(rounds)
    np.testing.assert_array_equal(found["bits_per_second"], found["key_rate"] * 1e9)
    assert all({"units", "description"} <= variable.attrs.keys() for variable in found.variables.values())


def test_a_result_with_a_swept_setting_and_points_without_key_can_be_evaluated():
    best = pm.optimize(distance_km=[100, 600], rounds=1e12, mu=[0.05, 0.1])
    np.testing.assert_array_equal(pm.evaluate(points=best)["key_rate"], best["key_rate"].values.ravel())


def test_data_arrays_are_paired_along_shared_dimensions():
    sites = {"dims": "site", "coords": {"site": ["north", "south"]}}
    found = pm.optimize(
        distance_km=xr.DataArray([100, 300], **sites),
        dark_count=xr.DataArray([1e-6, 1e-9], **sites),
        misalignment=[0.01, 0.02],
    )
    assert dict(found["key_rate"].sizes) == {"site": 2, "misalignment": 2}
    assert found["key_rate"].sel(site="south", misalignment=0.02) == rate(
        distance_km=300, dark_count=1e-9, misalignment=0.02
    )


def test_a_results_own_settings_can_be_passed_back():
    best = pm.optimize(distance_km=[100, 400, 600], rounds=[1e12, np.inf])
    settings = {name: best[name] for name in ("mu", "nu", "p_signal", "p_weak", "p_vacuum", "groups")}
    xr.testing.assert_equal(pm.evaluate(**settings)["key_rate"], best["key_rate"])


def test_evaluate_takes_the_third_probability_from_the_other_two():
    given = dict(distance_km=300, rounds=1e12, mu=0.08, nu=0.03, groups=3, p_signal=0.75, p_weak=0.125)
    assert pm.evaluate(**given)["key_rate"] == pm.evaluate(**given, p_vacuum=0.125)["key_rate"] > 0


def test_points_keep_their_order_and_names_and_arguments_fill_the_gaps():
    rows = pd.DataFrame(
        {"name": ["far", "near", "odd"], "distance_km": [400, 50, np.nan], "rounds": [1e13, np.nan, 1e12]}
    )
    rows = rows.assign(
        distance_a_km=[np.nan, np.nan, 80], distance_b_km=[np.nan, np.nan, 120], mu=[np.nan, 0.05, np.nan]
    )
    found = pm.optimize(points=rows, rounds=1e11, misalignment=0.02)
    assert found["name"].values.tolist() == ["far", "near", "odd"]
    expected = [
        rate(distance_km=400, rounds=1e13, misalignment=0.02),
        rate(distance_km=50, rounds=1e11, misalignment=0.02, mu=0.05),
        rate(distance_a_km=80, distance_b_km=120, rounds=1e12, misalignment=0.02),
    ]
    np.testing.assert_allclose(found["key_rate"], expected, rtol=1e-9, atol=0)


def test_a_result_used_as_points_keeps_its_choices_and_is_optimised_anew():
    poor = pm.evaluate(distance_km=[50, 100], mu=0.01, protocol="bb84")
    found = pm.optimize(points=poor)
    np.testing.assert_array_equal(found["key_rate"], pm.optimize(distance_km=[50, 100], protocol="bb84")["key_rate"])
    with pytest.warns(pm.ModelWarning, match="own misalignment column"):
        pm.optimize(points=poor, misalignment=0.01)


def test_a_setting_that_does_not_apply_is_not_ignored_silently():
    with pytest.warns(pm.ModelWarning, match="nu does not apply to rounds = inf"):
        assert pm.optimize(distance_km=100, nu=0.01)["nu"].isnull()


def test_defaults_do_not_silently_replace_what_the_user_had_in_mind():
    reach = pm.limits(rounds=1e12, misalignment=[0.03, 0.06])["reach_km"]
    with pytest.warns(pm.ModelWarning, match="comes from a result with rounds = 1000000000000"):
        pm.optimize(distance_km=reach - 1)
    assert (pm.optimize(distance_km=reach - 1, rounds=1e12)["status"] == "ok").all()
    with pytest.warns(pm.ModelWarning, match="rounds is not given"):
        pm.optimize(distance_km=300, epsilon=1e-20)


def test_columns_left_to_be_filled_in_do_not_unpin_settings():
    rows = pd.DataFrame({"distance_km": [100], "mu": [0.03], "status": ["planned"], "key_rate": [np.nan]})
    with pytest.warns(pm.ModelWarning, match="not used: status$"):
        assert pm.optimize(points=rows)["mu"] == 0.03


def test_solve_reads_targets_from_points_and_its_result_is_a_points_file():
    found = pm.solve("rounds", points=pd.DataFrame({"distance_km": [300, 300, 600], "target": [1e-7, 1e-6, 1e-7]}))
    np.testing.assert_allclose(found["key_rate"], [1e-7, 1e-6, np.nan], rtol=1e-6, atol=0)
    np.testing.assert_array_equal(pm.solve("rounds", points=found)["rounds"], found["rounds"])
    with pytest.warns(pm.ModelWarning, match="left out 1 of the rows"):
        np.testing.assert_array_equal(pm.evaluate(points=found)["key_rate"], found["key_rate"][:2])
