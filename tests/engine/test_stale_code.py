"""Code that was replaced in memory is used by the next call, and by no other process."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import pmqkd_jax as pm
from pmqkd_jax.engine import traces
from pmqkd_jax.engine.code_digest import current_code
from pmqkd_jax.physics import numerics
from pmqkd_jax.protocols.baselines import bb84
from pmqkd_jax.protocols.pm import decoy, groups
from pmqkd_jax.protocols.pm.scheme import WEAK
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


@pytest.mark.slow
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
        lambda patch: patch.setitem(WEAK.bounds, "chernoff", decoy.gaussian),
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


def test_an_edit_of_the_source_changes_the_digest_and_one_after_the_import_bypasses_stored_traces(tmp_path):
    """The edit is of a constant slice, which from Python 3.14 on leaves a function's instructions as they are."""
    shutil.copytree(Path(pm.__file__).parent, tmp_path / "pmqkd_jax")
    edit = "import pathlib; path = pathlib.Path('pmqkd_jax/protocols/pm/groups.py');"
    edit += "path.write_text(path.read_text('utf-8').replace('[:3]', '[0:3]'), 'utf-8');"

    def code(meanwhile=""):
        program = f"import pmqkd_jax; {meanwhile} from pmqkd_jax.engine.code_digest import current_code as code;"
        return subprocess.check_output([sys.executable, "-c", program + "print(*code())"], cwd=tmp_path, text=True)

    (before, _), (during, is_stored), (after, is_stored_again) = (code(step).split() for step in ("", edit, ""))
    assert before == current_code().digest and len({before, during, after}) == 3
    assert (is_stored, is_stored_again) == ("False", "True")


def test_the_libraries_that_are_traced_are_part_of_a_traces_name():
    import jax
    import optax

    assert {jax.__version__, optax.__version__} <= {*traces.library_versions()}
