"""Optimises the links of one chunk and writes the results, in this process or on a worker."""

from __future__ import annotations

import json
from collections.abc import Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from pmqkd_jax.inputs.request import Request
from pmqkd_jax.model.common import STATUSES
from pmqkd_jax.model.grid import Points
from pmqkd_jax.studies.outputs import count_concerns, texts_of
from pmqkd_jax.studies.runner import compute_points
from pmqkd_jax.sweeps.chunks import Chunk
from pmqkd_jax.sweeps.ledger import TALLY, Run
from pmqkd_jax.sweeps.store import encode

if TYPE_CHECKING:
    from pmqkd_jax.engine.dispatch import Dispatcher

Tally = dict[str, int]  # the number of points with each status, and with each cause for a warning


@dataclass(frozen=True)
class Job:
    """What all chunks of a run share. It is sent to a worker with every chunk, so its request has an empty grid."""

    run: Run
    request: Request
    variables: tuple[str, ...]
    chunk_shape: tuple[int, ...]

    def compute(self, chunk: Chunk, dispatcher: Dispatcher) -> tuple[Points, Tally]:
        [(places, points, count)] = self.request.sharing.runs(chunk.grid, chunk.grid.count)
        results = compute_points(dispatcher, points, count)
        counts = np.bincount(results["status"], minlength=len(STATUSES)).tolist()
        tally = dict(zip(STATUSES, counts, strict=True)) | count_concerns(self.request, points, results)
        order = places if isinstance(places, slice) else np.argsort(places)
        return {name: results[name][order].reshape(chunk.grid.shape) for name in self.variables}, dict(tally)

    def write(self, chunk: Chunk, results: Points, tally: Tally) -> None:
        texts = texts_of(self.request)

        def files() -> Iterator[tuple[str, bytes]]:
            for name in self.variables:
                yield name, encode(results.pop(name), self.chunk_shape, texts.get(name))  # frees each as it goes
            yield TALLY, json.dumps(tally).encode()

        self.run.add(chunk.name, files())
