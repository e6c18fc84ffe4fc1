"""Sweeps on Dask, with real scheduler and worker processes on the loopback interface."""

import json
import socket
from concurrent.futures import ThreadPoolExecutor

import dask
import psutil
import pytest
from distributed import Client

import pmqkd_jax as pm
from pmqkd_jax.cli.main import run

LOOPBACK = ["--host=127.0.0.1", "--no-dashboard", "--dashboard-address=127.0.0.1:0"]
NO_PACKAGE = """import sys
sys.modules.update(dict.fromkeys(['pmqkd_jax', *(name for name in sys.modules if name.startswith('pmqkd_jax.'))]))"""
OTHER_VERSION = "from pmqkd_jax import version; version.__version__ = '0.0.1'"
OTHER_PYTHON = """import collections, sys
sys.version_info = collections.namedtuple('Version', 'major minor micro')(3, 99, 0)"""
EDITED_FORMULA = """from pmqkd_jax.protocols.pm import key
honest = key.key_per_click
key.key_per_click = lambda phase_error, correction: honest(phase_error, correction / 2)"""
# What a worker sees that has no mount of the store's file system.
NO_STORE = "import pathlib; f = pathlib.Path.is_dir; pathlib.Path.is_dir = lambda p: '.zarr' not in str(p) and f(p)"
STORE_AGAIN = "import __main__, pathlib; pathlib.Path.is_dir = __main__.f"
FLOAT32 = "import pmqkd_jax, jax; jax.config.update('jax_enable_x64', False)"
FIRST_CHUNK = ("open", r"draft-\w+/gain$", 1)


class Dask:
    def __init__(self, processes):
        self.processes = processes
        file = processes.folder / "scheduler.json"
        code = f"{NO_PACKAGE}\nfrom distributed.cli.dask_scheduler import main\nmain()"
        self.scheduler = processes.python(code, *LOOPBACK, "--port=0", "--scheduler-file", file)
        processes.wait_until(lambda: file.exists() and file.read_text().rstrip().endswith("\n}"))
        self.address = json.loads(file.read_text())["address"]
        self.client = Client(self.address, set_as_default=False)

    def worker(self, first="", halt_at=None):
        code = f"{first}\nfrom distributed.cli.dask_worker import main\nmain()"
        flags = [*LOOPBACK, "--no-nanny", "--nthreads=1", "--local-directory", self.processes.folder]
        return self.processes.python(code, self.address, *flags, halt_at=halt_at)

    def wait_for_workers(self, count):
        self.processes.wait_until(lambda: len(self.client.nthreads()) == count)

    def tasks(self):
        return self.client.run_on_scheduler(lambda dask_scheduler: len(dask_scheduler.tasks))


@pytest.fixture
def cluster(processes):
    cluster = Dask(processes)
    with cluster.client:
        yield cluster


@pytest.fixture
def background(processes):
    with ThreadPoolExecutor(1) as thread:
        yield thread.submit
        for process in processes.started:  # or a test that fails would leave its sweep waiting for ever
            processes.kill(process)


def test_two_workers_give_the_same_store_also_when_one_is_killed(
    study, tmp_path, processes, cluster, background, contents
):
    study.run(tmp_path / "alone.zarr")
    doomed = cluster.worker(halt_at=("os.rename", r"killed\.zarr/status/c\.", 1))
    cluster.worker(first=FLOAT32)
    cluster.wait_for_workers(2)
    assert run(["sweep", *study.flags, "--scheduler", cluster.address, "-o", str(tmp_path / "both.zarr")]) == 0
    assert contents(tmp_path / "both.zarr") == contents(tmp_path / "alone.zarr")

    sweep = background(study.run, tmp_path / "killed.zarr", scheduler=cluster.client)
    processes.wait_for_halt(doomed)
    assert not sweep.done()
    processes.kill(doomed)
    sweep.result(300)
    assert study.check(tmp_path / "killed.zarr") == 0
    assert contents(tmp_path / "killed.zarr") == contents(tmp_path / "alone.zarr")
    processes.wait_until(lambda: cluster.tasks() == 0)  # the user's client is open, and holds nothing of ours


