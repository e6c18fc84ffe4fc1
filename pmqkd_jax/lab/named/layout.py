"""What the counts file of a protocol holds, and what is known of its counts without a model of the link."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field

import numpy as np

from pmqkd_jax.lab.cells import label_of
from pmqkd_jax.lab.counts_file import Columns, Kind, word
from pmqkd_jax.lab.named.ratios import Ratio
from pmqkd_jax.lab.runs import Blocks
from pmqkd_jax.model.formula import Count
from pmqkd_jax.model.grid import Floats
from pmqkd_jax.model.messages import InputError, unknown_name

Numbers = dict[str, Floats]  # by name, with a value for each block; NaN where there is none
IS_RECORDED = "is recorded"  # among the declared numbers: whether some setting is known only from the rounds sent
PULSES = {"s": "signal", "w": "weak", "v": "vacuum"}  # by their letters in a count's name


@dataclass(frozen=True)
class Layout:
    """Its functions take `Numbers`: the counts, or the declared settings and parameters."""

    labels: tuple[str, ...]  # the columns of text
    numbers: tuple[str, ...]  # the columns that `simulate` writes
    optional: tuple[str, ...]  # the columns that a file may lack
    rows: dict[Kind, dict[str, str]]  # for each row, the name of the count in each column
    counts: tuple[Count, ...]  # those of the model
    needed: tuple[str, ...]  # by the key
    model: str | None  # the function for the counts' means, as "module:name"; by default the formula's own
    source: str
    unchecked: tuple[str, ...]
    includes: dict[str, str] = field(default_factory=dict)  # a file's cell includes a count that the model keeps apart
    needs_rounds: bool = False  # whether the key depends on them
    rounds_each: int = 1  # that an event takes up
    for_checks: tuple[str, ...] = ()  # link parameters that the checks may be told, although the key is not
    unread: tuple[str, ...] = ()  # settings that the key does not depend on
    # The part of all rounds that each count of rounds sent has, from the settings; and the settings from those counts.
    sent: Callable[[Numbers], Numbers] = lambda settings: {}
    recorded: Callable[[Numbers], Numbers] = lambda counts: {}
    # Checks of the counts against the settings, with the rounds sent among the counts.
    ratios: Callable[[Numbers, Numbers], Iterable[Ratio]] = lambda counts, declared: ()
    # Any further checks. They give the further counts that the key function reads.
    measured: Callable[[Blocks, Numbers, Numbers], Numbers] = lambda blocks, counts, declared: {}

    @property
    def columns(self) -> Columns:
        required = tuple(name for name in self.numbers if name not in self.optional)
        return Columns(self.labels, required, self.optional, self._kind_of)

    @property
    def cells(self) -> dict[str, tuple[Kind, str]]:
        """The row and the column of each count."""
        return {name: (kind, column) for kind, row in self.rows.items() for column, name in row.items()}

    def label(self, name: str) -> str:
        kind, column = self.cells[name]
        return label_of(kind) + (f": {column}" if len(self.numbers) > 1 else "")

    def as_modelled(self, counts: Numbers) -> Floats:
        """From a file's counts, a column for each of the model's."""
        apart = counts | {name: counts[name] - counts[part] for name, part in self.includes.items()}
        return np.column_stack([apart[count.name] for count in self.counts])

    def _kind_of(self, *cells: str) -> Kind:
        if tuple(cells) in self.rows:  # two of a user's names may differ only in case
            return tuple(cells)
        words, fitting = tuple(map(word, cells)), list(self.rows)
        for place, (column, cell) in enumerate(zip(self.labels, words, strict=True)):
            options = dict.fromkeys(kind[place] for kind in fitting)
            if list(options) == [""]:  # the row is named already
                break
            fitting = [kind for kind in fitting if word(kind[place]) == cell]
            if not fitting and any(word(kind[place]) == cell for kind in self.rows):
                known = " or ".join(options)
                raise InputError(f"there is no row {label_of(words)}: after {label_of(words[:place])} comes {known}")
            if not fitting:
                raise unknown_name(column, cells[place][:60], options)
        return fitting[0]
