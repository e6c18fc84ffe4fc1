"""The two senders of a protocol with three intensities, and their light at the station."""

from __future__ import annotations

import jax.numpy as jnp
from jax import Array

from pmqkd_jax.model.senders import SENDERS
from pmqkd_jax.physics.channel import click_probability
from pmqkd_jax.physics.dead_time import live_fraction
from pmqkd_jax.physics.estimates import for_each_sender
from pmqkd_jax.physics.rate import Fields


def each_senders(settings: Fields) -> tuple[Fields, Fields]:
    """Alice's settings and Bob's, under the shared names. Senders who share them all are one object."""
    if "mu" in settings:
        return settings, settings
    alice, bob = (Fields({name[:-2]: x for name, x in settings.items() if name.endswith(end)}) for end in SENDERS)
    return alice, bob


def senders_on(link: Fields, settings: Fields) -> tuple[Fields, Fields]:
    """Likewise, each with the `eta` of its arm. Equal senders have equal arms, and each arm gets half of a gradient."""
    alice, bob = each_senders(settings)
    if alice is bob:
        both = Fields(alice, eta=(link.eta_a + link.eta_b) / 2)
        return both, both
    return Fields(alice, eta=link.eta_a), Fields(bob, eta=link.eta_b)


def arriving(alice: Fields, bob: Fields, intensity: str) -> tuple[Array, Array]:
    """The photons that are detected from each sender's pulse of this `intensity`."""
    return for_each_sender(lambda sender: sender.eta * sender[intensity], (alice,), (bob,))


def station_live_fraction(link: Fields, alice: Fields, bob: Fields) -> Array:
    """The part of the clicks that dead time leaves, at the mean light of both senders."""
    light = sum(one.eta * (one.p_signal * one.mu + one.get("p_weak", 0.0) * one.get("nu", 0.0)) for one in (alice, bob))
    return live_fraction(link, click_probability(link.dark_count, -jnp.expm1(-light)))
