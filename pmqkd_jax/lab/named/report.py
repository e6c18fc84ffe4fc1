"""The text of an `Analysis` of any protocol but phase matching."""

from __future__ import annotations

from pmqkd_jax.lab.findings import Findings
from pmqkd_jax.lab.report import bullets, filled, headline, labelled, notes_text, paragraphs, warnings_text


def report(result: Findings) -> str:
    return paragraphs(
        headline(result), warnings_text(result.warnings), notes_text(result), _estimate(result), _standing(result)
    )


def _estimate(result: Findings) -> str:
    settings = ", ".join(f"{name}={value:.6g}" for name, value in result.settings.items())
    return labelled(
        {
            "protocol": result.protocol,
            "settings": settings + (" (in part from the rounds sent)" if result.uses_recorded_shares else ""),
            "error correction": f"f = {result.ec_efficiency:g} times the Shannon limit",
            "epsilon": f"{result.epsilon:.3g}",
            **{name: f"{value:.5g}" for name, value in result.results.items()},
            "not in the formula": "; ".join(result.unused),
        }
    )


def _standing(result: Findings) -> str:
    if not result.key_bits:
        return f"No key is claimed. {filled(f'The analysis follows {result.source}.')}"
    text = (
        f"This key is not certified. It follows {result.source}. It takes the intensities as exact, and error "
        "correction as disclosing no more than is charged. Nobody has checked:"
    )
    return f"{filled(text)}\n{bullets(result.unchecked)}"
