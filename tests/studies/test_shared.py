"""One design for several links."""

import numpy as np
import pytest
import xarray as xr
from matplotlib import pyplot

import pmqkd_jax as pm
from experiments import fresh_designs
from experiments.rivals.design_search import objective_of
from pmqkd_jax.engine import designs
from tests.support.own_protocols import WITH_COUNTS

LINE = {"distance_km": "0:400:50"}
CORNERS = {"distance_a_km": [135, 140, 145], "distance_b_km": [185, 190, 195], "misalignment": [0.02, 0.04]}
SETTINGS = ("mu", "nu", "p_signal", "p_weak", "p_vacuum", "groups", "alice_share")
RUN = {"rounds": 1e12}


def value_of(result):
    return objective_of(result.attrs["objective"], *(result[x].values.ravel() for x in ("key_rate", "own_key_rate")))


@pytest.mark.parametrize(
    ("links", "objective", "by_brute_force"),
    [
        (LINE, "mean", 2.419397e-4),
        (LINE, "worst", 5.763464e-9),
        (LINE, "relative", 0.3032874),
        (CORNERS, "mean", 6.597759e-8),
        (CORNERS, "worst", 2.306053e-8),
        (CORNERS, "relative", 0.4706945),
    ],
)
def test_all_links_get_the_settings_that_brute_force_finds(links, objective, by_brute_force):
    found = pm.optimize(**links, **RUN, shared=list(links), objective=objective)
    assert value_of(found) == pytest.approx(by_brute_force, rel=1e-6, abs=0)
    settings = {name: np.unique(found[name]).item() for name in SETTINGS}
    np.testing.assert_allclose(found.key_rate, pm.evaluate(**links, **RUN, **settings).key_rate, rtol=1e-9, atol=0)
    np.testing.assert_allclose(found.own_key_rate, pm.optimize(**links, **RUN).key_rate, rtol=1e-12, atol=0)
    assert (found.status == np.where(found.key_rate > 0, "ok", "no_key")).all()


@pytest.mark.parametrize("objective", ["worst", "mean", "relative"])
@pytest.mark.parametrize(
    "case", ["pm", *(pytest.param(x, marks=pytest.mark.slow) for x in ("pm joint", "efficient_bb84", "sns"))]
)
@pytest.mark.filterwarnings("ignore::pmqkd_jax.ModelWarning")
def test_differential_evolution_finds_no_better_design(case, objective):
    links = fresh_designs.random_sets(5, 0, size=4, **fresh_designs.CASES[case])
    found = fresh_designs.compared(links, objective, generations=70)
    assert found.is_converged.all() and found.shortfall.max() < 1e-6
    assert np.sum((found.ours > 0) & (found.rival > 0.99 * found.ours)) >= 2


def test_other_dimensions_stay_a_batch_in_their_order():
    links = {"misalignment": [0.02, 0.05], "distance_km": [100, 250, 330], "dark_count": [1e-9, 1e-7], **RUN}
    found = pm.optimize(**links, shared="distance_km", objective="relative")
    assert found.key_rate.dims == ("misalignment", "distance_km", "dark_count")
    alone = pm.optimize(
        **links | {"misalignment": 0.05, "dark_count": 1e-9}, shared="distance_km", objective="relative"
    )
    np.testing.assert_allclose(found.key_rate[1, :, 0], alone.key_rate, rtol=1e-6, atol=0)


def test_a_link_beyond_reach_leaves_no_worst_case_and_is_passed_over_by_the_others():
    links = {"distance_km": [200, 250, 600], "shared": "distance_km", **RUN}
    worst = pm.optimize(**links)
    assert (worst.status == "no_key").all() and (worst.key_rate == 0).all() and worst.mu.isnull().all()
    assert (worst.own_key_rate > 0).values.tolist() == [True, True, False]
    for objective in ("mean", "relative"):
        found, without = (pm.optimize(**links | x, objective=objective) for x in ({}, {"distance_km": [200, 250]}))
        assert found.status.values.tolist() == ["ok", "ok", "no_key"] and found.mu[2] == found.mu[0]
        np.testing.assert_allclose(found.key_rate[:2], without.key_rate, rtol=1e-4, atol=0)


