"""The rate of `pm_bright` in scalar Python, as a cost for Nelder-Mead. It is written so that Numba can compile it too.

A link is that of `source_model` for the signal's d slices, but with ½·ln((D + 1)!), and followed by D. The coordinates
are those of `scalar_model` with logit(μ/ν) as the second. At N = ∞ only those two and any share remain.
"""

import math
from collections.abc import Mapping, Sequence
from typing import Any

from experiments.rivals import source_model
from experiments.rivals.scalar_model import CHERNOFF, DISCRETE, Link, cost_of, entropy, expected, sigmoid

_NO_BOUND = -1e9
_DISCOUNT = 1 - 2e-15  # of the signal's clicks, against rounding


def prepared(row: Mapping[str, Any]) -> Link:
    slices = float(row["phase_slices"])
    link = source_model.prepared({**row, "phase_slices": row.get("signal_slices", slices)})
    return (*link[:8], math.lgamma(slices + 2) / 2, *link[9:], slices)


def gain_of(link: Link, photons: float) -> float:
    return 2 * link[2] - (1 - 2 * link[2]) * math.expm1(-photons)


def single_photon_part(
    x: Sequence[float], link: Link, model: int, eta: float, mu: float, nu: float, kept: float, share: float
) -> tuple[float, float, float]:
    """m₁/(s_J·M^s), negative where the bound gives nothing; p_signal²; and the part of the clicks that is recorded."""
    d, rounds, confidence, up, down, slices = link[5], link[6], link[7], 1 + link[10], 1 - link[10], link[14]
    omega, r = link[12] * nu, mu * up / (nu * down)
    q, bright, vacuum, mean = link[9] / r, 1.0, 1.0, mu
    sifted = sent = 1.0
    if rounds < math.inf:
        bright, vacuum = math.exp(min(max(x[2], -40.0), 10.0)), math.exp(min(max(x[3], -40.0), 10.0))
        sifted, mean = 1 / (1 + bright + vacuum) ** 2, (mu + bright * nu + vacuum * omega) / (1 + bright + vacuum)
        sent = sifted * rounds
    live = 1 / (1 + link[13] * gain_of(link, eta * mean) / 2) if link[13] else 1.0
    sent_b, sent_v = sent * bright * bright, sent * vacuum * vacuum
    m_s, m_b = live * sent * gain_of(link, eta * mu), live * sent_b * gain_of(link, eta * nu)
    m_v = live * sent_v * (gain_of(link, eta * omega) if omega else 2 * link[2])
    big_s, big_w = sent * math.exp(-mu * down), sent_b * math.exp(-nu * up)
    big_u = sent_v * math.exp(-omega * up) if omega else sent_v
    if r >= 1:
        return 2 * _NO_BOUND * r, 1.0, live
    if model == CHERNOFF:
        b, c = confidence + math.log(4), 1 - r - (1 - r * r) * q
        if c <= 0:
            return _NO_BOUND * (1 - c), 1.0, live
        decoys = r * r * expected(m_b, b, 1.0) / big_w + (1 - r * r) * expected(m_v, b, 1.0) / big_u
        m = kept / c * (_DISCOUNT * expected(m_s, b, -1.0) - big_s * decoys)
        return (m - (b + math.sqrt(b * b + 8 * b * max(m, 3 * b))) / 2) / (kept * m_s), sifted, live

    top = r**d
    lost = top * (2 - top)  # 1 − γ
    if r * r <= lost:
        return 2 * _NO_BOUND * r, 1.0, live
    sigma = r * r / (1 - top) ** 2
    upsilon = r * r / (r * r - lost) - sigma
    c = 1 - 1 / (1 / (sigma / r + upsilon * q) + lost / r)
    if c <= 0:
        return _NO_BOUND * (1 - c), 1.0, live
    theta = (d / 2 - 1) * c * top / (r - top)
    tail = math.exp(slices * math.log(nu) - 2 * link[8])  # ν^D/(D + 1)!
    slack = min(max(0.8 * math.sqrt(tail / (2 * link[2] + (1 - 2 * link[2]) * eta)), 1e-12), 0.25)
    tail *= (slices + 1) * ((up * share) ** slices + (up * (1 - share)) ** slices)
    kappa = (1 + slack) / (1 - slack)
    y_b, y_v = kappa * sigma * big_s / big_w, kappa * upsilon * big_s / big_u  # −x_b/x_s and −x_v/x_s
    decoys = y_b * sent_b + (y_v * sent_v * link[12] ** slices if omega else 0.0)
    penalty = tail * ((1 / slack + 1) * sent * r ** (slices - d + 1) + (1 / slack - 1) * decoys)  # N·Π/x_s
    if rounds == math.inf:
        return (1 - theta) / c * (_DISCOUNT * m_s - y_b * m_b - y_v * m_v - penalty) / m_s, 1.0, live
    g = min(c / (1 + max(y_b, y_v)), 0.8 * kept * (1 - theta)) * sigmoid(min(x[4], 28.0))
    x_s = g / (c - g)
    total = _DISCOUNT * m_s * math.log1p(x_s) - confidence - x_s * penalty
    total += m_b * math.log1p(max(-x_s * y_b, -1 + 1e-15)) + m_v * math.log1p(max(-x_s * y_v, -1 + 1e-15))
    return total / -math.log1p(-g / (kept * (1 - theta))) / (kept * m_s), sifted, live


