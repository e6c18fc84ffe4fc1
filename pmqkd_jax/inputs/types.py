"""What the public functions take for a table and for a configuration."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Protocol, TypeAlias

from pmqkd_jax.atomic import PathLike

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr


class ArrowTable(Protocol):
    """An Arrow table, a polars DataFrame, or anything else that exports an Arrow stream."""

    def __arrow_c_stream__(self) -> object: ...


TableLike: TypeAlias = "PathLike | pd.DataFrame | xr.Dataset | ArrowTable | Mapping[str, object]"
Configuration: TypeAlias = PathLike | Mapping[str, object] | Sequence[PathLike | Mapping[str, object]]
