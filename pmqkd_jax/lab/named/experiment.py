"""A protocol with named counts, as `analyze` and `fit` see it."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from pmqkd_jax.lab.cells import Cells, label_of
from pmqkd_jax.lab.experiment import Experiment, Keys, Sample
from pmqkd_jax.lab.named.declared import declared_parameters, declared_settings, merged_senders
from pmqkd_jax.lab.named.layout import IS_RECORDED, Numbers
from pmqkd_jax.lab.named.layouts import for_checks, functions_of, layout_of, with_own_settings
from pmqkd_jax.lab.named.ratios import check_ratio
from pmqkd_jax.lab.named.rounds_sent import Account, RoundsSent, rounds_sent
from pmqkd_jax.lab.runs import MISSING, MOST_COUNTS, Blocks, Ints, Reasons, Runs, as_floats, total
from pmqkd_jax.model.common import KEY_MARGIN
from pmqkd_jax.model.formula import Count
from pmqkd_jax.model.grid import Floats
from pmqkd_jax.model.messages import InputError
from pmqkd_jax.model.protocol import Choices, Protocol

# The fields of an `Analysis` that a setting of the same name fills, and those that only phase matching has.
_NAMED_SETTINGS = ("mu", "nu", "mu_a", "mu_b", "nu_a", "nu_b", "p_signal", "p_weak", "p_vacuum")
_OF_PHASE_MATCHING = ("discreteness", "single_photon_clicks", "tilt", "finishing_bits", "bound")


class NamedCounts(Experiment):
    def __init__(self, protocol: Protocol, given: Mapping[str, Any]) -> None:
        self.choices = with_own_settings(Choices.of(protocol, given))
        self.settings = declared_settings(self.choices, given)
        self.declared = declared_parameters(self.choices, given, for_checks(protocol))
        self.layout = layout = layout_of(self.choices)
        self.columns, self.secrecy = layout.columns, self.declared["epsilon"]
        self.claim = f"None of these keys is certified: they follow {layout.source}, with steps that are unchecked."
        self._as_typed = merged_senders(protocol, self.settings)
        self.has_equal_senders = self._as_typed.keys().isdisjoint(protocol.senders.own)
        self._undeclared = [name for name, x in self.settings.items() if math.isnan(x) and name not in layout.unread]
        recordable = layout.recorded(dict.fromkeys(layout.cells, np.ones(1)))
        lacking = [name for name in self._undeclared if name not in recordable]
        if lacking:
            raise InputError(self._needed(lacking[0]))

    def _needed(self, setting: str) -> str:
        name = setting if setting in self._as_typed else setting[:-2]
        return f"{name} is needed: {self.choices.protocol.quantities[name].description}".removesuffix(": ")

    def collect(self, cells: Cells) -> dict[str, Ints]:
        layout, blocks = self.layout, cells.blocks
        rows = dict(zip(layout.rows, cells.rows(list(layout.rows)).T, strict=True))
        counts = {
            row.get(column, f"{label_of(kind)}: {column}"): cells.numbers[column][rows[kind]]
            for kind, row in layout.rows.items()
            for column in cells.numbers
        }

        def check_given(name: str) -> None:
            kind, column = layout.cells[name]
            blocks.refuse(rows[kind] < 0, lambda b: f"{blocks.names[b]}: the row {','.join(kind)} is missing")
            blocks.refuse(
                counts[name] == MISSING,
                lambda b: f"{cells.name(rows[kind][b])}: {column} is empty; write 0 if there were none",
            )

        def check_parts(whole: str, parts: list[str]) -> None:
            summed = total(np.array([counts[name] for name in parts]), axis=0)
            blocks.refuse(
                (summed > counts[whole]) & (counts[whole] != MISSING),
                lambda b: (
                    f"{cells.name(rows[layout.cells[parts[0]][0]][b])}: {' + '.join(map(layout.label, parts))} = "
                    f"{summed[b]} is more than {layout.label(whole)} = {counts[whole][b]}, of which it is a part"
                ),
            )

        for name in layout.needed:
            check_given(name)
        for whole in dict.fromkeys(count.part_of for count in layout.counts if count.part_of):
            check_parts(whole, [count.name for count in layout.counts if count.part_of == whole])
        for whole, part in layout.includes.items():
            check_parts(whole, [part])
        return counts

    def _counts(self, runs: Runs, rounds: float | None, *, for_fit: bool) -> tuple[Numbers, RoundsSent]:
        """The counts, and the rounds sent. A fit needs all rounds and all settings, and a key may do without."""
        blocks, counts = runs.blocks, {name: as_floats(values) for name, values in runs.counts.items()}
        sent = rounds_sent(self.layout, blocks, counts, self.settings, rounds)

        def check_known(values: Floats, text: str) -> None:
            record = ". Give it, or the rounds sent in every row of {}" if sent.declared.sent else ""
            blocks.refuse(np.isnan(values), lambda block: text + record.format(blocks.names[block]))

        for name in self.settings if for_fit else self._undeclared:
            check_known(sent.declared.settings[name], self._needed(name))
        if for_fit or self.layout.needs_rounds:
            check_known(sent.total, "rounds is needed, or duration_s")
        return counts, sent

    @np.errstate(invalid="ignore", divide="ignore")
    def keys(self, runs: Runs, rounds: float | None) -> Keys:
        blocks, (counts, sent) = runs.blocks, self._counts(runs, rounds, for_fit=False)

        from pmqkd_jax.lab.named.model import BITS  # JAX, now that the input is good

        run = {name: np.full(len(blocks), value) for name, value in self.declared.items()} | {"rounds": sent.total}
        names = [*(count.name for count in self.choices.serving([True])[0].counts), *self.layout.needed]
        read = {name: counts.get(name, np.full(len(blocks), np.nan)) for name in names}
        read |= self._checked(blocks, counts, sent, run)
        functions = functions_of(self.choices)
        main, other = (sent.recorded, sent.declared) if self._undeclared else (sent.declared, sent.recorded)
        found = functions.keys(read | main.sent, main.settings, run)
        if sent.is_misfit.any():
            second = functions.keys(read | other.sent, other.settings, run)
            is_less = sent.is_misfit & ~(second[BITS] >= found[BITS])
            found = {name: np.where(is_less, second[name], values) for name, values in found.items()}

        length, margin, reasons = found.pop(BITS), found.pop(KEY_MARGIN), Reasons(len(blocks))
        blocks.contradict(length > MOST_COUNTS, lambda block: f"the key function gives {length[block]:.3g} bits")
        bits = np.floor(np.where(blocks.sound & (length > 0), length, 0.0)).astype(np.int64)
        phase_error = found.get("phase_error", np.full(len(blocks), np.nan))
        reasons.add(blocks.sound & (bits == 0), lambda block: self._why_no_key(margin[block], phase_error[block]))
        never = np.zeros(len(blocks), bool)
        return Keys(bits, sent.total, phase_error, never, reasons.texts, lambda: self._details(counts, main, found))

    def _checked(self, blocks: Blocks, counts: Numbers, sent: RoundsSent, run: Numbers) -> Numbers:
        """Check the counts against what is declared, and give any further ones that the key function reads."""
        blocks.warn(
            sent.is_misfit,
            lambda _: (
                "the rounds sent do not fit the settings given, so the lesser of the two keys is taken. Give the "
                "settings unrounded, or leave out those that the rounds sent show"
            ),
        )
        defaults = {name: one.default for name, one in self.choices.protocol.parameters.items()}
        defaults |= {"clock_hz": math.nan, IS_RECORDED: float(bool(self._undeclared))}
        known = {name: np.full(len(blocks), float(x)) for name, x in defaults.items() if x is not None} | run
        measured = self.layout.measured(blocks, counts | sent.recorded.sent, known | sent.declared.settings)
        for ratio in self.layout.ratios(counts | sent.recorded.sent, known | sent.recorded.settings):
            check_ratio(blocks, ratio)
        return measured

    def _why_no_key(self, margin: float, phase_error: float) -> str:
        if not self.choices.protocol.is_built_in:
            return "the key function gives " + ("NaN for these counts" if math.isnan(margin) else "less than one bit")
        if not phase_error < 0.5:
            return "the counts prove too few single photons to keep their phase error below 50%"
        return f"error correction and the finite size cost more than a phase error of {phase_error:.1%} leaves secret"

    def _details(self, counts: Numbers, account: Account, results: Numbers) -> dict[str, Any]:
        def of_first(numbers: Numbers) -> dict[str, float]:
            return {name: float(values[0]) for name, values in numbers.items() if not np.isnan(values[0])}

        layout, protocol, declared = self.layout, self.choices.protocol, self.declared
        settings = merged_senders(protocol, of_first(account.settings))
        fields = settings | declared if protocol.is_built_in else {}  # a user's names may mean something else
        measured = layout.cells.keys() - {count.name for count in layout.counts}
        unused = (name for name in of_first(counts) if name not in (*layout.needed, *account.sent, *measured))
        return {
            **dict.fromkeys(_OF_PHASE_MATCHING),
            **{"groups": [], "chosen": [], "per_group": [], "family_size": 1},
            **{name: fields.get(name) for name in (*_NAMED_SETTINGS, "extinction_db")},
            **{name: declared.get(name) for name in ("epsilon", "ec_efficiency", "clock_hz", "dead_time_ns")},
            "phase_slices": int(declared["phase_slices"]) if "phase_slices" in declared else None,
            "protocol": protocol.name,
            "secrecy": self.secrecy,
            "correctness": fields.get("correctness", self.secrecy),
            "uses_recorded_shares": bool(self._undeclared),
            "settings": settings,
            "results": of_first(results),
            "source": layout.source,
            "unchecked": list(layout.unchecked),
            "unused": [layout.label(name) if name in layout.cells else name for name in unused],
        }

    def sample(self, runs: Runs, rounds: float | None) -> Sample:
        layout, (counts, sent) = self.layout, self._counts(runs, rounds, for_fit=True)
        labels = {name: layout.label(name) + (" but tests" if name in layout.includes else "") for name in layout.cells}
        listed = tuple(Count(labels[name], part_of=labels.get(whole, "")) for name, _, whole in layout.counts)
        conditions = frozenset(labels[name] for name in sent.recorded.sent)
        seen = layout.as_modelled(counts)
        return Sample(functions_of(self.choices), listed, seen, conditions, sent.recorded.settings, sent.total)
