"""A key is claimed only as far as the counts and the theory show it, and the claim lists all that it assumes."""

import json
import math
from fractions import Fraction
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy.linalg import hadamard

import pmqkd_jax as pm
from tests.support import mp_model

EXAMPLE = Path(__file__).parents[3] / "docs" / "examples" / "counts.csv"
RUN = f"analyze {EXAMPLE} --mu 0.08 --nu 0.0275"
CLEAN_BITS = 520_559


def analyze(counts=EXAMPLE, **options):
    return pm.analyze(counts, **({"mu": 0.08, "nu": 0.0275, "kept_groups": [0, 1, 7]} | options))


def report(result):
    return " ".join(str(result).split())


@pytest.mark.parametrize("bound", ["chernoff", "joint", "discrete"])
def test_a_vacuum_that_is_darker_than_declared_earns_no_key(bound):
    result = analyze(extinction_db=20, bound=bound)
    assert (result.key_bits, result.certified) == (0, False)
    assert "about 401 clicks, and it has 50" in result.reason and "min_extinction_db" in result.reason


def test_an_exact_extinction_that_fits_says_what_a_least_one_would_leave():
    exact, least = analyze(extinction_db=30), analyze(min_extinction_db=30)
    assert exact.key_bits_at_min_extinction == least.key_bits <= CLEAN_BITS < exact.key_bits
    assert f"would leave {least.key_bits:,} bits" in report(exact) and "at least 30 dB below" in report(least)


def test_a_least_extinction_counts_every_vacuum_click_as_dark():
    """The paper's decoy formula, in mpmath, with the vacuum's yield raised by e^ω."""
    mp, rows = mp_model.mp, pd.read_csv(EXAMPLE, comment="#").query("group == 'all'")
    mu, nu, b = mp.mpf("0.08"), mp.mpf("0.0275"), mp.log(4 / mp.mpf("1.7e-10"))

    def gain(row, side):
        clicks, sent = int(rows["clicks"].iloc[row]), int(rows["sent"].iloc[row])
        return (
            mp.findroot(lambda e: e - clicks + clicks * mp.log(clicks / e) - b, clicks + side * 7 * clicks**0.5) / sent
        )

    vacuum = (1 - (nu / mu) ** 2) * gain(2, 1) * mp.exp(mu / 10)
    single = mu / (mu * nu - nu**2) * (gain(1, -1) * mp.exp(nu) - gain(0, 1) * mp.exp(mu) * (nu / mu) ** 2 - vacuum)
    groups = pd.read_csv(EXAMPLE, comment="#").query("group in ['0', '1', '7']")
    m = single * min(int(rows["sent"].iloc[0]) * 3 / 8, int(groups["sent"].sum())) * mu * mp.exp(-mu)
    expected = float(m - (b + mp.sqrt(b * b + 8 * b * m)) / 2)
    assert analyze(min_extinction_db=10).single_photon_clicks == pytest.approx(expected, rel=1e-9, abs=0)


@pytest.mark.parametrize("true_db", [15, 25, math.inf])
def test_any_leak_up_to_the_least_extinction_leaves_the_bound_below_the_true_single_photons(true_db):
    settings = dict(mu=0.08, nu=0.03, p_signal=0.7, p_weak=0.2, groups=3)
    counts = pm.simulate(distance_km=100, rounds=1e15, extinction_db=true_db, seed=1, **settings)
    result = analyze(counts, nu=0.03, min_extinction_db=15)
    true = 1e15 * 0.7**2 * 3 / 8 * 0.08 * math.exp(-0.08) * 0.02
    assert 0.85 * true < result.single_photon_clicks < true


@pytest.mark.slow
def test_a_prediction_with_a_least_extinction_is_what_its_simulated_run_earns():
    link = dict(distance_km=200, rounds=1e15, min_extinction_db=30, bound="discrete")
    counts, best = pm.simulate(seed=1, **link), pm.optimize(**link)
    result = pm.analyze(counts, **counts.attrs["analyze"])
    assert result.min_extinction_db == 30 and "extinction_db" not in best.coords
    assert result.phase_error == pytest.approx(best["phase_error"].item(), rel=0.01, abs=0)
    exact = pm.optimize(**link | dict(min_extinction_db=None, extinction_db=30))
    assert best["key_rate"] < 0.97 * exact["key_rate"]


@pytest.mark.parametrize("call", [analyze, lambda **both: pm.optimize(distance_km=1, rounds=1e12, **both)])
def test_only_one_of_the_two_extinctions_can_be_given(call):
    with pytest.raises(ValueError, match="in place of extinction_db"):
        call(extinction_db=40, min_extinction_db=30)
    assert call(config={"extinction_db": 40}, min_extinction_db=30)["min_extinction_db"] == 30


def sampled(table, size, seed):
    """With the errors of `size` clicks of each group, drawn without replacement."""
    random, table = np.random.default_rng(seed), table.copy()
    has = table["errors"].notna()
    errors, clicks = (table.loc[has, name].to_numpy(int) for name in ("errors", "clicks"))
    table.loc[has, "errors"] = random.hypergeometric(errors, clicks - errors, size)
    return table.assign(disclosed=np.where(has, size, np.nan))


