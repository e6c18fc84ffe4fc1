"""No input is dropped, misread or refused without need, and none in silence."""

import io
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pint
import pytest
import xarray as xr
from astropy import units as astropy_units
from matplotlib import pyplot

import pmqkd_jax as pm

UNITS = pint.UnitRegistry()


def rate(**link):
    return pm.optimize(**link)["key_rate"].values


@pytest.fixture
def file(tmp_path):
    def write(text):
        (tmp_path / "links.csv").write_text(text, encoding="utf-8")
        return tmp_path / "links.csv"

    return write


@pytest.mark.parametrize(
    ("columns", "cells", "named"),
    [
        ("Key rate", "4e-7", "key_rate. .* pins mu, nu"),
        ("status,plob_fibre", "done,1e-6", "status, plob_fibre"),
        ("Key rate,status,QBER,gain", "4e-7,ok,0.06,1e-5", "key_rate, status, qber, gain"),
    ],
)
def test_measured_columns_do_not_make_a_table_a_result(file, columns, cells, named):
    path = file(f"name,distance_km,rounds,mu,nu,{columns}\nrun 1,300,1e13,0.04,0.02,{cells}\n")
    with pytest.warns(pm.ModelWarning, match=f"not used: {named}"):
        np.testing.assert_allclose(rate(points=path), [6.7259e-7], rtol=1e-5, atol=0)


@pytest.mark.parametrize(
    ("study", "arguments", "message"),
    [
        (pm.optimize, {"points": {"distance_km": [300], "QBER": [0.06]}}, "not used: qber.*misalignment"),
        (pm.optimize, {"points": {"distance_km": [300], "target": [1e-7]}}, "not used: target"),
        (pm.optimize, {"points": {"distance_km": [300], "detector": ["SNSPD"]}}, "'detector' is not used"),
        (pm.limits, {"points": {"distance_km": [300], "rounds": [1e12]}}, "distance_km is what is sought"),
        (pm.optimize, {"distance_km": 1, "protocol": "bb84", "phase_slices": 8}, "phase_slices does not apply to bb84"),
        (pm.optimize, {"distance_km": 1, "protocol": "mdi", "bound": "joint"}, "bound does not apply to mdi"),
        (
            pm.optimize,
            {"distance_km": 1, "rounds": 1e9, "asymptotic_bound": "single_photon"},
            "asymptotic_bound does not",
        ),
        (pm.optimize, {"distance_km": "50:50:500"}, "one value.*50:500:50, if that was MATLAB's order"),
        (pm.optimize, {"distance_km": 1, "ec_efficiency": "1,16"}, "two values.*write 1.16"),
        (pm.optimize, {"distance_km": 1, "attenuation_db_per_km": "0,18"}, "two values.*write 0.18"),
        (pm.optimize, {"distance_km": 1, "dark_count": 0.05}, "dark_count = 0.05 is taken as given. Is it in Hz"),
        (pm.optimize, {"points": {"distance_km": [1], "clock_hz": [1.25]}}, "clock_hz = 1.25 .* GHz"),
    ],
)
def test_what_is_unused_or_a_likely_slip_is_named(study, arguments, message):
    with pytest.warns(pm.ModelWarning, match=message):
        study(**arguments)


def test_lists_that_are_no_slip_bring_no_warning():
    found = pm.optimize(distance_km="50,5", dark_count="0,1e-8", ec_efficiency="1,2", extra_loss_db="3:3:1")
    assert found["key_rate"].shape == (2, 2, 2, 1)


