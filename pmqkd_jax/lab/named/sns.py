"""The counts file of sending-or-not-sending."""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np

from pmqkd_jax.engine.devices import on_cpu
from pmqkd_jax.lab import light
from pmqkd_jax.lab.chance import is_off, too_few
from pmqkd_jax.lab.named.layout import IS_RECORDED, PULSES, Layout, Numbers
from pmqkd_jax.lab.named.ratios import Ratio, Terms, at_least, decoy_ratio, photons_shown, saturation, scaled
from pmqkd_jax.lab.runs import Blocks
from pmqkd_jax.model.formula import Count
from pmqkd_jax.model.senders import SENDERS
from pmqkd_jax.protocols.sns.condition import TOLERANCE, imbalance_of

_PAIRS = [a + b for a in PULSES for b in PULSES]
_ROWS = {("key", PULSES[pair[0]], PULSES[pair[1]]): {"sent": f"sent_{pair}", "clicks": pair} for pair in _PAIRS}
_ROWS["test", "weak", "weak"] = {"sent": "sent_test", "clicks": "test", "errors": "test_errors"}
_ROWS["paired", "", ""] = {"sent": "paired_sent", "clicks": "paired", "errors": "paired_errors"}
_SIGMAS = 7.0  # what chance is allowed, as in the other checks


def _sent(settings: Numbers) -> Numbers:
    sent = {f"sent_{x}": settings[f"p_{PULSES[x[0]]}_a"] * settings[f"p_{PULSES[x[1]]}_b"] for x in _PAIRS}
    return sent | {"sent_test": sent["sent_ww"] * settings["window_rad"] * 2 / math.pi}


def _recorded(n: Numbers) -> Numbers:
    rounds, found = np.sum([n[f"sent_{pair}"] for pair in _PAIRS], axis=0), {}
    for place, sender in enumerate(SENDERS):
        for letter, pulse in PULSES.items():
            found[f"p_{pulse}{sender}"] = sum(n[f"sent_{pair}"] for pair in _PAIRS if pair[place] == letter) / rounds
    return found | {"window_rad": n["sent_test"] / n["sent_ww"] * math.pi / 2}


def _ratios(n: Numbers, declared: Numbers) -> Iterator[Ratio]:
    def gain(pair: str, sign: float = 1.0) -> Terms:
        return [(n[pair], sign / n[f"sent_{pair}"])]

    shown: Numbers = {}
    for (end, sender), weak, signal in zip(SENDERS.items(), ("wv", "vw"), ("sv", "vs"), strict=True):
        mu, nu = declared[f"mu{end}"], declared[f"nu{end}"]
        of_weak, of_signal = ([*gain(pair), *gain("vv", -1.0)] for pair in (weak, signal))
        photons, subject = photons_shown(n[signal], n[f"sent_{signal}"], mu, declared), f"{sender}'s weak clicks"
        yield decoy_ratio(subject, of_weak, scaled(of_signal, nu / mu), saturation(photons), saturation(mu))
        shown |= {f"mu{end}": photons, f"nu{end}": photons * nu / mu}
    # The light of both senders clicks as often as that of each alone together, less what saturation takes.
    for pair, alone, intensity in (("test", ("wv", "vw"), "nu"), ("ss", ("sv", "vs"), "mu")):
        both = [*gain(alone[0]), *gain(alone[1]), *gain("vv", -1.0)]
        steady, any_link = (1 / saturation(x[f"{intensity}_a"] + x[f"{intensity}_b"]) for x in (shown, declared))
        subject = "the tests' clicks" if pair == "test" else "the clicks of two signals"
        advice = "Give every click, and check the rounds sent and window_rad"
        yield at_least(subject, "those of each sender alone", gain(pair), both, (steady, any_link), advice)
    cosine = np.sinc(declared["window_rad"] / math.pi)
    floor = light.least_error_rate(cosine, declared["nu_a"] + declared["nu_b"])
    advice = "Check window_rad, and count the errors among all the tests"
    errors, fewest = [(n["test_errors"], 1.0)], [(n["test"], floor)]
    yield at_least("the tests' errors", "perfect interference and the window", errors, fewest, (1.0, 1.0), advice)


