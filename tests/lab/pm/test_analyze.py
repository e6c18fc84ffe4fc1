"""`analyze` against an mpmath version of its formulas, and the care it takes over security."""

import bisect
import dataclasses
import json
import math
from pathlib import Path

import mpmath
import numpy as np
import pandas as pd
import pytest

import pmqkd_jax as pm
from pmqkd_jax.protocols.pm import candidates

INTENSITIES = {"mu": 0.0797, "nu": 0.0275}
TOTALS = {
    "signal": (599_400_000_000, 9_562_000),
    "weak": (30_300_000_000, 167_400),
    "vacuum": (2_670_000_000, 53),
}
GROUPS = {0: (1_195_000, 36_600), 1: (1_196_000, 82_100), 7: (1_194_000, 81_900)}
ALL_GROUPS = GROUPS | {
    2: (1_195_500, 201_000),
    3: (1_195_500, 383_000),
    4: (1_195_000, 597_000),
    5: (1_195_500, 384_000),
    6: (1_195_500, 200_000),
}


def table(groups=GROUPS, scale=1, **totals):
    rows = [(name, "all", n * scale, m * scale, None) for name, (n, m) in (TOTALS | totals).items()]
    rows += [("signal", j, None, m * scale, e if e is None else e * scale) for j, (m, e) in groups.items()]
    return pd.DataFrame(rows, columns=["setting", "group", "sent", "clicks", "errors"], dtype=object)


def analyze(counts=None, **options):
    return pm.analyze(table() if counts is None else counts, **(INTENSITIES | options))


