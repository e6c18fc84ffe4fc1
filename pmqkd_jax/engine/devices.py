"""Finds the devices to compute on, and chooses their batch sizes."""

from __future__ import annotations

import importlib.util
import logging
import os
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

from pmqkd_jax.cores import usable_cores
from pmqkd_jax.engine.process import check_not_forked, own_jax
from pmqkd_jax.model.messages import InputError, unknown_name, warn
from pmqkd_jax.model.quantities import Quantity
from pmqkd_jax.model.values import parse_number

if TYPE_CHECKING:
    import jax

Devices = tuple["jax.Device", ...]

DEVICE_OPTIONS = ("auto", "cpu", "gpu")
BATCH_VARIABLE = "PMQKD_BATCH_SIZE"
# Kernels index a batch's tables with 32-bit integers.
_BATCH_SIZE = Quantity("the batch size", low=1, high=2**22, whole=True)
_BATCHES_OF_LANES = 8  # a lane should serve several links, so that few lanes wait for the last
_CPU_LANES = 256  # their state fits a core's second-level cache

_CUDA_NEEDS = (
    "CUDA 13, from the extra cuda, needs a card of compute capability 7.5 and driver 580 or later. "
    "For an older card or driver, install the extra cuda12 in its place"
)

_failure: str | None = None  # why JAX could not start any back end but the CPU


@dataclass(frozen=True)
class Hardware:
    devices: Devices
    lanes: int  # links searched at once on each device
    batch: int  # links sent to each device in one call
    threads: int  # concurrent calls

    @property
    def capacity(self) -> int:
        """Links in one call, over all devices."""
        return self.batch * len(self.devices)

    @property
    def is_cpu(self) -> bool:
        return self.devices[0].platform == "cpu"

    def with_batch(self, batch: int | None) -> Hardware:
        """With another batch size, if one is given. A GPU's lanes follow it, and a CPU's suit its cache."""
        if batch is None:
            return self
        lanes = max(1, batch // _BATCHES_OF_LANES)
        return replace(self, batch=batch, lanes=min(lanes, _CPU_LANES) if self.is_cpu else lanes)

    def at_cost(self, cost: int) -> Hardware:
        """The same hardware with smaller batches, for searches that take `cost` times as long."""
        return replace(self, batch=max(1, self.batch // cost))


def checked_batch_size(text: str) -> int:
    size = parse_number(_BATCH_SIZE, text)
    if not _BATCH_SIZE.holds(size):
        raise InputError(f"the batch size must be a whole number from 1 to {_BATCH_SIZE.high:,}, got {text}")
    return int(size)


def chosen_batch_size() -> int | None:
    text = os.environ.get(BATCH_VARIABLE)
    try:
        return checked_batch_size(text) if text else None
    except InputError as error:
        raise InputError(f"{BATCH_VARIABLE}: {error}") from None


def check_device(device: object) -> None:
    if device not in DEVICE_OPTIONS:
        raise unknown_name("device", str(device), DEVICE_OPTIONS)


@contextmanager
def _plugin_failures() -> Iterator[list[str]]:
    """Collect the errors of GPU plug-ins that fail to start in the block, which JAX would log with a traceback."""
    reasons: list[str] = []

    def should_log(record: logging.LogRecord) -> bool:
        error = record.exc_info[1] if record.exc_info else None
        message = record.getMessage()
        if error is not None and "plugin" in message:
            reason = " ".join(str(error).split())
            reasons.append(f"{reason.rstrip('.?')}. {_CUDA_NEEDS}" if "cuda" in message else reason)
            return False
        # Once a plug-in has failed, JAX goes on to say that none is installed.
        return not (reasons and "is not installed" in message)

    logger = logging.getLogger("jax._src.xla_bridge")
    logger.addFilter(should_log)
    try:
        yield reasons
    finally:
        logger.removeFilter(should_log)


def _start_jax() -> str | None:
    """Start JAX's back ends. If one fails, fall back to the CPU and return the reason."""
    global _failure
    check_not_forked()
    # The batches are small, so JAX need not reserve three quarters of a shared GPU.
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
    import jax

    platforms = jax.config.values["jax_platforms"]
    if platforms and "cpu" not in platforms.split(","):
        jax.config.update("jax_platforms", f"{platforms},cpu")  # last, so that the default device stays the same
        _failure = f"JAX_PLATFORMS is {platforms}, but JAX finds no such device"
    with _plugin_failures() as logged:
        try:
            if jax.default_backend() != "cpu":
                _failure = None
                return None
        except RuntimeError as error:
            from jax.extend.backend import clear_backends

            _failure = " ".join(str(error).split())
            jax.config.update("jax_platforms", "cpu")
            jax.config.update("jax_platform_name", "")
            clear_backends()  # otherwise JAX keeps only the back ends that started before the failure
    if logged:
        _failure = logged[0]
    return _failure


def find_devices(kind: str) -> list[jax.Device]:
    """This process's JAX devices of `kind`, cpu or gpu; none if JAX has no such back end."""
    _start_jax()
    import jax

    try:
        return list(jax.local_devices(backend=kind))
    except RuntimeError:
        return []


def why_no_gpu() -> str | None:
    """JAX's reason, if it has a GPU back end that failed to start."""
    failure = _start_jax()
    if failure:
        return failure
    import jax

    for platform in ("cuda", "rocm"):
        try:
            jax.local_devices(backend=platform)
        except RuntimeError as error:
            if "failed to initialize" in str(error):
                return " ".join(str(error).split())
    # If the program started JAX itself, the plug-in's failure has gone to the log already.
    plugins = [name for name in ("jax_cuda13_plugin", "jax_cuda12_plugin") if importlib.util.find_spec(name)]
    is_wanted = jax.config.values["jax_platforms"] != "cpu" and jax.config.values["jax_platform_name"] != "cpu"
    return f"{plugins[0]} is installed, but did not start. {_CUDA_NEEDS}" if plugins and is_wanted else None


@contextmanager
def on_cpu() -> Iterator[None]:
    """For a small computation outside the kernels: in float64 whatever the global flag is, and off any GPU."""
    cpus = find_devices("cpu")
    import jax

    with jax.default_device(cpus[0] if cpus else None), own_jax():
        yield


def gpu_hardware(gpus: Devices) -> Hardware:
    """Enough lanes to fill a large GPU, and a second thread to prepare the next batch while one runs."""
    return Hardware(gpus, lanes=2**15, batch=2**18, threads=2).with_batch(chosen_batch_size())


def choose_hardware(device: str) -> Hardware:
    """All devices of the kind asked for. `auto` takes GPUs if there are any."""
    check_device(device)
    if device != "cpu":
        gpus = find_devices("gpu")
        if gpus:
            return gpu_hardware(tuple(gpus))
        reason = why_no_gpu()
        if device == "gpu":
            advice = "For an NVIDIA card, install this package with its extra cuda or cuda12, and check `pmqkd devices`"
            raise InputError(f"device = gpu, but JAX finds no GPU. {reason or advice}; or use device cpu")
        if reason:
            warn(f"computing on the CPU, as JAX could not start a GPU: {reason}")
    cpus = find_devices("cpu")
    if not cpus:
        raise InputError(f"device = {device}, but JAX was started without its CPU back end; add cpu to JAX_PLATFORMS")
    threads = max(1, usable_cores() // len(cpus))
    return Hardware(tuple(cpus), _CPU_LANES, batch=2**14, threads=threads).with_batch(chosen_batch_size())
