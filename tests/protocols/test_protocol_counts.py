"""Expected counts against a simulation of every round, and the split of a rate into counts and key."""

import importlib

import jax
import numpy as np
import pytest

from pmqkd_jax.physics.rate import Fields
from tests.support import mp_protocols
from tests.support.protocol_draws import PROTOCOLS

ROUNDS = 3_000_000
VACUUM, WEAK, SIGNAL = range(3)
# Bright and noisy, so that every count is large and no term of its formula is negligible.
LINK = dict(eta_a=0.8, eta_b=0.8, dark_count=0.09, misalignment=0.1, phase_slices=8.0, pairing_interval=3.0)
SETTINGS = Fields(mu=0.9, nu=0.5, p_signal=0.25, p_weak=0.45, p_vacuum=0.3, window_rad=0.9, p_basis=0.8)


UNEQUAL = LINK | dict(eta_a=0.95, eta_b=0.45, pairing_interval=4.0, pairing_gap=2.0)
OWN = dict(mu=(0.6, 1.0), nu=(0.25, 0.7), p_signal=(0.2, 0.3), p_weak=(0.5, 0.35), p_vacuum=(0.3, 0.35))
OWN_SETTINGS = Fields({f"{name}_{end}": x for name, pair in OWN.items() for end, x in zip("ab", pair, strict=True)})
either_link = pytest.mark.parametrize(
    ("link", "settings"), [(LINK, SETTINGS), (UNEQUAL, Fields(OWN_SETTINGS, window_rad=0.9))], ids=["equal", "unequal"]
)


def part_of(protocol, module):
    return importlib.import_module(f"pmqkd_jax.protocols.{protocol}.{module}")


def simulated(random, phase, link, settings):
    """Each sender's pulse, whether just one detector clicked, and whether that of the difference did."""

    def sent(end):
        own = {name: settings.get(f"{name}_{end}") or settings[name] for name in OWN}
        pulses = random.choice(3, ROUNDS, p=[own["p_vacuum"], own["p_weak"], own["p_signal"]])
        return pulses, np.sqrt(link[f"eta_{end}"] * np.array([0, own["nu"], own["mu"]]))[pulses]

    (alice, from_alice), (bob, from_bob) = sent("a"), sent("b")
    left, right = (
        (random.poisson(np.abs(from_alice + sign * from_bob * np.exp(1j * phase)) ** 2 / 2) > 0)
        | (random.random(ROUNDS) < LINK["dark_count"])
        for sign in (1, -1)
    )
    return alice, bob, left != right, right


def assert_within_four_sigma(seen, expected):
    assert seen.keys() == expected.keys()
    for name, mean in expected.items():
        assert mean > 500 and abs(seen[name] - mean) < 4 * np.sqrt(mean), name


@either_link
def test_sns_counts_and_pairs_are_those_of_a_simulation(link, settings):
    random = np.random.default_rng(1)
    phase = random.uniform(0, 2 * np.pi, ROUNDS)
    alice, bob, lone, right = simulated(random, phase, link, settings)

    def count(a, b):
        return (lone & (alice == a) & (bob == b)).sum()

    is_test = lone & (alice == WEAK) & (bob == WEAK) & (np.abs(np.cos(phase)) > np.cos(SETTINGS.window_rad))
    is_wrong = right ^ (np.cos(phase) < 0) ^ (random.random(ROUNDS) < LINK["misalignment"])
    seen = {a + b: count("vws".index(a), "vws".index(b)) for a, b in ("vv", "vw", "wv", "vs", "sv", "ss")}
    seen["test_errors"] = (is_test & is_wrong).sum()
    # Sending is Alice's 1 and Bob's 0. He pairs unlike bits, and a pair is kept if hers are unlike too.
    is_bit = lone & (alice != WEAK) & (bob != WEAK)
    with_zeros, with_ones = (random.permutation(alice[is_bit & (bob == sent)] == SIGNAL) for sent in (SIGNAL, VACUUM))
    made = min(len(with_zeros), len(with_ones))
    is_kept = with_zeros[:made] != with_ones[:made]
    seen |= dict(made=made, kept=is_kept.sum(), errors=(is_kept & with_zeros[:made]).sum())

    expected = jax.jit(part_of("sns", "counts").expected_counts)(Fields(link), settings)
    expected = {name: ROUNDS * count for name, count in expected.items()}
    pairs = jax.jit(part_of("sns", "key").paired)(*(expected[name] for name in ("vv", "vs", "sv", "ss")))
    assert_within_four_sigma(seen, expected | dict(made=pairs.made, kept=pairs.kept, errors=pairs.kept * pairs.qber))


@either_link
def test_mode_pairing_counts_are_those_of_a_simulation(link, settings):
    random, slices = np.random.default_rng(2), int(LINK["phase_slices"])
    phase = random.integers(slices, size=ROUNDS)
    alice, bob, lone, right = simulated(random, 2 * np.pi * phase / slices, link, settings)
    clicks = np.flatnonzero(lone & (alice * bob != WEAK * SIGNAL))
    pairs, waiting = [], -np.inf
    for click in clicks.tolist():
        if link.get("pairing_gap", 1) <= click - waiting <= link["pairing_interval"]:
            pairs.append((waiting, click))
            waiting = -np.inf
        else:
            waiting = click
    first, second = np.array(pairs).T
    totals = dict(v=(VACUUM, VACUUM), w=(VACUUM, WEAK), s=(VACUUM, SIGNAL), d=(WEAK, WEAK))

    def has(pulses, total):
        ends = pulses[first], pulses[second]
        return (np.minimum(*ends) == totals[total][0]) & (np.maximum(*ends) == totals[total][1])

    kinds = {
        a + b: has(alice, a) & has(bob, b) for a, b in ("vv", "vw", "wv", "vs", "sv", "vd", "dv", "ww", "ss", "dd")
    }
    turn = (phase[first] - phase[second]) % slices
    is_wrong = right[first] ^ right[second] ^ (turn != 0) ^ (random.random(len(first)) < LINK["misalignment"])
    kinds["dd_errors"] = kinds.pop("dd") & (turn % (slices // 2) == 0) & is_wrong
    kinds["ss_errors"] = kinds["ss"] & (alice[first] == bob[first])
    seen = {name: which.sum() for name, which in kinds.items()} | {"clicks": len(clicks)}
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
    for found, rounds in ((bits / 1e14, 1e14), (limit, np.inf)):
        dead, live = (mp_protocols.rate(row | {"rounds": rounds, "dead_time_ns": ns}, protocol) for ns in (50, 0))
        assert 0 < dead["key_rate"] < 0.8 * live["key_rate"]
        np.testing.assert_allclose(found, float(dead["key_rate"]), rtol=1e-9, atol=0)
