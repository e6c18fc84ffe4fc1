"""The computing commands, as users type them."""

import io
import os
import select
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import pmqkd_jax as pm
from pmqkd_jax.protocols.register import PARAMETERS, SETTINGS


def table(text):
    return pd.read_csv(io.StringIO(text), converters={"key_rate": float})


def test_the_main_job_and_its_check(command):
    assert command("optimize --distance-km 0:500:1 --rounds 1e12,1e13,inf -o curve.csv --plot curve.png") == (
        0,
        "",
        "",
    )
    assert Path("curve.png").read_bytes().startswith(b"\x89PNG")
    curve = pm.load("curve.csv")
    np.testing.assert_array_equal(
        curve["key_rate"], pm.optimize(distance_km=range(501), rounds=[1e12, 1e13, np.inf])["key_rate"]
    )
    for again in ("evaluate", "optimize"):
        assert command(f"{again} --points curve.csv -o check.csv") == (0, "", "")
        pd.testing.assert_frame_equal(
            pd.read_csv("check.csv"), pd.read_csv("curve.csv"), check_like=True, check_exact=True
        )


@pytest.mark.parametrize("ending", ["csv", "json", "nc", "mat", "zarr"])
@pytest.mark.parametrize(
    ("line", "call"),
    [
        (
            "optimize --distance-km 100,600 --misalignment 3%,5%",
            lambda: pm.optimize(distance_km=[100, 600], misalignment=[0.03, 0.05]),
        ),
        ("limits --dark-count 0,1e-8", lambda: pm.limits(dark_count=[0, 1e-8])),
        (
            "solve dark-count --target plob --distance-km 100,300",
            lambda: pm.solve("dark_count", target="plob", distance_km=[100, 300]),
        ),
    ],
    ids=["optimize", "limits", "solve"],
)
def test_a_command_stores_what_the_function_returns(command, line, call, ending):
    assert command(f"{line} -o out.{ending}") == (0, "", "")
    assert pm.load(f"out.{ending}").equals(call())


def test_without_an_output_file_a_short_table_is_printed(command):
    status, output, _ = command("optimize --distance-km 0:500:1 --rounds 1e12")
    assert status == 0 and len(output.splitlines()) < 30
    assert "5.4863e-07" in output and "no_key" in output and "21 of 501 points" in output
    assert "key_rate      5.4863e-07" in command("optimize --distance-km 300 --rounds 1e12")[1]


def test_the_table_of_a_grid_keeps_a_short_dimension_whole_and_repeated_flags_add_up(command):
    lines = command("optimize --distance-km 0:300:1 --rounds 1e12 --rounds inf")[1].splitlines()
    assert [line.split()[:2] for line in lines if line.split()[:1] == ["300"]] == [["300", "1e+12"], ["300", "inf"]]


@pytest.mark.slow
def test_flags_override_a_configuration_file(command):
    Path("study.toml").write_text(
        'distance_km = "100:300:100"\nrounds = [1e12, inf]\nmisalignment = "5%"\noutput = "-"\n'
        "sensitivity = true\n[within]\nmu = [0.01, 0.05]\n"
    )
    status, output, _ = command("optimize --config study.toml --misalignment 0.01")
    expected = pm.optimize(
        distance_km=[100, 200, 300], rounds=[1e12, np.inf], misalignment=0.01, within={"mu": (0.01, 0.05)}
    )
    assert status == 0 and "sensitivity_rounds" in output
    np.testing.assert_array_equal(table(output)["key_rate"], expected["key_rate"].values.ravel())
    assert (table(command("optimize --config study.toml --mu 0.09")[1])["mu"] == 0.09).all()


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("optimize --distance-km 100 --detector-efficiency 20", "20%"),
        ("optimize --distance-km -5:5:1", "distance_km = -5"),
        ("optimize --distance-km 100 --dark-counts 1e-8", "--dark-count"),
        ("optimize --distance-km 100 --within nu", "NAME=VALUE"),
        ("optimize --distance-km 100 -o out.xls", "unknown file ending"),
        ("optimize --distance-km 100 --plot out.jpg", "unknown file ending"),
        ("optimize --distance-km 100 -o nowhere/out.csv", "nowhere"),
        ("optimize --distance-km 100 -o out.csv --plot out.csv", "a figure ends in"),
        ("optimize --config misspelt.toml", "did you mean 'dark_count'"),
        ("optimize --points misspelt.csv", "distance_km"),
        ("optimize --points out.csv -o out.csv", "would replace the points file"),
        ("optimize --points absent.csv", "absent.csv"),
        ("solve rounds --distance-km 100", "needs a target"),
    ],
)
def test_bad_input_exits_with_2_and_leaves_an_earlier_file(command, line, words):
    Path("misspelt.toml").write_text("distance_km = 100\ndark_cuont = 1e-8\n")
    Path("misspelt.csv").write_text("distanse_km\n100\n")
    Path("out.csv").write_text("earlier")
    status, output, errors = command(line if " -o " in line else f"{line} -o out.csv")
    assert (status, output) == (2, "")
    assert words in errors and "Traceback" not in errors
    assert Path("out.csv").read_text() == "earlier"


