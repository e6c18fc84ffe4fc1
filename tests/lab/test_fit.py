"""`fit` finds the link that counts were drawn for, and is as sure of it as it should be."""

import json
import math
import tomllib
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from scipy import optimize, stats

import pmqkd_jax as pm
from tests.support.own_protocols import WITH_COUNTS
from tests.support.runs import LOSS_DB, SETTINGS, changed, simulated

TRUE = {"loss_db": 55.0, "drift_deg": 130.0, "dark_count": 3e-8, "misalignment": 0.02}
FLAGS = "--mu 0.08 --nu 0.0275"


def quietly(counts, **arguments):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", pm.ModelWarning)
        return pm.fit(counts, **arguments)


def log_likelihood(counts, loss_db, drift_deg, dark_count, misalignment):
    """Typed in from docs/counts.md, for the settings of `simulated("pm")`."""

    def clicks(intensity):
        photons = 0.2 * 10 ** (-loss_db / 20) * intensity
        fringe = (1 - 2 * misalignment) * np.cos(np.radians(22.5 * np.array([0, 1, 2, 3, -4, -3, -2, -1]) - drift_deg))
        right, wrong = (1 - (1 - dark_count) * np.exp(-photons / 2 * (1 + sign * fringe)) for sign in (1, -1))
        return right * (1 - wrong) + wrong * (1 - right), wrong * (1 - right)

    sent, seen, errors = (counts[name].to_numpy(float, na_value=np.nan)[1:] for name in ("sent", "clicks", "errors"))
    gains, wrong = clicks(0.08)
    total = stats.binom.logpmf(errors[:8], seen[:8], wrong / gains).sum()
    gains = np.array([*gains, clicks(0.0275)[0].mean(), clicks(0.0)[0].mean()])
    return (
        total
        + (seen * np.log(gains * sent / seen) + (sent - seen) * np.log1p((seen - gains * sent) / (sent - seen))).sum()
    )


def test_the_values_and_errors_are_those_of_an_independent_likelihood():
    # With many vacuum clicks, the curvature that this run shows is the one that is expected.
    counts, declared = simulated("pm", **TRUE | {"dark_count": 1e-5})
    fit = pm.fit(counts, **declared)
    names, values, errors = list(fit.values), np.array([*fit.values.values()]), np.array([*fit.errors.values()])

    def cost(steps):
        return -log_likelihood(counts, **dict(zip(names, values + errors * steps, strict=True)))

    best = optimize.minimize(cost, np.ones(4), method="Powell", options={"xtol": 1e-4, "ftol": 1e-12})
    assert fit.status == "ok" and set(names) == set(TRUE) and np.abs(best.x).max() < 0.02
    steps = np.eye(4) / 4
    curvature = [[4 * (cost(a + b) - cost(a - b) - cost(b - a) + cost(-a - b)) for a in steps] for b in steps]
    np.testing.assert_allclose(np.linalg.inv(curvature), fit.correlations, rtol=0, atol=0.02)


def check_coverage(protocol, true, runs, **settings):
    counts, declared = simulated(protocol, runs=runs, **true, **settings)
    fits = pm.fit(counts, **declared, free=list(true))
    assert (fits["status"] == "ok").all() and stats.kstest(fits["p_value"], "uniform").pvalue > 1e-3
    for name, value in true.items():
        misses = np.abs(fits[name] - value) / fits[f"stderr_{name}"]
        assert 0.65 < (misses < 1).mean() < 0.71 and 0.94 < (misses < 2).mean() < 0.97, name


def test_the_errors_cover_the_truth_and_the_p_values_are_uniform():
    check_coverage("pm", TRUE, 3000)


@pytest.mark.slow
@pytest.mark.parametrize("protocol", [name for name in SETTINGS if name != "pm"], ids=str)
def test_so_they_are_for_the_other_protocols(protocol):
    true = {"loss_db": LOSS_DB[protocol], "dark_count": 1e-8, "misalignment": 0.03}
    check_coverage(
        protocol, {name: x for name, x in true.items() if protocol != WITH_COUNTS or "dark" not in name}, 3000
    )


