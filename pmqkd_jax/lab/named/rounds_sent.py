"""How many rounds had each setting: by the declared probabilities, and by the file's own record."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from pmqkd_jax.lab.chance import is_off
from pmqkd_jax.lab.experiment import nearest_wholes, total_rounds
from pmqkd_jax.lab.named.layout import Layout, Numbers
from pmqkd_jax.lab.runs import Blocks, Ints
from pmqkd_jax.model.grid import Floats, Mask
from pmqkd_jax.model.relations import first_known


class Account(NamedTuple):
    settings: Numbers
    sent: Numbers


class RoundsSent(NamedTuple):
    total: Floats  # all rounds of each block; NaN if they are neither declared nor recorded
    declared: Account  # with what is not declared taken from the record
    recorded: Account  # and the other way round
    is_misfit: Mask  # the two differ by more than chance


def _least_rounds(layout: Layout, counts: Numbers) -> Ints:
    """The rounds that the counts take up: those that are part of no other that is known."""
    seen = layout.as_modelled(counts)
    is_whole = nearest_wholes(layout.counts, ~np.isnan(seen)) == seen.shape[1]
    # Past 2⁵³ the sum is rounded, and that must not refuse a run.
    return (
        (np.nansum(seen * is_whole * layout.rounds_each, axis=1).clip(max=4e18) * (1 - 1e-15)).round().astype(np.int64)
    )


@np.errstate(invalid="ignore", divide="ignore")
def rounds_sent(
    layout: Layout, blocks: Blocks, counts: Numbers, stated: dict[str, float], rounds: float | None
) -> RoundsSent:
    """`stated` has NaN for the settings that are not declared, and `rounds` are those declared for each block."""
    shown, everywhere = layout.recorded(counts), np.ones(len(blocks))
    declared = {name: first_known(value * everywhere, shown.get(name)) for name, value in stated.items()}
    recorded = {name: first_known(shown.get(name), values) for name, values in declared.items()}

    shares = layout.sent(declared)
    sent, share = (np.reshape([each[name] for name in shares], (-1, len(blocks))).T for each in (counts, shares))
    is_known = ~np.isnan(sent + share)
    is_summed = is_known & np.array([name not in layout.includes.values() for name in shares], bool)
    implied = np.sum(sent, axis=1, where=is_summed) / np.sum(share, axis=1, where=is_summed)
    total = total_rounds(blocks, rounds, _least_rounds(layout, counts), implied)
    # The declared rounds may count idle ones too.
    fits_total, fits_implied = (
        ~(is_known & is_off(sent, trials[:, None], share)).any(axis=1) for trials in (total, np.ceil(implied))
    )
    nominal = {name: np.where(fits_total, total, implied) * values for name, values in shares.items()}
    as_sent = {name: first_known(counts[name], values) for name, values in nominal.items()}
    is_comparable = not all(math.isnan(stated[name]) for name in shown)
    is_misfit = np.asarray(~(fits_total | fits_implied) & is_comparable)
    return RoundsSent(total, Account(declared, nominal), Account(recorded, as_sent), is_misfit)
