"""The rates of `pm_bright` at given settings: against mpmath, and the properties that a sound bound has."""

import numpy as np
import pandas as pd
import pytest

import pmqkd_jax as pm
from tests.support import mp_bright

pytestmark = pytest.mark.filterwarnings("ignore::pmqkd_jax.ModelWarning")
KINDS = [("chernoff", True), ("discrete", True), ("discrete", False)]
LINK = dict(protocol="pm_bright", distance_km=300, rounds=1e12)
SETTINGS = dict(mu=0.07, nu=0.4, p_signal=0.93, p_bright=0.04, groups=1)


def scattered(bound, finite, count=240):
    """Links with settings around their optimum. A third are ideal, and a quarter have unequal arms."""
    random = np.random.default_rng(5)

    def scatter(middle, width):
        return middle * np.exp(random.uniform(-width, width, count))

    def sometimes(values, usual, share):
        return np.where(random.random(count) < share, values, usual)

    arm, slices = random.uniform(0, 200, count), random.choice([6, 8, 12, 16, 16, 32], count)
    signal = 2 * random.integers(2, slices // 2 + 1) if bound == "discrete" else slices
    other, is_real = sometimes(arm * random.random(count), arm, 0.25), random.random(count) < 2 / 3
    odds, nu = (
        10 ** ((arm - other) * 0.02) * np.where(arm == other, 1, scatter(1, 0.3)),
        np.minimum(scatter(0.35, 1.2), 1),
    )
    table = {
        **dict(distance_a_km=arm, distance_b_km=other, attenuation_db_per_km=0.2, extra_loss_db=1.0),
        **dict(detector_efficiency=scatter(0.3, 1), dark_count=scatter(1e-8, 4), misalignment=scatter(0.015, 1)),
        **dict(ec_efficiency=1.1, epsilon=scatter(1e-12, 12), rounds=scatter(1e13, 6) if finite else np.inf),
        **dict(
            phase_slices=slices,
            signal_slices=signal,
            clock_hz=1e9,
            nu=nu,
            mu=nu * sometimes(0.85, scatter(0.2, 1), 0.05),
        ),
        "groups": random.integers(1, np.maximum(signal // 4, 1) + 1),
        "alice_share": odds / (1 + odds),
        "extinction_db": np.where(is_real, sometimes(random.uniform(5, 40, count), np.inf, 0.8), np.inf),
        "intensity_error": is_real * random.choice([0, 0.003, 0.02, 0.3], count, p=[0.3, 0.35, 0.3, 0.05]),
        "dead_time_ns": is_real * sometimes(scatter(300, 5), 0, 0.5),
        "phase_reference": np.where(is_real, sometimes("compensated", "locked", 0.3), "locked"),
    }
    if finite:
        bright, vacuum = scatter(0.05, 1), scatter(0.03, 1)
        table |= dict(p_signal=1 - bright - vacuum, p_bright=bright, p_vacuum=vacuum)
    return pd.DataFrame(table | ({"tilt": scatter(2e-4, 5)} if finite and bound == "discrete" else {}))


@pytest.mark.parametrize(("bound", "finite"), KINDS)
def test_they_agree_with_mpmath_and_the_phase_error_is_at_least_the_honest_even_fraction(bound, finite):
    table = scattered(bound, finite)
    result = pm.evaluate(points=table, protocol="pm_bright", bound=bound)
    for index, row in enumerate(table.to_dict("records")):
        expected = mp_bright.rate(row, bound)
        assert result["phase_error"].values[index] >= expected.pop("even_fraction")
        if abs(expected.pop("per_click")) < 1e-4:  # at the zero crossing the rate is a small difference
            del expected["key_rate"]
        for name, value in expected.items():
            np.testing.assert_allclose(
                result[name].values[index], float(value), rtol=1e-9, atol=0, err_msg=f"{name} {row}"
            )
    assert 60 < (result["key_rate"] > 0).sum() < 220


@pytest.mark.parametrize(("bound", "finite"), KINDS)
def test_the_rate_never_rises_with_the_intensity_error(bound, finite):
    table = scattered(bound, finite).drop(columns="intensity_error")
    errors = [0, 1e-6, 1e-4, 0.003, 0.02, 0.1, 0.3, 0.49]
    result = pm.evaluate(points=table, protocol="pm_bright", bound=bound, intensity_error=errors)
    rates = result["key_rate"].transpose("point", "intensity_error").values
    assert (np.diff(rates) <= 0).all() and (rates[:, 3] > rates[:, 4]).sum() > 50


@pytest.mark.parametrize(
    ("given", "message"),
    [
        (dict(signal_slices=4), "fewer signal_slices need the bound discrete"),
        (dict(signal_slices=4, rounds=np.inf), "fewer signal_slices need the bound discrete"),
        (dict(signal_slices=18, bound="discrete"), "cannot have more phases than the decoy"),
        (dict(signal_slices=5, bound="discrete"), "signal_slices = 5 is not valid"),
        (dict(signal_slices=4, bound="discrete", groups=3), "with signal_slices = 4 it must be in"),
        (dict(bound="joint"), "bound = joint does not serve pm_bright; use chernoff or discrete"),
        (dict(bound="gaussian", rounds=np.inf), "bound = gaussian does not serve pm_bright"),
        (dict(mu=0.4, nu=0.1), "mu = 0.4 is not below nu = 0.1"),
        (dict(mu=0.4, nu=0.4 + 1e-8), "brighter by a millionth"),
        (dict(rounds=np.inf, intensity_error=0.01), "not valid where rounds is inf"),
    ],
)
def test_what_the_protocol_cannot_do_is_refused(given, message):
    with pytest.raises(ValueError, match=message):
        pm.optimize(**LINK | given)


def test_one_such_point_is_invalid_and_spoils_no_other():
    result = pm.evaluate(**LINK, **SETTINGS, signal_slices=[4, 16, 18], bound=["chernoff", "joint"])
    statuses = result["status"].transpose("bound", "signal_slices").values.tolist()
    assert statuses == [["invalid", "ok", "invalid"], ["invalid"] * 3]


def test_the_signal_has_the_decoys_slices_by_default():
    result = pm.evaluate(**LINK, **SETTINGS, phase_slices=[12, 32])
    assert result["signal_slices"].values.tolist() == [12, 32] and (result["key_rate"] > 0).all()


def test_the_pure_layer_gives_the_same_rate_from_its_counts_and_nan_for_what_is_invalid():
    link, settings = pm.pure.Link.symmetric(300.0, rounds=1e12), SETTINGS | dict(p_vacuum=0.03, alice_share=0.5)
    rate = pm.evaluate(**LINK, **SETTINGS)["key_rate"].item()
    counts = {name: 1e12 * x for name, x in pm.pure.expected_counts(link, settings, protocol="pm_bright").items()}
    bits = pm.pure.key_from_counts(counts, settings, rounds=1e12, protocol="pm_bright")
    slices = {"signal_slices": np.array([16.0, 4.0])}
    rates = pm.pure.key_rate(link, settings, protocol="pm_bright", parameters=slices)
    np.testing.assert_allclose([*rates, bits / 1e12], [rate, np.nan, rate], rtol=1e-12, atol=0)
    assert "bright" in counts and "weak" not in counts
    with pytest.raises(ValueError, match="joint does not serve pm_bright"):
        pm.pure.optimum(link, protocol="pm_bright", bound="joint")
