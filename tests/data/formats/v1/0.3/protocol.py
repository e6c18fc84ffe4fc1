"""A made-up protocol with counts, a key and starts. It secures nothing."""

import jax.numpy as jnp

import pmqkd_jax as pm
from pmqkd_jax.pure import binary_entropy, click_probability, expected_upper


def counts(link, settings):
    click, error = click_probability(link.dark_count, link.eta), link.dark_count + link.misalignment * link.eta
    kept, tested = settings.p_key**2, (1 - settings.p_key) ** 2
    return {"kept": kept * click, "tested": tested * click, "wrong": tested * error}


def key(counts, settings, run):
    entropy = binary_entropy(expected_upper(counts.wrong, -jnp.log(run.epsilon)) / counts.tested)
    return counts.kept * (1 - entropy), run.ec_efficiency * counts.kept * entropy


COUNTED = pm.Protocol(
    "counted",
    counts=counts,
    key=key,
    parts={"wrong": "tested"},
    settings=[pm.Setting("p_key", low=0, high=1)],
    starts=[{"p_key": 0.9}],
    label="My counts",
)
