"""The layout and the functions of each protocol."""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING

from pmqkd_jax.lab.named import bb84, mode_pairing, own, sns
from pmqkd_jax.lab.named.layout import Layout
from pmqkd_jax.model.protocol import Choices, Protocol

if TYPE_CHECKING:
    from pmqkd_jax.lab.named.model import Functions

LAYOUTS = {"efficient_bb84": bb84.LAYOUT, "sns": sns.LAYOUT, "mode_pairing": mode_pairing.LAYOUT}


def for_checks(protocol: Protocol) -> tuple[str, ...]:
    return LAYOUTS[protocol.name].for_checks if protocol.is_built_in else ()


def with_own_settings(choices: Choices) -> Choices:
    """Measured counts are never equal for two senders, so runs always take the formulas for unequal ones."""
    return replace(choices, per_sender=bool(choices.protocol.senders.shared))


def functions_of(choices: Choices) -> Functions:
    from pmqkd_jax.lab.named.model import Functions

    if not choices.protocol.is_built_in:
        return Functions.of_user(choices)
    layout = LAYOUTS[choices.protocol.name]
    return Functions(choices, tuple(count.name for count in layout.counts), layout.model)


def layout_of(choices: Choices) -> Layout:
    """That of a built-in protocol needs no JAX."""
    protocol = choices.protocol
    return LAYOUTS[protocol.name] if protocol.is_built_in else own.layout_of(protocol, functions_of(choices))
