"""Many runs at once: each block gets what it would alone, and their sum stands beside their pooled key."""

import json
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from matplotlib.figure import Figure

import pmqkd_jax as pm
from pmqkd_jax.lab import kernels
from tests.support.runs import SETTINGS, changed, simulated


@pytest.fixture(scope="module")
def runs():
    return simulated("pm", runs=6)


def alone(counts, block, **declared):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", pm.ModelWarning)
        return pm.analyze(counts[counts["block"] == block], **declared)


@pytest.mark.parametrize("protocol", SETTINGS, ids=str)
def test_each_block_gets_the_key_that_it_gets_alone(protocol):
    counts, declared = simulated(protocol, runs=1030)  # more than one batch
    keys = pm.analyze(counts, **declared)
    assert keys["block"].values.tolist() == list(range(1, 1031)) and len(np.unique(keys["key_bits"])) > 1000
    for block in (1, 2, 1024, 1025, 1030):
        one, row = alone(counts, block, **declared), keys.sel(block=block)
        assert (row["key_bits"], row["key_rate"], row["certified"]) == (one.key_bits, one.key_rate, one.certified)
    first = counts[counts["block"] == 1].drop(columns="block")
    pd.testing.assert_frame_equal(first, simulated(protocol)[0], check_flags=False)


def test_the_number_of_blocks_compiles_nothing_new(runs):
    counts, declared = runs
    pm.analyze(counts, **declared)
    before = kernels._compiled.cache_info().misses
    pm.analyze(simulated("pm", runs=300)[0], **declared)
    assert kernels._compiled.cache_info().misses == before


def test_each_block_chooses_its_own_groups_among_those_that_it_lists():
    parts = [simulated("pm", drift_deg=-22.5 * turn)[0].assign(block=turn) for turn in range(4)]
    parts[2] = parts[2][parts[2]["group"] != "5"]
    counts = pd.concat(parts).sample(frac=1, random_state=0)
    keys = pm.analyze(counts, mu=0.08, nu=0.0275).sortby("block")
    assert keys["key_bits"].values.tolist() == [alone(counts, turn, mu=0.08, nu=0.0275).key_bits for turn in range(4)]
    assert keys["key_bits"].argmin(...)["block"] == 2 and keys["key_bits"].min() > 0


@pytest.mark.parametrize("from_file", [False, True])
@pytest.mark.parametrize(
    ("row", "cells", "status", "reason"),
    [
        ("3,signal,1", dict(errors=10**9), "invalid", "errors = 1000000000 is more than clicks"),
        ("3,signal,1", dict(clicks="many"), "invalid", "many"),
        ("3,signal,1", dict(clicks=2.5), "invalid", "2.5 is not a whole number"),
        ("3,signal,1", dict(sent=10**30), "invalid", "above the limit"),
        ("3,signal,1", dict(errors=None), "invalid", "1 cannot be kept"),
        ("3,signal,1", dict(group="2"), "invalid", "this row repeats"),
        ("3,weak,all", dict(setting="wake"), "invalid", "unknown setting"),
        ("3,signal,1", dict(errors=3), "no_key", "no phase offset"),
        ("3,weak,all", dict(clicks=lambda x: 2 * x), "no_key", "contradict the model"),
    ],
)
def test_one_bad_block_spoils_no_other(runs, tmp_path, from_file, row, cells, status, reason):
    counts, declared = runs
    good, spoilt = pm.analyze(counts, **declared), changed(counts, row, **cells)
    spoilt.to_csv(tmp_path / "runs.csv", index=False)
    with pytest.warns(pm.ModelWarning, match="1 of 6 blocks is"):
        keys = pm.analyze(tmp_path / "runs.csv" if from_file else spoilt, **declared)
    assert keys["status"][2] == status and reason in keys["reason"][2].item() and not keys["key_bits"][2] > 0
    assert keys["key_bits"].drop_sel(block=3).equals(good["key_bits"].drop_sel(block=3))
    rest = pm.analyze(counts[counts["block"] != 3], **declared, pool=True)
    assert (keys.attrs["pooled_key_bits"], keys.attrs["pooled_blocks"]) == (rest.key_bits, 5)
    if status == "invalid":
        with pytest.raises(ValueError, match=reason):
            pm.analyze(spoilt, **declared, pool=True)
    else:
        assert "block 3" in pm.analyze(spoilt, **declared, pool=True).reason


@pytest.mark.parametrize("protocol", SETTINGS, ids=str)
def test_pooled_blocks_earn_what_their_summed_counts_earn(protocol):
    counts, declared = simulated(protocol, runs=20, rounds=5e10)
    labels = [name for name in counts if not pd.api.types.is_integer_dtype(counts[name])]
    summed = counts.drop(columns="block").groupby(labels).sum(min_count=1).reset_index()
    keys, whole = pm.analyze(counts, **declared), pm.analyze(summed, **declared | {"rounds": 1e12})
    assert pm.analyze(counts, **declared, pool=True) == whole
    assert keys.attrs["pooled_key_bits"] == whole.key_bits > keys.attrs["total_key_bits"] == keys["key_bits"].sum()
    assert keys.attrs["total_secrecy"] == pytest.approx(20 * whole.secrecy, rel=1e-12, abs=0)


