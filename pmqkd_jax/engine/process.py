"""What must hold of this process before JAX computes in it."""

from __future__ import annotations

import functools
import os
import sys
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from typing import Any

from pmqkd_jax.model.messages import ProcessError

_is_forked = False


def _note_fork() -> None:
    """JAX's threads do not survive a fork, and the child would wait for them for ever."""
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


def check_float64() -> None:
    import jax

    if not jax.enable_x64.value:
        raise ProcessError("JAX's jax_enable_x64 flag has been turned off, and key rates need float64; turn it on")


@functools.cache
def _trace_key() -> Any:
    import jax

    return jax.make_user_context(None)


def traces_of(version: object) -> AbstractContextManager[Any]:
    """Within it, JAX reuses only the traces that it made for this `version` of the code.

    Otherwise it would know a jitted function or a loop's body by its identity, whatever became of the values it reads.
    """
    return _trace_key()(version)


@contextmanager
def plain_jax() -> Iterator[None]:
    """In this thread, none of the checks that users turn on for their own code. Here NaN marks what is absent."""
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
    """`plain_jax` for what is never part of a user's trace: in float64 in any thread, and outside the user's mesh."""
    import jax

    with plain_jax(), jax.enable_x64(True), jax.set_mesh(None):
        yield
