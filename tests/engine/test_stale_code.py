"""Code that was replaced in memory is used by the next call, and by no other process."""

import os
import subprocess
import sys

import pytest

import pmqkd_jax as pm
from pmqkd_jax.engine import traces
from pmqkd_jax.engine.code_digest import current_code
from pmqkd_jax.physics import numerics
from pmqkd_jax.protocols.baselines import bb84
from pmqkd_jax.protocols.pm import decoy, groups
from pmqkd_jax.search import trust_region

REPLACE = """
from pmqkd_jax.protocols.baselines import bb84
import functools
def doubled(link, settings, original=bb84.bb84_rate):
    rate = original(link, settings)
    return rate._replace(scale=2 * rate.scale)
bb84.bb84_rate = functools.wraps(bb84.bb84_rate)(doubled)
"""


def rate(**link):
    return pm.evaluate(distance_km=100, mu=0.1, **link)["key_rate"].item()


def test_a_replaced_rate_leaves_no_trace_for_others_and_meets_none_of_theirs(tmp_path):
    program = "import pmqkd_jax as pm; print(pm.evaluate(distance_km=100, mu=0.1, protocol='bb84').key_rate.item())"
    environment = os.environ | {"PMQKD_CACHE_DIR": str(tmp_path)}
    runs = [[sys.executable, "-c", first + program] for first in (REPLACE, "", REPLACE)]
    rates = [float(subprocess.check_output(line, env=environment)) for line in runs]
    assert rates == [2 * rate(protocol="bb84"), rate(protocol="bb84"), 2 * rate(protocol="bb84")]


def test_a_replacement_within_a_jitted_helper_is_seen_and_so_is_its_removal(monkeypatch):
    clean = rate(groups=1)
    with monkeypatch.context() as patch:
        patch.setattr(groups, "entropy_and_slope", lambda p: (0 * p, 0 * p))
        assert rate(groups=1) > 1.2 * clean
    assert rate(groups=1) == clean
    # A kernel that was not compiled before must not inherit the helper's trace either.
    assert rate(groups=1, alice_share=0.5 + 1e-12) == pytest.approx(clean, rel=1e-9, abs=0)


@pytest.mark.parametrize(
    "change",
    [
        lambda patch: patch.setattr(decoy, "GAUSSIAN_WIDTH", 6.0),
        lambda patch: patch.setitem(decoy.BOUNDS, "chernoff", decoy.gaussian),
        lambda patch: patch.setattr(numerics.log1p, "__code__", numerics.log.__code__),
        lambda patch: patch.setattr(trust_region.Climb, "gain", trust_region.Climb.height),
        lambda patch: patch.setattr(bb84, "binary_entropy", numerics.log),
    ],
)
def test_any_change_of_a_constant_a_table_or_a_function_changes_the_digest(change, monkeypatch):
    clean = current_code()
    with monkeypatch.context() as patch:
        change(patch)
        assert current_code().digest != clean.digest
    assert current_code() == clean and clean.is_ours


def test_a_constant_slice_is_part_of_the_digest(monkeypatch):
    """From Python 3.14 on, a slice with constant ends is among a function's constants."""
    digests = set()
    for end in (1, 2):
        code = (lambda x: x).__code__.replace(co_consts=(slice(end),))
        monkeypatch.setattr(bb84.bb84_rate, "__code__", code)
        digests.add(current_code().digest)
    assert len(digests) == 2


def test_the_libraries_that_are_traced_are_part_of_a_traces_name():
    import jax
    import optax

    assert {jax.__version__, optax.__version__} <= {*traces.library_versions()}
