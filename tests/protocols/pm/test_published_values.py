"""Figures from an independent implementation and from publications."""

import numpy as np
import pytest

import pmqkd_jax as pm


@pytest.mark.parametrize(
    ("rounds", "misalignment", "bound", "crossing", "reach"),
    [
        (np.inf, 0.01, "chernoff", 206.4, 511.6),
        (np.inf, 0.05, "chernoff", 237.8, 477.7),
        (np.inf, 0.09, "chernoff", 269.3, 444.8),
        (np.inf, 0.13, "chernoff", 308.9, 410.2),
        (1e12, 0.03, "chernoff", 258.1, 422.2),
        (1e13, 0.06, "chernoff", 272.8, 433.1),
        (1e12, 0.06, "chernoff", np.nan, 384.4),
        (1e12, 0.03, "joint", 250.7, 447.0),
        (1e12, 0.06, "joint", 296.9, 413.5),
    ],
)
def test_crossings_and_reaches_to_200_m(rounds, misalignment, bound, crossing, reach):
    found = pm.limits(rounds=rounds, misalignment=misalignment, bound=bound)
    assert found["status"] == "ok"
    assert abs(found["reach_km"].item() - reach) < 0.2
    assert found["plob_from_km"].item() == pytest.approx(crossing, rel=0, abs=0.2, nan_ok=True)


def test_rates_and_settings_at_300_and_400_km():
    chernoff, joint = (pm.optimize(distance_km=[300, 400], rounds=1e12, bound=bound) for bound in ("chernoff", "joint"))
    np.testing.assert_allclose(chernoff["key_rate"], [5.486251e-7, 5.763464e-9], rtol=1e-6, atol=0)
    np.testing.assert_allclose(joint["key_rate"], [6.876317e-7, 1.472509e-8], rtol=1e-6, atol=0)
    settings = [chernoff[name][0] for name in ("mu", "nu", "p_signal", "p_weak", "p_vacuum", "groups")]
    np.testing.assert_allclose(settings, [0.07966, 0.02752, 0.7742, 0.1741, 0.0517, 3], rtol=1e-3, atol=0)
    np.testing.assert_allclose(joint["tilt"][0], 4.146e-4, rtol=1e-3, atol=0)


def test_arms_of_100_and_200_km():
    found = pm.optimize(distance_a_km=100, distance_b_km=200, rounds=1e12)
    np.testing.assert_allclose(found["key_rate"], 3.252397e-8, rtol=1e-6, atol=0)
    assert round(found["alice_share"].item(), 4) == 0.0121


def test_the_curve_of_the_qcrypt_2023_tutorial_to_3_percent():
    found = pm.optimize(distance_km="350:450:25", dark_count=1.2e-8, ec_efficiency=1.15, misalignment=0.04)
    np.testing.assert_allclose(found["key_rate"], [3.93e-7, 1.97e-7, 9.22e-8, 3.38e-8, 8.97e-9], rtol=0.03, atol=0)


def test_bb84_of_ma_qi_zhao_and_lo():
    link = dict(protocol="bb84", attenuation_db_per_km=0.21, detector_efficiency=0.045, dark_count=1.7e-6 / 2)
    link |= dict(misalignment=0.033, ec_efficiency=1.22)
    assert round(pm.optimize(distance_km=50, **link)["mu"].item(), 2) == 0.48
    assert abs(pm.limits(**link)["reach_km"].item() - 142.2) < 0.05


def test_there_is_key_at_45_percent_misalignment():
    found = pm.optimize(distance_km=10, dark_count=0, ec_efficiency=1, misalignment=0.45)
    assert f"{found['key_rate'].item():.3e}" == "2.129e-08"


def test_the_optimiser_abuses_the_gaussian_preset_and_says_so():
    with pytest.warns(pm.ModelWarning, match="epsilon_achieved passes epsilon at 1 point"):
        found = pm.optimize(distance_km=0, rounds=1e12, bound="gaussian")
    clicks = found["p_vacuum"].item() ** 2 * 1e12 * 2e-8
    assert round(clicks, 2) == 0.03
    # The chance of seeing no vacuum click where the preset's upper bound is expected, and Chernoff's bound on it.
    upper = clicks + 7 * np.sqrt(clicks)
    assert round(np.exp(-upper), 2) == 0.27
    np.testing.assert_allclose(
        found["epsilon_achieved"], np.exp(clicks - upper) * (upper / clicks) ** clicks, rtol=1e-8, atol=0
    )


def test_few_phase_slices_bring_a_warning():
    with pytest.warns(pm.ModelWarning, match="discreteness passes 1e-4 at 1 point"):
        pm.optimize(distance_km=300, phase_slices=[6, 16])
