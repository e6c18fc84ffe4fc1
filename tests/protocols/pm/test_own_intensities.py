"""Phase matching with each sender's own intensities as inputs, pins and results."""

from functools import partial

import numpy as np
import pandas as pd
import pytest

import pmqkd_jax as pm

same = partial(np.testing.assert_allclose, atol=0)
OWN = ["mu_a", "mu_b", "nu_a", "nu_b"]
LINK = dict(distance_a_km=100, distance_b_km=170, rounds=1e12)
REST = dict(p_signal=0.8, p_weak=0.15, groups=3)
ROUNDED = dict(mu_a=0.004, mu_b=0.08, nu_a=0.001, nu_b=0.027)


def test_per_sender_adds_each_senders_intensities_and_changes_nothing_else():
    plain, best = pm.optimize(**LINK), pm.optimize(**LINK, per_sender=True)
    assert list(best.data_vars) == [*plain.data_vars, *OWN] and best[list(plain.data_vars)].equals(plain)
    shares = np.array([best["alice_share"], 1 - best["alice_share"]])
    same([best[name] for name in OWN], np.outer([best["mu"], best["nu"]], shares).ravel(), rtol=1e-15)
    same(pm.evaluate(points=best)["key_rate"], best["key_rate"], rtol=1e-10)


@pytest.mark.parametrize(
    "given",
    [
        dict(**ROUNDED, **REST),
        pytest.param(
            dict(protocol="pm_bright", bound="discrete", signal_slices=4, extinction_db=25, tilt=1e-5, groups=1)
            | dict(mu_a=0.003, mu_b=0.07, nu_a=0.02, nu_b=0.4, p_signal=0.9, p_bright=0.06),
            marks=pytest.mark.slow,
        ),
    ],
)
def test_evaluate_predicts_what_a_run_with_unequal_ratios_earns(given):
    link = LINK | dict(rounds=1e16, misalignment=0.03)
    given = given | dict(groups=1)  # a simulation has fewer errors than a prediction in the other groups
    found, counts = pm.evaluate(**link, **given), pm.simulate(**link, **given, seed=1)
    assert [counts.attrs["analyze"][name] for name in OWN] == [given[name] for name in OWN]
    same(pm.analyze(counts, **counts.attrs["analyze"]).key_rate, found["key_rate"].item(), rtol=3e-3)
    same([found["mu"], found["alice_share"]], [given["mu_a"] + given["mu_b"], given["mu_a"] / found["mu"]], rtol=1e-15)


def test_rounding_the_four_intensities_shows_its_cost():
    rounded = pm.evaluate(**LINK, **ROUNDED, **REST)["key_rate"]
    in_ratio = pm.evaluate(**LINK, **ROUNDED | dict(nu_a=None), **REST)
    totals = pm.evaluate(**LINK, **REST, mu=0.084, nu=0.027 * 1.05, alice_share=0.004 / 0.084)
    same([in_ratio["nu_a"], in_ratio["key_rate"]], [0.00135, totals["key_rate"]], rtol=1e-10)
    assert rounded < 0.6 * totals["key_rate"]


@pytest.mark.parametrize(
    ("given", "message"),
    [
        (dict(mu_a=0.01, mu=0.08), "mu cannot be set beside a sender's own"),
        (dict(mu_a=0.01, within={"nu": (0.01, 0.02)}), "nu cannot be set beside a sender's own"),
        (dict(mu_a=0.01, mu_b=0.08, mu=0.08), "mu = 0.08, but the senders' own settings give 0.09"),
        (dict(mu_a=0.01, mu_b=0.07, alice_share=0.5), "alice_share = 0.5, but the senders' own settings give 0.125"),
        (dict(mu_a=0.6, mu_b=0.6), r"mu_a \+ mu_b = 1.2 is not valid"),
        (dict(mu_a=0.01, nu_a=0.02), "nu_a = 0.02 is not below mu_a = 0.01"),
        (dict(protocol="pm_bright", mu_b=0.1, nu_b=0.05), "mu_b = 0.1 is not below nu_b = 0.05"),
    ],
)
def test_totals_and_own_intensities_that_contradict_each_other_are_refused(given, message):
    with pytest.raises(ValueError, match=message):
        pm.optimize(**LINK, **given)


def test_an_argument_in_one_form_overrides_a_configuration_in_the_other():
    totals = dict(mu=0.08, nu=0.03, alice_share=0.05)
    for first, second in ((ROUNDED, totals), (totals, ROUNDED)):
        assert pm.evaluate(config=first, **LINK, **REST, **second).equals(pm.evaluate(**LINK, **REST, **second))


def test_a_protocol_without_two_senders_says_so():
    with pytest.warns(pm.ModelWarning) as caught:
        found = pm.optimize(protocol="bb84", distance_km=10, mu_a=0.1, per_sender=True)
    assert [str(one.message).split()[0] for one in caught] == ["mu_a", "per_sender"] and "mu_a" not in found


@pytest.mark.slow
@pytest.mark.parametrize("protocol", [dict(), dict(protocol="pm_bright", bound="discrete", signal_slices=6)])
def test_own_intensities_pin_a_search(protocol):
    best = pm.optimize(**LINK, **protocol, per_sender=True)
    sets = (["mu_a"], ["nu_b"], ["mu_a", "mu_b"], ["nu_a", "nu_b"], ["mu_b", "nu_a", "nu_b"], OWN)
    pins = pd.DataFrame([{name: best[name].item() for name in names} for names in sets])
    found = pm.optimize(**LINK, **protocol, points=pins)
    same(found["key_rate"], best["key_rate"].item(), rtol=1e-7)
    assert (found["status"] == "ok").all() and (found["mu_a"][[0, 2]] == best["mu_a"]).all()
    off = pm.optimize(**LINK, **protocol, mu_a=0.01, mu_b=0.06)
    same(off["key_rate"], pm.optimize(**LINK, **protocol, mu=0.07, alice_share=1 / 7)["key_rate"], rtol=1e-7)
