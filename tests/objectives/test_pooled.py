"""Any protocol with counts serves a pass: its key is that of the plain sum over the rows."""

import jax.numpy as jnp
import numpy as np
import pytest

import pmqkd_jax as pm
from pmqkd_jax import pure
from tests.objectives.test_steady import SETTINGS
from tests.support.own_protocols import WITH_COUNTS

TIME = np.arange(400.0)
LOSS = 20 + 25 * ((TIME - 200) / 200) ** 2 + 30 * (np.abs(TIME - 260) < 15) + np.random.default_rng(0).random(400)
PROTOCOLS = [*((name, SETTINGS[name]) for name in ("sns", "mode_pairing")), (WITH_COUNTS, {"p_key": 0.9})]


def summed_key(protocol, settings, loss_a_db, loss_b_db, **parameters):
    links = pure.Link(loss_a_db / 0.2, loss_b_db / 0.2)
    each = pure.expected_counts(links, settings, protocol=protocol, parameters=parameters | {"clock_hz": 1e9})
    counts = {name: 1e9 * values.sum() for name, values in each.items()}
    return pure.key_from_counts(counts, settings, rounds=1e9 * len(loss_a_db), protocol=protocol)


@pytest.mark.parametrize(("protocol", "settings"), PROTOCOLS, ids=["sns", "mode_pairing", "own"])
@pytest.mark.slow
def test_a_pass_gives_the_key_of_its_rows_summed_counts(protocol, settings):
    loss = np.sort(LOSS)
    loss[-5:] = np.inf
    found = pm.evaluate(
        protocol=protocol, profile={"time_s": TIME, "loss_db": loss}, clock_hz=1e9, kept_s=[150, 250, 400], **settings
    )
    expected = [summed_key(protocol, settings, loss[:rows] / 2, loss[:rows] / 2) for rows in (150, 250, 400)]
    assert min(expected) > 0
    np.testing.assert_allclose(found["key_bits"], expected, rtol=1e-8, atol=0)


@pytest.mark.slow
@pytest.mark.parametrize("protocol", ["sns", "mode_pairing"])
def test_no_number_of_rows_gives_more_key(protocol):
    link = dict(
        protocol=protocol, profile={"time_s": TIME[::4], "loss_db": LOSS[::4] + 25}, clock_hz=1e10, dark_count=1e-6
    )
    best, every = pm.optimize(**link), pm.optimize(kept_s=4 * np.arange(1, 101), **link)
    assert best["status"] == "ok" and 4 < best["kept_s"] < 400
    assert best["key_bits"].item() == pytest.approx(every["key_bits"].max().item(), rel=1e-7, abs=0)


def test_a_users_counts_may_read_each_arms_loss_and_need_not_be_smooth():
    def counts(link, settings):
        return {"clicks": settings.x * jnp.where(link.loss_a_db < 14, link.eta_b, 0.1 * link.eta)}

    mine = pm.Protocol("mine", counts=counts, key=lambda n, settings, run: n.clicks, settings=[pm.Setting("x", high=1)])
    a, b = LOSS / 2, LOSS[::-1] / 3
    found = pm.evaluate(protocol=mine, profile={"time_s": TIME, "loss_a_db": a, "loss_b_db": b}, clock_hz=1e9, x=1)
    expected = 0.2e9 * np.where(a < 14, 10 ** (-b / 10), 0.1 * 10 ** (-(a + b) / 10)).sum()
    assert found["key_bits"].item() == pytest.approx(expected, rel=1e-9, abs=0)