def _check_condition(blocks: Blocks, n: Numbers, declared: Numbers) -> None:
    """Probabilities that come from the rounds sent meet the condition only up to chance."""
    imbalance = imbalance_of(declared)
    chance = _SIGMAS * np.sqrt(1 / n["sent_sv"] + 1 / n["sent_vs"])
    blocks.warn(
        np.abs(imbalance - 1) > TOLERANCE + chance * declared[IS_RECORDED],
        lambda block: (
            "the analysis of unequal senders needs nu_a/nu_b = p_signal_a*p_vacuum_b*mu_a*exp(-mu_a)/"
            f"(p_vacuum_a*p_signal_b*mu_b*exp(-mu_b)), and these settings miss that by {imbalance[block] - 1:+.2%}. "
            "The tests then do not show the phase error of the key, which may be too long"
        ),
        named=False,
    )


def _after_pairing(blocks: Blocks, n: Numbers) -> Numbers:
    """The pairs made, kept and wrong: as they were measured, or else as the counts imply."""
    import jax.numpy as jnp

    from pmqkd_jax.protocols.sns.key import paired

    with on_cpu():
        pairs = paired(*(jnp.asarray(n[name]) for name in ("vv", "vs", "sv", "ss")))
    possible, qber = np.asarray(pairs.made), np.asarray(pairs.qber)
    survival, is_measured = np.asarray(pairs.kept) / possible, ~np.isnan(n["paired"])
    made, kept, errors = np.fmin(n["paired_sent"], possible), n["paired"], n["paired_errors"]
    blocks.refuse(
        is_measured == np.isnan(errors), lambda b: f"{blocks.names[b]}: the row paired needs both clicks and errors"
    )
    blocks.refuse(
        np.fmax(n["paired_sent"], kept) > possible + 0.5,
        lambda b: (
            f"{blocks.names[b]}: the row paired has more than the {possible[b]:,.0f} pairs that Bob's bits can make"
        ),
    )

    def finding(block: int) -> str:
        return (
            f"pairing left {kept[block]:,.0f} bits with {errors[block]:,.0f} errors, where the counts imply "
            f"{made[block] * survival[block]:,.0f} bits with an error rate of {qber[block]:.3%}"
        )

    blocks.contradict(too_few(errors, kept, qber / 2), lambda b: f"errors are missing: {finding(b)}")
    is_short = too_few(kept, made, survival)
    blocks.warn(
        is_off(kept, made, survival) | is_off(errors, kept, qber),
        lambda b: finding(b) + (". The missing bits are taken as never paired" if is_short[b] else ""),
    )
    # Fewer bits cost less to correct, and must not keep the untagged pairs of more.
    made = np.where(is_short, kept / survival, made)
    kept = np.where(is_measured, kept, made * survival)
    return {"paired_sent": made, "paired": kept, "paired_errors": np.where(is_measured, errors, kept * qber)}


def _measured(blocks: Blocks, n: Numbers, declared: Numbers) -> Numbers:
    _check_condition(blocks, n, declared)
    return {} if np.isnan([n[name] for name in _ROWS["paired", "", ""].values()]).all() else _after_pairing(blocks, n)


LAYOUT = Layout(
    labels=("basis", "alice", "bob"),
    numbers=("sent", "clicks", "errors"),
    optional=("sent",),
    rows=_ROWS,
    counts=(
        *(Count(f"sent_{name}") for name in (*_PAIRS, "test")),
        *(Count(name, part_of=f"sent_{name}") for name in (*_PAIRS, "test")),
        Count("test_errors", part_of="test"),
    ),
    needed=("vv", "vw", "wv", "vs", "sv", "ss", "test_errors"),
    model="pmqkd_jax.protocols.sns.counts:recorded_counts",
    source="Hu, Jiang, Yu and Wang, Quantum Sci. Technol. 7, 045031, and Jiang et al., New J. Phys. 23, 063038",
    unchecked=(
        "steps 3 to 5 of docs/protocols.md, which give the untagged pairs and their phase error after pairing",
        "the 216 steps that share epsilon",
        "the formulas for unequal senders, after Phys. Rev. A 100, 062337, which also serve where the two senders' "
        "counts differ by chance",
    ),
    includes={"ww": "test", "sent_ww": "sent_test"},
    needs_rounds=True,
    sent=_sent,
    recorded=_recorded,
    ratios=_ratios,
    measured=_measured,
)