@pytest.mark.parametrize("ending", ["csv", "json", "nc", "mat", "zarr"])
def test_notes_are_carried_through_as_text(file, tmp_path, ending):
    notes = {"reference": ["lab book p. 4", "=1+1"], "Notes 2": ["007", "8"]}
    found = pm.optimize(points=file("distance_km,reference,Notes 2\n300,lab book p. 4,007\n100,=1+1,8\n"))
    pm.save(found, path := tmp_path / f"result.{ending}")
    for result in (found, pm.load(path), pm.optimize(points=path)):
        assert {name: result[name].values.tolist() for name in notes} == notes
        np.testing.assert_array_equal(result["key_rate"], rate(distance_km=[300, 100]))
    assert pm.plot(path).lines[0].get_linestyle() == "-"  # they do not set the links apart
    pyplot.close("all")
    assert ending != "csv" or ",'=1+1," in path.read_text()


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("distance_km,protcol\n1,bb84", "did you mean 'protocol'"),
        ("distance_km,Misalignement (%)\n1,low", "did you mean 'misalignment'"),
        ("distance_km,temperature\n1,4", "unknown column 'temperature'.*head it 'note temperature'"),
        ("arm_a_km,distance_b_km\n1,2", r"did you mean 'distance_a_km' \(fibre from Alice"),
        ("distance_km,efficiency\n1,0.5", "did you mean 'detector_efficiency' .* or 'ec_efficiency'"),
        ("length_km,rounds\n1,2", "^[^?]*--help and docs/parameters.md list the names"),
        ("# distance_km misalignment rounds\n1 0.03 1e9\n2 1e9", "row 3: it has 2 of 3 cells"),
        ("# distance_km misalignment\n1 0.03\n# distance_km dark_count\n2 1e-7", "row 3: a second, different header"),
        ("distance_km,300\ndark_count,1,5e-9", "row 2: .* holds one link"),
        ("misalinement,0.1\ndistance_km,300", "did you mean 'misalignment'"),
    ],
)
def test_a_near_miss_or_a_column_of_numbers_stays_an_error_with_a_short_true_hint(file, text, message):
    with pytest.raises(ValueError, match=message) as caught:
        pm.optimize(points=file(text))
    assert "reach_km" not in str(caught.value) and "plob" not in str(caught.value)


FORMS = {
    "savetxt": "# distance_km misalignment\n3.0e+02 5.0e-02\n",
    "aligned": "Run of Monday\n  distance (km)  Misalignment [%]  \n  300\t\t5\n",
    "vertical": "parameter,value\ndistance_km,300\nmisalignment,0.05\n",
    "vertical, bare": "name;a\ndistance_km;300\n\n# measured\nmisalignment;0,05\n",
    "vertical, with units": "Data sheet\nname,value,unit\nDistance,300000,m\nMisalignment,5,%\n",
    "vertical, spaced": "distance_km   300\nmisalignment  5%\n",
}


@pytest.mark.parametrize("form", FORMS)
def test_other_layouts_and_standard_input(file, form, command, monkeypatch):
    expected = rate(distance_km=[300], misalignment=0.05)
    np.testing.assert_array_equal(rate(points=file(FORMS[form])), expected)
    monkeypatch.setattr("sys.stdin", io.TextIOWrapper(io.BytesIO(FORMS[form].encode("utf-16"))))
    status, output, _ = command("optimize --points - -o -")
    monkeypatch.setattr("sys.stdin", io.StringIO(output))
    assert (status, pm.load("-")["key_rate"]) == (0, expected[0])


def test_a_vertical_sheet(tmp_path):
    book = openpyxl.Workbook()
    for row in ([None, "Parameter", "Value"], [None, "Distance (km)", 300], [None, "misalignment", 0.05]):
        book.active.append(row)
    book.save(tmp_path / "link.xlsx")
    assert rate(points=tmp_path / "link.xlsx") == rate(distance_km=300, misalignment=0.05)


def labelled(value, unit):
    return xr.DataArray([value], dims="link", attrs={"units": unit, "description": "as measured"})


CARRIERS = {
    "pint": UNITS.Quantity,
    "pint list": lambda value, unit: [UNITS.Quantity(value, unit)],
    "pint array": lambda value, unit: UNITS.Quantity(np.array([value]), unit),
    "pint in xarray": lambda value, unit: xr.DataArray(UNITS.Quantity(np.array([value]), unit), dims="link"),
    "astropy": astropy_units.Quantity,
    "astropy list": lambda value, unit: [astropy_units.Quantity(value, unit)],
    "xarray": labelled,
}


@pytest.mark.parametrize("carrier", CARRIERS)
def test_a_unit_is_converted_or_refused(carrier):
    carried = CARRIERS[carrier]
    link = {"distance_km": carried(3e5, "m"), "clock_hz": carried(500, "MHz"), "misalignment": carried(0.3, "%")}
    link["dark_count"] = carried(500, "mHz")
    expected = 5e8 * rate(distance_km=300, misalignment=0.003, dark_count=1e-9)
    for result in (pm.optimize(**link), pm.optimize(points=link)):
        np.testing.assert_allclose(result["bits_per_second"].item(), expected, rtol=1e-12, atol=0)
    for name, unit in (("dark_count", "km"), ("clock_hz", "mHz"), ("clock_hz", "km"), ("misalignment", "dB")):
        with pytest.raises(ValueError, match="cannot be converted"):
            pm.optimize(distance_km=1, **{name: carried(0.001, unit)})


