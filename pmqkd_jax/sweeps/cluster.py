"""Runs chunks on the workers of a Dask cluster, which write their results to the store themselves."""

from __future__ import annotations

import importlib
import itertools
import logging
import operator
import sys
import time
import warnings
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass

from distributed import Client, Future, KilledWorker
from toolz import pipe

from pmqkd_jax.model.messages import InputError
from pmqkd_jax.sweeps import on_worker
from pmqkd_jax.sweeps.agreement import ReferenceSample
from pmqkd_jax.sweeps.chunks import Chunk
from pmqkd_jax.sweeps.errors import SweepError
from pmqkd_jax.sweeps.job import Job
from pmqkd_jax.sweeps.tasks import check_worker, pickled_call, run_chunk
from pmqkd_jax.version import __version__

# One chunk under way and one waiting for each thread. The spare ones let an adaptive cluster see demand.
_TASKS_PER_THREAD, _SPARE_TASKS = 2, 4
_POLL_SECONDS, _RECOUNT_SECONDS = 0.02, 1.0
_IMPORT_ERRORS = (ImportError, AttributeError)  # the second if another version lacks the entry point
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
        """Aim for 64 chunks, within sizes that outweigh the overhead of a task and still finish soon."""
        return max(1, min(max(count // 64, 2**14 // cost), 2**18 // cost))

    def run_chunks(
        self, job: Job, reference: ReferenceSample, chunks: Iterable[Chunk], advance: Callable[[int], None]
    ) -> None:
        """Keep a bounded number of tasks in flight. Dask retries those of a lost worker; a second write is harmless."""
        self._check_workers(job, reference)
        waiting = iter(chunks)
        in_flight: dict[Future, int] = {}  # the number of points in each task
        threads, counted_at = None, -_RECOUNT_SECONDS
        try:
            while True:
                if threads is None or time.monotonic() - counted_at >= _RECOUNT_SECONDS:
                    threads, counted_at = self._count_threads(threads), time.monotonic()
                room = _TASKS_PER_THREAD * threads + _SPARE_TASKS - len(in_flight)
                for chunk in itertools.islice(waiting, max(0, room)):
                    in_flight[self._submit(job, reference, chunk)] = chunk.grid.count
                if not in_flight:
                    return
                time.sleep(_POLL_SECONDS)
                for future in list(in_flight):
                    if _has_succeeded(future):
                        advance(in_flight.pop(future))
                        future.release()
        finally:
            for future in in_flight:  # the client may be the user's, and go on to other work
                future.release()

    def _check_workers(self, job: Job, reference: ReferenceSample) -> None:
        """Check all the workers that have joined before any task is sent, even those that would get none."""
        call = pickled_call(check_worker, job, reference, self.device)
        with _connected():
            replies = self.client.run(*_task(call), on_error="return")
        for address, reply in replies.items():
            if isinstance(reply, _IMPORT_ERRORS):
                raise _not_installed(f"the worker {address}", reply)
            # Any other kind of error comes from a worker that has just left.
            if isinstance(reply, SweepError):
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
        call = pickled_call(run_chunk, job, reference, self.device, chunk)
        with _connected(), warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Sending large graph")  # the rows of a points file
            key = ("pmqkd_chunk", job.run.name, chunk.name)
            return self.client.submit(*_task(call), key=key)


def _not_installed(who: str, error: Exception) -> SweepError:
    return SweepError(f"{who} cannot import pmqkd_jax {__version__} ({error}); install that version there")


def _task(call: bytes) -> tuple[Callable[..., object], *tuple[object, ...]]:
    """A function and arguments that run `call` on a worker.

    The worker imports its entry point by name, as the scheduler unpickles every task and need not have this package.
    """
    run_call = operator.methodcaller("run_call", on_worker.versions(), call)
    return pipe, on_worker.__name__, importlib.import_module, run_call


@contextmanager
def _connected() -> Iterator[None]:
    try:
        yield
    except Exception as error:  # Dask raises many kinds of error when a client has lost its scheduler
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
    if isinstance(error, _IMPORT_ERRORS):
        raise _not_installed("a worker that has just joined", error) from error
    raise SweepError(str(error)) from error


@contextmanager
def connect(scheduler: str | Client | None, device: str) -> Iterator[Cluster]:
    """Connect to the scheduler at an address, or use the caller's Client, which is left open."""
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
    # A client that loses its scheduler logs tracebacks, which would bury the run's own error.
    logger = logging.getLogger("distributed.client")
    level = logger.level
    logger.setLevel(logging.CRITICAL)
    try:
        yield Cluster(client, device)
    finally:
        with suppress(OSError):
            client.close()
        logger.setLevel(level)
