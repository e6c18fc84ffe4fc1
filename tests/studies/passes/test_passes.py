"""One block of key from a profile, against plain sums over its rows and a search of every window."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from matplotlib import pyplot

import pmqkd_jax as pm
from experiments import example_pass
from pmqkd_jax.engine import compilation
from pmqkd_jax.inputs.profile_table import read_profile
from pmqkd_jax.model.profile import Profile
from pmqkd_jax.studies.passes.families import exponential_family
from pmqkd_jax.studies.passes.windows import Windows
from tests.support import mp_model

BB84 = {"protocol": "efficient_bb84", "clock_hz": 1e8, "detector_efficiency": 0.8, "dark_count": 5e-7}
PM = {"clock_hz": 1e8, "detector_efficiency": 0.05, "dark_count": 3e-7}
CLOUDY = example_pass.overhead_pass(step_s=8, cloud_db=18)
SETTINGS = {"mu": 0.08, "nu": 0.03, "p_signal": 0.7, "p_weak": 0.2, "p_vacuum": 0.1, "groups": 3}


def same(first, second, rtol=1e-9):
    np.testing.assert_allclose(np.ravel(first), np.ravel(second), rtol=rtol, atol=0)


def slow(*values):
    return pytest.param(*values, marks=pytest.mark.slow)


@pytest.mark.parametrize("link", [BB84, PM, slow(PM | {"bound": "discrete", "phase_slices": 8})])
def test_a_steady_profile_gives_the_steady_links_key(link):
    link = link | {"extra_loss_db": [0, 5, 60]}
    # The rows last 10, 20, 65 and 100 s.
    found = pm.optimize(profile={"time_s": [140, 130, 100, 0], "loss_db": 25}, **link)
    steady = pm.optimize(loss_db=25, duration_s=195, **link)
    same(found["key_bits"], steady["key_bits"])
    assert found["status"].values.tolist() == ["ok", "ok", "no_key"]
    same([found["kept_s"], found["loss_limit_db"]], [[195, 195, np.nan], [25, 25, np.nan]])


def summed_by_mpmath(rows, link, bound):
    """The key bits of phase matching, with each row's clicks and errors worked out on their own."""
    mp, v = mp_model.mp, mp_model._numbers({"extinction_db": np.inf, "intensity_error": 0, "dead_time_ns": 0} | link)
    v.rounds, s = v.clock_hz * len(rows), v.alice_share
    etas = [[v.detector_efficiency * 10 ** (-mp.mpf(x) / 10) for x in pair] for pair in rows]

    def mean(count):
        def live(eta):
            clicks = 1 - (1 - 2 * v.dark_count) * mp.exp(-eta * (v.p_signal * v.mu + v.p_weak * v.nu))
            return 1 / (1 + v.dead_time_ns * v.clock_hz * clicks / 2e9)

        mixed = [(s * a + (1 - s) * b, 2 * mp.sqrt(s * a * (1 - s) * b)) for a, b in etas]
        return sum(live(eta) * count(eta, fringe / eta) for eta, fringe in mixed) / len(rows)

    def gain(intensity):
        return mean(lambda eta, _: 1 - (1 - 2 * v.dark_count) * mp.exp(-eta * intensity))

    def errors(group):
        wrong = 0.5 - mp.sin(mp.pi * group / 16) ** 2 - v.misalignment
        return mean(lambda eta, seen: (v.dark_count + eta * v.mu * (0.5 - seen * wrong)) * mp.exp(-eta * v.mu))

    singles, clicks, _ = mp_model._single_photon_clicks(v, bound, gain, mp.mpf(6) / 16, mp.mpf(0))
    phase_error = 1 - singles / (clicks * 6 / 16) + v.mu**9 * mp.exp(-v.mu) / mp.sqrt(mp.factorial(17)) / gain(v.mu)
    leaks = (v.ec_efficiency * mp_model.h(errors(group) / gain(v.mu)) for group in (0, 1, 1))
    return float(clicks / 8 * sum(1 - mp_model.h(phase_error) - leak for leak in leaks))