@mpmath.workdps(50)
def reference(kept, *, groups=GROUPS, scale=1, tilt=None, epsilon=1.7e-10, shared_by=1, slices=16, f=1.1):
    """Key bits before the floor, m₁ and the phase error, written from the formulas."""
    mp, exp, log = mpmath.mpf, mpmath.exp, mpmath.log
    mu, nu, each = mp(INTENSITIES["mu"]), mp(INTENSITIES["nu"]), mp(epsilon) / shared_by
    (n_s, m_s), (n_w, m_w), (n_v, m_v) = ((mp(n * scale), mp(m * scale)) for n, m in TOTALS.values())
    share, r = mp(2 * len(kept)) / slices, nu / mu
    if tilt is None:
        b = log(4 / each)

        def root(x, branch):
            return -x * mpmath.lambertw(-exp(-1 - b / x), branch).real

        bracket = root(m_w, 0) / n_w * exp(nu) - root(m_s, -1) / n_s * exp(mu) * r**2
        bracket -= (1 - r**2) * root(m_v, -1) / n_v
        m = mu / (mu * nu - nu**2) * bracket * n_s * mu * exp(-mu) * share
        single = m - (b + mpmath.sqrt(b**2 + 8 * b * m)) / 2
    else:
        g = share * mu * (1 - exp(-mp(tilt)))
        w = n_s * exp(-mu) * g / (nu - r**2 * mu + r**2 * g)
        total = m_s * log(1 - w * r**2 * exp(mu) / n_s) + m_w * log(1 + w * exp(nu) / n_w)
        single = (total + m_v * log(1 - w * (1 - r**2) / n_v) + log(each)) / tilt

    def h(p):
        return 1 if p >= 0.5 else -p * log(p, 2) - (1 - p) * log(1 - p, 2)

    xi = mu ** (slices // 2 + 1) * exp(-mu) / mpmath.sqrt(mpmath.factorial(slices + 1))
    rows = [groups[j] for j in kept]
    phase_error = 1 - single / sum(m * scale for m, _ in rows) + xi * n_s / m_s
    bits = sum(m * scale * (1 - h(phase_error) - f * h(mp(e) / m)) for m, e in rows)
    return (
        int(mpmath.floor(bits) - 2 * mpmath.ceil(log(1 / mp(epsilon), 2))),
        float(single),
        float(phase_error),
    )


def assert_matches(result, expected):
    assert result.key_bits == expected[0]
    np.testing.assert_allclose([result.single_photon_clicks, result.phase_error], expected[1:], 1e-11, atol=0)


@pytest.mark.parametrize("tilt", [None, 4e-4])
@pytest.mark.parametrize("kept", [[0], [1, 7], [0, 1, 7]])
@pytest.mark.parametrize("epsilon", [1.7e-10, 2.0**-20, 0.5])
def test_declared_groups_and_tilt_match_the_formulas(kept, tilt, epsilon):
    result = analyze(groups=kept, tilt=tilt, bound="joint" if tilt else "chernoff", epsilon=epsilon)
    assert_matches(result, reference(kept, tilt=tilt, epsilon=epsilon))
    assert (result.family_size, result.epsilon, result.secrecy) == (1, epsilon, math.sqrt(2 * epsilon))


def test_a_declared_group_that_loses_key_is_charged():
    result = analyze(table(ALL_GROUPS), groups=[0, 1, 2, 7], ec_efficiency=1.16)
    assert result.per_group[2].key_bits < 0
    assert_matches(result, reference([0, 1, 2, 7], groups=ALL_GROUPS, f=1.16))


@pytest.mark.parametrize("tilt", [None, 1e-7])
@pytest.mark.parametrize("scale", [10**4, 10**5 + 3, 10**6 + 7])
def test_rounding_never_lengthens_a_huge_key(scale, tilt):
    groups = {j: (9_562_000 // 8, errors) for j, (_, errors) in GROUPS.items()}  # so many clicks leave chance no room
    result = analyze(table(groups, scale), groups=[0, 1, 7], tilt=tilt, bound="joint" if tilt else "chernoff")
    exact = reference([0, 1, 7], groups=groups, scale=scale, tilt=tilt)[0]
    assert exact * (1 - 1e-11) - 1 <= result.key_bits <= exact


@pytest.mark.parametrize("count", [2, 3, 8, 64])
def test_the_family_holds_each_arc_once(count):
    arcs = [frozenset(np.flatnonzero(row).tolist()) for row in candidates.arcs(count)]
    expected = {frozenset((j + i) % count for i in range(n + 1)) for j in range(count) for n in range(count)}
    assert set(arcs) == expected
    assert len(arcs) == len(expected)


@pytest.mark.parametrize("groups", [GROUPS, ALL_GROUPS, GROUPS | {2: (1_195_500, None)}])
def test_choosing_groups_costs_the_whole_family_whichever_rows_are_listed(groups):
    result = analyze(table(groups))
    assert (result.groups, result.chosen, result.family_size) == ([0, 1, 7], ["groups"], 57)
    assert_matches(result, reference([0, 1, 7], shared_by=57))


@pytest.mark.parametrize("shift", [2, 5])
def test_the_chosen_groups_follow_a_drift(shift):
    result = analyze(table({(j + shift) % 8: row for j, row in ALL_GROUPS.items()}))
    assert result.groups == [shift - 1, shift, shift + 1]
    assert result.key_bits == reference([0, 1, 7], shared_by=57)[0]


@pytest.mark.parametrize(("groups", "size"), [([0, 1, 7], 64), (None, 57 * 64)])
def test_choosing_the_tilt_is_paid_for_and_comes_close_to_the_best(groups, size):
    result = analyze(bound="joint", groups=groups)
    assert result.family_size == size
    assert_matches(result, reference([0, 1, 7], tilt=result.tilt, shared_by=size))
    finest = max(reference([0, 1, 7], tilt=t, shared_by=size)[0] for t in np.geomspace(1e-4, 1e-3, 40))
    assert result.key_bits > 0.99 * finest


def test_the_tilts_tried_do_not_depend_on_the_clicks():
    tilts = {
        analyze(table(weak=(TOTALS["weak"][0], clicks)), bound="joint", groups=[0]).tilt
        for clicks in range(166_000, 168_000, 200)
    }
    assert len(tilts) == 1


NO_SIGNAL = table({0: (0, 0)}, signal=(10**9, 0), weak=(10**9, 0))
NO_KEY = {
    "prove no single-photon clicks": (table(weak=(30_300_000_000, 500)), {}),
    "phase error may be as high as": (table(weak=(30_300_000_000, 110_000)), {}),
    "correcting the 25.1% of bit errors in group 0": (table({0: (1_195_000, 300_000)}), {}),
    "no vacuum rounds were sent": (table(vacuum=(0, 0)), {}),
    "no signal clicks": (NO_SIGNAL, {}),
    "contradict the model": (table(), {"nu": 0.01}),
}


@pytest.mark.parametrize("bound", ["chernoff", "joint"])
@pytest.mark.parametrize("reason", NO_KEY)
def test_no_key_is_a_result_with_its_reason(reason, bound):
    counts, options = NO_KEY[reason]
    result = analyze(counts, bound=bound, **options)
    assert (result.status, result.key_bits, result.key_rate) == ("no_key", 0, 0.0)
    assert reason in result.reason
    assert str(result).startswith("No key")
    assert json.loads(json.dumps(result.to_dict(), allow_nan=False))["reason"] == result.reason


def test_a_key_shorter_than_its_finishing_cost_is_no_key():
    def is_short(errors):
        return reference([0], groups={0: (1_195_000, errors)})[0] < -20

    errors = bisect.bisect(range(600_000), False, key=is_short)
    assert "finishing cost of 66 bits" in analyze(table({0: (1_195_000, errors)}), groups=[0]).reason


def test_an_inadmissible_tilt_gives_no_key_and_the_limit():
    result = analyze(bound="joint", groups=[0, 1, 7], tilt=0.5)
    limit = float(result.reason.split()[-1])
    assert result.key_bits == 0
    assert analyze(bound="joint", groups=[0, 1, 7], tilt=0.99 * limit).key_bits > 0
    assert "admissible" in analyze(bound="joint", groups=[0, 1, 7], tilt=1.01 * limit).reason


def test_the_search_does_not_profit_from_a_group_whose_clicks_are_missing():
    # An arc through the empty group would be credited with its single photons, and show no phase error.
    groups = ALL_GROUPS | {2: (0, 0), 4: (2_390_500, 1_195_000)}
    result = analyze(table(groups))
    assert (result.key_bits, result.groups) == (0, [2])
    assert "clicks are missing: group 2" in result.reason


def test_rounds_set_the_rate_alone():
    default, given = analyze(), analyze(rounds=2e12, clock_hz=1e9)
    rounds = sum(math.sqrt(sent) for sent, _ in TOTALS.values()) ** 2
    assert default.key_rate == pytest.approx(default.key_bits / rounds, rel=1e-15, abs=0)
    assert (given.key_rate, given.bits_per_second) == (default.key_bits / 2e12, given.key_rate * 1e9)


def test_few_slices_add_to_the_phase_error_and_warn():
    groups = {0: (2_390_000, 73_000)}
    with pytest.warns(pm.ModelWarning, match="discreteness = 0.00031"):
        result = analyze(table(groups), groups=[0], phase_slices=8)
    assert_matches(result, reference([0], groups=groups, slices=8))


def test_the_result_is_frozen_and_reads_like_a_mapping_and_a_report():
    result = analyze(table(ALL_GROUPS), bound="joint")
    assert result["key_bits"] == dict(result)["key_bits"] == result.to_dict()["key_bits"] == result.key_bits
    with pytest.raises(KeyError):
        result["to_dict"]
    with pytest.raises(dataclasses.FrozenInstanceError):
        result.key_bits = 1
    text = " ".join(str(result).split())
    for part in (
        f"{result.key_bits:,} bits",
        "36,600 3.06%",
        "not kept",
        "not peer reviewed",
        "3,648 candidates",
    ):
        assert part in text


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"bound": "gaussian"}, "certifies no key"),
        ({"tilt": 1e-3}, "belongs to the bound joint"),
        ({"nu": 0.08}, "below mu"),
        ({"mu": 1.5}, r"\(0, 1\]"),
        ({"mu": [0.07, 0.08]}, "one value"),
        ({"mu": math.nan}, "mu = nan"),
        ({"epsilon": 0}, "epsilon = 0"),
        ({"rounds": 6e11}, "at least the 632370000000 rounds sent"),
        ({"rounds": math.inf}, "finite"),
        ({"groups": 3}, "not their number"),
        ({"groups": []}, "from 1 to 64 values"),
        ({"groups": [0, 0]}, "twice"),
        ({"groups": [0, 8]}, "8 is not a group"),
        ({"groups": [0.5]}, "0.5 is not a group"),
        ({"groups": [0, 2]}, "2 cannot be kept"),
    ],
)
def test_bad_arguments_are_refused(options, message):
    with pytest.raises(ValueError, match=message):
        analyze(**options)


@pytest.mark.parametrize("slices", [4, 14])
def test_too_few_slices_are_refused_where_they_would_overstate_the_key(slices):
    with pytest.raises(ValueError, match="fits phase_slices = 16"):
        analyze(table({0: GROUPS[0], 1: GROUPS[1]}), phase_slices=slices)


def test_too_many_slices_are_refused_if_the_rows_are_complete_and_else_warned_of():
    with pytest.raises(ValueError, match="fits phase_slices = 16"):
        analyze(table(ALL_GROUPS), phase_slices=32)
    with pytest.warns(pm.ModelWarning, match="fits phase_slices = 16"):
        assert analyze(phase_slices=18).key_bits < analyze().key_bits


def test_rounds_far_below_what_the_counts_imply_bring_a_warning():
    counts = Path(__file__).parents[3] / "docs" / "examples" / "counts.csv"
    with pytest.warns(pm.ModelWarning, match="well below the 1e\\+12"):
        pm.analyze(counts, mu=0.08, nu=0.0275, groups=[0, 1, 7], rounds=6.4e11)
