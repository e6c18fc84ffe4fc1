"""From flat arrays of links to their results: links are grouped by compiled kernel, run, and given a status."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from functools import partial

import numpy as np

from pmqkd_jax.engine.batches import Engine
from pmqkd_jax.engine.designs import assured_optima, shared_designs
from pmqkd_jax.engine.devices import Hardware
from pmqkd_jax.engine.group import Group, Searched
from pmqkd_jax.engine.kernels import Kernel, Slopes
from pmqkd_jax.inputs.request import Request
from pmqkd_jax.inputs.settings import has_no_settings, implied_settings, restricted_intervals, with_unit_sums
from pmqkd_jax.inputs.unused import warn_of_what_is_unread
from pmqkd_jax.model.common import ARM_LOSSES, ASSURANCE, INVALID, KEY_MARGIN, LINEAR_BOUNDS, NO_KEY, NOT_CONVERGED, OK
from pmqkd_jax.model.grid import Floats, Indices, Mask, Points, subset
from pmqkd_jax.model.protocol import Choices
from pmqkd_jax.physics.link import LinkBuilder
from pmqkd_jax.physics.rate import earns
from pmqkd_jax.protocols.design import design_solver
from pmqkd_jax.protocols.planner import as_given, keep_better, link_rows, planner_for, solver_for, with_nodes

_TOTALS = ("bits_per_second", "key_bits")
_KEPT_WITHOUT_KEY = ("key_rate", *_TOTALS, "status", KEY_MARGIN, *LINEAR_BOUNDS)


def _totals(group: Group, results: Points) -> Points:
    """What one bit a round comes to in each of the `_TOTALS`."""
    rounds = results.get("rounds", group.links["rounds"]) if group.solver.formula.block else group.links["rounds"]
    a_second = LinkBuilder.of(group.choices).rounds_a_second(group.links)
    return dict(zip(_TOTALS, (a_second, np.where(np.isinf(rounds), np.nan, rounds)), strict=True))


def _is_undefined(found: Points) -> Mask:
    """Where a search has found that the rate is NaN at all settings."""
    return (found["converged"] == 1) & np.isnan(found.get("key_rate", 0.0))


class Dispatcher:
    """Computes for one request, with the code and the formulas as they are when it is made. NumPy in, NumPy out."""

    def __init__(self, request: Request, hardware: Hardware) -> None:
        self.request, self.engine = request, Engine(hardware, request.job_size)
        self._solvers = {
            (one, each): as_given(solver_for(one, each), one.protocol, request.inputs)
            for one in request.variants.members
            for each in one.formulas
        }
        # The margin tells `limits` and `solve` how far off the key is.
        self._names = [*request.outputs, KEY_MARGIN] if request.unknown else request.outputs

    def code_digest(self) -> str:
        """A digest of all code that decides the results. It is comparable only under the same Python and libraries."""
        return " ".join(self.engine.code_of(solver).digest for solver in self._solvers.values())

    def formula_digest(self) -> str:
        """Like `code_digest`, but only of what the protocols' formulas compute, and of any starts that a user gave."""
        digests = [self.engine.inspect(solver).digest for solver in self._solvers.values()]
        starts = [repr(one.starts) for _, one in self._solvers if one.starts and one.starts_are_settings]
        return " ".join(digests + starts)

    def check_formulas(self) -> None:
        """Refuse a user's formula that JAX cannot use, and name what it was given and does not read."""
        request = self.request
        wanted = {*request.stated, str(request.unknown)}
        if "rounds" in request.grid.inputs and np.isinf(request.grid.inputs["rounds"].values).all():
            wanted.discard("rounds")
        for (choices, formula), solver in self._solvers.items():
            if formula.models is None:
                unread = self.engine.inspect(solver).unread
                warn_of_what_is_unread(choices.protocol, wanted | formula.settings.keys(), unread)

    def optimize(self, points: Points, count: int) -> Points:
        """The request's `outputs` at the best settings, with `status` as a code."""
        return self.reported(self.search(points, count), points, count)

    def evaluate(self, points: Points, count: int) -> Points:
        """The request's `outputs` at the settings among `points`."""
        parts = []
        for group in map(self._as_reported, self._groups(points, count)):
            links, blank = group.links, has_no_settings(group.links, group.choices.protocol)
            given = implied_settings(links, group.solver.formula, links[ARM_LOSSES[0]] == links[ARM_LOSSES[1]])
            columns = self._evaluated(group, {name: np.where(blank, np.nan, x) for name, x in given.items()})
            rate = columns["key_rate"] = np.where(blank, 0.0, columns["key_rate"])
            parts.append((group, columns | {"status": np.select([rate > 0, rate == 0], [OK, NO_KEY], INVALID)}))
        return self._gathered(parts, points, count)

    def expected_counts(self, choices: Choices, points: Points, count: int) -> Floats:
        """A row for each count of the finite-size formula, in one round at the settings among `points`."""
        solver = self._solvers[choices, choices.serving([True])[0]]
        kernel = self.engine.kernel("counts", solver, wanted=self.engine.count_names(solver))
        rows = link_rows(solver, LinkBuilder.of(choices)(points))
        return np.stack([*self._run(kernel, count, rows, points).values()])

    def search(self, points: Points, count: int) -> list[Searched]:
        groups = list(self._groups(points, count))
        solvers = [planner_for(one.solver.formula).for_search(one.solver, one.intervals) for one in groups]
        searches = [(one, self.engine.kernel("search", solver)) for one, solver in zip(groups, solvers, strict=True)]
        for _, kernel in searches:
            self.engine.prepare(kernel)
        for group in groups:  # these are traced while the searches compile
            self.engine.prepare(self.engine.kernel("evaluate", group.solver))
        # Side by side, so that no core waits for a group's slowest link.
        first = self.engine.each(lambda search: self._optimised(*search), searches)
        found = [
            (group, self._with_fallback(group, kernel, rows))
            for (group, kernel), rows in zip(searches, first, strict=True)
        ]
        return [self._assured(one) for one in self.engine.each(lambda pair: self._verified(*pair), found)]

    def own_optima(self, points: Points, count: int) -> Points:
        """For `shared`: each link's optimum, with or without key, and as `key_bits` and `bits_per_second` its factors.

        Its `key_rate` is NaN where the link is invalid.
        """
        own = {name: np.full(count, np.nan) for name in ("key_rate", KEY_MARGIN, "scale", "converged", *_TOTALS)}
        for group, found, results, is_optimum in self.search(points, count):
            rate = np.where(_is_undefined(found), np.nan, np.nan_to_num(results["key_rate"]))
            columns = results | _totals(group, results) | {"key_rate": rate, "converged": is_optimum}
            for name in columns.keys() & {*own, *self.request.design_names}:
                own.setdefault(name, np.full(count, np.nan))[group.which] = columns[name]
        return own

    def shared(self, points: Points, count: int, own: Points, factors: Floats) -> Points:
        """The request's `outputs` at one design for each run of links, from their `own_optima`.

        A link's factor is what one bit a round of it is worth.
        """
        sharing, searches = self.request.sharing, []
        for group in self._groups(points, count, among=~np.isnan(own["key_rate"])):
            group = self._for_designs(group, is_shared=True)
            evaluated, places = partial(self._evaluated, group), np.arange(count)[group.which]
            searches.append(shared_designs(self.engine, group, evaluated, sharing, places, own, factors))
        return self.reported(searches, points, count)

    def recall(self, points: Points, count: int, found: Points) -> Iterator[Searched]:
        """As `search`, with what an earlier one has `found`."""
        for group in map(self._as_reported, self._groups(points, count)):
            own = subset(found, group.which)
            yield Searched(group, own, self._evaluated(group, own), own.get("converged", np.array(True)))

    def reported(self, searches: Iterable[Searched], points: Points, count: int) -> Points:
        """The results of `searches`, which are used up. Where there is no key, there are no settings."""
        parts = []
        for group, found, columns, is_optimum in searches:
            rate = np.nan_to_num(columns["key_rate"])
            status = np.select([_is_undefined(found), ~is_optimum, rate > 0], [INVALID, NOT_CONVERGED, OK], NO_KEY)
            columns |= (
                self._sensitivities(group, subset(points, group.which), found) if self.request.sensitivity else {}
            )
            parts.append((group, columns | {"status": status, "key_rate": np.where(status == INVALID, np.nan, rate)}))
        results = self._gathered(parts, points, count)
        for group, columns in parts:
            keyless = np.arange(count)[group.which][np.isin(columns["status"], (NO_KEY, INVALID))]
            for name in results.keys() - _KEPT_WITHOUT_KEY:
                results[name][keyless] = np.nan
        return results

    def invalid_results(self, points: Points, count: int) -> Points:
        """The results of invalid points, which have only the settings that they were given."""
        results = {name: np.full(count, points.get(name, np.nan), float) for name in self._names}
        return results | {"status": np.full(count, INVALID, np.uint8)}

    def _gathered(self, parts: list[tuple[Group, Points]], points: Points, count: int) -> Points:
        """The results of all points. Where one group has them all, in order, its arrays are taken over uncopied."""
        types = {name: np.uint8 if name == "status" else np.float64 for name in self._names}
        if sum(group.size for group, _ in parts) < count:
            results = self.invalid_results(points, count)
        else:
            results = {name: np.empty(count, kind) for name, kind in types.items()}
        for group, columns in parts:
            if results.keys() & _TOTALS:
                columns |= {name: columns["key_rate"] * x for name, x in _totals(group, columns).items()}
            for name, kind in types.items():
                values = columns.get(name, np.nan)
                if isinstance(group.which, slice) and np.shape(values) == (count,):
                    results[name] = np.asarray(values, kind)
                else:
                    results[name][group.which] = values
        return results

    def _groups(self, points: Points, count: int, among: Mask | None = None) -> Iterator[Group]:
        """Group the valid links by formula and by its planner's cases, so that each pays only for what it needs.

        Those `among` a mask are grouped by formula alone, and stay in their order.
        """
        for choices in self.request.variants.members:
            valid = self.request.valid_points(points, choices)
            if not np.any(valid):
                continue
            built, within = LinkBuilder.of(choices)(choices.completed(points)), choices.completed(self.request.within)
            for formula in choices.formulas:
                is_finite = self.request.scope.is_finite("rounds", built)
                served = valid & np.asarray(formula.finite is None or is_finite == formula.finite)
                links, planner = with_unit_sums(built, formula), planner_for(formula)
                restricted = partial(restricted_intervals, within=within, formula=formula)
                general = self._solvers[choices, formula]
                cases = planner.cases(with_nodes(general, links), links, restricted(links))
                for case, solver in cases if among is None else [(among, general)]:
                    mask = served & case
                    if not mask.any():
                        continue
                    which: Indices | slice = slice(None) if mask.all() else np.flatnonzero(mask)
                    size = count if isinstance(which, slice) else len(which)
                    order = planner.order(subset(links, which)) if among is None else None
                    if order is not None:
                        which = np.arange(count)[which][order]
                    own = subset(links, which)
                    yield Group(choices, solver, general, which, own, restricted(own), size, size / count)

    def _is_assured(self, group: Group) -> bool:
        return ASSURANCE.name in self.request.inputs and ASSURANCE.name in group.choices.protocol.general

    def _for_designs(self, group: Group, *, is_shared: bool) -> Group:
        """The group with the solver of a search that the host steers."""
        given = (group.general, group.choices.protocol, self.request.inputs, group.links)
        general = design_solver(*given, is_assured=self._is_assured(group), is_shared=is_shared)
        return group._replace(solver=with_nodes(general, group.links), general=general)

    def _as_reported(self, group: Group) -> Group:
        return self._for_designs(group, is_shared=False) if self._is_assured(group) else group

    def _assured(self, nominal: Searched) -> Searched:
        """With `assurance`, the search goes on from the optimum for the mean counts."""
        if not self._is_assured(nominal.group):
            return nominal
        group = self._as_reported(nominal.group)
        return assured_optima(self.engine, group, partial(self._evaluated, group), nominal)

    def _run(self, kernel: Kernel, count: int, links: list[Floats], settings: Points, share: float = 1.0) -> Points:
        rows = [np.asarray(settings.get(name, np.nan)) for name in kernel.solver.setting_names]
        return dict(zip(kernel.outputs, self.engine.run(kernel, count, links, rows, share=share), strict=True))

    def _evaluated(self, group: Group, settings: Points) -> Points:
        kernel, links = self.engine.kernel("evaluate", group.solver), link_rows(group.solver, group.links)
        results = self._run(kernel, group.size, links, settings, group.share)
        results |= {name: settings[name] for name in group.solver.formula.settings}
        senders = group.choices.protocol.senders
        if self.request.variants.reports_senders and senders.shared:
            results |= senders.from_own(results) if group.choices.per_sender else senders.from_shared(results)
        return results

    def _optimised(self, group: Group, kernel: Kernel) -> Floats:
        run, solver = partial(self.engine.run, kernel, share=group.share), kernel.solver
        return planner_for(solver.formula).optimise(solver, run, group.size, group.links, group.intervals)

    def _with_fallback(self, group: Group, kernel: Kernel, rows: Floats) -> Points:
        """The search's `rows` by name, with those of any slower search where it did not converge."""
        slower, stuck = planner_for(kernel.solver.formula).fallback(kernel.solver), np.flatnonzero(rows[-1] == 0)
        if slower and len(stuck):
            rest = group._replace(links=subset(group.links, stuck), size=len(stuck), share=1.0)
            kernel_of_rest = self.engine.kernel_for_few(slower, len(stuck) * self.request.searches_a_point)
            keep_better(rows, stuck, self._optimised(rest, kernel_of_rest))
        return dict(zip(kernel.outputs, rows, strict=True))

    def _verified(self, group: Group, found: Points) -> Searched:
        """Evaluate the reported settings, which must give the rate that the search found despite their rounding."""
        results = self._evaluated(group, found)
        is_earned = earns(np.nan_to_num(results["key_rate"]), results["scale"], found["key_rate"])
        return Searched(group, found, results, (found["converged"] == 1) & is_earned)

    def _sensitivities(self, group: Group, points: Points, found: Points) -> Points:
        choices, protocol = group.choices, group.choices.protocol
        solver = with_nodes(group.general, points)
        given = tuple(name for name in protocol.parameters if name in points)
        wanted = tuple(name for name in protocol.continuous if f"sensitivity_{name}" in self._names)
        kernel = self.engine.kernel("sensitivity", solver, wanted, Slopes(LinkBuilder.of(choices), given))
        slopes = self._run(kernel, group.size, link_rows(solver, points, given), found, group.share)
        return {f"sensitivity_{name}": values for name, values in slopes.items()}
