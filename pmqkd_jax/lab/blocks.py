"""Many runs at once: their result along `block`, and the same counts pooled into one run."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from pmqkd_jax.lab.experiment import Experiment, Keys
from pmqkd_jax.lab.report import filled, labelled, paragraphs
from pmqkd_jax.lab.runs import Runs
from pmqkd_jax.model.common import DUTY_CYCLE, INVALID, NO_KEY, OK, RUN_BLOCK, STATUSES, note_attrs
from pmqkd_jax.model.grid import Variable
from pmqkd_jax.model.messages import InputError, counted, recorded_warnings, warn
from pmqkd_jax.model.result import Result
from pmqkd_jax.model.variants import Variants
from pmqkd_jax.protocols.register import attrs_of
from pmqkd_jax.tables.notes import is_note
from pmqkd_jax.version import __version__


def pooled(experiment: Experiment, runs: Runs, rounds: float | None) -> tuple[Runs, float | None]:
    """All blocks as one run, and its rounds. Each is checked on its own first, as the sum could hide a fault."""
    blocks = runs.blocks
    experiment.keys(runs, rounds)
    if blocks.faults.found.any():
        raise InputError(blocks.faults.texts[blocks.faults.found.argmax()])
    whole, first = runs.pooled(np.ones(len(blocks), bool)), int(blocks.sound.argmin())
    whole.blocks.contradict(
        ~blocks.sound.all(keepdims=True), lambda _: f"in {blocks.names[first]}, {blocks.contradictions.texts[first]}"
    )
    return whole, rounds and rounds * len(blocks)


def _pooled_bits(experiment: Experiment, runs: Runs, rounds: float | None) -> float:
    """The key of the sound blocks as one run; NaN if they cannot be pooled."""
    sound = runs.blocks.sound
    if not sound.any():
        return 0.0
    try:
        with recorded_warnings(silent=True):
            return float(experiment.keys(runs.pooled(sound), rounds and rounds * int(sound.sum())).bits[0])
    except InputError:
        return math.nan


def warn_of_spoilt(runs: Runs, *, of_lone_run: bool = False) -> None:
    """A lone run's analysis gives the reason anyway."""
    blocks = runs.blocks
    if runs.labels is None and of_lone_run and blocks.contradictions.found[0]:
        warn(f"these counts earn no key: {blocks.contradictions.texts[0]}")
    for reasons, outcome in ((blocks.faults, "invalid"), (blocks.contradictions, "left without key")):
        if reasons.found.any() and runs.labels is not None:
            first = int(reasons.found.argmax())
            name = "" if reasons is blocks.faults else f"{blocks.names[first]}: "
            count = f"{reasons.found.sum():,} of {counted(len(blocks), 'block')}"
            warn(f"{count} {'is' if reasons.found.sum() == 1 else 'are'} {outcome}. {name}{reasons.texts[first]}")


def by_block(
    study: str, experiment: Experiment, runs: Runs, inputs: Mapping[str, Any], results: Mapping[str, Any]
) -> Result:
    """`results` have a value for each block, and `inputs` may share one."""
    names, choices = runs.blocks.names, experiment.choices
    notes = {
        (name if is_note(name) else f"note {name}").replace("/", "_"): [texts.get(block, "") for block in names]
        for name, texts in (runs.notes if runs.labels is not None else {}).items()
    }
    labels = np.array(names) if runs.labels is None else runs.labels
    options = {name: option for name, option in choices.names.items() if name not in choices.irrelevant([True])}
    inputs = {name: np.asarray(values) for name, values in {**inputs, **options, **notes}.items()}
    inputs = {name: x[0] if x.ndim and (x == x[0]).all() else x for name, x in inputs.items()}
    coords, data_vars = (
        {name: Variable((RUN_BLOCK,) * np.ndim(values), np.asarray(values)) for name, values in group.items()}
        for group in ({RUN_BLOCK: labels, **inputs}, results)
    )
    variants = Variants.of([choices.protocol], {})
    described = {name: note_attrs(name) if name in notes else attrs_of(name, variants) for name in coords | data_vars}
    attrs = {"study": study, "pmqkd_jax_version": __version__}
    return Result({RUN_BLOCK: len(names)}, coords, data_vars, attrs, described)


def keys_by_block(experiment: Experiment, runs: Runs, keys: Keys, rounds: float | None) -> Result:
    blocks, declared = runs.blocks, experiment.declared
    is_invalid = blocks.faults.found
    bits = np.where(is_invalid, np.nan, keys.bits)
    rate = bits / np.maximum(keys.rounds, 1.0)
    reasons = zip(blocks.faults.texts, blocks.contradictions.texts, keys.reasons, strict=True)
    results = {
        "key_rate": rate,
        "status": np.array(STATUSES)[np.select([is_invalid, bits > 0], [INVALID, OK], NO_KEY)],
        **({"bits_per_second": rate * experiment.rounds_a_second} if experiment.rounds_a_second else {}),
        "key_bits": bits,
        "phase_error": np.where(is_invalid, np.nan, keys.phase_error),
        "certified": keys.certified & ~is_invalid,
        "reason": [next(filter(None, texts), "") for texts in reasons],
    }
    warn_of_spoilt(runs)
    all_rounds = keys.rounds if rounds is not None else np.where(is_invalid, np.nan, keys.rounds)
    inputs = ({} if np.isnan(all_rounds).all() else {"rounds": all_rounds}) | declared
    inputs |= {DUTY_CYCLE.name: experiment.duty_cycle} if experiment.duty_cycle < 1 else {}
    table = by_block("analyze", experiment, runs, inputs, results)
    totals = {
        "total_key_bits": int(np.nansum(bits)),
        "total_secrecy": min(1.0, experiment.secrecy * int((~is_invalid).sum())),
        "pooled_key_bits": _pooled_bits(experiment, runs, rounds) if len(blocks) > 1 else float(bits[0]),
        "pooled_blocks": int(blocks.sound.sum()),
        "claim": experiment.claim,
    }
    return replace(table, attrs=table.attrs | totals)


def totals_text(keys: Result) -> str:
    """The blocks' sum beside the pooled key, and what each means."""
    attrs, count = keys.attrs, keys.sizes[RUN_BLOCK]
    with_key, certified = (int(np.sum(keys.data_vars[name].values > 0)) for name in ("key_bits", "certified"))
    pooled_bits, left_out = attrs["pooled_key_bits"], count - attrs["pooled_blocks"]
    as_one = f"{pooled_bits:,.0f} bits" + (f", without {counted(left_out, 'faulty block')}" if left_out else "")
    lines = {
        "sum over the blocks": f"{attrs['total_key_bits']:,} bits, from {with_key:,} of {counted(count, 'block')}; "
        f"{certified:,} certified",
        "pooled as one block": "none, as the blocks do not fill the same cells" if math.isnan(pooled_bits) else as_one,
    }
    advice = (
        f"Secrecy adds up over the blocks, those without key included: here to {attrs['total_secrecy']:.3g}. Pooling "
        "must be decided beforehand, and the pooled bits hashed as one block. Do not pick the larger of the two keys "
        "once you have seen the counts; the pooled one is shown to plan the next run, and --pool analyses it."
    )
    return paragraphs(labelled(lines), filled(advice), filled(attrs["claim"]))
