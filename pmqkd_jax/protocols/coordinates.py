"""Maps unconstrained coordinates to settings, according to the settings' domains.

The sigmoid of a coordinate places its setting within the interval that its limits and the earlier settings allow. So
every point is feasible, and a pinned setting is simply an interval of zero width.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Mapping, Sequence

import jax.numpy as jnp
from jax import Array, lax

from pmqkd_jax.model.quantities import Domain, Ordered, Probabilities, Setting
from pmqkd_jax.physics.estimates import LEAST_GAP
from pmqkd_jax.physics.numerics import TINY, sigmoid
from pmqkd_jax.physics.rate import Fields
from pmqkd_jax.search.proposals import COORDINATE_BOUNDS

_ENCODED = (COORDINATE_BOUNDS[0], 25.0)
_CLOSED_END = 3.0


def with_coordinate(domains: Sequence[Domain]) -> list[Setting]:
    """The settings that have a coordinate. The last of a set of probabilities has none, since they sum to 1."""
    return [one for domain in domains for one in domain.members[: -1 if isinstance(domain, Probabilities) else None]]


def spans(domains: Sequence[Domain]) -> tuple[int, ...]:
    """For each coordinate, the width of its integer range, or 0. A dummy is added if none is continuous."""
    found = tuple(int(one.high - one.low) if one.whole else 0 for one in with_coordinate(domains))
    return found if 0 in found else (*found, 0)


def declared_limits(settings: Mapping[str, Setting], size: int) -> tuple[Fields, ...]:
    """The settings' declared lower and upper limits, repeated for `size` links."""
    return tuple(
        Fields({name: jnp.full(size, float(getattr(one, end))) for name, one in settings.items()})
        for end in ("low", "high")
    )


def box(domains: Sequence[Domain], low: Fields, high: Fields, size: int) -> tuple[Array, Array]:
    """The lowest and the highest value of each coordinate, for `size` links."""
    sides = [
        (jnp.ceil(low[one.name]), jnp.floor(high[one.name]))
        if one.whole
        else tuple(jnp.where(low[one.name] < high[one.name], edge, 0.0) for edge in COORDINATE_BOUNDS)
        for one in with_coordinate(domains)
    ]
    sides += [(jnp.zeros(size), jnp.zeros(size))] * (len(spans(domains)) - len(sides))
    return jnp.stack([side[0] for side in sides]), jnp.stack([side[1] for side in sides])


def restricted_ends(domains: Sequence[Domain], low: Fields, high: Fields) -> tuple[Array, Array]:
    """For each coordinate, whether its lower and its upper end is a limit that was imposed on a setting."""

    def ends(one: Setting) -> Array:
        return jnp.stack([low[one.name] > one.low, high[one.name] < one.high])

    found: list[Array] = []
    for domain in domains:
        found += map(ends, with_coordinate([domain]))
        if isinstance(domain, Probabilities):  # the last probability falls as the last coordinate rises
            found[-1] |= ends(domain.members[-1])[::-1]
    return tuple(jnp.stack(found, axis=1))  # type: ignore[return-value]


def closed_box(ends: tuple[Array, Array]) -> tuple[Array, Array]:
    """The box of the coordinates that `stretched` takes."""
    return jnp.where(ends[0], -_CLOSED_END, COORDINATE_BOUNDS[0]), jnp.where(ends[1], _CLOSED_END, COORDINATE_BOUNDS[1])


def stretched(point: Array, ends: tuple[Array, Array]) -> Array:
    """Coordinates for `decode`, from ones that reach the `restricted_ends` at the sides of their `closed_box`.

    An optimum often lies on an imposed limit. A sigmoid reaches it only at infinity, and is too flat there for a local
    search to come back if it has gone too early.
    """
    cut = (1 - 1e-11) / (1 + math.exp(_CLOSED_END))
    above, below = (sigmoid(z) - jnp.where(end, cut, 0.0) for z, end in zip((point, -point), ends, strict=True))
    return jnp.log(above / below)


def _between(setting: Setting, z: Array, low: Array, high: Array) -> Array:
    """Map the coordinate `z` into the interval from `low` to `high`, either of which may be infinite."""
    if math.isfinite(setting.low) and math.isfinite(setting.high):
        return low + (high - low) * sigmoid(z)
    has_low, has_high = jnp.isfinite(low), jnp.isfinite(high)
    low, high = jnp.where(has_low, low, 0.0), jnp.where(has_high, high, 0.0)
    options = [low + (high - low) * sigmoid(z), low + jnp.exp(2 * z), high - jnp.exp(-2 * z)]
    return jnp.select([has_low & has_high, has_low, has_high], options, jnp.sinh(2 * z))


