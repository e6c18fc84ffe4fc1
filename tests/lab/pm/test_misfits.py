"""Counts that no honest run gives earn no key, and honest ones are not doubted."""

import io
import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import pmqkd_jax as pm
from experiments.false_alarms import KINDS, false_alarms
from pmqkd_jax.lab import chance

EXAMPLE = Path(__file__).parents[3] / "docs" / "examples" / "counts.csv"
KEPT, OTHERS, CLEAN_BITS = [0, 1, 7], [2, 3, 4, 5, 6], 520_559


def counts(*changes, total=True):
    """The example, with (columns, groups, factor) applied to it. Without `total` its groups add up to the total."""
    table = pd.read_csv(EXAMPLE, comment="#", dtype=dict.fromkeys(("sent", "clicks", "errors"), "Int64"))
    for columns, groups, factor in changes:
        rows = table["group"].isin(map(str, groups))
        for column in columns.split():
            table.loc[rows, column] = (table.loc[rows, column] * factor).round().astype("Int64")
    return table if total else table[1:]


def analyze(table, groups=KEPT, **options):
    return pm.analyze(table, mu=0.08, nu=0.0275, groups=groups, **options)


def test_kept_groups_that_got_fewer_rounds_are_credited_with_their_own_share():
    uneven = counts(("sent clicks errors", KEPT, 0.95), ("sent clicks errors", OTHERS, 1.03), total=False)
    with pytest.warns(pm.ModelWarning, match="got 35.625% of the signal rounds") as caught:
        result = analyze(uneven)
    assert result.key_bits == pytest.approx(493_671, rel=1e-4, abs=0)
    assert json.loads(json.dumps(result.to_dict()))["warnings"] == [str(warning.message) for warning in caught]
    assert "Warning: counts: groups 0, 1, 7 got" in str(result)


def test_kept_groups_that_got_more_rounds_are_credited_with_no_more_than_their_due():
    uneven = counts(("sent clicks errors", KEPT, 1.01), ("sent clicks errors", OTHERS, 0.994), total=False)
    with pytest.warns(pm.ModelWarning, match="got 37.875%"):
        assert analyze(uneven).single_photon_clicks == pytest.approx(3_142_019, rel=1e-4, abs=0)


MISSING = {
    "from the kept groups and the total": counts(("clicks errors", KEPT, 0.95), total=False),
    "from the kept groups alone": counts(("clicks errors", KEPT, 0.95)),
    "from one kept group, and added to another": counts(("clicks", [0], 0.98), ("clicks", [1], 1.02), total=False),
    "from a group that is not kept": counts(("clicks errors", [4], 0.95), total=False),
    "too few to show in one group": counts(("clicks", KEPT, 0.996)).query("group not in ['2', '3', '4', '5', '6']"),
    "a few of a complete list": counts(("clicks", [0], 0.9999)),
}


@pytest.mark.parametrize("groups", [KEPT, None])
@pytest.mark.parametrize("bound", ["chernoff", "joint"])
@pytest.mark.parametrize("case", MISSING)
def test_missing_clicks_earn_no_key(case, bound, groups):
    result = analyze(MISSING[case], groups, bound=bound)
    assert (result.status, result.key_bits) == ("no_key", 0)
    assert result.reason.startswith("clicks are missing")


def test_a_complete_list_may_fall_short_of_its_total_by_its_rounding():
    table = counts()
    table.loc[1:8, "clicks"] = 1_187_400
    with pytest.warns(pm.ModelWarning, match="140 clicks fewer .* look rounded"):
        assert analyze(table).key_bits == pytest.approx(CLEAN_BITS, rel=0.01, abs=0)


@pytest.mark.parametrize(
    ("table", "groups", "reason"),
    [
        (counts(("errors", range(8), 0.1)), KEPT, "no phase offset"),
        (counts(("errors", range(8), 0.1)), [0], "no phase offset"),
        (counts(("errors", range(8), 0.9)), None, "no phase offset"),
        (counts(("errors", OTHERS, 0)), None, "no phase offset"),
        (counts(("errors", OTHERS, 0)), [0, 2], "no phase offset"),
        (counts(("errors", [0], 0)).query("group in ['0', 'all']"), [0], "dark counts alone"),
    ],
)
@pytest.mark.filterwarnings("ignore:.*errors = 0 cannot be true")
def test_error_rates_that_light_cannot_give_earn_no_key(table, groups, reason):
    result = analyze(table, groups)
    assert result.key_bits == 0
    assert reason in result.reason


def test_a_placeholder_in_groups_that_were_declared_not_kept_only_warns():
    with pytest.warns(pm.ModelWarning, match="errors = 0 cannot be true for groups 2, 3, 4, 5, 6"):
        assert analyze(counts(("errors", OTHERS, 0))).key_bits == CLEAN_BITS


@pytest.mark.slow
@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.filterwarnings("ignore:discreteness passes")
def test_honest_runs_raise_no_alarm(kind):
    alarms, with_key = false_alarms(kind, runs=50, seed=0)
    assert alarms == []
    assert with_key > 0 or kind == "bright"


@pytest.mark.parametrize(("trials", "probability"), [(40, 0.5), (1000, 0.125), (10**7, 1e-4), (10**12, 0.375)])
def test_what_is_beyond_chance_is_that_rare_and_not_much_rarer(trials, probability):
    exact = stats.binom(trials, probability)
    assert chance.too_few(int(exact.ppf(chance.FALSE_ALARM / 1000)) - 1, trials, probability) or trials == 40
    assert not chance.too_few(int(exact.ppf(chance.FALSE_ALARM)), trials, probability)
    assert not chance.too_many(int(exact.isf(chance.FALSE_ALARM)), trials, probability)
    assert np.isclose(chance.highest_probability(0, trials), 1 - chance.FALSE_ALARM ** (1 / trials), rtol=1e-4, atol=0)


def test_the_report_says_what_a_reader_must_check():
    text = " ".join(str(analyze(counts(), ec_efficiency=1.16)).split())
    for part in ("f = 1.16", "from each sender mu = 0.04 and nu = 0.01375", "must be hashed together"):
        assert part in text


def test_remarks_are_carried_through_from_a_file_a_frame_and_standard_input(tmp_path, monkeypatch):
    table = counts().assign(Remarks=["checked", *[""] * 9, "007"])
    table.to_csv(tmp_path / "run.csv", index=False)
    monkeypatch.setattr("sys.stdin", io.TextIOWrapper(io.BytesIO((tmp_path / "run.csv").read_bytes())))
    for source in (table, tmp_path / "run.csv", "-"):
        result = analyze(source)
        assert (result.key_bits, result.notes) == (
            CLEAN_BITS,
            {"Remarks": {"signal, all": "checked", "vacuum, all": "007"}},
        )
    assert "Remarks: checked (signal, all)" in str(result)


def test_saturated_detectors_look_like_missing_clicks_unless_their_dead_time_is_declared():
    hardware = dict(clock_hz=1e9, dead_time_ns=3000)
    settings = dict(mu=0.08, nu=0.02, p_signal=0.9, p_weak=0.08, groups=3)
    counts = pm.simulate(distance_km=0, rounds=1e14, seed=1, **hardware, **settings)
    assert pm.analyze(counts, **counts.attrs["analyze"]).certified
    for config, has_key in ((hardware, True), (hardware | dict(dead_time_ns="0,3000"), False), ({}, False)):
        result = pm.analyze(counts, mu=0.08, nu=0.02, config=config)
        assert result.key_bits > 0 if has_key else "any dead_time_ns" in result.reason
