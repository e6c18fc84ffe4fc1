"""Runs chunks in this process, computing each while the previous one is written."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from typing import TYPE_CHECKING

from pmqkd_jax.engine.devices import Hardware
from pmqkd_jax.model.grid import Points
from pmqkd_jax.sweeps.chunks import MOST_CHUNK_POINTS, Chunk
from pmqkd_jax.sweeps.job import Job, Tally

if TYPE_CHECKING:
    from pmqkd_jax.engine.dispatch import Dispatcher


def chunk_points(hardware: Hardware) -> int:
    """Several full batches for each thread, so that threads are seldom idle at the end of a chunk."""
    return min(8 * max(2, hardware.threads) * hardware.capacity, MOST_CHUNK_POINTS)


def run_chunks(job: Job, dispatcher: Dispatcher, chunks: Iterable[Chunk], advance: Callable[[int], None]) -> None:
    def write(chunk: Chunk, results: Points, tally: Tally) -> None:
        job.write(chunk, results, tally)
        advance(chunk.grid.count)

    # Leaving the block waits for the writer, so the chunk being written survives Ctrl-C.
    with ThreadPoolExecutor(1, thread_name_prefix="pmqkd-write") as writer:
        writing = None
        for chunk in chunks:
            results, tally = job.compute(chunk, dispatcher)
            if writing:
                writing.result()
            writing = writer.submit(write, chunk, results, tally)
        if writing:
            writing.result()
