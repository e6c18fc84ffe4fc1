"""Chunks dealt out to the workers of a Dask cluster, which write them themselves."""

from __future__ import annotations

import itertools
import logging
import sys
import time
import warnings
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from typing import Any

from distributed import Client, Future, KilledWorker

from pmqkd_jax.model.messages import InputError
from pmqkd_jax.sweeps.agreement import ReferenceSample
from pmqkd_jax.sweeps.chunks import Chunk
from pmqkd_jax.sweeps.errors import SweepError
from pmqkd_jax.sweeps.job import Job
from pmqkd_jax.sweeps.tasks import check_worker, do_chunk, task

# One chunk under way and one waiting for each thread. The spare ones let an adaptive cluster see demand.
_TASKS_PER_THREAD, _SPARE_TASKS = 2, 4
_POLL_SECONDS, _CENSUS_SECONDS = 0.02, 1.0
_LOST = "the connection to the scheduler was lost, or its tasks were cancelled"


def _announce_wait() -> None:
    # Also without `progress`: a batch queue may take hours, and silence would look like a hang.
    print("the scheduler has no worker yet; waiting for one (Ctrl-C stops)", file=sys.stderr, flush=True)


@dataclass(frozen=True)
class Cluster:
    client: Client
    device: str
    # Called every second while there is no worker, in place of telling the user so.
    without_workers: Callable[[], None] | None = None

    def chunk_points(self, count: int, cost: int) -> int:
        """Enough chunks to go round, each long enough to be worth a task."""
        return max(1, min(max(count // 64, 2**14 // cost), 2**18 // cost))

    def work(
        self, job: Job, reference: ReferenceSample, chunks: Iterable[Chunk], advance: Callable[[int], None]
    ) -> None:
        """Dask itself runs the task of a lost worker again, and writing a chunk twice does no harm."""
        self._check_workers(job, reference)
        waiting, flying = iter(chunks), dict[Future, int]()
        threads, counted_at = None, -_CENSUS_SECONDS
        try:
            while True:
                if threads is None or time.monotonic() - counted_at >= _CENSUS_SECONDS:
                    threads, counted_at = self._count_threads(threads), time.monotonic()
                room = _TASKS_PER_THREAD * threads + _SPARE_TASKS - len(flying)
                for chunk in itertools.islice(waiting, max(0, room)):
                    flying[self._submit(job, reference, chunk)] = chunk.grid.count
                if not flying:
                    return
                time.sleep(_POLL_SECONDS)
                for future in list(flying):
                    if _has_succeeded(future):
                        advance(flying.pop(future))
                        future.release()
        finally:
            for future in flying:  # the client may be the user's, and go on to other work
                future.release()

    def _check_workers(self, job: Job, reference: ReferenceSample) -> None:
        """Find an unfit worker at once, and also if it would never get a chunk."""
        call = task(check_worker, job, reference, self.device)
        with _connected():
            replies = self.client.run(*call, on_error="return")
        for address, reply in replies.items():
            # Any other error is that of a worker that has just gone.
            if isinstance(reply, OSError) and str(reply).startswith("the worker"):
                raise SweepError(str(reply).replace("the worker", f"the worker {address}", 1))

    def _count_threads(self, before: int | None) -> int:
        with _connected():
            threads = sum(self.client.nthreads().values())
        if not threads and self.without_workers:
            self.without_workers()
        elif not threads and before != 0:
            _announce_wait()
        return threads

    def _submit(self, job: Job, reference: ReferenceSample, chunk: Chunk) -> Future:
        call = task(do_chunk, job, reference, self.device, chunk)
        with _connected(), warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Sending large graph")  # the rows of a points file
            key = ("pmqkd_chunk", job.run.name, chunk.name)
            return self.client.submit(*call, key=key)


@contextmanager
def _connected() -> Iterator[None]:
    try:
        yield
    except Exception as error:  # Dask has many kinds for a client without a scheduler
        raise SweepError(f"{_LOST} ({type(error).__name__}: {error})") from error


def _has_succeeded(future: Future) -> bool:
    status = future.status
    if status == "cancelled":
        raise SweepError(_LOST)
    if status != "error":
        return status == "finished"
    with _connected():
        error = future.exception()
    if isinstance(error, KilledWorker):
        raise SweepError(
            "every worker that tried one of the chunks died. They may be short of memory: "
            "give them more, or fewer threads"
        ) from error
    raise SweepError(str(error)) from error


@contextmanager
def joined(scheduler: Any, device: str) -> Iterator[Cluster]:
    """The cluster behind an address or a Client. A Client is left open."""
    if isinstance(scheduler, Client):
        if scheduler.asynchronous:
            raise InputError("scheduler is an asynchronous Client; give a blocking one, or its address")
        yield Cluster(scheduler, device)
        return
    if not isinstance(scheduler, str) or not scheduler.strip():
        raise InputError(f"scheduler must be an address, such as tcp://host:8786, or a Client, got {scheduler!r}")
    try:
        client = Client(scheduler, set_as_default=False)
    except ValueError as error:
        raise InputError(f"scheduler = {scheduler} is not an address such as tcp://host:8786: {error}") from None
    except (OSError, RuntimeError) as error:
        raise SweepError(
            f"cannot reach the scheduler at {scheduler} ({error}). Check the address, and that it is running"
        ) from error
    # A client that loses its scheduler logs tracebacks, and the run's own error says it better.
    logger = logging.getLogger("distributed.client")
    level = logger.level
    logger.setLevel(logging.CRITICAL)
    try:
        yield Cluster(client, device)
    finally:
        with suppress(OSError):
            client.close()
        logger.setLevel(level)
