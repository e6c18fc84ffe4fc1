"""The rates of `efficient_bb84`, `sns` and `mode_pairing` written out again in mpmath, with digits to spare."""

from types import SimpleNamespace

import mpmath
import numpy as np
from mpmath.calculus.quadrature import GaussLegendre

mp = mpmath.mp.clone()
mp.dps = 60
# Twelve nodes, where the package has eight.
NODES = GaussLegendre(mp).calc_nodes(3, 1500)
HALF = mp.mpf(0.5)


def h(x):
    if x <= 0:
        return mp.mpf(0)
    return mp.mpf(1) if x >= 0.5 else -x * mp.log(x, 2) - (1 - x) * mp.log(1 - x, 2)


def plus(x, beta):
    return x + beta + mp.sqrt(2 * beta * x + beta**2)


def minus(x, beta):
    return x - beta / 2 - mp.sqrt(2 * beta * x + beta**2 / 4)


def expected(k, b, upper):
    """A root in m of m − k + k·ln(k/m) = b, from the two real branches of Lambert's W."""
    if k == 0 or (not upper and b > 1e6 * k):
        return b if upper else mp.mpf(0)
    if b > 1e6 * k:  # where the argument of W has too large an exponent
        return mp.findroot(lambda m: m - k + k * mp.log(k / m) - b, (b, b + k + b / 10**9))
    return -k * mp.lambertw(-mp.exp(-1 - b / k), -1 if upper else 0).real


def observed(m, b, upper):
    """A root in k of the same equation."""
    if m <= (0 if upper else b):
        return mp.mpf(0)
    return m * mp.exp(1 + mp.lambertw((b / m - 1) / mp.e, 0 if upper else -1).real)


def live_part(v, gain):
    return 1 / (1 + v.dead_time_ns * v.clock_hz * gain / (2 * 10**9))


def per_round(private, leaked, rounds, phase_error, gain, qber):
    return dict(private=private / rounds, leaked=leaked / rounds, phase_error=phase_error, gain=gain, qber=qber)


def efficient_bb84(v):
    eta, a, p_d, mu = v.detector_efficiency * v.transmittance, v.afterpulse, v.dark_count, v.mu

    def click(k):
        return (1 + a) * (2 * p_d + (1 - 2 * p_d) * (1 - mp.exp(-eta * k)))

    def wrong(k):
        return p_d + v.misalignment * (1 - mp.exp(-eta * k)) + a * click(k) / 2

    if v.rounds == mp.inf:
        y_1, live, qber = (1 + a) * (2 * p_d + (1 - 2 * p_d) * eta), live_part(v, click(mu)), wrong(mu) / click(mu)
        e_1 = min(HALF, (p_d + v.misalignment * eta) / y_1 + a / 2)
        private = mp.exp(-mu) * (2 * p_d * (1 + a) + mu * y_1 * (1 - h(e_1)))
        return per_round(live * private, live * v.ec_efficiency * click(mu) * h(qber), 1, e_1, live * click(mu), qber)

    nu, omega, eps = v.nu, mu * 10 ** (-v.extinction_db / 10), v.epsilon / 21
    p, beta = {mu: v.p_signal, nu: v.p_weak, omega: v.p_vacuum}, -mp.log(eps)
    live = live_part(v, click(sum(k * p[k] for k in p)))
    if v.block_clicks:
        v.rounds = v.block_clicks / (live * v.p_basis**2 * sum(p[k] * click(k) for k in p))
    n_x, m_x, n_z, m_z = (
        {k: live * v.rounds * q**2 * p[k] * kind(k) for k in p}
        for q in (v.p_basis, 1 - v.p_basis)
        for kind in (click, wrong)
    )
    tau_0, tau_1 = (sum(p[k] * k**power * mp.exp(-k) for k in p) for power in (0, 1))

    def limit(side, counts, k):
        shift = mp.sqrt(sum(counts.values()) * beta / 2) * (1 if side is plus else -1)
        return (counts[k] + shift if v.concentration == "hoeffding" else side(counts[k], beta)) * mp.exp(k) / p[k]

    def decoy(n):
        if not omega < nu < mu - omega:
            return 0, 0
        y_0 = max(0, (nu * limit(minus, n, omega) - omega * limit(plus, n, nu)) / (nu - omega))
        inner = limit(minus, n, nu) - limit(plus, n, omega) - (nu**2 - omega**2) / mu**2 * (limit(plus, n, mu) - y_0)
        return tau_0 * y_0, max(0, tau_1 * mu * inner / (mu * (nu - omega) - nu**2 + omega**2))

    (s_x0, s_x1), (_, s_z1), phi = decoy(n_x), decoy(n_z), HALF
    if s_x1 and s_z1:
        most = mp.inf if v.concentration == "hoeffding" else sum(m_z.values())
        errors = min(most, max(0, tau_1 * (limit(plus, m_z, nu) - limit(minus, m_z, omega)) / (nu - omega)))
        b, c = min(HALF, max(errors / s_z1, 2 * beta / min(s_z1, s_x1))), 1 / s_z1 + 1 / s_x1
        phi = min(HALF, b + mp.sqrt(c * b * (1 - b) / mp.ln2 * max(0, mp.log(c / (b * (1 - b) * eps**2), 2))))
    qber = sum(m_x.values()) / sum(n_x.values())
    leaked = v.ec_efficiency * sum(n_x.values()) * h(qber) + 6 * mp.log(1 / eps, 2) + mp.log(2 / v.correctness, 2)
    return per_round(s_x0 + s_x1 * (1 - h(phi)), leaked, v.rounds, phi, live * click(mu), qber)


