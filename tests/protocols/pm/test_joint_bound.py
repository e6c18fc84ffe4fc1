"""The evidence for the `joint` bound that docs/discrete-bound.md cites: its key lemma, and a Monte Carlo.

`pytest -s` prints the failure rates.
"""

import itertools
import math
from typing import NamedTuple

import jax
import mpmath
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

from pmqkd_jax.protocols.pm import decoy
from pmqkd_jax.protocols.pm.pulses import pulses_of
from pmqkd_jax.protocols.pm.scheme import WEAK

joint_weights = jax.jit(decoy.joint_weights)
largest_tilt = jax.jit(decoy.largest_tilt)
BOUNDS = {name: jax.jit(WEAK.bounds[name]) for name in ("joint", "chernoff")}


class Design(NamedTuple):
    """What the senders fix: N^a for signal, weak and vacuum, the intensities, and s_J."""

    sent: tuple[float, float, float]
    mu: float
    nu: float
    kept_fraction: float

    @property
    def arguments(self):
        return decoy.PerSetting(*self.sent), pulses_of(self.mu, self.nu), self.kept_fraction


def decades(low, high):
    return st.floats(low, high).map(lambda exponent: 10.0**exponent)


@st.composite
def designs_and_tilts(draw):
    mu = draw(decades(-6, 0))
    ratio = draw(decades(-5, -0.3) | st.floats(0.5, 0.999))
    slices = 2 * draw(st.integers(2, 64))
    sent = tuple(draw(decades(0, 16)) for _ in range(3))
    design = Design(sent, mu, ratio * mu, 2 * draw(st.integers(1, slices // 2)) / slices)
    fraction = draw(decades(-10, -0.3) | st.floats(0.5, 1 - 1e-9))
    return design, fraction * float(largest_tilt(*design.arguments))


def mean_excess(design, weights, tilt, photons):
    """The mean factor of a k-photon click, less 1, over the size of the terms that cancel in it."""
    with mpmath.workdps(150):
        intensities = [mpmath.mpf(value) for value in (design.mu, design.nu, 0)]
        odds = [n * mpmath.exp(-i) * i**photons for n, i in zip(design.sent, intensities, strict=True)]
        chances = [value / sum(odds) for value in odds]
        factors = [1 + mpmath.mpf(float(weight)) for weight in weights]
        size = sum(chance * abs(factor - 1) for chance, factor in zip(chances, factors, strict=True))
        if photons == 1:
            kept = mpmath.mpf(design.kept_fraction)
            factors[0] *= kept * mpmath.exp(-mpmath.mpf(tilt)) + 1 - kept
        return float((mpmath.fdot(chances, factors) - 1) / size)


ROUNDING = 1e-14  # the weights are float64


@settings(max_examples=150, derandomize=True, deadline=None, database=None)
@given(designs_and_tilts())
def test_mean_factor_of_a_click_is_at_most_one(case):
    design, tilt = case
    weights = joint_weights(*design.arguments, tilt)
    assert all(weight > -1 for weight in weights)
    excess = [mean_excess(design, weights, tilt, photons) for photons in range(41)]
    # Exactly 1 up to two photons, so no weight could be larger; truly below 1 from there on.
    assert max(map(abs, excess[:3])) < ROUNDING
    assert max(excess[3:]) < -ROUNDING


PAPER_LIKE = Design((6.0e11, 3.0e10, 2.7e9), 0.08, 0.0275, 3 / 8)
BRIGHT = Design((1e9, 1e9, 1e9), 0.8, 0.3, 1.0)


@pytest.mark.parametrize("setting", decoy.PerSetting._fields)
def test_mean_factor_passes_one_for_a_slightly_larger_weight(setting):
    weights = joint_weights(*PAPER_LIKE.arguments, 4e-4)
    value = getattr(weights, setting)
    larger = weights._replace(**{setting: value + 1e-10 * abs(value)})
    assert max(mean_excess(PAPER_LIKE, larger, 4e-4, photons) for photons in range(41)) > ROUNDING


# Each adversary fixes how many k-photon rounds click. Both bounds are exact on average up to two photons and
# have slack above, so an adversary who wants them to fail uses few clicks of three photons or more.
ADVERSARIES = {
    "no single photons": (PAPER_LIKE, {0: 4000, 2: 20_000, 3: 100}),
    "only single photons": (PAPER_LIKE, {1: 100_000}),
    "vacuum and two photons": (BRIGHT, {0: 30_000, 2: 30_000}),
    "only vacuum": (PAPER_LIKE, {0: 100_000}),
    "only two photons": (PAPER_LIKE, {2: 100_000}),
    "like a lossy fibre": (PAPER_LIKE, {0: 130, 1: 100_000, 2: 7900, 3: 310, 4: 8}),
    "small counts": (BRIGHT, {0: 6, 1: 30, 2: 10}),
}
TRIALS = 100_000


def setting_chances(design, photons):
    odds = np.array(design.sent) * stats.poisson.pmf(photons, [design.mu, design.nu, 0.0])
    return odds / odds.sum()


def play(design, attack):
    """Draws of the clicks of each setting, and of the true single-photon signal clicks in the kept groups."""
    rng = np.random.default_rng(20)
    by_photons = {k: rng.multinomial(n, setting_chances(design, k), TRIALS) for k, n in attack.items()}
    truth = rng.binomial(by_photons[1][:, 0], design.kept_fraction) if 1 in attack else np.zeros(TRIALS)
    return sum(by_photons.values()).T.astype(float), truth


def evaluate(bound, design, clicks, confidence, tilt):
    sent, *others = design.arguments
    data = decoy.DecoyData(sent, decoy.PerSetting(*clicks), *others, confidence, tilt)
    return np.asarray(BOUNDS[bound](data))


def failures(bound, design, attack, confidence, tilt=None):
    """How many of the trials overstate the single-photon clicks."""
    if tilt is None:  # the best tilt for the mean counts, which is known before any draw
        mean = sum(n * setting_chances(design, k) for k, n in attack.items())
        tilts = float(largest_tilt(*design.arguments)) * np.geomspace(1e-6, 0.999, 400)
        tilt = float(tilts[np.argmax(evaluate("joint", design, mean, confidence, tilts))])
    clicks, truth = play(design, attack)
    return int(np.sum(np.maximum(evaluate(bound, design, clicks, confidence, tilt), 0) > truth))


def holds(failed, epsilon):
    """Whether the failure rate is under epsilon, with a confidence of 99.9%."""
    return stats.binom.cdf(failed, TRIALS, epsilon) < 1e-3


@pytest.mark.parametrize("epsilon", [0.1, 0.01])
@pytest.mark.parametrize("adversary", ADVERSARIES)
@pytest.mark.parametrize("bound", BOUNDS)
def test_failures_stay_under_epsilon_unless_the_bound_is_made_too_tight(bound, adversary, epsilon):
    confidence = -math.log(epsilon)
    # Margins go as the root of the exponent: these leave 1/3 of `joint`'s and 1/6 of `chernoff`'s.
    too_tight = confidence / 9 if bound == "joint" else (confidence + math.log(4)) / 36 - math.log(4)
    failed = failures(bound, *ADVERSARIES[adversary], confidence)
    failed_if_tight = failures(bound, *ADVERSARIES[adversary], too_tight)
    print(f"\n{bound}, {adversary}, {epsilon}: {failed / TRIALS:.5f}, too tight {failed_if_tight / TRIALS:.3f}")
    assert holds(failed, epsilon)
    assert failed_if_tight > epsilon * TRIALS


@pytest.mark.parametrize("epsilon", [0.1, 0.01])
def test_one_adversary_makes_joint_fail_almost_as_often_as_epsilon(epsilon):
    """Markov's inequality is nearly an equality for one two-photon click whose factor is 0 or 1/ε."""
    mu, nu, tilt = 0.5, 0.499, 1.5

    def failed(aim, claimed):
        # N^w such that the click is a weak one with probability `aim`.
        weak = 1e9 * math.exp(nu - mu) * (mu / nu) ** 2 * aim / (1 - aim)
        return failures("joint", Design((1e9, weak, 1e9), mu, nu, 1.0), {2: 1}, -math.log(claimed), tilt)

    just_under = failed(0.85 * epsilon, epsilon)
    print(f"\njoint, one click, {epsilon}: {just_under / TRIALS:.5f}")
    assert holds(just_under, epsilon)
    assert just_under > 0.75 * epsilon * TRIALS
    # Aiming higher gains nothing against the true bound, and breaks one whose ε is too large by half.
    assert failed(1.3 * epsilon, epsilon) == 0
    assert failed(1.3 * epsilon, 1.5 * epsilon) > epsilon * TRIALS


# The senders declare μ, ν, a leak and an error. The adversary then sets each intensity anywhere in its interval.
LEAK, ERROR = 0.02, 0.03
CORNERS = list(itertools.product((1 - ERROR, 1 + ERROR), repeat=3))


def failures_with_intervals(bound, attack, corner, declared_error, trials=20_000, epsilon=0.1):
    """The share of trials that overstate the single-photon clicks, if each setting is off by its factor in `corner`."""
    sent, mu, nu, kept = BRIGHT
    rng, pulses = np.random.default_rng(3), pulses_of(mu, nu, LEAK, declared_error)
    odds = {k: stats.poisson.pmf(k, np.array([mu, nu, mu * LEAK]) * corner) for k in attack}
    by_photons = {k: rng.multinomial(n, odds[k] / odds[k].sum(), trials) for k, n in attack.items()}
    truth = rng.binomial(by_photons[1][:, 0], kept) if 1 in attack else 0
    clicks = decoy.PerSetting(*sum(by_photons.values()).T.astype(float))
    data = decoy.DecoyData(decoy.PerSetting(*sent), clicks, pulses, kept, -math.log(epsilon), 2e-3)
    return np.mean(np.maximum(BOUNDS[bound](data), 0) > truth)


@pytest.mark.parametrize(
    "attack", [{1: 300_000}, {0: 100_000, 2: 100_000}, {0: 3000, 1: 300_000, 2: 90_000, 3: 9000}], ids=str
)
@pytest.mark.parametrize("bound", BOUNDS)
def test_an_adversary_who_picks_the_intensities_beats_only_a_bound_that_ignores_them(bound, attack):
    declared, ignored = (
        [failures_with_intervals(bound, attack, at, error) for at in CORNERS] for error in (ERROR, 0.0)
    )
    print(f"\n{bound}, {attack}: at worst {max(declared):.5f}, and {max(ignored):.3f} with the error left out")
    assert max(declared) < 0.1 and max(ignored) > 0.5