@pytest.mark.parametrize(
    ("bound", "spread", "more"),
    [("chernoff", 0, {}), ("gaussian", 1.5, {}), ("joint", 0, {"dead_time_ns": 300, "tilt": 1e-4})],
)
def test_counts_are_summed_over_the_rows_and_bounded_once(bound, spread, more):
    random = np.random.default_rng(1)
    rows = random.uniform(2, 25, (150, 1)) + random.uniform(-spread, spread, (150, 2))
    link = SETTINGS | more | {"clock_hz": 1e8, "detector_efficiency": 0.9, "dark_count": 1e-6, "alice_share": 0.5}
    link |= {"misalignment": 0.01, "ec_efficiency": 1.1, "epsilon": 0.4}
    profile = {"time_s": np.arange(150), "loss_a_db": rows[:, 0], "loss_b_db": rows[:, 1]}
    found = pm.evaluate(profile=profile, bound=bound, kept_s=[40, 150], **link)
    ranked = rows[np.argsort(rows.sum(axis=1))]
    same(found["key_bits"], [summed_by_mpmath(ranked[:count], link, bound) for count in (40, 150)])
    assert (found["key_bits"] > 0).all()


@pytest.mark.parametrize(("light", "dead_rounds"), [("whole", 0), ("whole", 512), ("arms", 0)])
def test_the_nodes_give_the_sums_of_every_window(light, dead_rounds):
    profile = read_profile(
        {"time_s": np.arange(5000.0) ** 1.2, "loss_db": np.random.default_rng(2).uniform(0, 60, 5000)}
    )
    rows = profile.ranked(np.nan)
    windows = Windows(
        profile, rows, exponential_family(dead_rounds), is_whole=light == "whole", is_simple=not dead_rounds
    )
    link, power = windows.links(np.arange(5000)), 1 if light == "whole" else 0.5

    def clicks(transmittance):
        return -np.expm1(-0.9 * transmittance**power) / (1 + dead_rounds / 2 * -np.expm1(-0.6 * transmittance**power))

    own = 10 ** (-link["loss_a_db"] / 5)
    mixed = (link["nodes.weight"] * clicks(own[:, None] * link["nodes.ratio_a"] ** 2)).sum(axis=1)
    same(mixed * link["duration_s"], np.cumsum(profile.durations_s[rows] * clicks(10 ** (-profile.loss_db[rows] / 10))))


@pytest.mark.parametrize("link", [BB84, PM])
@pytest.mark.parametrize("weather", ["cloud", "flicker"])
def test_no_number_of_rows_gives_more_key(link, weather):
    profile = CLOUDY.copy()
    profile["Loss (dB)"] += np.random.default_rng(3).choice([0, 0.1, 7], len(profile)) * (weather == "flicker")
    link = link | {"profile": profile, "extra_loss_db": "0:24:3"}
    best, every = pm.optimize(**link), pm.optimize(**link, kept_s=8.0 * np.arange(1, len(profile) + 1))
    same(best["key_bits"], every["key_bits"].max("kept_s"))
    assert {*best["status"].values} == {"ok", "no_key"} and len(np.unique(best["kept_s"])) > 3
    same(pm.evaluate(profile=profile, points=best)["key_bits"], best["key_bits"])


def test_rows_can_be_pinned_confined_and_cut_by_elevation():
    link = BB84 | {"profile": CLOUDY}
    loss, elevation = CLOUDY["Loss (dB)"], CLOUDY["Elevation (deg)"]
    same(pm.optimize(**link, loss_limit_db=[20, 33])["kept_s"], [np.nan, 8 * (loss <= 33).sum()])
    same(pm.optimize(**link, kept_s="1min")["kept_s"], 56)
    same(pm.optimize(**link, within={"kept_s": (30, 100)})["kept_s"], 96)
    cut = pm.optimize(**link, min_elevation_deg=[30, 90])
    same(cut["key_bits"][0], pm.optimize(**BB84, profile=CLOUDY[elevation >= 30])["key_bits"])
    assert cut["kept_s"][1] == 8


