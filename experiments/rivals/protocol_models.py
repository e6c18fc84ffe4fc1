"""`efficient_bb84`, `sns` and `mode_pairing` in scalar Numba, sharing no code with the package.

Each takes a link as `prepared` gives it and the settings (μ, ν, p_s, p_w, p_v, and p_basis or window_rad), and returns
the private and the leaked bits per round.
"""

from math import cos, exp, expm1, inf, log, log1p, log2, pi, sin, sqrt
from typing import Any

import numba
import numpy as np

MODELS = ("efficient_bb84", "sns", "mode_pairing")
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(8)
compiled = numba.njit(error_model="numpy")


def prepared(row: dict[str, Any], protocol: str) -> np.ndarray:
    loss_db = row["attenuation_db_per_km"] * row["distance_km"] + row["extra_loss_db"]
    eta = row["detector_efficiency"] * 10 ** (-loss_db / (10 if protocol == "efficient_bb84" else 20))
    shared = [row[name] for name in ("dark_count", "misalignment", "ec_efficiency", "rounds", "epsilon")]
    own = ("afterpulse", "correctness") if protocol == "efficient_bb84" else ("pairing_interval", "phase_slices")
    dead_rounds = 1e-9 * row.get("dead_time_ns", 0.0) * row.get("clock_hz", 0.0)
    return np.array([eta, *shared, *(row.get(name, 0.0) for name in own), dead_rounds])


@compiled
def live_part(link: np.ndarray, photons: float, afterpulse: float) -> float:
    """What dead time leaves of the clicks of a steady link, if `photons` are detected in a round on average."""
    if link[8] == 0:
        return 1.0
    return 1 / (1 + link[8] * (1 + afterpulse) * (2 * link[1] - (1 - 2 * link[1]) * expm1(-photons)) / 2)


@compiled
def h(x: float) -> float:
    return 0.0 if x <= 0 else 1.0 if x >= 0.5 else -(x * log(x) + (1 - x) * log1p(-x)) / log(2)


@compiled
def plus(x: float, beta: float) -> float:
    return x + beta + sqrt(2 * beta * x + beta * beta)


@compiled
def minus(x: float, beta: float) -> float:
    return x - beta / 2 - sqrt(2 * beta * x + beta * beta / 4)


@compiled
def efficient_bb84(link: np.ndarray, settings: tuple) -> tuple[float, float]:
    eta, dark, e_d, f, rounds, epsilon, after, correctness = link[:8]
    mu, nu, p_s, p_w, p_v, q = settings
    l_s = l_w = 0.0
    rows = link[9:] if len(link) > 9 else link[:1]  # a pass lists the transmittances of its kept rows, of equal length
    for each in rows:
        l_s, l_w = l_s - expm1(-each * mu), l_w - expm1(-each * nu)
    l_s, l_w = l_s / len(rows), l_w / len(rows)
    q_v = (1 + after) * 2 * dark
    q_s, q_w = q_v + (1 + after) * (1 - 2 * dark) * l_s, q_v + (1 + after) * (1 - 2 * dark) * l_w
    w_s, w_w, w_v = dark + e_d * l_s + after * q_s / 2, dark + e_d * l_w + after * q_w / 2, dark + after * q_v / 2
    if rounds == inf:
        y_1 = (1 + after) * (2 * dark + (1 - 2 * dark) * eta)
        private = mu * exp(-mu) * y_1 * (1 - h((dark + e_d * eta) / y_1 + after / 2))
        live = live_part(link, eta * mu, after)
        return live * private, live * (f * q_s * h(w_s / q_s) - exp(-mu) * q_v)
    recorded = rounds * live_part(link, eta * (p_s * mu + p_w * nu), after)
    beta, n_x, n_z = log(21 / epsilon), recorded * q * q, recorded * (1 - q) ** 2
    tau_0, tau_1 = p_s * exp(-mu) + p_w * exp(-nu) + p_v, p_s * mu * exp(-mu) + p_w * nu * exp(-nu)

    def decoy(n: float) -> tuple[float, float]:
        y_0 = max(0.0, minus(n * p_v * q_v, beta) / p_v)
        inner = minus(n * p_w * q_w, beta) * exp(nu) / p_w - plus(n * p_v * q_v, beta) / p_v
        inner -= nu * nu / (mu * mu) * (plus(n * p_s * q_s, beta) * exp(mu) / p_s - y_0)
        return tau_0 * y_0, tau_1 * mu * inner / (nu * (mu - nu))

    (s_0, s_x), s_z = decoy(n_x), decoy(n_z)[1]
    clicks, errors = p_s * q_s + p_w * q_w + p_v * q_v, p_s * w_s + p_w * w_w + p_v * w_v
    if not (s_x > 0 and s_z > 0):
        return 0.0, 1.0
    v = tau_1 * (plus(n_z * p_w * w_w, beta) * exp(nu) / p_w - minus(n_z * p_v * w_v, beta) / p_v) / nu
    b, c = min(0.5, max(min(n_z * errors, v) / s_z, 2 * beta / min(s_z, s_x))), 1 / s_z + 1 / s_x
    phi = b + sqrt(c * b * (1 - b) / log(2) * max(0.0, log2(c / (b * (1 - b))) + 2 * beta / log(2)))
    cost = f * n_x * clicks * h(errors / clicks) + 6 * beta / log(2) + log2(2 / correctness) - s_0
    return s_x * (1 - h(phi)) / rounds, cost / rounds


