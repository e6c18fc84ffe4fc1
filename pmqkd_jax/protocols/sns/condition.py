"""The condition that security puts on unequal senders, after Hu, Jiang, Yu and Wang, Phys. Rev. A 100, 062337:

    ν_a/ν_b = p_sa·p_vb·μ_a·e^(−μ_a)/(p_va·p_sb·μ_b·e^(−μ_b))

One photon is then as likely to be Alice's in the tests as in the key. The functions take NumPy's arrays or JAX's.
"""

from __future__ import annotations

import functools
import operator
from collections.abc import Mapping
from typing import Any

from pmqkd_jax.model.formula import Faults
from pmqkd_jax.model.senders import SENDERS

TOLERANCE = 1e-4  # by which settings that are all given may miss the condition, as printed ones do
_Values = Mapping[str, Any]


def imbalance_of(settings: _Values) -> Any:
    """The left side of the condition over the right."""
    xp = settings["mu_a"].__array_namespace__()
    alice, bob = (
        settings[f"nu{x}"]
        / settings[f"mu{x}"]
        * xp.exp(settings[f"mu{x}"])
        * settings[f"p_vacuum{x}"]
        / settings[f"p_signal{x}"]
        for x in SENDERS
    )
    return alice / bob


def _ways(is_free: _Values) -> list[tuple[Any, str, str]]:
    """The ways to meet the condition, best first: where each is open, the sender, and what that sender changes."""
    ways = [(is_free[f"nu{x}"], x, "nu") for x in SENDERS]
    for first, second in (("p_vacuum", "p_signal"), ("p_vacuum", "p_weak"), ("p_signal", "p_weak")):
        ways += [(is_free[first + x] & is_free[second + x], x, f"{first} {second}") for x in SENDERS]
    return ways


def _changed(settings: _Values, sender: str, way: str) -> dict[str, Any]:
    """The sender's settings that meet the condition in this way."""
    signal, weak, vacuum = (settings[f"p_{name}{sender}"] for name in ("signal", "weak", "vacuum"))
    xp, exponent = signal.__array_namespace__(), -1 if sender == "_a" else 1
    ones = {name + sender: xp.ones_like(signal) for name in way.split()}
    factor = imbalance_of({**settings, **ones}) ** exponent  # what ν·p_v/p_s must be, in units of those that stay
    if way == "nu":
        return {f"nu{sender}": factor}
    if way == "p_vacuum p_signal":
        changed = ((1 - weak) * factor / (1 + factor), (1 - weak) / (1 + factor))
    elif way == "p_vacuum p_weak":
        changed = (factor, 1 - signal - factor)
    else:
        changed = (1 / factor, 1 - vacuum - 1 / factor)
    return dict(zip(ones, changed, strict=True))


def tied(settings: _Values, is_free: _Values) -> dict[str, Any]:
    """`settings`, with a free weak intensity, or else two free probabilities, set so as to meet the condition."""
    xp, result, is_met = settings["mu_a"].__array_namespace__(), dict(settings), False
    for is_open, sender, way in _ways(is_free):
        if is_open is not False:  # which a search without limits knows before it is compiled
            for name, value in _changed(settings, sender, way).items():
                result[name] = xp.where(xp.logical_and(is_open, xp.logical_not(is_met)), value, result[name])
            if is_open is True:
                break
            is_met = is_met | is_open
    return result


def faults(low: _Values, high: _Values, is_free: _Values) -> Faults:
    """Where the limits leave no way to meet the condition, and the settings do not meet it as they are."""
    is_closed = ~functools.reduce(operator.or_, (is_open for is_open, _, _ in _ways(is_free)))
    involved = [name + x for name in ("mu", "nu", "p_signal", "p_vacuum") for x in SENDERS]
    is_pinned = functools.reduce(operator.and_, (low[name] == high[name] for name in involved))
    condition = "sns needs nu_a/nu_b = p_signal_a*p_vacuum_b*mu_a*exp(-mu_a)/(p_vacuum_a*p_signal_b*mu_b*exp(-mu_b))"
    advice = "Leave out a weak intensity, which then follows from the rest"
    yield (
        is_closed & ~is_pinned,
        f"{condition}, which a search meets through a weak intensity, or two probabilities of a sender. {advice}",
        (),
    )
    imbalance = imbalance_of(high)
    is_off = is_closed & is_pinned & (abs(imbalance - 1) > TOLERANCE)
    yield (
        is_off,
        f"{condition}, for which nu_a would be {{}}, and not {{}}. {advice}",
        (high["nu_a"] / imbalance, high["nu_a"]),
    )