def test_solve_sweep_and_best_take_a_profile(tmp_path):
    link = BB84 | {"profile": CLOUDY}
    most = pm.solve("extra_loss_db", target="10kbit", **link)["extra_loss_db"].item()
    met, missed = pm.optimize(**link, extra_loss_db=[most, most + 1e-5])["key_bits"].values
    assert met >= 1e4 * (1 - 1e-9) > missed
    clock = pm.solve("clock_hz", target="10kbit", **link | {"clock_hz": None})
    same(pm.optimize(**link | {"clock_hz": clock["clock_hz"].item()})["key_bits"], 1e4, rtol=1e-6)
    with pytest.raises(ValueError, match="Give one in bits"):
        pm.solve("extra_loss_db", target="200bit/s", **link)
    grid = link | {"protocol": "efficient_bb84,pm,bb84", "extra_loss_db": [0, 10]}
    with pytest.warns(pm.ModelWarning, match="bb84 cannot sum its counts over a profile"):
        every, best = pm.optimize(**grid), pm.optimize(**grid, best="protocol")
        pm.sweep(tmp_path / "a.zarr", **grid)
    xr.testing.assert_equal(pm.load(tmp_path / "a.zarr"), every)
    same(best["key_bits"], every["key_bits"].max("protocol"))
    with pytest.raises(ValueError, match=r"holds a different study: profile is \d+ rows with the digest"):
        pm.sweep(tmp_path / "a.zarr", **grid | {"profile": CLOUDY[1:]})


def test_a_long_table_compiles_nothing_new_and_agrees_with_a_short_one():
    short = pm.optimize(**BB84, profile=example_pass.overhead_pass(step_s=0.5), extra_loss_db=8)
    kernels, table = {*compilation._compiled}, example_pass.overhead_pass(step_s=0.005)
    long = pm.optimize(**BB84, profile=table, extra_loss_db=8)
    assert len(table) > 100_000 and {*compilation._compiled} == kernels and long["status"] == "ok"
    same(long["key_bits"], short["key_bits"], rtol=1e-4)


def test_every_form_of_table_gives_the_same_profile(tmp_path):
    time, elevation, loss = (column.to_numpy()[::-1] for _, column in CLOUDY.items())
    efficiency, radians = 10 ** (-loss / 10), np.radians(elevation)
    older, newer = "# Time (s), Elevation Angle (rad),Link Efficiency,,", "Time (s),Elevation (rad),eta_tot,eta_diff"
    np.savetxt(tmp_path / "old.csv", np.c_[time, radians, efficiency], "%.17g,%.17g,%.17g,,", header=older, comments="")
    rows = np.c_[time, radians, *[efficiency] * 4, 1e6 + time]
    np.savetxt(tmp_path / "new.csv", rows, delimiter=",", header=f"{newer},eta_atm,eta_sys,Distance (m)")
    CLOUDY.to_excel(tmp_path / "a.xlsx", index=False)
    CLOUDY.to_csv(tmp_path / "a.txt", sep=";", decimal=",", index=False)
    frame = pd.DataFrame({"Time (min)": time / 60, "elevation_deg": elevation, "Transmittance (%)": 100 * efficiency})
    stored = xr.Dataset({"loss_db": ("time_s", loss), "elevation_deg": ("time_s", elevation)}, {"time_s": time})
    pm.save(stored, tmp_path / "a.nc")
    for given in (*tmp_path.iterdir(), frame.set_index("Time (min)"), stored):
        found = read_profile(given)
        same([found.time_s, found.elevation_deg, found.loss_db], CLOUDY.to_numpy().T, rtol=1e-12)


@pytest.mark.parametrize(
    ("text", "more", "message"),
    [
        ("time_s,loss_db\n0,3\n1,3\n0,4", {}, "row 4: the time 0 s repeats that of row 2"),
        ("time_s,loss_db\n0,3\n2,3\n1,4", {}, "row 4: the time turns back"),
        ("time_s,efficiency\n0,0.3\n1,1.2", {}, "row 3, column efficiency: efficiency = 1.2 is not valid"),
        ("time_s,loss_db\n0,3\n1,-3", {}, "row 3, column loss_db: .* Losses are positive"),
        ("time_s,loss_db\n0,3\n1,", {}, "row 3, column loss_db: the cell is empty"),
        ("time_s,loss_db,efficiency\n0,3,0.5\n1,3,0.4", {}, "row 3: loss_db gives 3 dB, but efficiency gives 3.9794"),
        ("time_s,loss_db", {}, "no rows below it"),
        ("time_s,loss_db\n0,3", {}, "needs from 2 to 1,000,000 rows"),
        ("time_s,loss_a_db\n0,3\n1,3", {}, "loss_a_db alone"),
        ("loss_db\n3\n3", {}, "no column of time"),
        ("time_s,loss_db,dark_count\n0,3,1e-7\n1,3,1e-6", {}, "takes dark counts as a rate"),
        ("", {"clock_hz": None}, "a profile needs clock_hz"),
        ("", {"rounds": 1e9}, "rounds cannot be given beside a profile"),
        ("", {"distance_km": 3}, "extra_loss_db adds loss to every row"),
        ("", {"min_elevation_deg": 10}, "no column of elevations"),
        ("", {"within": {"kept_s": (1.2, 1.8)}}, "fits no number of the profile's rows: kept_s runs from 1 to 2"),
        ("", {"protocol": "bb84"}, "bb84 cannot sum its counts over a profile; pm, efficient_bb84, sns, mode_pairing"),
    ],
)
def test_refusals_name_the_row_or_the_cause(tmp_path, text, more, message):
    (tmp_path / "pass.csv").write_text(text or "time_s,loss_db\n0,3\n1,3")
    with pytest.raises(ValueError, match=message):
        pm.optimize(**{"profile": tmp_path / "pass.csv", "clock_hz": 1e8} | more)