@pytest.mark.slow
def test_an_unfit_worker_is_named_whenever_it_joins(study, store, processes, cluster, background, capsys):
    sweep = background(study.run, store, scheduler=cluster.client)
    assert processes.wait_until(cluster.tasks) <= 4
    assert "no worker yet" in capsys.readouterr().err
    cluster.worker(first=NO_STORE)
    with pytest.raises(OSError, match=r"worker tcp://127\.0\.0\.1:\d+ failed: cannot find this run's store"):
        sweep.result(300)

    for fault, named in (
        ("", "failed: cannot find this run's store"),
        (f"{STORE_AGAIN}\n{EDITED_FORMULA}", "failed: its code differs from that of the run"),
        (OTHER_VERSION, f"has pmqkd_jax 0.0.1, but this is version {pm.__version__}"),
        (OTHER_PYTHON, "runs Python 3.99, but this is Python 3."),
        (NO_PACKAGE, "cannot import pmqkd_jax"),
    ):
        cluster.client.run(exec, fault, {})
        assert run(["sweep", *study.flags, "--scheduler", cluster.address, "-o", str(store)]) == 1
        assert f"the worker {next(iter(cluster.client.nthreads()))} {named}" in capsys.readouterr().err
    assert study.check(store) == study.expected.key_rate.size


def test_a_late_worker_without_the_package_ends_the_run(study, store, processes, cluster, background):
    sweep = background(study.run, store, scheduler=cluster.client)
    processes.wait_until(cluster.tasks)
    cluster.worker(first=NO_PACKAGE)
    with pytest.raises(OSError, match="a worker that has just joined cannot import pmqkd_jax"):
        sweep.result(300)


@pytest.mark.slow
def test_a_scheduler_that_dies_ends_the_run(study, store, processes, cluster):
    impatient = "import dask\ndask.config.set({'distributed.comm.timeouts.connect': '5s'})"
    sweep = processes.sweep(*study.flags, "--scheduler", cluster.address, "-o", store, first=impatient)
    processes.wait_until(cluster.tasks)
    cluster.client.close()
    processes.kill(cluster.scheduler)
    assert "the connection to the scheduler was lost" in processes.finish(sweep, 1)


def test_an_unreachable_scheduler_is_named_and_leaves_no_store(study, store, capsys):
    with socket.socket() as held, dask.config.set({"distributed.comm.timeouts.connect": "0.2s"}):
        held.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{held.getsockname()[1]}"
        assert run(["sweep", *study.flags, "--scheduler", address, "-o", str(store)]) == 1
    assert f"cannot reach the scheduler at {address}" in capsys.readouterr().err
    assert not store.exists()


@pytest.mark.parametrize("scheduler", ["tcp://127.0.0.1:port", "", 8786])
def test_what_is_no_address_is_bad_input(study, store, scheduler):
    with pytest.raises(ValueError, match="such as tcp://host:8786"):
        study.run(store, scheduler=scheduler)


@pytest.mark.slow
def test_local_workers_start_from_a_plain_script(study, store, processes):
    code = f"import pmqkd_jax as pm\npm.sweep({str(store)!r}, workers=2, chunk_points=30, **{study.parameters})"
    assert processes.finish(processes.python(code + "\nprint('ran once')"), 0) == "ran once\n"
    assert study.check(store) == 0


@pytest.mark.slow
@pytest.mark.parametrize("killed", ["run", "workers"])
def test_local_workers_keep_to_loopback_and_neither_side_outlives_the_other(study, store, processes, killed):
    # So many chunks that the run cannot end before the test does.
    flags = ["--distance-km=0:999:1", "--extra-loss-db=0:99:1", "--chunk-points=1", "--workers=1"]
    sweep = processes.sweep(*flags, "-o", store)
    processes.wait_until(lambda: sweep.poll() is not None or any(store.glob("status/c.*")))
    parent = psutil.Process(sweep.pid)
    (worker,) = parent.children()
    sockets = [*parent.net_connections(), *worker.net_connections()]
    assert {connection.laddr.ip for connection in sockets} == {"127.0.0.1"}
    if killed == "workers":
        worker.kill()
        assert "all local workers have died" in processes.finish(sweep, 1)
        return

    def has_ended():
        try:
            return worker.status() == psutil.STATUS_ZOMBIE
        except psutil.NoSuchProcess:
            return True

    processes.kill(sweep)
    processes.wait_until(has_ended)