def test_links_that_each_have_key_may_have_no_settings_in_common():
    arms = {"loss_a_db": [22, 45], "loss_b_db": [45, 22]}
    found = pm.optimize(points=arms, rounds=1e13, shared="point")
    assert (found.own_key_rate > 0).all() and (found.status == "no_key").all()


def test_a_weight_counts_as_so_many_rows_and_stays_in_the_result(tmp_path):
    (tmp_path / "links.csv").write_text("distance_km,weight\n250,1\n380,3\n0,0\n")
    found = pm.optimize(points=tmp_path / "links.csv", **RUN, shared="point", objective="mean")
    repeated = pm.optimize(points={"distance_km": [250, 380, 380, 380]}, **RUN, shared="point", objective="mean")
    assert (found.key_rate * found.weight).sum().item() == pytest.approx(
        repeated.key_rate.sum().item(), rel=1e-8, abs=0
    )
    for name in ("design.csv", "design.nc"):
        pm.save(found, tmp_path / name)
        again = pm.optimize(points=tmp_path / name, shared="point", objective="mean")
        np.testing.assert_allclose(again.key_rate, found.key_rate, rtol=1e-9, atol=0)
        np.testing.assert_allclose(pm.evaluate(points=tmp_path / name).key_rate, found.key_rate, rtol=1e-9, atol=0)
    with pytest.warns(pm.ModelWarning, match="weight is not used"):
        pm.optimize(points=tmp_path / "links.csv", **RUN, shared="point")


def test_an_invalid_link_spoils_no_other():
    links = {"distance_km": [200, 400, 350], "gate_ns": [0.5, 5, 0.5], "dark_count_hz": [10, 10, 10]}
    design = {"clock_hz": 1e9, "shared": "point", "objective": "relative", **RUN}
    with pytest.warns(pm.ModelWarning, match="invalid at 1 point"):
        found = pm.optimize(points=links, **design)
    others = pm.optimize(points={name: values[::2] for name, values in links.items()}, **design)
    assert found.status.values.tolist() == ["ok", "invalid", "ok"]
    np.testing.assert_allclose(found.key_rate[::2], others.key_rate, rtol=1e-7, atol=0)


def test_runs_of_different_lengths_are_compared_in_bits():
    links = {"distance_km": [100, 330], "duration_s": [1, 1e5]}
    found = pm.optimize(points=links, clock_hz=1e9, shared="point")
    assert found.key_bits[0] < found.key_bits[1] and found.key_rate[0] > found.key_rate[1]
    assert found.key_rate[0] > 0.9 * found.own_key_rate[0]


@pytest.mark.slow
def test_pins_and_intervals_hold_and_best_picks_one_candidate_for_all_links():
    links = {"distance_km": [150, 300, 380], "shared": "distance_km", "objective": "relative", **RUN}
    links |= {"mu": 0.07, "within": {"nu": (0.001, 0.02)}}
    each, best = (pm.optimize(**links, groups=[1, 2, 3], best=name) for name in (None, "groups"))
    own = each.own_key_rate.max("groups")
    np.testing.assert_allclose(best.own_key_rate, own, rtol=1e-12, atol=0)
    assert (best.mu == 0.07).all() and (best.nu <= 0.02).all() and len(np.unique(best.groups)) == 1
    assert value_of(best) >= (each.key_rate / own).min("distance_km").max() * (1 - 1e-8)
    assert value_of(best) == pytest.approx(value_of(pm.optimize(**links)), rel=1e-6, abs=0)


@pytest.mark.slow
def test_the_tilt_and_the_slack_are_shared_too():
    links = {"distance_km": [100, 400], "protocol": "pm_bright", "bound": "discrete", "signal_slices": 4, **RUN}
    found = pm.optimize(**links, shared="distance_km", objective="relative")
    assert (found.status == "ok").all() and found.tilt[0] == found.tilt[1] and found.slack[0] == found.slack[1]
    names = ("mu", "nu", "p_signal", "p_bright", "p_vacuum", "groups", "tilt")
    settings, choices = {name: found[name].values[0] for name in names}, {"protocol": "pm_bright"}
    choices |= {"parameters": {"signal_slices": 4}}
    counts = pm.pure.expected_counts(
        pm.pure.Link.symmetric(np.array([100.0, 400.0])), settings | {"alice_share": 0.5}, **choices
    )
    counts, settings = {name: 1e12 * x for name, x in counts.items()}, settings | {"alice_share": 0.5}
    bits = pm.pure.key_from_counts(counts, settings, **RUN, bound="discrete", slack=found.slack.values[0], **choices)
    np.testing.assert_allclose(1e12 * found.key_rate, bits, rtol=1e-8, atol=0)


