"""The search of one link: a local optimisation for each number of groups that could still be the best.

The rate has a local maximum for each |J|. Within a pair of equally mismatched groups it is convex in |J| (if the tilt
is free to follow), so only odd counts and the ends of the allowed range can be best, and over those the optimised rate
rises and then falls. The walk optimises at a guessed count, then tries fewer groups and more until a neighbour is
worse. Every step costs one value and gradient, so links at different stages share a batch.

There is one exception. With a bright decoy, the main statistical error of `discrete` comes from which signal clicks
fall into the kept groups, and vanishes if all are kept. A run with few clicks can have a second maximum there.
"""

from __future__ import annotations

from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from pmqkd_jax.physics.numerics import select
from pmqkd_jax.physics.rate import Fields
from pmqkd_jax.protocols.pm.coordinates import as_point, as_vector, box, decode, rate_at, regroup
from pmqkd_jax.protocols.pm.problem import Problem, Task, limits_of
from pmqkd_jax.protocols.pm.start import Guess, is_predictable, live_fraction, most_groups, starting_point
from pmqkd_jax.protocols.pm.table import look_up
from pmqkd_jax.protocols.solver import Optimum
from pmqkd_jax.search import trust_region
from pmqkd_jax.search.columns import columns, width
from pmqkd_jax.search.pool import Queue, run_pool
from pmqkd_jax.search.trust_region import Start

# Which count is being optimised: the guess, the first below it, a further one below, one above, or all groups.
_GUESS, _FIRST_BELOW, _BELOW, _ABOVE, _ALL, _DONE = 0.0, 1.0, 2.0, 3.0, 4.0, 5.0

# A neighbour is abandoned once it would be worse even with this many times its predicted improvement.
_SAFETY_FACTOR = 5.0
# Further groups give diminishing returns. Far from key, the walk ends when two more groups recover less than this
# fraction of the negative margin: the at most 31 remaining pairs could not recover the rest.
_LEAST_RECOVERY = 0.025
# A run has few clicks if N·η·μ³/ln(1/ε) is below this. Of 700 second maxima on random links, none lay above 7.
_FEW_CLICKS = 100.0
_SHARE_REACH = 2.0  # in the logarithm of Alice's share over Bob's
_LEAST_EVALUATIONS = 8  # before a count is abandoned in such a run, whose best settings move far with the count


class WalkInputs(NamedTuple):
    """The inputs of a walk, which stay constant throughout it."""

    task: Task
    guess: Guess
    box: tuple[Array, Array]

    @property
    def start(self) -> Start:
        return Start(self.guess.point, self.guess.inverse_hessian, *self.box)


class Best(NamedTuple):
    point: Array
    groups: Array
    height: Array  # the objective value: the rate, or the margin if that is negative
    failures: Array  # the number of local optimisations that did not converge


class Walk(NamedTuple):
    climb: trust_region.Climb
    groups: Array
    stage: Array
    best: Best

    @property
    def done(self) -> Array:
        return self.stage == _DONE

    def abandoned(self, when: Array) -> Walk:
        """Marked as done where `when` holds, for a lane that has no link."""
        return self._replace(stage=jnp.where(when, _DONE, self.stage))


def begin(given: WalkInputs) -> Walk:
    guess = given.guess
    zero, groups = jnp.zeros_like(guess.groups), jnp.maximum(guess.groups, 1.0)
    stage = jnp.where(guess.groups == 0, _DONE, _GUESS)
    return Walk(trust_region.begin(given.start), groups, stage, Best(guess.point, groups, zero, zero))


def _to_beat(walk: Walk) -> Array:
    """The objective value that the current number of groups must exceed to become the best."""
    is_far_from_key = (walk.stage == _ABOVE) & (walk.best.height < trust_region.FAR_FROM_KEY)
    return walk.best.height * jnp.where(is_far_from_key, 1 - _LEAST_RECOVERY, 1.0)


def _cannot_win(climb: trust_region.Climb, to_beat: Array) -> Array:
    optimistic = climb.margin + _SAFETY_FACTOR * climb.gain
    # While there is no key, the current scale does not predict the scale at the optimum.
    needed = jnp.where(to_beat <= 0, to_beat, jnp.where(climb.margin > 0, to_beat / climb.scale, 0.0))
    # A start that was extrapolated to where the rate is undefined proves nothing, and counts as a failure instead.
    return (optimistic < needed) & (climb.bfgs.gain >= 0) & (climb.margin > -jnp.inf)


def _has_second_maximum(problem: Problem) -> bool:
    return problem.decoy.scheme.is_bright and problem.has("tilt")


def _has_few_clicks(problem: Problem, task: Task, best: Best) -> Array | None:
    """Whether all groups may be a second maximum; None for a problem that has none."""
    if not _has_second_maximum(problem):
        return None
    channel, mu = task.channel, jnp.exp(as_point(problem, best.point)["mu"])
    clicks = channel.rounds * jnp.minimum(channel.eta_a, channel.eta_b) * mu
    clicks *= live_fraction(channel, jnp.maximum(channel.eta_a, channel.eta_b), mu)
    if problem.confined_probabilities:
        clicks *= decode(problem, task, as_point(problem, best.point), best.groups).p_signal ** 2
    return (clicks * mu * mu < _FEW_CLICKS * channel.confidence) & (best.height > trust_region.FAR_FROM_KEY)


