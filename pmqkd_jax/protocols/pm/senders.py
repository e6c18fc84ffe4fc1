"""Phase matching with each sender's own intensities. The functions take NumPy's arrays or JAX's."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from pmqkd_jax.model.formula import Faults
from pmqkd_jax.model.senders import own_names

_Values = Mapping[str, Any]
_MOST_TOTAL = 1 + 1e-15  # two shares of a total of 1 may add up to a last digit more


def totals(settings: _Values) -> dict[str, Any]:
    """What phase matching's functions read: the totals, NaN if they pass 1, and each sender's part of them."""
    xp, found = settings["mu_a"].__array_namespace__(), {}
    for name in ("mu", "nu") if "nu_a" in settings else ("mu",):
        total = sum(settings[own] for own in own_names(name))
        shares = tuple(settings[own] / total for own in own_names(name))
        found[name] = xp.where(total <= _MOST_TOTAL, total, xp.nan)
        found |= {"decoy_shares": shares} if name == "nu" else {"alice_share": shares[0], "bob_share": shares[1]}
    return found


def tied(settings: _Values, is_free: _Values) -> dict[str, Any]:
    """`settings`, with one free intensity set so that the senders' ratios ν/μ are equal, as they are with totals."""
    xp, result, is_met = settings["mu_a"].__array_namespace__(), dict(settings), False
    for name, beside, across, opposite in (
        ("nu_b", "mu_b", "nu_a", "mu_a"),
        ("nu_a", "mu_a", "nu_b", "mu_b"),
        ("mu_b", "nu_b", "mu_a", "nu_a"),
        ("mu_a", "nu_a", "mu_b", "nu_b"),
    ):
        value = settings[beside] * (settings[across] / settings[opposite])
        result[name] = xp.where(xp.logical_and(is_free[name], xp.logical_not(is_met)), value, settings[name])
        is_met = is_met | is_free[name]
    return result


def faults(low: _Values, high: _Values, is_free: _Values) -> Faults:
    for name in ("mu", "nu") if "nu_a" in low else ("mu",):
        total = sum(low[own] for own in own_names(name))
        yield total > _MOST_TOTAL, f"{name}_a + {name}_b = {{}} is not valid: it must be at most 1", (total,)
