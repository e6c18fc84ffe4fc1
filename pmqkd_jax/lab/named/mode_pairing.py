"""The counts file of mode pairing."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from pmqkd_jax.lab.chance import mean_limits
from pmqkd_jax.lab.named.layout import PULSES, Layout, Numbers
from pmqkd_jax.lab.named.ratios import DIMMEST, Ratio, Terms, at_least, decoy_ratio, saturation, scaled
from pmqkd_jax.model.formula import Count
from pmqkd_jax.model.grid import Floats
from pmqkd_jax.model.senders import SENDERS

_PAIRS = [a + b for a in PULSES for b in PULSES]
_ROWS = {("key", PULSES[pair[0]], PULSES[pair[1]]): {"clicks": pair} for pair in _PAIRS}
_ROWS["key", "signal", "signal"] |= {"errors": "ss_errors"}
_ROWS["test", "vacuum", "weak"], _ROWS["test", "weak", "vacuum"] = {"clicks": "vd"}, {"clicks": "dv"}
_ROWS["test", "weak", "weak"] = {"clicks": "dd", "errors": "dd_errors"}
_MARGIN = 4.0  # for senders whose light arrives unequally, and for clicks that a pairing gap skips


def _photons_shown(n: Numbers, declared: Numbers) -> Floats:
    """A generous limit on the photons detected from one signal, by the signal pairs of a round.

    With a gain g of each signal and q = m·g clicks a round, they are Π·g·w/((1 + w)·m/2), where Π is the product of
    both senders' p_signal·p_vacuum, and (1 + w)/w ≤ 2 + 1/(q·L).
    """
    m = sum(
        declared[f"p_signal{x}"] + declared[f"p_weak{x}"] * declared[f"nu{x}"] / declared[f"mu{x}"] for x in SENDERS
    )
    product = np.prod([declared[f"p_{pulse}{x}"] for pulse in ("signal", "vacuum") for x in SENDERS], axis=0)
    least = mean_limits(n["ss"])[1] * m / (declared["rounds"] * product)
    gain = least + np.sqrt(least / (2 * m * declared["pairing_interval"]))
    return np.where(declared["dead_time_ns"] > 0, np.inf, _MARGIN * gain)


def _ratios(n: Numbers, declared: Numbers) -> Iterator[Ratio]:
    def chance(total: str, end: str) -> Floats:
        """That of a sender's total over two rounds."""
        vacuum, lit = declared[f"p_vacuum{end}"], declared[f"p_{PULSES[total.replace('d', 'w')]}{end}"]
        return lit**2 if total in "vd" else 2 * vacuum * lit

    def gains(**weights: float) -> Terms:
        return [(n[pair], weight / (chance(pair[0], "_a") * chance(pair[1], "_b"))) for pair, weight in weights.items()]

    # Each has a row for Alice and one for Bob. The photons are first those on a steady link, and then on any.
    mu, nu = (np.array([declared[name + end] for end in SENDERS]) for name in ("mu", "nu"))
    r, photons = nu / mu, (np.fmin(_photons_shown(n, declared), mu), mu)
    # Only pairs with light from both senders are left in each sum.
    weak, signal = gains(ww=1, wv=-1, vw=-1, vv=1), gains(ss=1, sv=-1, vs=-1, vv=1)
    yield decoy_ratio(
        "the weak pairs", weak, scaled(signal, r.prod(axis=0)), *(saturation(x).prod(axis=0) for x in photons)
    )
    for sender, own, (one, other) in zip(SENDERS.values(), r, (("wv", "sv"), ("vw", "vs")), strict=True):
        weak, signal = gains(**{one: 1, "vv": -1}), scaled(gains(**{other: 1, "vv": -1}), own)
        subject, advice = f"the pairs of {sender}'s weak pulse and the vacuum", "Give every pair, and check nu"
        yield at_least(subject, "the signal's and the intensities", weak, signal, (DIMMEST, 1.0), advice)

    tests, others = scaled(gains(dd=1), declared["phase_slices"] / 2), gains(dv=1, vd=1, ww=4, wv=-4, vw=-4, vv=3)
    steady, any_link = (saturation((r * x).sum(axis=0)) ** -2 for x in photons)
    advice = "Check phase_slices and p_weak, and give every pair whose phases match"
    yield at_least("the tests", "the other weak pairs", tests, others, (steady, any_link), advice)
    # Pairs of two photons from one sender are wrong half the time, and make up half of the tests or more.
    floor, advice = [(n["dd"], (1 - np.sqrt(nu.prod(axis=0))) / 4)], "Count the errors among all the pairs"
    yield at_least("the tests' errors", "two-photon pairs alone", [(n["dd_errors"], 1.0)], floor, (1.0, 1.0), advice)
    errors = [(n["ss_errors"], 2 / (chance("s", "_a") * chance("s", "_b")))]
    steady, any_link = (DIMMEST / saturation(x.sum(axis=0)) for x in photons)
    implied = gains(sv=1, vs=1, vv=-1)
    yield at_least("the signal pairs' errors", "the dark counts", errors, implied, (steady, any_link), advice)


LAYOUT = Layout(
    labels=("basis", "alice", "bob"),
    numbers=("clicks", "errors"),
    optional=(),
    rows=_ROWS,
    counts=(
        *map(Count, (*_PAIRS, "vd", "dv", "dd")),
        Count("ss_errors", part_of="ss"),
        Count("dd_errors", part_of="dd"),
    ),
    needed=("vv", "vw", "wv", "vs", "sv", "vd", "dv", "ww", "ss", "ss_errors", "dd_errors"),
    model="pmqkd_jax.protocols.mode_pairing.counts:recorded_counts",
    source="Zeng, Zhou, Wu and Ma, Nat. Commun. 13, 3903, and Zhou et al., Phys. Rev. Lett. 130, 250801",
    unchecked=(
        "every step against the papers' text: steps 1, 4 and 5 of docs/protocols.md agree with public codes, and no "
        "published key is reproduced",
        "the formulas for unequal senders, which are this project's",
    ),
    for_checks=("pairing_interval",),
    rounds_each=2,
    ratios=_ratios,
)
