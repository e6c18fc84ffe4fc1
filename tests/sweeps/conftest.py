"""One small study, and real processes that can be halted at an exact moment of it."""

import os
import signal
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import pmqkd_jax as pm

# Stops the process just before its COUNT-th file operation EVENT on a path that matches PATTERN.
HALT = """
import itertools, os, re, signal, sys, threading
event, pattern, count = {moment!r}
seen = itertools.count(1)
def halt(name, arguments):
    if name == event and re.search(pattern, str(arguments[name != "open"])) and next(seen) == count:
        signal.pthread_kill(threading.get_ident(), signal.SIGSTOP)
sys.addaudithook(halt)
"""
PATIENCE = 300  # seconds; only a test that fails waits this long


class Study:
    """25 chunks, some of them cut short by the edge, with and without key."""

    def __init__(self):
        self.parameters = {"distance_km": "0:600:10", "misalignment": "0.01:0.09:0.01"}
        self.chunk_points = 30
        self.flags = [f"--{name.replace('_', '-')}={text}" for name, text in self.parameters.items()]
        self.flags.append(f"--chunk-points={self.chunk_points}")
        self.expected = pm.optimize(**self.parameters)

    def run(self, store, **options):
        return pm.sweep(store, **{"chunk_points": self.chunk_points, **self.parameters, **options})

    def check(self, store):
        """Every point is either finished in all its variables, or pending in all. Returns how many are."""
        with xr.open_zarr(store, chunks=None) as stored:
            pending = stored["status"].values == "pending"
            for name, variable in self.expected.data_vars.items():
                blank = "pending" if name == "status" else np.nan
                assert stored[name].dims == variable.dims
                np.testing.assert_array_equal(
                    stored[name].values.tolist(), np.where(pending, blank, variable.values), err_msg=name
                )
        return int(pending.sum())


class Processes:
    def __init__(self, folder):
        self.folder, self.started = folder, []

    def python(self, code, *arguments, halt_at=None):
        """Runs a script that has no `__main__` guard. Its output goes to `process.log`."""
        script = self.folder / f"script{len(self.started)}.py"
        script.write_text((HALT.format(moment=halt_at) if halt_at else "") + code)
        with script.with_suffix(".log").open("wb") as log:
            process = subprocess.Popen(
                [sys.executable, script, *map(str, arguments)],
                stdout=log,
                stderr=log,
                cwd=self.folder,
                env=os.environ | {"PYTHONPATH": str(Path(pm.__file__).parents[1])},
            )
        process.log = script.with_suffix(".log")
        self.started.append(process)
        return process

    def sweep(self, *arguments, first="", halt_at=None):
        # A shell starts a background job, such as a test run, with Ctrl-C ignored.
        code = "import signal\nsignal.signal(signal.SIGINT, signal.default_int_handler)\n"
        code += f"{first}\nfrom pmqkd_jax.cli.main import main\nmain()"
        return self.python(code, "sweep", *arguments, halt_at=halt_at)

    def wait_until(self, condition):
        deadline = time.monotonic() + PATIENCE
        while not (outcome := condition()):
            assert time.monotonic() < deadline, [process.log.read_text() for process in self.started]
            time.sleep(0.02)
        return outcome

    def wait_for_halt(self, process):
        status = self.wait_until(lambda: (state := os.waitpid(process.pid, os.WUNTRACED | os.WNOHANG))[0] and state)[1]
        assert os.WIFSTOPPED(status), process.log.read_text()

    def finish(self, process, status):
        assert process.wait(PATIENCE) == status, process.log.read_text()
        output = process.log.read_text()
        assert "Traceback" not in output
        return output

    def kill(self, process):
        process.send_signal(signal.SIGKILL)
        process.wait()


@pytest.fixture(scope="session")
def study():
    return Study()


@pytest.fixture
def store(tmp_path):
    return tmp_path / "study.zarr"


@pytest.fixture
def processes(tmp_path_factory):
    processes = Processes(tmp_path_factory.mktemp("processes"))
    yield processes
    for process in processes.started:
        processes.kill(process)


@pytest.fixture
def contents():
    """Every entry below a folder, with the bytes of the files."""
    return lambda folder: {
        str(path.relative_to(folder)): path.read_bytes() if path.is_file() else None for path in folder.rglob("*")
    }