def test_a_small_sample_certifies_nothing_and_its_range_holds_what_was_earned():
    table = pd.read_csv(EXAMPLE, comment="#")
    earned, keys = analyze(bound="discrete").key_bits, []
    for seed in range(20):
        with pytest.warns(pm.ModelWarning, match="lies between") as caught:
            while not (result := analyze(sampled(table, 100, seed), bound="discrete")).key_bits:
                seed += 100
        low, high = result.key_bits_range
        assert not result.certified and low < earned < high and f"{high:,}" in str(caught[0].message)
        assert "Nothing is claimed" in report(result) and "small sample" in report(result)
        keys.append(result.key_bits)
    assert max(keys) > 1.5 * earned
    assert analyze(sampled(table, 100, 0), bound="discrete", leaked_bits="1.2Mbit").certified


def test_a_sample_that_fixes_the_cost_to_one_percent_is_certified():
    counts = pm.simulate(distance_km=300, rounds=5e14, seed=1)
    result = pm.analyze(sampled(counts, 20_000_000, 0), **counts.attrs["analyze"])
    assert result.certified
    np.testing.assert_allclose(result.key_bits_range, result.key_bits, rtol=0.01, atol=0)


def test_the_claim_states_what_it_assumes():
    text, epsilon = report(analyze()), 1.7e-10
    for words in (
        "no intensity depends on earlier settings",
        "announced its clicks before the senders announced any setting or phase",
        "not fitted afterwards",
        "2-universal tag of 33 bits",
        "random linear hash",
        "average over runs",
        f"epsilon + sqrt(2 epsilon) = {epsilon + math.sqrt(2 * epsilon):.6g}",
        "Only the bound discrete has a theorem for discrete phases",
    ):
        assert words in text
    assert "Only the bound" not in report(analyze(bound="discrete"))
    assert "within epsilon + sqrt(2 epsilon) = 0.547" in report(analyze(epsilon=0.1))


def test_the_recorded_shares_are_named_whenever_they_are_used():
    note = "recorded shares stand in"
    with pytest.warns(pm.ModelWarning, match="do not fit the probabilities"):
        assert note in report(analyze(p_signal=0.77, p_weak=0.179))
    counts = pm.simulate(distance_km=300, rounds=1e12, mu=0.08, nu=0.0275, p_signal=0.77, p_weak=0.179, seed=1)
    assert note in report(analyze(counts)) and note not in report(analyze(counts, p_signal=0.77, p_weak=0.179))


@pytest.mark.parametrize("failure", [1e-6, 1e-2, 0.3, 0.9])
def test_a_key_is_within_root_p_plus_half_p_of_a_secret_one(failure):
    """For random pure states of three qubits and an adversary, which have a phase error with the probability P."""
    random, ratios = np.random.default_rng(1), []
    for _ in range(50):
        by_error = random.normal(size=(8, 16)) + 1j * random.normal(size=(8, 16))
        by_error[0] *= math.sqrt(1 - failure) / np.linalg.norm(by_error[0])
        by_error[1:] *= math.sqrt(failure) / np.linalg.norm(by_error[1:])
        states = [np.outer(vector, vector.conj()) for vector in hadamard(8) @ by_error / math.sqrt(8)]
        distance = sum(np.abs(np.linalg.eigvalsh(state - sum(states) / 8)).sum() for state in states) / 2
        ratios.append(distance / (math.sqrt(failure) + failure / 2))
    assert 0.5 < max(ratios) <= 1


def test_counting_phase_errors_by_their_entropy_leaves_room_for_a_variable_length():
    for n in range(2, 120):
        for m in range(1, n // 2 + 1):
            patterns = sum(math.comb(n, k) for k in range(m + 1))
            assert patterns * Fraction(m, n) ** m * Fraction(n - m, n) ** (n - m) <= Fraction(3, 4)
    epsilon = np.geomspace(1e-100, 0.01, 1000)
    assert (np.sqrt(1.75 * epsilon) + 1.75 * epsilon / 2 <= np.sqrt(2 * epsilon)).all()


@pytest.mark.parametrize(
    ("config", "flags", "kept"),
    [
        ("groups = 3", "", [0, 1, 7]),
        ('groups = "1"', "", [0]),
        ("groups = [0, 1]", "", [0, 1]),
        ("groups = 3\nkept_groups = [1]", "", [1]),
        ("groups = 3", "--groups 1", [1]),
        ("kept_groups = [1]", "--groups 0", [0]),
        ("groups = 1", "--kept-groups 0,1 --kept-groups 7", [0, 1, 7]),
    ],
)
def test_a_bare_number_of_groups_in_a_configuration_is_their_count(command, config, flags, kept):
    Path("run.toml").write_text(config)
    status, output, errors = command(f"{RUN} --config run.toml {flags} --json")
    assert (status, errors, json.loads(output)["groups"], json.loads(output)["chosen"]) == (0, "", kept, [])


def test_groups_that_could_be_counts_or_a_list_bring_a_warning_and_two_lists_must_agree():
    assert analyze(kept_groups=None, config={"groups": 3}).key_bits == CLEAN_BITS
    with pytest.warns(pm.ModelWarning, match="call them kept_groups"):
        assert analyze(kept_groups=None, config={"groups": [1]}).groups == [1]
    with pytest.raises(ValueError, match="two names"):
        analyze(groups=[0])


def test_the_command_that_simulate_prints_keeps_unequal_senders(command):
    printed = command("simulate --distance-a-km 100 --distance-b-km 200 --rounds 1e13 --seed 1 -o run.csv")[1]
    result = json.loads(command(printed.removeprefix("pmqkd ") + " --json")[1])
    assert result["key_bits"] and result["mu_b"] > 10 * result["mu_a"]
