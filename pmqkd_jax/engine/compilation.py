"""Kernels compiled once a process, in the background, for a set of devices."""

from __future__ import annotations

from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from pmqkd_jax.engine.cache import enable_cache
from pmqkd_jax.engine.kernels import Kernel

_COLUMNS = PartitionSpec(None, "links")

_compiled: dict[tuple[Kernel, tuple[Any, ...]], Future[Any]] = {}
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
    shapes = [
        jax.ShapeDtypeStruct((rows, columns), jnp.float64, sharding=sharding) for rows in kernel.input_rows
    ]
    return jax.jit(pmqkd_kernel), shapes


def _compile(kernel: Kernel, devices: tuple[Any, ...]) -> Any:
    function, shapes = jitted(kernel, devices)
    options = {"xla_cpu_prefer_vector_width": 512} if devices[0].platform == "cpu" else {}
    return function.lower(*shapes).compile(options)


def compiled(kernel: Kernel, devices: tuple[Any, ...]) -> Future[Any]:
    """The executable, whose compilation starts now if it has not before."""
    if not jax.config.jax_enable_x64:
        raise RuntimeError("JAX's jax_enable_x64 flag has been turned off, and key rates need float64")
    known = _compiled.get((kernel, devices))
    if known is None or (known.done() and known.exception()):
        enable_cache()
        known = _compiled[kernel, devices] = _compilers.submit(_compile, kernel, devices)
    return known
