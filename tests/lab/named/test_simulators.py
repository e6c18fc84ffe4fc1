"""`simulate` for the other protocols, against runs that are played round by round."""

import numpy as np
import pytest

import pmqkd_jax as pm
from pmqkd_jax.lab.inputs import PROTOCOLS
from pmqkd_jax.lab.named.layouts import LAYOUTS
from tests.support import rounds
from tests.support.own_protocols import WITH_COUNTS
from tests.support.runs import simulated

pytestmark = pytest.mark.filterwarnings("ignore:dark_count = 0.09 is taken as given")
ROUNDS, RUNS = 1_000_000, 2_000
BB84 = dict(eta=0.7, dark_count=0.002, misalignment=0.1)
CASES = {
    "efficient_bb84": ("efficient_bb84", BB84, rounds.SETTINGS | {"p_basis": 0.6}),
    "sns": ("sns", rounds.LINK, rounds.SETTINGS),
    "mode_pairing": ("mode_pairing", rounds.LINK, rounds.SETTINGS),
    "mode_pairing, unequal": ("mode_pairing", rounds.UNEQUAL, rounds.OWN_SETTINGS),
}


def drawn(protocol, link, settings, length, runs):
    """Each count of `runs` simulated runs, by its name."""
    losses = {name.replace("eta", "loss") + "_db": -10 * np.log10(x) for name, x in link.items() if "eta" in name}
    known = PROTOCOLS[protocol].quantities
    given = {name: value for name, value in (link | settings).items() if name in known}
    given |= {"phase_slices": None} if protocol == "sns" else {}
    counts = pm.simulate(protocol=protocol, rounds=length, runs=runs, seed=5, detector_efficiency=1, **losses, **given)
    layout = LAYOUTS[protocol]
    table = counts.set_index(list(layout.labels)).sort_index()
    cells = ((name, kind, column) for name, (kind, column) in layout.cells.items() if kind in table.index)
    return {name: table.loc[kind, column].to_numpy(float) for name, kind, column in cells if column in table}


@pytest.mark.parametrize("case", CASES)
def test_every_cell_has_the_mean_of_a_run_played_round_by_round(case):
    protocol, link, settings = CASES[case]
    played = getattr(rounds, protocol)(np.random.default_rng(3), ROUNDS, link, settings)
    counts = drawn(protocol, link, settings, ROUNDS, RUNS)
    assert len(counts) >= 12
    for name, values in counts.items():
        assert values.mean() > 50 and abs(played[name] - values.mean()) < 4 * values.std(), name


def test_unequal_senders_of_sns_have_the_means_of_a_run_played_round_by_round():
    settings = rounds.OWN_SETTINGS | {"window_rad": 0.9, "nu_b": None}
    given = {"loss_a_db": 0.2, "loss_b_db": 3.5, "dark_count": 0.09, "misalignment": 0.1, "detector_efficiency": 1}
    settings = pm.simulate(protocol="sns", rounds=ROUNDS, **given, **settings).attrs
    link = rounds.UNEQUAL | {"eta_a": 10**-0.02, "eta_b": 10**-0.35}
    own = {name: settings[name] for name in (*rounds.OWN_SETTINGS, "window_rad")}
    played = rounds.sns(np.random.default_rng(4), ROUNDS, link, own)
    for name, values in drawn("sns", link, own, ROUNDS, RUNS).items():
        assert abs(played[name] - values.mean()) < 4 * values.std(), name


@pytest.mark.parametrize(("gap", "interval"), [(1, 1e6), (1, 2), (3, 6)])
def test_the_pairs_vary_from_run_to_run_as_they_do_round_by_round(gap, interval):
    link, random = rounds.UNEQUAL | {"pairing_gap": gap, "pairing_interval": interval}, np.random.default_rng(6)
    played = [rounds.mode_pairing(random, 1500, link, rounds.OWN_SETTINGS) for _ in range(1200)]
    counts = drawn("mode_pairing", link, rounds.OWN_SETTINGS, 1500, 5_000)
    pairs = [name for name in counts if "errors" not in name]
    real, ours = np.array([sum(run[name] for name in pairs) for run in played]), sum(counts[name] for name in pairs)
    assert ours.var() == pytest.approx(real.var(), rel=0.15, abs=0)
    assert real.var() < 0.85 * real.mean() or interval < 10  # so a Poisson number of pairs would fail


def test_a_users_counts_are_drawn_within_those_that_they_are_part_of():
    counts, _ = simulated(WITH_COUNTS, loss_db=0, detector_efficiency=0.5, misalignment=0.4, rounds=1000, runs=4000)
    table = counts.pivot(index="block", columns="name", values="count").astype(float)
    assert list(counts) == ["block", "name", "count"] and (table["test_errors"] <= table["test_clicks"]).all()
    for name, chance in {"key_clicks": 0.81 * 0.5, "key_errors": 0.81 * 0.2, "test_clicks": 0.01 * 0.5}.items():
        assert table[name].mean() == pytest.approx(1000 * chance, rel=0.03, abs=0)
        assert table[name].var() == pytest.approx(1000 * chance * (1 - chance), rel=0.1, abs=0)


def test_counts_that_cannot_all_happen_in_a_round_are_not_drawn():
    def counts(link, settings):
        return {"a": settings.x + link.eta, "b": settings.x}

    mine = pm.Protocol("mine", counts=counts, key=lambda n, *_: n.a - n.b, settings=[pm.Setting("x", high=1)])
    with pytest.raises(ValueError, match=r"a \+ b is 1.4 in a round, more than 1"):
        pm.simulate(protocol=mine, loss_db=0, rounds=100, x=0.6)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        (dict(drift_deg=5), "drift_deg serves only phase matching"),
        (dict(bound="joint"), "bound does not apply to sns"),
        (dict(groups=3), "groups does not apply to sns"),
        (dict(runs=0), "runs = 0 is not valid"),
        (dict(runs=2.5), "runs = 2.5 is not valid"),
    ],
)
def test_what_does_not_apply_is_refused(changes, message):
    with pytest.raises(ValueError, match=message):
        simulated("sns", **changes)
