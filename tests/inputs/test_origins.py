"""Each value keeps its origin, and none is made up for what a study has yet to find."""

import pytest

import pmqkd_jax as pm
from pmqkd_jax.inputs.call import Call, Origin
from pmqkd_jax.inputs.span import make_request
from pmqkd_jax.model.study import STUDIES

EQUAL_ARMS = pm.Protocol("equal", counts=min, key=min, settings=[pm.Setting("x", high=1)], unequal_arms=False)


def test_every_input_has_its_origin():
    given = {"clock_hz": 1e9, "duration_s": 10, "dark_count": "10Hz"}
    request = make_request(Call(STUDIES["optimize"], given, points={"loss_db": [3]}, config={"dark_count"}))
    assert request.origins.keys() == request.grid.inputs.keys()
    assert [request.origins[name] for name in ("clock_hz", "dark_count_hz", "loss_db", "misalignment", "rounds")] == [
        Origin.ARGUMENT,
        Origin.CONFIGURATION,
        Origin.ROW,
        Origin.DEFAULT,
        Origin.DERIVED,
    ]


def test_a_bad_value_of_a_configuration_is_blamed_on_it():
    with pytest.raises(ValueError, match="in the configuration, misalignment = 3 is not valid"):
        pm.optimize(config={"misalignment": 3}, distance_km=1)


def test_what_is_sought_and_what_follows_from_it_have_no_value():
    given = {"loss_db": 3, "duration_s": 10, "dark_count_hz": 10}
    request = make_request(Call(STUDIES["solve"], given, unknown="clock_hz", target="1Mbit"))
    assert request.scope.undecided == {"clock_hz", "rounds", "dark_count", "target"}
    assert not request.scope.undecided & request.grid.inputs.keys()


@pytest.mark.parametrize(
    ("parameter", "given", "message"),
    [
        ("duration_s", {}, "^duration_s needs clock_hz to give rounds"),
        ("dead_time_ns", {}, "^dead_time_ns needs clock_hz"),
        ("intensity_error", {}, "^intensity_error is not valid where rounds is inf"),
        ("min_extinction_db", {"extinction_db": 30, "rounds": 1e12}, "in place of extinction_db"),
        ("clock_hz", {"duration_s": 1, "protocol": "bb84"}, "^rounds is not valid: bb84 is an asymptotic baseline"),
        (
            "extra_loss_db",
            {"protocol": EQUAL_ARMS, "clock_hz": 1e9},
            "needs equal arms, but those of the profile differ",
        ),
    ],
)
def test_a_refusal_quotes_no_value_that_was_not_given(parameter, given, message):
    profile = {"profile": {"time_s": [0, 1], "loss_a_db": 3, "loss_b_db": 4}}
    with pytest.raises(ValueError, match=message):
        pm.solve(parameter, target=0, **given, **(profile if parameter == "extra_loss_db" else {"distance_km": 1}))
