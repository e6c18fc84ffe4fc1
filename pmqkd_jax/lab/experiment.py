"""What `analyze` and `fit` need of a protocol and its declared settings."""

from __future__ import annotations

import abc
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from pmqkd_jax.lab.cells import Cells, read_runs
from pmqkd_jax.lab.counts_file import Columns
from pmqkd_jax.lab.runs import Blocks, Ints, Runs
from pmqkd_jax.model.formula import Count
from pmqkd_jax.model.grid import Floats, Mask
from pmqkd_jax.model.messages import shown
from pmqkd_jax.model.protocol import Choices


class Keys(NamedTuple):
    """The key of each block."""

    bits: Ints
    rounds: Floats  # NaN where they are not known
    phase_error: Floats
    certified: Mask
    reasons: list[str]  # why there is no key, or ""
    details: Callable[[], dict[str, Any]]  # the other fields of an `Analysis`, for the first block


class Sample(NamedTuple):
    """The counts of each block as the simulator's model knows them."""

    model: Any  # hashable; `model(given, settings, seen)` gives the `Means` of one block
    counts: tuple[Count, ...]
    seen: Floats  # a column for each of the counts; NaN where it was not recorded
    conditions: frozenset[str]  # the counts that do not depend on the link, such as the rounds sent
    settings: dict[str, Floats]
    rounds: Floats


class Experiment(abc.ABC):
    """A protocol with what has been declared of its runs. Making one checks that, and reads no counts."""

    choices: Choices
    columns: Columns
    has_equal_senders: bool
    declared: dict[str, float]  # the link parameters that the key depends on, but for the rounds
    secrecy: float  # of one block
    duty_cycle: float = 1.0
    claim: str  # what is and is not claimed for the keys of blocks, which have no reports

    @abc.abstractmethod
    def collect(self, cells: Cells) -> dict[str, Ints]:
        """The counts by name. Blocks whose counts are impossible are refused."""

    @abc.abstractmethod
    def keys(self, runs: Runs, rounds: float | None) -> Keys:
        """`rounds` are those that were declared for each block."""

    @abc.abstractmethod
    def sample(self, runs: Runs, rounds: float | None) -> Sample: ...

    @property
    def rounds_a_second(self) -> float | None:
        return self.declared["clock_hz"] * self.duty_cycle if "clock_hz" in self.declared else None

    def shows_offset(self, runs: Runs) -> bool:
        """Whether the counts show a phase offset apart from the misalignment."""
        return False

    def read(self, counts: object) -> Runs:
        return read_runs(counts, self.columns, self.collect)


def total_rounds(blocks: Blocks, declared: float | None, sent: Ints, implied: Floats) -> Floats:
    """All rounds of each block: those `declared`, which must cover the rounds `sent`, or else those `implied`."""
    if declared is None:
        return implied
    blocks.refuse(
        ~(sent <= declared) | (declared == math.inf),
        lambda block: (
            f"rounds = {shown(declared)} is not valid: it must be finite, and at least the {sent[block]} "
            f"rounds sent in {blocks.names[block]}"
        ),
    )
    blocks.warn(
        declared < 0.95 * implied,
        lambda block: (
            f"rounds = {shown(declared)} is well below the {implied[block]:.3g} that the counts imply, which raises "
            "key_rate: it must include the rounds in which the two senders chose different settings"
        ),
        named=False,
    )
    return np.full(len(blocks), float(declared))


def nearest_wholes(counts: Sequence[Count], is_known: Mask) -> Ints:
    """For each block and count, the index of the nearest known count that it is part of; past the last if none."""
    indices = {count.name: index for index, count in enumerate(counts)} | {"": len(counts)}
    direct = np.array([*(indices[count.part_of] for count in counts), len(counts)])
    is_known = np.pad(is_known, ((0, 0), (0, 1)), constant_values=True)
    wholes = np.tile(direct[:-1], (len(is_known), 1))
    while not (is_found := np.take_along_axis(is_known, wholes, axis=1)).all():
        wholes = np.where(is_found, wholes, direct[wholes])
    return wholes
