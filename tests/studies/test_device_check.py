"""`pmqkd devices --check` and the batch size. A second view of the CPU stands in for a GPU."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import minimize_scalar

import pmqkd_jax as pm
from pmqkd_jax.engine.devices import BATCH_VARIABLE, choose_hardware, gpu_hardware
from pmqkd_jax.protocols.register import PROTOCOLS
from pmqkd_jax.studies import device_check
from pmqkd_jax.studies.device_check import REFERENCES, Timing
from pmqkd_jax.sweeps.executor import Executor
from tests.support import mp_model

DATA = Path(__file__).parents[1] / "data"


@pytest.fixture(autouse=True)
def default_batch_size(monkeypatch):
    monkeypatch.setenv(BATCH_VARIABLE, "")  # and restored afterwards, as the flag sets it


@pytest.fixture
def only_bb84(monkeypatch):
    monkeypatch.setattr(device_check, "REFERENCES", [one for one in REFERENCES if one.protocol == "bb84"])
    monkeypatch.setattr(device_check, "timings", lambda hardware: [Timing(hardware.batch, 1000, 0.5, 0.0)])


def test_the_references_are_independent_optima_of_every_protocol():
    assert {one.protocol for one in REFERENCES} == PROTOCOLS.keys()
    tables = pd.concat(pd.read_csv(DATA / f"{name}.csv") for name in ("optima", "bright", "protocols"))
    for one in REFERENCES:
        if "rounds" in one.link:
            assert np.isclose(tables["key_rate"], one.key_rate, rtol=1e-9, atol=0).sum() == 1
            continue
        link = one.link | dict.fromkeys(("distance_a_km", "distance_b_km"), one.link["distance_km"] / 2)

        def cost(mu, link=link):
            return -float(mp_model.rate(link | {"mu": mu, "extra_loss_db": 0}, link["protocol"])["key_rate"])

        best = minimize_scalar(cost, bounds=(0.01, 1), method="bounded", options={"xatol": 1e-8})
        assert one.key_rate == pytest.approx(-best.fun, rel=1e-9, abs=0)


@pytest.mark.slow
def test_this_machine_passes(command):
    status, output, errors = command("devices --check")
    assert (status, errors) == (0, "") and output.endswith("All checks passed.\n")
    assert output.count("| ok ") >= len(PROTOCOLS) and output.count("(used)") == 1


@pytest.mark.parametrize(
    ("spoil", "passed"),
    [
        (lambda rates, statuses: (rates * (1 + 1e-12), statuses), True),
        (lambda rates, statuses: (rates * (1 + 1e-7), statuses), False),
        (lambda rates, statuses: (np.where(rates > 0, rates, 1e-300), statuses), False),
        (lambda rates, statuses: (np.append(rates[:-1], np.nan), statuses), False),
        (lambda rates, statuses: (rates, statuses[::-1]), False),
    ],
)
def test_a_device_that_differs_from_the_cpu_fails(only_bb84, monkeypatch, spoil, passed):
    cpu, other, optimised = choose_hardware("cpu"), choose_hardware("cpu"), device_check._optimised
    monkeypatch.setattr(
        device_check,
        "_optimised",
        lambda one, link: spoil(*optimised(one, link)) if one is other else optimised(one, link),
    )
    assert [(row.device, row.passed) for row in device_check.agreements(cpu, {"gpu 0": other})] == [
        ("cpu", True),
        ("gpu 0", passed),
    ]


def test_a_device_that_cannot_compute_is_a_row_with_its_error(only_bb84, monkeypatch):
    cpu, optimised = choose_hardware("cpu"), device_check._optimised

    def failing(hardware, link):
        if hardware is not cpu:
            raise RuntimeError("RESOURCE_EXHAUSTED: out of memory\nwith details")
        return optimised(hardware, link)

    monkeypatch.setattr(device_check, "_optimised", failing)
    _, row = device_check.agreements(cpu, {"gpu 0": choose_hardware("cpu")})
    assert not row.passed and row.error == "RuntimeError: RESOURCE_EXHAUSTED: out of memory"


def test_a_missed_reference_is_a_failure_of_the_command(only_bb84, command):
    assert command("devices --check")[0] == 0
    device_check.REFERENCES[0] = device_check.REFERENCES[0]._replace(key_rate=1e-4)
    status, output, _ = command("devices --check")
    assert status == 1 and "FAILED: rates differ" in output and "2,000" in output


def test_the_batch_size_can_be_set_and_changes_no_result(command):
    usual = pm.optimize(protocol="bb84", distance_km="0:300:3")
    assert command("optimize --protocol bb84 --distance-km 0:300:3 --batch-size 24 -o out.nc")[0] == 0
    cpu = choose_hardware("cpu")
    assert (cpu.batch, gpu_hardware(cpu.devices).batch, gpu_hardware(cpu.devices).lanes) == (24, 24, 3)
    np.testing.assert_allclose(pm.load("out.nc")["key_rate"], usual["key_rate"], rtol=1e-12, atol=0)


@pytest.mark.parametrize("size", ["0", "-8", "2.5", "1e9", "many", "inf", "nan"])
def test_a_bad_batch_size_is_refused(command, monkeypatch, size):
    status, _, errors = command(f"optimize --distance-km 10 --batch-size {size}")
    assert status == 2 and "batch size" in errors
    monkeypatch.setenv(BATCH_VARIABLE, size)
    with pytest.raises(ValueError, match=BATCH_VARIABLE):
        pm.optimize(distance_km=10)


def test_a_timed_run_that_misses_the_reference_is_a_failure_too(only_bb84, command, monkeypatch):
    monkeypatch.setattr(device_check, "timings", lambda hardware: [Timing(hardware.batch, 1000, 0.5, 1e-5)])
    assert command("devices --check")[0] == 1


def test_a_batch_size_that_cannot_reach_the_workers_brings_a_warning(monkeypatch):
    monkeypatch.setenv(BATCH_VARIABLE, "64")
    with pytest.warns(pm.ModelWarning, match="does not reach a scheduler's workers"):
        Executor(None, object(), None, "cpu", None)
