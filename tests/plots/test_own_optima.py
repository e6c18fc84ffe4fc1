"""A shared design beside its links' own optima, in each unit of key."""

import pytest
from numpy.testing import assert_allclose

import pmqkd_jax as pm


@pytest.mark.parametrize("unknown", [None, "duration_s", "clock_hz"])
@pytest.mark.parametrize(("y", "factor"), [("bits_per_second", 1e9), ("key_bits", 6e10)])
def test_the_own_optima_are_drawn_whatever_was_solved_for(made_up, y, factor, unknown):
    design = made_up(distance_km=[0.0, 100], clock_hz=1e9, duration_s=60.0).drop_vars("rounds")
    design = design.assign({y: factor * design.key_rate, "own_key_rate": 2 * design.key_rate})
    if unknown:
        design = design.reset_coords(unknown)[[unknown, *design.data_vars]].assign_attrs(study="solve")
    lines = {line.get_label(): line.get_ydata() for line in pm.plot(design, y=y).lines}
    assert_allclose(lines["shared settings"], design[y], rtol=1e-12, atol=0)
    assert_allclose(lines["own optimum"], 2 * design[y], rtol=1e-12, atol=0)
