"""A shared design is drawn beside its links' own optima."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace

import xarray as xr

from pmqkd_jax.model.common import OWN_KEY_RATE
from pmqkd_jax.plots.layout import is_built_in
from pmqkd_jax.plots.plob import in_unit_of
from pmqkd_jax.plots.sources import Source
from pmqkd_jax.plots.text import verbatim


def _with_solution_as_input(dataset: xr.Dataset) -> xr.Dataset:
    """`solve` puts its unknown first. That may be the duration or the clock, and the own optima have it too."""
    return dataset.set_coords(list(dataset.data_vars)[:1]) if dataset.attrs.get("study") == "solve" else dataset


def _pair(source: Source, y: str) -> Iterator[Source]:
    dataset = source.dataset
    is_shared = OWN_KEY_RATE in dataset.data_vars and is_built_in(dataset[OWN_KEY_RATE])
    own = in_unit_of(_with_solution_as_input(dataset), y, OWN_KEY_RATE) if is_shared else None
    if own is None:
        yield source
        return
    chosen = verbatim(dataset.attrs["best"]) if "best_for_all" in dataset.attrs else None
    yield replace(source, suffix=f"one {chosen} for all" if chosen else "shared settings")
    # Without a status, that of each point follows from its rate.
    optima = dataset.drop_vars("status", errors="ignore").assign(key_rate=dataset[OWN_KEY_RATE])
    optima = optima.assign({y: dataset[y].copy(data=own.transpose(*dataset[y].dims).values)})
    yield replace(source, dataset=optima, suffix="own optimum")


def with_own_optima(sources: Sequence[Source], y: str) -> list[Source]:
    """The `sources`. One of a shared design is followed by its links' own optima, if `y` is a kind of key rate."""
    return [one for source in sources for one in _pair(source, y)]
