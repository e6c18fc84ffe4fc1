"""Simulated runs of phase matching, with real interference at two threshold detectors."""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from pmqkd_jax.engine.devices import on_cpu
from pmqkd_jax.lab import inputs
from pmqkd_jax.lab.plan import Drawn, Plan
from pmqkd_jax.lab.pm import options
from pmqkd_jax.lab.pm.counts import COUNT_COLUMNS, LABELS
from pmqkd_jax.lab.sampling import binomial, multinomial
from pmqkd_jax.model.common import DUTY_CYCLE
from pmqkd_jax.model.grid import Floats
from pmqkd_jax.model.messages import InputError
from pmqkd_jax.protocols.pm import SOURCES, candidates, interference

if TYPE_CHECKING:
    from pmqkd_jax.lab.pm.model import Chances
    from pmqkd_jax.physics.rate import Fields

MOST_DRIFTS = 10_000
_OFFSETS = 4096  # evenly spread, for a uniform one
_PASSED_TO_ANALYZE = ("epsilon", "ec_efficiency", "phase_slices", "signal_slices", "rounds", "clock_hz", "dead_time_ns")


def check_drifts(drift_deg: object, phase_reference: str) -> Floats:
    drifts = inputs.some_numbers("drift_deg", drift_deg, MOST_DRIFTS).ravel()
    if not np.isfinite(drifts).all():
        raise InputError(f"drift_deg = {drifts[~np.isfinite(drifts)][0]} is not valid: it must be finite")
    if phase_reference == "compensated" and drifts.any():
        raise InputError("phase_reference = compensated stands for every drift at once, so give no drift_deg")
    return drifts


def draw_runs(plan: Plan, rng: np.random.Generator, runs: int, drifts: Floats, post_compensate: bool) -> Drawn:
    from pmqkd_jax.lab.pm.key_length import scheme_of
    from pmqkd_jax.lab.pm.model import chances_of
    from pmqkd_jax.protocols.pm.counts import light_of

    link, settings, scheme = plan.link, dict(plan.settings), scheme_of(plan.choices.protocol.name)
    slices = (options.signal_slices(link)[1], int(link["phase_slices"]))
    if plan.choices.modifiers["phase_reference"]:
        drifts = ((np.arange(_OFFSETS) + 0.5) / _OFFSETS - 0.5) * 360 / slices[0]
    mismatches, of_decoys = (interference.mismatch(count, drifts, post_compensate) for count in slices)
    with on_cpu():
        live, photons = map(np.asarray, light_of(*_as_predicted(plan, with_slack=False), scheme))
    built = plan.built
    chances = chances_of(live, photons, (mismatches, of_decoys), built["misalignment"], built["dark_count"])
    probabilities = np.array([settings[f"p_{name}"] for name in ("signal", scheme.decoy, "vacuum")])
    matching = ((probabilities / probabilities.sum()) ** 2).tolist()
    sent, rows = [], []
    for _ in range(runs):
        sent.append(multinomial(rng, int(link["rounds"]), matching))
        rows += _draw_clicks(rng, sent[-1], chances, scheme.decoy)

    declared = _intensities(settings) | {"bound": plan.choices.names["bound"]}
    if "groups" in settings:
        settings["groups"] = int(settings["groups"])
        # They follow from the link, not from the clicks. Rounding lets a tie go to the lower number.
        by_mismatch = np.argsort(mismatches.mean(axis=0).round(12), kind="stable")
        declared["groups"] = sorted(by_mismatch[: int(settings["groups"])].tolist())
    if "tilt" in settings and "groups" not in settings:  # a link without key has no best groups
        declared["tilt"] = settings["tilt"]
    elif "tilt" in settings:
        planned = _planned(plan, np.array(sent, float))
        settings |= planned | ({"tilt": plan.given["tilt"]} if "tilt" in plan.given else {})
        declared |= {name: settings[name] for name in planned}
    declared |= {name: link[name] for name in (*_PASSED_TO_ANALYZE, *SOURCES, DUTY_CYCLE.name) if name in link}
    return Drawn(LABELS, COUNT_COLUMNS, rows, settings, declared)


def _intensities(settings: dict[str, float]) -> dict[str, Any]:
    """The totals, or each sender's own if the two may differ."""
    if "mu_a" in settings:
        return {name: settings[name] for name in options.PER_SENDER}
    share, totals = settings["alice_share"], {name: settings[name] for name in ("mu", "nu")}
    own = np.outer(list(totals.values()), [share, 1 - share]).ravel().tolist()
    return totals if share == 0.5 else dict(zip(options.PER_SENDER, own, strict=True))


def _as_predicted(plan: Plan, *, with_slack: bool) -> tuple[Fields, Fields]:
    """The link and the settings as a prediction's functions take them."""
    from pmqkd_jax.objectives.checked import translated
    from pmqkd_jax.objectives.steady import with_planned
    from pmqkd_jax.physics.rate import Fields
    from pmqkd_jax.protocols.pm.link import prepared_link

    [formula] = replace(plan.choices, per_sender="mu_a" in plan.settings).serving([True])
    prepared = prepared_link(Fields(plan.built))
    chosen = translated(formula, Fields({name: np.asarray(value) for name, value in plan.settings.items()}))
    return prepared, with_planned(formula, prepared, chosen) if with_slack else chosen


def _draw_clicks(rng: np.random.Generator, sent: list[int], chances: Chances, decoy: str) -> list[tuple[Any, ...]]:
    """The rows of one run. Independent rounds give multinomial counts."""
    count = len(chances.right)
    in_groups = multinomial(rng, sent[0], [1 / count] * (count - 1))
    groups = []
    for number, rounds in enumerate([*in_groups, sent[0] - sum(in_groups)]):
        wrong, right = multinomial(rng, rounds, [float(chances.wrong[number]), float(chances.right[number])])
        groups.append(("signal", number, rounds, wrong + right, wrong))
    decoys = [
        (name, "all", rounds, binomial(rng, rounds, float(chance)), None)
        for name, rounds, chance in ((decoy, sent[1], chances.decoy), ("vacuum", sent[2], chances.vacuum))
    ]
    return [("signal", "all", sent[0], sum(row[3] for row in groups), None), *groups, *decoys]


def _planned(plan: Plan, sent: Floats) -> dict[str, float]:
    """The optimal tilt, lowered if the rounds drawn have moved the admissible edge below it; and any slack."""
    from pmqkd_jax.lab.pm.key_length import scheme_of
    from pmqkd_jax.protocols.pm.key import pulses_at
    from pmqkd_jax.protocols.pm.pulses import PerSetting

    scheme, tilt = scheme_of(plan.choices.protocol.name), plan.settings["tilt"]
    kept_fraction = 2 * plan.settings["groups"] / options.signal_slices(plan.link)[1]
    with on_cpu():
        channel, chosen = _as_predicted(plan, with_slack=True)
        pulses, slack = pulses_at(chosen, channel, scheme), chosen.get("slack")
        largest = float(np.min(scheme.largest_tilt(PerSetting(*sent.T), pulses, kept_fraction, slack)))
    tilt = float(candidates.TILT_FRACTIONS[-1] * largest) if 0 < largest <= tilt else tilt
    return {"tilt": tilt} | ({} if slack is None else {"slack": float(slack)})
