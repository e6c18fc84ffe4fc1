"""A Dask cluster on this machine, reachable on the loopback interface only.

Dask's own local workers start by importing the user's script again, which then needs a `__main__` guard.
These are plain subprocesses, which run this module.
"""

from __future__ import annotations

import asyncio
import logging
import os
import shutil
import subprocess
import sys
import tempfile
import threading
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

import psutil
from distributed import Client, LocalCluster, Worker

from pmqkd_jax.cores import usable_cores
from pmqkd_jax.sweeps.cluster import Cluster
from pmqkd_jax.sweeps.errors import SweepError

_LOOPBACK = "127.0.0.1"
_POLL_SECONDS = 0.2
# Dask serves health pages even without a dashboard, by default on a fixed port.
_NO_DASHBOARD = {"dashboard": False, "dashboard_address": f"{_LOOPBACK}:0"}


def _start_worker(address: str, threads: int, scratch: Path) -> subprocess.Popen[bytes]:
    with (scratch / "log").open("ab") as log:
        return subprocess.Popen(
            [sys.executable, "-P", "-m", __name__, address, str(threads), str(scratch), str(os.getpid())],
            stdin=subprocess.DEVNULL,
            stdout=log,
            stderr=log,
            env=os.environ | {"PYTHONPATH": os.pathsep.join(str(Path(entry).absolute()) for entry in sys.path)},
            # Ctrl-C should reach only the parent process, which then stops its workers.
            start_new_session=True,
            creationflags=getattr(subprocess, "CREATE_NEW_PROCESS_GROUP", 0),
        )


@contextmanager
def start(workers: int, device: str) -> Iterator[Cluster]:
    """A scheduler in this process, and `workers` processes that share out the cores."""
    with ExitStack() as stack:
        scratch = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="pmqkd-")))
        scheduler = LocalCluster(
            n_workers=0,
            host=_LOOPBACK,
            protocol="tcp",
            dashboard_address=None,
            scheduler_kwargs=_NO_DASHBOARD,
            silence_logs=logging.CRITICAL,
        )
        stack.enter_context(scheduler)
        client = stack.enter_context(Client(scheduler, set_as_default=False))
        cores, processes = usable_cores(), []
        for index in range(workers):
            threads = max(1, (cores + index) // workers)
            process = stack.enter_context(_start_worker(scheduler.scheduler_address, threads, scratch))
            stack.callback(process.kill)
            processes.append(process)

        def check_alive() -> None:
            if all(process.poll() is not None for process in processes):
                last = (scratch / "log").read_text(errors="replace").strip().rpartition("\n")[2]
                detail = f"; the last line of their log: {last}" if last else ""
                raise SweepError(f"all local workers have died (exit status {processes[0].returncode}){detail}")

        yield Cluster(client, device, without_workers=check_alive)


def _exit_with_parent(scratch: str, parent_pid: str) -> None:
    # Polled, since on Windows a thread that waits on a pipe stalls the loading of OpenBLAS (NumPy issue 24290).
    with suppress(psutil.NoSuchProcess):
        process = psutil.Process(int(parent_pid))
        while process.is_running() and process.status() != psutil.STATUS_ZOMBIE:
            time.sleep(_POLL_SECONDS)
    shutil.rmtree(scratch, ignore_errors=True)
    os._exit(0)


async def _serve(address: str, threads: str, scratch: str) -> None:
    options = {"nthreads": int(threads), "local_directory": scratch, "memory_limit": 0, **_NO_DASHBOARD}
    async with Worker(address, host=_LOOPBACK, silence_logs=logging.ERROR, **options) as worker:  # type: ignore[arg-type]
        await worker.finished()


if __name__ == "__main__":
    threading.Thread(target=_exit_with_parent, args=sys.argv[-2:], daemon=True).start()
    asyncio.run(_serve(*sys.argv[1:-1]))
