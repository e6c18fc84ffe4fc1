"""Seeded counts for a link, drawn in a time that does not grow with the number of rounds."""

from __future__ import annotations

import numbers
import secrets
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from pmqkd_jax.engine.devices import on_cpu
from pmqkd_jax.inputs.config import configurable
from pmqkd_jax.inputs.types import Configuration
from pmqkd_jax.lab import inputs, interference, plan
from pmqkd_jax.lab.counts import COLUMNS, COUNT_COLUMNS
from pmqkd_jax.lab.sampling import binomial, multinomial
from pmqkd_jax.model.messages import InputError
from pmqkd_jax.model.protocol import Choices, Protocol
from pmqkd_jax.protocols.pm import SOURCES, candidates
from pmqkd_jax.protocols.pm_bright import PM_BRIGHT

if TYPE_CHECKING:
    import pandas as pd

    from pmqkd_jax.physics.rate import Fields

MOST_DRIFTS = 10_000
_OFFSETS = 4096  # evenly spread, for a uniform one

_PASSED_TO_ANALYZE = ("epsilon", "ec_efficiency", "phase_slices", "signal_slices", "rounds", "clock_hz", "dead_time_ns")


@configurable((*plan.LINK, *plan.SETTINGS), adapt=inputs.for_one_protocol)
def simulate(
    *,
    protocol: str | Protocol = "pm",
    seed: int | None = None,
    bound: str = "chernoff",
    phase_reference: str = "locked",
    drift_deg: Any = 0.0,
    post_compensate: bool = False,
    config: Configuration | None = None,
    **parameters: Any,
) -> pd.DataFrame:
    """Draw the counts of one run, with real interference at two threshold detectors.

    Args:
        protocol: `pm` or `pm_bright`.
        seed: The same seed gives the same counts. Without one a fresh seed is drawn, and kept in `attrs`.
        bound: The bound, `chernoff`, `joint` or `discrete`, for which the settings are optimised.
        phase_reference: `compensated` leaves each round an offset that is uniform within half a slice.
        drift_deg: The phase that Bob's light gains on Alice's, in degrees: one value, or many that share the
            run equally.
        post_compensate: Shift each round's group by the phase slice nearest to its drift, as the paper does.
        config: As in `optimize`.
        **parameters: One value for each link parameter and setting, as in `optimize`. The pulses have their nominal
            intensities, whatever `intensity_error` is. A distance or loss is needed, and `rounds` (at most 1e16) or a
            duration. Settings not given are optimised for the link without drift.

    Returns:
        The rows of a counts file: write it with `counts.to_csv(path, index=False)`. Its `attrs` hold the
        link, the settings and the seed, and `pm.analyze(counts, **counts.attrs["analyze"])` analyses it.

    Example:
        >>> list(pm.simulate(distance_km=300, rounds=1e12, seed=1))
        ['setting', 'group', 'sent', 'clicks', 'errors']
    """
    protocol = inputs.check_protocol(protocol)
    link, given, bound = plan.check_run(protocol, parameters, bound, phase_reference)
    seed, drifts = _check_seed(seed), _check_drifts(drift_deg)
    if not isinstance(post_compensate, bool | np.bool_):
        raise InputError(f"post_compensate must be True or False, got {post_compensate!r:.80}")
    offsets, slices = drifts, (inputs.signal_slices(link)[1], int(link["phase_slices"]))
    if phase_reference == "compensated":
        if drifts.any():
            raise InputError("phase_reference = compensated stands for every drift at once, so give no drift_deg")
        offsets = ((np.arange(_OFFSETS) + 0.5) / _OFFSETS - 0.5) * 360 / slices[0]
    settings = plan.complete_settings(protocol, link, given, bound, phase_reference)
    mismatches, of_decoys = (interference.mismatch(count, offsets, post_compensate) for count in slices)

    rng = np.random.default_rng(seed)
    probabilities = np.array([settings[name] for name in plan.probability_names(protocol)])
    sent = multinomial(rng, int(link["rounds"]), ((probabilities / probabilities.sum()) ** 2).tolist())
    rows = _draw_clicks(rng, sent, protocol, link, settings, (mismatches, of_decoys, of_decoys))

    declared: dict[str, Any] = {"mu": settings["mu"], "nu": settings["nu"]}
    if settings["alice_share"] != 0.5 or "mu_a" in settings:
        declared = dict(zip(inputs.PER_SENDER, _own_intensities(settings).ravel().tolist(), strict=True))
    declared["bound"] = bound
    if "groups" in settings:
        settings["groups"] = int(settings["groups"])
        # They follow from the link, not from the clicks. Rounding lets a tie go to the lower number.
        by_mismatch = np.argsort(mismatches.mean(axis=0).round(12), kind="stable")
        declared["groups"] = sorted(by_mismatch[: int(settings["groups"])].tolist())
    if "tilt" in settings and "groups" not in settings:  # a link without key has no best groups
        declared["tilt"] = settings["tilt"]
    elif "tilt" in settings:
        planned = _planned(sent, protocol, link, settings, bound)
        settings |= planned | ({"tilt": given["tilt"]} if "tilt" in given else {})
        declared |= {name: settings[name] for name in planned}
    declared |= {name: link[name] for name in (*_PASSED_TO_ANALYZE, *SOURCES) if name in link}
    if protocol is PM_BRIGHT:
        declared = {"protocol": protocol.name} | declared
    if parameters.get("secrecy") is not None:  # as it was given, since its square is no round number
        del declared["epsilon"]
        declared["secrecy"] = inputs.one_number("secrecy", parameters["secrecy"])

    import pandas as pd

    counts = pd.DataFrame(rows, columns=COLUMNS, dtype=object)  # never through float64, which would round
    counts = counts.astype({"setting": str, "group": str} | dict.fromkeys(COUNT_COLUMNS, "Int64"))
    options = {"drift_deg": drifts.squeeze().tolist(), "post_compensate": bool(post_compensate)}
    options["phase_reference"] = phase_reference
    counts.attrs.update(link | settings | options | {"bound": bound, "seed": seed, "analyze": declared})
    counts.attrs["protocol"] = protocol.name
    return counts


