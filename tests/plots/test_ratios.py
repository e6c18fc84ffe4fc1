"""`ratio_to`, against ratios that the tests work out from the results."""

from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

import pmqkd_jax as pm
from pmqkd_jax.plots.ratios import BEYOND


def curves(ax):
    return {line.get_label(): line.get_ydata() for line in ax.lines if not line.get_label().startswith("_")}


def assert_ratio(drawn, over, under):
    assert_allclose(drawn, (over.where(over > 0) / under.where(under > 0)).values, rtol=1e-12, atol=0)


@pytest.mark.parametrize("name", ["pm", "PM-QKD", "protocol=pm", {"protocol": "pm"}])
def test_each_curve_is_divided_by_the_reference_with_its_other_values(compared, name):
    result = compared(misalignment=[0.01, 0.5]).isel(protocol=[0, 1])
    ax = pm.plot(result, ratio_to=name)
    for percent in (1, 50):
        bb84, own = result.key_rate.sel(misalignment=percent / 100, protocol=["bb84", "pm"])
        assert_ratio(curves(ax)[rf"BB84, $e_\mathrm{{d}} = {percent}\%$"], bb84, own)
    assert ax.get_ylabel() == "Key rate relative to PM-QKD"
    assert len(curves(ax)) == 4  # and no PLOB


def test_several_names_pick_one_curve_for_all(made_up):
    result = made_up(misalignment=[0.01, 0.5], rounds=[1e12, 1e13])
    ax = pm.plot(result, ratio_to="rounds=1e13, misalignment=50%", ylim="0:3")
    assert sorted(np.nanmax(values) for values in curves(ax).values()) == pytest.approx([1, 1, 1.98, 1.98])
    assert (ax.get_yscale(), ax.get_ylim()) == ("linear", (0, 3))


def test_key_beyond_the_reference_is_marked_and_not_drawn_as_a_number(made_up, legend):
    ax = pm.plot(made_up(rounds=[1e12, 1e13]), ratio_to="rounds=1e12")
    assert np.isfinite(curves(ax)["$N = 10^{13}$"]).tolist() == [True] * 11 + [False] * 15
    assert [x for line in ax.lines if line.get_marker() == "^" for x in line.get_xdata()] == [220, 400]
    assert BEYOND in legend(ax)


def test_a_protocol_that_ignores_a_choice_is_divided_by_each_reference(compared):
    first = compared().isel(protocol=[0, 1]).drop_vars("bound")
    result = first.expand_dims(bound=["chernoff", "joint"]).copy(deep=True)
    result.key_rate.loc["joint", "pm"] *= 2
    drawn = curves(pm.plot(result, ratio_to="pm"))
    assert_allclose(drawn["Chernoff bound, BB84"], 2 * drawn["joint bound, BB84"], rtol=1e-12, atol=0)


def test_files_are_named_by_label_or_path_and_matched_at_equal_x(made_up, command):
    coarse, fine = made_up(distance_km=[100.0, 0, 200]), made_up(misalignment=0.5, distance_km=[0.0, 50, 100])
    pm.save(coarse, "old.nc")
    pm.save(fine, "new.csv")
    for options in ({"ratio_to": Path("old.nc")}, {"ratio_to": "then, once", "labels": ["then, once", "now"]}):
        with pytest.warns(pm.ModelWarning, match="no value to divide by at 1 of the points"):
            *_, drawn = curves(pm.plot("old.nc", "new.csv", **options)).values()
        assert_allclose(drawn, [0.5 / 0.97, np.nan, 0.5 / 0.97], rtol=1e-12, atol=0)
    assert command("plot old.nc --ratio-to plob --y key_rate --kind lines --ylim 0.01:9 -o a.svg")[0] == 0
    assert "Key rate relative to PLOB" in Path("a.svg").read_text()


def test_results_are_paired_by_their_fixed_inputs(made_up):
    results = [made_up(bound, misalignment=error) for bound in ("chernoff", "joint") for error in (0.01, 0.5)]
    assert [np.nanmax(values) for values in curves(pm.plot(results, ratio_to="chernoff")).values()] == [1] * 4
    with pytest.raises(ValueError, match=r"is ambiguous: it names 2 curves.*result 1; result 2; result 3"):
        pm.plot(*results[:2], made_up("joint"), ratio_to="chernoff")


def test_the_ratio_to_plob(made_up):
    result = made_up()
    (drawn,) = curves(pm.plot(result, ratio_to="plob")).values()
    assert_ratio(drawn, result.key_rate, result.plob)


def test_a_map_of_ratios_leaves_out_the_reference_and_is_white_at_one(compared):
    result = compared(misalignment=np.arange(14) / 100).isel(protocol=[0, 1])
    mesh = pm.plot(result, ratio_to="pm", kind="heatmap").collections[0]
    own, bb84 = result.key_rate.transpose("protocol", "misalignment", "distance_km")
    assert_ratio(mesh.get_array().filled(np.nan), bb84, own)
    assert mesh.norm(1.0) == pytest.approx(0.5)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"ratio_to": "sns"}, r"names no curve of this figure. Choose from: rounds=1e\+12; rounds=1e\+13; plob"),
        ({"ratio_to": "rounds=1e11"}, "names no curve"),
        ({"ratio_to": "rounds=1e12,rounds=1e13"}, "names no curve"),
        ({"ratio_to": "rounds=many"}, "cannot read 'many'"),
        ({"ratio_to": "pm"}, "names every curve"),
        ({"ratio_to": "distance_km=100"}, "distance_km is an axis"),
        ({"ratio_to": ""}, "must name a curve"),
        ({"ratio_to": "plob", "y": "mu"}, "does not hold it in the unit of mu"),
        ({"plob": "plob"}, "draws no PLOB"),
        ({"measured": {"distance_km": [1], "key_rate": [1]}}, "give measured or ratio_to"),
        ({"kind": "settings"}, "of the kind settings"),
    ],
)
def test_refusals(made_up, options, message):
    with pytest.raises(ValueError, match=message):
        pm.plot(made_up(rounds=[1e12, 1e13]), **{"ratio_to": "rounds=1e12"} | options)


def test_a_name_with_two_meanings_and_grids_without_a_common_point_are_refused(made_up):
    with pytest.raises(ValueError, match="it has 2 meanings"):
        pm.plot(made_up(), made_up("joint"), labels=["joint", "other"], ratio_to="joint")
    with pytest.raises(ValueError, match="share no value of distance_km"):
        pm.plot(made_up(), made_up("joint", distance_km=[1.0, 2]), ratio_to="joint")


def test_the_reference_just_ends_where_another_curve_drops(made_up):
    ax = pm.plot(made_up(rounds=[1e12, 1e13]), ratio_to="rounds=1e13")
    assert [patch.get_path().vertices[0, 0] for patch in ax.patches if patch.get_label() == "_drop"] == [200]
