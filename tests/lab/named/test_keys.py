"""`analyze` for the other protocols and for a user's own: the key, and the counts that must not get one."""

import json
import math
import warnings
from pathlib import Path

import pandas as pd
import pytest

import pmqkd_jax as pm
from experiments.false_alarms import KINDS, false_alarms
from pmqkd_jax.lab.named.layouts import LAYOUTS
from tests.support import mp_protocols, mp_senders
from tests.support.own_protocols import EXAMPLE, WITH_COUNTS
from tests.support.runs import LOSS_DB, SETTINGS, changed, simulated

each_protocol = pytest.mark.parametrize("protocol", LAYOUTS)


def quietly(counts, **arguments):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", pm.ModelWarning)
        return pm.analyze(counts, **arguments)


@each_protocol
def test_the_mean_counts_earn_the_key_that_mpmath_predicts(protocol):
    """The mean of long runs is the expected count, to far less than what a short run's key can feel."""
    counts, declared = simulated(protocol, rounds=10**16, runs=400, dark_count=1e-6)
    labels = list(LAYOUTS[protocol].labels)
    mean = counts.drop(columns="block").astype(dict.fromkeys(LAYOUTS[protocol].numbers, float))
    mean = (mean.groupby(labels).mean() / 100).round().reset_index()
    result = pm.analyze(mean, **declared | {"rounds": 1e14})
    link = dict(distance_km=LOSS_DB[protocol] / 0.2, attenuation_db_per_km=0.2, extra_loss_db=0, dark_count=1e-6)
    link |= dict(detector_efficiency=0.2, misalignment=0.03, afterpulse=0, pairing_interval=1e6, phase_slices=16)
    row = link | declared | {"rounds": 1e14, "correctness": declared["epsilon"]}
    del row["protocol"]
    assert result.key_rate == pytest.approx(float(mp_protocols.rate(row, protocol)["key_rate"]), rel=3e-5, abs=0)


def test_unequal_senders_earn_the_key_that_mpmath_predicts():
    own = dict(mu=None, nu=None, mu_a=0.2, mu_b=0.5, nu_a=0.01, nu_b=0.04, loss_db=None, loss_a_db=10, loss_b_db=16)
    counts, declared = simulated("mode_pairing", rounds=10**16, **own)
    link = dict(distance_a_km=50, distance_b_km=80, attenuation_db_per_km=0.2, extra_loss_db=0, dark_count=1e-8)
    link |= dict(detector_efficiency=0.2, misalignment=0.03, pairing_interval=1e6)
    row = link | {name: value for name, value in declared.items() if name != "protocol"}
    predicted = float(mp_senders.rate(row, "mode_pairing")["key_rate"])
    assert pm.analyze(counts, **declared).key_rate == pytest.approx(predicted, rel=3e-3, abs=0)


@each_protocol
def test_the_key_is_never_certified_and_the_report_says_what_is_unchecked(protocol):
    counts, declared = simulated(protocol)
    result = pm.analyze(counts, **declared)
    text = " ".join(str(result).split())
    assert result.status == "ok" and not result.certified and result.secrecy == declared["epsilon"]
    assert "not certified" in text and result.source in text and all(step in text for step in result.unchecked)
    assert json.loads(json.dumps(result.to_dict(), allow_nan=False))["settings"]["mu"] == SETTINGS[protocol]["mu"]
    assert pm.analyze(counts, **declared | {"epsilon": None, "secrecy": 1e-20}).key_bits < result.key_bits