@pytest.mark.slow
def test_a_users_protocol_gets_the_top_of_a_scan_of_its_setting():
    links = {"distance_km": [0, 60, 110], "protocol": WITH_COUNTS, "rounds": 1e7}
    scan = pm.evaluate(**links, p_key=np.linspace(0.3, 0.999, 20_001)).key_rate.transpose("p_key", ...).values
    for objective in ("worst", "mean", "relative"):
        found = pm.optimize(**links, shared="distance_km", objective=objective)
        top = objective_of(objective, scan, found.own_key_rate.values).max()
        assert top <= value_of(found) * (1 + 1e-8) <= top * (1 + 1e-4)


@pytest.mark.parametrize(("objective", "reduce"), [("worst", np.min), ("mean", np.mean)])
def test_solve_meets_its_target_with_the_least_or_the_mean_key(objective, reduce):
    links = {"loss_a_db": [30, 32], "loss_b_db": [33, 35], "shared": "loss_a_db,loss_b_db", "objective": objective}
    found = pm.solve("duration_s", target="10kbit,1e30bit", clock_hz=1e9, **links)
    met, unmet = (found.isel(target_bits=index) for index in (0, 1))
    assert (unmet.status == "out_of_reach").all() and unmet.duration_s.isnull().all()
    again = pm.optimize(duration_s=np.unique(met.duration_s).item(), clock_hz=1e9, **links)
    assert reduce(met.key_bits.values) >= 1e4
    assert reduce(again.key_bits.values) == pytest.approx(1e4, rel=1e-6, abs=0)


def test_a_sweep_keeps_designs_whole_and_resumes_only_the_same_design(tmp_path):
    links = {"distance_km": [100, 250, 350], "misalignment": [0.01, 0.02, 0.03, 0.04], **RUN, "shared": "distance_km"}
    store, expected = tmp_path / "designs.zarr", pm.optimize(**links, objective="relative")
    for _ in range(2):
        found = pm.sweep(store, **links, objective="relative", chunk_points=7)
        xr.testing.assert_allclose(
            found[["key_rate", "own_key_rate"]].load(), expected[["key_rate", "own_key_rate"]], rtol=1e-6, atol=0
        )
        assert found.attrs["shared"] == "distance_km"
        (store / "status" / "c.0.1").unlink()
    with pytest.raises(ValueError, match="objective is relative in the store and mean here"):
        pm.sweep(store, **links, objective="mean")


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"shared": "misalignment"}, "must name an input that is given as a list"),
        ({"shared": 3}, "shared must name dimensions"),
        ({"objective": "wrost"}, "worst"),
        ({"mu": [0.1, 0.2], "shared": "mu"}, "one design has only one mu"),
        ({"protocol": "pm,sns", "shared": "protocol"}, "only one protocol"),
        ({"rounds": [1e12, np.inf], "shared": "rounds"}, "finite and infinite rounds"),
        ({"best": "distance_km"}, "both best and shared"),
        ({"distance_km": np.arange(10_001)}, "the limit is 10,000"),
        ({"distance_km": None, "points": {"distance_km": [1, 2], "weight": [1, -1]}}, "weight = -1"),
        *(
            (
                {
                    "distance_km": None,
                    "points": {"loss_db": [1, 2], "weight": x},
                    "shared": "point",
                    "objective": "mean",
                },
                text,
            )
            for x, text in (([0, 0], "0 in every row"), ([1, np.nan], "empty cell"))
        ),
    ],
)
def test_what_cannot_be_shared_is_refused(arguments, message):
    with pytest.raises(ValueError, match=message):
        pm.optimize(**{"distance_km": [100, 200], "shared": "distance_km", **RUN} | arguments)


