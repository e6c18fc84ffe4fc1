"""Results as a MATLAB file: a variable for each name, with text in cell arrays."""

from __future__ import annotations

import io
import json
import re
import struct
import sys
import zlib
from collections.abc import Iterable
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from pmqkd_jax.formats.contents import VERSION_KEYS, attrs_to_json, check_stamp, describe, from_description, grid_sizes
from pmqkd_jax.tables.decoding import read_bytes
from pmqkd_jax.tables.reader import MOST_BYTES

if TYPE_CHECKING:
    import xarray as xr

_RESERVED = (*VERSION_KEYS, "units", "dims", "metadata")
# Data types and array classes of the Level 5 MAT-file format.
_INT8, _INT32, _UINT32, _MATRIX, _COMPRESSED, _UTF16, _UTF32 = 1, 5, 6, 14, 15, 17, 18
_CELL_CLASS, _STRUCT_CLASS, _CHAR_CLASS = 1, 2, 4
_FIELD_BYTES = 64
_ORDER = "le" if sys.byteorder == "little" else "be"


def write(dataset: xr.Dataset, path: Path) -> None:
    from scipy.io import savemat

    names = _identifiers(map(str, dataset.variables))
    variables = {names[str(name)]: variable for name, variable in dataset.variables.items()}
    metadata = {"attrs": attrs_to_json(dataset.attrs), "dims": grid_sizes(dataset)} | {
        group: {name: describe(member) | {"variable": names[str(name)]} for name, member in members.items()}
        for group, members in (("coords", dataset.coords), ("data_vars", dataset.data_vars))
    }
    numbers = {"format_version": dataset.attrs["format_version"]}
    texts = {
        "pmqkd_jax_version": np.array(dataset.attrs["pmqkd_jax_version"]),
        "dims": np.array([[names.get(dim, dim) for dim in grid_sizes(dataset)]], dtype=str),
        "metadata": np.array(json.dumps(metadata, allow_nan=False)),
    }
    for name, variable in variables.items():
        values = variable.values
        if values.dtype.kind in "UM":
            texts[name] = values.astype(str)
        else:  # doubles, since MATLAB rounds whatever is computed with an integer
            is_small = values.dtype.kind in "iu" and np.all(np.abs(values) <= 2**53)
            numbers[name] = values.astype(np.float64) if is_small else values
    units = {name: str(variable.attrs.get("units", "")) for name, variable in variables.items()}
    with path.open("wb") as file:
        # Compressed elements have a checksum, so a damaged file raises an error.
        savemat(file, numbers, oned_as="column", do_compression=True)
        file.writelines(_compressed(_texts(name, values)) for name, values in texts.items())
        file.write(_compressed(_text_struct("units", units)))


def read(path: Path) -> xr.Dataset:
    from scipy.io import loadmat

    contents = loadmat(io.BytesIO(read_bytes(path, MOST_BYTES)))
    check_stamp({key: contents[key].item() for key in VERSION_KEYS if key in contents}, path)
    metadata = json.loads(contents["metadata"].item())

    def values_of(name: str, entry: dict[str, Any]) -> NDArray[Any]:
        stored = contents[entry["variable"]]
        if stored.dtype.kind in "OU":
            cells = stored.flat if stored.dtype.kind == "O" else [stored]
            stored = np.array([cell.item() if cell.size else "" for cell in cells], dtype=str)
        return stored.astype(entry["dtype"]).reshape([metadata["dims"][dim] for dim in entry["dims"]])

    return from_description(metadata, values_of)


def _identifiers(names: Iterable[str]) -> dict[str, str]:
    """A valid MATLAB name for each name: itself, where it is one."""
    found: dict[str, str] = {}
    for name in names:
        stem = re.sub(r"^(?![A-Za-z])", "x", re.sub(r"[^A-Za-z0-9_]", "_", name))[:58]
        identifier, count = stem, 1
        while identifier in _RESERVED or identifier in found.values():
            count += 1
            identifier = f"{stem}_{count}"
        found[name] = identifier
    return found


def _text(text: str, name: str = "") -> bytes:
    """A char array in a fixed-width encoding. SciPy writes UTF-8, which Octave truncates if it is not ASCII."""
    data = text.encode(f"utf-16-{_ORDER}")
    # SciPy cannot read UTF-16 surrogate pairs, so such text is written as UTF-32.
    content = (
        _element(_UTF16, data) if len(data) == 2 * len(text) else _element(_UTF32, text.encode(f"utf-32-{_ORDER}"))
    )
    return _matrix(_CHAR_CLASS, (1 if text else 0, len(text)), name, content)


def _texts(name: str, texts: NDArray[np.str_]) -> bytes:
    """One text, or a cell array of them."""
    if not texts.ndim:
        return _text(texts.item(), name)
    listed = texts.ravel(order="F").tolist()
    encoded = {text: _text(text) for text in set(listed)}
    shape = texts.shape if texts.ndim > 1 else (len(texts), 1)
    return _matrix(_CELL_CLASS, shape, name, b"".join(map(encoded.__getitem__, listed)))


def _text_struct(name: str, fields: dict[str, str]) -> bytes:
    width = struct.pack("=Ii", 4 << 16 | _INT32, _FIELD_BYTES)  # the format wants this element in its short form
    names = _element(_INT8, b"".join(field.encode().ljust(_FIELD_BYTES, b"\0") for field in fields))
    return _matrix(_STRUCT_CLASS, (1, 1), name, width + names + b"".join(map(_text, fields.values())))


def _compressed(matrix: bytes) -> bytes:
    packed = zlib.compress(matrix)
    return struct.pack("=II", _COMPRESSED, len(packed)) + packed


def _matrix(kind: int, shape: tuple[int, ...], name: str, content: bytes) -> bytes:
    flags = _element(_UINT32, struct.pack("=II", kind, 0))
    dimensions = _element(_INT32, struct.pack(f"={len(shape)}i", *shape))
    return _element(_MATRIX, flags + dimensions + _element(_INT8, name.encode()) + content)


def _element(kind: int, data: bytes) -> bytes:
    return struct.pack("=II", kind, len(data)) + data + bytes(-len(data) % 8)