def test_no_key_exits_with_0_and_a_missed_optimum_with_1_after_writing(command):
    assert command("optimize --distance-km 900 -o none.csv")[0] == 0
    status, _, errors = command("optimize --distance-a-km 900 --distance-b-km 0,900 --dark-count 0 -o some.csv")
    assert status == 1 and "did not converge at 1 point" in errors
    assert list(pm.load("some.csv")["status"].values) == ["not_converged", "ok"]


def test_an_interrupted_run_leaves_an_earlier_file(command, monkeypatch):
    def interrupt(*arguments):
        raise KeyboardInterrupt

    Path("out.csv").write_text("earlier")
    monkeypatch.setattr("pmqkd_jax.formats.csv_text.cells", interrupt)  # after the header has been written
    assert command("optimize --distance-km 100 -o out.csv")[0] == 1
    assert {file.name: file.read_text() for file in Path().iterdir()} == {"out.csv": "earlier"}


def test_help_gives_each_parameters_unit_and_default(command):
    text = " ".join(command("optimize --help")[1].split())
    for name in (*PARAMETERS, *SETTINGS):
        entry = text.split(f"--{name.replace('_', '-')} VALUES")[1].split(" --")[0]
        assert "unit" in entry and "default: " in entry
    assert "unit: dB/km; default: 0.2" in text and "not peer reviewed" in text


def test_help_and_argument_errors_do_not_import_jax(tmp_path):
    program = """
import sys
from pmqkd_jax.cli.main import pmqkd, run
assert [run([name, "--help"]) for name in pmqkd.commands] == [0] * len(pmqkd.commands)
for name in ("optimize", "evaluate", "sweep", "simulate"):
    assert run([name, "--distance-km", "1", "--dark-count", "100", "-o", "a.zarr" if name == "sweep" else "a.csv"]) == 2
assert run(["limits", "--device", "tpu", "--plot", "a.png"]) == run(["--nonsense"]) == 2
assert not {"jax", "xarray", "matplotlib"} & sys.modules.keys()
"""
    subprocess.run([sys.executable, "-c", program], cwd=tmp_path, check=True, stdout=subprocess.DEVNULL)


@pytest.mark.skipif(sys.platform == "win32", reason="needs a pseudo-terminal")
def test_a_progress_bar_is_shown_on_a_terminal_only(tmp_path):
    import pty

    line = [sys.executable, "-m", "pmqkd_jax", "optimize", "--distance-km", "0:500:1", "-o", "a.csv"]
    assert subprocess.run(line, cwd=tmp_path, check=True, capture_output=True).stderr == b""
    ours, theirs = pty.openpty()
    try:
        with subprocess.Popen(line, cwd=tmp_path, stderr=theirs, env=os.environ | {"TERM": "xterm"}):
            seen = b""
            while b"%" not in seen and select.select([ours], [], [], 60)[0]:
                seen += os.read(ours, 65536)
    finally:
        os.close(ours)
        os.close(theirs)
    assert b"optimize" in seen and b"%" in seen


def test_a_printed_comparison_begins_with_what_is_compared(command):
    output = command("optimize --protocol pm,efficient_bb84 --distance-km 100 --rounds 1e12 --secrecy 1e-10")[1]
    assert output.split("\n\n")[1].split()[:3] == ["protocol", "epsilon", "key_rate"]
