"""`sns` and `mode_pairing` with each sender's own settings, in scalar Numba, sharing no code with the package.

A link is as `protocol_models.prepared` gives it for the shorter arm, followed by each arm's η over that one's. Both
functions take the coordinates of a search, and return the private and the leaked bits per round.
"""

from math import cos, exp, expm1, inf, log, log1p, log2, pi, sqrt
from typing import Any

import numpy as np

from experiments.rivals import protocol_models
from experiments.rivals.protocol_models import compiled, expected, h, live_part, lone, minus, observed, plus

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(8)


def prepared(row: dict[str, Any], protocol: str) -> np.ndarray:
    arms = np.array([row["distance_a_km"], row["distance_b_km"]])
    shorter = protocol_models.prepared(row | {"distance_km": 2 * arms.min()}, protocol)
    return np.r_[shorter, 10 ** (-row["attenuation_db_per_km"] * (arms - arms.min()) / 10)]


@compiled
def _sender(z: np.ndarray, link: np.ndarray, side: int) -> tuple[float, float, float, float, float, float]:
    """η, μ, ν, p_s, p_w and p_v. The nearer sender's coordinates count from dimmer pulses."""
    shift, own = log(min(link[9], link[10]) / link[9 + side]) / 2, z[side::2]
    mu, signal = 1 / (1 + exp(min(-own[0] - shift, 60.0))), exp(min(own[1], 60.0))
    if link[4] == inf:
        return link[0] * link[9 + side], mu, 0.0, signal / (1 + signal), 0.0, 1 / (1 + signal)
    weak, nu = exp(min(own[2], 60.0)), mu * (1 - 1e-6) / (1 + exp(min(-own[3] - shift, 60.0)))
    total = 1 + signal + weak
    return link[0] * link[9 + side], mu, nu, signal / total, weak / total, 1 / total


