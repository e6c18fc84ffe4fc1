"""`analyze` with real sources, discrete phases and the true cost of error correction."""

import itertools
import json
import math
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import pmqkd_jax as pm
from tests.support import mp_model

EXAMPLE = Path(__file__).parents[3] / "docs" / "examples" / "counts.csv"
KEPT = [0, 1, 7]
RUN = {"distance_km": 300, "rounds": 1e12, "p_signal": 0.77, "p_weak": 0.18, "groups": 1}


def analyze(counts=EXAMPLE, **options):
    totals = {} if "mu_a" in options else {"mu": 0.08, "nu": 0.0275}
    return pm.analyze(counts, **(totals | {"groups": KEPT} | options))


def text(result):
    return " ".join(str(result).split())


def expected_counts(row):
    """The counts that the model expects, on so many rounds that rounding them does not show."""
    found, slices = pm.evaluate(**row), row["phase_slices"]
    eta, gain = 0.2 * 10 ** (-0.02 * row["distance_a_km"]), found["gain"].item()
    eta = eta * row["alice_share"] + 0.2 * 10 ** (-0.02 * row["distance_b_km"]) * (1 - row["alice_share"])
    sent = [row["rounds"] * row[name] ** 2 for name in ("p_signal", "p_weak", "p_vacuum")]
    lights = (row["mu"], row["nu"], row["mu"] * 10 ** (-row["extinction_db"] / 10))
    rows = [
        (name, "all", n, n * (1 - (1 - 2e-8) * math.exp(-eta * x)), None)
        for name, n, x in zip(("signal", "weak", "vacuum"), sent, lights, strict=True)
    ]
    clicks = sent[0] * gain * 2 / slices
    table = pd.DataFrame(
        [*rows, ("signal", 0, None, clicks, clicks * found["qber"].item())],
        columns=["setting", "group", "sent", "clicks", "errors"],
    )
    return table.round(), found


@pytest.mark.filterwarnings("ignore:discreteness")
@pytest.mark.parametrize("bound", ["chernoff", "joint", "discrete"])
def test_expected_counts_earn_the_key_of_the_formulas(bound):
    row = dict(
        distance_a_km=20, distance_b_km=35, alice_share=0.35, rounds=1e16, phase_slices=6, groups=1, mu=0.1, nu=0.03
    )
    row |= dict(p_signal=0.8, p_weak=0.15, p_vacuum=0.05, extinction_db=25, intensity_error=0.005)
    row |= {} if bound == "chernoff" else {"tilt": 1e-6}
    counts, predicted = expected_counts(row | {"bound": bound})
    exact = mp_model.rate({name: predicted[name].item() for name in pm.pure.Link._fields} | row, bound)
    declared = {
        name: row[name] for name in row.keys() - {"distance_a_km", "distance_b_km", "alice_share", "mu", "nu", "groups"}
    }
    declared |= {"mu_a": 0.035, "mu_b": 0.065, "nu_a": 0.0105, "nu_b": 0.0195} | (
        {"slack": float(exact["slack"])} if bound == "discrete" else {}
    )
    result = pm.analyze(counts, groups=[0], bound=bound, **declared)
    assert exact["key_rate"] > 0 and (result.family_size, result.warnings[1:]) == (1, [])
    np.testing.assert_allclose(
        result.key_bits + result.finishing_bits, 1e16 * float(exact["key_rate"]), rtol=1e-8, atol=0
    )


@pytest.mark.parametrize("bound", ["chernoff", "joint", "discrete"])
def test_m1_stays_below_the_true_count_where_the_pulses_are_off_by_the_declared_error(bound):
    random, error, eta, overstated = np.random.default_rng(0), 0.01, 0.2e-3, 0
    for seed, (signal, weak, vacuum) in enumerate([*itertools.product((1 - error, 1 + error), repeat=3)] * 3):
        leak_db = 25 - 10 * math.log10(vacuum / signal)
        counts = pm.simulate(
            mu=0.08 * signal, nu=0.0275 * weak, extinction_db=leak_db, seed=seed, **RUN | {"rounds": 1e14}
        )
        # A click is a single photon's with the probability μe^(−μ)·Y₁/Q.
        single = 0.08 * signal * math.exp(-0.08 * signal) * (eta + 2e-8) / (2e-8 - math.expm1(-eta * 0.08 * signal))
        truth = random.binomial(counts["clicks"][1], single)
        options = {"groups": [0], "bound": bound, "extinction_db": 25}
        assert 0.9 * truth < analyze(counts, intensity_error=error, **options).single_photon_clicks < truth
        overstated += analyze(counts, intensity_error=0, **options).single_photon_clicks > truth
    assert overstated >= 3


def test_senders_whose_ratios_differ_pay_for_it():
    equal = analyze(mu_a=0.01, mu_b=0.07, nu_a=0.0034375, nu_b=0.0240625)
    unequal = analyze(mu_a=0.01, mu_b=0.07, nu_a=0.0035, nu_b=0.024)
    assert equal.key_bits == analyze().key_bits > 1.2 * unequal.key_bits > 0
    assert "Alice mu = 0.01 and nu = 0.0035; Bob mu = 0.07" in text(unequal)


def test_the_report_prices_an_uncertainty_that_was_not_given():
    result, uncertain = analyze(), analyze(intensity_error=0.01)
    assert (result.key_bits_at_1_percent, uncertain.key_bits_at_1_percent) == (uncertain.key_bits, None)
    assert f"taken as exact. An intensity_error of 1% would leave {uncertain.key_bits:,} bits" in text(result)
    assert "No uncertainty" not in text(uncertain) + text(analyze(intensity_error=0))
    assert "too close" in analyze(intensity_error=0.49).reason


