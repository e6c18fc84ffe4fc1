"""How often the bounds of `pm_bright` overstate the clicks without a phase error, by Monte Carlo.

An adversary counts the photons, fixes how many rounds of each number click, and sets each intensity to either end of
its interval. The senders' settings and groups in those rounds are then drawn.
"""

import itertools
import math

import jax
import numpy as np
import pytest
from scipy import stats

from pmqkd_jax.physics.rate import Fields
from pmqkd_jax.protocols.pm.key import decoy_data
from pmqkd_jax.protocols.pm.link import half_log_factorial
from pmqkd_jax.protocols.pm_bright.decoy import BRIGHT

TRIALS, EPSILON, LEAK, ERROR, KEPT = 20_000, 0.1, 0.01, 0.03, 0.5
SETTINGS = dict(mu=0.1, nu=0.4, p_signal=0.8, p_bright=0.12, p_vacuum=0.08, alice_share=0.5, slack=1e-7)
BOUNDS = [("chernoff", 16), ("discrete", 16), ("discrete", 4)]
ATTACKS = {
    "only single photons": {1: 3_000_000},
    "vacuum and two photons": {0: 1_000_000, 2: 1_000_000},
    "only two photons": {2: 1_000_000},
    "like a lossy fibre": {0: 3000, 1: 300_000, 2: 39_000, 3: 3400, 4: 300},
    "small counts": {0: 60, 1: 900, 2: 100},
}
CORNERS = list(itertools.product((1 - ERROR, 1 + ERROR), repeat=3))


@jax.jit(static_argnums=0)
def bounded(bound, clicks, tilt, d, leak, error, confidence):
    run = Fields(rounds=1e10, confidence=confidence, phase_slices=16.0, half_log_factorial=half_log_factorial(16.0))
    run = Fields(run, signal_slices=d, vacuum_ratio=leak, least_vacuum_ratio=leak, intensity_error=error)
    counts = Fields(zip(("signal", "bright", "vacuum"), clicks, strict=True))
    return BRIGHT.bounds[bound](
        decoy_data(counts, Fields(SETTINGS, groups=KEPT * d / 2, tilt=tilt), run, bound, BRIGHT)
    )


def failure_rate(bound, d, attack, corner=1.0, leak=0.0, error=0.0, confidence=-math.log(EPSILON)):  # noqa: B008
    """The share of trials in which m₁ passes the true count, if each intensity is off by its factor in `corner`."""
    random = np.random.default_rng(7)
    squares = np.array([SETTINGS[f"p_{x}"] for x in ("signal", "bright", "vacuum")]) ** 2
    lights = np.array([SETTINGS["mu"], SETTINGS["nu"], SETTINGS["nu"] * leak]) * corner
    odds = {k: squares * stats.poisson.pmf(k, lights) for k in attack}
    by_photons = {k: random.multinomial(n, odds[k] / odds[k].sum(), TRIALS) for k, n in attack.items()}
    # `discrete` bounds the odd photon numbers, and `chernoff` the single photons alone.
    good = [k for k in attack if k == 1 or (k % 2 and bound == "discrete")]
    truth = random.binomial(sum((by_photons[k][:, 0] for k in good), np.zeros(TRIALS, int)), KEPT)
    clicks, others = sum(by_photons.values()).T.astype(float), (float(d), leak, error, confidence)
    tilts = np.geomspace(1e-5, 1, TRIALS)  # the best for the mean counts, which is known before any draw
    means = np.broadcast_to(sum(n * odds[k] / odds[k].sum() for k, n in attack.items())[:, None], clicks.shape)
    tilt = tilts[np.argmax(bounded(bound, means, tilts, *others))]
    return np.mean(np.maximum(bounded(bound, clicks, np.full(TRIALS, tilt), *others), 0) > truth)


def holds(rate):
    """Whether a failure rate is under epsilon, with a confidence of 99.9%."""
    return stats.binom.cdf(rate * TRIALS, TRIALS, EPSILON) < 1e-3


@pytest.mark.parametrize("attack", ATTACKS)
@pytest.mark.parametrize(("bound", "d"), BOUNDS)
def test_failures_stay_under_epsilon_for_exact_sources_and_at_every_corner_of_the_intervals(bound, d, attack):
    exact = failure_rate(bound, d, ATTACKS[attack])
    worst = max(failure_rate(bound, d, ATTACKS[attack], corner, LEAK, ERROR) for corner in CORNERS)
    print(f"\n{bound}, d = {d}, {attack}: {exact:.5f}, and {worst:.5f} at the worst corner")
    assert holds(exact) and holds(worst)


@pytest.mark.parametrize("attack", [name for name in ATTACKS if name not in ("like a lossy fibre", "small counts")])
@pytest.mark.parametrize("bound", ["chernoff", "discrete"])
def test_these_adversaries_break_a_bound_that_is_too_tight_or_ignores_the_intervals(bound, attack):
    # Margins go as the root of the exponent: these leave 1/3 of `discrete`'s and 1/6 of `chernoff`'s.
    confidence = -math.log(EPSILON) / 9 if bound == "discrete" else math.log(4 / EPSILON) / 36 - math.log(4)
    too_tight = failure_rate(bound, 16, ATTACKS[attack], confidence=confidence)
    undeclared = max(failure_rate(bound, 16, ATTACKS[attack], corner, LEAK) for corner in CORNERS)
    print(f"\n{bound}, {attack}: {too_tight:.3f} if too tight, {undeclared:.3f} with the error left out")
    assert too_tight > EPSILON and undeclared > 0.5
