"""The paper's protocol, played round by round, against `simulate` and against the closed forms."""

import numpy as np
import pytest
from scipy import stats

import pmqkd_jax as pm

ROUNDS = 1_500_000
SETTINGS = {"mu": 0.8, "nu": 0.3, "p_signal": 0.6, "p_weak": 0.25, "p_vacuum": 0.15, "groups": 1}
# Bright and noisy, so that double clicks and every cross term show.
BRIGHT = SETTINGS | {
    "distance_a_km": 2.0,
    "distance_b_km": 2.0,
    "alice_share": 0.5,
    "detector_efficiency": 0.9,
    "dark_count": 0.01,
    "misalignment": 0.08,
    "phase_slices": 16,
    "drift_deg": 0.0,
    "post_compensate": False,
}
RUNS = {
    "equal arms": BRIGHT,
    "unequal arms": BRIGHT | {"distance_b_km": 20.0, "alice_share": 0.6, "phase_slices": 10},
    "drift": BRIGHT | {"drift_deg": 50.0},
    "compensated drift": BRIGHT | {"drift_deg": [-100.0, 10.0, 215.0], "post_compensate": True},
}


def play(run, rounds, seed):
    """Rows of (sent, clicks, errors): all signal rounds, each signal group, weak and vacuum."""
    rng = np.random.default_rng(seed)
    slices = run["phase_slices"]

    def send(share, length_km):
        setting = rng.choice(3, rounds, p=[run["p_signal"], run["p_weak"], run["p_vacuum"]])
        bit, phase = rng.integers(2, size=rounds), rng.integers(slices, size=rounds)
        photons = share * np.array([run["mu"], run["nu"], 0]) * 10 ** (-0.02 * length_km)
        return (
            setting,
            bit,
            phase,
            np.sqrt(photons)[setting] * np.exp(1j * np.pi * (2 * phase / slices + bit)),
        )

    setting, bit_a, phase_a, field_a = send(run["alice_share"], run["distance_a_km"])
    setting_b, bit_b, phase_b, field_b = send(1 - run["alice_share"], run["distance_b_km"])
    drift = rng.choice(np.radians(np.atleast_1d(run["drift_deg"])), rounds)
    field_b = field_b * np.exp(1j * drift)
    # Misalignment turns part of Bob's light into a mode that does not interfere.
    overlap = 1 - 2 * run["misalignment"]

    def detector(sign):
        light = (abs(field_a + sign * overlap * field_b) ** 2 + (1 - overlap**2) * abs(field_b) ** 2) / 2
        return (rng.poisson(light * run["detector_efficiency"]) > 0) | (rng.random(rounds) < run["dark_count"])

    left, right = detector(+1), detector(-1)
    shift = np.rint(drift * slices / (2 * np.pi)).astype(int) if run["post_compensate"] else 0
    difference = (phase_a - phase_b - shift) % slices
    bit_b = bit_b ^ right ^ ((slices / 4 <= difference) & (difference < 3 * slices / 4))
    clicked, group = left ^ right, difference % (slices // 2)
    signal, weak, vacuum = ((setting == which) & (setting_b == which) for which in range(3))
    rows = [signal, *(signal & (group == j) for j in range(slices // 2)), weak, vacuum]
    wrong = clicked & (bit_a != bit_b)
    return np.array([[row.sum(), (row & clicked).sum(), (row & wrong).sum()] for row in rows])


def agreement(successes, trials, chances):
    """The p-value of the counts, if these are their chances."""
    scores = (successes - trials * chances) ** 2 / (trials * chances * (1 - chances))
    return stats.chi2.sf(scores.sum(), len(scores))


def simulated(run):
    """The same rows from `simulate`, with so many rounds that they are as good as exact."""
    counts = pm.simulate(**run, rounds=1e16, seed=1)
    return counts[["sent", "clicks", "errors"]].to_numpy(float, na_value=np.nan)


def agreements(played, exact):
    sent, clicks, errors = played[1:].T
    exact_sent, exact_clicks, exact_errors = exact[1:].T
    return (
        agreement(sent, ROUNDS, exact_sent / 1e16),
        agreement(clicks, sent, exact_clicks / exact_sent),
        agreement(errors[:-2], clicks[:-2], (exact_errors / exact_clicks)[:-2]),
    )


@pytest.mark.parametrize("name", RUNS)
@pytest.mark.filterwarnings("ignore:dark_count = 0.01 is taken as given")
def test_simulate_agrees_with_the_protocol(name):
    run = RUNS[name]
    played = play(run, ROUNDS, seed=5)
    assert min(agreements(played, simulated(run))) > 1e-3
    # The comparison is sharp enough to see a link that is slightly off.
    assert agreements(played, simulated(run | {"detector_efficiency": 0.88}))[1] < 1e-3
    assert agreements(played, simulated(run | {"misalignment": 0.09}))[2] < 1e-3


def closed_forms(run):
    """The paper's gains of the three settings, its error rate of each group, and the mismatches."""
    slices, share, dark = run["phase_slices"], run["alice_share"], run["dark_count"]
    eta_a, eta_b = (run["detector_efficiency"] * 10 ** (-0.02 * run[f"distance_{arm}_km"]) for arm in "ab")
    eta = share * eta_a + (1 - share) * eta_b
    visibility = 2 * np.sqrt(share * eta_a * (1 - share) * eta_b) / eta
    gains = 1 - (1 - 2 * dark) * np.exp(-eta * np.array([run["mu"], run["nu"], 0]))
    groups = np.arange(slices // 2)
    mismatch = np.sin(np.pi * np.minimum(groups, slices // 2 - groups) / slices) ** 2
    optical = 0.5 - visibility * (0.5 - mismatch - run["misalignment"])
    photons = eta * run["mu"]
    return gains, (dark + photons * optical) * np.exp(-photons) / gains[0], visibility * mismatch


def test_the_protocol_agrees_with_the_closed_forms_for_dim_well_aligned_light():
    run = BRIGHT | {"detector_efficiency": 0.02, "dark_count": 1e-4, "misalignment": 0.01}
    sent, clicks, errors = play(run, 2 * ROUNDS, seed=6).T
    gains, error_rates, _ = closed_forms(run)
    assert agreement(clicks[[0, -2, -1]], sent[[0, -2, -1]], gains) > 1e-3
    assert agreement(errors[1:-2], clicks[1:-2], error_rates) > 1e-3


@pytest.mark.parametrize("arms", [(150.0, 150.0, 0.5), (130.0, 160.0, 0.3)])
def test_on_a_long_link_simulate_differs_from_the_closed_forms_by_the_cross_term_alone(arms):
    run = BRIGHT | {"detector_efficiency": 0.2, "dark_count": 1e-6, "misalignment": 0.03}
    run |= dict(zip(("distance_a_km", "distance_b_km", "alice_share"), arms, strict=True))
    sent, clicks, errors = simulated(run).T
    gains, error_rates, mismatch = closed_forms(run)
    np.testing.assert_allclose((clicks / sent)[[0, -2, -1]], gains, rtol=3e-4, atol=0)
    cross_term = 2 * mismatch * run["misalignment"] * (1 - gains[2] / gains[0])
    np.testing.assert_allclose((errors / clicks)[1:-2], error_rates - cross_term, rtol=3e-4, atol=0)
