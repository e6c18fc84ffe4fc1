"""Profiles as ground stations record them: with gaps, dates, a row of units, and in any library's table."""

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import xarray as xr
from astropy import table, time, units
from astropy.utils.masked import Masked

import pmqkd_jax as pm
from pmqkd_jax.inputs.profile_table import read_profile

LINK = {"protocol": "efficient_bb84", "clock_hz": 1e8, "detector_efficiency": 0.5}
TIME = 10.0 * np.arange(31)
LOSS = 30 + 8 * ((TIME - 150) / 150) ** 2
DATES = pd.Timestamp("2021-03-04 23:58:00") + pd.to_timedelta(TIME, unit="s")  # they pass midnight


def bits(time_s, loss_db, **options):
    return pm.optimize(profile={"time_s": time_s, "loss_db": loss_db}, **LINK, **options)["key_bits"].item()


@pytest.mark.slow
def test_missing_rows_hold_no_light():
    kept = np.r_[:12, 19:31]
    with pytest.warns(pm.ModelWarning, match="row 13: the step of 80 s .* gap without light.* bridge_gaps"):
        found = bits(TIME[kept], LOSS[kept])
    assert found == bits(TIME[: len(kept)], LOSS[kept]) < 0.7 * bits(TIME[kept], LOSS[kept], bridge_gaps=True)


@pytest.mark.parametrize(
    ("time_s", "durations"),
    [
        ([0, 1, 2, 5400, 5402, 5404], [1, 1, 1, 2, 2, 2]),
        ([0, 1, 2, 3, 4, 50, 100, 101, 102, 103, 104], [1] * 11),
        ([0, 100, 101, 102], [1] * 4),
        ([102, 101, 100, 0], [1] * 4),
    ],
)
def test_a_row_beside_a_gap_lasts_as_long_as_its_neighbours(time_s, durations):
    with pytest.warns(pm.ModelWarning, match="gap"):
        assert read_profile({"time_s": time_s, "loss_db": 30}).durations_s.tolist() == durations


@pytest.mark.parametrize("steps", [[60] * 4 + [1] * 50 + [60] * 4, [1, 1, 2, 1, 1], np.geomspace(1, 1e3, 40), [7]])
def test_a_change_of_step_or_one_lost_row_is_no_gap(steps):
    time_s = np.cumsum([0, *steps])
    np.testing.assert_array_equal(read_profile({"time_s": time_s, "loss_db": 30}).durations_s, np.gradient(time_s))


def assert_is_the_pass(given):
    found = read_profile(given)
    np.testing.assert_allclose(found.time_s, TIME, rtol=1e-9, atol=0)
    np.testing.assert_allclose(found.loss_db, LOSS, rtol=1e-15, atol=0)


@pytest.mark.parametrize(
    ("header", "style"),
    [
        ("Time", "%Y-%m-%dT%H:%M:%S"),
        ("timestamp", "%Y-%m-%d %H:%M:%S.%f+02:00"),
        ("time_s", "%Y%m%dT%H%M%SZ"),
        ("Time (UTCG)", "%d %b %Y %H:%M:%S.000"),
        ("Date", "%d.%m.%Y %H:%M:%S"),
        ("datetime", "%d/%m/%Y %H:%M:%S"),
        ("Date/Time", "%m/%d/%Y %I:%M:%S %p"),
        ("Epoch", "%Y-%jT%H:%M:%S"),
        ("UTC", "%H:%M:%S"),
    ],
)
def test_dates_are_read_however_they_are_written(header, style, tmp_path):
    frame = pd.DataFrame({header: DATES.strftime(style), "loss_db": LOSS})
    frame.to_csv(tmp_path / "pass.csv", index=False)
    assert_is_the_pass(tmp_path / "pass.csv")
    assert_is_the_pass(frame)


def test_dates_are_read_from_every_kind_of_table(tmp_path):
    frame = pd.DataFrame({"Time": DATES, "loss_db": LOSS})
    frame.to_excel(tmp_path / "pass.xlsx", index=False)
    frame.to_parquet(tmp_path / "pass.parquet")
    xr.Dataset({"loss_db": ("time", LOSS)}, {"time": DATES}).to_netcdf(tmp_path / "pass.nc", engine="h5netcdf")
    two = pd.DataFrame({"Date": DATES.strftime("%d/%m/%Y"), "Time": DATES.strftime("%H:%M:%S"), "loss_db": LOSS})
    for given in (
        *(tmp_path / f"pass.{ending}" for ending in ("xlsx", "parquet")),
        two,
        pd.DataFrame({"loss_db": LOSS}, DATES.tz_localize("Europe/Vienna")),
        pl.from_pandas(frame),
        pa.table(frame),
        table.QTable({"time": time.Time(DATES.to_numpy()), "loss_db": LOSS * units.dB}),
    ):
        assert_is_the_pass(given)


