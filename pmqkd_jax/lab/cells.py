"""The rows of counts files, arranged by block and by what they count."""

from __future__ import annotations

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pmqkd_jax.atomic import as_path, is_standard_stream
from pmqkd_jax.lab.counts_file import Columns, Kind, Rows, codes_of, is_path, read_rows
from pmqkd_jax.lab.runs import MISSING, Blocks, Ints, Runs, Text
from pmqkd_jax.model.common import RUN_BLOCK
from pmqkd_jax.model.grid import Mask
from pmqkd_jax.model.messages import InputError, counted, warn
from pmqkd_jax.tables.cells import visible

_INTEGER, _DECIMAL = re.compile(r"-?\d{1,18}", re.ASCII), re.compile(r"-?\d{1,15}(\.\d+)?([eE][-+]?\d\d?)?", re.ASCII)
_PARTS = (("errors", "clicks"), ("disclosed", "clicks"), ("clicks", "sent"))


def label_of(kind: Kind) -> str:
    return ", ".join(map(str, kind)).rstrip(", ")


@dataclass(frozen=True)
class Cells:
    """The rows of all tables, numbered through. The row −1 stands for an absent one, and its numbers are missing."""

    blocks: Blocks
    place: Text  # of a row
    block_of: Ints  # for each row
    kinds: list[Kind]
    kind_of: Ints  # for each row, an index into `kinds`
    numbers: dict[str, Ints]
    table: Ints  # the row of each block and kind

    def rows(self, kinds: Sequence[Kind]) -> Ints:
        """The row of each block for each of `kinds`."""
        places = {kind: index for index, kind in enumerate(self.kinds)}
        return self.table[:, [places.get(kind, -1) for kind in kinds]]

    def name(self, row: int) -> str:
        return f"{self.place(row)} ({label_of(self.kinds[self.kind_of[row]])})"

    def refuse(self, rows: Ints, text: Text) -> None:
        """Refuse the blocks that hold these `rows`, each for the first of them."""
        first = np.full(len(self.blocks), -1)
        rows = np.sort(rows)[::-1]
        first[self.block_of[rows]] = rows
        self.blocks.refuse(first >= 0, lambda block: text(int(first[block])))

    def refuse_where(self, where: Mask, text: Text) -> None:
        """Likewise for a mask over all rows. The message begins with the row's name."""
        self.refuse(np.flatnonzero(where[: len(self.block_of)]), lambda row: f"{self.name(row)}: {text(row)}")


def _is_in_blocks(rows: Rows, kind_of: Ints) -> bool:
    """Whether the column `block` tells runs apart. Where no row repeats another, it is only a note."""
    if rows.blocks is None or len({*rows.blocks}) < 2:
        return False
    if len(np.unique(kind_of)) == len(kind_of):
        warn(f"{rows.source}: no row repeats another, so this is one run, and the column block is carried as text")
        return False
    return True


def _labelled_only(rows: Rows) -> Rows:
    """Without the rows that lack the label of their block. A block that needs one of them becomes invalid."""
    kept = [row for row, cell in enumerate(rows.blocks or ()) if cell[:1].isalnum() or visible(cell)]
    if len(kept) in (0, len(rows.labels)) or len({*rows.labels}) == len(rows.labels):
        return rows
    first = min({*range(len(rows.labels))} - {*kept})
    warn(f"{rows.place(first)}: block is empty, so {counted(len(rows.labels) - len(kept), 'such row')} cannot be used")

    def some(cells: Sequence[Any]) -> list[Any]:
        return [cells[row] for row in kept]

    return rows._replace(
        place=lambda row: rows.place(kept[row]),
        labels=some(rows.labels),
        numbers={name: values[kept] for name, values in rows.numbers.items()},
        blocks=some(rows.blocks or ()),
        others={name: some(cells) for name, cells in rows.others.items()},
        faults={index: rows.faults[row] for index, row in enumerate(kept) if row in rows.faults},
    )


def _typed(labels: list[str]) -> NDArray[np.generic]:
    """Labels that are all numbers, and stay distinct as such, become numbers."""
    for pattern, kind in ((_INTEGER, int), (_DECIMAL, float)):
        if all(map(pattern.fullmatch, labels)) and len({*map(kind, labels)}) == len(labels):
            return np.array([*map(kind, labels)])
    return np.array(labels)


def _tables(counts: Any, columns: Columns) -> list[Rows]:
    """The rows of each table. Among several, one that cannot be read is a block with one faulty row."""
    if not isinstance(counts, list | tuple):
        return [read_rows(counts, columns)]
    if not counts or not all(is_path(one) or hasattr(one, "columns") or hasattr(one, "keys") for one in counts):
        raise InputError(f"counts must be a path, a table with columns, or a list of them, got {counts!r:.80}")
    files = [as_path(one).resolve() if is_path(one) else id(one) for one in counts]
    tables = []
    for index, one in enumerate(counts):
        source = str(one) if is_path(one) else f"table {index + 1}"
        if files.index(files[index]) < index:
            raise InputError(f"{source} is given twice, and its key would be counted twice")
        try:
            tables.append(read_rows(one, columns, source))
        except InputError as error:
            if is_path(one) and not (is_standard_stream(one) or as_path(one).exists()):
                raise
            numbers = {name: np.array([MISSING]) for name in (*columns.numbers, *columns.optional)}
            labels = [("",) * len(columns.labels)]
            tables.append(Rows(source, [source].__getitem__, labels, numbers, None, {}, {0: str(error)}))
    return tables


