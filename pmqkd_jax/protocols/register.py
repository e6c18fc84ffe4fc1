"""The built-in protocols, and every name that any of them has."""

from __future__ import annotations

from collections.abc import Collection, Hashable, Mapping
from typing import Any

from pmqkd_jax.model.common import (
    BEST_KEY,
    LENGTHS,
    NAME_ATTRS,
    OF_BLOCKS,
    OPTIONAL_RESULTS,
    RESULTS,
    STANDARD_ERROR,
    TARGETS,
    WINDOW,
    standard_error_of,
)
from pmqkd_jax.model.protocol import Protocol
from pmqkd_jax.model.quantities import Choice, Quantity, by_name
from pmqkd_jax.model.variants import Variants, merged
from pmqkd_jax.protocols.baselines import BB84, MDI
from pmqkd_jax.protocols.efficient_bb84 import EFFICIENT_BB84
from pmqkd_jax.protocols.mode_pairing import MODE_PAIRING
from pmqkd_jax.protocols.pm import PM
from pmqkd_jax.protocols.pm_bright import PM_BRIGHT
from pmqkd_jax.protocols.sns import SNS

# The first is the default.
PROTOCOLS: dict[str, Protocol] = by_name(PM, BB84, MDI, EFFICIENT_BB84, SNS, MODE_PAIRING, PM_BRIGHT)


def _using(name: str) -> list[Protocol]:
    """The protocols that have a name. The baselines have some settings only as empty columns, which do not count."""
    return [
        protocol
        for protocol in PROTOCOLS.values()
        if name in protocol.quantities
        and (name not in protocol.settings or any(name in formula.settings for formula in protocol.formulas))
    ]


PARAMETERS, _SETTINGS, _RESULTS, _QUANTITIES, _CHOICES = (
    merged(PROTOCOLS.values(), kind) for kind in ("parameters", "all_settings", "results", "quantities", "choices")
)
_SETTINGS |= {name: merged(_using(name), "settings")[name] for name in BB84.settings}
SETTINGS = WINDOW | _SETTINGS
_RATES = {name: RESULTS[name] for name in ("key_rate", "status", "bits_per_second", "key_bits")}
QUANTITIES: dict[str, Quantity] = PARAMETERS | SETTINGS | _RATES | _RESULTS | _QUANTITIES | _SETTINGS
QUANTITIES |= OPTIONAL_RESULTS
QUANTITIES[BEST_KEY] = OF_BLOCKS[BEST_KEY]  # it marks a table as a result of `fit`
RELATIONS = tuple(dict.fromkeys(relation for protocol in PROTOCOLS.values() for relation in protocol.relations))
# Those that version 0.1 lacked, so that a program may use their names for something else.
NEWER_PARAMETERS = PARAMETERS.keys() - {
    *LENGTHS, "attenuation_db_per_km", "extra_loss_db", "detector_efficiency", "dark_count", "misalignment",
    "ec_efficiency", "phase_slices", "rounds", "epsilon", "clock_hz",
}  # fmt: skip
# A protocol that was written for version 0.2 may have a quantity of this name.
NEWER_CHOICES = ("concentration",)
# Never an input.
OUTCOMES = tuple(name for name in QUANTITIES if name not in (*PARAMETERS, *SETTINGS, *TARGETS))
CHOICES: dict[str, Choice] = {
    "protocol": Choice(
        "protocol",
        "the protocol",
        tuple((protocol.name, protocol.label, protocol.description) for protocol in PROTOCOLS.values()),
    ),
    **_CHOICES,
}


def valid_ranges(name: str) -> str:
    """The valid values of a built-in name, for each protocol if they differ."""
    having: dict[str, list[str]] = {}
    for protocol in _using(name):
        having.setdefault(protocol.quantities[name].valid_range, []).append(protocol.name)
    if len(having) <= 1:  # the settings of a profile belong to no protocol
        return QUANTITIES[name].valid_range
    return "; ".join(f"{valid} for {', '.join(names)}" for valid, names in having.items())


def had_first_release(variants: Variants, inputs: Collection[str]) -> bool:
    """Whether version 0.1 could make such a call, whose result must then keep its columns."""
    protocol, *others = variants.protocols
    is_new = others or variants.varying or variants.has_profile or variants.fixed.get("bound") == "discrete"
    names = {*inputs, *variants.fixed}
    return protocol in (PM, BB84, MDI) and not (is_new or names & {*NEWER_PARAMETERS, *protocol.optional})


def attrs_of(name: str, variants: Variants | None = None) -> dict[str, str]:
    """Label, units and description of a variable, as the call's protocols mean it; empty for an unknown name.

    A name of a user's protocol also gets its role and symbol, so that a result can be read without the declaration.
    """
    if name == "name":
        return dict(NAME_ATTRS)
    if variants and (quantity := variants.quantities.get(name)):
        users = {one.name for protocol in variants.protocols if not protocol.is_built_in for one in protocol.own}
        users -= variants.general
        own = {"role": quantity.role, "symbol": quantity.symbol, "style": quantity.style}
        return quantity.attrs | {key: text for key, text in own.items() if text and name in users}
    known = QUANTITIES.get(name) or CHOICES.get(name) or _of_blocks(name, variants.quantities if variants else {})
    return known.attrs if known else {}


def _of_blocks(name: str, own: Mapping[str, Quantity]) -> Quantity | None:
    """A variable that only the results of `analyze` and `fit` have."""
    fitted = {**PARAMETERS, **OF_BLOCKS, **own}.get(name.removeprefix(STANDARD_ERROR))
    return standard_error_of(fitted) if fitted and name.startswith(STANDARD_ERROR) else OF_BLOCKS.get(name)


def quantity_of(name: str, attrs: Mapping[Hashable, object] | Mapping[str, object] | None = None) -> Quantity:
    """What is known of a result's variable, from its `attrs` if it is a user's own."""
    attrs = attrs or {}
    if name in QUANTITIES and "role" not in attrs:
        return QUANTITIES[name]
    if name in OF_BLOCKS and attrs.get("description") == OF_BLOCKS[name].description:
        return OF_BLOCKS[name]
    fields = {"label": "long_name", "units": "units", "symbol": "symbol", "style": "style"}
    given: dict[str, Any] = {field: str(attrs[key]) for field, key in fields.items() if key in attrs}
    return Quantity(name, **given)


def is_setting(name: str, attrs: Mapping[Hashable, object] | Mapping[str, object]) -> bool:
    return attrs["role"] == "setting" if "role" in attrs else name in SETTINGS
