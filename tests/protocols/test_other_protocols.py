"""The rates of `efficient_bb84`, `sns` and `mode_pairing` at given settings. Nothing here searches."""

import jax
import numpy as np
import pytest

import pmqkd_jax as pm
from pmqkd_jax.physics.observed import observed_lower, observed_upper
from tests.support import mp_protocols
from tests.support.protocol_draws import PROTOCOLS, SETTINGS, near_optima, wild_links, with_wild_settings

pytestmark = pytest.mark.filterwarnings("ignore::pmqkd_jax.ModelWarning")
each_protocol = pytest.mark.parametrize("protocol", PROTOCOLS)

OWN = {"efficient_bb84": {"p_basis": 0.8}, "sns": {"window_rad": 0.3}, "mode_pairing": {}}
DECOYS = dict(p_signal=0.3, p_weak=0.3, p_vacuum=0.4)


@each_protocol
def test_rates_and_results_agree_with_mpmath_to_1e_9(protocol):
    table = near_optima(protocol, seed=1)
    result = pm.evaluate(points=table, protocol=protocol)
    for index, row in enumerate(table.to_dict("records")):
        expected = mp_protocols.rate(row, protocol)
        if abs(expected.pop("margin")) < 1e-3:  # at the zero crossing the rate is a small difference
            del expected["key_rate"]
        for name, value in expected.items():
            actual = result[name].values[index]
            if name != "key_rate" and value < 1e-50:  # no noise at all, so zero but for the guard
                assert actual < 1e-250
            else:
                np.testing.assert_allclose(actual, float(value), rtol=1e-9, atol=0, err_msg=f"{name} {row}")
    assert 90 < (result["key_rate"] > 0).sum() < len(table)


@each_protocol
def test_no_rate_is_overstated_on_wild_links_at_wild_settings(protocol):
    table = with_wild_settings(wild_links(protocol, 600, seed=2), protocol, seed=3)
    rates = pm.evaluate(points=table, protocol=protocol)["key_rate"].values
    assert (rates >= 0).all() and (rates > 0).sum() > 60
    for rate, row in zip(rates[rates > 0], table[rates > 0].to_dict("records"), strict=True):
        digits = 150 + int(row["attenuation_db_per_km"] * row["distance_km"] / 5)
        assert rate <= mp_protocols.rate(row, protocol, digits)["key_rate"] * (1 + 1e-11), row


@each_protocol
def test_intensities_closer_than_a_millionth_give_no_key(protocol):
    link = dict(distance_km=10, rounds=1e60, misalignment=0.005, protocol=protocol)
    nu = 0.1 * (1 - np.array([1e-6, 0.99e-6, 1e-9, 1e-15]))
    rates = pm.evaluate(mu=0.1, nu=nu, **DECOYS, **OWN[protocol], **link)["key_rate"].values
    assert rates[0] > 0 and (rates[1:] == 0).all()


@each_protocol
def test_a_starved_decoy_gives_no_key_rather_than_nan(protocol):
    link = dict(distance_km=10, rounds=1e14, protocol=protocol)
    found = pm.evaluate(mu=0.4, nu=0.03, p_signal=0.3, p_weak=[0.3, 1e-90, 1e-300], **OWN[protocol], **link)
    assert found["status"].values.tolist() == ["ok", "no_key", "no_key"]


def test_bb84_gives_the_key_length_of_satquma_where_the_models_coincide():
    link = dict(distance_km=0, detector_efficiency=0.002, rounds=1e10, dark_count=5e-7, misalignment=0.005)
    link |= dict(ec_efficiency=1.16, epsilon=1e-9, correctness=1e-15, protocol="efficient_bb84")
    found = pm.evaluate(p_basis=0.7611, p_signal=0.7501, p_weak=0.1749, mu=0.7921, nu=0.1707, **link)
    np.testing.assert_allclose(found["key_rate"] * 1e10, 2_261_015.060, rtol=1e-9, atol=0)