@compiled
def i0_less_1(z: float) -> float:
    total, term = 0.0, 1.0
    for k in range(1, 20):
        term *= z * z / (4 * k * k)
        total += term
        if term < 1e-17 * total:
            break
    return total


@compiled
def lone(eta: float, dark: float, a: float, b: float) -> float:
    log_y = log1p(-dark) - eta * (a + b) / 2
    return 2 * exp(log_y) * (i0_less_1(eta * sqrt(a * b)) - expm1(log_y))


@compiled
def expected(k: float, b: float, sign: float) -> float:
    """A root in m of m − k + k·ln(k/m) = b, by Newton's method in ln(m/k)."""
    if k < 1e-3 * b and (sign < 0 or k < 1e-200):
        return b if sign > 0 else 0.0
    c = b / k
    if c < 1e-10:
        return k * (1 + sign * sqrt(2 * c) + 2 * c / 3)
    u = log1p(c + sqrt(2 * c)) if sign > 0 else -sqrt(2 * c) - c / 2
    for _ in range(50):
        step = (expm1(u) - u - c) / expm1(u)
        u -= step
        if abs(step) < 1e-8 * abs(u):
            break
    return k * exp(u)


@compiled
def observed(m: float, b: float, sign: float) -> float:
    """A root in k of the same equation."""
    if m <= (b if sign < 0 else 0):
        return 0.0
    c = b / m
    if c < 1e-10:
        return m * (1 + sign * sqrt(2 * c) + c / 3)
    t = sqrt(2 * c) + c if sign > 0 else max(-sqrt(2 * c), (1 - c) ** 2 / 10 - 1, 1e-15 - 1)
    for _ in range(50):
        step = ((1 + t) * log1p(t) - t - c) / log1p(t)
        t -= step
        if abs(step) < 1e-8 * abs(t):
            break
    return m * (1 + t)


@compiled
def after_pairing(
    k_a: float, k_b: float, paired: float, e_1: float, leak: float, eps: float, rounds: float
) -> tuple[float, float]:
    """The last steps of `sns`, from each sender's untagged bits among the `paired` bits, u·n_t."""
    b, k = log(2 / eps), k_a + k_b
    t = observed(k * k / (2 * paired), b, -1.0)
    g = 2 * t * min(k_a, k_b) / k - sqrt(-2 * t * log(eps))
    if not (g > 0 and k - 2 * t > 1):
        return 0.0, 1.0
    n_1, r = 2 * observed(g * (1 - g / (2 * t)), b, -1.0), k / (k - 2 * t) * log(3 * (k - 2 * t) ** 2 / eps)
    if not (t > r and n_1 > 0):
        return 0.0, 1.0
    e_tau = min(0.5, observed(2 * t * e_1, b, 1.0) / (2 * t - r))
    phi = 2 * (observed((t - r) * e_tau * (1 - e_tau), b, 1.0) + r) / n_1
    return n_1 * (1 - h(phi)) / rounds, (leak + 2 * log2(2 / eps) - 4 * log2(sqrt(2) * eps * eps)) / rounds


