"""Counts files: the forms that give the same key, and the impossible ones that are refused by row."""

import pandas as pd
import pytest

import pmqkd_jax as pm

CLEAN = """\
setting,group,sent,clicks,errors
signal,all,599400000000,9562000,
signal,0,,1195000,36600
signal,1,,1196000,82100
signal,7,,1194000,81900
weak,all,30300000000,167400,
vacuum,all,2670000000,53,
"""


@pytest.fixture
def analyze(tmp_path):
    def analyze_text(text, encoding="utf-8", **options):
        (tmp_path / "run.csv").write_bytes(text.encode(encoding))
        return pm.analyze(tmp_path / "run.csv", mu=0.0797, nu=0.0275, **options)

    return analyze_text


HEADER, *ROWS = CLEAN.splitlines(keepends=True)
WEAK_BY_GROUP = "".join(f"weak,{group},3787500000,20925,\n" for group in range(8))
SAME = {
    "capitals": CLEAN.title(),
    "spaces": CLEAN.upper().replace(",", " , "),
    "full-width letters": CLEAN.replace("weak,all", "ｗｅａｋ,ａｌｌ"),
    "reversed rows": HEADER + "".join(reversed(ROWS)),
    "groups as decimals": CLEAN.replace("signal,7,", "signal,7.0,"),
    "powers of ten": CLEAN.replace("599400000000", "5.994E+11"),
    "semicolons and thousands": CLEAN.replace(",", ";").replace("1195000", "1.195.000"),
    "totals from groups": CLEAN.replace("weak,all,30300000000,167400,\n", WEAK_BY_GROUP),
    "totals and groups": CLEAN + WEAK_BY_GROUP,
    "sent alone in the total": CLEAN.replace("167400", "") + WEAK_BY_GROUP.replace("3787500000", ""),
}


@pytest.mark.parametrize("form", SAME)
def test_other_forms_give_the_same_result(analyze, form):
    assert analyze(SAME[form]) == analyze(CLEAN)


def test_a_windows_file_and_a_data_frame_give_the_same_result(analyze, tmp_path):
    clean = analyze(CLEAN)
    assert clean.key_bits > 0
    assert pm.analyze(pd.read_csv(tmp_path / "run.csv"), mu=0.0797, nu=0.0275) == clean
    assert analyze("# run 12\r\n" + CLEAN.replace(",", "\t").replace("\n", "\r\n"), "utf-16") == clean


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("36600", "1195001", r"row 3 \(signal, 0\): errors = 1195001 is more than clicks"),
        ("2670000000", "52", r"row 7 \(vacuum, all\): clicks = 53 is more than sent"),
        (",53,", ",-53,", "row 7.*clicks = -53 is negative"),
        ("82100", "82100.5", "row 4.*whole"),
        ("2670000000", "1e30", "row 7.*above the limit"),
        ("2670000000", "inf", "row 7"),
        ("signal,7", "Signal,1", r"row 5 \(signal, 1\): this row repeats .*row 4"),
        ("vacuum,all", "weak,all", "row 7.*repeats"),
        ("vacuum,all,2670000000,53,\n", "", "the setting vacuum is missing"),
        ("9562000", "3000000", "row 2.*add up to clicks = 3585000, more than"),
        ("9562000,", "9562000,1000", "row 2.*add up to errors = 200600, more than"),
        ("signal,0,,", "signal,0,600000000000,", "row 2.*add up to sent"),
        ("signal,0,,", "signal,0,37462500000,", "fits phase_slices = 32"),
        ("signal,all,599400000000,9562000,\n", "", "total of sent for signal is unknown"),
        ("9562000", "", "row 2.*total of clicks.*missing for group 2, 3, 4, 5, 6"),
        ("1196000", "", "row 4.*clicks is empty"),
        ("signal,7", "signal,15", "row 5.*run from 0 to 7"),
        ("signal,7", "signal,-1", "row 5.*run from 0 to 7"),
        ("signal,7", "signal,1.5", "row 5: group = '1.5'"),
        ("weak,all", "weak,", "row 6: group = ''"),
        ("signal,7", ",7", "row 5: setting is empty"),
        ("vacuum", "vaccum", "row 7: unknown setting 'vaccum'; did you mean 'vacuum'"),
        ("".join(ROWS[1:4]), "", "no signal group"),
    ],
)
def test_impossible_counts_are_refused_by_row(analyze, old, new, message):
    with pytest.raises(ValueError, match=f"run.csv.*{message}"):
        analyze(CLEAN.replace(old, new))


def test_a_missing_column_is_named(analyze):
    with pytest.raises(ValueError, match="the column errors is missing"):
        analyze("".join(line.rpartition(",")[0] + "\n" for line in CLEAN.splitlines()))


@pytest.mark.parametrize(("cell", "message"), [(0.5, "whole number"), ("53", "not a number"), (-1, "negative")])
def test_a_data_frame_is_checked_like_a_file(cell, message):
    counts = pd.DataFrame([["vacuum", "all", 100, cell, None]], columns=HEADER.strip().split(","))
    with pytest.raises(ValueError, match=f"row 0: clicks.*{message}"):
        pm.analyze(counts, mu=0.08, nu=0.03)
