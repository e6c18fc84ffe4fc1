"""Runs the kernels of a `DesignSolver` for designs, each of which is one set of settings for several links."""

from __future__ import annotations

import numpy as np

from pmqkd_jax.engine.batches import Engine
from pmqkd_jax.engine.group import Group
from pmqkd_jax.engine.kernels import OF_DESIGNS, Operation
from pmqkd_jax.model.common import ARM_LOSSES
from pmqkd_jax.model.grid import Floats, Indices, Mask, Points
from pmqkd_jax.protocols import coordinates
from pmqkd_jax.protocols.planner import link_rows
from pmqkd_jax.search.minimax import Keys

# Where links differ in what a formula's `ceilings` depend on, no one ceiling serves them. This limit takes its place.
_FAR_CEILING = 1e3


class DesignKernels:
    """`members` has a row for each design, with the indices of its links in the `group`."""

    def __init__(self, engine: Engine, group: Group, members: Indices) -> None:
        self._engine, self._solver, self.members = engine, group.solver, members
        self.formula = formula = group.solver.formula
        self._rows = link_rows(group.solver, group.links)
        self._kernels = {name: engine.kernel(name, group.solver) for name in OF_DESIGNS}
        for kernel in self._kernels.values():
            engine.prepare(kernel)

        def of_designs(values: Floats | float) -> Floats:
            return np.asarray(values, float)[members].min(axis=1) if np.ndim(values) else np.asarray(values, float)

        self._low, self._high = {}, {}
        for name, setting in formula.settings.items():
            self._low[name], self._high[name] = map(of_designs, group.intervals.get(name, (setting.low, setting.high)))
            if setting.at_most:
                self._high[name] = np.minimum(
                    self._high[name], setting.at_most[0] * of_designs(group.links[setting.at_most[1]])
                )
            if formula.ceilings and setting.high == np.inf:
                own = (one.name for one in group.choices.protocol.own if one.name in group.solver.link_names)
                differ = ~self._agree(group.links, "phase_slices", *own)
                self._high[name] = np.where(differ, np.minimum(self._high[name], _FAR_CEILING), self._high[name])
        self._has_equal_arms = of_designs(group.links[ARM_LOSSES[0]] == group.links[ARM_LOSSES[1]]) == 1

    def _agree(self, links: Points, *names: str) -> Mask:
        """For each design, whether its links have the same values of these parameters."""
        agree = np.array(True)
        for values in (links[name][self.members] for name in names if links[name].ndim):
            agree = agree & (values == values[:, :1]).all(axis=1)
        return agree

    def box(self) -> tuple[Mask, Floats, Floats]:
        """For each design and coordinate: whether a local search may move it, and the ends of any whole number."""
        size = len(coordinates.spans(self.formula.domains))
        is_free, (low, high) = np.zeros((len(self.members), size), bool), np.zeros((2, len(self.members), size))
        for axis, one in enumerate(coordinates.with_coordinate(self.formula.domains)):
            least, most = self._low[one.name], self._high[one.name]
            if one.whole:
                low[:, axis], high[:, axis] = np.ceil(least), np.floor(most)
                continue
            by_symmetry = np.nan if one.on_equal_arms is None else one.on_equal_arms
            is_free[:, axis] = (least < most) & ~(self._has_equal_arms & (least <= by_symmetry) & (by_symmetry <= most))
        return is_free, low, high

    def _run(self, operation: Operation, designs: Indices, links: Indices, values: Floats) -> Floats:
        """`links` has some links of each of the `designs`, and `values` one row for each design."""
        each, places = links.shape[1], links.ravel()
        limits = (
            [np.repeat(x[designs], each) if x.ndim else x for x in ends.values()] for ends in (self._low, self._high)
        )
        rows = [row[places] if row.ndim else row for row in self._rows]
        given = list(np.repeat(values.T, each, axis=1))
        return self._engine.run(self._kernels[operation], len(places), rows, *limits, given)

    def keys(self, designs: Indices, points: Floats) -> Keys:
        """The rates of all links of the `designs`, each at its point."""
        found = self._run("slope", designs, self.members[designs], points).reshape(
            -1, len(designs), self.members.shape[1]
        )
        return Keys(found[0], found[1], np.ascontiguousarray(found[2:].transpose(1, 2, 0)))

    def encode(self, designs: Indices, links: Indices, settings: Points) -> Floats:
        """The point of the `settings` of one link of each design, and then that link's fixed starts."""
        values = np.column_stack([settings[name][links] for name in self._solver.setting_names])
        found = self._run("encode", designs, links[:, None], values)
        return found.reshape(1 + len(self.formula.starts), -1, len(designs)).transpose(0, 2, 1)

    def decode(self, designs: Indices, points: Floats) -> Points:
        found = self._run("decode", designs, self.members[designs, :1], points)
        return dict(zip(self._solver.setting_names, found, strict=True))
