"""Results as strict JSON, laid out as xarray's `to_dict` is."""

from __future__ import annotations

import json
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from pmqkd_jax.formats.contents import VERSION_KEYS, attrs_to_json, check_stamp, describe, from_description, grid_sizes
from pmqkd_jax.tables.decoding import encoding_of, read_bytes
from pmqkd_jax.tables.reader import MOST_BYTES

if TYPE_CHECKING:
    import xarray as xr


def write(dataset: xr.Dataset, path: Path) -> None:
    attrs = dict(dataset.attrs)
    head = {key: attrs.pop(key) for key in VERSION_KEYS}
    head |= {"attrs": attrs_to_json(attrs), "dims": grid_sizes(dataset)}
    # One line for each variable: this is readable, and holds only one variable at a time as text.
    with path.open("w", encoding="utf-8", newline="") as file:
        file.write("{\n" + ",\n".join(f"  {_json(key)}: {_json(value)}" for key, value in head.items()))
        for group, variables in (("coords", dataset.coords), ("data_vars", dataset.data_vars)):
            file.write(f',\n  "{group}": {{')
            for index, (name, variable) in enumerate(variables.items()):
                entry = describe(variable) | {"data": _nested(variable.values)}
                file.write(f"{',' if index else ''}\n    {_json(name)}: {_json(entry)}")
            file.write("\n  }")
        file.write("\n}\n")


def read(path: Path) -> xr.Dataset:
    data = read_bytes(path, MOST_BYTES)
    document = json.loads(data.decode(encoding_of(data, str(path))))
    check_stamp(document if isinstance(document, dict) else {}, path)

    def values_of(name: str, entry: dict[str, Any]) -> NDArray[Any]:
        # NumPy itself reads null as NaN, and "inf" as infinity.
        return np.array(entry["data"], dtype=entry["dtype"]).reshape([document["dims"][dim] for dim in entry["dims"]])

    return from_description(document, values_of).assign_attrs({key: document[key] for key in VERSION_KEYS})


def _json(value: object) -> str:
    return json.dumps(value, ensure_ascii=False, allow_nan=False)


def _nested(values: NDArray[Any]) -> object:
    if values.dtype.kind == "M":
        return values.astype(str).tolist()
    if values.dtype.kind != "f" or np.isfinite(values).all():
        return values.tolist()
    cells = values.astype(object)
    cells[np.isnan(values)] = None
    cells[values == np.inf] = "inf"
    cells[values == -np.inf] = "-inf"
    return cells.tolist()
