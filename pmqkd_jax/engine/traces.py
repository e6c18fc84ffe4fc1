"""Stores traced kernels beside JAX's compilation cache, which saves the time of compiling but not that of tracing."""

from __future__ import annotations

import contextlib
import functools
import hashlib
import importlib.metadata
import os
from pathlib import Path

from pmqkd_jax.atomic import replacing
from pmqkd_jax.engine.kernels import Kernel
from pmqkd_jax.engine.pruning import pruning

_CHECKSUM_BYTES = hashlib.sha256().digest_size


@functools.cache
def library_versions() -> list[str]:
    return [importlib.metadata.version(name) for name in ("jax", "jaxlib", "numpy", "optax")]


def trace_name(kernel: Kernel, code: str, devices: str) -> str:
    """A name that depends on everything the kernel is traced from, so that a stale trace is never used.

    `code` is a digest of the package's code, and of the formula if that is a user's. `devices` has their kind
    and number.
    """
    identity = f"{kernel!r} {code} {devices} {library_versions()}"
    return f"pmqkd_{kernel.operation}_{hashlib.sha256(identity.encode()).hexdigest()[:24]}"


def load_trace(folder: Path, name: str) -> bytes | None:
    """The serialised `jax.export` of a kernel, or None if it is absent or damaged."""
    path = folder / f"{name}.trace"
    try:
        stored = path.read_bytes()
    except OSError:
        return None
    with contextlib.suppress(OSError):
        os.utime(path)  # for pruning, as many file systems do not record reads
    checksum, trace = stored[:_CHECKSUM_BYTES], stored[_CHECKSUM_BYTES:]
    return trace if hashlib.sha256(trace).digest() == checksum else None


def store_trace(folder: Path, name: str, trace: bytes) -> None:
    """Write the trace behind its checksum. A cache that cannot be written is not an error."""
    with pruning(folder), contextlib.suppress(OSError, ValueError), replacing(folder / f"{name}.trace") as temporary:
        temporary.write_bytes(hashlib.sha256(trace).digest() + trace)
