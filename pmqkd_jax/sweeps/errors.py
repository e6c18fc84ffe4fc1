"""Failures of a sweep that are not caused by its arguments."""

from __future__ import annotations

import errno
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path


class SweepError(OSError):
    """A failure of the disk or the cluster. The command line prints it and exits with status 1."""


@contextmanager
def writing_to(store: Path) -> Iterator[None]:
    """Turn an error of the file system into a SweepError that names the store and the cause."""
    try:
        yield
    except SweepError:
        raise
    except OSError as error:
        causes: dict[int | None, str] = {
            errno.ENOSPC: "the disk is full",
            errno.EDQUOT: "the disk quota is full",
            errno.ENOENT: "it was moved or removed, or another run has taken it over",
        }
        cause = causes.get(error.errno, error.strerror or str(error))
        raise SweepError(f"cannot write to {store}: {cause}") from error
