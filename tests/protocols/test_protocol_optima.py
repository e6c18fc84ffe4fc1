"""Every search of `efficient_bb84`, `sns` and `mode_pairing`, in one file so that each kernel is compiled once."""

import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import pmqkd_jax as pm
from experiments.protocols import COMMON
from tests.support import mp_protocols
from tests.support.protocol_draws import SETTINGS, links_of, reference, wild_links

pytestmark = pytest.mark.filterwarnings("ignore::pmqkd_jax.ModelWarning")
DOCS = Path(__file__).parents[2] / "docs"
SLOW = pytest.mark.slow
FORMULAS = [
    ("efficient_bb84", True),
    pytest.param("efficient_bb84", False, marks=SLOW),
    pytest.param("sns", True, marks=SLOW),
    pytest.param("mode_pairing", True, marks=SLOW),
    pytest.param("sns", False, marks=SLOW),
    pytest.param("mode_pairing", False, marks=SLOW),
]
each_formula = pytest.mark.parametrize(("protocol", "finite"), FORMULAS)

# At the defaults: the rates at 100, 200, 300 and 400 km, and the reach to 1 m, from independent scalar searches.
OPTIMA = {
    ("efficient_bb84", True): ([1.783741e-4, 9.677056e-7, 0, 0], 254.212),
    ("efficient_bb84", False): ([2.761650e-4, 2.706910e-6, 0, 0], 291.681),
    ("sns", True): ([2.393343e-4, 2.116431e-5, 1.679845e-6, 7.719829e-8], 448.578),
    ("sns", False): ([2.862481e-4, 2.830338e-5, 2.771139e-6, 2.353524e-7], 494.853),
    ("mode_pairing", True): ([6.876135e-5, 4.003006e-6, 1.478402e-7, 0], 388.475),
    ("mode_pairing", False): ([2.214967e-4, 2.192037e-5, 2.153481e-6, 1.883068e-7], 508.127),
}


def of_size(table, finite):
    return table[np.isfinite(table["rounds"]) == finite]


def documented(page, first_cells):
    """The numbers in the rest of the one table row that begins so."""
    (row,) = re.findall(rf"^\| {re.escape(first_cells)} \|(.*)$", (DOCS / page).read_text(encoding="utf-8"), re.M)
    return [float(cell) for cell in row.split("|") if cell.strip()]


@each_formula
def test_the_reference_optima_are_found_with_a_true_status(protocol, finite):
    table = of_size(reference(protocol), finite)
    found = pm.optimize(points=links_of(table), protocol=protocol)
    np.testing.assert_allclose(found["key_rate"], table["key_rate"], rtol=1e-6, atol=0)
    assert found["status"].values.tolist() == np.where(table["key_rate"] > 0, "ok", "no_key").tolist()
    assert len(table) > 5


@each_formula
def test_the_optima_and_reaches_at_the_defaults(protocol, finite):
    (rates, reach), link = OPTIMA[protocol, finite], dict(protocol=protocol, rounds=1e12 if finite else np.inf)
    found = pm.optimize(distance_km=[100, 200, 300, 400], **link)
    np.testing.assert_allclose(found["key_rate"], rates, rtol=1e-6, atol=0)
    found_reach = pm.limits(**link)["reach_km"].item()
    assert abs(found_reach - reach) < 0.002


@SLOW
@each_formula
def test_no_optimum_is_made_of_rounding_on_wild_links(protocol, finite):
    links = of_size(wild_links(protocol, 60 if finite else 240, seed=5), finite)
    found = pm.optimize(points=links, protocol=protocol).to_dataframe()
    assert (found["key_rate"] >= 0).all() and (found["key_rate"] > 0).sum() > 15
    for row in found[found["key_rate"] > 0].to_dict("records"):
        digits = 250 + int(row["attenuation_db_per_km"] * row["distance_km"] / 5)
        assert row["key_rate"] <= mp_protocols.rate(row, protocol, digits)["key_rate"] * (1 + 1e-9), row


@SLOW
@pytest.mark.parametrize("protocol", ["efficient_bb84", "sns", "mode_pairing"])
def test_finite_rates_rise_towards_the_asymptotic_one_and_never_pass_it(protocol):
    links = links_of(reference(protocol)).drop(columns="rounds")
    found = pm.optimize(points=links, rounds=[1e10, 1e14, 1e20, 1e80, np.inf], protocol=protocol)
    rates = found["key_rate"].transpose("rounds", ...).values
    assert (rates[:-1] <= rates[1:]).all()
    np.testing.assert_allclose(rates[-2], rates[-1], rtol=1e-2, atol=0)


