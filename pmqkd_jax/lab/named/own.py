"""The counts file of a user's protocol, which has a row for each count that its function returns."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator
from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from pmqkd_jax.lab.named.layout import Layout, Numbers
from pmqkd_jax.lab.named.ratios import Ratio
from pmqkd_jax.model.formula import Count
from pmqkd_jax.model.protocol import Protocol

if TYPE_CHECKING:
    from pmqkd_jax.lab.named.model import Functions

# Links that differ in everything. A ratio of two counts that is the same on them all is fixed by the settings.
_PROBES = {"loss_db": (3.0, 20.0, 47.0), "dark_count": (1e-3, 1e-9, 1e-6), "misalignment": (0.01, 0.2, 0.07)}


def _ratios(functions: Functions, names: list[str], n: Numbers, declared: Numbers) -> Iterator[Ratio]:
    protocol, links = functions.choices.protocol, len(_PROBES["loss_db"])
    known = {name: np.full(links, values[0]) for name, values in declared.items()}
    link = {name: known[name] for name in protocol.parameters if name in known}
    link |= {name: np.array(values) for name, values in _PROBES.items()}
    means = functions.means(link, {name: known[name] for name in protocol.settings})
    for first, second in itertools.combinations(names, 2):
        ratios = means[second] / means[first]
        if 0 < ratios[0] < math.inf and np.allclose(ratios, ratios[0], rtol=1e-9, atol=0):
            terms = ([(n[second], 1.0)], [(n[first], ratios[0])])
            yield Ratio(second, f"{first} and the settings", *terms, (1.0, 1.0), (0.0, math.inf), "Check the settings")


def layout_of(protocol: Protocol, functions: Functions) -> Layout:
    wholes = {count.name: count.part_of for count in protocol.formulas[0].counts}
    return Layout(
        labels=("name",),
        numbers=("count",),
        optional=(),
        rows={(name,): {"count": name} for name in functions.names},
        counts=tuple(Count(name, part_of=wholes.get(name, "")) for name in functions.names),
        needed=functions.names,
        model=None,
        source=f"your own function key, of the protocol {protocol.name}",
        unchecked=("all of it: the package only checks that the counts are possible",),
        needs_rounds=True,
        ratios=partial(_ratios, functions, [name for name in functions.names if name not in wholes]),
    )
