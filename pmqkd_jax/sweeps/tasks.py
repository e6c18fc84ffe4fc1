"""What a Dask worker is sent: one chunk, wrapped in the checks that the worker is fit for it."""

from __future__ import annotations

import pickle
from collections.abc import Callable
from dataclasses import replace

from pmqkd_jax.engine.devices import choose_hardware
from pmqkd_jax.sweeps.chunks import Chunk
from pmqkd_jax.sweeps.job import Job
from pmqkd_jax.version import __version__

Task = Callable[[bytes], None]


def make_task() -> Task:
    """The function to run on a worker, with a `parcel` as its argument.

    It is nested, and the parcel is bytes, so that Dask sends the code itself: the scheduler then needs no
    copy of this package, and a worker can say that it has none. Every task checks, as workers may join late.
    """
    version = __version__

    def pmqkd_chunk(parcel: bytes) -> None:
        import importlib
        import pickle

        from distributed import get_worker

        try:
            worker = f"the worker {get_worker().address}"
        except ValueError:  # outside a task; the client knows whom it asked
            worker = "the worker"
        try:
            found = getattr(importlib.import_module("pmqkd_jax"), "__version__", "of no version")
        except ImportError as error:
            raise OSError(f"{worker} cannot import pmqkd_jax ({error}); install {version} there") from None
        if found != version:
            raise OSError(f"{worker} has pmqkd_jax {found}, but this is version {version}; install the same")
        try:
            function, arguments = pickle.loads(parcel)
            function(*arguments)
        except Exception as error:
            kind = "" if isinstance(error, OSError | ValueError) else f"{type(error).__name__}: "
            raise OSError(f"{worker} failed: {kind}{error}") from error

    return pmqkd_chunk


def parcel(function: Callable[..., None], *arguments: object) -> bytes:
    return pickle.dumps((function, arguments))


def do_chunk(job: Job, chunk: Chunk, device: str) -> None:
    job.run.check_access()
    hardware = choose_hardware(device)
    if hardware.devices[0].platform == "cpu":
        # Dask runs a task on each of a worker's threads, which together are its share of the cores.
        hardware = replace(hardware, threads=1)

    import jax

    jax.config.update("jax_enable_x64", True)  # a worker is shared, and another task may have turned it off
    job.write(chunk, *job.compute(chunk, hardware))