@pytest.mark.parametrize(("limit", "upper"), [(observed_lower, False), (observed_upper, True)])
def test_the_limits_on_a_count_are_the_roots_that_lamberts_w_gives(limit, upper):
    means = np.concatenate([np.geomspace(1e-30, 1e30, 241), 25 * (1 + np.geomspace(1e-9, 1, 20))])
    exact = [float(mp_protocols.observed(mp_protocols.mp.mpf(mean), 25, upper)) for mean in means]
    np.testing.assert_allclose(jax.jit(limit)(means, 25.0), exact, rtol=2e-15, atol=0)


@pytest.mark.slow
def test_the_pure_rate_has_the_gradient_of_the_mpmath_one():
    protocol = "efficient_bb84"
    table = near_optima(protocol, seed=4, copies=1).query("rounds < inf and dark_count > 0 and misalignment > 0")
    row = max(table.to_dict("records"), key=lambda row: mp_protocols.rate(row, protocol)["margin"])

    def rate(row):
        shared = {name: row[name] for name in pm.pure.Link._fields if name in row}
        settings = {name: row[name] for name in SETTINGS if name in row}
        own = {name: row[name] for name in row.keys() - {*shared, *settings, "distance_km"}}
        link = pm.pure.Link.symmetric(row["distance_km"], **shared)
        return pm.pure.key_rate(link, settings, protocol=protocol, parameters=own)

    value, gradient = jax.jit(jax.value_and_grad(rate))(row)
    np.testing.assert_allclose(value, float(mp_protocols.rate(row, protocol)["key_rate"]), rtol=1e-9, atol=0)
    step = mp_protocols.mp.mpf(10) ** -35
    for name in row.keys() - {"phase_slices"}:
        ahead, behind = (mp_protocols.rate(row | {name: row[name] + s}, protocol) for s in (step, -step))
        slope = float((ahead["key_rate"] - behind["key_rate"]) / (2 * step))
        if abs(slope * row[name]) > 1e-9 * value:
            np.testing.assert_allclose(gradient[name], slope, rtol=1e-7, atol=0, err_msg=name)


def test_a_list_gives_each_protocol_its_own_secrecy_and_says_whose_intensity_mu_is(tmp_path, command):
    link = dict(loss_db=20, rounds=1e13, mu=0.3, nu=0.03, p_signal=0.3, p_weak=0.3, misalignment=0.005)
    own = OWN | {"pm": {"groups": 1}}
    pins = {name: value for settings in own.values() for name, value in settings.items()}
    found = pm.evaluate(protocol=list(own), secrecy=1e-9, **link, **pins)
    pm.save(found, tmp_path / "all.csv")
    for name, epsilon in zip(own, (1e-9, 1e-9, 1e-9, 5e-19), strict=True):
        alone = pm.evaluate(protocol=name, epsilon=epsilon, **link, **own[name])
        np.testing.assert_allclose(found["key_rate"].sel(protocol=name), alone["key_rate"], rtol=1e-12, atol=0)
        assert ("both senders together" if name == "pm" else "each sender's own") in alone["mu"].attrs["description"]
    assert (found["key_rate"] > 0).all() and (found["correctness"] == 1e-9).all()
    np.testing.assert_allclose(
        pm.evaluate(points=tmp_path / "all.csv")["key_rate"], found["key_rate"], rtol=1e-12, atol=0
    )
    assert "mode_pairing: mean photons in a signal pulse, each sender's own" in " ".join(
        command("optimize --help")[1].split()
    )


def test_the_best_number_of_slices_is_refused_where_they_only_sift():
    with pytest.raises(
        ValueError, match="best = phase_slices is not valid for mode_pairing: with a locked phase its slices only sift"
    ):
        pm.optimize(protocol="pm,mode_pairing", distance_km=1, phase_slices=[8, 16], best="phase_slices")
