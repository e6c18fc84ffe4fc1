"""Chunks computed in this process, each while the one before it is written."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from typing import TYPE_CHECKING, Any

from pmqkd_jax.engine.devices import Hardware
from pmqkd_jax.sweeps.chunks import MOST_CHUNK_POINTS, Chunk
from pmqkd_jax.sweeps.job import Job

if TYPE_CHECKING:
    from pmqkd_jax.engine.dispatch import Dispatcher


def chunk_points(hardware: Hardware) -> int:
    """Several full batches for each thread, so that few of them wait at the end of a chunk."""
    return min(8 * max(2, hardware.threads) * hardware.capacity, MOST_CHUNK_POINTS)


def work(job: Job, dispatcher: Dispatcher, chunks: Iterable[Chunk], advance: Callable[[int], None]) -> None:
    def write(chunk: Chunk, *outcome: Any) -> None:
        job.write(chunk, *outcome)
        advance(chunk.grid.count)

    # Leaving the block waits for the writer, so Ctrl-C keeps the chunk that it has.
    with ThreadPoolExecutor(1, thread_name_prefix="pmqkd-write") as writer:
        writing = None
        for chunk in chunks:
            outcome = job.compute(chunk, dispatcher)
            if writing:
                writing.result()
            writing = writer.submit(write, chunk, *outcome)
        if writing:
            writing.result()
