"""`pm_bright` in mpmath, written straight from the formulas of docs/discrete-bound.md and docs/bright-decoy.md."""

from tests.support.mp_model import _arms, _numbers, chernoff_root, h, mp


def coefficients(r, q, d, *, gamma=None, theta=None):
    """σ, υ, c and θ of `discrete`, or None where there is no bound. A test may put a wrong γ or θ in."""
    gamma = (1 - r**d) ** 2 if gamma is None else gamma
    if not (r < 1 and r**2 > 1 - gamma):
        return None
    sigma = r**2 / gamma
    upsilon = r**2 / (r**2 - 1 + gamma) - sigma
    c = 1 - 1 / (1 / (sigma / r + upsilon * q) + (1 - gamma) / r)
    theta = (d / 2 - 1) * c * r ** (d - 1) / (1 - r ** (d - 1)) if theta is None else theta
    return (sigma, upsilon, c, theta) if c > 0 else None


def _single_photon_clicks(v, bound, gains, kept, slack):
    """m₁/N."""
    up, down, omega = 1 + v.intensity_error, 1 - v.intensity_error, v.nu * 10 ** (-v.extinction_db / 10)
    r, q, n = v.mu * up / (v.nu * down), omega * down / (v.mu * up), v.rounds
    squares = [1, 1, 1] if n == mp.inf else [v.p_signal**2, v.p_bright**2, v.p_vacuum**2]
    big_s, big_w, big_u = (p * mp.exp(-x) for p, x in zip(squares, (v.mu * down, v.nu * up, omega * up), strict=True))
    per_round = [p * gain for p, gain in zip(squares, gains, strict=True)]
    if bound == "chernoff":
        b, c = mp.log(4 / v.epsilon), 1 - r - (1 - r**2) * q
        if r >= 1 or c <= 0:
            return 0
        e_s, e_b, e_v = (chernoff_root(n * x, b, upper) for x, upper in zip(per_round, (0, 1, 1), strict=True))
        m = max(0, kept / c * (e_s - big_s * (r**2 * e_b / big_w + (1 - r**2) * e_v / big_u)))
        return max(0, m - (b + mp.sqrt(b**2 + 8 * b * m)) / 2) / n

    found = coefficients(r, q, v.signal_slices)
    if found is None:
        return 0
    (sigma, upsilon, c, theta), kappa, slices = found, (1 + slack) / (1 - slack), int(v.phase_slices)
    g = 0 if n == mp.inf else kept * (1 - mp.exp(-v.tilt)) * (1 - theta)
    x_s = 1 if n == mp.inf else g / (c - g)
    x_b, x_v = -kappa * x_s * sigma * big_s / big_w, -kappa * x_s * upsilon * big_s / big_u
    t_b, t_v = (
        ((x * up * v.alice_share) ** slices + (x * up * (1 - v.alice_share)) ** slices) / mp.factorial(slices)
        for x in (v.nu, omega)
    )
    penalty = (1 / slack + 1) * x_s * squares[0] * r ** (slices - v.signal_slices + 1) * t_b
    penalty += (1 / slack - 1) * (abs(x_b) * squares[1] * t_b + abs(x_v) * squares[2] * t_v)
    if n == mp.inf:
        return max(0, kept * (1 - theta) / c * (gains[0] + x_b * gains[1] + x_v * gains[2] - penalty))
    if g >= c or min(x_b, x_v) <= -1:
        return 0
    total = sum(n * m * mp.log(1 + x) for m, x in zip(per_round, (x_s, x_b, x_v), strict=True))
    return max(0, (total - mp.log(1 / v.epsilon) - n * penalty) / v.tilt) / n


def rate(row, bound):
    """The rate and its results, and the honest channel's `even_fraction`. At N = ∞ the `bound` is `discrete`."""
    ideal = {"extinction_db": mp.inf, "intensity_error": 0, "phase_reference": "locked", "dead_time_ns": 0}
    row = ideal | {"clock_hz": 1} | row
    v = _numbers(row)
    (eta_a, eta_b), s, d, slices, p_d = _arms(v), v.alice_share, int(v.signal_slices), int(v.phase_slices), v.dark_count
    eta = s * eta_a + (1 - s) * eta_b
    visibility = 2 * mp.sqrt(s * eta_a * (1 - s) * eta_b) / eta
    visibility *= mp.sinc(mp.pi / d) if row["phase_reference"] == "compensated" else 1

    def gain(intensity):
        return 1 - (1 - 2 * p_d) * mp.exp(-eta * intensity)

    lights = (v.mu, v.nu, v.nu * 10 ** (-v.extinction_db / 10))
    chances = (1, 0, 0) if v.rounds == mp.inf else (v.p_signal, v.p_bright, v.p_vacuum)
    live = 1 / (1 + v.dead_time_ns * v.clock_hz / 10**9 * gain(mp.fdot(chances, lights)) / 2)
    gains, kept = [live * gain(light) for light in lights], 2 * v.groups / d
    mismatches = sorted(mp.sin(mp.pi * min(j, d // 2 - j) / d) ** 2 for j in range(d // 2))[: int(v.groups)]
    errors = [0.5 - visibility * (0.5 - mismatch - v.misalignment) for mismatch in mismatches]
    errors = [min(0.5, (p_d + eta * v.mu * error) * mp.exp(-eta * v.mu) / gain(v.mu)) for error in errors]
    y_1, most = 1 - (1 - 2 * p_d) * (1 - eta), v.nu * (1 + v.intensity_error)
    slack = mp.mpf(min(max(0.8 * mp.sqrt(v.nu**slices / mp.factorial(slices + 1) / y_1), 1e-12), 0.25))
    clicks = kept * chances[0] ** 2 * gains[0]
    found = {"phase_error": 1 - _single_photon_clicks(v, bound, gains, kept, slack) / clicks}
    if bound == "chernoff":
        found["discreteness"] = most ** (slices // 2 + 1) * mp.exp(-most) / mp.sqrt(mp.factorial(slices + 1)) / gains[0]
        found["phase_error"] += found["discreteness"]
    else:
        found["slack"] = slack
    bits = sum(1 - h(found["phase_error"]) - v.ec_efficiency * h(error) for error in errors) / v.groups
    even = mp.exp(-v.mu) * (mp.cosh(v.mu) - (1 - 2 * p_d) * mp.cosh(v.mu * (1 - eta))) / gain(v.mu)
    found |= {"gain": gains[0], "qber": errors[0], "even_fraction": even}
    return found | {"key_rate": max(0, clicks * bits), "per_click": bits}
