"""Pinned and confined settings: they hold, and the rest is still optimal."""

import numpy as np
import pytest

import pmqkd_jax as pm
from tests.support.draws import CHOICES, FINITE, lab_links
from tests.support.random_search import best_rates

pytestmark = pytest.mark.filterwarnings("ignore::pmqkd_jax.ModelWarning")

# An interval with equal ends is passed as a pin.
ANY_BOUND = [
    {"mu": (0.05, 0.05)},
    {"mu": (0.15, 0.4)},
    {"nu": (0.06, 0.06)},
    {"nu": (0.001, 0.004), "mu": (0.01, 0.06)},
    {"p_signal": (0.6, 0.6)},
    {"p_signal": (0.5, 0.8)},
    {"p_weak": (0.3, 0.3)},
    {"p_vacuum": (0.1, 0.2), "p_weak": (0.01, 0.03)},
    {"p_signal": (0.7, 0.7), "p_weak": (0.2, 0.2)},
    {"p_signal": (0.88, 0.93), "p_weak": (0.03, 0.08), "p_vacuum": (0.005, 0.03)},
    {"groups": (2, 2)},
    {"groups": (2, 4)},
]
CASES = [(model, limits) for model in ("chernoff", "joint") for limits in ANY_BOUND] + [
    ("joint", {"tilt": (1e-4, 1e-4)}),
    ("joint", {"tilt": (1e-7, 3e-6)}),
    ("joint", {"tilt": (1e-7, 3e-6), "p_weak": (0.2, 0.2)}),
    ("even", {"mu": (0.01, 0.05)}),
    ("even", {"groups": (4, 6)}),
    ("even", {"alice_share": (0.3, 0.3)}),
    ("even", {"alice_share": (0.6, 0.9)}),
    ("bb84", {"mu": (1.2, 2.0)}),
]


def check_case(model, limits, count, seed):
    links = lab_links(model, count, seed, unequal=0).assign(phase_slices=16)
    if "tilt" in limits and "p_weak" in limits:  # without dark counts this has its own test, below
        links = links.query("dark_count > 0")
    pins = {name: low for name, (low, high) in limits.items() if low == high}
    within = {name: ends for name, ends in limits.items() if name not in pins}
    found = pm.optimize(points=links, within=within, **pins, **CHOICES[model])

    names = ["mu", *(["nu", "p_weak", "p_vacuum"] if model in FINITE else [])]
    names += ["tilt"] * (model == "joint") + ["alice_share"] * ("alice_share" in limits)
    least, most = limits.get("groups", (1, 1 if model == "bb84" else 5))
    counts = range(least, most + 1, 1 if "groups" in limits else 2)
    rival = best_rates(links, names, limits, list(counts), **CHOICES[model])

    rates, has_key = found["key_rate"].values, found["key_rate"].values > 0
    assert list(found["status"].values) == ["ok" if key else "no_key" for key in has_key]
    assert np.all(rates >= rival * (1 - 1e-6))
    assert has_key.any()
    assert np.median(rival[has_key] / rates[has_key]) > 0.999  # so the rival could have shown a miss
    for name, (low, high) in limits.items():
        assert np.all((found[name].values[has_key] >= low) & (found[name].values[has_key] <= high))
    if model in FINITE:
        total = (found["p_signal"] + found["p_weak"] + found["p_vacuum"]).values[has_key]
        np.testing.assert_allclose(total, 1, rtol=1e-14, atol=0)


@pytest.mark.parametrize(("model", "limits"), CASES, ids=str)
@pytest.mark.slow
def test_confined_optimum_is_inside_its_limits_and_beats_a_random_search(model, limits):
    check_case(model, limits, count=6, seed=3)


@pytest.mark.slow
def test_an_optimum_on_the_bare_edge_of_the_admissible_tilts_is_reached_even_if_it_is_not_vouched_for():
    links = lab_links("joint", 10, seed=3, unequal=0).assign(phase_slices=16, dark_count=0.0)
    limits = {"tilt": (1e-7, 3e-6), "p_weak": (0.2, 0.2)}
    found = pm.optimize(points=links, bound="joint", within=limits)
    rival = best_rates(links, ["mu", "nu", "p_weak", "p_vacuum", "tilt"], limits, [1, 3, 5], bound="joint")
    assert np.count_nonzero(rival) == 8
    np.testing.assert_allclose(found["key_rate"], rival, rtol=1e-4, atol=0)
    np.testing.assert_array_equal(found["status"] == "no_key", rival == 0)
    is_ok = found["status"].values == "ok"
    assert np.all(found["key_rate"].values[is_ok] >= rival[is_ok] * (1 - 1e-6))


def test_pinning_every_setting_gives_what_evaluate_gives():
    given = dict(distance_km=300, rounds=1e12, mu=0.08, nu=0.03, p_signal=0.8, p_weak=0.15, p_vacuum=0.05, groups=3)
    found = pm.optimize(**given)
    assert found["key_rate"].item() == pm.evaluate(**given)["key_rate"].item() > 0
    assert {name: found[name].item() for name in given} == given


def test_a_pin_with_many_values_spans_a_dimension_whose_best_is_the_free_optimum():
    each = pm.optimize(distance_km=[100, 400], rounds=1e12, groups=range(1, 9))
    free = pm.optimize(distance_km=[100, 400], rounds=1e12)
    assert each["key_rate"].dims == ("distance_km", "groups")
    np.testing.assert_allclose(each["key_rate"].max("groups"), free["key_rate"], rtol=1e-9, atol=0)
    np.testing.assert_array_equal(each["key_rate"].idxmax("groups"), free["groups"])


@pytest.mark.parametrize(
    "pinned", [("tilt",), ("tilt", "p_weak", "p_vacuum"), ("tilt", "p_weak", "p_vacuum", "mu", "nu")]
)
@pytest.mark.slow
def test_a_pinned_tilt_can_make_an_even_or_a_lower_number_of_groups_the_best(pinned):
    links = lab_links("joint", 150, seed=6, unequal=0).assign(phase_slices=32).query("dark_count > 0")
    free = pm.optimize(points=links, bound="joint")
    pins = {name: free[name].values * (2.5 if name == "tilt" else 1) for name in pinned}
    links = links.assign(**pins).dropna()
    found = pm.optimize(points=links, bound="joint")
    each = pm.optimize(points=links, bound="joint", groups=range(1, 17))["key_rate"]
    np.testing.assert_allclose(found["key_rate"], each.max("groups"), rtol=1e-9, atol=0)
    assert (found["groups"] % 2 == 0).any() or pinned == ("tilt",)
