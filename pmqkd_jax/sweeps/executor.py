"""Runs chunks locally or on Dask."""

from __future__ import annotations

import functools
from collections.abc import Callable, Iterable
from contextlib import ExitStack
from typing import TYPE_CHECKING

from pmqkd_jax.engine.devices import BATCH_VARIABLE, choose_hardware, chosen_batch_size
from pmqkd_jax.inputs.request import Request
from pmqkd_jax.model.messages import InputError, warn
from pmqkd_jax.sweeps import in_process
from pmqkd_jax.sweeps.agreement import ReferenceSample, formula_record
from pmqkd_jax.sweeps.chunks import Chunk
from pmqkd_jax.sweeps.job import Job

if TYPE_CHECKING:
    from distributed import Client

    from pmqkd_jax.engine.dispatch import Dispatcher
    from pmqkd_jax.sweeps.cluster import Cluster


class Executor:
    """Starts JAX and the cluster on first use, as a refused store needs neither and a complete one needs no cluster."""

    def __init__(
        self, request: Request, scheduler: str | Client | None, workers: int | None, device: str, stack: ExitStack
    ) -> None:
        self._request, self._stack = request, stack
        self._scheduler, self._workers, self._device = scheduler, workers, device
        self._is_local = scheduler is None and workers is None
        if scheduler is not None and chosen_batch_size():
            warn(f"the batch size does not reach a scheduler's workers; set {BATCH_VARIABLE} where they are started")

    @functools.cached_property
    def dispatcher(self) -> Dispatcher:
        # With a cluster, this process computes only samples, and may have no GPU of its own.
        hardware = choose_hardware(self._device if self._is_local else "cpu")

        from pmqkd_jax.engine.dispatch import Dispatcher

        dispatcher = Dispatcher(self._request, hardware)
        dispatcher.check_formulas()
        return dispatcher

    @functools.cached_property
    def cluster(self) -> Cluster:
        try:
            from pmqkd_jax.sweeps import cluster, local_cluster
        except ImportError as error:
            raise InputError(
                f"{'workers' if self._workers else 'scheduler'} needs Dask distributed, which cannot be imported "
                f"({error}). Install this package with its cluster extra: pip install '.[cluster]'"
            ) from None
        if self._workers:
            return self._stack.enter_context(local_cluster.start(self._workers, self._device))
        return self._stack.enter_context(cluster.connect(self._scheduler, self._device))

    def prepare(self) -> dict[str, str] | None:
        """Raise for a missing GPU, an unreachable scheduler or an undefined rate, before a store is created.

        Returns the record of the formula if that is a user's.
        """
        self.chunk_points()  # starts the devices or the cluster
        if self._request.variants.are_built_in:
            return None
        ReferenceSample.of(self.dispatcher, self._request.grid)  # raises if the rate is NaN throughout
        return formula_record(self.dispatcher)

    def chunk_points(self) -> int:
        """The default size of a chunk."""
        if self._is_local:
            return in_process.chunk_points(self.dispatcher.engine.hardware.at_cost(self._request.cost))
        return self.cluster.chunk_points(self._request.grid.count, self._request.cost)

    def run_chunks(self, job: Job, chunks: Iterable[Chunk], advance: Callable[[int], None]) -> None:
        """Compute and write the chunks, and call `advance` with the number of points in each that is finished."""
        if self._is_local:
            in_process.run_chunks(job, self.dispatcher, chunks, advance)
        else:
            self.cluster.run_chunks(job, ReferenceSample.of(self.dispatcher, self._request.grid), chunks, advance)
