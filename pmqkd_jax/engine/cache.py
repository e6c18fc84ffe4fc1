"""JAX's persistent compilation cache, kept in the user's cache folder."""

from __future__ import annotations

import os
import warnings
from pathlib import Path

CACHE_VARIABLE = "PMQKD_CACHE_DIR"
CACHE_OFF = "off"


def cache_folder() -> Path | None:
    """Where compiled kernels are kept, or None if the cache is turned off."""
    chosen = os.environ.get(CACHE_VARIABLE) or os.environ.get("JAX_COMPILATION_CACHE_DIR")
    if chosen:
        return None if chosen.lower() == CACHE_OFF else Path(chosen).expanduser()
    import platformdirs

    return platformdirs.user_cache_path("pmqkd_jax")


def enable_cache() -> Path | None:
    """Point JAX at the cache, unless the program has set up its own. Returns the folder, if there is one."""
    import jax

    # JAX compiles afresh when it cannot read or write an entry, which is all that is wanted.
    warnings.filterwarnings("ignore", "Error (reading|writing) persistent compilation cache entry")
    folder = cache_folder()
    if folder is None:
        return None
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError:
        return None
    if not jax.config.values["jax_compilation_cache_dir"]:
        jax.config.update("jax_compilation_cache_dir", str(folder))
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.05)
    return folder
