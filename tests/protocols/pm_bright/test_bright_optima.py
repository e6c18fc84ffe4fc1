"""The optima of `pm_bright`: against independent searches, with pins, and in every study."""

import math
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import pmqkd_jax as pm
from experiments.links import any_links
from experiments.rivals import bright_model, scipy_search
from experiments.rivals.scalar_model import CHERNOFF, DISCRETE
from experiments.rivals.source_model import IDEAL
from tests.support import mp_bright

pytestmark = pytest.mark.filterwarnings("ignore:discreteness passes")
same = partial(np.testing.assert_allclose, atol=0)
BRIGHT = dict(protocol="pm_bright", bound="discrete")
FOUR = dict(**BRIGHT, signal_slices=4, rounds=1e12)
# From an independent scalar implementation with brute-force search: chernoff, then discrete with d = 16, 6 and 4.
IDEAL_OPTIMA = [
    (dict(distance_km=100), [1.338469e-4, 1.369041e-4, 1.742738e-4, 2.412967e-4]),
    (dict(), [9.193484e-7, 1.055647e-6, 1.431968e-6, 2.018577e-6]),
    (dict(distance_km=400), [2.826379e-8, 5.255862e-8, 8.790327e-8, 1.230027e-7]),
    (dict(rounds=1e10), [4.230389e-8, 4.561753e-7, 7.433681e-7, 1.132912e-6]),
    (dict(misalignment=0.1), [1.845677e-7, 2.643493e-7, 3.947254e-7, 5.711808e-7]),
]
OTHER_OPTIMA = [
    (dict(rounds=math.inf), [None, 1.489968e-6, 1.806504e-6, 2.463590e-6]),
    (dict(phase_reference="compensated"), [8.682270e-7, 1.001665e-6, 9.791435e-7, 8.823897e-7]),
    (dict(extinction_db=20), [7.897001e-7, 9.451670e-7, 1.301073e-6, 1.782905e-6]),
    (dict(intensity_error=0.01), [8.076044e-7, 9.253475e-7, 1.270596e-6, 1.829911e-6]),
    (dict(intensity_error=0.05), [5.396838e-7, 6.243729e-7, 8.681942e-7, 1.288924e-6]),
]


@pytest.mark.parametrize(
    ("given", "rates"), IDEAL_OPTIMA + [pytest.param(*row, marks=pytest.mark.slow) for row in OTHER_OPTIMA]
)
def test_the_stated_optima(given, rates):
    link = dict(distance_km=300, rounds=1e12) | given
    same(pm.optimize(**BRIGHT, signal_slices=[16, 6, 4], **link)["key_rate"], rates[1:], rtol=1e-6)
    # With endless decoys it does not matter which is the brighter.
    expected = rates[0] or pm.optimize(**link)["key_rate"].item()
    same(pm.optimize(protocol="pm_bright", **link)["key_rate"], expected, rtol=1e-6)


def test_the_stated_settings_and_reaches():
    best = pm.optimize(**FOUR, distance_km=300)
    same([best[name] for name in ("mu", "nu", "p_signal", "p_bright")], [0.0729, 0.437, 0.951, 0.0272], rtol=2e-3)
    assert [name for name in best.data_vars if name in ("mu", "nu", "p_bright", "p_weak")] == ["mu", "nu", "p_bright"]
    reaches = pm.limits(**BRIGHT, rounds=1e12, signal_slices=[16, 4])["reach_km"].values.tolist()
    reaches.append(pm.limits(protocol="pm_bright", rounds=1e12)["reach_km"].item())
    same(reaches, [462.0, 464.5, 443.4], rtol=2e-4)


