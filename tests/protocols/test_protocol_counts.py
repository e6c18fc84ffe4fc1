"""Expected counts against a simulation of every round, and the split of a rate into counts and key."""

import importlib

import jax
import numpy as np
import pytest

from pmqkd_jax.physics.rate import Fields
from tests.support import mp_protocols, rounds
from tests.support.protocol_draws import PROTOCOLS

ROUNDS = 3_000_000
SETTINGS = Fields(rounds.SETTINGS)
either_link = pytest.mark.parametrize(
    ("link", "settings"),
    [(rounds.LINK, SETTINGS), (rounds.UNEQUAL, Fields(rounds.OWN_SETTINGS, window_rad=0.9))],
    ids=["equal", "unequal"],
)


def part_of(protocol, module):
    return importlib.import_module(f"pmqkd_jax.protocols.{protocol}.{module}")


def assert_within_four_sigma(seen, expected):
    for name, mean in expected.items():
        assert mean > 500 and abs(seen[name] - mean) < 4 * np.sqrt(mean), name


@either_link
def test_sns_counts_and_pairs_are_those_of_a_simulation(link, settings):
    seen = rounds.sns(np.random.default_rng(1), ROUNDS, link, settings)
    expected = jax.jit(part_of("sns", "counts").expected_counts)(Fields(link), settings)
    expected = {name: ROUNDS * count for name, count in expected.items()}
    pairs = jax.jit(part_of("sns", "key").paired)(*(expected[name] for name in ("vv", "vs", "sv", "ss")))
    after = dict(paired_sent=pairs.made, paired=pairs.kept, paired_errors=pairs.kept * pairs.qber)
    assert_within_four_sigma(seen, expected | after)


@either_link
def test_mode_pairing_counts_are_those_of_a_simulation(link, settings):
    seen = rounds.mode_pairing(np.random.default_rng(2), ROUNDS, link, settings)
    expected = jax.jit(part_of("mode_pairing", "counts").expected_counts)(Fields(link), settings)
    assert_within_four_sigma(seen, {name: ROUNDS * count for name, count in expected.items()})


@pytest.mark.slow
@pytest.mark.parametrize("protocol", PROTOCOLS)
def test_dead_time_thins_the_counts_and_the_key_needs_only_them(protocol):
    link = dict(dark_count=1e-6, misalignment=0.02, ec_efficiency=1.1, epsilon=1e-10, correctness=1e-15, rounds=1e14)
    link |= dict(afterpulse=0.01, phase_slices=16.0, pairing_interval=100.0, dead_time_ns=50.0, clock_hz=2e9)
    lit = Fields(link, eta=0.1, eta_a=0.1, eta_b=0.1)
    settings = Fields(SETTINGS, mu=0.4, nu=0.03, window_rad=0.3)
    row = link | dict(settings, detector_efficiency=0.1, distance_km=0, attenuation_db_per_km=0, extra_loss_db=0)
    counts = Fields({name: 1e14 * x for name, x in part_of(protocol, "counts").expected_counts(lit, settings).items()})
    bits = jax.jit(part_of(protocol, "key").key_from_counts)(counts, settings, Fields(link)).key_rate
    limit = jax.jit(part_of(protocol, "asymptotic").asymptotic_rate)(lit, Fields(mu=0.4, p_signal=0.25)).key_rate
    for found, length in ((bits / 1e14, 1e14), (limit, np.inf)):
        dead, live = (mp_protocols.rate(row | {"rounds": length, "dead_time_ns": ns}, protocol) for ns in (50, 0))
        assert 0 < dead["key_rate"] < 0.8 * live["key_rate"]
        np.testing.assert_allclose(found, float(dead["key_rate"]), rtol=1e-9, atol=0)