def test_an_objective_alone_brings_a_warning_and_a_flag_for_one_link_overrides_a_configuration():
    with pytest.warns(pm.ModelWarning, match="objective is not used without shared"):
        pm.optimize(distance_km=100, objective="mean", **RUN)
    config = {"distance_km": [100, 200], "shared": "distance_km", "objective": "mean", **RUN}
    assert "own_key_rate" in pm.optimize(config=config)
    assert "own_key_rate" not in pm.optimize(config=config, distance_km=150)


def test_a_plot_has_the_shared_design_beside_the_own_optima():
    found = pm.optimize(**LINE, **RUN, clock_hz=1e9, duty_cycle=0.5, shared="distance_km", objective="relative")
    lines = {line.get_label(): line.get_ydata() for line in pm.plot(found, y="bits_per_second").lines}
    np.testing.assert_allclose(lines["shared settings"], found.bits_per_second, rtol=1e-12, atol=0)
    np.testing.assert_allclose(lines["own optimum"], 5e8 * found.own_key_rate, rtol=1e-12, atol=0)
    pyplot.close("all")


def test_a_link_at_the_very_edge_of_its_reach_makes_a_sharp_kink_that_the_search_follows():
    reach = pm.limits(**RUN).reach_km.item()
    distances = xr.DataArray([[0, reach - gap] for gap in np.geomspace(1, 1e-3, 13)], dims=("gap", "link"))
    found = pm.optimize(distance_km=distances, **RUN, shared="link", objective="relative")
    ratios = (found.key_rate / found.own_key_rate).values
    assert (found.status == "ok").all() and (np.diff(ratios[:, 0], 2) > 0).all()
    np.testing.assert_allclose(ratios[:, 0], ratios[:, 1], rtol=1e-6, atol=0)


def test_the_most_loss_that_leaves_key_on_all_links_lies_where_two_of_them_conflict():
    links = {"loss_a_db": [20, 24], "loss_b_db": [25, 28], "shared": "loss_a_db,loss_b_db", **RUN}
    found = pm.solve("extra_loss_db", target=0, **links)
    beyond = pm.optimize(extra_loss_db=found.extra_loss_db.values[0, 0] + 1e-5, **links)
    assert (found.status == "ok").all() and (beyond.status == "no_key").all() and (beyond.own_key_rate > 0).all()


def test_the_mean_of_two_clusters_that_conflict_serves_the_one_that_gives_more():
    """The arms of the last link are the other way round, so that no settings serve it and the others."""
    arms = {"loss_a_db": [20, 20.2, 20.4, 20.6, 36.5], "loss_b_db": [40, 40, 40, 40, 18]}
    rows = ({name: values[part] for name, values in arms.items()} for part in (slice(5), slice(4), slice(4, 5)))
    whole, *parts = (
        pm.optimize(points=one, rounds=1e13, shared="point", objective="mean").key_rate.sum() for one in rows
    )
    assert whole.item() == pytest.approx(max(parts).item(), rel=1e-7, abs=0) and min(parts) > 0.3 * max(parts)


@pytest.mark.slow
def test_no_pinned_tilt_beats_a_design_whose_key_hardly_depends_on_its_tilt():
    links = {
        "loss_db": [13.571, 12.770, 2.470, 13.579, 4.064, 12.486],
        "misalignment": [0.03256, 0.04262, 0.01259, 0.01482, 0.04764, 0.04560],
    }
    study = {"protocol": "pm_bright", "bound": "discrete", "signal_slices": 4, "rounds": 1.887e9}
    study |= {"points": links, "shared": "point", "objective": "mean"}
    free = pm.optimize(**study)
    pinned = pm.optimize(**study, tilt=free.tilt.values[0] * np.linspace(0.99, 1.001, 23))
    assert pinned.key_rate.mean("point").max().item() == pytest.approx(free.key_rate.mean().item(), rel=1e-6, abs=0)


@pytest.mark.parametrize("objective", ["mean", "relative"])
def test_designs_are_the_same_when_threads_share_them(objective, monkeypatch):
    links = dict(distance_km="0:480:40", misalignment=[0.01, 0.03, 0.05], rounds=1e12, objective=objective)
    together = pm.optimize(**links, shared="misalignment")
    monkeypatch.setattr(designs, "_DESIGNS_A_THREAD", 1)
    xr.testing.assert_allclose(pm.optimize(**links, shared="misalignment"), together, rtol=1e-9, atol=0)
