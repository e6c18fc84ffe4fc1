"""`simulate` and `analyze` for a bright decoy: the key, and the slips that would overstate it."""

import json
import math
import shlex

import numpy as np
import pandas as pd
import pytest

import pmqkd_jax as pm
from experiments.false_alarms import KINDS, false_alarms
from tests.support import mp_bright

RUN = dict(protocol="pm_bright", bound="discrete", signal_slices=4, mu=0.073, nu=0.44)
LINK = dict(distance_km=300, rounds=1e12, p_signal=0.95, p_bright=0.027, groups=1, tilt=5e-4)


@pytest.fixture(scope="module")
def counts():
    return pm.simulate(**RUN, **LINK, seed=1)


def analyze(counts, **changes):
    return pm.analyze(counts, **RUN | dict(kept_groups=[0]) | changes)


def with_clicks(counts, setting, factor):
    clicks = counts["clicks"].where(counts["setting"] != setting, (counts["clicks"] * factor).round().astype("Int64"))
    return counts.assign(clicks=clicks)


@pytest.mark.parametrize(("bound", "d"), [("chernoff", 16), ("discrete", 6)])
def test_counts_at_their_means_give_the_key_of_the_formulas_in_mpmath(bound, d):
    link = dict(distance_a_km=120, distance_b_km=140, rounds=1e15, signal_slices=d, extinction_db=25)
    link |= dict(intensity_error=0.01, phase_slices=16, epsilon=1e-12, ec_efficiency=1.1, misalignment=0.03)
    link |= dict(attenuation_db_per_km=0.2, extra_loss_db=0, detector_efficiency=0.2, dark_count=1e-8)
    chances = dict(p_signal=0.9, p_bright=0.06, p_vacuum=0.04)
    settings = dict(mu=0.07, nu=0.3, alice_share=0.3, groups=1, tilt=3e-5, **chances)
    expected = mp_bright.rate(link | settings, bound)
    eta = 0.2 * (0.3 * 10**-2.4 + 0.7 * 10**-2.8)
    rows = [
        (name[2:], "all", round(p * p * 1e15), round(p * p * 1e15 * -math.expm1(math.log1p(-2e-8) - eta * light)), None)
        for (name, p), light in zip(chances.items(), (0.07, 0.3, 0.3 * 10**-2.5), strict=True)
    ]
    kept = round(rows[0][3] * 2 / d)
    rows.append(("signal", "0", None, kept, round(kept * expected["qber"])))
    table = pd.DataFrame(rows, columns=["setting", "group", "sent", "clicks", "errors"], dtype=object)
    declared = {name: link[name] for name in ("rounds", "signal_slices", "extinction_db", "intensity_error", "epsilon")}
    declared |= dict(tilt=3e-5, slack=float(expected["slack"])) if bound == "discrete" else {}
    senders = dict(mu_a=0.021, mu_b=0.049, nu_a=0.09, nu_b=0.21)
    result = pm.analyze(table, protocol="pm_bright", bound=bound, kept_groups=[0], **declared, **chances, **senders)
    assert result.key_bits == pytest.approx(float(expected["key_rate"]) * 1e15 - 80, rel=1e-6, abs=0)
    assert result.certified and not result.uses_recorded_shares and result.protocol == "pm_bright"


@pytest.mark.slow
def test_simulated_runs_earn_their_prediction_and_choosing_from_the_data_costs_little():
    given = dict(protocol="pm_bright", bound="discrete", signal_slices=4, distance_km=300, rounds=1e12)
    best = pm.optimize(**given)
    pins = {name: best[name].item() for name in ("mu", "nu", "p_signal", "p_bright", "groups", "tilt")}
    runs = [pm.simulate(**given, **pins, seed=seed) for seed in range(12)]
    keys = [pm.analyze(run, **run.attrs["analyze"]).key_rate for run in runs]
    assert np.mean(keys) == pytest.approx(best["key_rate"].item(), rel=0.01, abs=0)
    chosen = pm.analyze(runs[0], **runs[0].attrs["analyze"] | dict(groups=None, tilt=None, slack=None))
    assert chosen.chosen == ["groups", "tilt", "slack"] and 0.97 * keys[0] < chosen.key_rate < keys[0]


@pytest.mark.slow
def test_senders_whose_ratios_differ_pay_for_it(counts):
    own = dict(mu=None, nu=None, mu_a=0.0365, mu_b=0.0365)
    equal, unequal = (analyze(counts, **own, nu_a=0.22 + x, nu_b=0.22 - x).key_bits for x in (0, 0.01))
    assert equal == analyze(counts).key_bits and unequal < 0.95 * equal


def test_the_printed_command_analyses_the_run_and_the_report_shows_each_sender_at_the_top(command):
    flags = " ".join(f"--{name.replace('_', '-')} {value}" for name, value in (RUN | LINK).items())
    line = command(f"simulate {flags} --seed 1 -o run.csv")[1].removeprefix("pmqkd ")
    assert {"pm_bright", "--signal-slices", "--p-bright"} <= {*shlex.split(line)}
    status, report, _ = command(line)
    assert status == 0 and "EACH sender sent: mu = 0.0365 and nu = 0.22" in report.split("\n\n")[1]
    assert "not peer reviewed" in report and "16 exact phases (4 for a signal)" in " ".join(report.split())
    assert json.loads(command(f"{line} --json")[1])["signal_slices"] == 4