def test_a_users_key_is_its_function_of_the_counts():
    counts, declared = simulated(WITH_COUNTS, rounds=1e10)
    n = dict(zip(counts["name"], map(int, counts["count"]), strict=True))
    phase_error = mp_protocols.expected(n["test_errors"], -math.log(1.7e-10), True) / n["test_clicks"]
    per_click = 1 - mp_protocols.h(phase_error) - 1.1 * mp_protocols.h(n["key_errors"] / n["key_clicks"])
    result = pm.analyze(counts, **declared)
    assert result.key_bits == math.floor(n["key_clicks"] * per_click + 2 * math.log2(1.7e-10)) and not result.certified
    with pytest.warns(pm.ModelWarning, match=r"test_clicks are .* times what key_clicks and the settings imply"):
        pm.analyze(counts, **declared | {"p_key": 0.8})
    with pytest.raises(ValueError, match=r"row \d \(key_errors\): key_errors = 100000000 is more than key_clicks"):
        pm.analyze(changed(counts, "key_errors", count=10**8), **declared)
    with pytest.raises(ValueError, match="rounds = 1000 is not valid"):
        pm.analyze(counts, **declared | {"rounds": 1000})


@pytest.mark.parametrize("name", ["runs", "pool", "drift_deg"])
def test_a_users_name_is_not_mistaken_for_an_argument(name):
    mine = pm.Protocol("mine", counts=dict, key=dict, parameters=[pm.Parameter(name, 1.0)])
    with pytest.raises(ValueError, match=f"take the name {name}; choose another"):
        pm.simulate(protocol=mine, loss_db=10, rounds=1e9)


def test_a_users_changed_function_is_not_served_from_a_cache():
    cost = [1.0]
    mine = pm.Protocol(
        "mine",
        counts=lambda link, settings: {"clicks": link.eta * settings.x},
        key=lambda n, settings, run: n.clicks - cost[0],
        settings=[pm.Setting("x", high=1)],
    )
    table = {"name": ["clicks"], "count": [500]}
    assert pm.analyze(table, protocol=mine, x=0.5, rounds=1e6).key_bits == 499
    cost[0] = 100.5
    assert pm.analyze(table, protocol=mine, x=0.5, rounds=1e6).key_bits == 399


@pytest.mark.parametrize(
    ("protocol", "row", "cells", "message"),
    [
        ("efficient_bb84", "key,weak", dict(errors=10**12), r"row 1 \(key, weak\): errors = \d+ is more than clicks"),
        ("efficient_bb84", "test,weak", dict(errors=None), r"row 4 \(test, weak\): errors is empty"),
        ("efficient_bb84", "test,weak", dict(setting="signal"), r"row 4 \(test, signal\): this row repeats .*row 3"),
        ("efficient_bb84", "test,weak", dict(basis="X"), "row 4: unknown basis 'X'. Known: key, test"),
        ("efficient_bb84", "key,signal", dict(clicks=10**13), "rounds = 1e.12 is not valid"),
        ("sns", "key,vacuum,vacuum", dict(sent=5), r"row 8 \(key, vacuum, vacuum\): clicks = \d+ is more than sent"),
        ("sns", "test,weak,weak", dict(clicks=10**6), r"row 9 \(test, weak, weak\): .* of which it is a part"),
        ("sns", "test,weak,weak", dict(bob="signal"), "row 9: there is no row test, weak, signal"),
        ("mode_pairing", "key,signal,signal", dict(errors=-1), "row 0: errors = -1 is negative"),
        ("mode_pairing", "key,signal,weak", dict(clicks=6 * 10**11), "rounds = 1e.12 is not valid"),
        ("mode_pairing", "test,weak,weak", dict(clicks=7), r"row 11 \(test, weak, weak\): errors = \d+ is more"),
    ],
)
def test_impossible_counts_are_errors_that_name_the_row(protocol, row, cells, message):
    counts, declared = simulated(protocol)
    with pytest.raises(ValueError, match=message):
        pm.analyze(changed(counts, row, **cells), **declared)


@each_protocol
def test_a_missing_row_or_setting_is_named(protocol):
    counts, declared = simulated(protocol)
    with pytest.raises(ValueError, match=r"the row key,signal.* is missing"):
        pm.analyze(counts[1:], **declared)
    with pytest.raises(ValueError, match="nu is needed"):
        pm.analyze(counts, **declared | {"nu": None})
    with pytest.raises(ValueError, match="tilt plays no part in the analysis"):
        pm.analyze(counts, **declared, tilt=0.1)
    with pytest.raises(ValueError, match=r"dark_count plays no part .* sees the counts and not the link"):
        pm.analyze(counts, **declared, dark_count=1e-8)


