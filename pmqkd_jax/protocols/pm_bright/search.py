"""Phase matching's search with a bright decoy: its coordinate for ν, and its scaling law."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import ClassVar

import jax.numpy as jnp
from jax import Array

from pmqkd_jax.model.common import ARM_LOSSES
from pmqkd_jax.model.grid import Floats, Points
from pmqkd_jax.physics.numerics import TINY, power
from pmqkd_jax.protocols.planner import Intervals, Run
from pmqkd_jax.protocols.pm.decoy_search import DecoyLaw, Interval, SignalLaw, WeakDecoySearch
from pmqkd_jax.protocols.pm.link import Channel, Limits
from pmqkd_jax.protocols.pm.planner import PhaseMatchingPlanner
from pmqkd_jax.protocols.pm.solver import PhaseMatchingSolver
from pmqkd_jax.protocols.pm_bright import MOST_RATIO
from pmqkd_jax.protocols.pm_bright.decoy import BRIGHT
from pmqkd_jax.protocols.solver import Solver

_LEAST_LOG_GAP = -math.log(MOST_RATIO) + 1e-12  # ln(ν/μ), with room for the rounding of both
_LEAST_COORDINATE = -30.0
# Second maxima were seen only for ν from 5e-14 to 1e-10, and past 340 dB.
_FAINT_DECOYS, _GREAT_LOSS_DB = (1e-15, 1e-9), 250.0


def _log_range(limits: Limits, log_mu: Array) -> tuple[Array, Array]:
    """The least ln ν that μ and the limits allow, and how far above it the greatest lies."""
    high = jnp.log(limits.high.nu)
    low = jnp.minimum(jnp.maximum(log_mu + _LEAST_LOG_GAP, jnp.log(limits.low.nu)), high)
    return low, high - low


def _flaws(channel: Channel) -> tuple[Array | float, ...]:
    """The most and the least of ω/ν, and the intensity error."""
    flaws = (channel.vacuum_ratio, channel.least_vacuum_ratio, channel.intensity_error)
    return tuple(0.0 if flaw is None else flaw for flaw in flaws)


def _least_ratio(vacuum: Array | float) -> Array:
    """The least r of a start, for this ω/ν. There is a bound only if the signal is well above the vacuum."""
    return jnp.minimum(3 * vacuum, 0.5 + vacuum / 2)


class BrightDecoySearch(WeakDecoySearch):
    """The coordinate z of ν is the logarithm of the part that ln ν takes of its range.

    So ν = 1 lies on a bound of the box, and ν can close in on μ, as it does for very many rounds, in few steps.
    """

    scheme = BRIGHT
    network_prefix = "bright_"

    def intensity_box(self, limits: Limits) -> dict[str, Interval]:
        least = jnp.log(limits.low.mu)
        most = jnp.clip(jnp.log(limits.high.nu) - _LEAST_LOG_GAP, least, jnp.log(limits.high.mu))
        return {"mu": (least, most), "nu": (jnp.where(limits.low.nu < limits.high.nu, _LEAST_COORDINATE, 0.0), 0.0)}

    def nu_at(self, limits: Limits, log_mu: Array, coordinate: Array) -> Array:
        low, width = _log_range(limits, log_mu)
        return jnp.minimum(jnp.exp(low + width * jnp.exp(coordinate)), 1.0)

    def coordinate_of(self, limits: Limits, log_mu: Array, nu: Array) -> Array:
        low, width = _log_range(limits, log_mu)
        # At the lower end the coordinate has no slope, so a start keeps clear of it.
        part = (jnp.log(nu) - low) / (width + TINY)
        return jnp.log(jnp.clip(part, jnp.where(low > log_mu + 2 * _LEAST_LOG_GAP, 0.03, 1e-7), 1.0))

    def is_sound_start(self, point: Mapping[str, Array]) -> Array | bool:
        return True

    def signal_intensity(self, channel: Channel, limits: Limits, mu: Array, cap: Array) -> Array:
        vacuum, _, error = _flaws(channel)
        least_r, narrowing = _least_ratio(vacuum), (1 - error) / (1 + error)
        brightest = jnp.minimum(jnp.maximum(cap, limits.low.nu), limits.high.nu)
        most = jnp.minimum(jnp.maximum(least_r, 0.4) * narrowing * limits.high.nu, 0.4 * brightest)
        return jnp.maximum(jnp.minimum(mu, most), least_r * narrowing * limits.low.nu)

    def law(self, channel: Channel, limits: Limits, signal: SignalLaw) -> DecoyLaw:
        """r = μ/ν balances the multi-photon bias μν/2 = μ²/(2r) against the costs that grow with r.

        These are the decoy's statistics, as r^(3/4) at the best p_bright; the intensity error, as r; and θ, as r^(d−1).
        """
        mu, cap, spread, noise, error_scale, is_discrete = signal
        vacuum, least_vacuum, error = _flaws(channel)
        bias, slices = mu * mu / 2 + (vacuum - least_vacuum) + TINY, channel.signal_slices
        against = power(2.1 * jnp.sqrt(2 * error_scale * spread) / bias, 4 / 7) + jnp.sqrt(4 * error / bias + TINY)
        r = 1 / (1 + jnp.maximum(against, 1e-5))
        if is_discrete:
            r = jnp.minimum(r, power(jnp.minimum(bias, 0.1) / ((slices / 2 - 1) * (slices - 1)), 1 / slices))
        r = jnp.maximum(jnp.maximum(r, jnp.minimum(mu / cap, 0.4)), _least_ratio(vacuum))
        widening = (1 + error) / (1 - error)
        nu = limits.clip("nu", mu * widening / r)
        r = jnp.clip(mu / nu * widening, 1e-30, 1 - 1e-5)
        gap, by_gap = jnp.log(nu / mu), 1 / (1 - r)
        flaws = bias / r * (1 + gap) / (gap + TINY) + 4 * error * r * by_gap**3 + vacuum * spread / r
        flaws += power(jnp.minimum(nu / cap, 1.0), channel.phase_slices / 2) * error_scale * channel.phase_slices
        if is_discrete:
            flaws += power(r, slices - 1) * (slices / 2 - 1) * (slices - 1) ** 2
        return DecoyLaw(
            nu,
            signal_cost=spread * jnp.sqrt(1 + noise) * by_gap,
            decoy_cost=spread * r * jnp.sqrt(r * (1 + r * noise)) * by_gap,
            vacuum_weight=1 + r,
            noise=noise + vacuum / r,
            curvature=(1 + gap * gap, 0.1, flaws * gap * gap),
        )


@dataclass(frozen=True)
class BrightSolver(PhaseMatchingSolver):
    decoy: ClassVar[WeakDecoySearch] = BrightDecoySearch()


class BrightPlanner(PhaseMatchingPlanner):
    solver = BrightSolver

    def optimise(self, solver: Solver, run: Run, count: int, points: Points, intervals: Intervals) -> Floats:
        """Where the slack meets its floor, the rate has a kink. With a very faint decoy a maximum lies on each side."""
        rows = super().optimise(solver, run, count, points, intervals)
        if "slack" in solver.formula.results:
            nu, losses = rows[solver.setting_names.index("nu")], sum(points[name] for name in ARM_LOSSES)
            is_faint = (_FAINT_DECOYS[0] < nu) & (nu < _FAINT_DECOYS[1]) & (losses > _GREAT_LOSS_DB)
            rows[-1, is_faint & (rows[-2] > 0)] = 0  # not converged
        return rows