@SLOW
@pytest.mark.parametrize("protocol", COMMON["protocol"])
def test_the_manual_compares_the_protocols_as_they_are(protocol):
    *rates, reach = documented("protocols.md", f"`{protocol}` | 1e12")
    distances = [100, 200, 300, 400, reach - 0.051, reach + 0.051]
    found = pm.optimize(distance_km=distances, rounds=1e12, **COMMON | {"protocol": protocol})["key_rate"].values
    np.testing.assert_allclose(rates, found[:4], rtol=5e-4, atol=0)
    assert found[4] > found[5] == 0


@pytest.mark.parametrize(
    "within", [{}, pytest.param({"mu": (1e-9, 1)}, marks=SLOW)], ids=["from starts", "by scanning"]
)
def test_no_key_is_established_where_the_eased_optimum_survives_little(within):
    """Without misalignment, an easy link needs next to no tests."""
    link = dict(protocol="efficient_bb84", attenuation_db_per_km=0.34, detector_efficiency=0.7, misalignment=0)
    link |= dict(dark_count=1.5e-12, rounds=3e14)
    found = pm.optimize(distance_km=np.arange(260, 300), within=within, **link)
    assert {*found["status"].values} == {"ok", "no_key"}


def test_the_higher_of_bb84s_two_peaks_is_found():
    link = dict(protocol="efficient_bb84", distance_km=100, rounds=1e12, epsilon=1e-9, correctness=1e-15)
    np.testing.assert_allclose(pm.optimize(**link)["key_rate"] * 1e12, 179_458_507, rtol=1e-8, atol=0)


@pytest.mark.parametrize(
    "protocol", ["efficient_bb84", *(pytest.param(x, marks=SLOW) for x in ("sns", "mode_pairing"))]
)
def test_peaks_that_few_starts_lead_to_are_found(protocol):
    """The rates are those of Nelder-Mead from 600 starts, on the separate formulas in `experiments/rivals`."""
    table = pd.read_csv(DOCS.parent / "tests/data/hard_optima.csv").query("protocol == @protocol").dropna(axis=1)
    found = pm.optimize(points=table.drop(columns="key_rate"))
    np.testing.assert_allclose(found["key_rate"], table["key_rate"], rtol=1e-7, atol=0)
    assert (found["status"] == "ok").all() and len(table) > 1


@SLOW
def test_rounding_noise_at_huge_rounds_is_not_taken_for_the_top():
    link = dict(protocol="sns", distance_km=0, detector_efficiency=1, dark_count=9.39e-10, ec_efficiency=1)
    link |= dict(misalignment=np.arange(0.46, 0.495, 0.001), rounds=np.logspace(24, 60, 10), epsilon=1.7e-15)
    found, scanned = pm.optimize(**link), pm.optimize(**link, within={"mu": (1e-200, 1)})
    is_vouched_for = found["status"] != "not_converged"
    assert (found["key_rate"] >= scanned["key_rate"] * (1 - 1e-6)).where(is_vouched_for, True).all()
    assert (found["status"] == "ok").mean() > 0.5


@pytest.mark.parametrize(
    ("protocol", "pin"),
    [
        pytest.param("efficient_bb84", "p_basis", marks=SLOW),
        pytest.param("sns", "window_rad", marks=SLOW),
        pytest.param("mode_pairing", "nu", marks=SLOW),
    ],
)
def test_a_pin_is_kept_and_costs_key(protocol, pin):
    link = dict(protocol=protocol, distance_km=100, rounds=1e12)
    free = pm.optimize(**link)
    pinned = pm.optimize(**link, **{pin: (pins := free[pin].item() * np.array([1, 0.7]))})
    assert (pinned[pin] == pins).all() and (pinned["status"] == "ok").all()
    np.testing.assert_allclose(pinned["key_rate"][0], free["key_rate"], rtol=1e-8, atol=0)
    moved = {name: free[name].item() for name in SETTINGS if name in free} | {pin: pins[1]}
    assert pm.evaluate(**link, **moved)["key_rate"] < pinned["key_rate"][1] < free["key_rate"]


