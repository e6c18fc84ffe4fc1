"""The finite-size rate with flawed sources and the `discrete` bound, in scalar Python, as a cost for Nelder-Mead.

A link is that of `scalar_model`, followed by the least leak, the intensity error, the visibility of the phase
reference, the most leak, and the dead time in rounds.
The coordinates are as there, but the second is the logit of r's place between q and 1.
"""

import math
from collections.abc import Mapping, Sequence
from typing import Any

from experiments.rivals import scalar_model
from experiments.rivals.scalar_model import CHERNOFF, Link, entropy, expected, sigmoid

# The values of a link without these flaws.
IDEAL = {"extinction_db": math.inf, "min_extinction_db": math.inf, "intensity_error": 0.0}
IDEAL |= {"phase_reference": "locked", "dead_time_ns": 0.0, "clock_hz": 1.0}


def prepared(row: Mapping[str, Any]) -> Link:
    half_slice = math.pi / row["phase_slices"]
    visibility = math.sin(half_slice) / half_slice if row["phase_reference"] == "compensated" else 1.0
    least, dead = 10 ** (-row["extinction_db"] / 10), row["dead_time_ns"] * 1e-9 * row["clock_hz"]
    most = max(least, 10 ** (-row["min_extinction_db"] / 10))
    return (*scalar_model.prepared(row), least, row["intensity_error"], visibility, most, dead)


def _penalty(link: Link, pulses: Sequence[float], share: float, terms: Sequence[float], slack: float) -> float:
    """N·Π, from the `terms` N^a·x_a and, last, N^s(1 − e^(−t))(1 + x_s)."""
    slices, factorial = link[5], math.exp(2 * link[8])
    total = terms[3] * (1 / slack - 1) * pulses[0] ** (slices + 1) / factorial
    for sign, term, most in zip((-1, 1, -1), terms, pulses, strict=False):
        a, b = most * share, most * (1 - share)
        none = (a**slices + b**slices) * (slices + 1) / factorial
        some = (a**slices * (b * (slices + 1) + a) + b**slices * (a * (slices + 1) + b)) / factorial
        total += abs(term) * ((slack**-0.5 + sign) * none + (1 / slack + sign) * some)
    return total


def _single_part(
    x: Sequence[float], link: Link, model: int, eta: float, share: float, kept: float, slack: float
) -> tuple[float, float, float]:
    """m₁/(s_J·M^s), negative where the bound gives nothing; p_signal²; and the part of the clicks that is recorded."""
    dark, rounds, confidence, q, error = link[2], link[6], link[7], link[9], link[10]
    mu, up, down = math.exp(min(max(x[0], -100.0), 0.0)), 1 + error, 1 - error
    r = q + (1 - q) * min(max(sigmoid(x[1]), 1e-9), 1 - 1e-9)
    nominal = (mu, r * mu * down / up, link[12] * mu)
    odds = (1.0, *(math.exp(min(max(z, -40.0), 10.0)) for z in x[2:4]))
    sent = [rounds * (each / sum(odds)) ** 2 for each in odds]
    mean = sum(each * light for each, light in zip(odds, nominal, strict=True)) / sum(odds)
    *gains, busy = (2 * dark - (1 - 2 * dark) * math.expm1(-eta * light) for light in (*nominal, mean))
    live = 1 / (1 + link[13] * busy / 2)
    clicks = [n * gain * live for n, gain in zip(sent, gains, strict=True)]
    big_s, big_w, big_u = (
        n * math.exp(-light * end) for n, light, end in zip(sent, nominal, (up, down, up), strict=True)
    )
    kappa = 1 + 2 * math.sqrt(slack) / (1 + slack)
    sigma, upsilon = (r * r - kappa * q * q) / (1 - q * q), (kappa - r * r) / (1 - q * q)
    if (c := ((1 - r) * (r - q) - q * (kappa - 1)) / (1 + q)) <= 0:
        return 1e9 * (c - 1), 1.0, live
    if model == CHERNOFF:
        b = confidence + math.log(4)
        bracket = expected(clicks[1], b, -1.0) / big_w - sigma * expected(clicks[0], b, 1.0) / big_s
        m = kept * big_s / c * (bracket - upsilon * expected(clicks[2], b, 1.0) / big_u)
        single = m - (b + math.sqrt(b * b + 8 * b * max(m, 3 * b))) / 2
    else:
        room = big_s * upsilon - big_u * sigma
        g = (min(big_u * c / room, 0.8 * kept) if room > 0 else 0.8 * kept) * sigmoid(min(x[4], 28.0))
        u = g * big_s / (c + sigma * g)
        weights = (-u * sigma / big_s, u * (1 - slack) / (1 + slack) / big_w, max(-u * upsilon / big_u, -1 + 1e-15))
        total = sum(m * math.log1p(weight) for m, weight in zip(clicks, weights, strict=True)) - confidence
        if slack:
            terms = [
                *(n * weight for n, weight in zip(sent, weights, strict=True)),
                sent[0] * g / kept * (1 + weights[0]),
            ]
            total -= _penalty(link, [light * up for light in nominal], share, terms, slack)
        single = total / -math.log1p(-g / kept)
    return single / (kept * clicks[0]), sent[0] / rounds, live


def cost(x: Sequence[float], link: Link, model: int, groups: int, discrete: bool = False) -> float:
    eta_a, eta_b, dark, misalignment, ec_efficiency, slices = link[:6]
    mu, share = math.exp(min(max(x[0], -100.0), 0.0)), 0.5 if eta_a == eta_b else sigmoid(x[-1])
    from_a, from_b = share * eta_a, (0.5 if eta_a == eta_b else sigmoid(-x[-1])) * eta_b
    eta = from_a + from_b
    visibility, arrival = 2 * math.sqrt(from_a) * math.sqrt(from_b) / eta * link[11], -math.expm1(-eta * mu)
    gain, kept, most = 2 * dark + (1 - 2 * dark) * arrival, 2 * groups / slices, mu * (1 + link[10])
    slack = 0.8 * math.exp(slices / 2 * math.log(mu) - link[8]) / math.sqrt(2 * dark + (1 - 2 * dark) * eta)
    slack = min(max(slack, 1e-12), 0.25) if discrete else 0.0
    single, sifted, live = _single_part(x, link, model, eta, share, kept, slack)
    phase_error = (
        1 - single + (0.0 if discrete else math.exp((slices / 2 + 1) * math.log(most) - most - link[8]) / (gain * live))
    )
    mismatches = (math.sin(math.pi * ((j + 1) // 2) / slices) ** 2 for j in range(groups))
    errors = (0.5 - visibility * (0.5 - misalignment - mismatch) for mismatch in mismatches)
    leak = ec_efficiency * sum(entropy((dark + eta * mu * each) * (1 - arrival) / gain) for each in errors) / groups
    return scalar_model.cost_of(phase_error, leak, sifted * kept * gain * live)
