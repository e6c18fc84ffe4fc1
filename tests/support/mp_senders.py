"""The rates of `sns` and `mode_pairing` with each sender's own settings, written out again in mpmath.

An asymptotic rate is found as the limit that it is said to be: the finite one, for very many rounds and faint decoys.
"""

from types import SimpleNamespace

from tests.support import mp_protocols
from tests.support.mp_protocols import HALF, NODES, expected, h, minus, mp, observed, per_round, plus

_FAINT = mp.mpf(10) ** -14


def _sender(v, end):
    own = SimpleNamespace(mu=getattr(v, f"mu_{end}"), s=getattr(v, f"p_signal_{end}"))
    loss = v.attenuation_db_per_km * getattr(v, f"distance_{end}_km") + v.extra_loss_db / 2
    own.eta = v.detector_efficiency * 10 ** (-loss / 10)
    if v.rounds == mp.inf:
        own.w, own.v = _FAINT, 1 - own.s - _FAINT
        own.nu = _FAINT * own.s / own.v * own.mu * mp.exp(-own.mu)
    else:
        own.nu, own.w = getattr(v, f"nu_{end}"), getattr(v, f"p_weak_{end}")
        own.v = 1 - own.s - own.w
    own.light = dict(v=0, w=own.eta * own.nu, s=own.eta * own.mu)
    return own


def _single_clicks(v, a, b):
    """t_AB for each pair of pulses, and the part that dead time leaves."""
    mean = sum(one.s * one.light["s"] + one.w * one.light["w"] for one in (a, b))
    live, t = mp_protocols.live_part(v, 1 - (1 - 2 * v.dark_count) * mp.exp(-mean)), {}
    for first, second in ("vv", "vw", "wv", "vs", "sv", "ww", "ss"):
        x, y = a.light[first], b.light[second]
        z = (1 - v.dark_count) * mp.exp(-(x + y) / 2)
        t[first + second] = live * getattr(a, first) * getattr(b, second) * 2 * z * (mp.besseli(0, mp.sqrt(x * y)) - z)
    return t, live


def sns(v, a, b):
    (t, live), big_n, p_d, eps = _single_clicks(v, a, b), v.rounds, v.dark_count, v.epsilon / 216
    n, beta = {pair: big_n * chance for pair, chance in t.items()}, mp.log(2 / eps)
    z_0, z_1, alike = n["vs"] + n["ss"], n["sv"] + n["vv"], n["vs"] * n["sv"] + n["vv"] * n["ss"]
    n_t, n_g, qber = z_0 + z_1, min(z_0, z_1), n["vv"] * n["ss"] / alike
    leaked = v.ec_efficiency * n_g * alike / (z_0 * z_1) * h(qber) + 2 * mp.log(2 / eps, 2)
    leaked += 4 * mp.log(1 / (mp.sqrt(2) * eps**2), 2) + 2 * mp.log(max(1, n["vs"] + n["sv"]), 2)
    gain = (t["vs"] + t["sv"]) / (a.v * b.s + a.s * b.v)
    nothing, quiet = per_round(0, leaked, big_n, HALF, gain, qber), big_n * a.v * b.v

    def single_yield(own, other, weak, signal):
        mu, nu = own.mu, own.nu
        y = mu**2 * mp.exp(nu) * expected(n[weak], beta, False) / (big_n * own.w * other.v)
        y -= nu**2 * mp.exp(mu) * expected(n[signal], beta, True) / (big_n * own.s * other.v)
        return (y - (mu**2 - nu**2) * expected(n["vv"], beta, True) / quiet) / (mu * nu * (mu - nu))

    def c(x, y):
        return live * (1 - (1 - p_d) * mp.exp(-x)) * (1 - p_d) * mp.exp(-y)

    y_a, y_b, x, y = single_yield(a, b, "wv", "sv"), single_yield(b, a, "vw", "vs"), a.light["w"], b.light["w"]
    if min(y_a, y_b) <= 0:
        return nothing
    tests, w = big_n * a.w * b.w * 2 * v.window_rad / mp.pi, 0
    for node, weight in NODES:
        dim = (x + y) / 2 - mp.sqrt(x * y) * mp.cos(v.window_rad * (1 + node) / 2)
        w += tests * weight / 2 * ((1 - v.misalignment) * c(dim, x + y - dim) + v.misalignment * c(x + y - dim, dim))
    e_1 = mp.exp(a.nu + b.nu) * expected(w, beta, True) / tests - expected(n["vv"], beta, False) / (2 * quiet)
    e_1, u = min(HALF, max(0, e_1 / (a.nu * y_a + b.nu * y_b))), n_g * n_t / (2 * z_0 * z_1)
    k_a = observed(u * big_n * a.s * b.v * a.mu * mp.exp(-a.mu) * y_a, beta, False)
    k_b = observed(u * big_n * a.v * b.s * b.mu * mp.exp(-b.mu) * y_b, beta, False)
    k = k_a + k_b
    pairs = observed(k**2 / (2 * u * n_t), beta, False)
    g = k and 2 * pairs * min(k_a, k_b) / k - mp.sqrt(2 * pairs * mp.log(1 / eps))
    if g <= 0 or k - 2 * pairs <= 1:
        return nothing
    n_1 = 2 * observed(g * (1 - g / (2 * pairs)), beta, False)
    r = k / (k - 2 * pairs) * mp.log(3 * (k - 2 * pairs) ** 2 / eps)
    if pairs <= r or n_1 == 0:
        return nothing
    e = min(HALF, observed(2 * pairs * e_1, beta, True) / (2 * pairs - r))
    phi = min(HALF, 2 * (observed((pairs - r) * e * (1 - e), beta, True) + r) / n_1)
    return per_round(n_1 * (1 - h(phi)), leaked, big_n, phi, gain, qber)


