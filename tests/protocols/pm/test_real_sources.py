"""Optima with a leaking vacuum, uncertain intensities, a compensated phase and the `discrete` bound."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import pmqkd_jax as pm
from tests.support.draws import FINITE, lab_links

pytestmark = pytest.mark.filterwarnings("ignore:(discreteness|epsilon_achieved) passes")

TABLE = pd.read_csv(Path(__file__).parents[2] / "data" / "sources.csv")
# At N = 1e12: the flaw, and the rates of chernoff and joint with 16 slices, and of discrete with 6, 8 and 16.
KNOWN = [
    ({}, [5.486251e-7, 6.876317e-7, 1.039190e-6, 8.424332e-7, 6.876315e-7]),
    ({"distance_km": 400}, [5.763464e-9, 1.472509e-8, 2.703527e-8, 2.968517e-8, 1.472506e-8]),
    ({"phase_reference": "compensated"}, [5.032036e-7, 6.378532e-7, 6.237618e-7, 6.233652e-7, 6.378530e-7]),
    ({"extinction_db": 20}, [4.663124e-7, 6.204056e-7, 9.517960e-7, 7.751434e-7, 6.204053e-7]),
    ({"intensity_error": 0.01}, [3.013059e-7, 4.059098e-7, 7.347141e-7, 5.910752e-7, 4.059096e-7]),
]


def rates(**arguments):
    return pm.optimize(**{"distance_km": 300, "rounds": 1e12} | arguments)["key_rate"].values


@pytest.mark.parametrize("bound", ["chernoff", pytest.param("joint", marks=pytest.mark.slow), "discrete"])
def test_every_reference_row_is_reached(bound):
    for _, rows in TABLE[TABLE["bound"] == bound].groupby("phase_reference"):
        found = pm.optimize(points=rows.loc[:, :"phase_reference"])
        assert list(found["status"].values) == ["ok" if rate > 0 else "no_key" for rate in rows["key_rate"]]
        np.testing.assert_allclose(found["key_rate"], rows["key_rate"], rtol=1e-6, atol=0)
        np.testing.assert_array_equal(pm.evaluate(points=found)["key_rate"], found["key_rate"])


@pytest.mark.parametrize(("flaw", "expected"), KNOWN, ids=str)
def test_the_known_rates(flaw, expected):
    found = [rates(**flaw), rates(bound="joint", **flaw), *rates(bound="discrete", phase_slices=[6, 8, 16], **flaw)]
    np.testing.assert_allclose(found, expected, rtol=1e-6, atol=0)


def test_four_slices_are_best_at_100_km():
    found = rates(distance_km=100, bound="discrete", phase_slices=range(4, 17, 2))
    assert found.argmax() == 0 and found[0] == pytest.approx(2.169604e-4, rel=1e-6, abs=0)


@pytest.mark.parametrize("bound", [bound for bound in FINITE if bound != "gaussian"])
def test_the_rate_never_rises_with_the_intensity_error(bound):
    links = lab_links(bound, 200, seed=8).assign(extinction_db=np.resize([np.inf, 30, 15, 3], 200))
    found = pm.optimize(points=links, bound=bound, intensity_error=[0, 1e-9, 1e-3, 0.01, 0.05, 0.2, 0.49])
    assert (found["status"] != "not_converged").all()
    table = found["key_rate"].values
    assert np.all(table[:, 1:] <= table[:, :-1] * (1 + 1e-7)) and np.count_nonzero(table[:, 3]) > 50


def test_finite_discrete_rates_stay_below_the_limit_which_ignores_asymptotic_bound():
    links = lab_links("discrete", 300, seed=8).drop(columns="rounds").assign(phase_slices=np.resize([4, 6, 8, 16], 300))
    table = pm.optimize(points=links, bound="discrete", rounds=[1e10, 1e14, 1e22, np.inf])["key_rate"].values
    assert np.all(np.diff(table, axis=1) >= 0) and np.count_nonzero(table[:, 0]) > 50
    with pytest.warns(pm.ModelWarning, match="asymptotic_bound does not apply to rounds = inf with the discrete bound"):
        assert rates(bound="discrete", rounds=np.inf, asymptotic_bound="single_photon") == rates(
            bound="discrete", rounds=np.inf
        )


def test_the_new_names_are_columns_only_where_they_are_given_and_their_defaults_change_nothing():
    plain = pm.optimize(distance_km=300, rounds=1e12)
    defaults = {"extinction_db": np.inf, "intensity_error": 0, "phase_reference": "locked"}
    given = pm.optimize(distance_km=300, rounds=1e12, **defaults)
    assert given.drop_vars(defaults).identical(plain)
    assert "slack" not in plain and 0 < pm.optimize(distance_km=300, rounds=1e12, bound="discrete")["slack"] < 0.25


def test_flawed_sources_are_invalid_at_infinite_rounds():
    with pytest.warns(
        pm.ModelWarning, match="invalid at 1 point: intensity_error = 0.01 is not valid where rounds is inf"
    ):
        found = pm.optimize(distance_km=300, rounds=[1e12, np.inf], intensity_error=[0, 0.01])
    assert found["status"].values.tolist() == [["ok", "ok"], ["ok", "invalid"]]
    with pytest.raises(ValueError, match="extinction_db = 20 is not valid where rounds is inf"):
        pm.optimize(distance_km=300, extinction_db=20, bound="discrete")
    assert 0 < rates(rounds=np.inf, phase_reference="compensated") < rates(rounds=np.inf)


def test_every_study_takes_them(tmp_path):
    link = {
        "bound": "discrete",
        "phase_slices": 8,
        "extinction_db": 20,
        "phase_reference": "compensated",
        "rounds": 1e12,
    }
    reach = pm.limits(intensity_error=0.01, **link)["reach_km"].item()
    assert list(rates(distance_km=[reach, reach + 0.01], intensity_error=0.01, **link) > 0) == [True, False]
    found = pm.solve("intensity_error", target=rates(intensity_error=0.02, **link), distance_km=300, **link)
    np.testing.assert_allclose(found["intensity_error"], 0.02, rtol=1e-6, atol=0)
    swept = pm.sweep(
        tmp_path / "a.zarr", distance_km=300, intensity_error=[0, 0.01 / 1.001, 0.01, 0.01001], sensitivity=True, **link
    )
    slope = np.diff(np.log(swept["key_rate"].values[[1, 3]])) / (2 * np.log(1.001))
    np.testing.assert_allclose(swept["sensitivity_intensity_error"][[0, 2]], [0, *slope], rtol=1e-4, atol=0)


def test_saturated_detectors_do_not_hide_the_best_number_of_groups():
    random, count = np.random.default_rng(4), 3000
    links = {
        "loss_db": np.r_[1, random.uniform(0, 30, count)],
        "dark_count": np.r_[4e-11, 10 ** random.uniform(-11, -7, count)],
        "rounds": np.r_[2e13, 10 ** random.uniform(11, 15, count)],
        "dead_time_ns": np.r_[7e4, 10 ** random.uniform(3, 5, count)],
    }
    free, pinned = (pm.optimize(points=links, clock_hz=1e10, bound="joint", groups=x) for x in (None, range(1, 9)))
    assert free["key_rate"][0].item() == pytest.approx(5.418e-7, rel=1e-4, abs=0)
    np.testing.assert_allclose(free["key_rate"], pinned["key_rate"].max("groups"), rtol=1e-6, atol=0)
    assert (free["status"] == "ok").all()