@pytest.mark.slow
def test_every_reference_optimum_is_found_with_a_true_status_and_its_settings_give_its_rate():
    table = pd.read_csv(Path(__file__).parents[2] / "data" / "bright.csv")
    found = pm.optimize(points=table.loc[:, :"phase_reference"])
    same(found["key_rate"], table["key_rate"], rtol=1e-6)
    assert found["status"].values.tolist() == np.where(table["key_rate"] > 0, "ok", "no_key").tolist()
    with_key = table[table["key_rate"] > 0]
    same(pm.evaluate(points=with_key.drop(columns="key_rate"))["key_rate"], with_key["key_rate"], rtol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize(("bound", "finite"), [("chernoff", True), ("discrete", True), ("discrete", False)])
def test_scipy_finds_no_better_optimum_and_the_optimum_falls_with_the_intensity_error(bound, finite):
    links = any_links(15, finite, bound, 12, "flawed", "pm_bright")
    found = pm.optimize(points=links, protocol="pm_bright", bound=bound)
    search = partial(
        scipy_search.thorough_optimum,
        model=CHERNOFF if bound == "chernoff" else DISCRETE,
        descend=partial(scipy_search.descend, cost=bright_model.cost),
        first_guess=bright_model.first_guess,
    )
    slow = np.array([search(bright_model.prepared(IDEAL | row)) for row in links.to_dict("records")])
    assert (slow > 0).sum() > 6 and (found["key_rate"] >= slow * (1 - 1e-6)).all()
    assert {*found["status"].values} <= {"ok", "no_key"}
    errors = dict(intensity_error=[0, 1e-4, 0.01, 0.05, 0.3], protocol="pm_bright", bound=bound)
    rates = pm.optimize(points=links.drop(columns="intensity_error"), **errors)["key_rate"]
    assert (rates.diff("intensity_error") <= 0).all()


def test_with_few_clicks_all_groups_can_be_a_second_and_higher_maximum():
    link = dict(loss_db=114.45, detector_efficiency=0.02028, dark_count=0, misalignment=0.103, ec_efficiency=1)
    link |= dict(rounds=9e13, epsilon=1.5e-26, signal_slices=14)
    best = pm.optimize(**BRIGHT, **link)
    row = {name: best[name].item() for name in ("mu", "nu", "p_signal", "p_bright", "p_vacuum", "groups", "tilt")}
    row |= link | dict(distance_a_km=1, distance_b_km=1, attenuation_db_per_km=link["loss_db"] / 2, extra_loss_db=0)
    assert best["groups"] == 7 and best["status"] == "ok" and best["key_rate"] > 2e-12  # three groups give 1.2e-12
    same(
        best["key_rate"],
        float(mp_bright.rate(row | dict(alice_share=0.5, phase_slices=16), "discrete")["key_rate"]),
        rtol=1e-8,
    )


@pytest.mark.slow
def test_on_unequal_arms_a_count_without_key_does_not_lead_the_search_astray():
    link = dict(loss_a_db=48.13, loss_b_db=19.78, detector_efficiency=0.2574, dark_count=0, misalignment=0.444)
    link |= dict(ec_efficiency=1, phase_slices=14, signal_slices=4, rounds=2.4e15, epsilon=1e-9)
    by_count = pm.optimize(**BRIGHT, **link, groups=[1, 2])["key_rate"]
    assert by_count[0] == 0 < by_count[1]
    same(pm.optimize(**BRIGHT, **link)["key_rate"], by_count[1], rtol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("flaw", [dict(extinction_db=4.5, intensity_error=4e-4), dict(intensity_error=0.457)])
def test_with_the_decoy_pinned_the_signal_finds_the_narrow_range_that_gross_flaws_leave(flaw):
    link = dict(protocol="pm_bright", distance_km=20, rounds=1e14, misalignment=0.001, **flaw)
    best = pm.optimize(**link)
    assert best["key_rate"] > 0
    same(pm.optimize(**link, nu=best["nu"].item())["key_rate"], best["key_rate"], rtol=1e-6)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:the search did not converge")
def test_no_optimum_is_called_ok_where_the_slacks_floor_gives_a_second_maximum():
    link = dict(detector_efficiency=1, dark_count=0, misalignment=0.05, phase_slices=4, intensity_error=0.066)
    found = pm.optimize(**BRIGHT, **link, loss_db=np.arange(200, 420, 4))
    others = [pm.optimize(**BRIGHT, **link, nu=found["nu"] * factor)["key_rate"] for factor in (0.6, 1.5)]
    is_beaten = np.fmax(*others) > found["key_rate"] * (1 + 1e-6)
    assert not (is_beaten & (found["status"] == "ok")).any() and (found["status"][:20] == "ok").all()


@pytest.mark.slow
@pytest.mark.parametrize("bound", ["chernoff", "discrete"])
def test_pins_at_the_optimum_keep_it_and_intervals_beside_it_end_on_their_edge(bound):
    link = dict(protocol="pm_bright", bound=bound, distance_km=[50, 300, 420], rounds=1e12)
    best = pm.optimize(**link)
    for name in ("mu", "nu", "p_signal", "p_bright", "p_vacuum", "groups", *(["tilt"] if bound == "discrete" else [])):
        pinned = pm.optimize(**link, **{name: best[name]})
        same(pinned["key_rate"], best["key_rate"], rtol=1e-7, err_msg=name)
        assert (pinned[name] == best[name]).all() and (pinned["status"] == "ok").all()
    link["distance_km"] = 300
    for name, ends, edge in (("nu", (0.9, 1), 0.9), ("nu", (0.01, 0.12), 0.12), ("p_bright", (0.2, 0.3), 0.2)):
        confined, on_edge = pm.optimize(**link, within={name: ends}), pm.optimize(**link, **{name: edge})
        same(confined["key_rate"], on_edge["key_rate"], rtol=1e-7)
        assert confined["status"] == "ok" and ends[0] <= confined[name] <= ends[1]
        assert confined["key_rate"] < 0.99 * best["key_rate"][1]


def test_solve_sweep_and_a_comparison_take_it_without_a_warning(tmp_path):
    needed = pm.solve("rounds", target=1e-6, **FOUR | dict(rounds=None), distance_km=300)["rounds"].item()
    same(pm.optimize(**FOUR | dict(rounds=needed), distance_km=300)["key_rate"], 1e-6, rtol=1e-6)
    grid = FOUR | dict(protocol="pm,pm_bright,sns", distance_km=[100, 400, 600])
    every = pm.optimize(**grid)
    xr.testing.assert_equal(pm.sweep(tmp_path / "a.zarr", **grid).load(), every)
    assert pm.optimize(**grid, best="protocol")["protocol"].values.tolist() == ["pm_bright", "pm_bright", ""]
    pm.save(every, tmp_path / "a.csv")
    again = pm.evaluate(points=tmp_path / "a.csv")["key_rate"]
    same(np.sort(again), np.sort(every["key_rate"].values.ravel()), rtol=1e-9)


@pytest.mark.slow
def test_a_pass_gives_the_key_of_its_rows_summed_counts():
    losses = 30 + 20 * np.linspace(-1, 1, 60) ** 2
    found = pm.optimize(**BRIGHT, signal_slices=4, profile={"time_s": np.arange(60), "loss_db": losses}, clock_hz=1e8)
    settings = {name: found[name].item() for name in ("mu", "nu", "p_signal", "p_bright", "p_vacuum", "groups", "tilt")}
    kept = np.sort(losses)[: round(found["kept_s"].item())]
    own = dict(parameters={"signal_slices": 4}, protocol="pm_bright")
    each = pm.pure.expected_counts(pm.pure.Link.symmetric(kept / 0.2), settings | dict(alice_share=0.5), **own)
    counts, run = {name: 1e8 * x.sum() for name, x in each.items()}, dict(rounds=1e8 * len(kept), bound="discrete")
    bits = pm.pure.key_from_counts(counts, settings | dict(alice_share=0.5), slack=found["slack"].item(), **run, **own)
    assert found["status"] == "ok"
    same(found["key_bits"], bits, rtol=1e-8)


@pytest.mark.slow
def test_the_pure_optimum_and_the_sensitivities_agree_with_optima_found_anew():
    found = pm.optimize(**FOUR, distance_km=300, sensitivity=True)
    options = dict(**BRIGHT, parameters={"signal_slices": 4})
    best = pm.pure.optimum(pm.pure.Link.symmetric(300.0, rounds=1e12), **options)
    same([best.key_rate, best.settings.p_bright], [found["key_rate"], found["p_bright"]], rtol=1e-4)
    rates = pm.optimize(**FOUR | dict(rounds=1e12 * np.exp([-0.01, 0.01])), distance_km=300)["key_rate"].values
    same(found["sensitivity_rounds"], np.log(rates[1] / rates[0]) / 0.02, rtol=1e-4)
