"""The readable report of an analysis. It is plain ASCII, so that any terminal or log can take it."""

from __future__ import annotations

import textwrap
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from pmqkd_jax.lab.result import Analysis

_WIDTH = 100


def report(result: Analysis) -> str:
    return "\n\n".join([_headline(result), _group_table(result), _estimate(result), _guarantee(result)])


def _headline(result: Analysis) -> str:
    if result.reason:
        return textwrap.fill(f"No key: {result.reason}.", _WIDTH)
    line = f"Key: {result.key_bits:,} bits, a key rate of {result.key_rate:.4e} bit/round"
    line += f" over {result.rounds:.6g} rounds"
    return line if result.bits_per_second is None else f"{line} ({result.bits_per_second:.4g} bit/s)"


def _group_table(result: Analysis) -> str:
    rows = [("group", "clicks", "errors", "error rate", "key bits")]
    rows += [
        (
            str(group.group),
            f"{group.clicks:,}",
            "-" if group.errors is None else f"{group.errors:,}",
            "-" if group.error_rate is None else f"{group.error_rate:.2%}",
            "not kept" if group.key_bits is None else f"{round(group.key_bits):,}",
        )
        for group in result.per_group
    ]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return "\n".join("  ".join(map(str.rjust, row, widths)) for row in rows)


def _estimate(result: Analysis) -> str:
    def origin(name: str) -> str:
        return "chosen from the data" if name in result.chosen else "declared"

    kept_clicks = sum(group.clicks for group in result.per_group if group.kept)
    lines = {
        "intensities": f"mu = {result.mu:g} and nu = {result.nu:g}, taken as totals of both senders",
        "kept groups": f"{', '.join(map(str, result.groups))} ({origin('groups')})",
        "bound": result.bound + " (this project's bound, not peer reviewed)" * (result.bound == "joint"),
        "tilt": result.tilt and f"{result.tilt:.4g} ({origin('tilt')})",
        "single-photon clicks": f"at least {int(result.single_photon_clicks):,} of the {kept_clicks:,} kept",
        "phase error": f"at most {result.phase_error:.2%} ({result.discreteness:.1e} from discrete phases)",
        "finishing cost": f"{result.finishing_bits} bits, for error verification and privacy amplification",
    }
    return "\n".join(f"{label:<22}{text}" for label, text in lines.items() if text)


def _guarantee(result: Analysis) -> str:
    text = f"The phase error passes its bound with probability at most epsilon = {result.epsilon:.3g}."
    if result.chosen:
        text += (
            f" To pay for choosing the {' and the '.join(result.chosen)} from the data, each of "
            f"{result.family_size:,} candidates was bounded at {result.epsilon / result.family_size:.3g}."
        )
    if result.key_bits:
        text += (
            f" The two keys differ with probability at most {result.correctness:.3g} (correctness), and "
            f"are within sqrt(2 epsilon) = {result.secrecy:.3g} of a perfectly secret key (secrecy)."
        )
        if len(result.chosen) < 1 + (result.bound == "joint"):
            text += " What was declared must have been fixed before the clicks were seen."
    return textwrap.fill(text, _WIDTH)