@compiled
def sns(link: np.ndarray, settings: tuple) -> tuple[float, float]:
    eta, dark, e_d, f, rounds, epsilon = link[:6]
    mu, nu, p_s, p_w, p_v, delta = settings
    sent = 1.0 if rounds == inf else rounds
    n = sent * live_part(link, 2 * eta * (p_s * mu + p_w * nu), 0.0)
    n_vv, n_vs = n * p_v * p_v * lone(eta, dark, 0.0, 0.0), n * p_v * p_s * lone(eta, dark, 0.0, mu)
    n_ss = n * p_s * p_s * lone(eta, dark, mu, mu)
    z_0, z_1 = n_vs + n_ss, n_vs + n_vv
    n_t, n_g, alike = z_0 + z_1, min(z_0, z_1), n_vs * n_vs + n_vv * n_ss
    leak = f * n_g * alike / (z_0 * z_1) * h(n_vv * n_ss / alike)
    if rounds == inf:
        y_1 = (1 - dark) * (eta + 2 * (1 - eta) * dark)
        e_1 = (1 - dark) * (e_d * eta + (1 - eta) * dark) / y_1
        return n_g * (n * p_v * p_s * mu * exp(-mu) * y_1) ** 2 / (z_0 * z_1) * (1 - h(2 * e_1 * (1 - e_1))), leak
    eps = epsilon / 216
    b = log(2 / eps)
    y_1 = mu * mu * exp(nu) * expected(n * p_v * p_w * lone(eta, dark, 0.0, nu), b, -1.0) / (n * p_v * p_w)
    y_1 -= nu * nu * exp(mu) * expected(n_vs, b, 1.0) / (n * p_v * p_s)
    y_1 = (y_1 - (mu * mu - nu * nu) * expected(n_vv, b, 1.0) / (n * p_v * p_v)) / (mu * nu * (mu - nu))
    if not y_1 > 0:
        return 0.0, 1.0
    tests, wrong = n * p_w * p_w * 2 * delta / pi, 0.0
    for index in range(8):
        half = delta * (1 + _NODES[index]) / 4
        dim, bright = log1p(-dark) - 2 * eta * nu * sin(half) ** 2, log1p(-dark) - 2 * eta * nu * cos(half) ** 2
        wrong -= tests * _WEIGHTS[index] / 2 * ((1 - e_d) * expm1(dim) * exp(bright) + e_d * expm1(bright) * exp(dim))
    e_1 = exp(2 * nu) * expected(wrong, b, 1.0) / tests - expected(n_vv, b, -1.0) / (2 * n * p_v * p_v)
    e_1 = min(0.5, max(0.0, e_1 / (2 * nu * y_1)))
    u = n_g * n_t / (2 * z_0 * z_1)
    each = observed(u * n * p_v * p_s * mu * exp(-mu) * y_1, b, -1.0)
    return after_pairing(each, each, u * n_t, e_1, leak + 2 * log2(max(1.0, 2 * n_vs)), eps, sent)


