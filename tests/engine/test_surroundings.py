"""Other people's environments, flags and processes: each works, or gets one line that names the cause."""

import importlib.util
import os
import subprocess
import sys

import jax
import numpy as np
import pytest

import pmqkd_jax as pm

LINK = ["optimize", "--distance-km", "100", "--protocol", "bb84"]
HAS_PLUGIN = any(importlib.util.find_spec(f"jax_cuda{version}_plugin") for version in (12, 13))
FAILING_PLUGIN = """
from jax.extend.backend import register_backend_factory
def start():
    raise RuntimeError("the driver is\\ntoo old")
register_backend_factory("rocm", start, priority=500, fail_quietly={quietly})
"""


def python(program, *arguments, folder=None, **variables):
    line = [sys.executable, "-c", program, *arguments]
    return subprocess.run(
        line, cwd=folder, env=os.environ | variables, capture_output=True, encoding="cp1252", timeout=300
    )


def pmqkd(*arguments, first="", **options):
    return python(f"{first}\nfrom pmqkd_jax.cli.main import main\nmain()", *arguments, **options)


@pytest.mark.slow
@pytest.mark.parametrize("backend", ["module://matplotlib_inline.backend_inline", "ipympl_of_another_environment"])
def test_a_figure_is_written_under_another_environments_backend_and_a_name_on_a_narrow_code_page(tmp_path, backend):
    (tmp_path / "links.csv").write_text("name,misalignment\nŁódź,0.02\n", encoding="utf-8")
    flags = ["--points", "links.csv", "--plot", "a.png"]
    done = pmqkd(*LINK, *flags, folder=tmp_path, MPLBACKEND=backend, PYTHONIOENCODING="cp1252")
    assert (done.returncode, done.stderr) == (0, "")
    assert r"\u0141ód\u017a" in done.stdout and (tmp_path / "a.png").stat().st_size


@pytest.mark.skipif(jax.default_backend() != "cpu", reason="there is a GPU")
@pytest.mark.parametrize(
    ("options", "reason"),
    [
        ({"first": FAILING_PLUGIN.format(quietly=False)}, "the driver is too old"),
        ({"first": FAILING_PLUGIN.format(quietly=True)}, "the driver is too old"),
        ({"JAX_PLATFORMS": "cuda"}, "cuda"),
        ({"JAX_PLATFORM_NAME": "gpu"}, "gpu"),
        pytest.param({}, "driver 580", marks=pytest.mark.skipif(not HAS_PLUGIN, reason="JAX has no CUDA plug-in")),
    ],
    ids=["a plug-in that fails", "one that fails quietly", "JAX_PLATFORMS", "JAX_PLATFORM_NAME", "the real plug-in"],
)
def test_a_gpu_that_does_not_start_stops_only_those_who_ask_for_it(options, reason):
    program = "from pmqkd_jax.cli.main import run\n"
    program += f"print(*(run([*{LINK}, '--device', device]) for device in ('cpu', 'auto', 'gpu')))"
    options = dict(options)
    done = python(options.pop("first", "") + program, **options)
    warning, error = done.stderr.splitlines()
    assert done.stdout.endswith("\n0 0 2\n")
    assert warning.startswith("warning: computing on the CPU") and reason in warning and reason in error


@pytest.mark.slow
def test_the_checks_that_users_turn_on_for_their_own_code_do_not_stop_ours():
    program = """
import pmqkd_jax as pm
found = pm.optimize(distance_km=[100, 900], protocol="bb84", sensitivity=True)
counts = pm.simulate(distance_km=100, rounds=1e10, mu=0.1, nu=0.03, p_signal=0.8, p_weak=0.15, groups=1, seed=0)
pure = pm.pure.key_rate(pm.pure.Link.symmetric(100.0), pm.pure.Settings(found.mu[0].item()), protocol="bb84")
agrees = abs(pure / found.key_rate[0].item() - 1) < 1e-12
print(*found.status.values, pm.analyze(counts, mu=0.1, nu=0.03).status, agrees)
"""
    done = python(program, JAX_DEBUG_NANS="1", JAX_DEBUG_INFS="1", JAX_NUMPY_RANK_PROMOTION="raise")
    assert (done.stdout, done.stderr) == ("ok no_key ok True\n", "")


@pytest.mark.slow
def test_a_users_mesh_and_float64_for_one_thread_alone_do_not_stop_ours():
    program = """
import jax, pmqkd_jax as pm
jax.config.update("jax_enable_x64", False)
with jax.enable_x64(True), jax.set_mesh(jax.make_mesh((1,), ("mine",))):
    found = pm.optimize(distance_km="100:200:0.01", protocol="bb84").key_rate[0].item()
    counts = pm.simulate(distance_km=100, rounds=1e10, mu=0.1, nu=0.03, p_signal=0.8, p_weak=0.15, groups=1, seed=0)
    print(found, pm.analyze(counts, mu=0.1, nu=0.03).status)
"""
    done, expected = python(program), pm.optimize(distance_km="100:200:0.01", protocol="bb84")["key_rate"][0].item()
    assert (done.stdout, done.stderr) == (f"{expected} ok\n", "")


def test_a_remote_cache_never_becomes_a_local_folder(tmp_path, command):
    (folder := tmp_path / "work").mkdir()
    places = {"JAX_COMPILATION_CACHE_DIR": "memory://bucket/jax", "XDG_CACHE_HOME": str(tmp_path)}
    done = pmqkd("evaluate", *LINK[1:], "--mu", "0.1", folder=folder, PMQKD_CACHE_DIR="", **places)
    assert (done.returncode, done.stderr, list(folder.iterdir())) == (0, "", [])
    status, _, errors = command("optimize --distance-km 1 --cache-dir memory://bucket/jax")
    assert status == 2 and "must be a local folder" in errors


def test_without_float64_nothing_is_computed():
    link, pure = pm.pure.Link.symmetric(300.0), pm.pure
    calls = [
        lambda: pure.key_rate(link, pure.Settings(0.1)),
        lambda: pure.optimal_key_rate(link),
        lambda: pure.plob(link),
        lambda: pure.expected_upper(5, 20),
        lambda: pure.binary_entropy(0.1),
        lambda: pm.optimize(distance_km=1),
    ]
    for call in calls:
        with jax.enable_x64(False), pytest.raises(RuntimeError, match="need float64"):
            call()


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="forks")
def test_a_pool_works_if_it_is_forked_before_the_first_call_and_is_told_why_not_after_it():
    program = """
import multiprocessing, pmqkd_jax as pm
def rate(distance_km):
    return pm.optimize(distance_km=distance_km, protocol="bb84").key_rate.item()
for _ in range(2):
    with multiprocessing.get_context("fork").Pool(1) as pool:
        try:
            print(pool.map_async(rate, [100]).get(120)[0], end=" ")
        except RuntimeError as error:
            print(error)
    rate(1)
"""
    before, after = python(program).stdout.split(" ", 1)
    np.testing.assert_equal(float(before), pm.optimize(distance_km=100, protocol="bb84")["key_rate"].item())
    assert "forked after JAX had started" in after and "spawn" in after
