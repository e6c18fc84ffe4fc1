"""All the measurements here are invented."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import pmqkd_jax as pm
from pmqkd_jax.model.messages import InputError, ModelWarning


def marks(ax, label="measured"):
    (line,) = (line for line in ax.lines if line.get_label() == label)
    return line.get_xydata()


def test_a_file_is_converted_drawn_with_its_bars_and_kept_in_view(made_up, legend, tmp_path):
    path = tmp_path / "invented.csv"
    path.write_text("Name;Loss (dB);Secret key rate (kbit/s);Key rate error\n$5 lab$;20;80,5;0,5\nfield;120;2e-5;\n")
    ax = pm.plot(made_up(clock_hz=1e9, attenuation_db_per_km=0.2), measured=path)
    assert legend(ax)[2:] == [r"\$5 lab\$", "field"]
    assert_allclose(marks(ax, legend(ax)[2]), [[100, 8.05e-5]], rtol=1e-12, atol=0)
    assert_allclose(ax.collections[0].get_segments()[0][:, 1], [8e-5, 8.1e-5], rtol=1e-12, atol=0)
    assert ax.get_xlim()[1] > 600
    assert ax.get_ylim()[0] < 2e-11


def test_a_data_frame_is_converted_by_its_own_clock(made_up):
    result = made_up(clock_hz=1e9)
    table = pd.DataFrame({"distance_km": [1.234, 200], "Key rate": [1e-3, 1e-5], "Clock (MHz)": [1, 100]})
    ax = pm.plot(result.assign(bits_per_second=result.key_rate * 1e9), y="bits_per_second", measured=table)
    assert_allclose(marks(ax), [[1.234, 1e3], [200, 1e3]], rtol=1e-12, atol=0)


def test_what_is_not_drawn_is_named(made_up, legend):
    table = {"distance_km": [1, 2, 3], "key_rate": [1e-3, None, 0], "qber": 0.02, "note": "a"}
    with pytest.warns(ModelWarning) as caught:
        ax = pm.plot(made_up(), measured=table)
    assert ["'qber'" in str(caught[0].message), "1 row not drawn" in str(caught[1].message)] == [True, True]
    assert legend(ax)[2:] == ["measured", "measured: 0"]


def test_points_lie_on_maps_and_on_the_panel_of_their_setting(made_up):
    ax = pm.plot(made_up(rounds=np.logspace(8, 16, 17)), measured={"distance_km": 50, "rounds": 1e10, "key_rate": 1e-3})
    assert_array_equal(marks(ax), [[50, 1e10]])
    assert_array_equal(ax.collections[-1].get_facecolor()[0], ax.collections[0].to_rgba(1e-3))
    first, second = pm.plot(made_up(), kind="settings", measured={"distance_km": 50, "mu": 0.3})
    assert_array_equal(marks(first), [[50, 0.3]])
    assert (first.get_ylim()[1] > 0.3, len(second.lines)) == (True, 1)


@pytest.mark.parametrize(
    ("links", "table", "message"),
    [
        ({}, {"distance_km": 1, "Key rate (bit/s)": 5}, "one clock_hz, but there is none"),
        ({"clock_hz": [1e8, 1e9]}, {"distance_km": 1, "SKR (bps)": 5}, "more than one"),
        ({}, {"Loss (dB)": 1, "key_rate": 0.1}, "one attenuation_db_per_km"),
        ({}, {"Distance": 1, "key_rate": 0.1}, "has no unit"),
        ({}, {"distance_km": 1, "Key rate": 500}, r"Key rate \(bit/s\)"),
        ({}, {"distance_km": 1, "key_rate": 0.1, "error": -1}, "must not be negative"),
        ({}, {"distance_km": 1, "key_rate": 0.1, "error": np.inf}, "inf is no error bar"),
        ({}, {"distance_km": 1, "mu": 0.1}, "no column for key_rate"),
        ({}, {"distance_km": [1, 2], "key_rate": [0.1]}, "differ in length"),
        ({}, {"name": ["a", "Total"], "distance_km": 1, "key_rate": 0.1}, "adds up other rows"),
        ({}, [1, 2], "must be a path"),
    ],
)
def test_a_table_that_cannot_be_placed_is_refused(made_up, links, table, message):
    with pytest.raises(InputError, match=message):
        pm.plot(made_up(**links), measured=table)