def _coordinate(value: Array, low: Array, high: Array) -> Array:
    """The inverse of `_between`."""
    above, below = (jnp.log(jnp.maximum(gap, TINY)) for gap in (value - low, high - value))
    has_low, has_high = jnp.isfinite(low), jnp.isfinite(high)
    options = [above - below, above / 2, -below / 2]
    return jnp.select([has_low & has_high, has_low, has_high], options, jnp.arcsinh(value) / 2)


def _ordered(
    domain: Ordered, place: Callable[[Setting, Array, Array], Array], low: Fields, high: Fields
) -> Iterator[Array]:
    """Strictly decreasing settings. `place` puts each in its interval, which leaves room for the later ones."""

    def above(value: Array) -> Array:
        return value + LEAST_GAP * jnp.abs(value)

    floors = [low[domain.names[-1]]]
    for name in reversed(domain.names[:-1]):
        floors.insert(0, jnp.clip(above(floors[0]), low[name], high[name]))
    ceiling = None
    for setting, floor in zip(domain.members, floors, strict=True):
        top = high[setting.name] if ceiling is None else jnp.clip(-above(-ceiling), floor, high[setting.name])
        ceiling = place(setting, floor, top)
        yield ceiling


def _left_over(names: Sequence[str], rest: Array, low: Fields, high: Fields) -> tuple[Array, Array]:
    """The least and the most that the first of the probabilities `names` can leave of their sum, `rest`."""
    least = jnp.maximum(sum(low[later] for later in names[1:]), rest - high[names[0]])
    return least, jnp.minimum(sum(high[later] for later in names[1:]), rest - low[names[0]])


def _probabilities(domain: Probabilities, point: Iterator[Array], low: Fields, high: Fields) -> Iterator[Array]:
    """Probabilities that sum to 1, by stick breaking."""
    rest = jnp.ones_like(low[domain.names[0]])  # tracked separately, since it may be far below the rounding of 1
    for index in range(len(domain.names) - 1):
        (least, most), z = _left_over(domain.names[index:], rest, low, high), next(point)
        yield rest - most + (most - least) * sigmoid(z)
        rest = least + (most - least) * sigmoid(-z)
    yield rest


def decode(domains: Sequence[Domain], point: Array, low: Fields, high: Fields) -> Fields:
    """The settings at `point`, each between its `low` and `high` up to rounding."""
    coordinates, settings = iter(point), {}

    def place(setting: Setting, least: Array, most: Array) -> Array:
        return _between(setting, next(coordinates), least, most)

    for domain in domains:
        if isinstance(domain, Setting):
            z, ends = next(coordinates), (low[domain.name], high[domain.name])
            settings[domain.name] = lax.stop_gradient(z) if domain.whole else _between(domain, z, *ends)
        elif isinstance(domain, Ordered):
            settings.update(zip(domain.names, _ordered(domain, place, low, high), strict=True))
        else:
            settings.update(zip(domain.names, _probabilities(domain, coordinates, low, high), strict=True))
    return Fields(settings)


def encode(domains: Sequence[Domain], settings: Fields, low: Fields, high: Fields, size: int) -> Array:
    """The inverse of `decode`, for `size` links. A setting at an end of its interval comes back slightly inside it."""
    point = []

    def note(setting: Setting, least: Array, most: Array) -> Array:
        value = settings[setting.name]
        point.append(value if setting.whole else jnp.clip(_coordinate(value, least, most), *_ENCODED))
        return value

    for domain in domains:
        if isinstance(domain, Setting):
            note(domain, low[domain.name], high[domain.name])
        elif isinstance(domain, Ordered):
            list(_ordered(domain, note, low, high))
        else:
            for names in (domain.names[index:] for index in range(len(domain.names) - 1)):
                later = sum((settings[name] for name in names[2:]), settings[names[1]])
                least, most = _left_over(names, later + settings[names[0]], low, high)
                point.append(jnp.clip(-_coordinate(later, least, most), *_ENCODED))
    return jnp.stack([*point, *[jnp.zeros(size)] * (len(spans(domains)) - len(point))])
