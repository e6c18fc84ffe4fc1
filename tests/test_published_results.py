"""What results/ and docs/validation.md publish is what the package computes today."""

import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import pmqkd_jax as pm
from experiments import plob_map, validation
from experiments.protocols import COMMON
from pmqkd_jax.protocols.register import CHOICES, PARAMETERS

ROOT = Path(__file__).parents[1]
RESULTS = ROOT / "results"
CURVES = [
    "asymptotic",
    "asymptotic_bb84",
    "asymptotic_mdi",
    "bound_chernoff",
    "bound_joint",
    "finite_size",
    "intensity_error_chernoff",
    "intensity_error_discrete",
    "optimal_settings",
    "slices_compensated",
    "slices_locked",
    "unequal_arms",
    "unequal_arms_padded",
]
LIMITS = ["asymptotic_limits", "finite_size_limits"]
COMPARISONS = ["protocols", "winners", "station_200_km", "station_350_km"]


def read(name):
    return pd.read_csv(RESULTS / f"{name}.csv")


def sample(table, count=40):
    return table.sample(min(count, len(table)), random_state=1).reset_index(drop=True)


def inputs(table):
    return table[[name for name in table if name in PARAMETERS or name in CHOICES]]


def assert_same(found, stored, names, rtol):
    assert list(found["status"].values) == list(stored["status"])
    for name in names:
        np.testing.assert_allclose(found[name], stored[name], rtol=rtol, atol=0, err_msg=name)


def test_every_csv_is_checked_here():
    checked = {f"{name}.csv" for name in [*CURVES, *LIMITS, *COMPARISONS, "plob_map", "validation"]}
    assert {path.relative_to(RESULTS).as_posix() for path in RESULTS.rglob("*.csv")} == checked


@pytest.mark.parametrize("name", [*CURVES, *LIMITS, *COMPARISONS, "plob_map"])
def test_a_result_is_small_and_opens(name):
    path = RESULTS / f"{name}.csv"
    assert path.stat().st_size < 150_000
    assert pm.load(path)["status"].size == len(read(name))


@pytest.mark.parametrize("name", [*CURVES, "plob_map", pytest.param("protocols", marks=pytest.mark.slow)])
@pytest.mark.filterwarnings("ignore:points. not used in the rows")  # a result shows each parameter in every row
def test_the_rates_are_todays_optima(name):
    stored = sample(read(name))
    assert (stored["key_rate"] > 0).any()
    assert_same(
        pm.optimize(points=inputs(stored), per_sender=name == "protocols"), stored, ["key_rate", "plob"], rtol=1e-6
    )


@pytest.mark.parametrize("name", [*CURVES, *(pytest.param(name, marks=pytest.mark.slow) for name in COMPARISONS)])
def test_the_stored_settings_give_the_stored_rates(name):
    # The optimum is flat, so its settings differ between machines. What they achieve does not.
    stored = sample(read(name).query("status == 'ok'"))
    assert_same(pm.evaluate(points=stored), stored, ["key_rate", "phase_error", "gain", "qber"], rtol=1e-6)


@pytest.mark.parametrize("name", LIMITS)
def test_the_crossings_and_reaches_are_todays(name):
    stored = read(name)
    # Each of two searches for a distance ends within 1e-6 of it.
    assert_same(pm.limits(points=inputs(stored)), stored, ["reach_km", "plob_from_km", "plob_to_km"], rtol=2e-6)


@pytest.mark.slow
def test_the_winners_are_todays():
    stored = sample(read("winners"))
    found = pm.optimize(points=stored[["distance_km", "misalignment", "rounds"]], best="protocol", **COMMON)
    assert_same(found, stored, ["key_rate"], rtol=1e-6)
    assert found["protocol"].values.tolist() == stored["protocol"].fillna("").tolist()


def test_the_map_holds_the_best_distance_of_each_link():
    stored = sample(read("plob_map"), 20)
    links = {name: xr.DataArray(stored[name].to_numpy(), dims="link") for name in ("misalignment", "rounds")}
    curves = pm.optimize(distance_km=plob_map.DISTANCES, **links)
    best = (curves["key_rate"] / curves["plob"]).max("distance_km")
    np.testing.assert_allclose(best, stored["key_rate"] / stored["plob"], rtol=1e-6, atol=0)


def test_the_comparisons_with_publications_are_todays():
    stored, found = read("validation"), validation.comparisons()
    for name in ("quantity", "unit", "stated"):
        assert list(found[name]) == list(stored[name])
    rates = stored["unit"] == "bit/round"
    np.testing.assert_allclose(found["ours"][rates], stored["ours"][rates], rtol=1e-6, atol=0)
    # The rest are roots of a search, and one optimised intensity. The page shows at most four digits.
    np.testing.assert_allclose(found["ours"], stored["ours"], rtol=1e-4, atol=0)
    np.testing.assert_allclose(stored["difference"], stored["ours"] - stored["stated"], rtol=1e-9, atol=0)
    np.testing.assert_allclose(
        stored["relative_difference"], stored["difference"] / stored["stated"], rtol=1e-9, atol=0
    )


def test_the_validation_page_shows_the_stored_comparisons():
    page = (ROOT / "docs" / "validation.md").read_text(encoding="utf-8")
    tables = re.findall(r"^\| quantity \| unit \| stated \|.*\n.*\n((?:\|.*\n)+)", page, flags=re.MULTILINE)
    shown, stored = "".join(tables).splitlines(), validation.page_rows(read("validation"))
    assert shown[:3] == stored[:3]  # the paper's three crossings
    assert set(shown) <= set(stored)


def test_the_other_publications_are_met_as_closely_as_the_validation_page_says():
    differences = read("validation").set_index("quantity")["relative_difference"].abs()
    slide, bb84 = (differences[differences.index.str.startswith(source)] for source in ("tutorial:", "BB84:"))
    assert len(slide) == 5 and slide.max() < 0.03
    assert len(bb84) == 2 and bb84.max() < 0.002