def _near_balance(problem: Problem, start: Start, climb: trust_region.Climb) -> Start:
    """Until there is key, keep Alice's share near its start.

    With few clicks, the margin has a maximum just below zero where the nearer sender sends all the light and nothing
    interferes. A walk that went there with one count of groups would miss the key of another.
    """
    if not (problem.has("alice_share") and _has_second_maximum(problem)):
        return start
    low, high, guessed = (as_point(problem, jnp.asarray(x)) for x in (start.low, start.high, start.point))
    share, reach = guessed["share"], jnp.where(climb.margin > 0, jnp.inf, _SHARE_REACH)
    low["share"], high["share"] = jnp.maximum(low["share"], share - reach), jnp.minimum(high["share"], share + reach)
    return start._replace(low=as_vector(problem, low), high=as_vector(problem, high))


def advance(problem: Problem, given: WalkInputs, walk: Walk) -> Walk:
    """Take one step, which costs one value and gradient. The result of a finished walk does not change."""
    task, start = given.task, _near_balance(problem, given.start, walk.climb)
    slope = trust_region.slope_of(
        lambda at: rate_at(problem, task, as_point(problem, at), walk.groups), walk.climb.trial
    )
    climb = trust_region.advance(start, walk.climb, slope)
    ended, converged = trust_region.outcome(climb, well_started=task.limits is None and is_predictable(task.channel))
    guessing, to_beat = walk.stage == _GUESS, _to_beat(walk)
    beaten = ~guessing & _cannot_win(climb, to_beat)
    has_few_clicks = _has_few_clicks(problem, task, walk.best)
    if has_few_clicks is not None:
        beaten &= ~has_few_clicks | (climb.evaluations >= _LEAST_EVALUATIONS)
    ended = (ended | beaten) & ~walk.done
    wins = ended & (guessing | (climb.height > to_beat))
    # The previous count may have been abandoned too early, so both neighbours are tried again.
    guessing |= wins & (climb.height > 0) & (walk.best.height < trust_region.FAR_FROM_KEY)
    found = Best(climb.point, walk.groups, climb.height, walk.best.failures)
    best = select(wins, found, walk.best)._replace(failures=found.failures + (ended & ~converged & ~beaten))

    limits = limits_of(task)
    below = jnp.maximum(2 * jnp.floor(best.groups / 2) - 1, limits.low.groups)
    above = jnp.minimum(2 * jnp.ceil(best.groups / 2) + 1, most_groups(task, limits))
    go_below = wins & (guessing | (walk.stage != _ABOVE)) & (below < best.groups)
    above_untried = guessing | jnp.where(wins, walk.stage == _ABOVE, walk.stage == _FIRST_BELOW)
    go_above = above_untried & (above > best.groups)
    if has_few_clicks is not None and task.limits is None:
        # Of four slices the second group is pure noise, which can pay only as that second maximum.
        go_above &= has_few_clicks | (task.channel.signal_slices > 4) | (best.height <= 0)
    stage = jnp.where(go_below, jnp.where(guessing, _FIRST_BELOW, _BELOW), jnp.where(go_above, _ABOVE, _DONE))
    following = jnp.where(go_below, below, above)
    # The mismatch, and so the drift, goes as the square of the number of groups.
    drift = (following * following - best.groups * best.groups) / (4 * best.groups + 4)
    if has_few_clicks is not None:
        most = most_groups(task, limits)
        go_all = has_few_clicks & (stage == _DONE) & (walk.stage != _ALL) & (above < most)
        stage, following = jnp.where(go_all, _ALL, stage), jnp.where(go_all, most, following)
        drift = jnp.where(go_all, 0.0, drift)
    stage = jnp.where(ended, stage, walk.stage)
    # A finished walk idles at one group, since a step costs as much as the batch's largest number of groups.
    groups = jnp.where(stage == _DONE, 1.0, jnp.where(ended, following, walk.groups))
    trial = regroup(problem, best.point, best.groups, groups) + given.guess.drift * drift
    return Walk(climb.restarted(jnp.clip(trial, start.low, start.high), ended), groups, stage, best)


def optimum_of(problem: Problem, task: Task, best: Best) -> Optimum:
    """The settings that a finished walk has found."""
    settings = decode(problem, task, as_point(problem, best.point), best.groups)
    if problem.has("alice_share"):  # on arms 160 dB apart it would round to 1
        settings = settings._replace(alice_share=jnp.minimum(settings.alice_share, 1 - 2.0**-53))
    low, high = limits_of(task)
    # exp(ln x) need not be x, and a pinned setting must come back as it was given.
    exact = {
        name: jnp.clip(value, least, most)
        for name, value, least, most in zip(problem.setting_names, settings, low, high, strict=True)
        if problem.has(name) and task.limits is not None
    }
    return Optimum(Fields(problem.named(settings), **exact), jnp.maximum(best.height, 0.0), best.failures == 0)


def best_of_all(problem: Problem, tasks: Task, table: Array, count: Array, lanes: int) -> Best:
    """Walk the first `count` of a batch of `tasks`, from the guesses in their `table`."""
    sides = box(problem, tasks)

    def inputs(which: Array) -> WalkInputs:
        return WalkInputs(*look_up(problem, tasks, table, which), columns(sides, which) if tasks.limits else sides)

    return run_pool(begin, partial(advance, problem), Queue(inputs, count, width(tasks)), lanes)


def search_one(problem: Problem, task: Task, skip: Array) -> Optimum:
    """Optimise one link. With `skip`, the starting point is returned at once."""
    given = WalkInputs(task, starting_point(problem, task), box(problem, task))
    walk = lax.while_loop(lambda walk: ~walk.done, partial(advance, problem, given), begin(given).abandoned(skip))
    return optimum_of(problem, task, walk.best)
