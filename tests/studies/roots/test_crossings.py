"""The search behind `limits` and `solve`: answers that pass beside values that fail, from few optima."""

import jax.numpy as jnp
import numpy as np
import pytest

import pmqkd_jax as pm
from pmqkd_jax.engine.dispatch import Dispatcher

pytestmark = pytest.mark.filterwarnings("ignore::pmqkd_jax.ModelWarning")
COUNT = 200


@pytest.fixture
def links():
    random = np.random.default_rng(4)
    return {
        "distance_km": random.uniform(0, 300, COUNT),
        "misalignment": random.uniform(0, 0.06, COUNT),
        "dark_count": 10 ** random.uniform(-10, -7, COUNT),
        "rounds": 10 ** random.uniform(11, 15, COUNT),
    }


@pytest.fixture
def searched(monkeypatch):
    """The number of links in each call of the optimiser."""
    optimize, counts = Dispatcher.optimize, []
    monkeypatch.setattr(Dispatcher, "optimize", lambda *given: counts.append(given[2]) or optimize(*given))
    return counts


def without(links, name):
    return {other: values for other, values in links.items() if other != name}


@pytest.mark.parametrize("target", [0, 1e-8])
@pytest.mark.parametrize(
    ("name", "worse"), [("distance_km", 1), ("misalignment", 1), ("dark_count", 1), ("rounds", -1)]
)
def test_a_solution_meets_the_target_and_a_slightly_worse_value_does_not(links, searched, name, worse, target):
    found = pm.solve(name, target=target, points=without(links, name))
    assert (found.status == "ok").all()
    assert sum(searched) < 16 * COUNT  # halving needs over 30 each
    at, past = (pm.optimize(points=links | {name: found[name].values * x}) for x in (1, 1 + worse * 1e-7))
    np.testing.assert_array_equal(found.key_rate, at.key_rate)
    assert (at.key_rate > target).all()
    assert (past.key_rate <= target).all()


def test_limits_agree_with_a_scan_of_every_kilometre(links, searched):
    found = pm.limits(points=without(links, "distance_km"), device="cpu")  # a GPU tries many values at once
    assert sum(searched) < 40 * COUNT
    scan = pm.optimize(points=without(links, "distance_km"), distance_km="0:700:1")
    with_key, above = (scan.distance_km.where(scan.key_rate > level) for level in (0, scan.plob))
    np.testing.assert_array_equal(np.floor(found.reach_km), with_key.max("distance_km"))
    np.testing.assert_array_equal(np.ceil(found.plob_from_km), above.min("distance_km"))
    np.testing.assert_array_equal(np.floor(found.plob_to_km), above.max("distance_km"))
    assert 20 < found.plob_from_km.count() < COUNT - 20


def test_an_answer_does_not_depend_on_the_other_links_of_the_call(links):
    for study in (pm.limits, lambda points: pm.solve("distance_km", target=1e-8, points=points)):
        together = study(points=without(links, "distance_km"))
        for index in range(0, COUNT, 20):
            alone = study(points={name: x[index : index + 1] for name, x in without(links, "distance_km").items()})
            for name in together.data_vars:
                np.testing.assert_array_equal(alone[name][0], together[name][index])


def test_a_rate_that_stays_just_above_the_target_and_then_drops_is_followed_to_its_edge():
    """Interpolation then puts the root next to every trial that passes."""

    def rate(link, settings):
        shape = jnp.where(link.misalignment <= link.edge, 1 + link.slope * (0.6 - link.misalignment), link.rest)
        return 4 * settings.x * (1 - settings.x) * shape

    parameters = [pm.Parameter(name, 0.1) for name in ("edge", "slope", "rest")]
    cliff = pm.Protocol("cliff", rate, parameters=parameters, settings=[pm.Setting("x", high=1)])
    grid = dict(edge=np.linspace(0.01, 0.49, 25), slope=[1e-12, 1e-9, 1e-6, 1e-3], rest=[0, 1e-30, 0.999])
    found = pm.solve("misalignment", protocol=cliff, target=1, x=0.5, distance_km=1, **grid)
    np.testing.assert_allclose(found["misalignment"] / found["edge"], 1, rtol=1e-9, atol=0)


def test_the_rounds_of_an_ordinary_link_are_found_without_the_slow_search_at_their_far_end(monkeypatch):
    optimize, tried = Dispatcher.optimize, []
    monkeypatch.setattr(Dispatcher, "optimize", lambda *given: tried.extend(given[1]["rounds"]) or optimize(*given))
    found = pm.solve("rounds", target=1e-9, distance_km="0:450:10")
    assert (found.status == "ok").all() and found["rounds"].max() > 1e12 and max(tried) < 1e20


def test_a_rate_that_falls_with_the_rounds_is_solved_from_the_other_end():
    mine = pm.Protocol("mine", lambda link, settings: settings.x / link.rounds, settings=[pm.Setting("x", high=1)])
    targets = np.array([1e-3, 1e-12, 1e-16, 1e-25])
    found = pm.solve("rounds", protocol=mine, target=[*targets, 1e-40, 0.9], x=0.5, distance_km=1)
    np.testing.assert_allclose(found["rounds"][:4], 0.5 / targets, rtol=1e-9, atol=0)
    assert list(found.status[4:]) == ["always_met", "out_of_reach"]
