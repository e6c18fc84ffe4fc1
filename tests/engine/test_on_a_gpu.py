"""Every kind of kernel on a real GPU, against the CPU. These tests skip where there is none."""

from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest

import pmqkd_jax as pm
from experiments.benchmark.own_starts import STARTS, with_starts
from experiments.fresh_designs import CASES, random_sets
from experiments.links import any_links
from experiments.rivals.design_search import LINK, objective_of
from pmqkd_jax.engine.devices import find_devices
from tests.support import protocol_draws
from tests.support.draws import CHOICES, lab_links
from tests.support.own_protocols import SINGLE_PHOTON, WITH_COUNTS

pytestmark = [
    pytest.mark.gpu,
    pytest.mark.skipif(not find_devices("gpu"), reason="there is no GPU"),
    pytest.mark.filterwarnings("ignore::pmqkd_jax.ModelWarning"),
]

CURVE = dict(distance_km="0:550:1", rounds=1e12)
UNEQUAL = dict(distance_a_km="0:250:10", distance_b_km="5:255:25", rounds=1e12)
PASS = dict(profile=Path(__file__).parents[2] / "docs/examples/pass.csv", clock_hz=1e8, extra_loss_db="0:20:1")
BRIGHT = dict(protocol="pm_bright", bound="discrete", signal_slices=4)
OTHERS = protocol_draws.PROTOCOLS
OPTIMA = {
    "bright": CURVE | BRIGHT,
    "bright, unequal": UNEQUAL | dict(protocol="pm_bright", intensity_error=0.01),
    "real hardware": CURVE | dict(bound="discrete", extinction_db=30, dead_time_ns=40, clock_hz=1e9),
    "pm, pinned": CURVE | dict(mu=0.1, within={"p_signal": (0.5, 0.7)}),
    "clicks": dict(protocol="efficient_bb84", distance_km="0:250:1", block_clicks=1e7),
    "drift": CURVE | dict(protocol="mode_pairing", linewidth_hz=1e3, clock_hz=625e6, pairing_interval=2000),
    "pm, pass": PASS,
    "efficient_bb84, pass": PASS | dict(protocol="efficient_bb84"),
    "own": CURVE | dict(protocol=SINGLE_PHOTON),
    "own, starts": CURVE | dict(protocol=with_starts(SINGLE_PHOTON, *STARTS)),
    "own, counts": CURVE | dict(protocol=WITH_COUNTS),
    **{name: CURVE | dict(protocol=name, rounds=[1e9, 1e12, np.inf]) for name in OTHERS},
    **{f"{name}, pinned": CURVE | dict(protocol=name, mu=0.4) for name in OTHERS},
    **{f"{name}, unequal": UNEQUAL | dict(protocol=name) for name in ("sns", "mode_pairing")},
}


def on_both(study, *unknown, **call):
    gpu, cpu = (study(*unknown, **call, device=device) for device in ("gpu", "cpu"))
    np.testing.assert_array_equal(gpu["status"], cpu["status"])
    assert (cpu["status"] == "ok").any()
    return gpu, cpu


def assert_close(gpu, cpu, names, rtol):
    for name in names:
        np.testing.assert_allclose(gpu[name], cpu[name], rtol=rtol, atol=0, err_msg=name)


@pytest.mark.parametrize("model", CHOICES)
def test_the_optima_of_random_links(model):
    gpu, cpu = on_both(pm.optimize, points=lab_links(model, 5000, seed=9), **CHOICES[model])
    assert_close(gpu, cpu, ["key_rate"], 1e-8)
    assert_close(pm.evaluate(points=gpu, device="cpu"), gpu, ["key_rate"], 1e-9)


@pytest.mark.parametrize("name", OPTIMA)
def test_the_optima_of_every_other_search(name):
    assert_close(*on_both(pm.optimize, **OPTIMA[name]), ["key_rate"], 1e-7)


def test_no_key_is_overstated_anywhere_in_the_domain():
    """At its edges, rounding may decide whether a search converges, so only converged optima are compared."""
    links = pd.concat([any_links(15_000, finite=True), any_links(5_000, finite=False, seed=1)])
    gpu, cpu = (pm.optimize(points=links, device=device) for device in ("gpu", "cpu"))
    converged = ((gpu["status"] != "not_converged") & (cpu["status"] != "not_converged")).values
    assert converged.mean() > 0.999
    assert_close(gpu.isel(point=converged), cpu.isel(point=converged), ["key_rate"], 1e-6)
    assert_close(pm.evaluate(points=gpu, device="cpu"), gpu, ["key_rate"], 1e-6)


def test_sensitivities():
    both = on_both(pm.optimize, **CURVE, sensitivity=True)
    assert_close(*both, ["sensitivity_distance_km", "sensitivity_misalignment", "sensitivity_rounds"], 1e-3)


@pytest.mark.parametrize("options", [{}, BRIGHT, {"protocol": "sns"}], ids=["pm", "pm_bright", "sns"])
def test_limits_and_solve(options):
    link = options | dict(misalignment="0.01:0.06:0.005")
    assert_close(*on_both(pm.limits, **link, rounds=1e13), ["reach_km", "plob_from_km", "plob_to_km"], 2e-6)
    assert_close(*on_both(pm.solve, "rounds", **link, target=1e-8, distance_km=[200, 350, 700]), ["rounds"], 1e-6)


@pytest.mark.parametrize("protocol", ["pm", "sns"])
def test_assurance(protocol):
    call = dict(protocol=protocol, distance_km="0:450:25", rounds=1e12, assurance=0.95)
    assert_close(*on_both(pm.optimize, **call), ["key_rate"], 1e-6)


@pytest.mark.parametrize("case", ["pm", "sns"])
def test_shared_designs(case):
    links = random_sets(10, seed=3, **CASES[case]) | CASES[case]
    own = pm.optimize(**links, device="cpu")["key_rate"].transpose(..., LINK).values
    for objective in ("mean", "worst", "relative"):
        both = on_both(pm.optimize, **links, shared=LINK, objective=objective)
        gpu, cpu = (objective_of(objective, one["key_rate"].transpose(..., LINK).values, own) for one in both)
        np.testing.assert_allclose(gpu, cpu, rtol=2e-6, atol=0)


def test_a_sweep_of_several_batches(tmp_path):
    grid = dict(distance_km=np.linspace(0, 500, 6001), misalignment=np.linspace(0.01, 0.06, 100), rounds=1e12)
    gpu, cpu = pm.sweep(tmp_path / "links.zarr", **grid, device="gpu"), pm.optimize(**grid, device="cpu")
    np.testing.assert_array_equal(gpu["status"], cpu["status"])
    assert_close(gpu, cpu, ["key_rate"], 1e-6)


def test_the_pure_layer_and_its_gradient():
    def best_rate(distance_km):
        return pm.pure.optimal_key_rate(pm.pure.Link.symmetric(distance_km, rounds=1e12))

    curve = jax.jit(jax.vmap(jax.value_and_grad(best_rate)))
    gpu, cpu = (curve(jax.device_put(np.linspace(0, 400, 9), find_devices(kind)[0])) for kind in ("gpu", "cpu"))
    assert gpu[0].device.platform == "gpu"
    np.testing.assert_allclose(gpu[0], cpu[0], rtol=1e-8, atol=0)
    np.testing.assert_allclose(gpu[1], cpu[1], rtol=1e-4, atol=0)


def test_the_command_that_checks_the_devices(command):
    status, output, _ = command("devices --check")
    assert status == 0 and "| gpu 0 " in output and "All checks passed." in output