def test_units_elsewhere():
    metres = labelled(3e5, "m")
    assert rate(points=xr.Dataset({"distance_km": metres, "misalignment": labelled(3, "%")})) == rate(
        distance_km=metres
    )
    assert pm.pure.plob(pm.pure.Link.symmetric(3e5 * astropy_units.m)) == pm.pure.plob(pm.pure.Link.symmetric(300.0))
    counts = Path(__file__).parents[2] / "docs" / "examples" / "counts.csv"
    assert pm.analyze(counts, mu=0.08, nu=0.0275, clock_hz=500 * UNITS.MHz).clock_hz == 5e8
    with pytest.warns(pm.ModelWarning, match="plain number, although .* a.u."):
        assert rate(distance_km=300, misalignment=labelled(0.03, "a.u.")) == rate(distance_km=300)
    clock = pm.optimize(distance_km=300, clock_hz=[1e9])["clock_hz"].reset_coords(drop=True)
    assert rate(distance_km=300, rounds=clock * 1000) == rate(distance_km=300, rounds=1e12)


def test_evaluate_takes_the_digits_that_optimize_prints(command):
    for distance in range(0, 401, 40):
        printed = dict(
            line.split()
            for line in command(f"optimize --distance-km {distance} --rounds 1e12")[1].split("\n\n")[1].splitlines()
        )
        settings = {name: printed[name] for name in ("mu", "nu", "p_signal", "p_weak", "p_vacuum", "groups")}
        best = rate(distance_km=distance, rounds=1e12)
        for study in (pm.evaluate, pm.optimize):
            assert (
                best * (1 - 1e-7) < study(distance_km=distance, rounds=1e12, **settings)["key_rate"] < best * (1 + 1e-9)
            )


@pytest.mark.parametrize("study", ["optimize", "evaluate", "limits", "solve", "sweep"])
def test_a_bad_cell_of_a_grid_is_invalid_and_spoils_no_other(study, tmp_path):
    first = {"solve": ["misalignment"], "sweep": [tmp_path / "a.zarr"]}.get(study, [])
    link = {"rounds": 1e12, "p_signal": 0.8, "p_weak": 0.15, "groups": 1} | {"limits": {}}.get(
        study, {"distance_km": 100}
    )
    link |= {"solve": {"target": 1e-6}, "sweep": {"chunk_points": 1}}.get(study, {})
    with pytest.warns(pm.ModelWarning, match="invalid at 1 point: nu = 0.06 is not below mu = 0.05"):
        found = getattr(pm, study)(*first, mu=[0.05, 0.1], nu=[0.02, 0.06], **link).compute()
    assert found["status"].values.tolist() == [["ok", "invalid"], ["ok", "ok"]]
    name = "reach_km" if study == "limits" else "key_rate"
    alone = getattr(pm, study)(*[tmp_path / "b.zarr"] if study == "sweep" else first, mu=0.1, nu=0.06, **link)
    assert np.isnan(found[name][0, 1]) and found[name][1, 1] == alone[name]
    with pytest.raises(ValueError, match=r"nu = 0\.2 is not below mu = 0\.05"):
        getattr(pm, study)(*first, mu=[0.05, 0.1], nu=[0.2, 0.3], **link)


def test_an_invalid_row_is_named_and_its_result_can_be_evaluated_and_drawn():
    rows = pd.DataFrame({"distance_km": [1, 2], "rounds": 1e12, "mu": 0.1, "nu": [0.01, 0.2]})
    with pytest.warns(pm.ModelWarning, match="row 2: nu = 0.2"):
        found = pm.optimize(points=rows)
    with pytest.warns(pm.ModelWarning, match="invalid at 1 point"):
        np.testing.assert_array_equal(pm.evaluate(points=found)["key_rate"], found["key_rate"])
    assert "1 of 2 points invalid" in [text.get_text() for text in pm.plot(found).get_legend().get_texts()]
    pyplot.close("all")


def test_a_configurations_dimensions_come_first_in_its_own_order(command):
    Path("study.toml").write_text("misalignment = [0.01, 0.02]\ndark_count = [0, 1e-8]\n")
    assert command("optimize --distance-km 1,2 --misalignment 3%,4% --config study.toml -o a.nc")[0] == 0
    assert pm.load("a.nc")["key_rate"].dims == ("misalignment", "dark_count", "distance_km")
