"""`limits` and `solve`, checked by optimising on either side of their answers."""

import numpy as np
import pytest

import pmqkd_jax as pm
from tests.support.draws import lab_links

pytestmark = pytest.mark.filterwarnings("ignore:discreteness passes")


def optimum_at(links, distances):
    return pm.optimize(points=links.assign(distance_km=np.maximum(distances, 0)))


@pytest.mark.parametrize("model", ["even", "chernoff"])
def test_limits_are_right_to_50_m_and_no_interval_is_overlooked(model):
    links = lab_links(model, 60, seed=5).drop(columns=["distance_a_km", "distance_b_km"]).query("dark_count > 0")
    links = links.assign(misalignment=np.minimum(links["misalignment"] * 4, 0.22))
    found = pm.limits(points=links)
    reach = found["reach_km"].fillna(0).values
    np.testing.assert_array_equal(optimum_at(links, reach)["key_rate"] > 0, found["reach_km"].notnull())
    assert (optimum_at(links, reach + 0.05)["key_rate"] == 0).all()

    scan = pm.optimize(points=links, distance_km="0:900:1")
    passes = (scan["key_rate"] > scan["plob"]).any("distance_km").values
    assert 5 < passes.sum() < len(links) - 5
    assert found["plob_from_km"].notnull().values[passes].all()
    listed = found["plob_from_km"].notnull().values
    for name, outwards in (("plob_from_km", -0.05), ("plob_to_km", 0.05)):
        inside, outside = (optimum_at(links[listed], found[name].values[listed] + step) for step in (0, outwards))
        assert (inside["key_rate"] >= inside["plob"]).all()
        assert (outside["key_rate"] < outside["plob"]).all()


def test_an_interval_of_a_few_hundred_metres_is_found():
    scan = {"distance_km": "300:380:0.05"}
    least_rounds = pm.solve("rounds", target="plob", misalignment=0.06, **scan)["rounds"].min().item()
    found = pm.limits(misalignment=0.06, rounds=[least_rounds * 0.9999, least_rounds * 1.00001])
    width = (found["plob_to_km"] - found["plob_from_km"]).values
    assert np.isnan(width[0]) and 0 < width[1] < 1


def test_limits_without_an_end_or_without_key():
    def ends(**link):
        found = pm.limits(**link)
        return [found[name].item() for name in ("status", "reach_km", "plob_to_km")]

    assert ends(dark_count=0) == ["ok", np.inf, np.inf]
    np.testing.assert_equal(ends(dark_count=0, protocol="bb84"), ["ok", np.inf, np.nan])
    np.testing.assert_equal(ends(attenuation_db_per_km=0), ["ok", np.inf, np.nan])
    np.testing.assert_equal(ends(misalignment=0.4), ["no_key", np.nan, np.nan])
    assert pm.limits(attenuation_db_per_km=0, extra_loss_db=60)["plob_from_km"] == 0
    assert np.isfinite(ends(dark_count=0, rounds=1e12)[1:]).all()


LINK = {"distance_km": 350, "rounds": 1e12}
# Which way each parameter must move for the target to be missed.
WORSE = {
    "rounds": -1,
    "misalignment": 1,
    "dark_count": 1,
    "detector_efficiency": -1,
    "extra_loss_db": 1,
    "distance_km": 1,
}


@pytest.mark.parametrize("parameter", WORSE)
@pytest.mark.parametrize("target", [[2e-8, 6e-8], "plob"], ids=["rates", "plob"])
@pytest.mark.filterwarnings("ignore:extra_loss_db is the upper crossing")
def test_solve_finds_the_value_to_1e_4_with_its_settings(parameter, target):
    link = {name: value for name, value in LINK.items() if name != parameter}
    found = pm.solve(parameter, target=target, **link)
    assert (found["status"] == "ok").all()
    assert (found["key_rate"] >= found["target"]).all()
    np.testing.assert_allclose(found["key_rate"], found["target"], rtol=1e-6, atol=0)
    np.testing.assert_array_equal(pm.evaluate(points=found)["key_rate"], found["key_rate"].values.ravel())

    beyond = pm.optimize(**link, **{parameter: found[parameter].values.ravel() * (1 + 1e-4 * WORSE[parameter])})
    if (parameter, target) == ("distance_km", "plob"):  # the first crossing, where the rate rises above PLOB
        assert beyond["key_rate"] > beyond["plob"] and abs(found[parameter] - 258.1) < 0.2
    else:
        assert np.all(beyond["key_rate"].values < (beyond["plob"].values if target == "plob" else target))


def test_targets_that_cannot_be_met_or_missed_say_so_and_leave_their_neighbours_alone():
    found = pm.solve("rounds", target=[1e-7, 1e-3], distance_km=[350, 600])
    assert found["status"].values.tolist() == [["ok", "out_of_reach"], ["out_of_reach", "out_of_reach"]]
    np.testing.assert_array_equal(found["rounds"].notnull(), found["status"] == "ok")
    assert pm.solve("distance_km", target=1e-7, attenuation_db_per_km=0)["status"] == "always_met"
    assert pm.solve("distance_km", target="plob", rounds=1e12, misalignment=0.06)["status"] == "out_of_reach"


def test_solve_converges_along_a_whole_curve_and_on_unequal_arms():
    curve = pm.solve("rounds", target="plob", distance_km="240:500:20", misalignment=[0.03, 0.06])
    assert set(curve["status"].values.ravel()) == {"ok", "out_of_reach"}
    arms = pm.solve("rounds", target=3.252397e-8, distance_a_km=100, distance_b_km=200)
    np.testing.assert_allclose(arms["rounds"], 1e12, rtol=1e-5, atol=0)


def test_limits_warns_of_what_its_answers_rest_on_and_points_at_the_caller():
    with pytest.warns(pm.ModelWarning, match="discreteness passes") as caught:
        found = pm.limits(phase_slices=4)
    assert caught[0].filename == __file__
    assert set(found.data_vars) == {"reach_km", "plob_from_km", "plob_to_km", "status"}
    with pytest.warns(pm.ModelWarning, match="epsilon_achieved passes"):
        pm.limits(rounds=1e12, bound="gaussian")
