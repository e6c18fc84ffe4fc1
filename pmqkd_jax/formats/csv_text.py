"""Formatting the cells and rows of a CSV file."""

from __future__ import annotations

import re
from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pmqkd_jax.model.grid import Floats, Indices
from pmqkd_jax.protocols.register import QUANTITIES
from pmqkd_jax.tables.cells import guarded

# Semicolons and tabs too, or a spreadsheet that splits at them could find a formula inside a name.
_NEEDS_QUOTES = re.compile(r'[",;\t\r\n]')


def text_cell(text: str) -> str:
    text = guarded(text)
    return '"' + text.replace('"', '""') + '"' if _NEEDS_QUOTES.search(text) else text


def is_whole(name: str) -> bool:
    """Whether the column's floats are written without `.0`."""
    return name in QUANTITIES and QUANTITIES[name].whole


def float_cells(values: Floats, whole: bool) -> list[str]:
    ending = ".0" if whole else ""
    return ["" if text == "nan" else text.removesuffix(ending) for text in map(repr, values.tolist())]


def distinct_values(values: NDArray[Any]) -> tuple[NDArray[Any], Indices]:
    """The distinct values, and each row's index into them. Formatting only these saves most of the time."""
    is_float = values.dtype.kind == "f"
    # Compared as bits, so that -0.0 differs from 0.0.
    keys = values.astype(np.float64).view(np.int64) if is_float else values
    starts = np.flatnonzero(np.append(True, keys[1:] != keys[:-1]))  # runs are quicker to find than to sort
    distinct, places = np.unique(keys[starts], return_inverse=True)
    return distinct.view(np.float64) if is_float else distinct, np.repeat(places, np.diff(starts, append=len(keys)))


def cells(name: str, values: NDArray[Any]) -> list[str]:
    if values.dtype.kind == "f":
        return float_cells(values, is_whole(name))
    return list(map(text_cell if values.dtype.kind == "U" else str, values.astype(str).tolist()))


def lines(columns: Mapping[str, NDArray[Any]]) -> bytes:
    texts = []
    for name, values in columns.items():
        distinct, places = distinct_values(values)
        texts.append(np.array(cells(name, distinct), dtype=object)[places].tolist())
    return ("\n".join(map(",".join, zip(*texts, strict=True))) + "\n").encode()