@pytest.mark.parametrize(
    ("protocol", "slip", "row", "cells", "has_key"),
    [
        *((protocol, {"nu": SETTINGS[protocol]["nu"] / 1.15}, None, {}, True) for protocol in LAYOUTS),
        *((protocol, {"nu": SETTINGS[protocol]["nu"] / 2}, None, {}, False) for protocol in LAYOUTS),
        ("efficient_bb84", {"extinction_db": 20}, None, {}, False),
        ("efficient_bb84", {"p_basis": 0.8}, None, {}, True),
        ("efficient_bb84", {}, "key,vacuum", dict(errors=0), True),
        ("efficient_bb84", {}, "key,vacuum", dict(errors=lambda x: 1.95 * x), False),
        ("efficient_bb84", {}, "key,weak", dict(errors=0), False),
        ("sns", {}, "key,signal,signal", dict(clicks=lambda x: x * 0.95), True),
        ("mode_pairing", {"p_signal": 0.21, "p_vacuum": None}, None, {}, True),
        ("mode_pairing", {}, "test,weak,weak", dict(clicks=lambda x: x * 0.9, errors=lambda x: x * 0.9), True),
        ("mode_pairing", {}, "key,weak,vacuum", dict(clicks=0), False),
        ("sns", {}, "test,weak,weak", dict(errors=0), False),
        ("sns", {}, "test,weak,weak", dict(clicks=lambda x: x / 3, errors=lambda x: x / 3), False),
        ("sns", {}, "key,signal,signal", dict(clicks=lambda x: x / 10), False),
        ("mode_pairing", {"phase_slices": 12}, None, {}, True),
        ("mode_pairing", {"phase_slices": 4}, None, {}, False),
        ("mode_pairing", {}, "test,weak,weak", dict(errors=lambda x: x / 3), False),
        ("mode_pairing", {}, "key,signal,signal", dict(errors=0), False),
    ],
)
def test_slips_that_would_lengthen_the_key_bring_a_warning_or_no_key(protocol, slip, row, cells, has_key):
    counts, declared = simulated(protocol, rounds=1e13)
    result = quietly(changed(counts, row, **cells) if row else counts, **declared | slip)
    assert (result.key_bits > 0, bool(result.warnings)) == (True, True) if has_key else "contradict" in result.reason


def test_the_rounds_sent_can_stand_in_for_the_settings_and_are_checked_against_them():
    counts, declared = simulated("sns")
    told = pm.analyze(counts, **declared)
    recorded = pm.analyze(counts, protocol="sns", mu=0.48, nu=0.05)
    assert recorded.key_bits == pytest.approx(told.key_bits, rel=1e-4, abs=0) and recorded.rounds == 1e12
    assert recorded.uses_recorded_shares and recorded.settings["window_rad"] == pytest.approx(0.2, rel=1e-3, abs=0)
    assert pm.analyze(counts.drop(columns="sent"), **declared).key_bits == told.key_bits
    assert pm.analyze(counts, **declared | {"rounds": 2e12}).key_bits == told.key_bits  # idle rounds
    with pytest.warns(pm.ModelWarning, match="the rounds sent do not fit"):
        wide = pm.analyze(counts, **declared | {"window_rad": 0.21})
    assert wide.key_bits <= recorded.key_bits
    with pytest.raises(ValueError, match="rounds is needed"):
        pm.analyze(counts.drop(columns="sent"), **declared | {"rounds": None})


def test_a_key_without_rounds_has_no_rate():
    counts, declared = simulated("efficient_bb84")
    result = pm.analyze(counts, **declared | {"rounds": None, "p_basis": None})
    assert (result.key_bits, result.key_rate) == (pm.analyze(counts, **declared).key_bits, None)
    assert "For a key rate, give rounds" in str(result)


