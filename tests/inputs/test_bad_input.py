"""Bad input is a ValueError that names the parameter, the value, and the valid range or the likely slip."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import pmqkd_jax as pm

FINITE = {"rounds": 1e12, "mu": 0.08, "nu": 0.03, "p_signal": 0.8, "p_weak": 0.15, "groups": 3}


def refused(study, arguments, words):
    with pytest.raises(ValueError) as caught:
        study(**arguments)
    for word in words:
        assert word in str(caught.value)


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ({"detector_efficiency": 20}, ["detector_efficiency = 20", "(0, 1]", "20%"]),
        ({"dark_count": 100}, ["dark_count = 100", "[0, 0.5)", "Hz"]),
        ({"misalignment": [0.01, 3]}, ["misalignment = 3", "[0, 0.5]", "3%"]),
        ({"ec_efficiency": 0.95}, ["ec_efficiency = 0.95", "Shannon"]),
        ({"phase_slices": 15}, ["phase_slices = 15", "even"]),
        ({"rounds": 0}, ["rounds = 0", "[1, inf]"]),
        ({"epsilon": 0}, ["epsilon = 0", "1e-100"]),
        ({"distance_km": np.nan}, ["distance_km = nan"]),
        ({"distance_km": np.inf}, ["distance_km = inf"]),
        ({"distance_km": []}, ["distance_km is empty"]),
        ({"distance_km": True}, ["distance_km must be a number"]),
        ({"distance_km": [1, "far"]}, ["distance_km: cannot read 'far'"]),
        ({"distance_km": [[1, 2], [3, 4]]}, ["2 dimensions", "DataArray"]),
        ({"distance_km": "0:500:0"}, ["step of zero"]),
        ({"distance_km": "500:0:1"}, ["is empty"]),
        ({"dark_count": "1e-10:1e-6:41"}, ["step larger than its range", "log:"]),
        ({"distance_km": "1,000"}, ["a comma separates values"]),
        ({"distance_km": np.ma.masked_equal([1, 2], 2)}, ["distance_km = nan"]),
        ({"distance_km": xr.DataArray([5000], dims="x", attrs={"units": "mi"})}, ["is in km or m"]),
        ({"distance_km": "0:500"}, ["start:stop:step"]),
        ({"distance_km": "3%"}, ["no percentage"]),
        ({"dark_count": "log:0:1e-6:5"}, ["above 0"]),
        ({"distance_km": None}, ["no distance is given"]),
        ({"distance_a_km": 5}, ["either distance_km"]),
        ({"distance_km": None, "distance_a_km": 5}, ["distance_a_km is given alone"]),
        ({"misalignement": 0.03}, ["'misalignement'", "did you mean 'misalignment'"]),
        ({"bound": "chernof"}, ["did you mean 'chernoff'"]),
        ({"bound": ["joint", "joint"]}, ["each once"]),
        ({"device": "tpu"}, ["unknown device 'tpu'"]),
        ({"mu": 1.5}, ["mu = 1.5", "(0, 1]"]),
        ({"mu": np.nan}, ["mu = nan"]),
        ({"rounds": 1e12, "mu": 0.02, "nu": 0.08}, ["nu = 0.08", "mu = 0.02", "swapped"]),
        ({"rounds": 1e12, "mu": 0.02, "within": {"nu": (0.03, 0.1)}}, ["nu = 0.03", "mu = 0.02"]),
        ({"rounds": 1e12, "p_signal": 0.9, "p_weak": 0.1}, ["add up to 1"]),
        ({"rounds": 1e12, "p_signal": 0.5, "p_weak": 0.1, "p_vacuum": 0.1}, ["only 0.7"]),
        ({"groups": 5, "phase_slices": [8, 6]}, ["groups = 5", "phase_slices = 8", "[1, 4]"]),
        ({"within": {"mu": (0.2, 0.1)}}, ["the lower first"]),
        ({"within": {"mu": (-1, 0.1)}}, ["mu = -1"]),
        ({"within": {"mew": (0.1, 0.2)}}, ["Known: mu, nu"]),
        ({"within": {"mu": (0.1, 0.2)}, "mu": 0.15}, ["both pinned and confined"]),
        ({"protocol": "bb84", "rounds": 1e12}, ["rounds = 1e+12", "asymptotic"]),
        (
            {"protocol": "mdi", "distance_km": None, "distance_a_km": 5, "distance_b_km": 9},
            ["mdi needs equal arms"],
        ),
        ({"distance_km": range(10**30)}, ["1e30 points", "20,000,000"]),
        ({"distance_km": "0:1e6:1e-6"}, ["1,000,000,000,001 points", "20,000,000", "sweep"]),
        ({"distance_km": range(10**4), "rounds": "log:1e9:1e15:10000"}, ["100,000,000 points"]),
        (
            {"distance_km": xr.DataArray([1, 2], dims="x"), "rounds": xr.DataArray([1, 2, 3], dims="x")},
            ["paired"],
        ),
        ({"dark_count": xr.DataArray([0, 0], coords={"distance_km": [1, 2]})}, ["dimension 'distance_km'"]),
        (
            {"distance_km": None, "points": pd.DataFrame({"distance_km": [1, np.nan]})},
            ["row", "distance_km", "empty"],
        ),
        ({"points": pd.DataFrame({"rounds": [9, 9], "bound": ["joint", "chernof"]})}, ["row 2", "chernoff"]),
        (
            {"points": pd.DataFrame({"rounds": [9, 9], "mu": [0.1, 0.1], "nu": [0.2, 0.3]})},
            ["row", "nu = 0.2"],
        ),
    ],
    ids=lambda value: str(value)[:50],
)
def test_optimize_refuses(arguments, words):
    refused(pm.optimize, {"distance_km": 100} | arguments, words)


@pytest.mark.parametrize(
    ("arguments", "missing"),
    [
        ({}, "mu"),
        ({"mu": np.nan}, "mu"),
        ({"points": pd.DataFrame({"mu": [0.1, np.nan], "groups": [1, np.nan]})}, "mu"),
        ({"mu": 0.1}, "groups"),
        (FINITE | {"nu": None}, "nu where rounds is finite"),
        (FINITE | {"p_weak": None}, "p_weak"),
        (FINITE | {"bound": "joint"}, "tilt"),
        (
            FINITE | {"distance_km": None, "distance_a_km": 5, "distance_b_km": 9},
            "alice_share on unequal arms",
        ),
    ],
)
def test_evaluate_names_the_setting_that_it_lacks(arguments, missing):
    refused(pm.evaluate, {"distance_km": 100} | arguments, [f"evaluate needs {missing}"])


def test_limits_and_solve_refuse_what_they_are_to_find():
    refused(pm.limits, {"distance_km": 100}, ["distance_km cannot be given"])
    refused(pm.limits, {"distance_a_km": 100, "distance_b_km": 90}, ["distance_a_km cannot be given"])
    solve = {"parameter": "rounds", "target": 1e-7, "distance_km": 100}
    refused(pm.solve, solve | {"rounds": 1e12}, ["rounds cannot be given"])
    refused(pm.solve, solve | {"parameter": "round"}, ["did you mean 'rounds'"])
    refused(pm.solve, solve | {"target": -1}, ["target = -1"])
    refused(pm.solve, solve | {"protocol": "bb84"}, ["asymptotic"])
