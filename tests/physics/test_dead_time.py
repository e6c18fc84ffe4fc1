"""Dead time, against two detectors that are followed round by round."""

import numpy as np
import pytest
from scipy.optimize import minimize_scalar

import pmqkd_jax as pm

BRIGHT = {"loss_db": 4, "detector_efficiency": 0.8, "clock_hz": 1e9}
SETTINGS = {"mu": 0.08, "nu": 0.03, "p_signal": 0.6, "p_weak": 0.3, "groups": 3}


def recorded(photons, blind_rounds, dark, random):
    """For each round, whether a detector that was not blind has clicked. The phases are random."""
    phase = random.uniform(0, 2 * np.pi, len(photons))
    clicked = np.zeros(len(photons), bool)
    for part in (np.cos(phase / 2) ** 2, np.sin(phase / 2) ** 2):
        awake = 0
        for index in np.flatnonzero(random.random(len(photons)) > (1 - dark) * np.exp(-part * photons)).tolist():
            if index >= awake:
                clicked[index], awake = True, index + blind_rounds + 1
    return clicked


@pytest.mark.parametrize("dead_time_ns", [20, 200])
def test_the_gain_is_that_of_a_monte_carlo_of_two_detectors(dead_time_ns):
    random, count = np.random.default_rng(dead_time_ns), 4_000_000
    picks = random.choice(3, (2, count), p=[0.6, 0.3, 0.1])
    photons = 0.8 * 10**-0.2 * np.array([0.04, 0.015, 0])[picks].sum(axis=0)
    signal = recorded(photons, dead_time_ns, 1e-8, random)[(picks == 0).all(axis=0)]
    gains = pm.evaluate(**BRIGHT, **SETTINGS, rounds=1e12, dead_time_ns=[0, dead_time_ns])["gain"].values
    # Four standard errors, and a round with two clicks, which the model counts as one.
    assert gains[1] == pytest.approx(signal.mean(), rel=4 / np.sqrt(signal.sum()) + gains[0] / 8, abs=0)
    assert gains[1] < 0.8 * gains[0]


def test_dead_time_costs_rounds_as_well_as_rate():
    link = BRIGHT | SETTINGS
    slow, ideal = (pm.evaluate(**link, rounds=1e9, dead_time_ns=time) for time in ("0.5us", 0))
    live = (slow["gain"] / ideal["gain"]).item()
    expected = live * pm.evaluate(**link, rounds=live * 1e9)["key_rate"].item()
    assert slow["key_rate"].item() == pytest.approx(expected, rel=1e-9, abs=0)


@pytest.mark.parametrize("protocol", ["pm", "bb84", "mdi"])
def test_the_optimum_of_saturated_detectors_is_found(protocol):
    link = BRIGHT | {"protocol": protocol, "dead_time_ns": 1e4}
    best = pm.optimize(**link)
    groups = {"groups": range(1, 9)} if protocol == "pm" else {}

    def cost(log_mu):
        return -pm.evaluate(**link, mu=np.exp(log_mu), **groups)["key_rate"].max().item()

    found = minimize_scalar(cost, bounds=(-9, np.log(0.1)), options={"xatol": 1e-6})
    assert best["status"] == "ok" and best["key_rate"] >= -found.fun * (1 - 1e-8)
    assert best["bits_per_second"] < 2 / 10e-6 < pm.optimize(**link | {"dead_time_ns": 0})["bits_per_second"]


def test_simulated_counts_have_it_too():
    counts = pm.simulate(**BRIGHT, **SETTINGS, duration_s=10, dead_time_ns=200, seed=1)
    expected = pm.evaluate(**BRIGHT, **SETTINGS, rounds=1e10, dead_time_ns=200)["gain"].item()
    assert counts["clicks"][0] / counts["sent"][0] == pytest.approx(expected, rel=0.01, abs=0)
