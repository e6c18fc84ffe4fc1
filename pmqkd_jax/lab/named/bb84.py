"""The counts file of efficient BB84."""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np

from pmqkd_jax.lab.named.layout import PULSES, Layout, Numbers
from pmqkd_jax.lab.named.ratios import Ratio, Terms, at_least, decoy_ratio, photons_shown, saturation, scaled
from pmqkd_jax.model.formula import Count

_BASES, _PULSES = ("key", "test"), tuple(PULSES.values())
_ROWS = {
    (basis, pulse): {"clicks": name, "errors": f"{name}_errors", "sent": f"sent_{name}"}
    for basis in _BASES
    for pulse in _PULSES
    for name in [f"{basis}_{pulse}"]
}
_USUAL_AFTERPULSE = 0.2  # in the model, afterpulses a raise the error rate of dark counts by about a², to 3/4 at most


def _sent(settings: Numbers) -> Numbers:
    chances = {"key": settings["p_basis"], "test": 1 - settings["p_basis"]}
    return {row["sent"]: chances[basis] ** 2 * settings[f"p_{pulse}"] for (basis, pulse), row in _ROWS.items()}


def _recorded(n: Numbers) -> Numbers:
    key, test = (sum(n[f"sent_{basis}_{pulse}"] for pulse in _PULSES) for basis in _BASES)
    chances = {f"p_{pulse}": (n[f"sent_key_{pulse}"] + n[f"sent_test_{pulse}"]) / (key + test) for pulse in _PULSES}
    return chances | {"p_basis": np.sqrt(key) / (np.sqrt(key) + np.sqrt(test))}


def _ratios(n: Numbers, declared: Numbers) -> Iterator[Ratio]:
    mu, nu, q = declared["mu"], declared["nu"], declared["p_basis"]
    omega = mu * 10 ** (-declared["extinction_db"] / 10)
    photons = photons_shown(n["key_signal"], n["sent_key_signal"], mu, declared)

    def gain(basis: str, pulse: str, sign: float = 1.0, ending: str = "") -> Terms:
        return [(n[f"{basis}_{pulse}{ending}"], sign / declared[f"p_{pulse}"])]

    for basis in _BASES:
        weak, signal = ([*gain(basis, pulse), *gain(basis, "vacuum", -1.0)] for pulse in ("weak", "signal"))
        subject = f"the weak pulses' clicks in the {basis} basis"
        yield decoy_ratio(
            subject, weak, scaled(signal, (nu - omega) / (mu - omega)), saturation(photons), saturation(mu)
        )
        # Dark counts make errors at every intensity, unless light clicks too. They are wrong half the time.
        of_vacuum, advice = gain(basis, "vacuum", 1.0, "_errors"), "Count the errors among all the clicks"
        for pulse in ("signal", "weak"):
            subject, least = f"the errors in {basis}, {pulse}", (np.exp(-photons), np.exp(-mu))
            yield at_least(subject, "the vacuum's", gain(basis, pulse, 1.0, "_errors"), of_vacuum, least, advice)
        subject, half = f"the errors in {basis}, vacuum", gain(basis, "vacuum", 0.5)
        usual = (np.where(omega > 0, 0.0, 0.9), 1 + _USUAL_AFTERPULSE**2)
        advice += ", and give any extinction_db"
        yield Ratio(subject, "its dark counts", of_vacuum, half, usual, (0.0, 1.5), advice)
    # The key counts fewer dark clicks for a vacuum that leaks, and a gain grows less than in proportion to the light.
    leak = scaled(gain("key", "signal"), omega / mu)
    advice = "Give the extinction as it was measured, and not a data sheet's lower limit"
    reference, no_fewer = "the signal's and extinction_db", (1.0, math.inf)
    yield Ratio("the vacuum's clicks", reference, gain("key", "vacuum"), leak, no_fewer, no_fewer, advice)
    key, test = (
        [(n[f"{basis}_{x}"], weight) for x in _PULSES]
        for basis, weight in zip(_BASES, (q**-2, (1 - q) ** -2), strict=True)
    )
    advice = "Check p_basis. The analysis needs a photon to be detected equally well in both bases"
    yield Ratio(
        "the test basis's clicks", "the key basis's and p_basis", test, key, (1.0, 1.0), (0.0, math.inf), advice
    )


LAYOUT = Layout(
    labels=("basis", "setting"),
    numbers=("clicks", "errors"),
    optional=("sent",),
    rows=_ROWS,
    counts=tuple(
        Count(row[column], part_of=row.get(whole, ""))
        for row in _ROWS.values()
        for column, whole in (("sent", ""), ("clicks", "sent"), ("errors", "clicks"))
    ),
    needed=tuple(row[column] for row in _ROWS.values() for column in ("clicks", "errors")),
    model="pmqkd_jax.protocols.efficient_bb84.counts:recorded_counts",
    source="Lim, Curty, Walenta, Xu and Zbinden, Phys. Rev. A 89, 022307",
    unchecked=(
        "the Chernoff limits on each count and the cap on the single photons' errors, which replace the paper's "
        "Hoeffding limits unless concentration is hoeffding",
        "the floor on the single photons' error rate, which is this project's",
    ),
    unread=("p_basis",),
    sent=_sent,
    recorded=_recorded,
    ratios=_ratios,
)