@compiled
def mode_pairing(link: np.ndarray, settings: tuple) -> tuple[float, float]:
    eta, dark, e_d, f, rounds, epsilon, interval, slices = link[:8]
    mu, nu, p_s, p_w, p_v, _ = settings
    q_vv, q_vs, q_ss = lone(eta, dark, 0.0, 0.0), lone(eta, dark, 0.0, mu), lone(eta, dark, mu, mu)
    t_vv, t_vs, t_ss = p_v * p_v * q_vv, p_v * p_s * q_vs, p_s * p_s * q_ss
    t_vw, t_ww = p_v * p_w * lone(eta, dark, 0.0, nu), p_w * p_w * lone(eta, dark, nu, nu)
    q = t_vv + 2 * t_vw + 2 * t_vs + t_ww + t_ss
    live = live_part(link, 2 * eta * (p_s * mu + p_w * nu), 0.0)
    w = -expm1(interval * log1p(-live * q))
    if rounds == inf:
        u, z = dark * eta * (4 - 3 * eta) + 4 * (dark * (1 - eta)) ** 2, (q_vs * q_vs + q_vv * q_ss) / 2
        scale = live * w / (1 + w) * (2 * p_v * p_s) ** 2 / q
        single = (mu * exp(-mu) * (1 - dark)) ** 2 * (eta * eta / 2 + u)
        cost = f * z * h(q_vv * q_ss / (2 * z)) - exp(-mu) * q_vv * q_vs
        return scale * single * (1 - h((e_d * eta * eta + u) / (eta * eta + 2 * u))), scale * cost
    big_k, beta = live * rounds * w / (1 + w) / q, log(24 / epsilon)
    n_vv, n_vd, n_vw, n_vs = big_k * t_vv**2, big_k * t_vw**2, 2 * big_k * t_vv * t_vw, 2 * big_k * t_vv * t_vs
    n_ww, n_ss = 2 * big_k * (t_vw**2 + t_vv * t_ww), 2 * big_k * (t_vs**2 + t_vv * t_ss)
    x = eta * nu
    y = (1 - dark) * exp(-x)
    m_dd = expm1(log1p(-dark) - x) ** 2 - 2 * y * i0_less_1(x) + e_d * i0_less_1(2 * x)
    m_dd *= 4 * big_k * p_w**4 * y * y / slices
    a_v, a_w, a_s, big_w = p_v * p_v, 2 * p_v * p_w, 2 * p_v * p_s, 2 * p_w**4 / slices

    def least(count: float) -> float:
        return max(0.0, minus(count, beta))

    def lo(mean: float) -> float:
        return mean - sqrt(2 * beta * mean) if mean > 2 * beta else 0.0

    g_vv = least(n_vv) / a_v**2
    y_11 = mu**3 * (exp(2 * nu) * least(n_ww) / a_w**2 - 2 * exp(nu) * plus(n_vw, beta) / (a_v * a_w) + g_vv)
    y_11 -= nu**3 * (exp(2 * mu) * plus(n_ss, beta) / a_s**2 - 2 * exp(mu) * least(n_vs) / (a_v * a_s) + g_vv)
    y_11 /= (mu * nu) ** 2 * (mu - nu)
    n, k = lo((a_s * mu) ** 2 * exp(-2 * mu) * y_11), lo(4 * big_w * nu * nu * exp(-4 * nu) * y_11)
    if not (n > 0 and k > 0):
        return 0.0, 1.0
    m_0 = lo(big_w / 2 * (2 * exp(-2 * nu) * least(n_vd) / (a_v * p_w**2) - exp(-4 * nu) * plus(n_vv, beta) / a_v**2))
    b = max(m_dd - m_0, 1.0) / k
    if b >= 0.5:
        return 0.0, 1.0
    a, g = max(n, k) / (n + k), (n + k) / (n * k) * (log((n + k) / (2 * pi * n * k * b * (1 - b))) + 2 * beta)
    gamma = ((1 - 2 * b) * a * g + sqrt(a * a * g * g + 4 * b * (1 - b) * g)) / (2 + 2 * a * a * g) if g > 0 else 0.0
    cost = f * n_ss * h(2 * big_k * t_vv * t_ss / n_ss) + 1 + 7 * beta / log(2) - lo(exp(-mu) * a_s / a_v * least(n_vs))
    return n * (1 - h(b + gamma)) / rounds, cost / rounds
