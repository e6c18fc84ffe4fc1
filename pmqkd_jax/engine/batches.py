"""Any number of links, cut into batches of one fixed size and run on the devices."""

from __future__ import annotations

import functools
import math
import uuid
from collections.abc import Callable, Sequence
from concurrent.futures import Future
from dataclasses import replace
from typing import TYPE_CHECKING, TypeVar

import jax
import numpy as np
from jax.stages import Compiled

from pmqkd_jax.engine.code_digest import Code, current_code
from pmqkd_jax.engine.compilation import column_sharding, compiled
from pmqkd_jax.engine.devices import Hardware
from pmqkd_jax.engine.kernels import SEARCHING, Effort, Kernel, Operation, Slopes
from pmqkd_jax.engine.process import own_jax
from pmqkd_jax.engine.threads import map_concurrently
from pmqkd_jax.model.formula import Formula, Function
from pmqkd_jax.model.grid import Floats
from pmqkd_jax.model.messages import InputError
from pmqkd_jax.protocols.solver import Solver

if TYPE_CHECKING:
    from pmqkd_jax.engine.inspection import Inspection

# On a GPU a rate takes less time than filling and sending its padded block, so there its batches are small.
_COST_OF_A_RATE_ON_GPU = 4
_COST_OF_A_PASS = 4
# Up to this many links and this much work, unoptimised code saves seconds of compiling and loses tenths of a second.
_SMALL_JOB_LINKS = 2**12
_SMALL_JOB_COST = 2**14  # in phase-matching searches
_SMALL_JOB_LANES = 32  # unoptimised code is not vectorised, so an idle lane costs as much as a busy one
_Item = TypeVar("_Item")
_Value = TypeVar("_Value")


@functools.cache
def _raise_mmap_threshold() -> None:
    """Make glibc reuse the memory of one batch for the next, which makes a large call 6% to 9% faster.

    It returns large blocks to the system at once, and their pages are faulted in again. Freeing one such block raises
    its threshold for that to the block's size, of at most 32 MB (see mallopt(3)). The block is never touched.
    """
    np.empty(30_000_000, np.uint8)


def _deal(rows: Sequence[Floats], part: slice, hardware: Hardware, padding: float | None) -> Floats:
    """A full block of the links in `part`, interleaved over the devices and padded with copies of the first link."""
    devices = len(hardware.devices)
    block = np.empty((len(rows), devices, hardware.batch))
    for target, row in zip(block, rows, strict=True):
        values = row[part] if row.ndim else np.broadcast_to(row, part.stop - part.start)
        for device in range(devices):
            hand = values[device::devices]
            target[device, : len(hand)] = hand
            target[device, len(hand) :] = values[0] if padding is None else padding
    return block.reshape(len(rows), hardware.capacity)


def _collect(block: jax.Array, count: int, hardware: Hardware) -> Floats:
    dealt = np.asarray(block).reshape(-1, len(hardware.devices), hardware.batch)
    return dealt.transpose(0, 2, 1).reshape(len(dealt), -1)[:, :count]