def _kinds(rows: Rows, columns: Columns, kinds: dict[Kind, int]) -> tuple[Ints, dict[int, str]]:
    """Each row's index among `kinds`, which gains any new ones; and the faults of the rows with unknown labels."""
    spellings, codes = codes_of(rows.labels)
    indices, errors = np.full(len(spellings), -1), {}
    for code, labels in enumerate(spellings):
        try:
            indices[code] = kinds.setdefault(columns.kind_of(*labels), len(kinds))
        except InputError as error:
            errors[code] = error
    unknown = np.flatnonzero(indices[codes] < 0).tolist()
    return indices[codes], {row: f"{rows.place(row)}: {errors[int(codes[row])]}" for row in unknown}


def _notes(others: dict[str, list[str]], keys: Sequence[str]) -> dict[str, dict[str, str]]:
    """The text of other columns, by the `keys` of their rows."""
    notes: dict[str, dict[str, dict[str, None]]] = {name: {} for name in others}
    for name, cells in others.items():
        for key, cell in zip(keys, cells, strict=True):
            if cell:
                notes[name].setdefault(key, {})[cell] = None
    return {name: {key: "; ".join(texts) for key, texts in column.items()} for name, column in notes.items()}


def _check_rows(cells: Cells) -> None:
    earlier = cells.table[cells.block_of, cells.kind_of]
    cells.refuse_where(
        (cells.kind_of >= 0) & (earlier != np.arange(len(earlier))),
        lambda row: f"this row repeats {cells.place(earlier[row])}; add them up, remove one, or name their blocks",
    )

    def check_part(part: str, whole: str) -> None:
        some, every = cells.numbers[part], cells.numbers[whole]
        cells.refuse_where(
            (some > every) & (every != MISSING), lambda row: f"{part} = {some[row]} is more than {whole} = {every[row]}"
        )

    for pair in _PARTS:
        if cells.numbers.keys() >= {*pair}:
            check_part(*pair)


def _arranged(tables: list[Rows], blocks: Blocks, block_of: Ints, kinds: list[Kind], kind_of: Ints) -> Cells:
    starts = np.cumsum([0, *(len(rows.labels) for rows in tables)])

    def place(row: int) -> str:
        index = int(np.searchsorted(starts, row, "right")) - 1
        return tables[index].place(int(row - starts[index]))

    numbers = {name: np.concatenate([*(one.numbers[name] for one in tables), [MISSING]]) for name in tables[0].numbers}
    table, known = np.full((len(blocks), len(kinds) + 1), -1), np.flatnonzero(kind_of >= 0)[::-1]
    table[block_of[known], kind_of[known]] = known  # backwards, so that the first of two equal rows stays
    return Cells(blocks, place, block_of, kinds, kind_of, numbers, table)


def read_runs(counts: Any, columns: Columns, collect: Callable[[Cells], dict[str, Ints]]) -> Runs:
    """The checked counts of a table or a list of them. `collect` applies the protocol's own checks, and names them."""
    tables, kinds = list(map(_labelled_only, _tables(counts, columns))), dict[Kind, int]()
    names, labels, block_of, kind_of, faults = list[str](), list[str](), list[int](), list[int](), dict[int, str]()
    for rows in tables:
        own_kinds, unknown = _kinds(rows, columns, kinds)
        faults |= {len(kind_of) + row: text for row, text in (rows.faults | unknown).items()}
        kind_of += own_kinds.tolist()
        if _is_in_blocks(rows, own_kinds):
            own, codes = codes_of(rows.blocks or ())
            block_of += (codes + len(names)).tolist()
            names += [f"{rows.source}, block {label}" for label in own]
            labels += own if len(tables) == 1 else [f"{rows.source}: {label}" for label in own]
        else:
            block_of += [len(names)] * len(own_kinds)
            names.append(rows.source)
            labels.append(rows.source)
    cells = _arranged(tables, Blocks(names), np.array(block_of, np.int64), list(kinds), np.array(kind_of, np.int64))
    cells.refuse(np.array(list(faults), np.int64), faults.__getitem__)
    _check_rows(cells)
    found = collect(cells)
    is_invalid = cells.blocks.faults.found
    source = np.where(is_invalid, is_invalid.argmin(), np.arange(len(names)))
    found = {name: values[source] for name, values in found.items()}
    if len(names) == 1 and not isinstance(counts, list | tuple):
        others = tables[0].others | ({RUN_BLOCK: tables[0].blocks} if tables[0].blocks else {})
        return Runs(cells.blocks, found, None, _notes(others, [label_of(cells.kinds[index]) for index in kind_of]))
    headers = dict.fromkeys(name for rows in tables for name in rows.others)
    others = {name: [x for rows in tables for x in rows.others.get(name, [""] * len(rows.labels))] for name in headers}
    return Runs(cells.blocks, found, _typed(labels), _notes(others, [names[block] for block in block_of]))
