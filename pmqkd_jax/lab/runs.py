"""The counts of one run or of many, which are called blocks. Every array has the blocks along its first axis."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from pmqkd_jax.model.grid import Floats, Mask
from pmqkd_jax.model.messages import InputError, counted, warn

Ints = NDArray[np.int64]
Text = Callable[[int], str]  # a message, from the index of the block or the row that it is about
Where = Mask | np.bool_  # a mask over the blocks; NumPy's types do not promise that a reduction leaves an array
MISSING = -1  # a count that is not given
MOST_COUNTS = 10**18  # far above any experiment, and within the 64-bit integers of other programs


def total(counts: Ints, axis: int = -1) -> Ints:
    """The exact sum of the counts that are given. One that is far above `MOST_COUNTS` is capped, and cannot wrap."""
    known, cap = np.maximum(counts, 0), 4 * MOST_COUNTS
    return np.where(known.sum(axis, dtype=float) > cap, cap, known.sum(axis))


def as_floats(counts: Ints) -> Floats:
    return np.where(counts == MISSING, np.nan, counts)


class Reasons:
    """The first reason that has been found for each block, or "" for none."""

    def __init__(self, count: int) -> None:
        self.texts, self.found = [""] * count, np.zeros(count, bool)

    def add(self, where: Where, text: Text) -> None:
        for block in np.flatnonzero(where & ~self.found).tolist():
            self.texts[block], self.found[block] = text(block), True


class Blocks:
    """What the checks have found in each block. A finding in one block leaves the others alone."""

    def __init__(self, names: Sequence[str]) -> None:
        self.names = names  # for messages
        self.faults = Reasons(len(names))  # counts that no run can have
        self.contradictions = Reasons(len(names))  # counts that no honest run gives with the declared settings

    def __len__(self) -> int:
        return len(self.names)

    @property
    def sound(self) -> Mask:
        return ~(self.faults.found | self.contradictions.found)

    def with_faults_only(self) -> Blocks:
        """The same blocks, for checks that also concern those that contradict the settings."""
        blocks = Blocks(self.names)
        blocks.faults = self.faults
        return blocks

    def refuse(self, where: Where, text: Text) -> None:
        """Mark these blocks as invalid. That is an error if no valid one is left."""
        self.faults.add(where, text)
        if self.faults.found.all():
            raise InputError(self.faults.texts[0])

    def contradict(self, where: Where, text: Text) -> None:
        """Give these blocks no key."""
        self.contradictions.add(where & ~self.faults.found, text)

    def warn(self, where: Where, text: Text, *, named: bool = True) -> None:
        """One warning, about the first of these blocks. Unless `named`, it does not name a lone run."""
        found = np.flatnonzero(where & self.sound).tolist()
        if found:
            first, *others = found
            name = f"{self.names[first]}: " if named or len(self) > 1 else ""
            warn(name + text(first) + (f". The like holds for {counted(len(others), 'more block')}" if others else ""))


@dataclass(frozen=True)
class Runs:
    """Checked counts. An invalid block has a copy of a valid one's, so that it upsets no arithmetic."""

    blocks: Blocks
    counts: dict[str, Ints]
    labels: NDArray[np.generic] | None = None  # of the blocks; None for a lone run
    notes: dict[str, dict[str, str]] = field(default_factory=dict)  # other columns' text, by row or by block

    def pooled(self, which: Mask) -> Runs:
        """These blocks as one run."""
        chosen, sums = np.flatnonzero(which), {}
        for name, values in self.counts.items():
            is_missing = (values[chosen] == MISSING).reshape(len(chosen), -1)
            differs = (is_missing != is_missing[0]).any(axis=1)
            if differs.any():
                first, other = (self.blocks.names[chosen[index]] for index in (0, differs.argmax()))
                raise InputError(f"{other} cannot be pooled with {first}, as the two do not fill the same cells")
            summed = total(values[chosen], axis=0)
            if (summed > MOST_COUNTS).any():
                raise InputError(f"the pooled counts are above the limit of {MOST_COUNTS:.0e}")
            sums[name] = np.where(values[chosen[0]] == MISSING, MISSING, summed)[None]
        return Runs(Blocks([f"{counted(len(chosen), 'block')} pooled"]), sums)