def _parts(count: int, hardware: Hardware) -> list[slice]:
    """Equal parts that fit a call: one for each thread or a multiple of that, unless they would be tiny."""
    number = math.ceil(count / hardware.capacity)
    even = math.ceil(number / hardware.threads) * hardware.threads
    number = max(number, min(even, count // max(1, min(2 * hardware.lanes, hardware.batch // 32))))
    return [slice(count * index // number, count * (index + 1) // number) for index in range(number)]


def _is_built_in(function: Function) -> bool:
    name = function.func.__module__ if isinstance(function, functools.partial) else str(function)
    return name.startswith("pmqkd_jax.")


def kernel_for(
    hardware: Hardware,
    operation: Operation,
    solver: Solver,
    wanted: tuple[str, ...] = (),
    slopes: Slopes | None = None,
    job_size: float = math.inf,
) -> Kernel:
    """The kernel that suits a job in which about `job_size` links are searched or evaluated."""
    cost = 1 if hardware.is_cpu else _COST_OF_A_RATE_ON_GPU
    if operation in SEARCHING:
        cost = max(solver.cost, _COST_OF_A_PASS if solver.nodes[0] else 1)
    batch = hardware.at_cost(cost).batch
    if hardware.is_cpu and job_size <= min(_SMALL_JOB_LINKS, _SMALL_JOB_COST / cost):
        return Kernel(operation, solver, min(batch, _SMALL_JOB_LINKS // 8), _SMALL_JOB_LANES, wanted, slopes, "least")
    effort: Effort = "full" if operation in ("search", "slope") else "some"
    return Kernel(operation, solver, batch, hardware.lanes, wanted, slopes, effort)


class Engine:
    """Runs kernels for one call of about `job_size` links, with the code as it is when that call begins."""

    def __init__(self, hardware: Hardware, job_size: float = math.inf) -> None:
        self.hardware, self._job_size, self._code = hardware, job_size, current_code()
        _raise_mmap_threshold()
        self._inspections: dict[Formula, Inspection] = {}
        self._executables: dict[Kernel, Future[Compiled]] = {}

    @property
    def spare_searches(self) -> int:
        """So many of the fastest searches add little to the fixed cost of a call."""
        is_small = self.hardware.is_cpu and self._job_size <= _SMALL_JOB_LINKS
        return 8 * (_SMALL_JOB_LANES if is_small else self.hardware.lanes)

    def inspect(self, solver: Solver) -> Inspection:
        from pmqkd_jax.engine.inspection import inspect_formula  # which imports much that built-in rates never need

        if solver.formula not in self._inspections:
            self._inspections[solver.formula] = inspect_formula(solver)
        return self._inspections[solver.formula]

    def code_of(self, solver: Solver) -> Code:
        """The identity of a solver's code: the source of an unmodified built-in formula, or else also its trace."""
        if (
            self._code.is_ours
            and solver.formula.models is not None
            and all(map(_is_built_in, solver.formula.functions))
        ):
            return self._code
        return self._code._replace(digest=f"{self._code.digest} {self.inspect(solver).digest}")

    def count_names(self, solver: Solver) -> tuple[str, ...]:
        """A user's formula declares only the counts that are parts of others."""
        if solver.formula.models is None:
            return self.inspect(solver).counts
        return tuple(count.name for count in solver.formula.counts)

    def kernel(
        self, operation: Operation, solver: Solver, wanted: tuple[str, ...] = (), slopes: Slopes | None = None
    ) -> Kernel:
        return kernel_for(self.hardware, operation, solver, wanted, slopes, self._job_size)

    def kernel_for_few(self, solver: Solver, count: int) -> Kernel:
        """The search kernel for the `count` links that a faster one has left over."""
        return kernel_for(self.hardware, "search", solver, job_size=min(count, self._job_size))

    def prepare(self, kernel: Kernel) -> Future[Compiled]:
        """Start compiling a kernel, so that several that will be needed compile side by side."""
        if kernel not in self._executables:
            solver, code = kernel.solver, self.code_of(kernel.solver)
            if solver.by_differences and self.inspect(solver).calls_back:  # no other call may use this kernel
                code = Code(uuid.uuid4().hex, is_ours=False)
            self._executables[kernel] = compiled(kernel, code, self.hardware.devices)
            for start in kernel.start_kernels:  # traced while the search, which takes longer, compiles
                self.prepare(start)
        return self._executables[kernel]

    def run(self, kernel: Kernel, count: int, *inputs: Sequence[Floats], share: float = 1.0) -> Floats:
        """One kernel over `count` links. Each of `inputs` is a block's rows, and a row may be one shared value.

        The first input is the links. The row of live links, and any starts, are added here. The work is
        cut up for this `share` of the threads.
        """
        executable, solver = self.prepare(kernel).result(), kernel.solver
        threads = math.ceil(share * self.hardware.threads)
        hardware = replace(self.hardware, batch=kernel.batch, lanes=kernel.lanes, threads=threads)
        starts = [self.prepare(start).result() for start in kernel.start_kernels]
        sharding = column_sharding(hardware.devices)
        found = np.empty((len(kernel.outputs), count))

        def work(part: slice) -> None:
            blocks = [
                _deal([np.array(1.0)], part, hardware, 0.0),
                *(_deal(rows, part, hardware, None) for rows in inputs),
            ]
            with own_jax():
                given = jax.device_put(blocks, sharding)
                block = executable(*given, *(start(*given) for start in starts))
                found[:, part] = _collect(block, part.stop - part.start, hardware)

        try:
            self.each(work, _parts(count, hardware))
        except (jax.errors.JaxRuntimeError, ValueError) as error:
            if not (solver.by_differences and "callback" in str(error).lower()):
                raise
            cause = str(error).strip().splitlines()[-1]
            raise InputError(f"a callback of the rate of {solver.formula.name} failed: {cause:.300}") from error
        return found

    def each(self, work: Callable[[_Item], _Value], items: Sequence[_Item]) -> list[_Value]:
        """Map `work` over the items concurrently. The kernels that it runs must have been prepared."""
        return map_concurrently(work, items, self.hardware.threads)
