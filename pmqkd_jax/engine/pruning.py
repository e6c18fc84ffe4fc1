"""Keeps this package's share of the cache folder within a size limit.

JAX's `jax_compilation_cache_max_size` would also delete other programs' entries, would not count the traces, and
writes at every read, which would make a read-only cache useless.
"""

from __future__ import annotations

import os
import re
from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from pmqkd_jax.model.messages import InputError

SIZE_VARIABLE = "PMQKD_CACHE_SIZE"
_DEFAULT_SIZE = "500MB"  # several hundred kernels
_SIZE = re.compile(r"(\d+(?:\.\d+)?) *([kmgt])(i?)b?")
# The group that matches names a kernel. Its trace, its compiled entries and JAX's time stamps are deleted together.
_OURS = re.compile(
    r"(pmqkd_\w+_[0-9a-f]{24})\.trace"
    r"|jit_(?:(pmqkd_\w+_[0-9a-f]{24})-[0-9a-f]{64}|(_?pmqkd_\w+-[0-9a-f]{64}))-(?:cache|atime)"
)


def size_limit() -> float:
    """The limit on the cache's size, in bytes."""
    given = os.environ.get(SIZE_VARIABLE) or _DEFAULT_SIZE
    text = given.strip().lower()
    if text == "inf":
        return float(text)
    parts = _SIZE.fullmatch(text)
    if not parts:
        raise InputError(
            f"{SIZE_VARIABLE} = {given!r:.60} is not valid: give a size with its unit, such as 500MB or 2GB, "
            "or inf for no limit"
        )
    number, prefix, is_binary = parts.groups()
    return float(number) * (1024 if is_binary else 1000) ** ("kmgt".index(prefix) + 1)


def prune(folder: Path) -> None:
    """Delete the kernels that were used least recently, until the rest fit.

    It takes no lock: a process that loses a file compiles it again.
    """
    kernels: dict[str, dict[Path, os.stat_result]] = defaultdict(dict)
    with suppress(OSError):
        for path in folder.iterdir():
            name = _OURS.fullmatch(path.name)
            if name:
                with suppress(OSError):
                    kernels[name[1] or name[2] or name[3]][path] = path.lstat()

    def last_use(files: dict[Path, os.stat_result]) -> float:
        return max(max(status.st_atime, status.st_mtime) for status in files.values())

    room = size_limit()
    for files in sorted(kernels.values(), key=last_use, reverse=True):
        room -= sum(status.st_size for status in files.values())
        if room < 0:
            for path in files:
                with suppress(OSError):
                    path.unlink()


@contextmanager
def pruning(folder: str | Path | None) -> Iterator[None]:
    """Prune `folder` after the block if it has changed, so that a run which only reads never has to list it."""

    def last_change() -> int | None:
        with suppress(OSError):
            return Path(folder).stat().st_mtime_ns if folder else None
        return None

    before = last_change()
    yield
    if folder and last_change() != before:
        prune(Path(folder))