@pytest.mark.parametrize(
    ("protocol", "name", "value"),
    [
        ("efficient_bb84", "afterpulse", 0.02),
        pytest.param("sns", "rounds", 1e11, marks=SLOW),
        pytest.param("mode_pairing", "pairing_interval", 300, marks=SLOW),
    ],
)
def test_solve_finds_the_value_that_gave_a_rate(protocol, name, value):
    link = dict(protocol=protocol, distance_km=150) | ({} if name == "rounds" else {"rounds": 1e12})
    target = pm.optimize(**link, **{name: value})["key_rate"].item()
    np.testing.assert_allclose(pm.solve(name, target=target, **link)[name], value, rtol=1e-4, atol=0)


@SLOW
def test_sensitivities_are_the_slopes_of_the_optimum():
    link = dict(distance_km=200, dark_count=1e-7, misalignment=0.03, pairing_interval=1e3)
    found = pm.optimize(protocol="mode_pairing", sensitivity=True, **link)
    for name, value in link.items():
        moved = pm.optimize(protocol="mode_pairing", **link | {name: value * np.exp([-1e-3, 1e-3])})["key_rate"].values
        np.testing.assert_allclose(found[f"sensitivity_{name}"], np.diff(np.log(moved)) / 2e-3, rtol=1e-4, atol=0)


@SLOW
def test_the_settings_of_sns_are_close_to_published_ones():
    """Table 1 of arXiv:2503.17744."""
    link = dict(distance_km=300, detector_efficiency=1, dark_count=4e-8, misalignment=0.05, rounds=1e12)
    found = pm.optimize(protocol="sns", epsilon=216e-10, ec_efficiency=1.10, **link)
    for name, stated in dict(mu=0.483, nu=0.030, p_signal=0.262, p_weak=0.063).items():
        assert abs(found[name].item() - stated) < 0.0025
        assert documented("validation.md", f"`sns`: best `{name}`") == [stated, round(found[name].item(), 3)]


@SLOW
def test_mode_pairing_is_within_3_percent_of_the_published_curves():
    """Zeng, Zhou, Wu and Ma, Nat. Commun. 13, 3903, model-digitised."""
    link = dict(distance_km=300.2, dark_count=1.2e-8, ec_efficiency=1.15, misalignment=0.04, p_signal=0.5)
    curves = pd.Series({"1": 4.86e-10, "1e3": 3.82e-7, "1e6": 1.68e-6})
    found = pm.optimize(protocol="mode_pairing", pairing_interval=curves.index.astype(float), **link)["key_rate"].values
    np.testing.assert_allclose(found, curves, rtol=0.03, atol=0)
    printed = [documented("validation.md", f"`mode_pairing`: key rate, L = {interval}") for interval in curves.index]
    np.testing.assert_allclose(printed, np.transpose([curves, found]), rtol=5e-3, atol=0)


@SLOW
def test_a_sweep_of_all_protocols_gives_what_each_does_alone(tmp_path):
    names, link = ["pm", "sns", "mode_pairing", "efficient_bb84"], dict(distance_km=[100, 300], rounds=1e12)
    swept = pm.sweep(tmp_path / "all.zarr", protocol=names, chunk_points=3, **link)
    alone = [pm.optimize(protocol=name, **link)["key_rate"] for name in names]
    np.testing.assert_allclose(swept["key_rate"], alone, rtol=1e-9, atol=0)


@SLOW
def test_the_pure_optimum_is_the_studys():
    found = pm.pure.optimum(pm.pure.Link.symmetric(100.0), protocol="sns")
    np.testing.assert_allclose(found.key_rate, OPTIMA["sns", False][0][0], rtol=1e-6, atol=0)
    assert found.converged and 0 < found.settings["p_signal"] < 0.5


@pytest.mark.slow
def test_saturated_detectors_do_not_hide_a_peak_at_dim_pulses():
    link = dict(protocol="efficient_bb84", distance_km=0, detector_efficiency=1, dark_count=1.3e-11, misalignment=0)
    link |= dict(ec_efficiency=1.23, rounds=1.1e9, epsilon=2.2e-23, dead_time_ns=89_000, clock_hz=2.35e9)
    free, dim = pm.optimize(**link), pm.optimize(within={"mu": (1e-9, 0.1)}, **link)
    assert free["status"] == "ok" and free["key_rate"] >= dim["key_rate"] * (1 - 1e-6) > 0