def test_a_row_without_its_block_spoils_only_that_block(runs):
    counts, declared = runs
    with pytest.warns(pm.ModelWarning) as warned:
        keys = pm.analyze(changed(counts, "3,weak,all", block=None), **declared)
    assert "row 31: block is empty" in str(warned[0].message) and keys["block"].values.tolist() == [1, 2, 3, 4, 5, 6]
    assert keys["status"].values.tolist() == ["ok", "ok", "invalid", "ok", "ok", "ok"]


def test_pooling_does_not_hide_a_blocks_warning():
    counts, declared = simulated("efficient_bb84", runs=30)
    with pytest.warns(pm.ModelWarning, match="block 1: the weak pulses' clicks"):
        pm.analyze(changed(counts, "1,key,weak", clicks=lambda x: 1.02 * x), **declared, pool=True)


def test_a_sample_is_not_pooled_with_errors_among_all_clicks(runs):
    counts, declared = runs
    mixed = changed(counts.assign(disclosed=None), "2,signal,4", disclosed=1000, errors=500)
    with pytest.raises(ValueError, match="block 2 cannot be pooled with counts, block 1"):
        pm.analyze(mixed, **declared, pool=True)
    assert np.isnan(pm.analyze(mixed, **declared).attrs["pooled_key_bits"])
    with pytest.raises(ValueError, match="leaked_bits is that of one run"):
        pm.analyze(counts, **declared | {"ec_efficiency": None}, leaked_bits=1e6)


def test_several_files_are_blocks_and_the_summary_has_the_sum_beside_the_pooled_key(runs, command):
    counts, declared = runs
    for block in (1, 2):
        counts[counts["block"] == block].drop(columns="block").to_csv(f"{block}.csv", index=False)
    Path("empty.csv").write_text("")
    flags = "--mu 0.08 --nu 0.0275 --kept-groups 0,1,7"
    status, printed, errors = command(f"analyze 1.csv empty.csv 2.csv {flags} -o keys.csv --plot keys.png")
    keys, both = pm.load("keys.csv"), pm.analyze(counts[counts["block"] < 3], **declared)
    assert status == 0 and "1 of 3 blocks is invalid" in errors and Path("keys.png").exists()
    assert keys["block"].values.tolist() == ["1.csv", "empty.csv", "2.csv"]
    np.testing.assert_array_equal(keys["key_bits"], np.insert(both["key_bits"].values, 1, np.nan))
    text = " ".join(printed.split())
    assert f"{both.attrs['total_key_bits']:,} bits" in text and f"{both.attrs['pooled_key_bits']:,.0f} bits" in text
    assert "Secrecy adds up over the blocks" in text and "Pooling must be decided beforehand" in text
    assert json.loads(command(f"analyze 1.csv 2.csv {flags} --json")[1])["key_bits"] == both["key_bits"].values.tolist()
    assert json.loads(command(f"analyze 1.csv 2.csv {flags} --pool --json")[1])["certified"]
    for line, message in [("1.csv ./1.csv", "given twice"), ("1.csv 3.csv", "3.csv"), ("1.csv -o 1.csv", "replace")]:
        status, _, errors = command(f"analyze {line} {flags}")
        assert status == 2 and message in errors


@pytest.mark.parametrize(
    "labels", [[5, 3, 9, 1, 0, -2], [0.5, 1, 1.5, 2, 2.5, 3], ["=a", "b,c", "é", "7", "07", "$x$"]]
)
def test_the_keys_save_in_every_format_and_plot_against_the_block(runs, tmp_path, labels):
    counts, declared = runs
    counts = counts.assign(block=np.repeat(labels, 11), note=np.repeat(list("abcdef"), 11))
    keys = pm.analyze(counts, **declared, clock_hz="1GHz")
    assert keys["block"].values.tolist() == labels and keys["note"].values.tolist() == list("abcdef")
    for ending in ("csv", "parquet", "json", "nc", "mat", "zarr"):
        pm.save(keys, tmp_path / f"keys.{ending}")
        xr.testing.assert_equal(pm.load(tmp_path / f"keys.{ending}"), keys)
    ax = pm.plot(tmp_path / "keys.csv", ax=Figure().subplots())
    assert ax.get_xlabel() == "Block" and sorted(ax.lines[0].get_ydata()) == sorted(keys["key_bits"].values)


def test_a_column_block_that_tells_no_runs_apart_is_a_note_as_it_always_was():
    counts, declared = simulated("pm")
    result = pm.analyze(counts.assign(block="A"), **declared)
    assert result.key_bits == pm.analyze(counts, **declared).key_bits and {*result.notes["block"].values()} == {"A"}
    with pytest.warns(pm.ModelWarning, match="this is one run"):
        assert pm.analyze(counts.assign(block=list("abcdefghijk")), **declared).key_bits == result.key_bits
