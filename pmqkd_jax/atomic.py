"""Atomic writes of files and folders, and checks of paths."""

from __future__ import annotations

import os
import re
import secrets
import shutil
import stat
from collections.abc import Collection, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from pmqkd_jax.model.messages import InputError

PathLike = str | os.PathLike[str]

_URL = re.compile(r"(\w+::)*[A-Za-z][A-Za-z0-9+.-]+://")


def is_standard_stream(path: PathLike) -> bool:
    """Whether `path` is "-": standard input where it is read, and standard output where it is written."""
    return str(path) == "-"


def as_path(path: PathLike) -> Path:
    """`path` as a Path, with `~` expanded."""
    if not isinstance(path, str | os.PathLike) or not os.fspath(path) or "\0" in os.fspath(path):
        raise InputError(f"expected the path of a file, got {path!r:.80}")
    if _URL.match(os.fspath(path)):
        raise InputError(f"{path} is a URL, and only local paths are read and written; copy the file, or mount it")
    return Path(os.path.expanduser(path))  # noqa: PTH111 (Path.expanduser raises on a name like ~old.csv)


def checked_ending(path: PathLike, endings: Collection[str], what: str, hint: str = "") -> str:
    """The file ending of `path` in lower case, which must be one of the `endings` that `what` can have."""
    ending = as_path(path).suffix.lower()
    if ending not in endings:
        found = f"the unknown file ending {ending!r}" if ending else "no file ending"
        raise InputError(f"{path} has {found}; {what} ends in {', '.join(endings)}{hint}")
    return ending


def is_same_file(first: PathLike, second: PathLike) -> bool:
    return not is_standard_stream(first) and _target(first) == _target(second)


def check_writable(path: PathLike, *, folder: bool = False) -> None:
    """Raise InputError unless `replacing(path)` can put a file (or a folder) there."""
    target = _target(path)
    try:
        if not target.parent.is_dir():
            raise InputError(f"cannot write {path}: the folder {target.parent} does not exist")
        _check_replaceable(path, target, folder)
        # Try a real write, since root ignores permission bits, and read-only or network mounts refuse despite them.
        probe = _temporary_path(target, "")
        probe.touch(exist_ok=False)
        probe.unlink()
    except OSError as error:
        raise InputError(f"cannot write {path} in the folder {target.parent}: {error.strerror}") from None


@contextmanager
def replacing(path: PathLike) -> Iterator[Path]:
    """Yield a new path with the same ending beside `path`, and move what is written there into place.

    On any exception an earlier file stays as it was. A symbolic link is followed, not replaced.
    A folder replaces a folder: the caller must have checked that the old one may go.
    """
    target = _target(path)
    temporary = _temporary_path(target, as_path(path).suffix)
    try:
        yield temporary
        sync_tree(temporary)  # otherwise a power cut could leave empty files under the final name
        if temporary.is_dir():
            _replace_folder(temporary, target)
        else:
            _replace_file(temporary, target)
        sync_folder(target.parent)
    except OSError as error:
        if not error.errno:
            raise
        raise OSError(error.errno, f"cannot write {path}: {error.strerror}") from error
    finally:
        _remove(temporary)


def sync_folder(folder: Path) -> None:
    """Flush the directory entries of `folder` to disk."""
    with suppress(OSError):  # Windows and some network file systems cannot, and do not need to
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)


def sync_tree(path: Path) -> None:
    """Flush a file, or a folder and everything in it, to disk."""
    if not path.is_dir():
        with path.open("rb+") as written:
            os.fsync(written.fileno())
        return
    for entry in path.iterdir():
        sync_tree(entry)
    sync_folder(path)


def _target(path: PathLike) -> Path:
    return Path(os.path.realpath(as_path(path)))


def _temporary_path(target: Path, ending: str) -> Path:
    # Not built from the target's name, which may already be as long as a name can be.
    return target.parent / f".pmqkd-{secrets.token_hex(6)}{ending}"


def _check_replaceable(path: PathLike, target: Path, folder: bool) -> None:
    try:
        mode = target.stat().st_mode
    except FileNotFoundError:
        return
    if folder and not stat.S_ISDIR(mode):
        raise InputError(f"cannot write the folder {path}: a file of that name is in the way")
    if not folder and not stat.S_ISREG(mode):
        raise InputError(f"cannot write {path}: it is {'a folder' if stat.S_ISDIR(mode) else 'no plain file'}")
    if not os.access(target, os.W_OK):
        raise InputError(f"cannot write {path}: it is read-only")


def _replace_file(temporary: Path, target: Path) -> None:
    if target.is_file():
        shutil.copymode(target, temporary)  # a private file stays private
    temporary.replace(target)


def _replace_folder(temporary: Path, target: Path) -> None:
    # A folder cannot be renamed over a non-empty one, so the old one is moved aside first.
    earlier = _temporary_path(target, ".old")
    try:
        if target.is_dir():
            target.rename(earlier)
        temporary.rename(target)
    finally:
        if earlier.exists() and not target.exists():
            earlier.rename(target)
        _remove(earlier)


def _remove(path: Path) -> None:
    if path.is_dir():
        shutil.rmtree(path, ignore_errors=True)
    elif path.exists():
        path.unlink()
