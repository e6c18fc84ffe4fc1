"""`sns` and `mode_pairing` with each sender's own settings."""

from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import pmqkd_jax as pm
from tests.support import mp_senders

SLOW = pytest.mark.slow
each_protocol = pytest.mark.parametrize("protocol", ["sns", "mode_pairing"])
same = partial(np.testing.assert_allclose, atol=0)
OWN = [f"{name}_{end}" for name in ("mu", "nu", "p_signal", "p_weak", "p_vacuum") for end in "ab"]
LINK = dict(protocol="sns", distance_a_km=100, distance_b_km=150, rounds=1e12)
SETTINGS = dict(mu_a=0.12, mu_b=0.5, nu_b=0.08, p_signal_a=0.1, p_signal_b=0.3, p_weak=0.15, window_rad=0.2)


def reference(protocol):
    """Links with the rate and the settings of an independent scalar search, which may have missed a higher peak."""
    table = pd.read_csv(Path(__file__).parents[1] / "data" / "unequal.csv").query("protocol == @protocol")
    return table.dropna(axis=1, how="all").reset_index(drop=True)


def following_weak(row):
    signal = {end: row[f"p_signal_{end}"] * row[f"mu_{end}"] * np.exp(-row[f"mu_{end}"]) for end in "ab"}
    vacuum = {end: 1 - row[f"p_signal_{end}"] - row[f"p_weak_{end}"] for end in "ab"}
    return row["nu_b"] * signal["a"] * vacuum["b"] / (signal["b"] * vacuum["a"])


@each_protocol
@pytest.mark.parametrize("finite", [True, False])
def test_rates_and_results_agree_with_mpmath_to_1e_9(protocol, finite):
    table, random = reference(protocol).query("key_rate > 0").drop(columns="key_rate"), np.random.default_rng(1)
    for name in table.columns.intersection(OWN):
        table[name] *= random.uniform(0.85, 1, len(table))
    table = table.assign(dead_time_ns=random.choice([0, 300], len(table)), clock_hz=1e9)
    if not finite:
        table = table.drop(columns=["nu_a", "nu_b", "p_weak_a", "p_weak_b", "window_rad"], errors="ignore")
        table = table.drop(columns=["phase_slices"], errors="ignore").assign(rounds=np.inf)
    elif protocol == "sns":
        table["nu_a"] = following_weak(table)
    result = pm.evaluate(points=table if finite else table.drop(columns="epsilon"))
    for index, row in enumerate(table.to_dict("records")):
        expected = mp_senders.rate({"phase_slices": 16} | row, protocol)
        if abs(expected.pop("margin")) < 1e-3:  # at the zero crossing the rate is a small difference
            del expected["key_rate"]
        for name, value in ((name, value) for name, value in expected.items() if name != "qber" or row["dark_count"]):
            same(result[name].values[index], float(value), rtol=1e-9, err_msg=f"{name} {row}")
    assert (result["key_rate"] > 0).sum() > 15


def test_a_weak_intensity_of_sns_follows_from_the_rest_and_one_that_does_not_is_invalid():
    needed = following_weak(SETTINGS | dict(p_weak_a=0.15, p_weak_b=0.15))
    implied = pm.evaluate(**LINK, **SETTINGS)
    same(implied["nu_a"], needed, rtol=1e-12)
    assert implied["key_rate"] > 0 and implied["p_weak"] == 0.15 and np.isnan(implied["mu"])
    with pytest.warns(pm.ModelWarning, match=f"nu_a would be {str(needed)[:12]}"):
        given = pm.evaluate(**LINK, **SETTINGS, nu_a=needed * np.array([1 + 9e-5, 1 + 2e-4, 0.5]))
    assert given["status"].values.tolist() == ["ok", "invalid", "invalid"]
    own = {name: implied[name].item() for name in (*OWN, "window_rad")}
    link = pm.pure.Link(distance_a_km=100.0, distance_b_km=150.0, rounds=1e12)
    rates = pm.pure.key_rate(link, own | dict(nu_a=needed * np.array([1, 1.01])), protocol="sns")
    same(rates, [implied["key_rate"], np.nan], rtol=1e-12)


