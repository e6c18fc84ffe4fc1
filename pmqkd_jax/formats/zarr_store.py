"""Results as a Zarr store, in the layout that sweeps also write."""

from __future__ import annotations

import json
import math
import os
import warnings
from contextlib import nullcontext
from pathlib import Path
from typing import TYPE_CHECKING, Any

from pmqkd_jax.formats.contents import VERSION_KEYS, check_stamp, with_notes_as_coords, with_spaced_notes_as_data
from pmqkd_jax.model.messages import InputError
from pmqkd_jax.protocols.register import CHOICES, QUANTITIES

if TYPE_CHECKING:
    import xarray as xr

_METADATA = "zarr.json"
_IF_COPIED = ". If xarray copied it from another store, copy it with write_empty_chunks=True"
# The attribute that lists the variables in order, where some are a user's own or the winners of `best`.
ORDER = "variable_order"
# The attribute that marks a sweep's store, and its name in a saved slice of one, which cannot be resumed.
_SWEEP, _FROM_SWEEP = "sweep", "from_sweep"
_SWEEP_KEYS = {"name": "default", "configuration": {"separator": "."}}  # how a sweep names its chunks


def check_replaceable(path: Path) -> None:
    """Raise InputError if `path` is a folder that holds anything but a saved result."""
    try:
        entries = list(path.iterdir()) if path.is_dir() else []
    except OSError as error:
        raise InputError(f"cannot write {path}: {error.strerror}") from None
    if not entries:
        return
    attrs = root_attrs(path)
    others = [e.name for e in entries if not (e.name in (_METADATA, ".DS_Store") or (e / _METADATA).is_file())]
    if _SWEEP in attrs:
        reason = "it is the store of a sweep"
    elif not all(key in attrs for key in VERSION_KEYS):
        reason = "it is a folder, and not a saved result"
    elif others:
        reason = f"it also holds {others[0]!r}"
    else:
        return
    raise InputError(f"will not replace {path}: {reason}. Choose another name, or remove it yourself")


def local_store(path: Path) -> Any:  # xarray's annotations do not admit a LocalStore
    """The store at `path`. Given the bare path, Zarr would take any :: in it for a chain of URLs."""
    from zarr.storage import LocalStore

    return LocalStore(path)


def write(dataset: xr.Dataset, path: Path) -> None:
    from zarr.codecs import ZstdCodec

    dataset = dataset.copy()
    if _SWEEP in dataset.attrs:
        dataset.attrs[_FROM_SWEEP] = dataset.attrs.pop(_SWEEP)
    if "best" in dataset.attrs or any("role" in variable.attrs for variable in dataset.variables.values()):
        dataset.attrs.setdefault(ORDER, "/".join(map(str, [*dataset.coords, *dataset.data_vars])))
    for name, variable in list(dataset.variables.items()):
        if "/" in str(name):
            raise InputError(f"the name {name!r} has a slash in it")
        if variable.dtype.kind == "U":  # objects become variable-length UTF-8, the only text Zarr 3 specifies
            dataset[name] = (variable.dims, variable.values.astype(object), variable.attrs)
    encoding = {name: {"compressors": [ZstdCodec(level=1, checksum=True)]} for name in dataset.variables}
    with warnings.catch_warnings():
        # Zarr warns once here if the metadata is consolidated; xarray warns every reader if it is not.
        warnings.filterwarnings("ignore", message="Consolidated metadata is currently not part")
        with_spaced_notes_as_data(dataset).to_zarr(
            local_store(path), mode="w-", zarr_format=3, consolidated=True, encoding=encoding, write_empty_chunks=True
        )


def read(path: Path) -> xr.Dataset:
    import xarray as xr

    attrs = root_attrs(path)
    check_stamp(attrs, path)
    lost = lost_parts(path)
    if lost:
        advice = ". Run the same sweep again to mend it" if _SWEEP in attrs else _IF_COPIED
        raise InputError(f"cannot read {path}: it is damaged; part of {', '.join(lost)} is missing{advice}")
    dataset = xr.open_dataset(local_store(path), engine="zarr", consolidated=False, cache=False, decode_timedelta=False)
    dataset = with_notes_as_coords(dataset)
    if _FROM_SWEEP in attrs:
        dataset.attrs[_SWEEP] = dataset.attrs.pop(_FROM_SWEEP)
    # A store lists its arrays in no fixed order, and a CSV made from it should have the usual one.
    usual = [*str(dataset.attrs.pop(ORDER, "")).split("/"), "key_rate", "status", *QUANTITIES, *CHOICES]
    return dataset[sorted(map(str, dataset.variables), key=lambda name: usual.index(name) if name in usual else -1)]


def _metadata(folder: Path) -> dict[str, Any]:
    try:
        return dict(json.loads((folder / _METADATA).read_bytes()))
    except (OSError, ValueError, TypeError):
        return {}


def root_attrs(path: Path) -> dict[str, Any]:
    """The attributes of the store at `path`; empty if it is not a store."""
    attrs = _metadata(path).get("attributes")
    return attrs if isinstance(attrs, dict) else {}


def _chunks_in(folder: Path) -> set[str]:
    """The names of an array's chunk files, including symbolic links to files."""
    if (folder / "c").is_dir():
        return {str(file.relative_to(folder)) for file in (folder / "c").rglob("*") if file.is_file()}
    with os.scandir(folder) if folder.is_dir() else nullcontext(()) as entries:
        return {entry.name for entry in entries if entry.name.partition(".")[0] == "c" and entry.is_file()}


def _has_checksums(array: dict[str, Any]) -> bool:
    """Whether an array has checksums, as every array that this package writes does."""
    return any(codec.get("configuration", {}).get("checksum") for codec in array.get("codecs", ()))


def lost_parts(path: Path) -> list[str]:
    """The arrays with a missing file. Zarr would read a missing chunk as the fill value, and skip a missing array.

    In a sweep's store, a chunk counts as missing only if `status` has that chunk. Otherwise it is still pending.
    """
    root, attrs = _metadata(path), root_attrs(path)
    if "format_version" not in attrs:
        return []
    listed = (root.get("consolidated_metadata") or {}).get("metadata", {})
    swept = json.loads(attrs[_SWEEP]).get("variables", ()) if _SWEEP in attrs else ()
    finished = _chunks_in(path / "status") if swept else set()
    lost = []
    is_copy = bool(swept) and _metadata(path / "status").get("chunk_key_encoding", _SWEEP_KEYS) != _SWEEP_KEYS
    for name in sorted({*listed, *(entry.name for entry in path.iterdir() if (entry / _METADATA).is_file())}):
        array = _metadata(path / name)
        if not array:
            is_whole = False
        elif is_copy or not _has_checksums(array):  # xarray wrote it, and omits chunks that hold only the fill value
            is_whole = True
        elif name in swept:
            # Check `status` again, since a running sweep may have removed the chunk in the meantime.
            is_whole = not any((path / "status" / chunk).is_file() for chunk in finished - _chunks_in(path / name))
        else:
            sides = zip(array["shape"], array["chunk_grid"]["configuration"]["chunk_shape"], strict=True)
            is_whole = len(_chunks_in(path / name)) >= math.prod(-(-size // max(chunk, 1)) for size, chunk in sides)
        if not is_whole:
            lost.append(name)
    return lost
