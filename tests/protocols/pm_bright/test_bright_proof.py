"""The operator inequality behind `discrete` for a bright decoy (docs/discrete-bound.md), on the true states."""

from typing import NamedTuple

import numpy as np
import pytest
from scipy import stats

from pmqkd_jax.physics.rate import Fields
from pmqkd_jax.protocols.pm.key import pulses_at, tails_at
from pmqkd_jax.protocols.pm.link import half_log_factorial
from pmqkd_jax.protocols.pm.pulses import Coefficients, PerSetting
from pmqkd_jax.protocols.pm_bright import decoy
from tests.support import mp_bright
from tests.support.fock import ROUNDING, Space, least_eigenvalue

DESIGNS = 6  # for each pair of d and D


class Case(NamedTuple):
    signal_slices: int
    slices: int
    kept: np.ndarray
    squares: PerSetting  # p_a²
    actual: PerSetting  # Alice's and Bob's intensities
    weights: PerSetting
    r: float
    tilt: float
    slack: float
    penalty: float  # Π


def draw_case(d, slices, seed):
    """A design, the product's weights for it, and intensities anywhere in their intervals: mostly at an end."""
    random = np.random.default_rng([d, slices, seed])
    while True:
        bright = random.uniform(0.1, 0.5, 2)
        signal = bright * random.uniform(0.15, 0.75) * random.choice([1, random.uniform(0.9, 1)], 2, p=[0.7, 0.3])
        leak, error = random.choice([0, 10 ** random.uniform(-3, -1.3)]), random.choice([0, random.uniform(0, 0.08)])
        least_leak, slack = leak * random.choice([0, 1], p=[0.3, 0.7]), 10 ** random.uniform(-5, np.log10(0.25))
        settings = Fields(mu=signal.sum(), nu=bright.sum(), alice_share=signal[0] / signal.sum())
        settings = Fields(settings, decoy_shares=tuple(bright / bright.sum()))
        run = Fields(vacuum_ratio=leak, least_vacuum_ratio=least_leak, intensity_error=error, signal_slices=float(d))
        run = Fields(run, phase_slices=float(slices), half_log_factorial=half_log_factorial(np.float64(slices)))
        pulses = pulses_at(settings, run, decoy.BRIGHT)
        if mp_bright.coefficients(float(pulses.r), least_leak / float(pulses.r), d):
            break
    kept = random.permutation(d // 2)[: random.integers(1, d // 2 + 1)]
    squares, share = PerSetting(*random.dirichlet([6, 2, 2]) ** 2), 2 * len(kept) / d
    tilt = float(decoy.largest_tilt(squares, pulses, share, slack)) * random.choice([1e-3, 0.5, 0.99])
    weights = PerSetting(*map(float, decoy.weights(squares, pulses, share, tilt, slack)))
    penalty = float(decoy.penalty(squares, weights, pulses, tails_at(settings, run, decoy.BRIGHT), slack))
    # The worst corner has the most signal and the least of the others.
    ends = random.choice([-1, 1, random.uniform(-1, 1)], (3, 2)) if seed % 2 else np.array([[1], [-1], [-1]])
    actual = np.array([signal, bright, bright * random.choice([least_leak, leak])]) * (1 + error * ends)
    return Case(d, slices, kept, squares, PerSetting(*actual), weights, float(pulses.r), tilt, slack, penalty)


def spaces(case):
    """Those of the signal, the decoy and the vacuum, which share their basis."""
    return [Space(slices, case.slices + 3) for slices in (case.signal_slices, case.slices, case.slices)]


def weighted_states(case, factors):
    """Σ_a p_a² times the state of the setting a, with each basis state weighted by its entry of `factors`."""
    parts = zip(spaces(case), case.squares, case.actual, factors, strict=True)
    return [p * space.state(light, range(space.slices), np.sqrt(factor)) for space, p, light, factor in parts]


def excesses(case):
    """Δ for each offset by which the station may shift the groups."""
    space = spaces(case)[0]
    total = sum(x * state for x, state in zip(case.weights, weighted_states(case, (1, 1, 1)), strict=True))
    factor = np.expm1(-case.tilt) * (1 + case.weights.signal) * case.squares.signal
    for offset in range(case.signal_slices // 2):
        yield total + factor * space.state(case.actual.signal, space.differences(case.kept + offset), space.total % 2)


def tail_factors(case, alice, bob):
    """The weight in P of each setting's entry with these photon numbers."""
    d, is_tail = case.signal_slices, np.maximum(alice, bob) >= case.slices
    of_block = np.where(alice % d + bob % d == d + 1, case.r ** (1 - d), 1.0)  # w_ij, or more
    factors = ((1 / case.slack + 1) * of_block, 1 / case.slack - 1, 1 / case.slack - 1)
    return [abs(x) * factor * is_tail for x, factor in zip(case.weights, factors, strict=True)]


def trace_of_tails(case):
    """Tr P, from far more photons than the operators have."""
    alice, bob = np.indices((80, 80))
    chances = (stats.poisson.pmf(alice, a) * stats.poisson.pmf(bob, b) for a, b in case.actual)
    return sum((p * x * f).sum() for p, x, f in zip(case.squares, chances, tail_factors(case, alice, bob), strict=True))


def shortfall(case, *, has_penalty=True):
    """How far below zero P − Δ reaches, at the worst offset. Without a penalty, P must be 0."""
    space = spaces(case)[0]
    cover = sum(weighted_states(case, tail_factors(case, space.alice, space.bob))) if has_penalty else 0
    return -min(least_eigenvalue(case, space, cover - excess) for excess in excesses(case))


def cases_of(d, designs=DESIGNS):
    return [draw_case(d, slices, seed) for slices in range(d, 13, 2) for seed in range(designs)]


@pytest.mark.parametrize("d", [4, 6, 8])
def test_the_tails_cover_the_excess_at_every_offset_and_cost_at_most_the_penalty(d):
    cases = cases_of(d)
    assert max(map(shortfall, cases)) < ROUNDING
    tightest = max(trace_of_tails(case) / case.penalty for case in cases)
    print(f"\nd = {d}: {len(cases)} designs, Tr P/Π ≤ {tightest:.2f}")
    assert 0.5 < tightest <= 1


@pytest.mark.parametrize("d", [4, 6, 8])
@pytest.mark.parametrize("fault", ["gamma", "theta", "penalty"])
def test_the_same_check_fails_without_gamma_theta_or_the_penalty(d, fault, monkeypatch):
    def faulty(pulses, slack):
        wrong = {"gamma": {"gamma": 1}, "theta": {"theta": 0}, "penalty": {}}[fault]
        r, kappa = float(pulses.r), (1 + slack) / (1 - slack)
        sigma, upsilon, c, theta = mp_bright.coefficients(r, float(pulses.q) / r, d, **wrong)
        return Coefficients(kappa * sigma, kappa * upsilon, c / (1 - theta), 1.0)

    monkeypatch.setattr(decoy, "coefficients", faulty)
    cases = cases_of(d, DESIGNS // 2)
    failed = sum(shortfall(case, has_penalty=fault != "penalty") > 1000 * ROUNDING for case in cases)
    print(f"\nd = {d}, without {fault}: {failed} of {len(cases)} designs fail")
    assert failed > 0
