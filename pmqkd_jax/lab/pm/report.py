"""The text of an `Analysis` of phase matching."""

from __future__ import annotations

from pmqkd_jax.lab.findings import Findings
from pmqkd_jax.lab.pm.claim import claim
from pmqkd_jax.lab.report import filled, headline, labelled, notes_text, paragraphs, table, warnings_text


def report(result: Findings) -> str:
    opening = (headline(result), _each_sender(result), warnings_text(result.warnings))
    parts = (_group_table, notes_text, _estimate, _sources, _extinction, claim)
    return paragraphs(*opening, *(part(result) for part in parts))


def _group_table(result: Findings) -> str:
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
    return table(rows)


def _senders(result: Findings) -> str:
    if result.mu_a is None and result.mu and result.nu:
        return f"mu = {result.mu / 2:g} and nu = {result.nu / 2:g}, if the two send equally"
    return f"Alice mu = {result.mu_a:g} and nu = {result.nu_a:g}; Bob mu = {result.mu_b:g} and nu = {result.nu_b:g}"


def _each_sender(result: Findings) -> str:
    """With a bright decoy, one sender's intensities given as the totals overstate the key, and no check can tell."""
    if not result.is_bright:
        return ""
    text = f"CHECK what EACH sender sent: {_senders(result)}."
    if result.mu_a is None:
        text += " The mu and nu that you gave are totals of both; if they are one sender's, this key is far too long."
    return filled(text)


def _estimate(result: Findings) -> str:
    def origin(name: str) -> str:
        return "chosen from the data" if name in result.chosen else "declared"

    kept = [group for group in result.per_group if group.kept]
    clicks, disclosed = sum(group.clicks for group in kept), sum(group.disclosed for group in kept)
    correction = f"f = {result.ec_efficiency:g} times the Shannon limit"
    discreteness = "" if result.bound == "discrete" else f" ({result.discreteness:.1e} from discrete phases)"
    lines = {
        "protocol": result.is_bright and f"pm_bright, with {result.signal_slices} signal slices",
        "intensities": f"mu = {result.mu:g} and nu = {result.nu:g}, taken as totals of both senders",
        "from each sender": _senders(result),
        "error correction": correction if result.leaked_bits is None else f"{result.leaked_bits:,.0f} bits leaked",
        "kept groups": f"{', '.join(map(str, result.groups))} ({origin('groups')})",
        "disclosed": disclosed and f"{disclosed:,} of their clicks, among which the errors were counted",
        "key, by the sample": result.key_bits_range and "from {:,} to {:,} bits".format(*result.key_bits_range),
        "bound": str(result.bound)
        + ("" if result.bound == "chernoff" else " (this project's bound, not peer reviewed)"),
        "tilt": result.tilt and f"{result.tilt:.4g} ({origin('tilt')})",
        "slack": result.slack and f"{result.slack:.4g} ({origin('slack')})",
        "single-photon clicks": f"at least {int(result.single_photon_clicks or 0):,} of the {clicks:,} kept",
        "phase error": f"at most {result.phase_error:.2%}{discreteness}",
        "finishing cost": f"{result.finishing_bits} bits, for error verification and privacy amplification",
    }
    return labelled(lines)


def _sources(result: Findings) -> str:
    if result.intensity_error is not None:
        return ""
    text = "No uncertainty of the intensities was given, so they are taken as exact."
    less = result.key_bits_at_1_percent
    if less is not None:
        text += f" An intensity_error of 1% would leave {less:,} bits, {1 - less / result.key_bits:.0%} fewer."
    return filled(text)


def _extinction(result: Findings) -> str:
    if result.key_bits_at_min_extinction in (None, result.key_bits):
        return ""
    text = (
        f"The extinction is taken to be exactly {result.extinction_db:g} dB. If that is only a lower limit, give it as "
        f"min_extinction_db, which would leave {result.key_bits_at_min_extinction:,} bits."
    )
    return filled(text)
