"""A link entered as it was measured gives what the same link gives when it is converted by hand."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import pmqkd_jax as pm

BY_HAND = {"distance_km": [100, 300], "detector_efficiency": 0.6, "dark_count": 8e-9, "rounds": 9e12}
MEASURED = {"loss_db": "20,60dB", "detector_efficiency": "60%", "dark_count": "10Hz", "clock_hz": "1.25GHz"}
MEASURED["duration_s"] = "2h"


def same(first, second, rtol=1e-9):
    np.testing.assert_allclose(np.ravel(first), np.ravel(second), rtol=rtol, atol=0)


def rate(**link):
    return pm.optimize(**link)["key_rate"].values


def test_a_data_sheet_needs_no_converting(command):
    flags = " ".join(f"--{name.replace('_', '-')} {value}" for name, value in MEASURED.items())
    assert command(f"optimize {flags} -o out.csv") == (0, "", "")
    table = pd.DataFrame({"Loss (dB)": [20, 60], "Duration (min)": 120, "dark_count": ["10 Hz", "0.01kcps"]})
    from_table = pm.optimize(points=table, clock_hz="1250 MHz", detector_efficiency=0.6)
    for result in (pm.optimize(**MEASURED), pm.load("out.csv"), from_table):
        same(result["key_rate"], rate(**BY_HAND))
        same(result["key_bits"], 9e12 * rate(**BY_HAND))
        same(result["dark_count"].values.max(), 8e-9)
    assert pm.load("out.csv")["key_rate"].dims == ("loss_db",)
    same(pm.evaluate(points="out.csv")["key_bits"], from_table["key_bits"])


@pytest.mark.parametrize(
    ("measured", "by_hand"),
    [
        ({"loss_a_db": 10, "loss_b_db": 16}, {"distance_a_km": 50, "distance_b_km": 80}),
        ({"loss_a_db": 10, "distance_b_km": "80000m"}, {"distance_a_km": 50, "distance_b_km": 80}),
        ({"loss_db": 26, "distance_a_km": 60, "distance_b_km": 96}, {"distance_a_km": 50, "distance_b_km": 80}),
        ({"loss_db": 20, "distance_km": 90, "extra_loss_db": 4}, {"distance_km": 120}),
        ({"loss_db": 70, "dark_count": "1kHz", "gate_ns": "100ps"}, {"distance_km": 350, "dark_count": 1e-7}),
        ({"loss_db": 70, "secrecy": 1e-10}, {"distance_km": 350, "epsilon": 5e-21}),
        ({"loss_db": 70, "secrecy": 1e-10, "epsilon": 5e-21}, {"distance_km": 350, "epsilon": 5e-21}),
        (
            {"loss_db": 70, "duration_s": "1:2:1ms", "clock_hz": "1000THz", "rounds": None},
            {"distance_km": 350, "rounds": [1e12, 2e12]},
        ),
    ],
)
def test_each_way_of_giving_a_quantity(measured, by_hand):
    same(rate(**{"rounds": 1e12} | measured), rate(**{"rounds": 1e12} | by_hand))


def test_the_published_cases_of_a_loss_and_of_dark_counts_in_hertz(tmp_path):
    (tmp_path / "loss.csv").write_text("distance_km,Loss (dB)\n100,20\n80,20\n")
    found = pm.optimize(points=tmp_path / "loss.csv")
    same(found["key_rate"], [1.7403e-4] * 2, rtol=3e-5)
    assert found["distance_km"].values.tolist() == [100, 80]
    (tmp_path / "dark.csv").write_text(
        "name,Distance (km),Detector efficiency,Dark count (Hz)\nnanowire,400,60%,0.05\n"
    )
    same(pm.optimize(points=tmp_path / "dark.csv", clock_hz=1e9)["bits_per_second"], 516.85, rtol=1e-5)


def test_rows_may_each_give_a_quantity_in_their_own_way():
    table = {
        "distance_km": [100, None, 7],
        "loss_db": [None, 20, 20],
        "dark_count": ["1e-7", "100 Hz", None],
        "rounds": [1e12, None, None],
        "duration_s": [None, 1000, None],
    }
    found = pm.optimize(points=table, clock_hz=1e9, rounds=1e12, dark_count="0.1kHz")
    same(found["key_rate"], [rate(distance_km=100, dark_count=1e-7, rounds=1e12)] * 3)


def test_a_table_with_its_own_clock_keeps_the_columns_that_it_was_released_with():
    found = pm.optimize(points={"distance_km": [100], "Dark count (Hz)": [10], "clock_hz": [1e9]})
    assert list(found.coords) == list(pm.optimize(points={"distance_km": [100], "clock_hz": [1e9]}).coords)


@pytest.mark.parametrize("ending", ["csv", "nc"])
def test_what_follows_from_two_dimensions_is_stored_and_read_back(tmp_path, ending):
    grid = pm.optimize(loss_db=[20, 30], duration_s=[100, 1000, 2000], clock_hz=[1e8, 1e9], dark_count=["1Hz", "5Hz"])
    same(grid["rounds"], np.outer([100, 1000, 2000], [1e8, 1e9]))
    same(grid["key_rate"][1, 2, 0, 1], rate(distance_km=150, rounds=2e11, dark_count=5e-8))
    pm.save(grid, tmp_path / f"grid.{ending}")
    xr.testing.assert_equal(pm.load(tmp_path / f"grid.{ending}"), grid)


@pytest.mark.parametrize(
    ("link", "message"),
    [
        ({"duration_s": 10}, "duration_s = 10 needs clock_hz"),
        ({"dark_count": "10Hz"}, "needs clock_hz or gate_ns"),
        ({"dead_time_ns": 10}, "dead_time_ns = 10 needs clock_hz"),
        ({"duration_s": 10, "clock_hz": 1e9, "rounds": 1e12}, "means rounds = 1e.10, but that is given as 1e.12"),
        ({"secrecy": 1e-5, "epsilon": 1e-10, "rounds": 1e12}, "means epsilon = 5e-11, but"),
        ({"dark_count": 1e-8, "dark_count_hz": 20, "clock_hz": 1e9}, "means dark_count = 2e-08, but"),
        ({"dark_count": "1GHz", "clock_hz": 1e9}, "means dark_count = 1, which is not in"),
        ({"dark_count": "1e-8,10Hz", "clock_hz": 1e9}, "mixes Hz and plain numbers"),
        ({"duration_s": "30,60min", "clock_hz": 1e9}, "give 30 its unit too"),
        ({"duration_s": "2km", "clock_hz": 1e9}, "the unit 'km' cannot be converted"),
        ({"dark_count": "1Hz", "gate_ns": 2, "clock_hz": 1e9}, "gate_ns = 2 is longer than a round"),
        ({"loss_a_db": 5, "loss_b_db": 6}, "loss_db = 20 is not the sum"),
        ({"loss_a_db": 5}, "loss_a_db is given alone"),
        ({"distance_km": [1, 2]}, "loss_db rules, so they would all give the same key"),
        ({"points": {"Dark count (Hz)": [1, 1], "clock_hz": [1e9, None]}}, "row 2: dark_count_hz = 1 needs clock_hz"),
        ({"points": {"duration_s": [1, None]}, "clock_hz": 1e9}, "row 2, column duration_s: the cell is empty"),
        ({"points": {"loss_db": [1, None]}, "loss_db": None}, "row 2, column loss_db: the cell is empty"),
        ({"loss_db": None, "loss_a_db": 5, "loss_b_db": 6, "protocol": "mdi"}, "needs equal arms, but loss_a_db = 5"),
    ],
)
def test_what_is_incomplete_or_contradicts_itself_is_refused(link, message):
    with pytest.raises(ValueError, match=message):
        pm.optimize(**{"loss_db": 20} | link)


@pytest.mark.parametrize(
    ("link", "message"),
    [
        ({"gate_ns": 0.1}, "gate_ns is not used"),
        ({"attenuation_db_per_km": 0.16}, "attenuation_db_per_km is not used"),
        ({"distance_km": 300}, "For loss on top of the fibre's, give extra_loss_db"),
        ({"secrecy": 1e-5}, "rounds is not given"),
        ({"secrecy": 1e-5, "protocol": "bb84"}, "secrecy does not apply to bb84"),
    ],
)
def test_what_plays_no_part_is_named(link, message):
    with pytest.warns(pm.ModelWarning, match=message):
        pm.optimize(loss_db=20, **link)


@pytest.mark.slow
def test_sensitivities_are_those_of_the_inputs_as_given():
    link = {"loss_a_db": 30, "distance_b_km": 160, "attenuation_db_per_km": 0.2, "duration_s": 1e3, "secrecy": 1e-5}
    link |= {"dark_count_hz": 500, "gate_ns": 0.1, "clock_hz": 1e9}
    slopes = pm.optimize(**link, sensitivity=True)
    for name, value in link.items():
        up, down = rate(**link | {name: value * np.exp([1e-3, -1e-3])})
        same(slopes[f"sensitivity_{name}"], np.log(up / down) / 2e-3, rtol=1e-4)


HARDWARE = """
loss_db = 50
detector_efficiency = "60%"
dark_count = "10Hz"
clock_hz = "1.25GHz"
duration_s = "20min"
seed = 3
target = "1Mbit"
size = "column"
variables = ["key_rate"]
"""


def test_one_hardware_file_serves_every_command_and_python(command):
    Path("lab.toml").write_text(HARDWARE)
    link = {"detector_efficiency": 0.6, "dark_count": 8e-9, "rounds": 1.5e12}
    lines = [
        "optimize -o a.nc",
        "limits -o b.nc",
        "solve duration_s -o c.nc",
        "simulate -o counts.csv",
        "sweep -o d.zarr",
    ]
    lines += ["optimize --distance-km 100 --rounds 1e13 -o e.nc", "plot a.nc -o a.png", "convert a.nc -o a.csv"]
    for line in lines:
        status, _, errors = command(f"{line} --config lab.toml")
        assert status == 0 and "warning" not in errors, errors
    for result in (pm.load("a.nc"), pm.load("d.zarr"), pm.optimize(config="lab.toml")):
        same(result["key_rate"], rate(distance_km=250, **link))
    for result in (pm.load("b.nc"), pm.limits(config=Path("lab.toml"))):
        same(result["reach_db"], 0.2 * pm.limits(**link)["reach_km"])
    for result in (pm.load("c.nc"), pm.solve("duration_s", config="lab.toml")):
        same(result["key_bits"], 1e6, rtol=1e-6)
    for result in (pm.load("e.nc"), pm.optimize(config="lab.toml", distance_km=100, rounds=1e13)):
        same(result["key_rate"], rate(**link | {"distance_km": 100, "rounds": 1e13}))
    counts = pm.simulate(config="lab.toml")
    assert counts.to_csv(index=False) == Path("counts.csv").read_text()
    declared = {name: counts.attrs["analyze"][name] for name in ("mu", "nu", "groups")}
    key = pm.analyze(counts, config="lab.toml", **declared)
    assert key.rounds == 1.5e12
    same(key.bits_per_second, pm.load("a.nc")["bits_per_second"], rtol=0.1)


def test_an_unknown_key_is_still_an_error_and_every_flag_is_a_known_key():
    from pmqkd_jax.cli.main import pmqkd
    from pmqkd_jax.inputs.config import OTHER_KEYS
    from pmqkd_jax.protocols.register import CHOICES, PARAMETERS, SETTINGS

    with pytest.raises(ValueError, match="config: unknown key 'los_db'; did you mean 'loss_db'"):
        pm.optimize(config={"los_db": 3})
    # `devices` reads no configuration.
    options = [option for name, command in pmqkd.commands.items() if name != "devices" for option in command.params]
    flags = {option.name for option in options if option.expose_value and option.param_type_name == "option"}
    assert flags - {*CHOICES, *PARAMETERS, *SETTINGS, "config", "as_json"} == OTHER_KEYS


MIXED_ROWS = [
    {"distance_km": [None, 700], "loss_db": [20, None], "rounds": 1e12},
    {"loss_db": [20, 140], "dark_count": [None, 1e-7], "dark_count_hz": [5, None], "clock_hz": [1e9, None]},
    {"loss_db": [20, 140], "rounds": [None, 1e10], "duration_s": [100, None], "clock_hz": 1e9},
]


@pytest.mark.parametrize("table", MIXED_ROWS)
def test_a_keyless_row_of_a_result_keeps_its_own_link(table):
    first = pm.optimize(points=table)
    assert first["status"].values.tolist() == ["ok", "no_key"]
    xr.testing.assert_equal(pm.optimize(points=first).reset_coords(drop=True), first.reset_coords(drop=True))


def test_a_rows_own_value_wins_over_the_calls_under_either_name():
    same(
        rate(points={"distance_km": [100, 600, None], "loss_db": [20, None, None]}, loss_db=10),
        rate(loss_db=[20, 120, 10]),
    )
    with pytest.warns(pm.ModelWarning, match="own distance_km column, so the loss_db given beside them is not used"):
        same(rate(points={"distance_km": [450]}, loss_db=10), rate(loss_db=90))
    link = {"loss_db": 40, "clock_hz": 1e9, "duration_s": "1h"}
    same(rate(points={"rounds": [1e12, None]}, **link), rate(loss_db=40, rounds=[1e12, 3.6e12]))
    with pytest.warns(pm.ModelWarning, match="own rounds column, so the duration_s given"):
        same(rate(points={"rounds": [1e12]}, **link), rate(loss_db=40, rounds=1e12))


def test_a_configuration_in_python_is_held_to_the_rules_of_a_file():
    for config, message in (
        ({"sensitivity": "no"}, "true or false"),
        ({"protocol": ["pm", "a.py:A"]}, "loaded only by"),
    ):
        with pytest.raises(ValueError, match=message):
            pm.optimize(config=config, loss_db=3)
    narrowed = pm.optimize(config={"loss-db": 20, "protocol": "pm,bb84", "best": "protocol"}, protocol="pm")
    same(narrowed["key_rate"], rate(loss_db=20))


def test_a_dimension_that_an_older_program_called_loss_db_stays_a_label():
    extra = xr.DataArray([10.0, 20.0], coords={"loss_db": [10.0, 20.0]})
    with pytest.warns(pm.ModelWarning, match="the dimension 'loss_db' only labels its inputs"):
        same(rate(distance_km=0, extra_loss_db=extra), rate(loss_db=[10, 20]))
    best = pm.optimize(loss_db=[10, 20])
    same(pm.evaluate(mu=best["mu"], groups=best["groups"])["key_rate"], best["key_rate"])
