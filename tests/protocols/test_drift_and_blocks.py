"""Mode pairing's pairing gap and phase drift, and efficient BB84 as its paper states it."""

from functools import partial

import jax
import numpy as np
import pytest

import pmqkd_jax as pm
from experiments.validation import lim_rate
from pmqkd_jax.physics.rate import Fields
from pmqkd_jax.protocols.mode_pairing.counts import pairing_rate
from pmqkd_jax.protocols.mode_pairing.drift import misalignment_with_drift
from tests.support import mp_protocols
from tests.support.protocol_draws import near_optima

pytestmark = pytest.mark.filterwarnings("ignore:.* does not apply to")
same = partial(np.testing.assert_allclose, atol=0)
BB84 = dict(protocol="efficient_bb84", distance_km=50, mu=0.5, nu=0.1, p_signal=0.7, p_weak=0.2, p_basis=0.9)


def assert_as_in_mpmath(table, protocol, least_with_key):
    result = pm.evaluate(points=table, protocol=protocol)
    for index, row in enumerate(table.to_dict("records")):
        expected = mp_protocols.rate(row, protocol)
        if abs(expected.pop("margin")) < 1e-3:  # at the zero crossing the rate is a small difference
            del expected["key_rate"]
        for name, value in ((name, value) for name, value in expected.items() if name == "key_rate" or value > 1e-50):
            same(result[name].values[index], float(value), rtol=1e-9, err_msg=f"{name} {row}")
    assert least_with_key < (result["key_rate"] > 0).sum() < len(table)


def test_mode_pairing_with_drift_agrees_with_mpmath():
    table, random = near_optima("mode_pairing", seed=2, copies=2), np.random.default_rng(2)
    interval = np.minimum(table["pairing_interval"], 3e5)
    table = table.assign(pairing_interval=interval, clock_hz=1e9, misalignment=table["misalignment"] + 1e-3)
    table["pairing_gap"] = np.minimum(random.integers(1, 80, len(table)), interval)
    table["linewidth_hz"], table["drift_rad_per_s"] = 10 ** random.uniform([0, 2], [3, 4], (len(table), 2)).T
    table["phase_reference"] = random.choice(["locked", "compensated"], len(table))
    assert_as_in_mpmath(table, "mode_pairing", 40)


def test_the_mean_over_the_gaps_is_the_sum_of_its_terms_and_has_its_slope():
    random, size = np.random.default_rng(3), 400
    clicks, linewidth, drift = 10 ** random.uniform([-4, -7, -5], [-0.1, 0, 0.5], (size, 3)).T
    gap, count = (np.round(10 ** random.uniform(0, most, size)) for most in (2, 6))
    link = dict(linewidth_hz=linewidth / 7, drift_rad_per_s=drift, pairing_gap=gap, pairing_interval=gap + count - 1)
    fixed = dict(clock_hz=1.0, misalignment=0.0, phase_reference=0.0, phase_slices=16.0)
    function = jax.jit(
        jax.vmap(jax.value_and_grad(lambda q, x: 1 - 2 * misalignment_with_drift(Fields(x, **fixed), q)))
    )
    for index, (kept, slope) in enumerate(zip(*function(clicks, link), strict=True)):
        j = gap[index] + np.arange(min(count[index], 60 / clicks[index]))
        weights = (1 - clicks[index]) ** (j - j[0])
        terms = np.exp(-2 * np.pi * linewidth[index] / 7 * j - (drift[index] * j) ** 2 / 2)
        mean, delay = np.average(terms, weights=weights), np.average(j, weights=weights)
        assert abs(kept - mean) < 1e-10 * mean + 3e-16
        expected = -np.average((terms - mean) * (j - delay), weights=weights) / (1 - clicks[index])
        assert abs(slope - expected) < 1e-6 * abs(expected) + 1e-12


@pytest.mark.parametrize(
    ("clicks", "interval", "measured"),
    [(6.35e-3, 500, 2.46e-3), (1.13e-3, 1000, 4.29e-4), (1.89e-4, 2000, 4.42e-5), (5.0e-5, 2000, 4.21e-6)],
)
def test_the_pairing_rates_that_zhu_et_al_measured_are_met(clicks, interval, measured):
    same(pairing_rate(Fields(pairing_gap=63.0, pairing_interval=interval), np.float64(clicks)), measured, rtol=0.01)


@pytest.mark.slow
def test_drift_costs_key_and_gives_the_interval_and_the_slices_a_best_value():
    link = dict(protocol="mode_pairing", distance_km=300, rounds=1e12, clock_hz=1e9)
    drifting = link | dict(linewidth_hz=100, drift_rad_per_s=4000)
    assert 0.6 < pm.optimize(**drifting)["key_rate"] / pm.optimize(**link)["key_rate"] < 0.8
    assert (
        1e4
        < pm.optimize(**drifting, pairing_interval="log:1e3:1e7:17", best="pairing_interval")["pairing_interval"]
        < 1e6
    )
    slices = pm.optimize(**link, phase_reference="compensated", phase_slices="4:64:2", best="phase_slices")
    assert 4 < slices["phase_slices"] < 64
    widest = pm.solve("linewidth_hz", target=1e-7, **link)["linewidth_hz"].item()
    same(pm.optimize(**link, linewidth_hz=widest)["key_rate"], 1e-7, rtol=1e-6)


