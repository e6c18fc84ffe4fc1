"""Runs of each protocol at settings that are near the best, so that simulating one needs no search."""

import pmqkd_jax as pm
from tests.support.own_protocols import WITH_COUNTS

SETTINGS = {
    "pm": dict(mu=0.08, nu=0.0275, p_signal=0.77, p_weak=0.18, groups=3),
    "efficient_bb84": dict(mu=0.49, nu=0.07, p_signal=0.85, p_weak=0.1, p_basis=0.9),
    "sns": dict(mu=0.48, nu=0.05, p_signal=0.25, p_weak=0.1, window_rad=0.2),
    "mode_pairing": dict(mu=0.4, nu=0.03, p_signal=0.2, p_weak=0.32),
    WITH_COUNTS: dict(p_key=0.9),
}
LOSS_DB = {"pm": 60, "efficient_bb84": 20, "sns": 60, "mode_pairing": 40, WITH_COUNTS: 20}


def simulated(protocol, **changes):
    """The counts, and the arguments that analyse them."""
    run = {"loss_db": LOSS_DB[protocol], "rounds": 1e12, "seed": 1, **SETTINGS[protocol], **changes}
    counts = pm.simulate(protocol=protocol, **run)
    return counts, counts.attrs["analyze"]


def changed(counts, row, **cells):
    """A copy with other cells in the row whose labels are `row`. A function is given the old number."""
    counts = counts.astype(object)
    labels = [name for name in ("block", "basis", "alice", "bob", "setting", "group", "name") if name in counts]
    [index] = counts.index[counts[labels].astype(str).agg(",".join, axis=1) == row]
    for column, value in cells.items():
        counts.loc[index, column] = round(value(counts.loc[index, column])) if callable(value) else value
    return counts
