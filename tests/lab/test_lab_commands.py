"""`pmqkd simulate` and `pmqkd analyze`, as a user types them."""

import io
import json
import shlex
import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest

import pmqkd_jax as pm
from pmqkd_jax.cli.main import run

EXAMPLES = Path(__file__).parents[2] / "docs" / "examples"
LINK = "--distance-km 300 --rounds 1e12"
SETTINGS = "--mu 0.08 --nu 0.0275 --p-signal 77% --p-weak 18% --groups 3"
ANALYZE = f"analyze {shlex.quote(str(EXAMPLES / 'counts.csv'))} --mu 0.08 --nu 0.0275"


@pytest.fixture
def pmqkd(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)

    def command(line, status=0):
        assert run(shlex.split(line)) == status
        return capsys.readouterr()

    return command


@pytest.mark.parametrize("name", ["counts.csv", "Bob's $run 1.csv", "-a.csv"])
def test_the_printed_command_gives_the_key_of_the_run(pmqkd, name):
    options = {"bound": "joint", "epsilon": 1e-7, "ec_efficiency": 1.16, "phase_slices": 20, "clock_hz": 1e9}
    flags = " ".join(f"--{key.replace('_', '-')} {value}" for key, value in options.items())
    printed = pmqkd(f"simulate {LINK} {flags} --drift-deg -20 --seed 0 -o {shlex.quote(name)}").out
    assert printed.startswith("pmqkd analyze ")
    result = json.loads(pmqkd(printed.removeprefix("pmqkd ") + " --json").out)

    counts = pm.simulate(distance_km=300, rounds=1e12, drift_deg=-20, seed=0, **options)
    chances = {name: float(f"{counts.attrs[name]:.14g}") for name in ("p_signal", "p_weak")}
    expected = pm.analyze(counts, **counts.attrs["analyze"], **chances)
    assert result["key_bits"] == expected.key_bits and not result["uses_recorded_shares"]
    assert result.items() >= (options | {"status": "ok", "chosen": [], "rounds": 1e12}).items()
    assert result["groups"] == [0, 8, 9]


def test_the_printed_command_has_the_secrecy_as_it_was_given(pmqkd):
    printed = pmqkd(f"simulate {LINK} {SETTINGS} --secrecy 1e-10 --seed 0 -o run.csv").out
    assert "--secrecy 1e-10" in printed and "--epsilon" not in printed
    assert json.loads(pmqkd(printed.removeprefix("pmqkd ") + " --json").out)["secrecy"] == pytest.approx(1e-10, abs=0)


def test_without_a_file_the_table_is_alone_on_standard_output(pmqkd):
    out, err = pmqkd(f"simulate {LINK} {SETTINGS}")
    seed, command = err.splitlines()
    assert list(pd.read_csv(io.StringIO(out))["group"]) == ["all", *"01234567", "all", "all"]
    flags = "--mu 0.08 --nu 0.0275 --kept-groups 0,1,7 --rounds 1e+12 --p-signal 0.77 --p-weak 0.18"
    assert command == f"pmqkd analyze counts.csv {flags}"
    assert pmqkd(f"simulate {LINK} {SETTINGS} --seed {seed.removeprefix('seed: ')} -o -").out == out


def test_one_number_after_groups_is_that_group_and_no_key_is_a_success(pmqkd):
    assert pmqkd(f"{ANALYZE} --groups 3").out.startswith("No key: correcting the")
    assert json.loads(pmqkd(f"{ANALYZE} --groups 3 --json").out)["groups"] == [3]


def test_a_configuration_file_gives_what_the_flags_give(pmqkd):
    Path("run.toml").write_text("groups = [0, 1, 7]\nmu = 0.5\n")
    assert pmqkd(f"{ANALYZE} --config run.toml").out == pmqkd(f"{ANALYZE} --groups 0,1,7").out


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("analyze absent.csv --mu 0.08 --nu 0.03", "absent.csv"),
        ("analyze absent.csv --mu 0.08", "nu is needed"),
        (f"{ANALYZE} --groups 0:1e15:1", "from 1 to 64 values"),
        (f"{ANALYZE} --groups zero", "cannot read 'zero'"),
        (f"{ANALYZE} --rounds 1e9", "at least the"),
        (f"{ANALYZE} --bound gaussian", "certifies no key"),
        ("simulate --distance-km 300 -o old.csv", "rounds is needed"),
        ("simulate --distance-km 0:500:1 --rounds 1e12 -o old.csv", "one value"),
        (f"simulate {LINK} --drift-deg 0:1e15:1 -o old.csv", "10,000 values"),
        (f"simulate {LINK} -o counts.json", "ends in .csv"),
        (f"simulate {LINK} -o absent/counts.csv", "does not exist"),
    ],
)
def test_bad_input_exits_with_2_and_leaves_an_earlier_file(pmqkd, line, message):
    Path("old.csv").write_text("earlier")
    out, err = pmqkd(line, status=2)
    assert message in err
    assert (out, Path("old.csv").read_text()) == ("", "earlier")


def test_bad_input_is_refused_without_importing_jax():
    lines = [shlex.split(f"{ANALYZE} --rounds 1e9"), shlex.split(f"simulate {LINK} --seed -1")]
    script = f"import sys, pmqkd_jax.cli.main as m; print(*map(m.run, {lines}), 'jax' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", script], capture_output=True, text=True).stdout == "2 2 False\n"
