"""What a rate function takes, and what it gives."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from pmqkd_jax.physics.numerics import log

# Further from zero than the logarithm of any ratio of two floats.
_BEYOND_LOGS = 1500.0
NO_PRIVACY = -_BEYOND_LOGS  # a margin below this says that nothing at all is private


@jax.tree_util.register_pytree_node_class
class Fields(Mapping[str, Any]):
    """A link's or its settings' numbers, read as `link.eta` or `link["eta"]`."""

    def __init__(self, entries: Any = (), /, **more: Any) -> None:
        self._entries = dict(entries, **more)

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_") or name not in self._entries:
            raise AttributeError(f"there is no {name!r} here, only {', '.join(vars(self).get('_entries', ()))}")
        return self._entries[name]

    def __getitem__(self, name: str) -> Any:
        return self._entries[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._entries)

    def __len__(self) -> int:
        return len(self._entries)

    def __repr__(self) -> str:
        return f"Fields({self._entries})"

    def tree_flatten(self) -> tuple[tuple[Any, ...], tuple[str, ...]]:
        return tuple(self._entries.values()), tuple(self._entries)

    @classmethod
    def tree_unflatten(cls, names: tuple[str, ...], values: tuple[Any, ...]) -> Fields:
        return cls(zip(names, values, strict=True))


class Rate(NamedTuple):
    """A key rate as `margin`·`scale`, and the protocol's own results by name.

    `scale` is positive. `margin` is of order one near the key, has its sign, and keeps a slope where there is none:
    the optimiser maximises it until it is positive, and the product from there on. It is NaN where the rate
    is undefined.
    """

    margin: Array
    scale: Array
    results: dict[str, Array]

    @property
    def key_rate(self) -> Array:
        """Bits per round, never negative."""
        return jnp.where(self.margin > 0, self.margin * self.scale, 0.0)


def balance(private: Array, leaked: Array, results: dict[str, Array]) -> Rate:
    """The rate `private` − `leaked`.

    Their difference is highest where nothing is sent, so without key the margin is ln(private/leaked). Below all such
    points rank those with nothing private; then those of which only the signed rate is known; and last a flat zero.
    """
    key, has_key = private - leaked, private > leaked
    has_ratio = (leaked > 0) & ~has_key
    is_private = has_ratio & (private > 0)
    size = jnp.where(has_key, jnp.maximum(private, key), 1.0)
    # With nothing private, the same two logarithms give ln((leaked − private)/leaked).
    top = log(jnp.where(is_private, private, jnp.where(key < 0, -key, 1.0)))
    log_ratio = top - log(jnp.where(has_ratio, leaked, 1.0))
    signed = jnp.where(key < 0, -3 * _BEYOND_LOGS - top, -4 * _BEYOND_LOGS)
    margin = jnp.select([has_key, is_private, has_ratio], [key / size, log_ratio, NO_PRIVACY - log_ratio], signed)
    return Rate(jnp.where(jnp.isfinite(key), margin, jnp.nan), size, results)


def earns(key_rate: Any, scale: Any, promised: Any) -> Any:
    """Whether a rate is as high as a search `promised`, apart from rounding at the very edge of the key."""
    return (promised == 0) | (key_rate >= promised * (1 - 1e-7) - 1e-12 * scale)