def test_a_decoy_that_is_dimmer_than_declared_or_has_lost_clicks_gives_no_key(counts):
    assert analyze(counts).certified
    for result in (analyze(counts, nu=0.44 * 1.05), analyze(with_clicks(counts, "bright", 0.95))):
        assert result.key_bits == 0 and "contradict the intensities" in result.reason
    assert analyze(counts, nu=0.44 * 1.05, intensity_error=0.03).key_bits > 0


def test_on_a_bright_link_a_small_shortfall_only_warns_and_a_declared_dead_time_explains_it():
    link = LINK | dict(distance_km=0, clock_hz=1e9, dead_time_ns=100, tilt=1e-5)
    counts = pm.simulate(**RUN, **link, seed=1)
    with pytest.warns(pm.ModelWarning, match="Unless the link fades or its detectors saturate"):
        doubted = analyze(counts)
    assert doubted.key_bits == analyze(counts, clock_hz=1e9, dead_time_ns=100).key_bits > 0


@pytest.mark.slow
def test_a_leak_that_the_vacuum_does_not_show_gives_no_key(counts):
    assert "contradict extinction_db = 20" in analyze(counts, extinction_db=20).reason
    assert 0 < analyze(counts, min_extinction_db=20).key_bits <= analyze(counts).key_bits


def test_a_decoy_on_fewer_phases_than_declared_gives_no_key(counts):
    total = counts[counts["setting"] == "bright"].iloc[0]

    def with_groups(groups):
        rows = pd.DataFrame({"group": map(str, groups), "sent": total["sent"] // len(groups), "clicks": 0})
        return pd.concat([counts, rows.assign(setting="bright").astype({"sent": "Int64", "clicks": "Int64"})])

    assert analyze(with_groups(range(8))).key_bits == analyze(counts).key_bits
    assert "contradict phase_slices = 16" in analyze(with_groups([0, 4])).reason


def test_a_wrong_number_of_signal_slices_is_refused(counts):
    six = pm.simulate(**RUN | dict(signal_slices=6), **LINK, seed=1)
    with pytest.raises(ValueError, match="that fits signal_slices = 6"):
        analyze(six[six["group"] != "2"])
    with pytest.raises(ValueError, match="that fits signal_slices = 4"):
        analyze(counts, signal_slices=None)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        (dict(protocol="pm", signal_slices=None), "one above it pm_bright"),
        (dict(protocol="pm", signal_slices=None, mu=0.44, nu=0.073), "belongs to the protocol pm_bright"),
        (dict(protocol="pm", mu=0.44, nu=0.073), "signal_slices plays no part in the analysis of pm"),
        (dict(mu=0.44, nu=0.073), "it must be above mu"),
        (dict(p_signal=0.9, p_weak=0.05), "p_weak plays no part"),
        (dict(bound="joint"), "joint does not serve pm_bright"),
        (dict(bound="chernoff"), "fewer signal_slices need the bound discrete"),
        (dict(signal_slices=32), "cannot be more"),
        (dict(kept_groups=[2]), "With signal_slices = 4"),
        (dict(dead_time_ns=50), "needs clock_hz"),
        (dict(mu=None, nu=None, mu_a=0.1, mu_b=0.1, nu_a=0.6, nu_b=0.6), "at most 1"),
        (dict(protocol="mdi"), "it has only a rate"),
    ],
)
def test_bad_arguments_are_refused(counts, changes, message):
    with pytest.raises(ValueError, match=message):
        analyze(counts, **changes)


def test_bright_counts_that_are_passed_off_as_weak_get_a_pointer():
    counts = pm.simulate(**RUN | dict(signal_slices=16), **LINK, seed=1).replace({"setting": {"bright": "weak"}})
    assert "pm_bright" in pm.analyze(counts, mu=0.44, nu=0.073, kept_groups=[0]).reason


def test_a_configuration_for_a_comparison_serves_either_protocol(counts):
    config = dict(protocol="pm_bright,sns", bound="discrete", signal_slices=4, groups=1, mu=0.073, nu=0.44)
    with pytest.warns(pm.ModelWarning, match="counts are those of pm_bright"):
        assert pm.analyze(counts, config=config).key_bits == analyze(counts).key_bits
    weak = pm.simulate(
        config=config, protocol="pm", distance_km=100, rounds=1e12, nu=0.02, p_signal=0.8, p_weak=0.1, tilt=1e-4
    )
    assert pm.analyze(weak, config=config, protocol="pm", nu=0.02).key_bits > 0


@pytest.mark.slow
@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.filterwarnings("ignore:discreteness passes")
def test_honest_runs_raise_no_alarm(kind):
    assert false_alarms(kind, runs=24, seed=0, protocol="pm_bright")[0] == []
