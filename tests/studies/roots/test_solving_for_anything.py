"""Every answer of `solve` and `limits` is checked by optimising on both sides of it."""

import numpy as np
import pytest

import pmqkd_jax as pm

LINK = {"distance_km": 250, "clock_hz": 1e9, "rounds": 1e12}
ARM = {"distance_km": None, "distance_a_km": 100}
MET_BY = {"bit/s": "bits_per_second", "bit": "key_bits", "": "key_rate"}


@pytest.mark.parametrize(
    ("name", "target", "unit", "link", "worse"),
    [
        ("duration_s", 1e6, "bit", {"rounds": None}, -1),
        ("rounds", 1e6, "bit", {"rounds": None}, -1),
        ("loss_db", 0.32, "bit/s", {"distance_km": None}, 1),
        ("loss_db", 0, "", {"distance_km": None}, 1),
        ("attenuation_db_per_km", 1e-7, "", {}, 1),
        ("distance_b_km", 1e-6, "", ARM, 1),
        ("loss_b_db", 0, "", ARM, 1),
        ("dark_count_hz", 1000, "bit/s", {}, 1),
        ("gate_ns", 1000, "bit/s", {"dark_count": "5kHz"}, 1),
        ("clock_hz", 100, "bit/s", {"clock_hz": None, "rounds": None, "duration_s": 1e3, "dark_count": "10Hz"}, -1),
        ("ec_efficiency", 1e-6, "", {}, 1),
        ("epsilon", 2e-6, "", {}, -1),
        ("secrecy", 2e-6, "", {}, -1),
    ],
)
def test_the_target_is_met_at_the_value_and_missed_just_past_it(name, target, unit, link, worse):
    found = pm.solve(name, target=f"{target}{unit}", **LINK | link)
    assert found["status"] == "ok"
    around = pm.optimize(**LINK | link | {name: found[name].item() * np.array([1, 1 + 1e-5 * worse])})
    met, missed = (around["key_rate"] * around["rounds"] if unit == "bit" else around[MET_BY[unit]]).values
    assert met >= target * (1 - 1e-12) and met > 0 and (missed < target or missed == 0)


def test_a_target_in_fibre_plob_is_met_later_than_one_in_plob():
    link = {"detector_efficiency": 0.9, "misalignment": 0.01}
    near, far = (pm.solve("distance_km", target=bound, **link) for bound in ("plob", "plob_fibre"))
    assert near["distance_km"] < far["distance_km"]
    np.testing.assert_allclose([far["key_rate"], far["target"]], far["plob_fibre"].item(), rtol=1e-7, atol=0)


def test_limits_in_db_and_with_one_arm_fixed(command):
    plain, with_losses = (
        pm.limits(attenuation_db_per_km=[0.16, 0]),
        pm.limits(attenuation_db_per_km=[0.16, 0], in_db=True),
    )
    assert list(plain.data_vars) == ["reach_km", "plob_from_km", "plob_to_km", "status"]
    for name in ("reach", "plob_from", "plob_to"):
        np.testing.assert_allclose(with_losses[f"{name}_db"], 0.16 * plain[f"{name}_km"][0].item(), rtol=3e-6, atol=0)
    assert "reach_db" in command("limits")[1]
    found = pm.limits(loss_a_db=[10, 30], rounds=1e12)
    np.testing.assert_allclose(found["reach_db"], found["loss_a_db"] + 0.2 * found["reach_b_km"], rtol=1e-12, atol=0)
    for factor, status in ((1, "ok"), (1 + 1e-5, "no_key")):
        assert (pm.optimize(distance_b_km=factor * found["reach_b_km"], rounds=1e12)["status"] == status).all()


@pytest.mark.slow
def test_an_arm_that_is_too_short_for_a_pinned_share_does_not_hide_the_reach():
    link = {"distance_a_km": 150, "alice_share": 0.5}
    reach = pm.limits(**link)["reach_b_km"].item()
    statuses = pm.optimize(**link, distance_b_km=[0, reach, reach * (1 + 1e-5)])["status"].values.tolist()
    assert statuses == ["no_key", "ok", "no_key"]
    assert pm.solve("distance_b_km", target=0, **link)["distance_b_km"] == pytest.approx(reach, rel=2e-6, abs=0)


@pytest.mark.parametrize(
    ("name", "arguments", "message"),
    [
        ("rounds", {"duration_s": 10, "rounds": None}, "duration_s cannot be given: it would settle rounds"),
        ("distance_km", {"distance_km": None, "loss_db": 3}, "loss_db cannot be given"),
        ("gate_ns", {}, "changes nothing without dark_count_hz"),
        ("attenuation_db_per_km", {"loss_db": 50}, "changes nothing where the loss is given"),
        ("phase_slices", {}, "is a whole number"),
        ("distance_b_km", ARM | {"protocol": "mdi", "rounds": None}, "mdi needs equal arms"),
        ("misalignment", {"target": "1bit/s", "clock_hz": None}, "needs clock_hz"),
        ("misalignment", {"target": "1Mbit", "rounds": None}, "needs finite rounds"),
    ],
)
def test_what_cannot_be_sought_is_refused(name, arguments, message):
    with pytest.raises(ValueError, match=message):
        pm.solve(name, **LINK | {"target": 1e-7} | arguments)