def _station(v):
    """η of an arm, and the live fraction. At infinite rounds the weak decoy is never sent."""
    if v.rounds == mp.inf:
        v.nu, v.p_weak, v.p_vacuum = 0, 0, 1 - v.p_signal
    eta = v.detector_efficiency * mp.sqrt(v.transmittance)
    return eta, live_part(v, 1 - (1 - 2 * v.dark_count) * mp.exp(-2 * eta * (v.p_signal * v.mu + v.p_weak * v.nu)))


def sns(v):
    eta, live = _station(v)
    mu, nu, p_d, e_d, p_s, p_w, p_v = v.mu, v.nu, v.dark_count, v.misalignment, v.p_signal, v.p_weak, v.p_vacuum
    n = 1 if v.rounds == mp.inf else v.rounds

    def c(x, y):
        return live * (1 - (1 - p_d) * mp.exp(-x)) * (1 - p_d) * mp.exp(-y)

    n_vv, n_vw, n_vs = (2 * n * p_v * p * c(eta * k / 2, eta * k / 2) for p, k in ((p_v, 0), (p_w, nu), (p_s, mu)))
    y = (1 - p_d) * mp.exp(-eta * mu)
    n_ss = live * 2 * n * p_s**2 * y * (mp.besseli(0, eta * mu) - y)
    z_0, z_1 = n_vs + n_ss, n_vs + n_vv
    n_t, n_g, qber = z_0 + z_1, min(z_0, z_1), n_vv * n_ss / (n_vs**2 + n_vv * n_ss)
    leaked, gain = v.ec_efficiency * n_g * (n_vs**2 + n_vv * n_ss) / (z_0 * z_1) * h(qber), n_vs / (n * p_v * p_s)
    if v.rounds == mp.inf:
        y_1 = (1 - p_d) * (eta + 2 * (1 - eta) * p_d)
        e_1, m = (1 - p_d) * (e_d * eta + (1 - eta) * p_d) / y_1, live * p_v * p_s * mu * mp.exp(-mu) * y_1
        phi = 2 * e_1 * (1 - e_1)
        return per_round(n_g * m**2 / (z_0 * z_1) * (1 - h(phi)), leaked, 1, phi, gain, qber)

    eps, tests, w = v.epsilon / 216, n * p_w**2 * 2 * v.window_rad / mp.pi, 0
    for node, weight in NODES:
        dim, bright = (2 * eta * nu * part(v.window_rad * (1 + node) / 4) ** 2 for part in (mp.sin, mp.cos))
        w += tests * weight / 2 * ((1 - e_d) * c(dim, bright) + e_d * c(bright, dim))
    b = mp.log(2 / eps)
    leaked += 2 * mp.log(2 / eps, 2) + 4 * mp.log(1 / (mp.sqrt(2) * eps**2), 2) + 2 * mp.log(max(1, 2 * n_vs), 2)
    nothing = per_round(0, leaked, n, HALF, gain, qber)
    y_1 = mu**2 * mp.exp(nu) * expected(n_vw, b, False) / (n * p_v * p_w)
    y_1 -= nu**2 * mp.exp(mu) * expected(n_vs, b, True) / (n * p_v * p_s)
    y_1 = (y_1 - (mu**2 - nu**2) * expected(n_vv, b, True) / (n * p_v**2)) / (mu * nu * (mu - nu))
    if y_1 <= 0:
        return nothing
    e_1 = (mp.exp(2 * nu) * expected(w, b, True) / tests - expected(n_vv, b, False) / (2 * n * p_v**2)) / (2 * nu * y_1)
    u = n_g / (2 * z_0 * z_1 / n_t)
    k = 2 * observed(u * n * p_v * p_s * mu * mp.exp(-mu) * y_1, b, False)
    t = observed(k**2 / (2 * u * n_t), b, False)
    g = t - mp.sqrt(2 * t * mp.log(1 / eps))
    if g <= 0 or k - 2 * t <= 1:
        return nothing
    n_1, r = 2 * observed(g * (1 - g / (2 * t)), b, False), k / (k - 2 * t) * mp.log(3 * (k - 2 * t) ** 2 / eps)
    if t <= r or n_1 == 0:
        return nothing
    e_tau = min(HALF, observed(2 * t * min(HALF, max(0, e_1)), b, True) / (2 * t - r))
    phi = min(HALF, 2 * (observed((t - r) * e_tau * (1 - e_tau), b, True) + r) / n_1)
    return per_round(n_1 * (1 - h(phi)), leaked, n, phi, gain, qber)