@pytest.mark.parametrize(
    "protocol", ["pm", *(pytest.param(x, marks=pytest.mark.slow) for x in ("sns", "mode_pairing"))]
)
@pytest.mark.parametrize("factor", [0.9, 1.1])
def test_a_weak_intensity_that_is_a_tenth_off_is_flagged(protocol, factor):
    nu = SETTINGS[protocol]["nu"]
    counts, declared = simulated(protocol, nu=nu * factor)
    fit = quietly(counts, **declared | {"nu": nu})
    assert fit.p_value < 1e-9 and "does not fit the counts" in fit.warnings[-1] and "weak" in fit.warnings[-1]
    assert fit.key_bits == quietly_analysed(counts, declared | {"nu": nu})


def quietly_analysed(counts, declared):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", pm.ModelWarning)
        return pm.analyze(counts, **declared).key_bits


@pytest.mark.slow
def test_the_search_finds_links_all_over_the_range():
    random = np.random.default_rng(0)
    links = pd.DataFrame({"loss_db": random.uniform(0, 110, 60), "drift_deg": random.uniform(-179, 179, 60)})
    links = links.assign(dark_count=10 ** random.uniform(-12, -5, 60), misalignment=random.choice([0, 0.01, 0.3], 60))
    runs = [simulated("pm", rounds=1e14, seed=index, **link)[0] for index, link in enumerate(links.to_dict("records"))]
    fits = quietly(runs, mu=0.08, nu=0.0275)
    assert (fits["status"] == "ok").all() and fits["p_value"].min() > 1e-4
    assert (np.abs(fits["loss_db"] - links["loss_db"].to_numpy()) < 4.5 * fits["stderr_loss_db"]).all()


def test_without_vacuum_clicks_the_dark_counts_get_an_upper_limit_and_the_design_takes_it():
    counts, declared = simulated("pm", dark_count=0)
    fit = pm.fit(counts, **declared)
    exact = -math.log(0.05) / (2 * int(counts["sent"].iloc[-1]))
    assert (fit.values["dark_count"], fit.errors["dark_count"]) == (0, None) and "upper limit" in str(fit)
    assert fit.upper_limits == {"dark_count": pytest.approx(exact, rel=0.03, abs=0)}
    assert fit.config["dark_count"] == fit.upper_limits["dark_count"]


@pytest.mark.parametrize("dark_count", [0, 1e-7])
def test_a_link_that_is_down_gets_no_loss_and_no_key(dark_count):
    fit = quietly(simulated("pm", loss_db=300, dark_count=dark_count)[0], mu=0.08, nu=0.0275)
    assert fit.errors["loss_db"] == math.inf and fit.config["loss_db"] > 100 and fit.best_key_bits == 0
    assert "loss_db" in fit.warnings[-1] and "only one choice" in fit.warnings[-1]


@pytest.mark.slow
def test_with_one_group_the_offset_is_said_to_be_part_of_the_misalignment():
    counts, _ = simulated("pm", drift_deg=15)
    with pytest.warns(pm.ModelWarning, match="cannot tell a phase offset from misalignment"):
        fit = pm.fit(counts[counts["group"].isin(["all", "0"])], mu=0.08, nu=0.0275)
    assert 1 - 2 * fit.values["misalignment"] == pytest.approx(0.94 * math.cos(math.radians(15)), rel=1e-3, abs=0)


@pytest.mark.slow
@pytest.mark.parametrize("pair", [("loss_db", "detector_efficiency"), ("loss_a_db", "loss_b_db")])
def test_parameters_that_the_counts_cannot_tell_apart_are_named(pair):
    counts, declared = simulated("pm")
    with pytest.warns(pm.ModelWarning, match=f"cannot tell {pair[0]} and {pair[1]}.* apart"):
        fit = pm.fit(counts, **declared, free=[*pair, "dark_count"])
    assert fit.confounded == [list(pair)] and [fit.errors[name] for name in pair] == [math.inf] * 2
    assert abs(fit.values["dark_count"] - 1e-8) < 3 * fit.errors["dark_count"] < 1e-8 and fit.p_value > 0.01
    assert json.loads(json.dumps(fit.to_dict(), allow_nan=False))["errors"][pair[0]] == "inf"


@pytest.mark.slow
def test_unequal_senders_of_mode_pairing_get_each_arm_and_a_gap_does_not_mislead_the_search():
    """With a gap, a far brighter link makes as many pairs, and is a second maximum."""
    link = dict(pairing_gap=63, pairing_interval=500, detector_efficiency=1)
    own = dict(mu=None, nu=None, mu_a=0.3, mu_b=0.4, nu_a=0.03, nu_b=0.04, loss_db=None, loss_a_db=14, loss_b_db=17)
    counts, declared = simulated("mode_pairing", **own, **link)
    fit = pm.fit(counts, **declared | link)
    assert [round(fit.values[name], 1) for name in ("loss_a_db", "loss_b_db")] == [14, 17] and fit.p_value > 1e-3