@pytest.mark.parametrize("in_clicks", [False, True])
def test_bb84_with_a_dim_third_intensity_and_either_concentration_agrees_with_mpmath(in_clicks):
    table, random = near_optima("efficient_bb84", seed=4, copies=2).query("rounds < inf"), np.random.default_rng(4)
    table = table.assign(extinction_db=random.choice([4, 9, 20, 33, np.inf], len(table)), misalignment=0.01)
    table["concentration"] = random.choice(["chernoff", "hoeffding"], len(table))
    if in_clicks:
        table["block_clicks"] = table.pop("rounds") ** 0.7
    assert_as_in_mpmath(table, "efficient_bb84", 20)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("distance", "block", "stated"), [(50, 1e7, 4.98e-4), (100, 1e7, 4.64e-5), (50, 1e9, 8.53e-4), (100, 1e9, 8.16e-5)]
)
def test_the_figure_of_lim_et_al_is_met(distance, block, stated):
    same(lim_rate(distance, block), stated, rtol=0.03)


def test_with_a_block_in_clicks_the_rounds_are_a_result_which_can_be_fed_back(tmp_path):
    found = pm.evaluate(**BB84, block_clicks=[1e6, 1e8], config=dict(duration_s=10, clock_hz=1e9))
    same(pm.evaluate(**BB84, rounds=found["rounds"].values)["key_rate"], found["key_rate"], rtol=1e-12)
    for name in ("a.csv", "a.nc"):
        pm.save(found, tmp_path / name)
        same(pm.load(tmp_path / name)["rounds"], found["rounds"], rtol=1e-15)
        same(pm.evaluate(points=tmp_path / name)["key_rate"], found["key_rate"], rtol=1e-12)
    settings = {name: found[name].values[0] for name in ("mu", "nu", "p_signal", "p_weak", "p_vacuum", "p_basis")}
    options = dict(protocol="efficient_bb84", parameters={"block_clicks": 1e6})
    same(pm.pure.key_rate(pm.pure.Link.symmetric(50.0), settings, **options), found["key_rate"][0], rtol=1e-12)


@pytest.mark.slow
def test_solve_and_limits_take_a_block_in_clicks():
    link = dict(protocol="efficient_bb84", concentration="hoeffding")
    needed = pm.solve("block_clicks", target=1e-4, distance_km=100, **link)
    same(pm.optimize(block_clicks=needed["block_clicks"].item(), distance_km=100, **link)["key_rate"], 1e-4, rtol=1e-6)
    reach = pm.limits(block_clicks=1e6, **link)["reach_km"].item()
    rates = pm.optimize(block_clicks=1e6, distance_km=[reach - 0.01, reach + 0.01], **link)["key_rate"]
    assert rates[0] > 0 == rates[1]


@pytest.mark.parametrize(
    ("given", "message"),
    [
        (dict(protocol="mode_pairing", linewidth_hz=100), "linewidth_hz = 100 needs clock_hz"),
        (dict(protocol="mode_pairing", drift_rad_per_s="4000rad/s"), "drift_rad_per_s = 4000 needs clock_hz"),
        (dict(protocol="mode_pairing", pairing_gap=64, pairing_interval=63), "no partner could come in time"),
        (dict(protocol="efficient_bb84", block_clicks=1e7, rounds=1e12), "given in place of rounds"),
        (dict(protocol="efficient_bb84", block_clicks=1e7, duration_s=1, clock_hz=1e9), "in place of duration_s"),
        (dict(protocol="efficient_bb84,pm", block_clicks=1e7), "serves only efficient_bb84"),
    ],
)
def test_inputs_that_contradict_each_other_are_refused(given, message):
    with pytest.raises(ValueError, match=message):
        pm.optimize(distance_km=10, **given)


@pytest.mark.slow
def test_solve_finds_the_shortest_pairing_interval_although_drift_spoils_the_longest():
    link = dict(protocol="mode_pairing", distance_km=300, clock_hz=1e9, linewidth_hz=1e4, pairing_gap=100)
    shortest = pm.solve("pairing_interval", target=8e-7, **link)["pairing_interval"].item()
    rates = pm.optimize(pairing_interval=[0.99 * shortest, shortest, 1e9], **link)["key_rate"].values
    assert rates[0] < 8e-7 <= rates[1] < 8.00001e-7 and rates[2] < 8e-7


def test_a_users_protocol_may_mean_something_else_by_these_names(tmp_path):
    def rate(link, settings):
        return settings.x * link.concentration * link.block_clicks / link.rounds

    own = [pm.Parameter("block_clicks", 1.0), pm.Parameter("concentration", 1.0)]
    mine = dict(protocol=pm.Protocol("mine", rate, parameters=own, settings=[pm.Setting("x", high=1)]))
    with pytest.warns(pm.ModelWarning, match="does not depend on it: distance_km"):
        found = pm.evaluate(
            **mine, distance_km=1, x=0.5, concentration=[0.1, 0.2], block_clicks=4, config={"rounds": 1e3}
        )
    same(found["key_rate"], [2e-4, 4e-4], rtol=1e-12)
    pm.save(found, tmp_path / "a.csv")
    same(pm.evaluate(**mine, points=tmp_path / "a.csv")["key_rate"], [2e-4, 4e-4], rtol=1e-12)
    same(pm.load(tmp_path / "a.csv")["concentration"], [0.1, 0.2], rtol=0)
