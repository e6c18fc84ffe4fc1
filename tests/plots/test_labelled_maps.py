"""Heat maps whose axes are names."""

import numpy as np
import pytest
import xarray as xr
from matplotlib.contour import ContourSet
from numpy.testing import assert_allclose, assert_array_equal

import pmqkd_jax as pm
from pmqkd_jax.model.common import note_attrs
from pmqkd_jax.protocols.register import attrs_of

NODES = ["C", "A", "$B$"]
KM = [[20.0, 100, 180], [100, 60, 300], [180, 300, 40]]


def ticks(axis):
    return [label.get_text() for label in axis.get_ticklabels()]


def cells(ax):
    return ax.collections[0].get_array().filled(np.nan)


def written(ax):
    return {text.get_position(): text.get_text() for text in ax.texts}


@pytest.fixture
def network(made_up):
    return made_up(first=NODES, second=NODES, distance_km=(("first", "second"), KM))


@pytest.fixture
def rows(made_up):
    def table(distances, **columns):
        result = made_up(distance_km=("point", distances))
        return result.assign_coords({name: ("point", list(x), note_attrs(name)) for name, x in columns.items()})

    return table


def test_node_against_node_keeps_the_order_and_writes_the_values(network, legend):
    ax = pm.plot(network)
    assert ticks(ax.xaxis) == ticks(ax.yaxis) == ["C", "A", r"\$B\$"] and ax.yaxis_inverted()
    assert_array_equal(cells(ax), network.key_rate.where(network.key_rate > 0).transpose("second", "first"))
    assert len(written(ax)) == 7 and written(ax)[1, 0] == r"$9.7{\times}10^{-4}$"
    assert legend(ax) == ["no key", "above PLOB (with detectors)"]
    assert sorted(ax.lines[0].get_xydata().round().tolist()) == [[0, 2], [2, 0]]


@pytest.mark.parametrize("ending", ["csv", "nc", "zarr"])
def test_rows_are_spread_over_their_text_columns(rows, tmp_path, ending, legend):
    result = rows([20.0, 40, 60], alice="AAB", bob="BCC", note=["", "x", "y"])
    pm.save(result, tmp_path / f"rows.{ending}")
    ax = pm.plot(tmp_path / f"rows.{ending}", y="mu")
    assert (ticks(ax.xaxis), ticks(ax.yaxis), ax.get_xlabel()) == (["A", "B"], ["B", "C"], "Alice")
    assert_allclose(cells(ax), [[0.104, np.nan], [0.108, 0.112]], rtol=1e-12, atol=0)
    assert len(ax.collections) == 1 and ax.get_legend() is None  # a pair without a row is not one without key
    assert ticks(pm.plot(result, kind="heatmap", x="bob").xaxis) == ["B", "C"]


def test_a_third_column_makes_panels_and_repeated_rows_are_refused(rows):
    result = rows(10.0 * np.arange(6), site="xxxyyy", alice="AAB" * 2, bob="BCC" * 2)
    assert [ax.get_title() for ax in pm.plot(result)] == ["x", "y"]
    assert written(pm.plot(result, ratio_to="y"))[0, 0] == "$2$"
    with pytest.raises(ValueError, match="several rows for one alice and bob"):
        pm.plot(rows([1.0, 1, 2], alice="AAB", bob="BBC"), kind="heatmap")


def test_rows_that_differ_only_in_their_notes_are_named_by_them_in_a_line_plot(rows):
    result = rows([20.0, 40, 60], alice="AAB", bob="BCC")
    assert ticks(pm.plot(result, x="bob").xaxis) == ["B", "C", "C"]
    assert ticks(pm.plot(result.drop_vars("distance_km"), kind="lines").xaxis) == ["A–B", "A–C", "B–C"]


def test_names_against_numbers(made_up, rows):
    result = made_up(detector=["new", "old"], detector_efficiency=("detector", [0.2, 0.02]))
    ax = pm.plot(result, kind="heatmap")
    assert ticks(ax.yaxis) == ["new", "old"]
    border = next(one for one in ax.collections if isinstance(one, ContourSet)).get_paths()[0].vertices
    for row, efficiency in enumerate((0.2, 0.02)):
        crossing = 100 * np.log10(efficiency / np.log(2) / 0.0097)  # where 0.0097·√T = η·T/ln 2
        outer = border[np.isclose(border[:, 1], 1.998 * row - 0.499)]
        assert outer[:, 0].min() == pytest.approx(crossing, rel=0.01)
    table = rows([0.0, 50, 100] * 2, site="xxxyyy")
    assert cells(pm.plot(table, kind="heatmap", x="distance_km")).shape == (2, 3)
    pairs = rows([20.0, 40, 60], alice="AAB", bob="BCC").expand_dims(duration_s=np.arange(1.0, 15))
    assert ticks(pm.plot(pairs, kind="heatmap").yaxis) == ["A–B", "A–C", "B–C"]


def test_a_map_of_winners_names_them_in_the_cells(network, legend):
    winner = xr.where(network.distance_km < 80, "bb84", "pm").where(network.key_rate > 0, "")
    best = network.drop_vars("protocol").assign(protocol=winner).assign_attrs(best="protocol")
    ax = pm.plot(best)
    assert [written(ax).get((column, 1)) for column in range(3)] == ["PM-QKD", "BB84", None]
    sites = (
        network.assign(site=winner.where(winner == "", "hill")).reset_coords("distance_km").assign_attrs(best="site")
    )
    assert "best site: hill" in legend(pm.plot(sites, y="key_rate"))
    assert pm.plot(sites, kind="lines").get_ylabel() == "Key rate (bit/round)"


def test_results_with_different_names_share_the_axes(network):
    _, second = pm.plot(network, network.isel(first=[2, 0]), labels=["all", "two"], y="mu")
    assert ticks(second.xaxis) == ["C", "A", r"\$B\$"]
    assert written(second)[0, 0] == "$0.104$" and written(second)[2, 2] == "$0.108$" and (1, 1) not in written(second)


@pytest.mark.parametrize("option", [{"xlim": "0:1"}, {"ylim": "0:1"}, {"measured": {"key_rate": [1]}}])
def test_options_that_need_numbers_are_refused(network, option):
    with pytest.raises(ValueError, match=f"{min(option)} needs numbers along the axis"):
        pm.plot(network, **option)


def test_the_users_of_a_network_may_be_headed_with_capitals(rows):
    ax = pm.plot(rows([20.0, 40, 60], Alice="AAB", Bob="BCC"))
    assert (ticks(ax.xaxis), ticks(ax.yaxis)) == (["A", "B"], ["B", "C"])


@pytest.mark.parametrize(
    ("name", "value", "text"),
    [
        ("bits_per_second", 1156.8, "$1150$"),
        ("key_rate", 9.99e-7, r"$9.9{\times}10^{-7}$"),
        ("reach_km", 449.9, "$449$"),
        ("phase_error", 0.11801, "$0.119$"),
        ("misalignment", 0.07, "$7$"),
        ("mu", 0.1236, "$0.124$"),
    ],
)
def test_a_cell_claims_no_more_than_was_computed(network, name, value, text):
    values = network.key_rate.dims, np.full((3, 3), value), attrs_of(name)
    result = network.drop_vars(name, errors="ignore").assign({name: values})
    assert written(pm.plot(result, y=name))[0, 0] == text
