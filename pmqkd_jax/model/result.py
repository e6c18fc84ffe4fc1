"""A study's result as plain arrays, and as the xarray Dataset that users get."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from pmqkd_jax.model.grid import Variable

if TYPE_CHECKING:
    import xarray as xr


@dataclass(frozen=True)
class Result:
    """The parts of a Dataset that a table needs. Importing xarray takes longer than most commands compute."""

    sizes: dict[str, int]
    coords: dict[str, Variable]
    data_vars: dict[str, Variable]
    attrs: dict[str, Any]
    described: dict[str, dict[str, str]]  # each variable's own attributes

    def to_xarray(self) -> xr.Dataset:
        import xarray as xr

        data_vars, coords = (
            {name: (*variable, self.described[name]) for name, variable in group.items()}
            for group in (self.data_vars, self.coords)
        )
        return xr.Dataset(data_vars, coords, self.attrs)
