"""The end of an analysis's report: what is claimed for its key, and all that the claim assumes."""

from __future__ import annotations

import math

from pmqkd_jax.lab.findings import Findings
from pmqkd_jax.lab.report import bullets, filled
from pmqkd_jax.protocols.pm import MOST_DISCRETENESS

# Up to here √(2ε) also covers a key whose length depends on the counts. docs/counts.md has the argument.
_SMALL_EPSILON = 0.01


def claim(result: Findings) -> str:
    if not result.key_bits:
        return "No key is claimed."
    if not result.certified:
        return filled(f"Nothing is claimed for this key. {_why_not(result)}")
    return "\n".join([filled(_guarantee(result)), "Assumed:", bullets(_assumptions(result))])


def _why_not(result: Findings) -> str:
    if (result.discreteness or 0) > MOST_DISCRETENESS:
        return (
            f"The {result.bound} bound takes the phases as continuous, and at a discreteness of "
            f"{result.discreteness:.2g}, above {MOST_DISCRETENESS:g}, an attack can make it too high. "
            "Use the bound discrete."
        )
    return "Error correction is priced from a small sample, and may disclose more than is charged. Give leaked_bits."


def _guarantee(result: Findings) -> str:
    attacks = "any attack, coherent ones included"
    if result.bound != "discrete":
        attacks = "any attack if the phases are taken as continuous in the decoy estimate"
        attacks += ", within the paper's sampling model" if result.bound == "chernoff" else ""
    text = f"Claimed, for {attacks}: the phase error passes its bound with probability at most "
    text += f"epsilon = {result.epsilon:.3g}."
    if result.chosen:
        text += (
            f" To pay for choosing the {' and the '.join(result.chosen)} from the data, each of "
            f"{result.family_size:,} candidates was bounded at {result.epsilon / result.family_size:.3g}."
        )
    formula, secrecy = "sqrt(2 epsilon)", result.secrecy
    if result.epsilon > _SMALL_EPSILON:
        formula, secrecy = "epsilon + sqrt(2 epsilon)", result.epsilon + secrecy
    text += (
        f" The two keys differ with probability at most {result.correctness:.3g} (correctness), and are within "
        f"{formula} = {secrecy:.3g} of a perfectly secret key (secrecy). Secrecy is an average over runs, those "
        "without key included, and does not hold for these counts taken alone. The total for each run is "
        f"epsilon + {formula} = {result.correctness + secrecy:.6g}, and the totals of several runs add up."
    )
    if result.bound != "discrete":
        text += f" Only the bound discrete has a theorem for discrete phases; {result.bound} adds an estimate for them."
    return f"{text} The kept groups must be hashed together, as one block."


def _vacuum(result: Findings) -> str:
    below = f"dB below the {'bright decoy' if result.is_bright else 'signal'}"
    if result.min_extinction_db not in (None, math.inf):
        return f"at least {result.min_extinction_db:g} {below}"
    return "empty" if result.extinction_db in (None, math.inf) else f"{result.extinction_db:g} {below}"


def _assumptions(result: Findings) -> list[str]:
    exact = f"is within {100 * result.intensity_error:g}% of" if result.intensity_error else "has exactly"
    declared = [name for name in ("groups", "tilt", "slack") if getattr(result, name) and name not in result.chosen]
    fixed = "".join(f", the {name}" for name in declared)
    phases = f"{result.phase_slices} exact phases"
    if result.signal_slices not in (None, result.phase_slices):
        phases += f" ({result.signal_slices} for a signal)"
    items = [
        f"every pulse is a coherent state in one mode that {exact} its stated intensity, the vacuum being "
        f"{_vacuum(result)}",
        "no intensity depends on earlier settings: there is no patterning effect, which intensity_error does not cover",
        result.mu_a is None
        and f"the senders' {'intensities' if result.bound == 'discrete' else 'ratios nu/mu'} are equal",
        f"each sender draws the setting, the key bit and one of {phases} independently in "
        "every round, the last two uniformly, and leaks none of them",
        "the station announced its clicks before the senders announced any setting or phase",
        "any phase offsets were announced with the clicks, and were not fitted afterwards",
        f"the number of rounds{fixed} and the bound were fixed before the clicks were seen",
        result.uses_recorded_shares
        and "the recorded shares stand in for the senders' probabilities, which is approximate",
        "error correction disclosed no more than is charged, and the classical channel is authenticated",
        f"error verification was run, with a 2-universal tag of {(result.finishing_bits or 0) // 2} bits",
        "privacy amplification is by a random linear hash, chosen after the run",
    ]
    return [item for item in items if item]