@pytest.mark.parametrize(
    ("cells", "message"),
    [
        (["2031-03-04T22:10:00", "2031-03-04T25:10:00"], "row 2, column time: cannot read"),
        (["2031-03-04T22:10:00", None], "row 2, column time: the cell is empty"),
        (["22:10", "22:11"], "hours and minutes, or minutes and seconds"),
        ([0, 10], "has no unit"),
    ],
)
def test_a_time_that_cannot_be_read_is_named(cells, message):
    with pytest.raises(ValueError, match=message):
        read_profile({"Time": cells, "loss_db": 30})


@pytest.mark.parametrize(
    ("top", "mark"),
    [
        ("Time\tLoss\ns\tdB\n\tnight run", "\t"),
        ("a title\nTime;Loss\n[s];[dB]", ";"),
        ("time_s,Loss (dB)\ns,dB", ","),
        ("# Time Loss\n# (s) (dB)", " "),
        ("Time Loss\ns dB", " "),
    ],
)
def test_a_row_of_units_belongs_to_the_header(top, mark, tmp_path):
    (tmp_path / "pass.dat").write_text("\n".join([top, *(f"{t}{mark}{x}" for t, x in zip(TIME, LOSS, strict=True))]))
    assert_is_the_pass(tmp_path / "pass.dat")


def test_any_table_may_have_a_row_of_units_and_a_row_of_data_is_never_taken_for_one(tmp_path):
    path, rows = tmp_path / "links.csv", [["name", "Distance", "Misalignment"], ["", "m", "%"], ["near", 500, 2]]
    pd.DataFrame(rows).to_csv(path, index=False, header=False)
    pd.DataFrame(rows).to_excel(tmp_path / "links.xlsx", index=False, header=False)
    for each in (path, tmp_path / "links.xlsx"):
        found = pm.optimize(points=each, protocol="bb84")
        assert (found["distance_km"].item(), found["misalignment"].item()) == (0.5, 0.02)
    for text, message in (
        ("name,distance_km\nfirst,km\nsecond,5", "row 2, column distance_km"),
        ("distance_km,misalignment\n-,-\n5,0.01", "row 2, column distance_km"),
        ("distance_km,misalignment\nm,%\n5,1", "two different units"),
        ("Distance,Misalignment\nkm,%\n5,1\nfar,1", "row 4, column distance_km"),
    ):
        path.write_text(text)
        with pytest.raises(ValueError, match=message):
            pm.optimize(points=path, protocol="bb84")


@pytest.mark.parametrize("kind", [pl.from_pandas, pa.table, table.Table.from_pandas])
def test_other_libraries_tables_serve_wherever_pandas_does(kind):
    from matplotlib.figure import Figure

    links = pd.DataFrame({"name": ["a", "b"], "distance_km": [10, 60], "misalignment": [0.01, None]})
    found = pm.optimize(points=kind(links), misalignment=0.02, protocol="bb84")
    assert found.equals(pm.optimize(points=links, misalignment=0.02, protocol="bb84"))
    counts = pm.simulate(distance_km=300, rounds=1e12, seed=1)
    declared, counts.attrs = counts.attrs["analyze"], {}
    assert pm.analyze(kind(counts), **declared) == pm.analyze(counts, **declared)
    measured = kind(pd.DataFrame({"distance_km": [20.0], "key_rate": [3e-3]}))
    ax = pm.plot(pm.optimize(distance_km=[10, 60], protocol="bb84"), ax=Figure().subplots(), measured=measured)
    assert any(list(line.get_ydata()) == [3e-3] for line in ax.lines)


@pytest.mark.parametrize(
    "masked",
    [
        lambda values, mask: np.ma.array(values, mask=mask),
        lambda values, mask: table.MaskedColumn(values, mask=mask),
        lambda values, mask: table.MaskedColumn(np.array(values, float), mask=mask, unit="dB"),
        lambda values, mask: Masked(values * units.dB, mask=mask),
    ],
)
def test_a_masked_cell_is_empty_whatever_lies_under_the_mask(masked):
    loss = masked([40, 0, 40], [False, True, False])
    with pytest.raises(ValueError, match="row 2, column loss_db: the cell is empty"):
        bits([0, 1, 2], loss)
    assert pm.optimize(points={"loss_db": loss}, loss_db=7, protocol="bb84")["loss_db"].values.tolist() == [40, 7, 40]


def test_a_total_efficiency_beside_the_default_detectors_brings_a_warning():
    profile = {"time_s": TIME, "eta_tot": 10 ** (-LOSS / 10)}
    with pytest.warns(pm.ModelWarning, match="eta_tot usually includes the detectors"):
        pm.optimize(profile=profile, protocol="efficient_bb84", clock_hz=1e8)
    assert pm.optimize(profile=profile, **LINK)["key_bits"].item() == pytest.approx(bits(TIME, LOSS), rel=1e-9, abs=0)