@pytest.mark.parametrize(
    ("given", "message"),
    [
        (dict(mu=0.4, mu_a=0.1), "mu = 0.4, but the senders' own settings give 0.1"),
        (dict(mu_a=0.1, nu_a=0.2), "nu_a = 0.2 is not below mu_a = 0.1"),
        (dict(p_signal_b=0.7, p_weak=0.4), "p_signal_b, p_weak_b, p_vacuum_b must each be"),
        (dict(nu=0.05, p_signal=0.3, p_weak=0.2), "or two probabilities of a sender"),
        (dict(mu=0.4, within={"mu_a": (0.1, 0.2)}), "mu_a is pinned at 0.4, outside"),
        (dict(mu_b=0.4, within={"mu": (0.1, 0.2)}), "mu_b is pinned at 0.4, outside"),
        (dict(per_sender="yes"), "per_sender must be True or False"),
    ],
)
def test_settings_that_contradict_each_other_are_refused(given, message):
    with pytest.raises(ValueError, match=message):
        pm.optimize(**LINK, **given)


def test_a_senders_setting_that_does_not_apply_changes_nothing():
    link = dict(protocol="sns", distance_km=100)
    with pytest.warns(pm.ModelWarning, match="nu_a does not apply to sns at rounds = inf"):
        assert pm.optimize(**link, nu_a=0.01)["key_rate"] == pm.optimize(**link)["key_rate"]


def test_a_row_that_version_0_2_called_invalid_is_not_said_in_silence_to_have_no_key():
    row = dict(protocol="sns", distance_a_km=[50, 20], distance_b_km=50, key_rate=[1e-4, np.nan], plob_fibre=1e-3)
    row |= dict(status=["ok", "invalid"], mu=[0.4, np.nan], p_signal=[0.3, np.nan])
    with pytest.warns(pm.ModelWarning, match="row 2: .*was invalid"):
        pm.evaluate(points=pd.DataFrame(row))


def test_evaluate_names_a_senders_setting_that_it_lacks():
    with pytest.raises(ValueError, match="evaluate needs mu_b"):
        pm.evaluate(**LINK, **SETTINGS | dict(mu_b=None))


@SLOW
@each_protocol
def test_every_reference_optimum_is_reached_or_beaten_and_never_below_padding(protocol, tmp_path):
    table = reference(protocol)
    links = table.loc[:, :"key_rate"].drop(columns="key_rate")
    found = pm.optimize(points=links)
    assert (found["key_rate"].values >= table["key_rate"] * (1 - 1e-6)).all()
    assert found["status"].values.tolist() == np.where(found["key_rate"] > 0, "ok", "no_key").tolist()
    for row in found.to_dataframe().query("key_rate > 0").to_dict("records"):
        same(row["key_rate"], float(mp_senders.rate(row, protocol)["key_rate"]), rtol=1e-9)
    longer = np.maximum(links["distance_a_km"], links["distance_b_km"])
    padded = pm.optimize(points=links.assign(distance_a_km=longer, distance_b_km=longer))
    assert (found["key_rate"] >= padded["key_rate"]).all() and "mu_a" not in padded
    pm.save(found, tmp_path / "a.csv")
    same(pm.evaluate(points=tmp_path / "a.csv")["key_rate"], found["key_rate"], rtol=1e-9)


