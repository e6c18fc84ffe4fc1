"""The operator inequality behind `discrete` (docs/discrete-bound.md), on the true states of D phases."""

from typing import NamedTuple

import numpy as np
import pytest

from pmqkd_jax.protocols.pm import decoy
from pmqkd_jax.protocols.pm.link import half_log_factorial
from pmqkd_jax.protocols.pm.pulses import PerSetting, coefficients, pulses_of, tails_of
from tests.support.fock import ROUNDING, Space, least_eigenvalue


class Case(NamedTuple):
    slices: int
    kept: np.ndarray
    squares: PerSetting  # p_a²
    actual: PerSetting  # Alice's and Bob's intensities
    weights: PerSetting
    tilt: float
    slack: float
    penalty: float  # Π


def draw_case(slices, seed):
    """A design, the product's weights for it, and intensities anywhere in their intervals: mostly at an end."""
    random = np.random.default_rng([slices, seed])
    while True:
        signal = random.uniform(0.03, 0.5, 2)
        weak = signal * random.uniform(0.1, 0.8) * random.choice([1, random.uniform(0.9, 1)], 2)
        leak, error = random.choice([0, 10 ** random.uniform(-3, -1.3)]), random.choice([0, random.uniform(0, 0.08)])
        slack, pulses = (
            10 ** random.uniform(-5, np.log10(0.25)),
            pulses_of(signal.sum(), weak.sum(), leak, error, max(weak / signal)),
        )
        if coefficients(pulses, slack).shortfall > 0:
            break
    kept = random.permutation(slices // 2)[: random.integers(1, slices // 2 + 1)]
    squares, share = PerSetting(*random.dirichlet([4, 2, 2]) ** 2), 2 * len(kept) / slices
    tilt = float(decoy.largest_tilt(squares, pulses, share, slack)) * random.choice([1e-3, 0.5, 0.99])
    weights = PerSetting(*map(float, decoy.joint_weights(squares, pulses, share, tilt, slack)))
    nominal = np.array([signal, weak, signal * leak])
    tails = tails_of(PerSetting(*nominal * (1 + error)), slices, half_log_factorial(np.float64(slices)))
    actual = nominal * (1 + error * random.choice([-1, 1, random.uniform(-1, 1)], (3, 2)))
    penalty = float(decoy.penalty(squares, weights, tails, tilt, slack))
    return Case(slices, kept, squares, PerSetting(*actual), weights, tilt, slack, penalty)


def excess(case, space, offset):
    """Δ, with the groups shifted by the station's `offset`."""
    everything = range(case.slices)
    terms = [
        x * p * space.state(light, everything)
        for x, p, light in zip(case.weights, case.squares, case.actual, strict=True)
    ]
    odd = space.state(case.actual.signal, space.differences(case.kept + offset), space.total % 2)
    return sum(terms) + np.expm1(-case.tilt) * (1 + case.weights.signal) * case.squares.signal * odd


def cover(case, space, counted):
    """P: all tails, with those beside the single photon of the groups `counted`."""
    is_tail, is_first = (
        np.maximum(space.alice, space.bob) >= case.slices,
        (space.alice % case.slices == 0) & (space.bob % case.slices == 0),
    )
    total = 0
    for sign, x, p, light in zip((-1, 1, -1), case.weights, case.squares, case.actual, strict=True):
        for block, slack in ((is_first, np.sqrt(case.slack)), (~is_first, case.slack)):
            total += abs(x) * p * (1 / slack + sign) * space.state(light, range(case.slices), is_tail & block)
    beside_one = space.state(
        case.actual.signal, space.differences(counted), (space.total % case.slices == 1) & (space.total > 1)
    )
    return (
        total
        - np.expm1(-case.tilt) * (1 + case.weights.signal) * case.squares.signal * (1 / case.slack - 1) * beside_one
    )


@pytest.mark.parametrize("slices", [4, 6, 8])
def test_the_tails_cover_the_excess_at_every_offset_and_cost_at_most_the_penalty(slices):
    space, broken_without, broken_by_kept, tightest = Space(slices, 2 * slices), 0, 0, 0.0
    cases = [draw_case(slices, seed) for seed in range(16)]
    for case in cases:
        whole, of_kept = cover(case, space, range(slices // 2)), cover(case, space, case.kept)
        excesses = [excess(case, space, offset) for offset in range(slices // 2)]
        assert least_eigenvalue(case, space, whole) > -ROUNDING
        assert min(least_eigenvalue(case, space, whole - each) for each in excesses) > -ROUNDING
        assert np.trace(whole).real <= case.penalty
        tightest = max(tightest, np.trace(whole).real / case.penalty)
        broken_without += least_eigenvalue(case, space, -excesses[0]) < -1000 * ROUNDING
        # The kept groups' own tails do at the offset that they were taken for, and at no other.
        assert least_eigenvalue(case, space, of_kept - excesses[0]) > -ROUNDING
        broken_by_kept += min(least_eigenvalue(case, space, of_kept - each) for each in excesses) < -1000 * ROUNDING
    print(f"\nD = {slices}: {broken_without} fail without P, {broken_by_kept} with kept tails; Tr P/Π ≤ {tightest:.2f}")
    assert broken_without == len(cases) and broken_by_kept > 0 and tightest > 0.5