@compiled
def sns(link: np.ndarray, z: np.ndarray) -> tuple[float, float]:
    dark, e_d, f, rounds, epsilon = link[1:6]
    (eta_a, mu_a, nu_a, s_a, w_a, v_a), (eta_b, mu_b, nu_b, s_b, w_b, v_b) = _sender(z, link, 0), _sender(z, link, 1)
    one_a, one_b = s_a * v_b * mu_a * exp(-mu_a), s_b * v_a * mu_b * exp(-mu_b)
    # The nearer sender's weak intensity follows, and its coordinate serves for the window.
    nu_a, nu_b = (nu_b * one_a / one_b, nu_b) if eta_a > eta_b else (nu_a, nu_a * one_b / one_a)
    sent = 1.0 if rounds == inf else rounds
    n = sent * live_part(link, eta_a * (s_a * mu_a + w_a * nu_a) + eta_b * (s_b * mu_b + w_b * nu_b), 0.0)
    n_vv, n_ss = n * v_a * v_b * lone(1.0, dark, 0.0, 0.0), n * s_a * s_b * lone(1.0, dark, eta_a * mu_a, eta_b * mu_b)
    n_sv, n_vs = n * s_a * v_b * lone(eta_a, dark, mu_a, 0.0), n * v_a * s_b * lone(eta_b, dark, 0.0, mu_b)
    z_0, z_1, alike = n_vs + n_ss, n_sv + n_vv, n_vs * n_sv + n_vv * n_ss
    n_t, n_g = z_0 + z_1, min(z_0, z_1)
    leak = f * n_g * alike / (z_0 * z_1) * h(n_vv * n_ss / alike)
    if rounds == inf:
        m_a, m_b = one_a * (eta_a + 2 * (1 - eta_a) * dark), one_b * (eta_b + 2 * (1 - eta_b) * dark)
        e_1 = 0.5 - (1 - 2 * e_d) * sqrt(one_a * eta_a * one_b * eta_b) / (m_a + m_b)
        phi = e_1 * (1 - e_1) * (m_a + m_b) ** 2 / (2 * m_a * m_b)
        return n_g * (n * (1 - dark)) ** 2 * m_a * m_b / (z_0 * z_1) * (1 - h(phi)), leak
    if not (nu_a <= mu_a * (1 - 1e-6) and nu_b <= mu_b * (1 - 1e-6)):
        return 0.0, 1.0
    eps = epsilon / 216
    b = log(2 / eps)

    def single_yield(eta: float, mu: float, nu: float, weak: float, signal: float, clicks: float) -> float:
        y = mu * mu * exp(nu) * expected(weak * lone(eta, dark, nu, 0.0), b, -1.0) / weak
        y -= nu * nu * exp(mu) * expected(clicks, b, 1.0) / signal
        return (y - (mu * mu - nu * nu) * expected(n_vv, b, 1.0) / (n * v_a * v_b)) / (mu * nu * (mu - nu))

    y_a = single_yield(eta_a, mu_a, nu_a, n * w_a * v_b, n * s_a * v_b, n_sv)
    y_b = single_yield(eta_b, mu_b, nu_b, n * w_b * v_a, n * s_b * v_a, n_vs)
    if not (y_a > 0 and y_b > 0):
        return 0.0, 1.0
    delta, x, y = pi / 2 / (1 + exp(min(-z[6 if eta_a > eta_b else 7], 60.0))), eta_a * nu_a, eta_b * nu_b
    tests, wrong = n * w_a * w_b * 2 * delta / pi, 0.0
    for index in range(8):
        photons = (x + y) / 2 - sqrt(x * y) * cos(delta * (1 + _NODES[index]) / 2)
        dim, bright = log1p(-dark) - photons, log1p(-dark) - (x + y - photons)
        wrong -= tests * _WEIGHTS[index] / 2 * ((1 - e_d) * expm1(dim) * exp(bright) + e_d * expm1(bright) * exp(dim))
    e_1 = exp(nu_a + nu_b) * expected(wrong, b, 1.0) / tests - expected(n_vv, b, -1.0) / (2 * n * v_a * v_b)
    e_1, u = min(0.5, max(0.0, e_1 / (nu_a * y_a + nu_b * y_b))), n_g * n_t / (2 * z_0 * z_1)
    k_a, k_b = observed(u * n * one_a * y_a, b, -1.0), observed(u * n * one_b * y_b, b, -1.0)
    return protocol_models.after_pairing(k_a, k_b, u * n_t, e_1, leak + 2 * log2(max(1.0, n_vs + n_sv)), eps, sent)


