"""`simulate`, and the closed loop of optimize, simulate and analyze. `pytest -s` prints its figures."""

import numpy as np
import pandas as pd
import pytest

import pmqkd_jax as pm

LINK = {"distance_km": 300, "rounds": 1e12}
SETTINGS = {"mu": 0.08, "nu": 0.0275, "p_signal": 0.77, "p_weak": 0.18, "groups": 3}


def run(**changes):
    return pm.simulate(**(LINK | SETTINGS | {"seed": 1} | changes))


def as_declared(counts):
    return pm.analyze(counts, **counts.attrs["analyze"])


@pytest.mark.parametrize("bound", ["chernoff", "joint"])
@pytest.mark.slow
def test_the_closed_loop_gives_a_little_more_than_the_predicted_key(bound):
    best = pm.optimize(**LINK, bound=bound)
    names = ["mu", "nu", "p_signal", "p_weak", "p_vacuum", "groups", "tilt"]
    settings = {name: float(best[name]) for name in names}
    runs = (pm.simulate(**LINK, **settings, bound=bound, seed=seed) for seed in range(400))
    ratios = np.array([as_declared(counts).key_rate for counts in runs]) / float(best["key_rate"])

    # Real interference has 2·e_Δ·e_d fewer errors than the paper in groups 1 and 7, and less to correct.
    def h(p):
        return -p * np.log2(p) - (1 - p) * np.log2(1 - p)

    mismatch = np.sin(np.pi / 16) ** 2
    error = float(best["qber"]) + mismatch
    saved = 2 * 1.1 * (h(error) - h(error - 2 * mismatch * 0.03))
    excess = float(saved * best["p_signal"] ** 2 * best["gain"] / 8 / best["key_rate"])
    print(f"\n{bound}: excess {ratios.mean() - 1:.4f}, expected {excess:.4f}, spread {ratios.std(ddof=1):.4f}")
    assert abs(ratios.mean() - 1 - excess) < 3 * ratios.std() / np.sqrt(len(ratios))
    assert ratios.std() == pytest.approx(0.07, rel=0.15, abs=0)


def test_settings_not_given_are_optimised_around_those_given():
    arms = {"distance_a_km": 100, "distance_b_km": 150, "rounds": 1e12, "nu": 0.02}
    counts, best = pm.simulate(**arms, seed=1), pm.optimize(**arms)
    for name in ("mu", "nu", "p_signal", "p_weak", "p_vacuum", "groups", "alice_share"):
        assert counts.attrs[name] == float(best[name])
    assert as_declared(counts).key_bits > 0


def test_a_seed_fixes_the_counts_and_a_fresh_one_is_recorded():
    pd.testing.assert_frame_equal(run(), run())
    assert not run().equals(run(seed=2))
    fresh = run(seed=None)
    pd.testing.assert_frame_equal(fresh, run(seed=fresh.attrs["seed"]))


def test_the_largest_run_is_exact_through_a_file(tmp_path):
    runs = (run(distance_km=0, rounds=10**16, p_signal=0.98, p_weak=0.01, seed=seed) for seed in range(30))
    counts = next(counts for counts in runs if counts["sent"][0] % 2)  # odd, as no float64 of this size is
    sent = counts["sent"].tolist()
    assert sent[0] == sum(sent[1:9]) > 2**53
    counts.to_csv(tmp_path / "counts.csv", index=False)
    assert (tmp_path / "counts.csv").read_text().splitlines()[1].startswith(f"signal,all,{sent[0]},")
    assert pm.analyze(tmp_path / "counts.csv", **counts.attrs["analyze"]) == as_declared(counts)


def test_a_drift_moves_the_best_group_and_post_compensation_moves_it_back():
    drifted, mended = run(drift_deg=45, rounds=1e14), run(drift_deg=45, rounds=1e14, post_compensate=True)
    assert drifted.attrs["analyze"]["groups"] == pm.analyze(drifted, mu=0.08, nu=0.0275).groups == [1, 2, 3]
    assert mended.attrs["analyze"]["groups"] == [0, 1, 7]
    assert pm.analyze(drifted, mu=0.08, nu=0.0275, groups=[0, 1, 7]).key_bits == 0
    assert as_declared(mended).key_bits == pytest.approx(as_declared(run(rounds=1e14)).key_bits, rel=0.03, abs=0)


def test_a_drift_through_every_phase_leaves_key_only_with_post_compensation():
    turning = np.arange(0, 360, 0.5)
    assert as_declared(run(drift_deg=turning)).key_bits == 0
    assert 0 < as_declared(run(drift_deg=turning, post_compensate=True)).key_bits < as_declared(run()).key_bits


def test_the_declared_tilt_is_admissible_for_the_rounds_drawn():
    # Without dark counts the best tilt lies at the edge, which moves with the number of vacuum rounds.
    for seed in range(6):
        counts = pm.simulate(**LINK, dark_count=0, bound="joint", seed=seed)
        assert as_declared(counts).key_bits > 0


def test_a_link_without_key_is_simulated_only_at_given_settings():
    with pytest.raises(ValueError, match=r"no key.*mu, nu, p_signal"):
        pm.simulate(distance_km=600, rounds=1e12)
    assert as_declared(run(distance_km=600, groups=None)).status == "no_key"


@pytest.mark.parametrize("bound", ["chernoff", "joint"])
def test_a_run_of_one_round_has_no_key(bound):
    assert "rounds were sent" in pm.analyze(run(rounds=1), mu=0.08, nu=0.0275, bound=bound).reason


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"rounds": None}, "rounds is needed"),
        ({"rounds": 10**16 + 1}, "from 1 to 1e"),
        ({"rounds": 10.5}, "whole number"),
        ({"distance_km": [100, 200]}, "one value"),
        ({"distance_km": None}, "distance_km"),
        ({"distance_a_km": 10}, "distance_b_km"),
        ({"dark_counts": 1e-8}, "did you mean 'dark_count'"),
        ({"nu": 0.1}, "not below mu"),
        ({"p_vacuum": 0.2}, "add up to 1"),
        ({"p_weak": 0.3}, "add up to 1"),
        ({"groups": 9}, r"in \[1, 8\]"),
        ({"bound": "gaussian"}, "certifies no key"),
        ({"seed": -1}, "seed = -1"),
        ({"seed": 1.5}, "seed = 1.5"),
        ({"drift_deg": np.inf}, "finite"),
        ({"drift_deg": []}, "from 1 to"),
        ({"post_compensate": "no"}, "True or False"),
    ],
)
def test_bad_input_is_refused(changes, message):
    with pytest.raises(ValueError, match=message):
        run(**changes)
