"""Commits chunks to a store atomically, so that a kill, a full disk or a second writer cannot corrupt it.

The ledger is a folder inside the `status` array, because Zarr warns of unknown entries beside the arrays:

    lock                 held through the operating system by the one run that may write
    tallies/CHUNK        the chunk's counts, so that no run has to read results back
    run-TOKEN/draft-*/   a chunk being written, with a file for each variable
    run-TOKEN/CHUNK/     a chunk written in full, whose files are being moved into the arrays

Every file enters the arrays by a rename out of a run's folder, which is created once, when the run starts. Removing
that folder therefore fences off workers that have outlived their run, even if another store is now at the same path.
"""

from __future__ import annotations

import errno
import json
import os
import secrets
import shutil
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path

from pmqkd_jax.atomic import sync_folder
from pmqkd_jax.sweeps.errors import SweepError, writing_to

TALLY = "tallies"
_LEDGER = Path("status", "sweep")
# These parts of a chunk are moved into place last, in this order. That matters on file systems without symbolic links.
_LAST = {"key_rate": 1, "status": 2, TALLY: 3}


def _part_folder(store: Path, part: str) -> Path:
    """The folder that holds this part of every chunk: a variable, or the tally."""
    return store / _LEDGER / TALLY if part == TALLY else store / part


def _in_order(parts: Iterable[str]) -> list[str]:
    return sorted(parts, key=lambda part: _LAST.get(part, 0))


def _move_into_place(store: Path, ready: Path) -> None:
    # A file or the folder is gone if a second attempt at the chunk has moved it first.
    with suppress(FileNotFoundError):
        for part in _in_order(entry.name for entry in ready.iterdir()):
            with suppress(FileNotFoundError):
                (ready / part).replace(_part_folder(store, part) / ready.name)
    with suppress(OSError):
        ready.rmdir()


def _new_run_name() -> str:
    return f"run-{secrets.token_hex(8)}"


@dataclass(frozen=True)
class Run:
    """One run's permission to write to a store. Its workers get a copy."""

    store: Path
    name: str

    @property
    def folder(self) -> Path:
        return self.store / _LEDGER / self.name

    @contextmanager
    def _draft(self) -> Iterator[Path]:
        draft = self.folder / f"draft-{secrets.token_hex(8)}"
        with writing_to(self.store):
            draft.mkdir()
            try:
                yield draft
            finally:
                shutil.rmtree(draft, ignore_errors=True)

    def check_access(self) -> None:
        """Raise unless this process can write to the run's own store, and not merely to another at the same path."""
        if not self.folder.is_dir():
            raise SweepError(
                f"cannot find this run's store at {self.store}. Every worker must see it at that path, "
                "on a shared file system"
            )
        with self._draft():
            pass

    def add(self, chunk: str, files: Iterable[tuple[str, bytes]]) -> None:
        """Put the parts of one chunk into the store, where readers see all of them or none."""
        ready = self.folder / chunk
        with self._draft() as draft:
            for part, data in files:
                with (draft / part).open("wb") as file:
                    file.write(data)
                    file.flush()
                    os.fsync(file.fileno())  # or a power cut could leave a chunk that is done but empty
            # These links dangle, which Zarr reads as pending, until the rename below makes them all valid at once.
            for part in (entry.name for entry in draft.iterdir()):
                folder = _part_folder(self.store, part)
                with suppress(OSError):  # an earlier attempt made it, or the file system has no links
                    (folder / chunk).symlink_to(os.path.relpath(ready / part, folder))
            try:
                draft.rename(ready)
            except OSError as error:
                if error.errno not in (errno.ENOTEMPTY, errno.EEXIST):  # an earlier attempt got this far
                    raise
            _move_into_place(self.store, ready)

    def end(self) -> None:
        """Fence off the run's workers, keep the chunks that they wrote in full, and drop the rest."""
        folder = self.folder.rename(self.folder.with_name(_new_run_name()))
        for ready in list(folder.glob("c*")):
            _move_into_place(self.store, ready)
        shutil.rmtree(folder, ignore_errors=True)
        # A power cut before this may lose some files of a chunk. Readers then raise, and the next run redoes it.
        for changed in (*self.store.iterdir(), self.store / _LEDGER, _part_folder(self.store, TALLY)):
            sync_folder(changed)


@contextmanager
def _locked(store: Path) -> Iterator[None]:
    import filelock

    # The fallback is a marker file, which a killed run would leave behind.
    lock = filelock.FileLock(store / _LEDGER / "lock", timeout=0, fallback_to_soft=False)
    try:
        lock.acquire()
    except filelock.Timeout:
        raise SweepError(f"another run is writing to {store}; wait for it to end, or stop it") from None
    except (NotImplementedError, OSError) as error:
        # On a file system without locks the later run fences off the earlier one, which is as safe.
        if isinstance(error, OSError) and error.errno not in (errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP):
            raise
    try:
        yield
    finally:
        lock.release()


@contextmanager
def new_run(store: Path) -> Iterator[Run]:
    """Lock the store for one run, and clean up after any earlier run that was killed."""
    run = Run(store, _new_run_name())
    with ExitStack() as stack:
        with writing_to(store):
            _part_folder(store, TALLY).mkdir(parents=True, exist_ok=True)
            stack.enter_context(_locked(store))
            for folder in list(run.folder.parent.glob("run-*")):
                Run(store, folder.name).end()
            run.folder.mkdir()
        try:
            yield run
        finally:
            with suppress(OSError):  # the next run will do it
                run.end()


def finished_chunks(store: Path, variables: Sequence[str]) -> tuple[set[str], Counter[str]]:
    """The chunks that have all their parts, and the sum of their tallies. Incomplete chunks are deleted."""
    parts = _in_order([*variables, TALLY])
    files: Counter[str] = Counter()
    done: set[str] = set()
    total: Counter[str] = Counter()
    with writing_to(store):
        for part in parts:
            with os.scandir(_part_folder(store, part)) as entries:
                for entry in entries:
                    if entry.name.partition(".")[0] == "c":
                        files[entry.name] += entry.is_file(follow_symlinks=False) and entry.stat().st_size > 0
        for chunk, count in files.items():
            with suppress(ValueError):  # a chunk with an unreadable tally counts as incomplete
                if count == len(parts):
                    total.update(json.loads((_part_folder(store, TALLY) / chunk).read_bytes()))
                    done.add(chunk)
                    continue
            for part in reversed(parts):
                (_part_folder(store, part) / chunk).unlink(missing_ok=True)
    return done, total
