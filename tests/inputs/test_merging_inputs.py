"""No input is dropped or invented where flags, configurations, tables and lists of protocols meet."""

import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import pmqkd_jax as pm

EXAMPLES = Path(__file__).parents[2] / "docs" / "examples"
QUICK = "--protocol bb84 --distance-km 50"


def test_repeated_targets_add_up_and_every_output_is_written(command):
    line = f"solve misalignment {QUICK} --target 1e-4 --target 1e-3 -o a.csv -o b.json --plot a.png --plot b.svg"
    assert command(line)[::2] == (0, "")
    assert command("convert b.json -o c.nc -o d.csv")[0] == command("plot a.csv -o c.png -o d.pdf")[0] == 0
    for name in ("a.csv", "b.json", "c.nc", "d.csv"):
        assert pm.load(name)["target"].values.tolist() == [1e-4, 1e-3]
    assert all(Path(name).stat().st_size for name in ("a.png", "b.svg", "c.png", "d.pdf"))
    assert command("simulate --distance-km 100 --rounds 1e10 --seed 1 -o e.csv -o f.csv")[0] == 0
    assert Path("e.csv").read_text() == Path("f.csv").read_text()


def test_configurations_merge_in_order(command):
    Path("a.toml").write_text("distance_km = 50\nmisalignment = 0.01\ndark_count = 1e-7\n[within]\nmu = [0.1, 0.2]")
    Path("b.toml").write_text("loss_db = 5\nmisalignment = 0.02")
    assert command("optimize --protocol bb84 --config a.toml --config b.toml -o out.nc")[::2] == (0, "")
    expected = pm.optimize(protocol="bb84", loss_db=5, misalignment=0.02, dark_count=1e-7, within={"mu": (0.1, 0.2)})
    assert pm.load("out.nc").equals(expected)
    assert pm.optimize(protocol="bb84", config=["a.toml", "b.toml"]).equals(expected)


@pytest.mark.parametrize(
    "line",
    [
        "optimize --points a.csv --points b.csv",
        "optimize --profile a.csv --profile b.csv",
        "plot a.csv -o a.png --measured a.csv --measured b.csv",
        "sweep --distance-km 1 -o a.zarr -o b.zarr",
    ],
)
def test_a_second_file_is_refused_where_only_one_can_be_used(command, line):
    status, _, errors = command(line)
    assert status == 2 and "is given 2 times" in errors


def test_any_other_repeated_flag_says_that_the_last_is_used(command):
    status, _, errors = command(f"optimize {QUICK} --device gpu --device cpu")
    assert (status, errors) == (0, "warning: --device is given 2 times, and only the last is used\n")


@pytest.mark.parametrize("flaw", [{"intensity_error": 0.01}, {"phase_reference": "compensated"}])
def test_a_protocol_that_does_not_model_a_flaw_is_named_and_its_cell_is_empty(flaw, tmp_path):
    [name], link = flaw, {"protocol": ["pm", "sns"], "distance_km": [100, 300], "rounds": 1e12}
    with pytest.warns(pm.ModelWarning, match=f"sns does not model {name}"):
        found = pm.optimize(**link, **flaw)
    pm.save(found, tmp_path / "both.csv")
    assert pd.read_csv(tmp_path / "both.csv")[name].isna().tolist() == [False, False, True, True]
    assert found["key_rate"][1].values.tolist() == pm.optimize(**link)["key_rate"][1].values.tolist()
    again = pm.evaluate(points=tmp_path / "both.csv")
    np.testing.assert_allclose(again["key_rate"], found["key_rate"].values.ravel(), rtol=1e-9, atol=0)


def test_a_design_parameter_of_one_protocol_brings_no_warning_for_the_others():
    found = pm.optimize(protocol=["sns", "mode_pairing"], distance_km=100, rounds=1e12, pairing_interval=1e3)
    assert found["pairing_interval"].item() == 1e3


