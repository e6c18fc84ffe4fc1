"""Any number of links, cut into batches of one fixed size and run on the devices."""

from __future__ import annotations

import math
from collections.abc import Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any

import jax
import numpy as np
from numpy.typing import NDArray

from pmqkd_jax.engine.compilation import column_sharding, compiled
from pmqkd_jax.engine.devices import Hardware
from pmqkd_jax.engine.kernels import Job, Kernel
from pmqkd_jax.search.problem import Problem

Floats = NDArray[np.float64]


def prepare(job: Job, problem: Problem, hardware: Hardware) -> Future[Any]:
    """Start compiling a kernel, so that several that will be needed compile side by side."""
    if job in ("evaluate", "sensitivity"):
        problem = Problem(problem.model, problem.equal_arms)
    return compiled(Kernel(job, problem, hardware.batch, hardware.lanes), hardware.devices)


def _deal(rows: Sequence[Floats], part: slice, hardware: Hardware, padding: float | None) -> Floats:
    """A full block of the links in `part`, dealt out in turn to the devices and padded with the first one."""
    devices = len(hardware.devices)
    block = np.empty((len(rows), devices, hardware.batch))
    for target, row in zip(block, rows, strict=True):
        values = row[part] if row.ndim else np.broadcast_to(row, part.stop - part.start)
        for device in range(devices):
            hand = values[device::devices]
            target[device, : len(hand)] = hand
            target[device, len(hand) :] = values[0] if padding is None else padding
    return block.reshape(len(rows), -1)


def _collect(block: jax.Array, count: int, hardware: Hardware) -> Floats:
    dealt = np.asarray(block).reshape(-1, len(hardware.devices), hardware.batch)
    return dealt.transpose(0, 2, 1).reshape(len(dealt), -1)[:, :count]


def _parts(count: int, hardware: Hardware) -> list[slice]:
    """Equal parts that fit a call: one for each thread or a multiple of that, unless they would be tiny."""
    number = math.ceil(count / hardware.capacity)
    even = math.ceil(number / hardware.threads) * hardware.threads
    number = max(number, min(even, count // (2 * hardware.lanes)))
    return [slice(count * index // number, count * (index + 1) // number) for index in range(number)]


def run(job: Job, problem: Problem, hardware: Hardware, count: int, *inputs: Sequence[Floats]) -> Floats:
    """One kernel over `count` links. Each of `inputs` is a block's rows, and a row may be one shared value.

    The first input is the links. A search gets its row of live links here.
    """
    executable = prepare(job, problem, hardware).result()
    sharding = column_sharding(hardware.devices)

    def work(part: slice) -> Floats:
        blocks = [_deal(rows, part, hardware, None) for rows in inputs]
        if job.endswith("search"):
            blocks.insert(1, _deal([np.array(1.0)], part, hardware, 0.0))
        return _collect(executable(*jax.device_put(blocks, sharding)), part.stop - part.start, hardware)

    with ThreadPoolExecutor(hardware.threads) as threads:
        return np.concatenate(list(threads.map(work, _parts(count, hardware))), axis=1)
