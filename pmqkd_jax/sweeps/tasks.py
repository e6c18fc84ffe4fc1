"""What a Dask worker is sent: one chunk, wrapped in the checks that the worker is fit for it."""

from __future__ import annotations

import functools
import importlib.resources
import sys
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import cloudpickle

from pmqkd_jax.engine.devices import choose_hardware
from pmqkd_jax.sweeps.agreement import ReferenceSample
from pmqkd_jax.sweeps.chunks import Chunk
from pmqkd_jax.sweeps.errors import SweepError
from pmqkd_jax.sweeps.job import Job
from pmqkd_jax.version import __version__

if TYPE_CHECKING:
    from pmqkd_jax.engine.dispatch import Dispatcher

# On a worker: the runs whose sample it has reproduced.
_proven: set[str] = set()


@functools.cache
def _script() -> str:
    source = (importlib.resources.files(__package__) / "on_worker.py").read_text(encoding="utf-8")
    return f"{source}\nrun_parcel(python, version, parcel)"


def task(function: Callable[..., Any], job: Job, *arguments: Any) -> tuple[Any, ...]:
    """A built-in function and its plain arguments, which call `function(job, *arguments)` on a worker that is fit.

    Every task checks, as workers may join late.
    """
    with ExitStack() as stack:
        # A user's rate travels as code, since a worker may not have its module.
        formulas = [formula for member in job.request.variants.members for formula in member.formulas]
        for own in (own for formula in formulas for own in formula.functions):
            module = sys.modules.get(getattr(own, "__module__", ""))
            is_users = module and module.__name__.partition(".")[0] not in (
                "pmqkd_jax",
                "jax",
                *sys.stdlib_module_names,
            )
            if module and is_users and module.__name__ not in cloudpickle.list_registry_pickle_by_value():
                cloudpickle.register_pickle_by_value(module)
                stack.callback(cloudpickle.unregister_pickle_by_value, module)
        try:
            parcel = cloudpickle.dumps((function, (job, *arguments)))
        except Exception as error:
            raise SweepError(f"the protocol cannot be sent to a worker: {error}") from error
    return exec, _script(), {"python": "{}.{}".format(*sys.version_info), "version": __version__, "parcel": parcel}


def check_worker(job: Job, reference: ReferenceSample, device: str, computing: bool = False) -> Dispatcher:
    job.run.check_access()
    hardware = choose_hardware(device)
    if hardware.devices[0].platform == "cpu":
        # Dask runs a task on each of a worker's threads, which together are its share of the cores.
        hardware = replace(hardware, threads=1)

    import jax

    from pmqkd_jax.engine.dispatch import Dispatcher

    jax.config.update("jax_enable_x64", True)  # a worker is shared, and another task may have turned it off
    dispatcher = Dispatcher(job.request, hardware)
    if objection := reference.objection(dispatcher, computing=computing):
        raise SweepError(f"{objection}; install the same code there, and restart it")
    return dispatcher


def do_chunk(job: Job, reference: ReferenceSample, device: str, chunk: Chunk) -> None:
    dispatcher = check_worker(job, reference, device, computing=job.run.name not in _proven)
    _proven.add(job.run.name)
    job.write(chunk, *job.compute(chunk, dispatcher))
