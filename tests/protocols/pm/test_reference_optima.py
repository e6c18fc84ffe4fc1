"""300 optima from an independent brute-force search, three in ten of them just inside the reach."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import pmqkd_jax as pm
from tests.support import mp_model
from tests.support.draws import SETTINGS

pytestmark = pytest.mark.filterwarnings("ignore:discreteness passes")

TABLE = pd.read_csv(Path(__file__).parents[2] / "data" / "optima.csv")


@pytest.fixture(scope="module", params=["asymptotic", "chernoff", "joint"])
def case(request):
    rows = TABLE[TABLE["analysis"] == request.param]
    bound = "joint" if request.param == "joint" else "chernoff"
    return rows, pm.optimize(points=rows[list(pm.pure.Link._fields)], bound=bound)


def test_every_row_is_reached(case):
    rows, found = case
    assert len(rows) == 100
    assert list(found["status"].values) == ["ok" if rate > 0 else "no_key" for rate in rows["key_rate"]]
    np.testing.assert_allclose(found["key_rate"], rows["key_rate"], rtol=1e-6, atol=0)
    np.testing.assert_array_equal(found["groups"], rows["groups"])


def test_evaluate_returns_the_reported_rate(case):
    _, found = case
    again = pm.evaluate(points=found)
    np.testing.assert_array_equal(again["key_rate"], found["key_rate"])
    np.testing.assert_array_equal(again["status"], found["status"])


def test_the_reported_settings_really_earn_the_reported_rate(case):
    rows, found = case
    model = rows["analysis"].iloc[0].replace("asymptotic", "even")
    for row in found.to_dataframe().query("status == 'ok'").to_dict("records"):
        exact = mp_model.rate({name: row[name] for name in (*pm.pure.Link._fields, *SETTINGS)}, model)
        np.testing.assert_allclose(row["key_rate"], float(exact["key_rate"]), rtol=1e-9, atol=0)


def test_points_without_key_have_no_settings(case):
    _, found = case
    without = found.isel(point=found["status"].values == "no_key")
    assert without.sizes["point"] > 0
    assert all(without[name].isnull().all() for name in SETTINGS)
