"""What is compiled and when, the cache on disk, and the way to a GPU."""

import os
import subprocess
import sys
import warnings
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import jax
import numpy as np
import pytest

import pmqkd_jax as pm
from pmqkd_jax.engine import compilation, process
from pmqkd_jax.engine.cache import enable_cache


def test_new_values_and_new_sizes_of_a_small_grid_neither_trace_nor_compile():
    events = []

    def listen(event, duration, **details):
        events.append(event)

    pm.optimize(distance_km=100, rounds=[1e12, np.inf])
    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        pm.optimize(
            distance_km=range(0, 600, 2),
            misalignment=[0.01, 0.03, 0.05],
            rounds=[3e11, np.inf],
            phase_slices=[16, 64],
        )
        pm.limits(rounds=1e13, dark_count=1e-7)
        assert events == []
        jax.jit(lambda x: x + 1)(1.0)
        assert any("compile" in event for event in events)  # so the listener would have heard
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)


def test_a_large_job_gets_optimised_code_and_the_same_optima(monkeypatch):
    efforts, compile_lowered = [], compilation.compile_lowered

    def noting(lowered, platform, effort):
        efforts.append(effort)
        return compile_lowered(lowered, platform, effort)

    monkeypatch.setattr(compilation, "compile_lowered", noting)
    monkeypatch.setattr(compilation, "_compiled", {})
    distances = np.linspace(0, 500, 5000)
    small = pm.optimize(distance_km=distances[::10], rounds=1e12, device="cpu")
    assert efforts == ["least"] * 3
    large = pm.optimize(distance_km=distances, rounds=1e12, device="cpu").isel(distance_km=slice(None, None, 10))
    assert sorted(efforts[3:]) == ["full", "some", "some"]
    np.testing.assert_array_equal(small["status"], large["status"])
    np.testing.assert_allclose(small["key_rate"], large["key_rate"], rtol=1e-9, atol=0)


def test_no_warning_about_the_cache_matches_both_filters():
    """Filters are set while other threads compile, so their order must not matter."""
    start = "Error reading persistent compilation cache entry for 'jit_"
    with warnings.catch_warnings():
        warnings.resetwarnings()
        enable_cache()
        for name, action in (("pmqkd_search_0", "error"), ("another", "ignore")):
            assert [one[0] for one in warnings.filters if one[1] and one[1].match(start + name)] == [action]


# JAX stores only what takes 50 ms to compile, so these kernels must not be the smallest.
PROGRAM = """
import jax, pmqkd_jax as pm
events = []
jax.monitoring.register_event_listener(lambda event, **details: events.append(event))
print(pm.optimize(distance_km=80, protocol="sns")["key_rate"].item(), sum(e.endswith("cache_hits") for e in events))
"""


def run_with(**variables):
    environment = {name: value for name, value in os.environ.items() if name != "PMQKD_CACHE_DIR"}
    environment |= {name: str(value) for name, value in variables.items()}
    done = subprocess.run(
        [sys.executable, "-W", "error", "-c", PROGRAM], env=environment, capture_output=True, text=True
    )
    assert (done.returncode, done.stderr) == (0, "")
    rate, hits = done.stdout.split()
    assert float(rate) == pm.optimize(distance_km=80, protocol="sns")["key_rate"].item()
    return int(hits)


@pytest.mark.skipif(sys.platform != "linux", reason="XDG_CACHE_HOME moves the user's cache folder on Linux")
@pytest.mark.slow
def test_later_runs_use_the_cache_and_a_damaged_one_is_mended(tmp_path):
    assert run_with(XDG_CACHE_HOME=tmp_path) == 0
    assert run_with(XDG_CACHE_HOME=tmp_path) == 2
    for pattern in ("jit_*", "*"):
        for entry in (tmp_path / "pmqkd_jax").glob(pattern):
            entry.write_bytes(entry.read_bytes()[:200])
        assert run_with(XDG_CACHE_HOME=tmp_path) == 0
        assert run_with(XDG_CACHE_HOME=tmp_path) == 2


@pytest.mark.slow
def test_a_cache_that_is_off_or_cannot_be_written_is_no_error(tmp_path):
    (tmp_path / "file").write_text("in the way")
    cases = [
        {"PMQKD_CACHE_DIR": "off", "JAX_COMPILATION_CACHE_DIR": tmp_path / "jax"},
        {"PMQKD_CACHE_DIR": tmp_path / "file" / "cache"},
    ]
    if sys.platform == "linux":  # a folder that exists, and that not even root can write to
        cases.append({"PMQKD_CACHE_DIR": "/proc/self"})
    pm.optimize(distance_km=80, protocol="sns")
    with ThreadPoolExecutor(2) as threads:
        assert not any(threads.map(lambda case: run_with(XDG_CACHE_HOME=tmp_path, **case), cases))
    assert [entry.name for entry in tmp_path.iterdir()] == ["file"]


@pytest.mark.skipif(not Path("/proc/self/maps").exists(), reason="only Linux limits a process's mappings")
def test_old_executables_are_let_go_before_the_memory_mappings_run_out(monkeypatch, tmp_path):
    (tmp_path / "limit").write_text("1000000000\n")
    monkeypatch.setattr(process, "_MOST_MAPPINGS", tmp_path / "limit")
    monkeypatch.setattr(compilation, "_compiled", dict.fromkeys(range(100)))
    pm.optimize(protocol="bb84", distance_km=50)
    assert list(compilation._compiled)[:100] == list(range(100))
    (tmp_path / "limit").write_text(str(len(Path("/proc/self/maps").read_bytes().splitlines())))
    assert pm.optimize(protocol="mdi", distance_km=50)["status"] == "ok"
    assert len(compilation._compiled) < 55 and 0 not in compilation._compiled and 99 in compilation._compiled
