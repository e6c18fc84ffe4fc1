"""Which of a configuration's entries a run takes. The same file may serve studies that compare several protocols."""

from __future__ import annotations

from collections.abc import Callable, Collection, Mapping

from pmqkd_jax.lab import inputs
from pmqkd_jax.lab.counts_file import has_columns
from pmqkd_jax.lab.named.layouts import for_checks
from pmqkd_jax.lab.pm import options
from pmqkd_jax.lab.pm.counts import DECOYS, LABELS
from pmqkd_jax.model.common import BLOCK, DUTY_CYCLE
from pmqkd_jax.model.messages import InputError, warn
from pmqkd_jax.model.protocol import Choices, Protocol
from pmqkd_jax.protocols.pm import PM, SOURCES

Entries = dict[str, object]
Takes = Callable[[Protocol], Collection[str]]  # the names that a command takes of a protocol
# What the analysis of any protocol can be told. The dead time only makes the checks on the counts more lenient.
_ALWAYS = ("epsilon", "secrecy", "ec_efficiency", "rounds", "duration_s", "clock_hz", "dead_time_ns")
_OF_GROUPS = ("kept_groups", "slack", "leaked_bits", "drift_deg", "post_compensate")
_OF_PROTOCOLS = {*inputs.LINK, *inputs.SETTINGS, *inputs.CHOICES, *_OF_GROUPS}
_OF_STUDIES = ("output", "plot")  # the files that a study writes, which these commands must not replace


def is_phase_matching(protocol: Protocol) -> bool:
    return protocol.is_built_in and protocol.name in DECOYS


def names_of(protocol: Protocol) -> set[str]:
    """The arguments that mean something for a run of the protocol."""
    own = {*protocol.parameters, *protocol.all_settings, *protocol.choices}
    return own | {*_OF_GROUPS} if is_phase_matching(protocol) else own - ({BLOCK} if protocol.is_built_in else set())


def declarable(protocol: Protocol) -> set[str]:
    """Those of them that its analysis can be told. The others describe the link, which the key does not depend on."""
    always = {*_ALWAYS, *({DUTY_CYCLE.name} & {*protocol.general})}
    if is_phase_matching(protocol):
        return {*always, *options.DECLARED} & names_of(protocol)
    return {*always, *protocol.all_settings, *for_checks(protocol), *Choices.of(protocol, {}).serving([True])[0].run}


def _protocol_meant(stored: Entries, counts: object) -> object:
    """The configuration's, if it names just one that the `counts` can be of; or else phase matching."""
    named = stored.get("protocol", ())
    listed = named.split(",") if isinstance(named, str) else named if isinstance(named, list | tuple) else [named]
    names = [one.name if isinstance(one, Protocol) else str(one).strip() for one in listed]
    with_groups = [name for name in names if name in DECOYS]
    if len(names) == 1 and not with_groups:
        protocol = listed[0] if isinstance(listed[0], Protocol) else None
        has_counts = inputs.has_counts(protocol) if protocol else names[0] in inputs.PROTOCOLS
        first = counts[0] if isinstance(counts, list | tuple) and counts else counts
        if has_counts and not has_columns(first, LABELS):
            return protocol or names[0]
    meant = with_groups[0] if len(with_groups) == 1 else PM.name
    if {*names} - {meant}:
        warn(f"counts are those of {meant}, so the configuration's protocol = {','.join(names)} is not used")
    return meant


def _for_one_protocol(stored: Entries, arguments: Mapping[str, object], takes: Takes) -> tuple[Entries, Protocol]:
    """Without other protocols' entries. A flaw of the sources that this one does not model brings a warning."""
    is_given = arguments.get("protocol") is not None
    meant = arguments["protocol"] if is_given else _protocol_meant(stored, arguments.get("counts"))
    protocol = inputs.check_protocol(meant)
    names, declared = takes(protocol), _OF_PROTOCOLS | protocol.quantities.keys()
    for name in (name for name in SOURCES if name in stored and name not in names):
        warn(f"{protocol.name} does not model {name}, so the configuration's is not used")
    kept = {name: value for name, value in stored.items() if name in names or name not in declared}
    return kept | ({} if is_given else {"protocol": meant}), protocol


def for_simulation(stored: Entries, arguments: Mapping[str, object]) -> Entries:
    return _for_one_protocol(stored, arguments, names_of)[0]


def for_fit(stored: Entries, arguments: Mapping[str, object], takes: Takes = names_of) -> Entries:
    stored, protocol = _for_one_protocol(stored, arguments, takes)
    stored = {name: value for name, value in stored.items() if name not in _OF_STUDIES}
    return options.with_kept_groups(stored, arguments) if is_phase_matching(protocol) else stored


def _is_usable(name: str, given: Mapping[str, object]) -> bool:
    try:
        inputs.one_number(name, given[name])
    except InputError:
        return False
    return name != "dead_time_ns" or "clock_hz" in given


def for_analysis(stored: Entries, arguments: Mapping[str, object]) -> Entries:
    stored = for_fit(stored, arguments, declarable)
    for name in stored.keys() & {"dead_time_ns", "pairing_interval"}:
        if not _is_usable(name, stored | dict(arguments)):
            del stored[name]  # it serves a study, and could only have made the checks more lenient
    return stored
