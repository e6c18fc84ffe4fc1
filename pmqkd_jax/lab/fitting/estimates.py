"""The fitted parameters of each block, with all that is said of them."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from pmqkd_jax.lab.experiment import Experiment, Sample
from pmqkd_jax.lab.fitting.link import OFFSET, FreeLink, link_quantities
from pmqkd_jax.lab.fitting.maximum import Likelihood
from pmqkd_jax.lab.fitting.statistics import Statistics, statistics_of
from pmqkd_jax.lab.runs import Blocks
from pmqkd_jax.model.arms import sides_given
from pmqkd_jax.model.grid import Floats, Mask
from pmqkd_jax.model.quantities import Quantity
from pmqkd_jax.protocols.register import PARAMETERS

BAD_FIT = 1e-3  # a p-value below this, for all blocks together, brings a warning
_BARELY_APART = 0.995  # likewise a correlation above this
_NEAR_THE_END = 2.0  # standard errors, within which a parameter gets an upper limit
_WORST_NAMED = 3
_VAGUEST = {"dB": 2.0, "km": 10.0, "deg": 45.0}


@dataclass(frozen=True)
class Estimates:
    """With a row for each block, and a column for each free parameter or each count."""

    link: FreeLink
    values: Floats
    converged: Mask
    statistics: Statistics
    upper_limits: Floats
    is_at_end: Mask  # the lower one of its range
    names: list[str]  # of the counts
    is_fitted: Mask
    seen: Floats
    expected: Floats
    residuals: Floats  # signed roots of the counts' deviances

    @property
    def errors(self) -> Floats:
        return np.where(self.is_at_end, np.nan, self.statistics.errors)

    @property
    def cautious(self) -> dict[str, Floats]:
        """The values to plan with. A flaw that the counts show nothing of has its upper limit, and not 0."""
        is_flaw = [name in PARAMETERS and not PARAMETERS[name].design for name in self.link.names]
        is_limit = self.is_at_end & is_flaw & ~np.isnan(self.upper_limits)
        return dict(zip(self.link.names, np.where(is_limit, self.upper_limits, self.values).T, strict=True))

    def confounded(self, block: int) -> list[list[str]]:
        reach = np.linalg.matrix_power(self.statistics.are_confounded[block], len(self.link.free))
        sets = dict.fromkeys(tuple(np.flatnonzero(row).tolist()) for row in reach if row.any())
        return [[self.link.names[index] for index in indices] for indices in sets]

    def counts(self, block: int) -> list[dict[str, Any]]:
        rows = zip(self.names, *(x[block].tolist() for x in (self.seen, self.expected, self.residuals)), strict=True)
        return [
            {"name": name, "seen": round(seen), "expected": expected, "residual": residual}
            for (name, seen, expected, residual), is_fitted in zip(rows, self.is_fitted[block], strict=True)
            if is_fitted
        ]


def _with_mirrored_arms(statistics: Statistics, link: FreeLink) -> Statistics:
    """Where only totals of both senders' light are sent, swapping the light that arrives changes no count."""
    is_arm = np.array([bool(sides_given([name])) for name in link.names])
    if is_arm.sum() < 2:
        return statistics
    errors, confounded = np.where(is_arm, np.inf, statistics.errors), np.outer(is_arm, is_arm)
    return statistics._replace(errors=errors, are_confounded=statistics.are_confounded | confounded)


def _vaguest(quantity: Quantity) -> float:
    """The greatest standard error that still means something. Within twice this, a loss could be endless."""
    return _VAGUEST.get(quantity.units, (quantity.high - quantity.low) / 4)


def estimate(experiment: Experiment, sample: Sample, link: FreeLink) -> Estimates:
    protocol = experiment.choices.protocol
    offset = {OFFSET: 0.0} if OFFSET in link_quantities(protocol).keys() - protocol.parameters.keys() else {}
    likelihood = Likelihood(sample, offset | link.fixed, link.free, link.start)
    values, converged = likelihood.maximum()
    slopes = likelihood.slopes(values, np.arange(len(values)))
    statistics = statistics_of(slopes)
    if protocol.senders.are_totals:
        statistics = _with_mirrored_arms(statistics, link)
    is_vague = statistics.errors > [_vaguest(one) for one in link.free]
    alone = is_vague[:, :, None] & np.eye(len(link.free), dtype=bool)
    statistics = statistics._replace(
        errors=np.where(is_vague, np.inf, statistics.errors), are_confounded=statistics.are_confounded | alone
    )
    has_end = np.isfinite(statistics.errors) & [one.ends[0] == "[" for one in link.free]
    is_near, is_at = (has_end & (values - likelihood.low < x * statistics.errors) for x in (_NEAR_THE_END, 1e-3))
    limits = likelihood.upper_limits(values, statistics.deviance, statistics.errors, is_near)
    is_phase = [name in offset for name in link.names]
    values = np.where(is_phase, 180 - np.remainder(180 - values, 360), np.where(is_at, likelihood.low, values))
    seen, expected, deviances = (x[:, : len(sample.counts)] for x in slopes.outcomes[:3])
    residuals = np.sign(seen - expected) * np.sqrt(np.abs(deviances))
    names, is_fitted = [count.name for count in sample.counts], np.asarray(likelihood.observed.is_random)
    return Estimates(link, values, converged, statistics, limits, is_at, names, is_fitted, seen, expected, residuals)


def warn_of_doubts(blocks: Blocks, found: Estimates) -> None:
    statistics, names = found.statistics, found.link.names

    def bad_fit(block: int) -> str:
        worst = sorted(found.counts(block), key=lambda count: -abs(count["residual"]))[:_WORST_NAMED]
        offsets = "; ".join(f"{x['name']} are {x['seen']:,} for {x['expected']:,.0f}" for x in worst)
        return (
            f"the model does not fit the counts (p = {statistics.p_value[block]:.2g}), so the standard errors do not "
            f"hold. Furthest off: {offsets}. Check the intensities, or let more parameters be free"
        )

    def confounded(block: int) -> str:
        texts = [
            f"the counts cannot tell {' and '.join(some)} apart" if some[1:] else f"the counts do not fix {some[0]}"
            for some in found.confounded(block)
        ]
        return f"{'; '.join(texts)}. The values given are only one choice that fits"

    is_fixed = np.isfinite(statistics.errors)
    are_close = np.triu(np.abs(statistics.correlations) > _BARELY_APART, 1) & is_fixed[:, None] & is_fixed[:, :, None]

    def close(block: int) -> str:
        first, second = np.argwhere(are_close[block])[0]
        correlation = statistics.correlations[block, first, second]
        return (
            f"the counts can barely tell {names[first]} and {names[second]} apart: they correlate by {correlation:+.4f}"
        )

    blocks.warn(~found.converged, lambda _: "the search did not converge, so a better fit may exist", named=False)
    blocks.warn(statistics.p_value < BAD_FIT / len(blocks), bad_fit, named=False)
    is_at_top = is_fixed & (found.values >= [one.high for one in found.link.free])
    blocks.warn(
        is_at_top.any(axis=1),
        lambda block: (
            f"{names[is_at_top[block].argmax()]} is at the upper end of its range, so its error does not hold"
        ),
        named=False,
    )
    blocks.warn(~is_fixed.all(axis=1), confounded, named=False)
    blocks.warn(are_close.any(axis=(1, 2)), close, named=False)