@SLOW
def test_equal_arms_keep_one_set_of_settings_unless_each_senders_are_asked_for(tmp_path):
    grid = LINK | dict(distance_a_km=[100, 150])
    mixed, free = pm.optimize(**grid), pm.optimize(**grid, per_sender=True)
    same([mixed["key_rate"][1], free["key_rate"][1]], [1.6798e-6, 1.7516e-6], rtol=5e-5)
    assert mixed["mu_a"][1] == mixed["mu_b"][1] == mixed["mu"][1] and free["mu_a"][1] != free["mu_b"][1]
    assert list(mixed.data_vars) == [*pm.optimize(**LINK | dict(distance_a_km=150)).data_vars, *OWN]
    xr.testing.assert_equal(pm.sweep(tmp_path / "a.zarr", **grid, per_sender=True).load(), free)
    same(pm.evaluate(points=mixed)["key_rate"], mixed["key_rate"], rtol=1e-12)


@SLOW
def test_limits_and_solve_seek_one_arm():
    link = LINK | dict(distance_b_km=None)
    reach, longest = pm.limits(**link)["reach_km"].item() - 100, pm.solve("distance_b_km", target=1e-7, **link)
    rates = pm.optimize(**link | dict(distance_b_km=[reach - 0.01, reach + 0.01, longest["distance_b_km"].item()]))
    assert rates["key_rate"][0] > 0 == rates["key_rate"][1]
    same([rates["key_rate"][2], rates["mu_b"][2]], [1e-7, longest["mu_b"]], rtol=1e-4)


@SLOW
def test_whichever_settings_are_pinned_at_the_optimum_of_sns_it_is_found_again():
    best = pm.optimize(**LINK)
    sets = (["nu_a"], ["nu_b"], ["nu_a", "nu_b"], ["nu_a", "nu_b", "p_signal_a", "p_signal_b"])
    sets += (["nu_a", "nu_b", "p_vacuum_a", "p_vacuum_b"], ["nu_a", "nu_b", "p_weak_a", "p_signal_a"], OWN)
    pins = pd.DataFrame([{name: best[name].item() for name in names} for names in sets])
    found = pm.optimize(**LINK, points=pins)
    same(found["key_rate"], best["key_rate"].item(), rtol=1e-7)
    same(found["nu_a"], following_weak(found), rtol=1e-9)
    alike = pm.optimize(**LINK, mu=0.4)
    assert alike["mu_a"] == alike["mu_b"] == alike["mu"] == 0.4 and 0 < alike["key_rate"] < best["key_rate"]


@SLOW
def test_a_pass_on_two_arms_gives_the_key_of_its_rows_summed_counts():
    a, b = 20 + 8 * np.linspace(-1, 1, 12) ** 2, np.linspace(26, 30, 12)
    profile = {"time_s": 100 * np.arange(12), "loss_a_db": a, "loss_b_db": b}
    found = pm.evaluate(protocol="sns", profile=profile, clock_hz=1e9, **SETTINGS)
    own = {name: found[name].item() for name in (*OWN, "window_rad")}
    each = pm.pure.expected_counts(pm.pure.Link(distance_a_km=a / 0.2, distance_b_km=b / 0.2), own, protocol="sns")
    bits = pm.pure.key_from_counts(
        {name: 1e11 * x.sum() for name, x in each.items()}, own, rounds=12e11, protocol="sns"
    )
    assert bits > 0
    same(found["key_bits"], bits, rtol=1e-8)


@SLOW
def test_the_pure_optimum_and_the_sensitivities_on_unequal_arms():
    link = dict(protocol="mode_pairing", distance_a_km=100, distance_b_km=150)
    found = pm.optimize(**link, sensitivity=True)
    best = pm.pure.optimum(
        pm.pure.Link(distance_a_km=100.0, distance_b_km=150.0), protocol="mode_pairing", per_sender=True
    )
    same([best.key_rate, best.settings.mu_b], [found["key_rate"], found["mu_b"]], rtol=1e-5)
    rates = pm.optimize(**link | dict(distance_b_km=150 * np.exp([-1e-3, 1e-3])))["key_rate"].values
    same(found["sensitivity_distance_b_km"], np.log(rates[1] / rates[0]) / 2e-3, rtol=1e-5)
