"""`best` over a labelled dimension or a text column, against the maximum of the whole grid."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import pmqkd_jax as pm
from tests.support.made_up_results import ALL

FIBRE = xr.DataArray(
    [[10.0, 120, 70], [20, 110, 75], [170, 15, 80], [900, 950, 990]],
    coords={"node": list("ABCD"), "site": ["west", "east", "mid"]},
)
ARMS = {"distance_a_km": FIBRE.rename(node="alice"), "distance_b_km": FIBRE.rename(node="bob")}


def same(first, second):
    np.testing.assert_allclose(first, second, rtol=1e-9, atol=0)


def rows(pairs=("AB", "AC", "BC")):
    cells = [(a, b, site) for site in FIBRE["site"].values.tolist() for a, b in pairs]
    table = dict(zip(("alice", "bob", "site"), map(list, zip(*cells, strict=True)), strict=True))
    for name, nodes in zip(ARMS, (table["alice"], table["bob"]), strict=True):
        table[name] = [FIBRE.loc[node, site].item() for node, site in zip(nodes, table["site"], strict=True)]
    return table


def rates(table):
    """By site and pair."""
    return pm.optimize(points=table)["key_rate"].values.reshape(3, -1)


@pytest.mark.parametrize("ending", ALL)
def test_each_pair_gets_its_best_site_and_every_format_keeps_it(tmp_path, ending):
    every, best = pm.optimize(**ARMS), pm.optimize(**ARMS, best="site")
    same(best["key_rate"], every["key_rate"].max("site"))
    np.testing.assert_array_equal(best["site"], every["key_rate"].idxmax("site").where(best["key_rate"] > 0, ""))
    assert best["site"].loc["A", "B"] == "west" and best["site"].loc["A", "D"] == ""
    assert best["distance_b_km"].loc["C", "C"] == 15
    pm.save(best, tmp_path / f"best{ending}")
    stored = pm.load(tmp_path / f"best{ending}")
    xr.testing.assert_equal(stored, best)
    assert stored.attrs["best"] == "site"
    # A pair without key must not get another pair's arms.
    same(pm.optimize(points=tmp_path / f"best{ending}")["key_rate"], best["key_rate"].values.ravel())


@pytest.mark.parametrize(
    ("labels", "name", "winner"),
    [
        ({"hub": [7, 8, 9]}, "hub", 8),
        ({}, "hub", 1),
        ({"name": ("hub", ["x", "y", "z"])}, "name", "y"),
        ({"hub": np.array(["2030-01-01", "2030-01-02", "2030-01-03"], "M8[s]")}, "hub", "2030-01-02T00:00:00"),
    ],
)
def test_any_kind_of_label_is_reported(tmp_path, labels, name, winner):
    best = pm.optimize(distance_km=xr.DataArray([200, 100, 300], labels, "hub"), misalignment=[0.01, 0.02], best="hub")
    for ending in ALL:
        pm.save(best, tmp_path / f"best{ending}")
        stored = pm.load(tmp_path / f"best{ending}")
        assert (stored.attrs["best"], stored[name].values.tolist()) == (name, [winner] * 2)
        assert stored["distance_km"].values.tolist() == [100, 100]
        same(pm.optimize(points=tmp_path / f"best{ending}")["key_rate"], best["key_rate"])


def test_a_text_column_is_chosen_for_each_link_of_a_file(command):
    table = rows() | {"note": ["", "aerial", *[""] * 7], "name": list("abcdefghi")}
    Path("network.csv").write_text(
        "\n".join(",".join(map(str, row)) for row in (table, *zip(*table.values(), strict=True)))
    )
    Path("study.toml").write_text('best = "site"')
    assert command("optimize --points network.csv --config study.toml -o best.csv")[0] == 0
    best, every = pm.load("best.csv"), rates(table)
    same(best["key_rate"], every.max(axis=0))
    assert best["site"].values.tolist() == FIBRE["site"].values[every.argmax(axis=0)].tolist()
    assert (best["alice"].values.tolist(), best["bob"].values.tolist()) == (list("AAB"), list("BCC"))
    assert best["name"].values.tolist() == np.reshape(table["name"], (3, 3))[every.argmax(axis=0), range(3)].tolist()


@pytest.mark.parametrize("best", ["site", "point"])
def test_rows_that_are_all_candidates(best):
    found = pm.optimize(points={"site": ["x", "y"], "distance_km": [200, 100]}, best=best)
    assert (found["site"].item(), found["distance_km"].item(), found.attrs["best"]) == ("y", 100, "site")


@pytest.mark.parametrize("pairs", [("AB", "AC", "BC"), ("AB", "AC", "AD")])
def test_an_objective_picks_one_site_for_all_pairs_which_keep_their_own_settings(pairs):
    every = rates(rows(pairs))
    reached = every[:, every.any(axis=0)]
    values = {"worst": reached.min(1), "mean": every.mean(1), "relative": (reached / reached.max(0)).min(1)}
    assert values["worst"].argmax() != values["mean"].argmax()
    for objective, value in values.items():
        found = pm.optimize(points=rows(pairs), best="site", objective=objective)
        assert found["site"].values.tolist() == [FIBRE["site"].values[value.argmax()]] * 3
        same(found["key_rate"], every[value.argmax()])
        same(found["own_key_rate"], every.max(axis=0))


def test_links_may_share_their_settings_as_well_as_the_site():
    link = {"distance_km": FIBRE[:3], "shared": "node"}
    every, best = pm.optimize(**link)["key_rate"], pm.optimize(**link, best="site")
    assert best["site"].values.tolist() == ["mid"] * 3 and every.min("node").idxmax() == "mid"
    np.testing.assert_allclose(best["key_rate"].min(), every.min("node").max(), rtol=1e-6, atol=0)


def test_the_other_studies_and_a_sweep(tmp_path):
    settings = {"mu": 0.05, "groups": 3, "alice_share": 0.5}
    same(
        pm.evaluate(**ARMS, **settings, best="site")["key_rate"],
        pm.evaluate(**ARMS, **settings)["key_rate"].max("site"),
    )
    spare = {"parameter": "extra_loss_db", "target": 1e-7, "points": rows()}
    every = pm.solve(**spare)["extra_loss_db"].values.reshape(3, 3)
    np.testing.assert_allclose(pm.solve(**spare, best="site")["extra_loss_db"], every.max(axis=0), rtol=1e-7, atol=0)
    worst = pm.solve(**spare, best="site", objective="worst")
    np.testing.assert_allclose(worst["extra_loss_db"], every.min(axis=1).max(), rtol=1e-7, atol=0)
    assert worst["site"][0] == FIBRE["site"][every.min(axis=1).argmax()]
    detectors = xr.DataArray([1e-7, 1e-9], coords={"model": ["warm", "cold"]})
    assert pm.limits(dark_count=detectors, best="model")["model"] == "cold"
    calls = [ARMS, {"points": rows(), "misalignment": [0.01, 0.02], "objective": "worst"}]
    for index, link in enumerate(calls):
        for _ in ("begun", "checked and left as it is"):
            pm.sweep(tmp_path / f"{index}.zarr", chunk_points=4, best="site", **link)
        xr.testing.assert_equal(pm.load(tmp_path / f"{index}.zarr"), pm.optimize(best="site", **link))
    renamed = {name: arm.assign_coords(site=["a", "b", "c"]) for name, arm in ARMS.items()}
    with pytest.raises(ValueError, match="the coordinate site is"):
        pm.sweep(tmp_path / "0.zarr", best="site", **renamed)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"points": {name: cells[1:] for name, cells in rows().items()}}, "no row has alice = A, bob = B, site = west"),
        ({"points": {"site": ["x", "x", "y"], "distance_km": [1, 2, 3]}}, "2 rows have site = x"),
        ({"points": {"site": ["x", ""], "distance_km": [1, 2]}}, "empty cell, at point 2"),
        ({"points": {"site": ["x", "y"], "distance_km": [1, 1]}}, "no input changes along site"),
        ({"points": rows(), "best": "place"}, "text column of the points. Known: point, alice, bob, site"),
        ({"points": rows(), "best": "distance_a_km"}, "lies along point; give best = point"),
        ({"points": rows(), "best": "point,site"}, "compares all rows"),
        (
            {"protocol": "mode_pairing", "loss_db": 9, "rounds": 1e12, "phase_slices": FIBRE[0] * 0 + [8, 16, 32]},
            "only sift",
        ),
    ],
)
def test_refusals(arguments, message):
    with pytest.raises(ValueError, match=message):
        pm.optimize(**{"best": "site"} | arguments)


def test_limits_and_solve_refuse_what_has_no_one_meaning():
    with pytest.raises(ValueError, match="not valid for limits: the candidates differ in distance_a_km"):
        pm.limits(distance_a_km=FIBRE, best="site")
    with pytest.raises(ValueError, match="must meet the same target"):
        pm.solve("misalignment", target=FIBRE * 1e-9, distance_km=FIBRE, best="site")


def test_pairs_with_sites_of_their_own_are_not_taken_for_one_link():
    table = {"pair": list("PPQQ"), "site": list("WXYZ"), "distance_km": [10, 20, 30, 40]}
    with pytest.raises(ValueError, match="no row has pair = P, site = Y"):
        pm.optimize(points=table, best="site")


@pytest.mark.parametrize("labels", [["a", "b", "b"], ["a", "b", ""]])
def test_labels_that_do_not_say_which_candidate_won(labels):
    with pytest.raises(ValueError, match="its labels must all differ, and none may be blank"):
        pm.optimize(distance_km=xr.DataArray([90, 50, 20], {"site": labels}), best="site")
    best = pm.optimize(points={"name": labels, "distance_km": [90, 50, 20]}, best="point")
    assert (best["point"], best["name"]) == (2, labels[2])


def test_an_invalid_site_does_not_decide_among_those_that_leave_a_link_without_key():
    distances = xr.DataArray([[10, 200, 50], [2000, 2000, 2000]], {"pair": list("PQ"), "site": list("XYZ")})
    groups = distances.copy(data=[[3, 3, 3], [9, 3, 3]])
    with pytest.warns(UserWarning):
        best = pm.optimize(distance_km=distances, groups=groups, best="site", objective="worst")
    assert best["site"].values.tolist() == ["Z", "Z"]


def test_tables_say_that_one_site_serves_all_links(tmp_path):
    pm.save(pm.optimize(points=rows(), best="site", objective="worst"), tmp_path / "site.tex")
    assert "All links along point get the same site, for the objective worst." in (tmp_path / "site.tex").read_text()


def test_an_objective_that_cannot_apply_says_what_best_does_instead():
    with pytest.warns(UserWarning, match="Each link gets its own best candidate"):
        pm.optimize(
            distance_km=[10, 20], dark_count=xr.DataArray([1e-8, 1e-7], dims="site"), best="site", objective="mean"
        )


def test_a_weight_for_the_candidates_of_one_link_is_not_ignored_in_silence():
    with pytest.warns(UserWarning, match="the column weight is not used"):
        pm.optimize(points={"site": ["X", "Y"], "distance_km": [10, 20], "weight": [1, 9]}, best="site")


@pytest.mark.parametrize("header", ["hub", "central-office"])
def test_the_column_that_best_names_is_not_called_unused(tmp_path, header):
    table = pd.DataFrame(rows()).rename(columns={"site": header})
    table.to_csv(tmp_path / "network.csv", index=False)
    for points in (table, tmp_path / "network.csv"):
        same(pm.optimize(points=points, best=header)["key_rate"], rates(rows()).max(axis=0))
        with pytest.warns(pm.ModelWarning, match="is not used as an input"):
            pm.optimize(points=points)
