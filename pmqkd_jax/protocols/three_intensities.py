"""The settings of protocols whose senders each pick a signal, a weak decoy or the vacuum, and count their own light."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

from pmqkd_jax.model.formula import Formula
from pmqkd_jax.model.quantities import Ordered, Quantity
from pmqkd_jax.model.senders import Senders
from pmqkd_jax.protocols.pm import PM, PROBABILITIES

MU = replace(PM.settings["mu"], description="mean photons in a signal pulse, each sender's own")
NU = replace(PM.settings["nu"], description="mean photons in a weak pulse, each sender's own")
P_SIGNAL = PM.settings["p_signal"]
DECOY_SETTINGS = (Ordered(MU, NU), PROBABILITIES)
OWN_SETTINGS = Senders(("mu", "nu", *PROBABILITIES.names))
REPORTED = ("phase_error", "gain", "qber")


def reported(**descriptions: str) -> list[Quantity]:
    """The `REPORTED` results, with what each means in one protocol."""
    return [replace(PM.results[name], description=descriptions[name]) for name in REPORTED]


def with_own_settings(formula: Formula, starts: Sequence[tuple[tuple[float, ...], ...]], **hooks: str) -> Formula:
    """The `formula` with each sender's own settings.

    Each start has the parts of one sender's settings, their `dimming`, and the parts of any settings that are shared.
    """
    parts = tuple((*own, *own, *shared) for own, _, shared in starts)
    return formula.for_each_sender(OWN_SETTINGS, starts=parts, dimming=tuple(start[1] for start in starts), **hooks)


def senders_of(pair: str) -> str:
    """In words, what the two letters of a count's name say: Alice's pulse and then Bob's."""
    words = {"v": "the vacuum", "w": "a weak pulse", "s": "the signal", "d": "two weak pulses"}
    return f"Alice sends {words[pair[0]]} and Bob {words[pair[1]]}"
