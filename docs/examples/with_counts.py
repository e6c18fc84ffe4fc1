"""BB84 with perfect single photons, as counts and a key. A planning figure, not a security proof."""

import jax.numpy as jnp

import pmqkd_jax as pm
from pmqkd_jax.pure import binary_entropy, click_probability, expected_upper


def counts(link, settings):
    click = click_probability(link.dark_count, link.eta)
    error = link.dark_count + link.misalignment * link.eta
    key, test = settings.p_key**2, (1 - settings.p_key) ** 2
    return {
        "key_clicks": key * click,
        "key_errors": key * error,
        "test_clicks": test * click,
        "test_errors": test * error,
    }


def key(counts, settings, run):
    phase_error = expected_upper(counts.test_errors, -jnp.log(run.epsilon)) / counts.test_clicks
    private = counts.key_clicks * (1 - binary_entropy(phase_error))
    leaked = run.ec_efficiency * counts.key_clicks * binary_entropy(counts.key_errors / counts.key_clicks)
    return private, leaked - 2 * jnp.log2(run.epsilon)


WITH_COUNTS = pm.Protocol(
    "ideal_bb84",
    counts=counts,
    key=key,
    parts={"key_errors": "key_clicks", "test_errors": "test_clicks"},
    settings=[pm.Setting("p_key", low=0, high=1)],
)