def mode_pairing(v, a, b):
    (t, live), beta = _single_clicks(v, a, b), mp.log(24 / v.epsilon)
    q = sum(t.values())
    pairs, e_d = mp_protocols.pairing(v, q)
    big_k, n = v.rounds * pairs / q**2, dict(vv=t["vv"] ** 2, vd=t["vw"] ** 2, dv=t["wv"] ** 2)
    for k in "ws":
        n |= {pair: 2 * t["vv"] * t[pair] for pair in ("v" + k, k + "v")}
        n[k + k] = 2 * (t["v" + k] * t[k + "v"] + t["vv"] * t[k + k])
    of_a, of_b = (dict(v=one.v**2, w=2 * one.v * one.w, s=2 * one.v * one.s, d=one.w**2) for one in (a, b))
    most = {key: plus(big_k * x, beta) / (of_a[key[0]] * of_b[key[1]]) for key, x in n.items()}
    least = {key: max(0, minus(big_k * x, beta)) / (of_a[key[0]] * of_b[key[1]]) for key, x in n.items()}

    def lo(mean):
        return mean - mp.sqrt(2 * beta * mean) if mean > 2 * beta else 0

    f_w = mp.exp(a.nu + b.nu) * least["ww"] - mp.exp(a.nu) * most["wv"] - mp.exp(b.nu) * most["vw"] + least["vv"]
    f_s = mp.exp(a.mu + b.mu) * most["ss"] - mp.exp(a.mu) * least["sv"] - mp.exp(b.mu) * least["vs"] + least["vv"]
    r_a, r_b, big_w = a.nu / a.mu, b.nu / b.mu, 2 * a.w**2 * b.w**2 / v.phase_slices
    y_11 = (f_w - r_a * r_b * max(r_a, r_b) * f_s) / (a.nu * b.nu * (1 - max(r_a, r_b)))
    kept = lo(of_a["s"] * of_b["s"] * a.mu * b.mu * mp.exp(-a.mu - b.mu) * y_11)
    tested = lo(4 * big_w * a.nu * b.nu * mp.exp(-2 * a.nu - 2 * b.nu) * y_11)
    x, y = mp.sqrt(a.light["w"] * b.light["w"]), (1 - v.dark_count) * mp.exp(-(a.light["w"] + b.light["w"]) / 2)
    m_dd = (1 - y) ** 2 - 2 * y * (mp.besseli(0, x) - 1) + e_d * (mp.besseli(0, 2 * x) - 1)
    m_0 = mp.exp(-2 * a.nu) * least["vd"] + mp.exp(-2 * b.nu) * least["dv"] - mp.exp(-2 * a.nu - 2 * b.nu) * most["vv"]
    errors, phi = max(2 * big_k * big_w * (live * y) ** 2 * m_dd - lo(big_w / 2 * m_0), 1), HALF
    if kept and tested and errors < tested / 2:
        seen, big_a, c = errors / tested, max(kept, tested) / (kept + tested), 1 / kept + 1 / tested
        g = max(0, c * (mp.log(c / (2 * mp.pi * seen * (1 - seen))) + 2 * beta))
        root = mp.sqrt(big_a**2 * g**2 + 4 * seen * (1 - seen) * g)
        phi = min(HALF, seen + ((1 - 2 * seen) * big_a * g + root) / (2 + 2 * big_a**2 * g))
    qber, empty = 2 * t["vv"] * t["ss"] / n["ss"], lo(of_a["s"] * of_b["s"] * mp.exp(-a.mu) * least["vs"])
    leaked = v.ec_efficiency * big_k * n["ss"] * h(qber) + 1 + 7 * beta / mp.ln2
    return per_round(empty + kept * (1 - h(phi)), leaked, v.rounds, phi, q, qber)


def rate(row, protocol):
    """As `mp_protocols.rate`."""
    with mp.workdps(250 if row["rounds"] == float("inf") else 60):
        v = mp_protocols.numbers(row)
        senders = _sender(v, "a"), _sender(v, "b")
        if v.rounds == mp.inf:
            v.rounds, v.window_rad = mp.mpf(10) ** 200, _FAINT
        return mp_protocols.summary({"sns": sns, "mode_pairing": mode_pairing}[protocol](v, *senders))