def test_a_hole_in_the_table_is_pointed_out():
    with pytest.warns(pm.ModelWarning, match="row 3: the step of 500 s"):
        assert read_profile({"time_s": [0, 1, 501, 1001, 1002, 1003], "loss_db": 3}).durations_s.sum() == 6
    read_profile({"time_s": [0, 1, 501, 502], "efficiency": [0.1, 0, 0, 0.1]})
    with pytest.warns(pm.ModelWarning, match="not used, as the losses are taken as they are: eta_atm"):
        read_profile({"time_s": [0, 1], "loss_db": 3, "eta_atm": 0.1})


@pytest.mark.parametrize("resolution", ["s", "ms", "us", "ns"])
def test_dates_and_timedeltas_are_seconds_at_any_resolution(resolution):
    dates = pd.date_range("2026-01-01", periods=3, freq="2s", unit=resolution)
    for time in (dates, dates.tz_localize("UTC"), dates - dates[0]):
        for table in (pd.DataFrame({"Time": time, "loss_db": 3}), {"time_s": time.array, "loss_db": 3}):
            assert read_profile(table).time_s.tolist() == [0, 2, 4]
    link, span = {"loss_db": 20, "clock_hz": 1e9}, dates[2] - dates[0]
    for found in (
        pm.optimize(**link, duration_s=span),
        pm.optimize(**link, points=pd.DataFrame({"duration_s": [span]})),
    ):
        assert found["rounds"].item() == 4e9
    with pytest.raises(ValueError, match="duration_s must be a number, not a date"):
        pm.optimize(**link, duration_s=dates[0])


def test_a_short_bright_stretch_survives_in_what_a_result_keeps_to_draw():
    profile = read_profile({"time_s": np.arange(1e5), "loss_db": np.where(np.arange(1e5) == 50_061, 8, 70)})
    assert Profile.from_sketch(profile.sketch()).loss_db.min() == 8


def test_the_figure_marks_the_kept_rows(tmp_path):
    pm.save(best := pm.optimize(**BB84, profile=CLOUDY, extra_loss_db=6), tmp_path / "a.json")
    whole, *_, kept = pm.plot(tmp_path / "a.json").lines
    pyplot.close("all")
    same(whole.get_ydata(), CLOUDY["Loss (dB)"])
    marked = kept.get_ydata()[~np.isnan(kept.get_ydata())]
    same([8 * len(marked), marked.max()], [best["kept_s"], best["loss_limit_db"]])
    assert len(marked) < len(CLOUDY)
    legend = pm.plot(pm.optimize(**BB84, profile=CLOUDY, kept_s=[103, 1e4]), kind="profile").get_legend()
    pyplot.close("all")
    assert "$96$ s kept" in legend.get_texts()[0].get_text()


def test_the_shipped_example_is_the_generated_one():
    shipped = read_profile(example_pass.PATH)
    same(shipped.loss_db, example_pass.overhead_pass(step_s=4, cloud_db=18)["Loss (dB)"], rtol=1e-4)


def test_a_profile_in_a_format_for_results_says_how_to_save_one(tmp_path):
    (path := tmp_path / "pass.json").write_text('{"time_s": [0, 1], "loss_db": [30, 31]}')
    with pytest.raises(ValueError, match="Save a profile as a table"):
        pm.optimize(profile=path, clock_hz=1e9)