def test_a_users_protocol_takes_secrecy_as_epsilon_unless_it_has_its_own():
    def rate(link, settings):
        return link.epsilon * settings.x + 0 * (link.eta + link.rounds)

    settings, given = [pm.Setting("x", high=1)], {"distance_km": 0, "rounds": 1e12, "secrecy": 1e-5, "x": 1}
    assert pm.evaluate(protocol=pm.Protocol("mine", rate, settings=settings), **given)["key_rate"] == 1e-5
    own = pm.Protocol(
        "own",
        lambda link, settings: link.secrecy**2 * settings.x + 0 * (link.eta + link.rounds),
        parameters=[pm.Parameter("secrecy", 1e-3, low=0)],
        settings=settings,
    )
    found = pm.evaluate(protocol=own, **given)
    assert (found["key_rate"], found["epsilon"]) == (1e-5**2, 1.7e-10)


def test_a_loss_over_a_configurations_arms_leaves_the_station_where_it_is():
    arms, run = {"distance_a_km": 200, "distance_b_km": 250}, {"loss_db": 82.5, "rounds": 1e13}
    assert pm.optimize(config=arms, **run).equals(pm.optimize(**arms, **run))
    for stored, total in ((arms, {"distance_km": 450}), ({"loss_a_db": 30, "loss_b_db": 40}, {"loss_db": 70})):
        with pytest.warns(pm.ModelWarning, match="configuration's unequal"):
            assert pm.optimize(config=stored, **total).equals(pm.optimize(**total))


@pytest.mark.parametrize(
    ("stored", "columns"),
    [
        ({"distance_km": 350}, {"distance_a_km": [20], "distance_b_km": [30]}),
        ({"distance_a_km": 20, "distance_b_km": 30}, {"distance_km": [70]}),
        ({"loss_db": 20}, {"loss_a_db": [3], "loss_b_db": [4]}),
        ({"profile": EXAMPLES / "pass.csv"}, {"loss_db": [3]}),
        ({"within": {"mu": (0.1, 0.2)}}, {"loss_db": [3], "mu": [0.5]}),
        ({"misalignment": [0.01, 0.02], "best": "misalignment"}, {"loss_db": [3], "misalignment": [0.03]}),
    ],
)
def test_a_row_wins_over_a_configuration_however_it_gives_the_link(stored, columns):
    with pytest.warns(pm.ModelWarning, match="the points have their own"):
        found = pm.optimize(protocol="bb84", points=columns, config=stored)
    assert found["key_rate"] == pm.optimize(protocol="bb84", points=columns)["key_rate"]


@pytest.mark.slow
def test_the_example_links_run_with_the_example_hardware(command):
    assert command(f"optimize --points {EXAMPLES}/links.csv --config {EXAMPLES}/hardware.toml -o a.nc")[0] == 0
    assert pm.load("a.nc")["distance_b_km"].values.tolist() == [25, 150, 200, 250]


@pytest.mark.parametrize("ending", ["csv", "nc"])
def test_an_unsolved_row_of_a_result_is_left_out_and_never_filled_from_another(ending, tmp_path):
    path = tmp_path / f"first.{ending}"
    pm.save(pm.solve("misalignment", target=1e-4, protocol="bb84", distance_km=[50, 400]), path)
    with pytest.warns(pm.ModelWarning, match="left out 1 of the rows"):
        assert pm.solve("dark_count", target=1e-5, points=path)["distance_km"].values.tolist() == [50]
    assert pm.solve("misalignment", target=0, points=path)["distance_km"].values.tolist() == [50, 400]
    filled = pm.solve("dark_count", target=0, points=path, misalignment=0.01)
    assert filled["misalignment"][1] == 0.01 != filled["misalignment"][0]