def _check_seed(seed: object) -> int:
    if seed is None:
        return secrets.randbits(32)
    if isinstance(seed, bool) or not isinstance(seed, numbers.Integral) or seed < 0:
        raise InputError(f"seed = {seed!r:.80} is not valid: it must be a whole number, 0 or more")
    return int(seed)


def _check_drifts(drift_deg: object) -> NDArray[np.float64]:
    drifts = inputs.some_numbers("drift_deg", drift_deg, MOST_DRIFTS).ravel()
    if not np.isfinite(drifts).all():
        raise InputError(f"drift_deg = {drifts[~np.isfinite(drifts)][0]} is not valid: it must be finite")
    return drifts


def _own_intensities(settings: dict[str, float]) -> NDArray[np.float64]:
    """A row for the signal and one for the decoy, each with Alice's intensity and Bob's."""
    if "mu_a" in settings:
        return np.reshape([settings[name] for name in inputs.PER_SENDER], (2, 2))
    return np.outer([settings["mu"], settings["nu"]], [settings["alice_share"], 1 - settings["alice_share"]])


def _as_predicted(
    protocol: Protocol, link: dict[str, float], settings: dict[str, float], bound: str
) -> tuple[Fields, Fields]:
    """The link and the settings as a prediction's functions take them. The phase reference plays no part here."""
    from pmqkd_jax.objectives.checked import translated
    from pmqkd_jax.objectives.steady import with_planned
    from pmqkd_jax.physics.rate import Fields
    from pmqkd_jax.protocols.pm.link import prepared_link

    [formula] = replace(Choices.of(protocol, {"bound": bound}), per_sender="mu_a" in settings).serving([True])
    prepared = prepared_link(Fields(plan.built(protocol, link)))
    chosen = translated(formula, Fields({name: np.asarray(value) for name, value in settings.items()}))
    return prepared, with_planned(formula, prepared, chosen)


def _draw_clicks(
    rng: np.random.Generator,
    sent: list[int],
    protocol: Protocol,
    link: dict[str, float],
    settings: dict[str, float],
    mismatches: tuple[NDArray[np.float64], ...],
) -> list[tuple[object, ...]]:
    """The rows of the counts file, for each setting's `mismatches`. Independent rounds give multinomial counts."""
    from pmqkd_jax.lab.key_length import SCHEMES
    from pmqkd_jax.protocols.pm.counts import as_detected, live_fraction, mean_intensity
    from pmqkd_jax.protocols.pm.link import arms_at

    scheme = SCHEMES[inputs.DECOYS[protocol.name]]
    with on_cpu():
        channel, chosen = _as_predicted(protocol, link, settings, "chernoff")
        mean = mean_intensity(channel, as_detected(channel, chosen), scheme)
        live = float(live_fraction(channel, arms_at(channel, chosen), mean))
    lit = _own_intensities(settings) * [float(channel.eta_a), float(channel.eta_b)]
    photons = (*lit, scheme.brighter_first(*lit)[0] * float(channel.vacuum_ratio))
    signal, decoy, vacuum = (
        interference.single_clicks(alice, bob, of_setting, link["misalignment"], link["dark_count"])
        for (alice, bob), of_setting in zip(photons, mismatches, strict=True)
    )
    count = mismatches[0].shape[1]
    in_groups = multinomial(rng, sent[0], [1 / count] * (count - 1))
    groups = []
    for number, rounds in enumerate([*in_groups, sent[0] - sum(in_groups)]):
        wrong, right = multinomial(rng, rounds, [live * signal.wrong[number], live * signal.right[number]])
        groups.append(("signal", number, rounds, wrong + right, wrong))
    decoys = [
        (name, "all", rounds, binomial(rng, rounds, live * float(np.mean(chances.right + chances.wrong))), None)
        for name, rounds, chances in ((scheme.decoy, sent[1], decoy), ("vacuum", sent[2], vacuum))
    ]
    return [("signal", "all", sent[0], sum(row[3] for row in groups), None), *groups, *decoys]


def _planned(
    sent: list[int], protocol: Protocol, link: dict[str, float], settings: dict[str, float], bound: str
) -> dict[str, float]:
    """The optimal tilt, lowered if the rounds drawn have moved the admissible edge below it; and any slack."""
    from pmqkd_jax.lab.key_length import SCHEMES
    from pmqkd_jax.protocols.pm.key import pulses_at
    from pmqkd_jax.protocols.pm.pulses import PerSetting

    scheme = SCHEMES[inputs.DECOYS[protocol.name]]
    kept_fraction = 2 * settings["groups"] / inputs.signal_slices(link)[1]
    with on_cpu():
        channel, chosen = _as_predicted(protocol, link, settings, bound)
        pulses, slack = pulses_at(chosen, channel, scheme), chosen.get("slack")
        largest = float(scheme.largest_tilt(PerSetting(*np.array(sent, float)), pulses, kept_fraction, slack))
    tilt = float(candidates.TILT_FRACTIONS[-1] * largest) if 0 < largest <= settings["tilt"] else settings["tilt"]
    return {"tilt": tilt} | ({} if slack is None else {"slack": float(slack)})
