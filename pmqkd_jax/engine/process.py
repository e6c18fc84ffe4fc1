"""Process-wide state that kernels depend on: forking, memory mappings, and JAX's configuration."""

from __future__ import annotations

import functools
import os
import sys
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from pathlib import Path

from pmqkd_jax.model.messages import ProcessError

_is_forked = False
_MAPPINGS, _MOST_MAPPINGS = Path("/proc/self/maps"), Path("/proc/sys/vm/max_map_count")


def _note_fork() -> None:
    """Record in a forked child whether JAX had started. Its threads do not survive a fork, so computing would hang."""
    global _is_forked
    # No public function tells whether JAX has started without starting it.
    _is_forked = bool(getattr(sys.modules.get("jax._src.xla_bridge"), "_backends", None))


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_note_fork)


def check_not_forked() -> None:
    if _is_forked:
        raise ProcessError(
            "this process was forked after JAX had started, so it cannot compute. Use "
            "multiprocessing.get_context('spawn').Pool(), or give all the values to one call, which uses every core"
        )


def is_short_of_mappings() -> bool:
    """Whether the process has used half of the memory mappings that Linux allows it, which are 65,530 by default.

    A compiled search takes about a thousand, and XLA crashes if there are none left.
    """
    try:
        return 2 * _MAPPINGS.read_bytes().count(b"\n") > int(_MOST_MAPPINGS.read_bytes())
    except (OSError, ValueError):
        return False


def check_float64() -> None:
    import jax

    if not jax.enable_x64.value:
        raise ProcessError("JAX's jax_enable_x64 flag has been turned off, and key rates need float64; turn it on")


@functools.cache
def _trace_context() -> Callable[[object], AbstractContextManager[None]]:
    import jax

    return jax.make_user_context(None)


def traces_of(version: object) -> AbstractContextManager[None]:
    """A context in which JAX reuses only the traces that it made for this `version` of the code.

    JAX caches the trace of a jitted function or a loop body by the function's identity, and would otherwise reuse it
    after a global that the function reads has been replaced.
    """
    return _trace_context()(version)


@contextmanager
def plain_jax() -> Iterator[None]:
    """Turn off JAX's debugging and strictness options in this thread. Kernels use NaN for missing values."""
    import jax

    with (
        jax.debug_nans(False),
        jax.debug_infs(False),
        jax.numpy_rank_promotion("allow"),
        jax.numpy_dtype_promotion("standard"),
        jax.transfer_guard("allow"),
        jax.disable_jit(False),
    ):
        yield


@contextmanager
def own_jax() -> Iterator[None]:
    """`plain_jax`, with float64 on and no device mesh, for computations that are never part of a user's trace."""
    import jax

    with plain_jax(), jax.enable_x64(True), jax.set_mesh(None):
        yield