def pairing(v, q):
    """The pairs a round from q clicks, and the misalignment with any drift, whose mean is summed term by term."""
    w = (1 - q) ** (v.pairing_gap - 1) - (0 if v.pairing_interval == mp.inf else (1 - q) ** v.pairing_interval)
    kept = mp.sincpi(1 / v.phase_slices) if v.phase_reference == "compensated" else 1
    if v.linewidth_hz or v.drift_rad_per_s:
        gaps = np.arange(int(v.pairing_gap), int(min(v.pairing_interval, v.pairing_gap + 40 / q)) + 1)
        delays, weights = gaps / float(v.clock_hz), np.exp(float(mp.log(1 - q)) * (gaps - gaps[0]))
        exponents = -2 * np.pi * float(v.linewidth_hz) * delays - (float(v.drift_rad_per_s) * delays) ** 2 / 2
        kept *= 1 + mp.mpf(np.average(np.expm1(exponents), weights=weights))
    return q * w / (1 + w), (1 - kept * (1 - 2 * v.misalignment)) / 2


def mode_pairing(v):
    eta, live = _station(v)
    mu, nu, p_d, f = v.mu, v.nu, v.dark_count, v.ec_efficiency
    p, intensity = dict(s=v.p_signal, w=v.p_weak, v=v.p_vacuum), dict(s=mu, w=nu, v=0)

    def lone(a, b):
        y = (1 - p_d) * mp.exp(-eta * (a + b) / 2)
        return live * 2 * y * (mp.besseli(0, eta * mp.sqrt(a * b)) - y)

    t = {a + b: p[a] * p[b] * lone(intensity[a], intensity[b]) for a, b in ("vv", "vw", "vs", "ww", "ss")}
    q = t["vv"] + 2 * t["vw"] + 2 * t["vs"] + t["ww"] + t["ss"]
    pairs, e_d = pairing(v, q)
    if v.rounds == mp.inf:
        u, z = (
            p_d * eta * (4 - 3 * eta) + 4 * p_d**2 * (1 - eta) ** 2,
            (lone(mu, 0) ** 2 + lone(0, 0) * lone(mu, mu)) / 2,
        )
        y, e_11 = (live * (1 - p_d)) ** 2 * (eta**2 / 2 + u), (e_d * eta**2 + u) / (eta**2 + 2 * u)
        scale, qber = pairs * (2 * p["v"] * p["s"] / q) ** 2, lone(0, 0) * lone(mu, mu) / (2 * z)
        private = mp.exp(-mu) * lone(0, 0) * lone(mu, 0) + mu**2 * mp.exp(-2 * mu) * y * (1 - h(e_11))
        return per_round(scale * private, scale * f * z * h(qber), 1, e_11, q, qber)

    big_k, eps, slices = v.rounds * pairs / q**2, v.epsilon / 24, v.phase_slices
    n = dict(vv=big_k * t["vv"] ** 2, vd=big_k * t["vw"] ** 2)
    for k in "ws":
        n["v" + k], n[k + k] = 2 * big_k * t["vv"] * t["v" + k], 2 * big_k * (t["v" + k] ** 2 + t["vv"] * t[k + k])
    x, beta = eta * nu, -mp.log(eps)
    y = (1 - p_d) * mp.exp(-x)
    m_dd = (1 - y) ** 2 - 2 * y * (mp.besseli(0, x) - 1) + e_d * (mp.besseli(0, 2 * x) - 1)
    m_dd *= live**2 * 4 * big_k * p["w"] ** 4 * y**2 / slices
    a = dict(v=p["v"] ** 2, w=2 * p["v"] * p["w"], s=2 * p["v"] * p["s"], d=p["w"] ** 2)
    most = {key: plus(count, beta) / (a[key[0]] * a[key[1]]) for key, count in n.items()}
    least = {key: max(0, minus(count, beta)) / (a[key[0]] * a[key[1]]) for key, count in n.items()}

    def lo(mean):
        return mean - mp.sqrt(2 * beta * mean) if mean > 2 * beta else 0

    y_11 = mu**3 * (mp.exp(2 * nu) * least["ww"] - 2 * mp.exp(nu) * most["vw"] + least["vv"])
    y_11 -= nu**3 * (mp.exp(2 * mu) * most["ss"] - 2 * mp.exp(mu) * least["vs"] + least["vv"])
    y_11, big_w = y_11 / (mu**2 * nu**2 * (mu - nu)), 2 * p["w"] ** 4 / slices
    s_11, s_x = lo(a["s"] ** 2 * mu**2 * mp.exp(-2 * mu) * y_11), lo(4 * big_w * nu**2 * mp.exp(-4 * nu) * y_11)
    s_0 = lo(mp.exp(-mu) * a["s"] / a["v"] * max(0, minus(n["vs"], beta)))
    m_0, phi = lo(big_w / 2 * (2 * mp.exp(-2 * nu) * least["vd"] - mp.exp(-4 * nu) * most["vv"])), HALF
    if s_11 and s_x and (b := max(m_dd - m_0, 1) / s_x) < 0.5:
        big_a, c = max(s_11, s_x) / (s_11 + s_x), (s_11 + s_x) / (s_11 * s_x)
        g = max(0, c * mp.log(c / (2 * mp.pi * b * (1 - b) * eps**2)))
        gamma = ((1 - 2 * b) * big_a * g + mp.sqrt(big_a**2 * g**2 + 4 * b * (1 - b) * g)) / (2 + 2 * big_a**2 * g)
        phi = min(HALF, b + gamma)
    qber = 2 * big_k * t["vv"] * t["ss"] / n["ss"]
    leaked = f * n["ss"] * h(qber) + 1 + 7 * mp.log(1 / eps, 2)
    return per_round(s_0 + s_11 * (1 - h(phi)), leaked, v.rounds, phi, q, qber)


_ABSENT = dict(dead_time_ns=0, clock_hz=0, extinction_db=mp.inf, block_clicks=0, concentration="", phase_reference="")
_ABSENT |= dict(pairing_gap=1, linewidth_hz=0, drift_rad_per_s=0)


def numbers(row):
    given = (_ABSENT | row).items()
    return SimpleNamespace(**{name: value if isinstance(value, str) else mp.mpf(value) for name, value in given})


def summary(found):
    private, leaked = found.pop("private"), found.pop("leaked")
    return found | {"key_rate": max(0, private - leaked), "margin": 1 - leaked / private if private else -1}


def rate(row, protocol, digits=60):
    """The results for a row of link parameters and settings, and `margin`: the key as a part of the private bits."""
    with mp.workdps(digits):
        v = numbers(row | ({"rounds": 1} if "block_clicks" in row else {}))
        v.transmittance = 10 ** (-(v.attenuation_db_per_km * v.distance_km + v.extra_loss_db) / 10)
        found = {"efficient_bb84": efficient_bb84, "sns": sns, "mode_pairing": mode_pairing}[protocol](v)
        return summary(found | ({"rounds": v.rounds} if v.block_clicks else {}))
