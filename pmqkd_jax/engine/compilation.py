"""Compiles kernels on background threads, once per process and set of devices."""

from __future__ import annotations

import threading
from concurrent.futures import Future, ThreadPoolExecutor
from functools import cache, partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import export
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jax.stages import Compiled, Lowered, Wrapped

from pmqkd_jax.engine import traces
from pmqkd_jax.engine.cache import enable_cache, mending_entries
from pmqkd_jax.engine.code_digest import Code
from pmqkd_jax.engine.devices import Devices
from pmqkd_jax.engine.kernels import Effort, Kernel
from pmqkd_jax.engine.process import check_float64, is_short_of_mappings, own_jax, traces_of
from pmqkd_jax.progress import waiting_for

_COLUMNS = PartitionSpec(None, "links")

_CPU_OPTIONS: dict[str, Any] = {
    "xla_cpu_prefer_vector_width": 512,  # a third faster, where the CPU has 512-bit vectors
    "xla_backend_optimization_level": 1,  # compiles faster, and runs as fast
    "xla_disable_hlo_passes": "cpu-parallel-task-assigner",  # every core has a batch of its own already
}
# XLA's older emitters compile twice as fast and their code runs half as fast. JAX 0.12 no longer has them.
_OLDER_EMITTERS: dict[str, Any] = {"xla_cpu_use_fusion_emitters": False, "xla_cpu_parallel_codegen_split_count": 1}
_UNOPTIMISED: dict[str, Any] = {"xla_backend_optimization_level": 0}
# Timing variants of each operation on the card makes a first run half as long again, and the code no faster.
_GPU_OPTIONS: dict[str, Any] = {"xla_gpu_autotune_level": 0}

_FIRST_TIME = "Compiling for this kind of problem. That happens once, and later runs start at once."
_EVERY_TIME = "Compiling. That happens in every run, as the cache is off."

_MOST_COMPILERS = 4  # each takes a few hundred MB
_MOST_KEPT = 256  # the most recently used executables, so that a loop over users' formulas cannot fill the memory
_compiled: dict[tuple[str, Devices], Future[Compiled]] = {}
_compiled_lock = threading.Lock()
_compilers = ThreadPoolExecutor(_MOST_COMPILERS, thread_name_prefix="pmqkd-compile")


@cache
def column_sharding(devices: Devices) -> NamedSharding:
    """Split the columns of a block evenly among the devices."""
    return NamedSharding(Mesh(np.array(devices), ("links",)), _COLUMNS)


def jitted(kernel: Kernel, devices: Devices) -> tuple[Wrapped, list[jax.ShapeDtypeStruct]]:
    """The kernel as a jitted function over `devices`, and the shapes of its arguments."""
    sharding = column_sharding(devices)
    # Each device runs its own search to the end; nothing passes between them.
    sharded = jax.shard_map(kernel, mesh=sharding.mesh, in_specs=_COLUMNS, out_specs=_COLUMNS, check_vma=False)

    def pmqkd_kernel(*blocks: jax.Array) -> jax.Array:
        return kernel(*blocks) if len(devices) == 1 else sharded(*blocks)

    columns = kernel.batch * len(devices)
    shapes = [jax.ShapeDtypeStruct((rows, columns), jnp.float64, sharding=sharding) for rows in kernel.input_rows]
    return jax.jit(pmqkd_kernel), shapes


def _option_sets(platform: str, effort: Effort) -> list[dict[str, Any]]:
    if platform != "cpu":
        return [_GPU_OPTIONS]
    usual = _CPU_OPTIONS | _UNOPTIMISED if effort == "least" else _CPU_OPTIONS
    return [usual] if effort == "full" else [usual | _OLDER_EMITTERS, usual]


def compile_lowered(lowered: Lowered, platform: str, effort: Effort = "full") -> Compiled:
    """Compile with the first set of options that this version of XLA accepts."""
    for options in _option_sets(platform, effort):
        try:
            return mending_entries(partial(lowered.compile, options))
        except jax.errors.JaxRuntimeError as error:
            if "compile option" not in str(error):
                raise
    return mending_entries(lowered.compile)


def _deserialized(trace: bytes, name: str) -> Wrapped:
    exported = export.deserialize(bytearray(trace))

    def replay(*blocks: jax.Array) -> jax.Array:
        return exported.call(*blocks)

    replay.__name__ = name  # JAX names its cache entry after the function
    return jax.jit(replay)


def _export_platform(device: jax.Device) -> str | None:
    """`jax.export` tells CUDA from ROCm, where a device calls both "gpu". It can name only the default back end."""
    if device.platform == jax.default_backend():
        return export.default_export_platform()
    return "cpu" if device.platform == "cpu" else None


def _lowered(kernel: Kernel, code: Code, name: str, devices: Devices) -> Lowered:
    function, shapes = jitted(kernel, devices)
    folder, platform = enable_cache(), _export_platform(devices[0])
    if folder is None or platform is None or not code.is_ours:
        waiting_for(_FIRST_TIME if folder else _EVERY_TIME)
        return function.lower(*shapes)
    trace = traces.load_trace(folder, name)
    if trace is None:
        waiting_for(_FIRST_TIME)
        try:
            exported = export.export(function, platforms=[platform])(*shapes)
        except (NotImplementedError, ValueError):  # a user's rate may print, or call what cannot be stored
            return function.lower(*shapes)
        trace = bytes(exported.serialize())
        traces.store_trace(folder, name, trace)
    return _deserialized(trace, name).lower(*shapes)


def _make_room() -> None:
    """Forget the executables that were used longest ago. One that is needed again comes from the cache on disk."""
    kept = len(_compiled) // 2 if is_short_of_mappings() else _MOST_KEPT - 1
    for key in list(_compiled)[: max(len(_compiled) - kept, 0)]:
        del _compiled[key]


def compiled(kernel: Kernel, code: Code, devices: Devices) -> Future[Compiled]:
    """The kernel's executable. A new one is lowered on this thread, and compiled on another without holding the GIL."""
    check_float64()
    name = traces.trace_name(kernel, code.digest, f"{devices[0].platform} {len(devices)}")
    with _compiled_lock, own_jax(), traces_of(code.digest):
        known = _compiled.pop((name, devices), None)
        if known is None or (known.done() and known.exception()):
            _make_room()
            lowered = _lowered(kernel, code, name, devices)
            known = _compilers.submit(compile_lowered, lowered, devices[0].platform, kernel.effort)
        _compiled[name, devices] = known
    return known
