"""JAX's persistent compilation cache, kept in the user's cache folder."""

from __future__ import annotations

import contextlib
import importlib
import os
import re
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import TypeVar

from pmqkd_jax.engine.pruning import pruning, size_limit
from pmqkd_jax.model.messages import InputError

CACHE_VARIABLE = "PMQKD_CACHE_DIR"
CACHE_OFF = "off"
_JAX_VARIABLE = "JAX_COMPILATION_CACHE_DIR"
_UNREADABLE = "Error reading persistent compilation cache entry for 'jit_"
_OURS_UNREADABLE = f"{_UNREADABLE}_?pmqkd_"
_ANY_FAILURE = "Error (reading|writing) persistent compilation cache entry"
_Result = TypeVar("_Result")


def is_remote(location: str | None) -> bool:
    """Whether it is a URL such as gs://bucket, which only JAX can reach."""
    return bool(re.match(r"[A-Za-z][\w+.-]+://", location or ""))


def _jax_can_open(url: str) -> bool:
    """JAX opens a URL with etils, which need not be installed, and knows only some kinds."""
    try:
        importlib.import_module("etils.epath").Path(url)
    except (ImportError, KeyError):
        return False
    return True


def check_local(location: str | None) -> None:
    if is_remote(location):
        raise InputError(f"the cache must be a local folder, got {location}. For a remote one, set {_JAX_VARIABLE}")


def cache_folder() -> Path | None:
    """Where compiled kernels are kept, or None if the cache is turned off."""
    ours, of_jax = os.environ.get(CACHE_VARIABLE), os.environ.get(_JAX_VARIABLE)
    check_local(ours)
    chosen = ours or (None if is_remote(of_jax) else of_jax)
    if chosen:
        return None if chosen.lower() == CACHE_OFF else Path(chosen).expanduser()
    import platformdirs

    return platformdirs.user_cache_path("pmqkd_jax")


def enable_cache() -> Path | None:
    """Point JAX at the cache, unless the program has set up its own. Returns the folder, if there is one."""
    import jax

    size_limit()  # report an invalid limit now, rather than at some later compilation
    folder = cache_folder()
    try:
        if folder is not None:
            folder.mkdir(parents=True, exist_ok=True)
    except OSError:
        folder = None
    current = jax.config.values["jax_compilation_cache_dir"]
    wanted = str(folder) if folder else None
    is_set_by_program = current and current != os.environ.get(_JAX_VARIABLE)
    stays_remote = is_remote(current) and not os.environ.get(CACHE_VARIABLE) and _jax_can_open(current)
    if not is_set_by_program and not stays_remote:
        if current and current != wanted:
            from jax.experimental.compilation_cache.compilation_cache import reset_cache

            reset_cache()
        jax.config.update("jax_compilation_cache_dir", wanted)
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.05)
    _filter_warnings(can_mend=not is_remote(jax.config.values["jax_compilation_cache_dir"]))
    return folder


def _filter_warnings(*, can_mend: bool) -> None:
    """JAX warns and compiles again when it cannot read or write an entry, which need not concern the user.

    It never replaces a damaged entry, so for our own that warning is raised, for `mending_entries` to catch. Other
    threads may be compiling, so no warning may match both filters, and the second is never moved.
    """
    warnings.filterwarnings("ignore", f"(?!{_OURS_UNREADABLE}){_ANY_FAILURE}" if can_mend else _ANY_FAILURE)
    if can_mend and all(getattr(one[1], "pattern", None) != _OURS_UNREADABLE for one in warnings.filters):
        warnings.filterwarnings("error", _OURS_UNREADABLE)


def mending_entries(compile_it: Callable[[], _Result]) -> _Result:
    """Call `compile_it`, and replace its cache entry if that is damaged, for instance by a run that was killed."""
    import jax

    folder = jax.config.values["jax_compilation_cache_dir"]
    if is_remote(folder):  # a remote cache is neither pruned nor repaired
        return compile_it()
    try:
        with pruning(folder):
            return compile_it()
    except UserWarning as warning:
        damaged = re.match(rf"{_UNREADABLE}(\w+)", str(warning))
        if not damaged:
            raise
    with contextlib.suppress(OSError):
        for entry in Path(folder).glob(f"jit_{damaged[1]}-*"):
            entry.unlink()
    warnings.filterwarnings("ignore", f"{_UNREADABLE}{damaged[1]}")  # the folder may be read-only
    with pruning(folder):
        return compile_it()
