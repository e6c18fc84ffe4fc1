"""The search for designs: one set of settings for several links, or for one link under `assurance`.

It begins at the links' own optima, and at any fixed starts. Rounds of local searches from the neighbours of the best
design so far follow, until one gains nothing.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pmqkd_jax.engine.design_kernels import DesignKernels
from pmqkd_jax.model.grid import Floats, Indices, Mask, Points
from pmqkd_jax.objectives import shared
from pmqkd_jax.protocols import coordinates
from pmqkd_jax.search import minimax
from pmqkd_jax.search.minimax import Keys, Starts, Tops
from pmqkd_jax.search.proposals import cell_samples, integer_moves

_MOST_ROUNDS = 40
_PATIENCE_FROM_AFAR, _PATIENCE_NEARBY = 12, 2  # evaluations
_OWN_OPTIMA_FOR_THE_LEAST, _OWN_OPTIMA_FOR_A_SUM = 3, 5  # so many links' are tried, spread evenly by their key
# Besides the best of those, one is searched from if it has this part of the best height, and lies this far away.
_COMPETITIVE, _APART = 0.6, 1.0
# Past the first of these a coordinate hardly moves its setting, so a search cannot come back. It is put to the second.
_SATURATED, _RESPONSIVE = 5.0, 3.0
_LEAST_SLOPE = 5e-8  # of the logarithm of the key, along a flat setting that is worth another search


class Goal(NamedTuple):
    """What is maximised. Its arrays have a row for each design and a column for each of its links."""

    factors: Floats  # what one bit a round is worth; 0 for a link that does not count
    is_sum: bool  # of the keys; otherwise their least
    own: Keys  # at each link's own optimum, without a gradient
    is_certain: Mask  # whether no settings can give the link more than that

    def only(self, designs: Indices) -> Goal:
        own = Keys(*(values[designs] for values in self.own))
        return Goal(self.factors[designs], self.is_sum, own, self.is_certain[designs])

    def of(self, keys: Keys, designs: Indices, forced: Floats | None = None) -> Keys:
        """`forced` is 1 for a link that counts in a sum even without key, and −1 for one that is left out."""
        factors = self.factors[designs]
        if not self.is_sum:
            return shared.least(keys, factors)
        if forced is None:
            return shared.total(keys, factors)
        return shared.total(keys, factors * (forced >= 0), np.where(forced > 0, self.own.scale[designs], 0.0))

    @property
    def ceiling(self) -> Floats:
        """For each design, the height that it would have if each link had its own optimum."""
        margin, scale = (np.where(self.is_certain, x, 1e100) for x in self.own[:2])
        return self.of(Keys(margin, scale, self.own.gradient), np.arange(len(margin))).height


class _Tries(NamedTuple):
    starts: Starts
    forced: Floats | None = None


@dataclass
class _Search:
    kernels: DesignKernels
    goal: Goal
    settings: Points  # of the links' own optima

    def __post_init__(self) -> None:
        self.is_free, self.low, self.high = self.kernels.box()
        count, size = self.is_free.shape
        self.best = Tops(
            np.zeros((count, size)),
            np.full(count, -np.inf),
            np.zeros(count, bool),
            np.zeros((count, size, size)),
            np.zeros((count, size)),
        )
        self.spans = coordinates.spans(self.kernels.formula.domains)
        self.is_whole, self.ceiling = np.array(self.spans) > 0, self.goal.ceiling
        formula = self.kernels.formula
        self.is_flat = np.array([one.name in formula.flat for one in coordinates.with_coordinate(formula.domains)])

    def _heights(self, designs: Indices, points: Floats) -> Floats:
        return self.goal.of(self.kernels.keys(designs, points), designs).height

    def _from_afar(self, designs: Indices, points: Floats) -> _Tries:
        inverse_hessian = minimax.INVERSE_HESSIAN * self.is_free[designs, :, None] * np.eye(points.shape[1])
        return _Tries(Starts(designs, points, inverse_hessian, np.full(len(designs), _PATIENCE_FROM_AFAR)))

    def _nearby(self, designs: Indices, points: Floats, forced: Floats | None = None) -> _Tries:
        patience = np.full(len(designs), _PATIENCE_NEARBY)
        return _Tries(Starts(designs, points, self.best.inverse_hessian[designs], patience), forced)

    def _own_optimum(self, designs: Indices, rank: float) -> Floats:
        """The points of one link's own optimum in each design, and then of that link's fixed starts.

        The link has this `rank`, from 0 for the least key to 1 for the most.
        """
        own, factors = self.goal.own, self.goal.factors[designs]
        margins, is_ranked = np.nan_to_num(own.margin[designs], nan=-np.inf), factors > 0
        keys = margins * own.scale[designs]
        if self.goal.is_sum:  # links without key add nothing to it
            has_key = is_ranked & (margins > 0)
            is_ranked, keys = np.where(has_key.any(axis=1, keepdims=True), has_key, is_ranked), keys * factors
        order = np.argsort(np.where(is_ranked, np.where(margins > 0, keys, margins), np.inf), axis=1, kind="stable")
        place = np.rint(rank * np.maximum(is_ranked.sum(axis=1) - 1, 0)).astype(np.intp)
        links = self.kernels.members[designs, order[np.arange(len(designs)), place]]
        points = self.kernels.encode(designs, links, self.settings)
        points[0] = np.where(self.is_whole, points[0].clip(self.low[designs], self.high[designs]), points[0])
        return points

    def _keep(self, designs: Indices, tops: Tops) -> Mask:
        """Take over each design's highest top. Gives a mask of the designs that have gained, and need another round."""
        best, highest = self.best, np.full(len(self.ceiling), -np.inf)
        np.maximum.at(highest, designs, tops.height)
        slack = np.where(highest > 0, 10 * minimax.TOLERANCE * highest, 1e-2 * np.minimum(-highest, 1.0))
        has_gained = highest > best.height + slack
        winners = np.flatnonzero((tops.height == highest[designs]) & (tops.height >= best.height[designs]))
        confirmed = best.converged & ~has_gained
        for column, values in zip(best, tops, strict=True):
            column[designs[winners]] = values[winners]
        confirmed[designs[tops.converged & (tops.height >= (best.height - slack)[designs])]] = True
        best.converged[:] = confirmed
        return has_gained

    def _climb(self, tries: list[_Tries]) -> Mask:
        tries = [one for one in tries if len(one.starts.problem)]
        if not tries:
            return np.zeros(len(self.ceiling), bool)
        starts, forced = Starts(*map(np.concatenate, zip(*(one.starts for one in tries), strict=True))), None
        if any(one.forced is not None for one in tries):
            free = (np.zeros_like(self.goal.factors[one.starts.problem]) for one in tries)
            forced = np.concatenate(
                [x if one.forced is None else one.forced for one, x in zip(tries, free, strict=True)]
            )

        def evaluate(which: Indices, points: Floats) -> Keys:
            designs = starts.problem[which]
            return self.goal.of(self.kernels.keys(designs, points), designs, None if forced is None else forced[which])

        tops = minimax.maximise_least(evaluate, starts, self.best.height)
        if forced is not None:  # such a sum is only a lower limit on the true one
            tops.converged[forced.any(axis=1)] = False
        return self._keep(starts.problem, tops)

    def _samples(self, designs: Indices) -> Iterator[_Tries]:
        """The best of each cell of a scan of the whole box."""
        for cells in cell_samples(len(self.spans)):
            everyone = np.repeat(designs, cells.shape[1])
            low, high = self.low[everyone], self.high[everyone]
            chosen, highest = self.best.point[everyone], np.full(len(everyone), -np.inf)
            for candidates in np.tile(cells, (1, len(designs), 1)):
                wholes = low + np.floor((high - low + 1) / (1 + np.exp(-candidates)))
                points = np.where(self.is_whole, np.minimum(wholes, high), candidates)
                points = np.where(self.is_free[everyone] | self.is_whole, points, chosen)
                heights = self._heights(everyone, points)
                chosen, highest = np.where((heights > highest)[:, None], points, chosen), np.fmax(highest, heights)
            yield self._from_afar(everyone, chosen)

    def _with_other_links(self, designs: Indices) -> Iterator[_Tries]:
        """A sum has a maximum for each set of links with key. Try it with the next few links, and without the last."""
        points, counts = self.best.point[designs], ((self.goal.factors > 0) & (self.goal.own.margin > 0))[designs]
        margins = np.nan_to_num(self.kernels.keys(designs, points).margin, nan=-np.inf)
        for sign, is_candidate in ((1, counts & (margins <= 0)), (-1, counts & (margins > 0))):
            ranks = np.where(is_candidate, np.abs(margins), np.inf).argsort(axis=1).argsort(axis=1)
            available, number = is_candidate.sum(axis=1) - (sign < 0), 1
            while (some := np.flatnonzero(available > number // 2)).size:
                forced = sign * (ranks[some] < np.minimum(number, available[some])[:, None])
                yield self._nearby(designs[some], points[some], forced.astype(float))
                number *= 2

    def _along_flat(self, designs: Indices) -> _Tries:
        """Go on from the best design, with a curvature that makes the first step in a flat setting about 1."""
        points, gradient = self.best.point[designs], self.best.gradient[designs]
        is_stuck = (gradient * points < 0) & (np.abs(points) > 2 * _SATURATED)
        moved = np.where(is_stuck, _RESPONSIVE * np.sign(points), points)
        slopes = np.abs(gradient) * np.exp(np.abs(points - moved))
        some, axes = np.nonzero(self.is_free[designs] & self.is_flat & (slopes > _LEAST_SLOPE))
        tries, each = self._nearby(designs[some], points[some]), np.arange(len(some))
        tries.starts.point[each, axes] = moved[some, axes]
        tries.starts.inverse_hessian[each, axes, axes] += 1 / slopes[some, axes]
        return tries

    def _neighbours(self, designs: Indices) -> Iterator[_Tries]:
        best = self.best
        points, low, high = best.point[designs], self.low[designs], self.high[designs]
        yield self._from_afar(designs[~best.converged[designs]], points[~best.converged[designs]])
        for axis, steps in integer_moves(self.spans).items():
            values = np.sort(
                (points[:, axis, None] + [-np.inf, *steps, np.inf]).clip(low[:, axis, None], high[:, axis, None])
            )
            some, column = np.nonzero((values != points[:, axis, None]) & (np.diff(values, prepend=np.nan) != 0))
            moved = points[some]
            moved[:, axis] = values[some, column]
            yield self._nearby(designs[some], moved)
        yield self._along_flat(designs)
        # A coordinate that has run to an end, where the gradient now points back.
        inward = -np.sign(points) * best.gradient[designs] * np.exp(np.abs(points))
        some, axes = np.nonzero(self.is_free[designs] & (np.abs(points) > _SATURATED) & (inward > 1e-4))
        moved = points[some]
        moved[np.arange(len(some)), axes] = _RESPONSIVE * np.sign(points[some, axes])
        tries = self._from_afar(designs[some], moved)
        yield _Tries(tries.starts._replace(patience=np.full(len(some), 2 * _PATIENCE_NEARBY)))
        if self.goal.is_sum:
            yield from self._with_other_links(designs)

    def _unsettled(self, designs: Indices) -> Indices:
        """Those of the `designs` that may have key, and have not reached their ceiling."""
        ceiling, height = self.ceiling[designs], self.best.height[designs]
        is_settled = (ceiling <= 0) | (np.abs(height / ceiling - 1) <= 10 * minimax.TOLERANCE)
        self.best.converged[designs[is_settled]] = True
        return designs[~is_settled]

    def _starts(self) -> tuple[Indices, list[tuple[Floats, Floats]], Floats]:
        """Try some links' own optima, and take the best. Gives the designs that this leaves unsettled.

        With them come, for all designs, the point and the height of each optimum tried, and the fixed starts.
        """
        best, (count, links) = self.best, self.goal.factors.shape
        ranks = np.linspace(0, 1, min(links, _OWN_OPTIMA_FOR_A_SUM if self.goal.is_sum else _OWN_OPTIMA_FOR_THE_LEAST))
        tried: list[tuple[Floats, Floats]] = []
        fixed: list[Floats] = []
        designs = np.arange(count)
        for rank in 1 - ranks if self.goal.is_sum else ranks:
            points, heights = np.zeros_like(best.point), np.full(count, -np.inf)
            points[designs], *starts = self._own_optimum(designs, rank)
            heights[designs] = self._heights(designs, points[designs])
            is_higher = (heights > best.height) | (not tried)
            best.point[is_higher], best.height[is_higher] = points[is_higher], heights[is_higher]
            fixed = fixed if tried else starts
            tried.append((points, heights))
            designs = self._unsettled(designs)
            if not len(designs):
                break
        return designs, tried, np.array(fixed)

    def _is_promising(self, points: Floats, heights: Floats) -> Mask:
        """Whether another link's own optimum may lead to a higher maximum than the best so far."""
        is_apart = np.linalg.norm((points - self.best.point) * (self.is_free & ~self.is_flat), axis=1) > _APART
        return (self.best.height <= 0) | (is_apart & (heights > _COMPETITIVE * self.best.height))

    def run(self, is_thorough: bool) -> None:
        designs, own_optima, fixed_starts = self._starts()
        if not len(designs):
            return
        tries = [self._from_afar(designs, points[designs]) for points in (self.best.point, *fixed_starts)]
        self._climb([*tries, *(self._samples(designs) if is_thorough else ())])
        if len(own_optima) > 1:
            chosen = [(designs[is_thorough | self._is_promising(*one)[designs]], one[0]) for one in own_optima]
            self._climb([self._from_afar(some, points[some]) for some, points in chosen])
        for _ in range(_MOST_ROUNDS):
            designs = self._unsettled(designs)
            if not len(designs):
                return
            designs = np.flatnonzero(self._climb([*self._neighbours(designs)]))
        self.best.converged[designs] = False


@np.errstate(all="ignore")
def best_designs(
    kernels: DesignKernels, goal: Goal, own_settings: Points, is_thorough: bool
) -> tuple[Points, Floats, Mask]:
    """Each design's settings, its height, and whether the search converged.

    `own_settings` are those of each link's own optimum. A search that `is_thorough` also scans the whole box, as it
    must where nothing is known of the formula's peaks.
    """
    search, designs = _Search(kernels, goal, own_settings), np.arange(len(goal.factors))
    search.run(is_thorough)
    return kernels.decode(designs, search.best.point), search.best.height, search.best.converged
