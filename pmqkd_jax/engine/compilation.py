"""Kernels compiled once a process, in the background, for a set of devices."""

from __future__ import annotations

import threading
from concurrent.futures import Future, ThreadPoolExecutor
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import export
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from pmqkd_jax.engine import traces
from pmqkd_jax.engine.cache import enable_cache, mending_entries
from pmqkd_jax.engine.code_digest import Code
from pmqkd_jax.engine.kernels import Kernel, Operation
from pmqkd_jax.engine.process import check_float64, own_jax, traces_of
from pmqkd_jax.progress import waiting_for

_COLUMNS = PartitionSpec(None, "links")

_CPU_OPTIONS = {
    "xla_cpu_prefer_vector_width": 512,  # a third faster, where the CPU has them
    "xla_backend_optimization_level": 1,  # compiles faster, and runs as fast
    "xla_disable_hlo_passes": "cpu-parallel-task-assigner",  # every core has a batch of its own already
}
# XLA's older emitters compile twice as fast, and their code runs half as fast: right for what runs once a link.
_HASTY = {"xla_cpu_use_fusion_emitters": False, "xla_cpu_parallel_codegen_split_count": 1}

_FIRST_TIME = "Compiling for this kind of problem. That happens once, and later runs start at once."
_EVERY_TIME = "Compiling. That happens in every run, as the cache is off."

_MOST_COMPILERS = 4  # each takes a few hundred MB
_MOST_KEPT = 256  # those last used; a loop over users' formulas must not fill the memory
_compiled: dict[tuple[str, tuple[Any, ...]], Future[Any]] = {}
_starting = threading.Lock()
_compilers = ThreadPoolExecutor(_MOST_COMPILERS, thread_name_prefix="pmqkd-compile")


def column_sharding(devices: tuple[Any, ...]) -> NamedSharding:
    """Each device holds an equal run of a block's columns."""
    return NamedSharding(Mesh(np.array(devices), ("links",)), _COLUMNS)


def jitted(kernel: Kernel, devices: tuple[Any, ...]) -> tuple[Any, list[jax.ShapeDtypeStruct]]:
    """The kernel as a jitted function over `devices`, and the shapes of its arguments."""
    sharding = column_sharding(devices)
    # Each device runs its own search to the end; nothing passes between them.
    shared = jax.shard_map(kernel, mesh=sharding.mesh, in_specs=_COLUMNS, out_specs=_COLUMNS, check_vma=False)

    def pmqkd_kernel(*blocks: jax.Array) -> jax.Array:
        return kernel(*blocks) if len(devices) == 1 else shared(*blocks)

    columns = kernel.batch * len(devices)
    shapes = [jax.ShapeDtypeStruct((rows, columns), jnp.float64, sharding=sharding) for rows in kernel.input_rows]
    return jax.jit(pmqkd_kernel), shapes


def compile_lowered(lowered: Any, platform: str, operation: Operation = "search") -> Any:
    wishes = [_CPU_OPTIONS] if operation == "search" else [_CPU_OPTIONS | _HASTY, _CPU_OPTIONS]
    for options in wishes if platform == "cpu" else ():
        try:
            return mending_entries(partial(lowered.compile, options))
        except jax.errors.JaxRuntimeError as error:
            if "compile option" not in str(error):  # another XLA may not know them
                raise
    return mending_entries(lowered.compile)


def _replayed(trace: bytes, name: str) -> Any:
    exported = export.deserialize(bytearray(trace))

    def replay(*blocks: jax.Array) -> jax.Array:
        return exported.call(*blocks)

    replay.__name__ = name  # JAX names its cache entry after the function
    return jax.jit(replay)


def _lowered(kernel: Kernel, code: Code, name: str, devices: tuple[Any, ...]) -> Any:
    function, shapes = jitted(kernel, devices)
    folder = enable_cache()
    is_kept = folder and code.is_ours and len(devices) == 1 and devices[0].platform == jax.default_backend()
    if not (folder and is_kept and (trace := traces.load_trace(folder, name))):
        waiting_for(_FIRST_TIME if folder else _EVERY_TIME)
        if not (folder and is_kept):
            return function.lower(*shapes)
        try:
            exported = export.export(function)(*(jax.ShapeDtypeStruct(shape.shape, shape.dtype) for shape in shapes))
        except (NotImplementedError, ValueError):  # a user's rate may print, or call what cannot be stored
            return function.lower(*shapes)
        traces.store_trace(folder, name, trace := bytes(exported.serialize()))
    return _replayed(trace, name).lower(*shapes)


def compiled(kernel: Kernel, code: Code, devices: tuple[Any, ...]) -> Future[Any]:
    """The executable. If need be it is lowered here, and compiled on another thread, where it needs no Python."""
    check_float64()
    name = traces.trace_name(kernel, code.digest, devices[0].platform)
    with _starting, own_jax(), traces_of(code.digest):
        known = _compiled.pop((name, devices), None)
        if known is None or (known.done() and known.exception()):
            lowered = _lowered(kernel, code, name, devices)
            known = _compilers.submit(compile_lowered, lowered, devices[0].platform, kernel.operation)
        _compiled[name, devices] = known
        if len(_compiled) > _MOST_KEPT:
            del _compiled[next(iter(_compiled))]
    return known
