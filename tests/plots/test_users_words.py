"""Legends and headings say what the user typed. The results are made up, on the grid of a real request."""

import datetime

import numpy as np
import pytest

import pmqkd_jax as pm
from pmqkd_jax.inputs.call import Call
from pmqkd_jax.inputs.span import make_request
from pmqkd_jax.model.study import STUDIES
from pmqkd_jax.studies.outputs import result_of
from tests.support.made_up_results import STORED


def result(**link):
    request = make_request(Call(STUDIES["optimize"], {"distance_km": "0:300:20"} | link))
    count = request.grid.count
    return result_of(request, {"key_rate": np.linspace(1e-3, 1e-4, count), "status": np.zeros(count)}).to_xarray()


def own(name, label):
    return pm.Protocol(name, lambda link, settings: settings.x, settings=[pm.Setting("x", high=1)], label=label)


@pytest.mark.parametrize(
    ("link", "ends"),
    [
        ({"duration_s": "90min,1h,24hours,7d"}, ["$90$ min", "$1$ h", "$24$ h", "$7$ d"]),
        ({"duration_s": "12:36:12h"}, ["$12$ h", "$24$ h", "$36$ h"]),
        ({"duration_s": ["30s", "2min"]}, ["$30$ s", "$2$ min"]),
        ({"duration_s": [60, datetime.timedelta(hours=1)]}, ["$60$ s", "$3600$ s"]),
        ({"clock_hz": "625mhz,1.25ghz"}, ["625$ MHz", "1.25$ GHz"]),
        ({"dark_count": "0,2kHz"}, ["0$ kHz", "2$ kHz"]),
        ({"dead_time_ns": "50ns,10us"}, ["50$ ns", "10$ µs"]),
        ({"dark_count": "0.1%,0.2%"}, [r"0.1\%$", r"0.2\%$"]),
    ],
)
def test_a_legend_keeps_the_units(legend, link, ends):
    entries = legend(pm.plot(result(**{"clock_hz": 1e9} | link)))
    assert [entry[-len(end) :] for entry, end in zip(entries, ends, strict=True)] == ends


@pytest.mark.parametrize("ending", STORED)
def test_a_saved_result_keeps_labels_and_units_and_its_own_values(tmp_path, legend, ending):
    found = result(protocol=["pm", own("mine", "My $5 QKD")], clock_hz="1GHz", duration_s="24h,48h")
    pm.save(found, tmp_path / f"a{ending}")
    assert legend(pm.plot(tmp_path / f"a{ending}"))[-2:] == [
        r"My \$5 QKD, duration $24$ h",
        r"My \$5 QKD, duration $48$ h",
    ]
    assert found["duration_s"].values.tolist() == [86400, 172800] and found["duration_s"].attrs["units"] == "s"
    assert found["protocol"].values.tolist() == ["pm", "mine"]


def test_headings_and_several_results(legend):
    panels = pm.plot(result(misalignment="0:0.13:0.01", clock_hz=1e9, duration_s="1h,2d"))
    assert [ax.get_title() for ax in panels] == ["duration $1$ h", "duration $2$ d"]
    both = [result(clock_hz=1e9, duration_s=typed) for typed in ("30min", "24h")]
    assert legend(pm.plot(both, ratio_to="duration_s=1d")) == ["duration $30$ min", "duration $24$ h"]


def test_protocols_with_one_label_go_by_their_names(legend):
    assert legend(pm.plot(result(protocol=[own("a", "Mine"), own("b", "Mine"), own("c", "BB84")]))) == ["a", "b", "c"]