def test_senders_of_sns_that_miss_its_condition_are_warned_of():
    counts, declared = simulated("sns")
    with pytest.warns(pm.ModelWarning, match=r"miss that by -0\.99%"):
        pm.analyze(counts, **declared | {"nu": None, "nu_a": 0.05, "nu_b": 0.0505})


def test_measured_figures_after_pairing_take_the_place_of_the_implied_ones():
    counts, declared = simulated("sns", dark_count=1e-7)
    n = {a[0] + b[0]: int(clicks) for a, b, clicks in counts[["alice", "bob", "clicks"]][:9].itertuples(index=False)}
    most = max(n["vs"] + n["ss"], n["sv"] + n["vv"])
    kept, errors = round((n["vs"] * n["sv"] + n["vv"] * n["ss"]) / most), round(n["vv"] * n["ss"] / most)

    def with_paired(clicks, errors):
        row = pd.DataFrame([{"basis": "paired", "clicks": clicks, "errors": errors}], dtype=object)
        return quietly(pd.concat([counts.astype(object), row], ignore_index=True), **declared)

    plain, same, worse = pm.analyze(counts, **declared), with_paired(kept, errors), with_paired(kept, errors + 500)
    assert abs(same.key_bits - plain.key_bits) < 10 and not same.warnings + worse.warnings
    dearer = 1.1 * kept * (mp_protocols.h((errors + 500) / kept) - mp_protocols.h(errors / kept))
    assert abs(same.key_bits - worse.key_bits - dearer) <= 1
    half = with_paired(kept // 2, errors // 2)
    assert half.key_bits < 0.5 * plain.key_bits and "never paired" in half.warnings[0]
    assert "errors are missing" in with_paired(kept, 0).reason
    with pytest.raises(ValueError, match=r"more than the .* pairs that Bob's bits can make"):
        with_paired(3 * kept, errors)


@pytest.mark.slow
@each_protocol
def test_honest_runs_raise_no_alarm(protocol):
    found = [false_alarms(kind, 10, seed=0, protocol=protocol) for kind in KINDS if kind != "drifting"]
    assert [alarm for alarms, _ in found for alarm in alarms] == [] and sum(with_key for _, with_key in found) > 15


@pytest.mark.parametrize("protocol", [*LAYOUTS, WITH_COUNTS], ids=str)
def test_the_printed_command_gives_the_key_of_the_run(protocol, command):
    name = protocol if protocol in LAYOUTS else f"{EXAMPLE.with_name('with_counts.py')}:WITH_COUNTS"
    flags = " ".join(f"--{key.replace('_', '-')} {value}" for key, value in SETTINGS[protocol].items())
    printed = command(
        f"simulate --protocol {name} --loss-db {LOSS_DB[protocol]} --rounds 1e12 {flags} --seed 1 -o a.csv"
    )
    counts, declared = simulated(protocol)
    found = json.loads(command(printed[1].removeprefix("pmqkd ") + " --json")[1])
    assert found == pm.analyze(counts, **declared).to_dict() and found["key_bits"] > 0


def test_a_configuration_names_the_protocol_unless_the_counts_have_phase_groups(command):
    Path("link.toml").write_text('protocol = "sns"\nbound = "discrete"\nmu = 0.48\nnu = 0.05\noutput = "curve.csv"\n')
    simulated("sns")[0].to_csv("sns.csv", index=False)
    assert json.loads(command("analyze sns.csv --config link.toml --json")[1])["protocol"] == "sns"
    simulated("pm")[0].to_csv("pm.csv", index=False)
    status, printed, errors = command("analyze pm.csv --config link.toml --mu 0.08 --nu 0.0275 --bound chernoff --json")
    assert (status, json.loads(printed)["protocol"]) == (0, "pm") and "protocol = sns is not used" in errors
    assert "is the protocol right?" in command("analyze sns.csv --mu 0.48 --nu 0.05")[2]
    assert not Path("curve.csv").exists()
