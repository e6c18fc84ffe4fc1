"""Every rate formula against a separate version in 60-digit arithmetic."""

import numpy as np
import pytest

import pmqkd_jax as pm
from tests.support import mp_model
from tests.support.draws import CHOICES, FINITE, SETTINGS, TILTED, lab_links

pytestmark = pytest.mark.filterwarnings("ignore::pmqkd_jax.ModelWarning")


def links_with_settings(model, count, seed):
    """Settings scattered around the optimum, so that some have key, some have none, and none is special."""
    links = lab_links(model, count, seed)
    random = np.random.default_rng(seed)

    def scatter(width):
        return np.exp(random.uniform(-width, width, count))

    table = links.assign(mu=(0.4 if model in ("bb84", "mdi") else 0.08) * scatter(1.2))
    if model not in ("bb84", "mdi"):
        ratio = 10 ** ((links["distance_a_km"] - links["distance_b_km"]) * links["attenuation_db_per_km"] / 10)
        odds = ratio * np.where(ratio == 1, 1, scatter(0.3))
        most = np.maximum(links["phase_slices"] // 4, 2)
        table = table.assign(alice_share=odds / (1 + odds), groups=random.integers(1, most + 1))
    if model in FINITE:
        weak, vacuum = 0.15 * scatter(0.8), 0.07 * scatter(0.8)
        table = table.assign(
            nu=table["mu"] * 0.25 * scatter(1), p_signal=1 - weak - vacuum, p_weak=weak, p_vacuum=vacuum
        )
    return table.assign(tilt=3e-5 * scatter(4)) if model in TILTED else table


def with_flaws(table, model):
    """A compensated phase, and where rounds is finite a leaking vacuum and uncertain intensities."""
    random, count = np.random.default_rng(2), len(table)
    if model in FINITE:
        leaks = np.where(random.random(count) < 0.2, np.inf, random.uniform(5, 45, count))
        table = table.assign(
            extinction_db=leaks,
            intensity_error=random.choice([0, 0.001, 0.004, 0.02, 0.3], count, p=[0.3, 0.3, 0.25, 0.1, 0.05]),
        )
    return table.assign(phase_reference="compensated")


CASES = [(model, False) for model in CHOICES] + [(model, True) for model in (*FINITE, "even", "discrete_limit")]


@pytest.mark.parametrize(("model", "flawed"), CASES)
def test_rates_and_diagnostics_agree_to_1e_9(model, flawed):
    table = links_with_settings(model, 150, seed=1)
    table = with_flaws(table, model) if flawed else table
    result = pm.evaluate(points=table, **CHOICES[model])
    with_key = 0
    for index, row in enumerate(table.to_dict("records")):
        expected = mp_model.rate(row, model) | mp_model.linear_bounds(row)
        if abs(expected.pop("per_click")) < 1e-4:  # at the zero crossing the rate is a small difference
            del expected["key_rate"]
        with_key += expected.get("key_rate", 0) > 0
        for name, value in expected.items():
            actual = result[name].values[index]
            if name in ("qber", "phase_error") and abs(value) < 1e-50:  # no noise at all, so zero but for the guard
                assert actual < 1e-250
            else:
                np.testing.assert_allclose(actual, float(value), rtol=1e-9, atol=0, err_msg=f"{name} {row}")
    assert (20 if flawed else 40) < with_key < 150


@pytest.mark.parametrize("model", CHOICES)
def test_the_pure_layer_gives_the_same_rates(model):
    table = links_with_settings(model, 150, seed=2)
    link = pm.pure.Link(**{name: table[name].to_numpy() for name in pm.pure.Link._fields})
    settings = pm.pure.Settings(**{name: table[name].to_numpy() for name in SETTINGS if name in table})
    expected = pm.evaluate(points=table, **CHOICES[model])["key_rate"]
    np.testing.assert_allclose(pm.pure.key_rate(link, settings, **CHOICES[model]), expected, rtol=1e-10, atol=0)


def test_the_pure_layer_takes_flawed_sources():
    table = with_flaws(links_with_settings("discrete", 150, seed=2), "discrete")
    link, settings = (
        kind(**{name: table[name].to_numpy() for name in kind._fields}) for kind in (pm.pure.Link, pm.pure.Settings)
    )
    flaws = {name: table[name].to_numpy() for name in ("extinction_db", "intensity_error")}
    found = pm.pure.key_rate(link, settings, bound="discrete", phase_reference="compensated", parameters=flaws)
    np.testing.assert_allclose(found, pm.evaluate(points=table, bound="discrete")["key_rate"], rtol=1e-10, atol=0)
    assert np.isnan(
        pm.pure.key_rate(pm.pure.Link.symmetric(1.0), pm.pure.Settings(0.1), parameters={"intensity_error": 0.01})
    )


@pytest.mark.parametrize("bound", FINITE)
def test_rounding_noise_in_the_decoy_formula_earns_no_key(bound):
    """With a vanishing ν, the weak and vacuum counts cancel to nothing but noise."""
    fixed = dict(distance_a_km=220, distance_b_km=220, rounds=1e90, mu=0.1, groups=1, alice_share=0.5)
    fixed |= dict(p_signal=0.8, p_weak=0.1, p_vacuum=0.1) | ({"tilt": 1e-30} if bound in TILTED else {})
    noisy = pm.evaluate(nu=np.geomspace(1e-22, 1e-6 if bound == "discrete" else 1e-12, 400), bound=bound, **fixed)
    defaults = {name: noisy[name].item() for name in pm.pure.Link._fields}
    ceiling = mp_model.rate(defaults | fixed, "single_photon")["key_rate"] * 0.8**2
    assert 0 < noisy["key_rate"].max() <= float(ceiling)


@pytest.mark.parametrize("bound", FINITE)
def test_the_ends_of_float64_neither_add_key_nor_give_nan(bound):
    fixed = dict(distance_km=400, mu=0.08, nu=0.03, p_vacuum=0.6, groups=1, bound=bound)
    fixed |= {"tilt": 1e-30} if bound in TILTED else {}
    rates = pm.evaluate(rounds=[1e100, 1.7e308], p_weak=0.2, **fixed)["key_rate"].values
    np.testing.assert_allclose(rates[1], rates[0], rtol=1e-12, atol=0)
    starved = pm.evaluate(rounds=1e12, p_weak=1e-200, **fixed)
    assert starved["key_rate"] == 0 and starved["phase_error"] >= 1
