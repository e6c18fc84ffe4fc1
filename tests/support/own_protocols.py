"""Protocols written as a user would write them, from the public names alone."""

import runpy
from pathlib import Path

import jax.numpy as jnp
from jax.scipy.special import gammaln

import pmqkd_jax as pm
from pmqkd_jax.pure import binary_entropy, click_probability, expected_lower, expected_upper

EXAMPLE = Path(__file__).parents[2] / "docs" / "examples" / "single_photon.py"
SINGLE_PHOTON = runpy.run_path(str(EXAMPLE))["SINGLE_PHOTON"]
WITH_COUNTS = runpy.run_path(str(EXAMPLE.with_name("with_counts.py")))["WITH_COUNTS"]
_MOST_GROUPS = 64


def chernoff_rate(link, settings):
    """Phase matching with the paper's finite-size bound on equal arms, typed in from docs/model.md."""
    mu, nu, slices, groups = settings.mu, settings.nu, link.phase_slices, settings.groups
    sent = [link.rounds * p**2 for p in (settings.p_signal, settings.p_weak, settings.p_vacuum)]
    gains = [click_probability(link.dark_count, -jnp.expm1(-link.eta_a * light)) for light in (mu, nu, 0.0)]
    b, share = jnp.log(4 / link.epsilon), 2 * groups / slices
    limits = (expected_upper, expected_lower, expected_upper)
    signal, weak, vacuum = (limit(n * gain, b) / n for limit, n, gain in zip(limits, sent, gains, strict=True))
    bracket = weak * jnp.exp(nu) - signal * jnp.exp(mu) * (nu / mu) ** 2 - (1 - (nu / mu) ** 2) * vacuum
    m = jnp.maximum(mu / (mu * nu - nu**2) * bracket, 0) * sent[0] * mu * jnp.exp(-mu) * share
    single = jnp.maximum(m - (b + jnp.sqrt(b**2 + 8 * b * m)) / 2, 0)
    xi = jnp.exp((slices / 2 + 1) * jnp.log(mu) - mu - gammaln(slices + 2) / 2)
    phase_error = 1 - single / (share * sent[0] * gains[0]) + xi / gains[0]
    steps = jnp.arange(_MOST_GROUPS // 2 + 1)  # the groups at each distance from group 0
    errors = link.dark_count + link.eta_a * mu * (jnp.sin(jnp.pi * steps / slices) ** 2 + link.misalignment)
    counts = jnp.clip(groups + 1 - 2 * steps, 0, jnp.minimum(steps + 1, 2))
    leak = jnp.sum(counts * binary_entropy(errors * jnp.exp(-link.eta_a * mu) / gains[0]))
    clicks = jnp.where(groups <= slices / 2, settings.p_signal**2 * 2 * gains[0] / slices, jnp.nan)
    return clicks * groups * (1 - binary_entropy(phase_error)), clicks * link.ec_efficiency * leak


# What a rate may give the search: both terms, their difference, or that clipped at 0. One kernel serves all three.
FORMS = {"pair": 0, "signed": 1, "clipped": 2}


def in_form(form, private, leaked):
    key = private - leaked
    return jnp.select([form == 0, form == 1], [private, key], jnp.maximum(key, 0)), jnp.where(form == 0, leaked, 0)


CHERNOFF = pm.Protocol(
    "typed_in",
    rate=lambda link, settings: in_form(link.form, *chernoff_rate(link, settings)),
    parameters=[pm.Parameter("form", 0, whole=True)],
    settings=[
        pm.Ordered("mu", "nu"),
        pm.Probabilities("p_signal", "p_weak", "p_vacuum"),
        pm.Setting("groups", low=1, high=_MOST_GROUPS, whole=True),
    ],
    unequal_arms=False,
)