@pytest.mark.parametrize("best", [{"protocol": ["bb84", "mdi"]}, {"protocol": "bb84", "misalignment": [0.01, 0.02]}])
def test_a_row_without_a_winner_is_left_out_of_limits_and_solve(best):
    first = pm.optimize(distance_km=[50, 900], best=list(best)[-1], **best)
    for study in (pm.limits, lambda **given: pm.solve("dark_count", target=0, **given)):
        with pytest.warns(pm.ModelWarning, match="left out 1 of the rows"):
            assert study(points=first)["status"].values.tolist() == ["ok"]
    assert pm.optimize(points=first)["status"].values.tolist() == ["ok", "no_key"]


def test_solve_refuses_a_labelled_choice_that_is_empty_somewhere():
    first = pm.optimize(distance_km=[50, 900], protocol=["bb84", "mdi"], best="protocol")
    with pytest.raises(ValueError, match="protocol is empty at some points"):
        pm.solve("dark_count", target=0, protocol=first["protocol"], distance_km=first["distance_km"])


@pytest.mark.parametrize(
    ("text", "seconds"), [("1Ms", 1e6), ("1Msec", 1e6), ("2ks", 2e3), ("1ms", 1e-3), ("1MS", 1e-3)]
)
def test_the_case_of_m_tells_mega_from_milli(text, seconds):
    for given in ({"duration_s": text}, {"points": {"duration_s": [text]}}):
        assert pm.optimize(distance_km=1, clock_hz=1e9, **given)["duration_s"].item() == seconds


def test_a_small_m_before_bits_is_read_with_a_warning_and_a_wrong_case_is_refused():
    link = {"protocol": "bb84", "clock_hz": 1e9}
    for text, value in (("1mbit/s", 1e-3), ("1mbps", 1e6)):
        with pytest.warns(pm.ModelWarning, match="capital M is mega"):
            assert pm.solve("distance_km", target=text, **link)["target_bits_per_second"] == value
    with pytest.raises(ValueError, match="Mrad"):
        pm.optimize(protocol="sns", distance_km=1, rounds=1e12, window_rad="100Mrad")
    with pytest.raises(ValueError, match="the cell is in Ms, but the header says ms"):
        pm.optimize(points={"Duration (ms)": ["1Ms"]}, distance_km=1, clock_hz=1e9)


def test_limits_says_that_it_takes_no_profile(command):
    shutil.copy(EXAMPLES / "pass.csv", ".")
    Path("link.toml").write_text('profile = "pass.csv"\nprotocol = "bb84"')
    status, _, errors = command("limits --config link.toml")
    assert status == 0 and "takes no profile" in errors


@pytest.mark.parametrize("ending", ["csv", "json"])
def test_a_configured_output_is_replaced_only_by_the_command_that_wrote_it(command, ending):
    Path("link.toml").write_text(f'output = "out.{ending}"\nprotocol = "bb84"\ndistance_km = 50')
    assert command("optimize --config link.toml")[0] == command("optimize --config link.toml --clock-hz 1e9")[0] == 0
    before = Path(f"out.{ending}").read_bytes()
    others = ["limits", "solve misalignment --target 0", "evaluate --mu 0.3"]
    for line in [*others, "simulate --rounds 1e9"] if ending == "csv" else others:
        status, _, errors = command(f"{line} --config link.toml")
        assert status == 2 and "a result of optimize" in errors
    assert Path(f"out.{ending}").read_bytes() == before
    assert command(f"limits --config link.toml -o out.{ending}")[0] == command("limits --config link.toml")[0] == 0


@pytest.mark.parametrize(("distance_km", "crossing"), [(100, "lower"), (300, "upper")])
def test_solve_says_which_crossing_of_plob_it_gives(distance_km, crossing):
    with pytest.warns(pm.ModelWarning, match=f"extra_loss_db is the {crossing} crossing"):
        found = pm.solve("extra_loss_db", target="plob", distance_km=distance_km, rounds=1e12)
    limit = pm.limits(rounds=1e12)["plob_from_km" if crossing == "lower" else "plob_to_km"].item()
    assert found.attrs["crossing"] == crossing
    assert found["extra_loss_db"].item() == pytest.approx(0.2 * (limit - distance_km), rel=1e-4, abs=0)
