"""From the optima of single links to those under `assurance`, and to designs that several links share."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from pmqkd_jax.engine.batches import Engine
from pmqkd_jax.engine.design_kernels import DesignKernels
from pmqkd_jax.engine.design_search import Goal, best_designs
from pmqkd_jax.engine.group import Group, Searched
from pmqkd_jax.inputs.sharing import Sharing
from pmqkd_jax.model.common import KEY_MARGIN
from pmqkd_jax.model.grid import Floats, Indices, Mask, Points, subset
from pmqkd_jax.physics.rate import earns
from pmqkd_jax.search.minimax import Keys

Evaluated = Callable[[Points], Points]  # the results of a group's links, at settings for each
# The counts of a run differ too little from the predicted ones to give key where the margin is below this.
_FAR_FROM_KEY = -0.2
_DESIGNS_A_THREAD = 2000  # with fewer, NumPy's calls are too short to run side by side


def _keys(results: Points, members: Indices) -> Keys:
    return Keys(results[KEY_MARGIN][members], results["scale"][members], np.zeros((*members.shape, 0)))


def _best_designs(
    engine: Engine, group: Group, members: Indices, goal: Goal, own: Points, is_thorough: bool
) -> tuple[Points, Floats, Mask]:
    """`best_designs` on several threads, since half of its time is the host's."""
    threads = max(1, min(engine.hardware.threads, len(members) // _DESIGNS_A_THREAD))
    parts = np.array_split(np.arange(len(members)), threads)
    searches = [(DesignKernels(engine, group, members[part]), goal.only(part)) for part in parts]
    settings, *others = zip(*engine.each(lambda one: best_designs(*one, own, is_thorough), searches), strict=True)
    heights, converged = map(np.concatenate, others)
    return {name: np.concatenate([part[name] for part in settings]) for name in settings[0]}, heights, converged


def _searched(
    engine: Engine, group: Group, evaluated: Evaluated, members: Indices, goal: Goal, own: Points, is_thorough: bool
) -> tuple[Points, Points, Mask]:
    """For each link: its design's settings, its results at those, and whether they are the optimum."""
    designs = np.empty(group.size, np.intp)
    designs[members] = np.arange(len(members))[:, None]
    if group.solver.setting_names:
        settings, promised, converged = _best_designs(engine, group, members, goal, own, is_thorough)
    else:
        settings, promised, converged = {}, np.zeros(len(members)), np.ones(len(members), bool)
    settings = subset(settings, designs)
    results = evaluated(settings)
    with np.errstate(all="ignore"):
        reached = goal.of(_keys(results, members), np.arange(len(members)))
        has_key = reached.height > 0
        converged &= earns(np.where(has_key, reached.height, 0.0), reached.scale.min(axis=1), np.maximum(promised, 0))
    # Where the objective is 0, any settings are as good as these, and none are reported.
    results["key_rate"] = np.where(has_key[designs], results["key_rate"], 0.0)
    return settings, results, converged[designs]


def _needs_scan(group: Group) -> bool:
    """Whether the formula's own search has to scan the whole box, as nothing is known of its peaks."""
    protocol, formula = group.choices.protocol, group.solver.formula
    has_planner = any(one.planner and one.per_sender == formula.per_sender for one in protocol.formulas)
    return not (has_planner or (formula.starts and not group.intervals))


def assured_optima(engine: Engine, group: Group, evaluated: Evaluated, nominal: Searched) -> Searched:
    members = np.arange(group.size)[:, None]
    own = _keys(nominal.results, members)
    goal = Goal(np.ones(members.shape), False, own, is_certain=~(own.margin > _FAR_FROM_KEY))
    settings, results, converged = _searched(engine, group, evaluated, members, goal, nominal.found, _needs_scan(group))
    found = settings | {name: nominal.found[name] for name in ("key_rate", "converged")}
    return Searched(group, found, results, converged & nominal.is_optimum)


def shared_designs(
    engine: Engine, group: Group, evaluated: Evaluated, sharing: Sharing, places: Indices, own: Points, factors: Floats
) -> Searched:
    """`places` are those of the group's links among all points, for which `own` and `factors` are given."""
    _, firsts, rows = np.unique(places // sharing.size, return_index=True, return_inverse=True)
    # A link that is invalid is not in the group. The design's first takes its place, and does not count again.
    members, worth = np.repeat(firsts[:, None], sharing.size, axis=1), np.zeros((len(firsts), sharing.size))
    members[rows, places % sharing.size], worth[rows, places % sharing.size] = np.arange(group.size), factors[places]
    own = subset(own, places)
    for name in (one.name for one in group.solver.formula.plans):  # between the values that the links would plan
        planned = np.where(worth > 0, own[name][members], np.nan)
        ends = (np.fmin.reduce(planned, axis=1)[rows], np.fmax.reduce(planned, axis=1)[rows])
        group = group._replace(intervals=group.intervals | {name: ends})
    goal = Goal(worth, sharing.objective == "mean", _keys(own, members), own["converged"][members] == 1)
    settings, results, converged = _searched(engine, group, evaluated, members, goal, own, _needs_scan(group))
    return Searched(group, settings | {"converged": converged}, results, converged)