@pytest.mark.slow
def test_with_few_slices_only_discrete_makes_a_claim():
    link = {"distance_km": 0, "detector_efficiency": 0.4, "phase_slices": 4, "rounds": 1e14}
    counts = pm.simulate(bound="discrete", seed=1, **link)
    arguments = counts.attrs["analyze"]
    result = pm.analyze(counts, **arguments)
    assert result.certified and result.chosen == [] and "coherent ones included" in text(result)
    assert "not peer reviewed" in text(result) and str(result).split("\n\n")[-1].startswith("Claimed")
    with pytest.warns(pm.ModelWarning, match="The bound discrete holds"):
        other = pm.analyze(counts, **arguments | {"bound": "joint", "slack": None})
    assert other.key_bits > 0 and not other.certified and "Claimed" not in text(other)
    assert str(other).split("\n\n")[-1].startswith("Nothing is claimed")
    chosen = pm.analyze(counts, **arguments | {"slack": None})
    slacks = {min(0.8 * math.sqrt(arguments["mu"] ** 4 / 120 / 10 ** (-i / 2)), 0.25) for i in range(15)}
    assert (chosen.chosen, chosen.family_size) == (["slack"], len(slacks)) and 1 < len(slacks) < 15
    assert min(abs(chosen.slack / slack - 1) for slack in slacks) < 1e-12


def test_secrecy_stands_for_epsilon_and_probabilities_for_the_recorded_shares():
    assert analyze(secrecy=1e-10).key_bits == analyze(epsilon=5e-21).key_bits < analyze().key_bits
    assert analyze(p_signal=0.77, p_weak=0.18, rounds=1e12).key_bits == pytest.approx(520_559, rel=2e-3, abs=0)
    with pytest.warns(pm.ModelWarning, match="do not fit the probabilities"):
        assert analyze(p_signal=0.772, p_weak=0.178).key_bits <= analyze().key_bits


def test_leaked_bits_replace_the_estimate_unless_they_pass_shannons_limit():
    estimated = analyze()
    private = 3_562_562 * (1 - float(mp_model.h(mp_model.mp.mpf(estimated.phase_error))))
    assert analyze(leaked_bits=1_200_000).key_bits == math.floor(private - 1_200_000) - 66
    assert "Shannon limit" in analyze(leaked_bits=1_000_000).reason


def test_disclosed_clicks_give_no_key_and_leave_their_phase_errors_to_the_rest(tmp_path):
    table = pd.read_csv(EXAMPLE, comment="#")
    table = table.assign(disclosed=(table["clicks"] // 10).where(table["errors"].notna()), errors=table["errors"] // 10)
    table.to_csv(tmp_path / "run.csv", index=False)
    with pytest.warns(pm.ModelWarning, match="sample is too small"):
        result, again = analyze(tmp_path / "run.csv"), analyze(table)
    rows = table[table["group"].isin(map(str, KEPT))]
    rest = rows["clicks"] - rows["disclosed"]
    phase_error = (rows["clicks"].sum() - analyze().single_photon_clicks) / rest.sum()
    entropies = [
        float(mp_model.h(mp_model.mp.mpf(rate))) for rate in (phase_error, *(rows["errors"] / rows["disclosed"]))
    ]
    assert result == again
    assert result.key_bits == math.floor(sum(rest * (1 - entropies[0] - 1.1 * np.array(entropies[1:])))) - 66 > 0
    for column, cell, message in (("disclosed", 2e6, "more than clicks"), ("errors", 2e5, "clicks disclosed")):
        with pytest.raises(ValueError, match=message):
            analyze(table.assign(**{column: table[column].mask(table["group"] == "0", cell)}))


@pytest.mark.slow
def test_a_simulated_run_has_the_leak_and_the_compensated_phase_and_prints_its_command(command):
    flags = "--distance-a-km 140 --distance-b-km 160 --rounds 1e15 --bound discrete --phase-slices 8 --extinction-db 20"
    flags += " --intensity-error 1% --phase-reference compensated"
    printed = command(f"simulate {flags} --seed 1 -o run.csv")[1]
    result = json.loads(command(printed.removeprefix("pmqkd ") + " --json")[1])
    assert command(f"optimize {flags} -o best.nc")[0] == 0
    best = pm.load("best.nc")
    assert result["certified"] and result["mu_a"] < result["mu_b"] and result["extinction_db"] == 20
    np.testing.assert_allclose(
        [result["key_rate"], result["slack"]], [best["key_rate"], best["slack"]], rtol=0.02, atol=0
    )


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"mu_a": 0.04, "mu": 0.08}, "not both"),
        ({"mu_a": 0.04, "mu_b": 0.04, "nu_a": 0.01}, "nu_b is needed"),
        ({"mu_a": 0.04, "mu_b": 0.04, "nu_a": 0.05, "nu_b": 0.01}, "nu_a = 0.05 .* below mu_a"),
        ({"slack": 0.1}, "belongs to the bound discrete"),
        ({"slack": 0.3, "bound": "discrete"}, r"\(0, 0.25\]"),
        ({"secrecy": 1e-10, "epsilon": 1e-10}, "means epsilon = 5e-21"),
        ({"leaked_bits": 1e6, "groups": None}, "needs groups"),
        ({"p_signal": 0.77}, "two or all"),
        ({"intensity_error": 1}, "1%"),
    ],
)
def test_bad_declarations_are_refused(options, message):
    with pytest.raises(ValueError, match=message):
        analyze(**options)
