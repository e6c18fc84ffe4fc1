"""Kernels compiled once a process, in the background, for a set of devices."""

from __future__ import annotations

import threading
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import export
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from pmqkd_jax.engine import traces
from pmqkd_jax.engine.cache import enable_cache
from pmqkd_jax.engine.kernels import Kernel

_COLUMNS = PartitionSpec(None, "links")

# Full-width vectors run a third faster where the CPU has them; the lower level compiles faster and runs as fast.
_CPU_OPTIONS = {"xla_cpu_prefer_vector_width": 512, "xla_backend_optimization_level": 1}

_compiled: dict[tuple[Kernel, tuple[Any, ...]], Future[Any]] = {}
_starting = threading.Lock()
_compilers = ThreadPoolExecutor(2, thread_name_prefix="pmqkd-compile")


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


def compile_lowered(lowered: Any, platform: str) -> Any:
    if platform == "cpu":
        try:
            return lowered.compile(_CPU_OPTIONS)
        except jax.errors.JaxRuntimeError as error:
            if "compile option" not in str(error):  # another XLA may not know them
                raise
    return lowered.compile()


def _replayed(trace: bytes, name: str) -> Any:
    exported = export.deserialize(bytearray(trace))

    def replay(*blocks: jax.Array) -> jax.Array:
        return exported.call(*blocks)

    replay.__name__ = name  # JAX names its cache entry after the function
    return jax.jit(replay)


def _start(kernel: Kernel, devices: tuple[Any, ...]) -> Future[Any]:
    """Lower the kernel here, and compile it on another thread, where it needs no Python."""
    function, shapes = jitted(kernel, devices)
    platform, folder = devices[0].platform, enable_cache()
    name = traces.trace_name(kernel, platform)
    if folder is None or name is None or len(devices) > 1 or platform != jax.default_backend():
        return _compilers.submit(compile_lowered, function.lower(*shapes), platform)
    if (stored := traces.load_trace(folder, name)) is not None:
        return _compilers.submit(compile_lowered, _replayed(stored, name).lower(*shapes), platform)

    traces.forget_compiled(folder, name)
    plain_shapes = [jax.ShapeDtypeStruct(shape.shape, shape.dtype) for shape in shapes]
    trace = bytes(export.export(function)(*plain_shapes).serialize())
    lowered = _replayed(trace, name).lower(*shapes)

    def finish_and_store() -> Any:
        executable = compile_lowered(lowered, platform)
        if traces.trace_name(kernel, platform) == name:
            traces.store_trace(folder, name, trace)  # last, so that it vouches for JAX's entry too
        return executable

    return _compilers.submit(finish_and_store)


def compiled(kernel: Kernel, devices: tuple[Any, ...]) -> Future[Any]:
    """The executable, whose compilation starts now if it has not before."""
    if not jax.config.values["jax_enable_x64"]:
        raise RuntimeError("JAX's jax_enable_x64 flag has been turned off, and key rates need float64")
    with _starting:
        known = _compiled.get((kernel, devices))
        if known is None or (known.done() and known.exception()):
            known = _compiled[kernel, devices] = _start(kernel, devices)
    return known
