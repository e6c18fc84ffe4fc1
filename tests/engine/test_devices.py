import os
import subprocess
import sys

import pytest
import xarray as xr

import pmqkd_jax as pm
from pmqkd_jax.engine.devices import find_devices

HAS_GPU = bool(find_devices("gpu"))

ON_FOUR_DEVICES = """
import dataclasses, sys, jax, pmqkd_jax as pm
from jax import export
from pmqkd_jax.engine import batches, compilation, devices, kernels
from pmqkd_jax.protocols.planner import solver_for
from pmqkd_jax.model.protocol import Choices
from pmqkd_jax.protocols.pm import PM

equal_arms = lambda formula: dataclasses.replace(solver_for(Choices.of(PM, {}), formula), equal_arms=True)
hardware = devices.choose_hardware("cpu")
assert len(hardware.devices) == 4
for count in sys.argv[2:]:
    pm.save(pm.optimize(distance_km=f"log:1:600:{count}", rounds=1e12, device="cpu"), f"{sys.argv[1]}/{count}.nc")
engine = batches.Engine(hardware)
traces = compilation.enable_cache().glob("*.trace")
assert any(export.deserialize(bytearray(path.read_bytes()[32:])).nr_devices == 4 for path in traces)
program = engine.prepare(engine.kernel("search", equal_arms(PM.formulas[0]))).result().as_text()
assert "num_partitions=4" in program
assert not any(word in program for word in ("all-reduce", "all-gather", "all-to-all", "collective-"))
asymptotic = equal_arms(Choices.of(PM, {}).formula(False))
function, shapes = compilation.jitted(kernels.Kernel("search", asymptotic, 512, 64), hardware.devices)
assert export.export(function, platforms=["cuda"])(*shapes).nr_devices == 4
"""


@pytest.mark.slow
def test_four_devices_give_what_one_gives_and_exchange_nothing(tmp_path):
    counts = ["3", "1001", "70003"]  # fewer than the devices, not a multiple of four, and more than one batch
    environment = os.environ | {"JAX_NUM_CPU_DEVICES": "4"}
    subprocess.run([sys.executable, "-c", ON_FOUR_DEVICES, tmp_path, *counts], env=environment, check=True)
    for count in counts:
        alone = pm.optimize(distance_km=f"log:1:600:{count}", rounds=1e12, device="cpu")
        xr.testing.assert_equal(pm.load(tmp_path / f"{count}.nc"), alone)


@pytest.mark.skipif(HAS_GPU, reason="there is a GPU")
def test_asking_for_a_gpu_where_there_is_none_is_an_error(command):
    status, output, errors = command("optimize --distance-km 100 --device gpu")
    assert (status, output) == (2, "")
    assert "finds no GPU" in errors
    status, output, _ = command("devices")
    assert status == 0 and "gpu: none found" in output and "auto uses: cpu" in output


def test_float64_is_on_whichever_of_jax_and_the_package_is_imported_first():
    environment = {name: value for name, value in os.environ.items() if name != "JAX_ENABLE_X64"}
    for imports in ("jax, pmqkd_jax", "pmqkd_jax, jax"):
        program = f"import {imports}; print(jax.numpy.ones(1).dtype)"
        assert subprocess.check_output([sys.executable, "-c", program], env=environment, text=True) == "float64\n"