@compiled
def mode_pairing(link: np.ndarray, z: np.ndarray) -> tuple[float, float]:
    dark, e_d, f, rounds, epsilon, interval, slices = link[1:8]
    (eta_a, mu_a, nu_a, s_a, w_a, v_a), (eta_b, mu_b, nu_b, s_b, w_b, v_b) = _sender(z, link, 0), _sender(z, link, 1)

    def gain(alice: float, bob: float) -> float:
        return lone(1.0, dark, eta_a * alice, eta_b * bob)

    t_vv, t_ww, t_ss = v_a * v_b * gain(0.0, 0.0), w_a * w_b * gain(nu_a, nu_b), s_a * s_b * gain(mu_a, mu_b)
    t_wv, t_vw = w_a * v_b * gain(nu_a, 0.0), v_a * w_b * gain(0.0, nu_b)
    t_sv, t_vs = s_a * v_b * gain(mu_a, 0.0), v_a * s_b * gain(0.0, mu_b)
    q = t_vv + t_wv + t_vw + t_sv + t_vs + t_ww + t_ss
    live = live_part(link, eta_a * (s_a * mu_a + w_a * nu_a) + eta_b * (s_b * mu_b + w_b * nu_b), 0.0)
    w, sent = -expm1(interval * log1p(-live * q)), 1.0 if rounds == inf else rounds
    big_k, beta = live * sent * w / (1 + w) / q, log(24 / epsilon)
    n_ss, singles = 2 * big_k * (t_sv * t_vs + t_vv * t_ss), 4 * v_a * s_a * v_b * s_b * mu_a * mu_b * exp(-mu_a - mu_b)
    cost, empty = f * n_ss * h(2 * big_k * t_vv * t_ss / n_ss), exp(-mu_a) * 2 * s_a / v_a
    if rounds == inf:
        both = eta_a * eta_b
        u = dark * (2 * eta_a + 2 * eta_b - 3 * both) + 4 * dark * dark * (1 - eta_a) * (1 - eta_b)
        private = big_k * singles * (1 - dark) ** 2 * (both / 2 + u) * (1 - h((e_d * both + u) / (both + 2 * u)))
        return private, cost - empty * 2 * big_k * t_vv * t_vs

    def least(pairs: float, weight: float) -> float:
        return max(0.0, minus(big_k * pairs, beta)) / weight

    def most(pairs: float, weight: float) -> float:
        return plus(big_k * pairs, beta) / weight

    def lo(mean: float) -> float:
        return mean - sqrt(2 * beta * mean) if mean > 2 * beta else 0.0

    vv = (v_a * v_b) ** 2
    f_w = exp(nu_a + nu_b) * least(2 * (t_wv * t_vw + t_vv * t_ww), 4 * v_a * w_a * v_b * w_b) + least(t_vv**2, vv)
    f_w -= exp(nu_a) * most(2 * t_vv * t_wv, 2 * vv * w_a / v_a) + exp(nu_b) * most(2 * t_vv * t_vw, 2 * vv * w_b / v_b)
    f_s = exp(mu_a + mu_b) * most(n_ss / big_k, 4 * v_a * s_a * v_b * s_b) + least(t_vv**2, vv)
    f_s -= exp(mu_a) * least(2 * t_vv * t_sv, 2 * vv * s_a / v_a)
    f_s -= exp(mu_b) * least(2 * t_vv * t_vs, 2 * vv * s_b / v_b)
    r, big_w = max(nu_a / mu_a, nu_b / mu_b), 2 * (w_a * w_b) ** 2 / slices
    y_11 = (f_w - nu_a / mu_a * nu_b / mu_b * r * f_s) / (nu_a * nu_b * (1 - r))
    n, k = lo(singles * y_11), lo(4 * big_w * nu_a * nu_b * exp(-2 * nu_a - 2 * nu_b) * y_11)
    if not (n > 0 and k > 0):
        return 0.0, 1.0
    x, log_y = sqrt(eta_a * nu_a * eta_b * nu_b), log1p(-dark) - (eta_a * nu_a + eta_b * nu_b) / 2
    m_dd = expm1(log_y) ** 2 - 2 * exp(log_y) * protocol_models.i0_less_1(x) + e_d * protocol_models.i0_less_1(2 * x)
    m_0 = exp(-2 * nu_a) * least(t_vw**2, (v_a * w_b) ** 2) + exp(-2 * nu_b) * least(t_wv**2, (w_a * v_b) ** 2)
    m_0 = lo(big_w / 2 * (m_0 - exp(-2 * nu_a - 2 * nu_b) * most(t_vv**2, vv)))
    b = max(2 * big_k * big_w * exp(2 * log_y) * m_dd - m_0, 1.0) / k
    if b >= 0.5:
        return 0.0, 1.0
    a, g = max(n, k) / (n + k), (n + k) / (n * k) * (log((n + k) / (2 * pi * n * k * b * (1 - b))) + 2 * beta)
    gamma = ((1 - 2 * b) * a * g + sqrt(a * a * g * g + 4 * b * (1 - b) * g)) / (2 + 2 * a * a * g) if g > 0 else 0.0
    cost += 1 + 7 * beta / log(2) - lo(empty * least(2 * t_vv * t_vs, 1.0))
    return n * (1 - h(b + gamma)) / rounds, cost / rounds