def test_the_toml_goes_straight_into_optimize_and_the_report_has_its_key(command):
    counts, _ = simulated("pm", **TRUE, detector_efficiency=0.6)
    counts.to_csv("run.csv", index=False)
    Path("lab.toml").write_text('detector_efficiency = "60%"\ndistance_km = 200\nmisalignment = 0.1\nplot = "a.png"\n')
    status, printed, errors = command(f"fit run.csv {FLAGS} --config lab.toml --json -o fitted.toml --plot fit.png")
    fit, stored = json.loads(printed), tomllib.loads(Path("fitted.toml").read_text())
    assert (status, errors) == (0, "") and stored == fit["config"] and Path("fit.png").exists()
    assert all(abs(fit["values"][name] - x) < 4 * fit["errors"][name] for name, x in TRUE.items())
    assert command("optimize --config fitted.toml -o best.csv")[::2] == (0, "")
    best = pm.load("best.csv")
    assert (best["key_rate"] * best["rounds"]).item() == pytest.approx(fit["best_key_bits"], rel=1e-9, abs=0)
    assert f"would have earned {fit['best_key_bits']:,.0f} bits" in " ".join(
        command(f"fit run.csv {FLAGS} --config lab.toml")[1].split()
    )
    assert not Path("a.png").exists()


def test_over_blocks_the_link_drifts_and_the_result_is_a_points_file(command):
    losses = [50.0, 51.0, 52.0, 53.0]
    runs = [simulated("pm", loss_db=x, drift_deg=x, seed=int(x))[0].assign(block=f"hour {x:g}") for x in losses]
    changed(pd.concat(runs, ignore_index=True), "hour 52,weak,all", clicks=-1).to_csv("runs.csv", index=False)
    assert command(f"fit runs.csv {FLAGS} -o links.csv -o links.nc --plot links.png")[0] == 0
    fits = pm.load("links.nc")
    assert pm.load("links.csv").equals(fits)
    np.testing.assert_allclose(fits["loss_db"], [50, 51, np.nan, 53], rtol=3e-4, atol=0)
    for points in ("links.csv", "links.nc", fits):
        with pytest.warns(pm.ModelWarning, match="left out 1 of the blocks"):
            best = pm.optimize(points=points)
        assert best["block"].values.tolist() == ["hour 50", "hour 51", "hour 53"]
        np.testing.assert_allclose(best["key_rate"] * best["rounds"], fits["best_key_bits"][[0, 1, 3]], 1e-9, 0)
    panels = pm.plot("links.csv", ax=Figure().subplots(4))
    np.testing.assert_array_equal(panels[1].lines[0].get_ydata(), fits["drift_deg"][[0, 1, 3]])
    assert "give --pool" in command(f"fit runs.csv {FLAGS} -o link.toml")[2] and not Path("link.toml").exists()


def test_the_plot_has_the_counts_beside_the_model():
    counts, declared = simulated("pm")
    fit = pm.fit(counts, **declared)
    model, seen = pm.plot(fit, ax=Figure().subplots(2))[0].lines
    assert sorted(seen.get_xdata()) == sorted([*counts["clicks"][1:], *counts["errors"].dropna()])
    assert model.get_xdata().tolist() == [count["expected"] for count in fit.counts]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (dict(free="nu"), "nu cannot be fitted"),
        (dict(free="los_db"), "did you mean 'loss_db'"),
        (dict(free="loss_db,distance_km"), "describe the same thing"),
        (dict(free="dark_count,dark_count"), "each once"),
        (dict(free="misalignment"), "no distance is given"),
        (dict(free="loss_a_db"), "the other arm is needed"),
        (dict(free="loss_db,dark_count_hz"), "clock_hz"),
        (dict(free="loss_db,drift_deg", phase_reference="compensated"), "there is no drift_deg"),
        (dict(afterpulse=0.1), "afterpulse does not apply to pm"),
        (dict(loss_db=60, dark_count=0, misalignment=0, drift_deg=0), "name those to fit in free"),
    ],
)
def test_bad_arguments_are_refused(arguments, message):
    with pytest.raises(ValueError, match=message):
        pm.fit(simulated("pm")[0], mu=0.08, nu=0.0275, **arguments)