def cost(x: Sequence[float], link: Link, model: int, groups: int) -> float:
    eta, dark, misalignment, slices = link[0], link[2], link[3], link[5]
    r = min(max(sigmoid(x[1]), 1e-30), 1 - 1e-6)
    mu = min(math.exp(min(max(x[0], -100.0), 0.0)), 1 - 1e-6)
    nu, visibility, share = min(mu / r, 1.0), link[11], 0.5
    if link[0] != link[1]:
        share = sigmoid(x[len(x) - 1])
        from_a, from_b = share * link[0], sigmoid(-x[len(x) - 1]) * link[1]
        eta = from_a + from_b
        visibility *= 2 * math.sqrt(from_a) * math.sqrt(from_b) / eta
    arrival, kept = -math.expm1(-eta * mu), 2 * groups / slices
    gain = 2 * dark + (1 - 2 * dark) * arrival
    single, sifted, live = single_photon_part(x, link, model, eta, mu, nu, kept, share)
    phase_error = 1 - single
    if model == CHERNOFF:
        most = nu * (1 + link[10])
        phase_error += math.exp((slices / 2 + 1) * math.log(most) - most - link[8]) / (gain * live)
    leak = 0.0
    for j in range(groups // 2 + 1):
        error = 0.5 - visibility * (0.5 - misalignment - math.sin(math.pi * j / slices) ** 2)
        leak += (1 if j == 0 or 2 * j == groups else 2) * entropy((dark + eta * mu * error) * (1 - arrival) / gain)
    # Past ν = 1 the rate is flat in the second coordinate, and a simplex would be lost there.
    beyond = 0.01 * math.log(mu / r) ** 2 if mu > r else 0.0
    return cost_of(phase_error, link[4] * leak / groups, sifted * kept * gain * live) + beyond


def first_guess(link: Link, model: int) -> list[float]:
    spare = max(1 - link[4] * entropy(link[3]), 1e-9)
    guess = [math.log(0.15 * spare**1.3), -1.3]
    if link[6] < math.inf:
        bright = min(-0.5, 1.2 - 0.25 * math.log(link[6] * min(link[0], link[1])))
        guess += [bright, bright - 0.4]
        if model == DISCRETE:  # with few vacuum clicks the best tilt is close to the largest admissible one
            vacuum_clicks = 2 * link[2] * link[6] * math.exp(2 * guess[3])
            guess.append(-1.0 + min(math.log1p(link[7] / (vacuum_clicks + 1e-9)), 20.0))
    if link[0] != link[1]:
        guess.append(math.log(link[1] / link[0]))
    return guess
