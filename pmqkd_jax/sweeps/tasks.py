"""The calls that a Dask worker makes to check itself and to run a chunk, and how they are pickled."""

from __future__ import annotations

import sys
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import replace
from types import ModuleType
from typing import TYPE_CHECKING

import cloudpickle

from pmqkd_jax.engine.devices import choose_hardware
from pmqkd_jax.sweeps.agreement import ReferenceSample
from pmqkd_jax.sweeps.chunks import Chunk
from pmqkd_jax.sweeps.errors import SweepError
from pmqkd_jax.sweeps.job import Job

if TYPE_CHECKING:
    from pmqkd_jax.engine.dispatch import Dispatcher

_NOT_USERS = {"pmqkd_jax", "jax", *sys.stdlib_module_names}

# On a worker, the names of the runs whose reference sample it has reproduced.
_verified_runs: set[str] = set()


def _users_modules(job: Job) -> set[ModuleType]:
    """The modules that define the functions of a user's formulas."""
    formulas = [formula for member in job.request.variants.members for formula in member.formulas]
    names = {getattr(function, "__module__", "") for formula in formulas for function in formula.functions}
    return {sys.modules[name] for name in names if sys.modules.get(name) and name.partition(".")[0] not in _NOT_USERS}


def pickled_call(function: Callable[..., object], job: Job, *arguments: object) -> bytes:
    """Pickle `function(job, *arguments)`. A user's formula is pickled by value, as a worker may lack its module."""
    with ExitStack() as stack:
        for module in _users_modules(job):
            if module.__name__ not in cloudpickle.list_registry_pickle_by_value():
                cloudpickle.register_pickle_by_value(module)
                stack.callback(cloudpickle.unregister_pickle_by_value, module)
        try:
            return cloudpickle.dumps((function, (job, *arguments)))
        except Exception as error:
            raise SweepError(f"the protocol cannot be sent to a worker: {error}") from error


def check_worker(job: Job, reference: ReferenceSample, device: str, recompute: bool = False) -> Dispatcher:
    """Raise unless this worker can write to the store and has the run's code. Returns its dispatcher for the job."""
    job.run.check_access()
    hardware = choose_hardware(device)
    if hardware.is_cpu:
        # Dask runs a task on each of a worker's threads, which together are its share of the cores.
        hardware = replace(hardware, threads=1)

    import jax

    from pmqkd_jax.engine.dispatch import Dispatcher

    jax.config.update("jax_enable_x64", True)  # a worker is shared, and another task may have turned it off
    dispatcher = Dispatcher(job.request, hardware)
    mismatch = reference.mismatch(dispatcher, recompute=recompute)
    if mismatch:
        raise SweepError(f"{mismatch}; install the same code there, and restart it")
    return dispatcher


def run_chunk(job: Job, reference: ReferenceSample, device: str, chunk: Chunk) -> None:
    dispatcher = check_worker(job, reference, device, recompute=job.run.name not in _verified_runs)
    _verified_runs.add(job.run.name)
    job.write(chunk, *job.compute(chunk, dispatcher))
