"""The pure-JAX layer: functions of one link, for use under your own `jit`, `vmap` and `grad`, or in your own rate.

Nothing here raises on a value, since that cannot be done under `jit`: impossible settings give NaN, and the link's
ranges are yours to keep. The choices (`protocol`, `bound` and the like) are not arrays, so close over them or
mark them static.
"""

from __future__ import annotations

import functools
from collections.abc import Callable, Collection, Iterable, Mapping
from dataclasses import replace
from typing import ParamSpec, TypeVar

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from pmqkd_jax.engine.process import check_float64, check_not_forked, plain_jax
from pmqkd_jax.model.checks import check_choice
from pmqkd_jax.model.common import ARM_LOSSES, BLOCK, LINK, TIMED
from pmqkd_jax.model.formula import Formula
from pmqkd_jax.model.messages import InputError, unknown_name
from pmqkd_jax.model.protocol import Choices, Protocol
from pmqkd_jax.model.quantities import Quantity
from pmqkd_jax.model.units import without_unit
from pmqkd_jax.physics import channel, chernoff, dead_time, entropy
from pmqkd_jax.physics.channel import Link
from pmqkd_jax.physics.rate import Fields
from pmqkd_jax.protocols import traced
from pmqkd_jax.protocols.loading import protocol_from
from pmqkd_jax.protocols.pm.link import Settings
from pmqkd_jax.protocols.register import CHOICES
from pmqkd_jax.protocols.solver import Optimum

__all__ = [
    "Link",
    "Optimum",
    "Settings",
    "binary_entropy",
    "click_probability",
    "expected_counts",
    "expected_lower",
    "expected_upper",
    "key_from_counts",
    "key_rate",
    "live_fraction",
    "optimal_key_rate",
    "optimum",
    "plob",
    "plob_fibre",
]

_Arguments = ParamSpec("_Arguments")
_Value = TypeVar("_Value")
_key_rate = jax.jit(traced.key_rate, static_argnums=(2, 3))
_optimum = jax.jit(traced.optimum, static_argnums=(1, 2))


def _guarded(function: Callable[_Arguments, _Value]) -> Callable[_Arguments, _Value]:
    @functools.wraps(function)
    def guarded(*args: _Arguments.args, **kwargs: _Arguments.kwargs) -> _Value:
        check_not_forked()
        check_float64()
        with plain_jax():
            return function(*args, **kwargs)

    return guarded


def _floats(given: Mapping[str, ArrayLike], quantities: Mapping[str, Quantity]) -> Fields:
    def plain(name: str, value: ArrayLike) -> ArrayLike:
        return value if isinstance(value, Array | float) else without_unit(quantities[name], value)

    return Fields({name: jnp.asarray(plain(name, value), jnp.float64) for name, value in given.items()})


def _parameters(protocol: Protocol, parameters: Mapping[str, ArrayLike] | None, known: Collection[str]) -> Fields:
    """`parameters`, which must be among the `known` and include those that have no default."""
    given, own = dict(parameters or {}), {name: protocol.parameters[name] for name in known}
    for name in given:
        if name not in own:
            raise unknown_name(f"parameter of {protocol.name}", name, own)
    timed = [name for name in TIMED if name in given and name in protocol.optional]
    if timed and "clock_hz" not in given:
        raise InputError(f"{timed[0]} needs clock_hz; give it in parameters")
    derived = {*protocol.optional, *(one.target for one in protocol.relations)}
    for name, one in own.items():
        if one.default is None and one in protocol.own and name not in (*given, *derived):
            raise InputError(f"{protocol.name} needs {name}, which has no default; give it in parameters")
    return _floats(given, own)


def _link(link: Link, choices: Choices, parameters: Mapping[str, ArrayLike] | None) -> Fields:
    protocol = choices.protocol
    others = [name for name in protocol.parameters if name not in (*link._fields, *ARM_LOSSES, *protocol.converted)]
    return traced.built_link(choices, {**_floats(link._asdict(), LINK), **_parameters(protocol, parameters, others)})


def _settings(settings: Settings | Mapping[str, ArrayLike], choices: Choices, formulas: Iterable[Formula]) -> Fields:
    protocol, known = choices.protocol, choices.protocol.all_settings
    given = dict(settings if isinstance(settings, Mapping) else settings._asdict())
    for name in given:
        if name not in known:
            raise unknown_name(f"setting of {protocol.name}", name, known)
        if choices.per_sender and name in protocol.senders.replaced:
            raise InputError(f"{name} cannot be given beside a sender's own settings; give those alone")
    if _has_released_settings(protocol):
        given = Settings._field_defaults | given
    lacking = [name for formula in formulas for name in formula.settings if name not in given]
    if lacking:
        raise InputError(f"{protocol.name} needs the setting {lacking[0]}")
    return _floats(given, known)


def _choices(protocol: str | Protocol, settings: object = None, per_sender: bool = False, **options: str) -> Choices:
    """With the formulas for each sender's own settings if those are among `settings`, or with `per_sender`."""
    chosen = {name: check_choice(CHOICES[name], one) for name, one in options.items()}
    choices = Choices.of(protocol_from(protocol), chosen)
    senders = choices.protocol.senders
    if per_sender and (senders.are_totals or not senders.shared):
        raise InputError(f"per_sender serves sns and mode_pairing here, and not {choices.protocol.name}")
    if per_sender or (isinstance(settings, Mapping) and settings.keys() & senders.own):
        choices = replace(choices, per_sender=True)
    if not choices.formulas:
        raise InputError(f"bound = {chosen['bound']} does not serve {choices.protocol.name}")
    return choices


def _has_released_settings(protocol: Protocol) -> bool:
    return protocol.is_built_in and {*protocol.settings} == {*Settings._fields}


def _sizes(link: Link, choices: Choices, parameters: Mapping[str, ArrayLike] | None) -> tuple[bool, ...]:
    """Whether the finite-size formula, the asymptotic one or both must be traced."""
    sizes = tuple(finite for finite in (True, False) if choices.formula(finite))
    if BLOCK in (parameters or ()) and choices.protocol.is_built_in:
        if isinstance(link.rounds, int | float) and link.rounds != float("inf"):
            raise InputError(f"{BLOCK} is given in place of rounds; leave the link's at inf")
        return (True,)
    if len(choices.formulas) == 1:
        return sizes[:1]
    return (link.rounds != float("inf"),) if isinstance(link.rounds, int | float) else sizes


@_guarded
def key_rate(
    link: Link,
    settings: Settings | Mapping[str, ArrayLike],
    *,
    protocol: str | Protocol = "pm",
    bound: str = "chernoff",
    asymptotic_bound: str = "even",
    phase_reference: str = "locked",
    concentration: str = "chernoff",
    parameters: Mapping[str, ArrayLike] | None = None,
) -> Array:
    """The key rate in bits per round at `settings`, never negative. Arrays broadcast.

    It is NaN for settings outside their ranges, and for a baseline with finite rounds.

    Args:
        link: The link.
        settings: A `Settings`, or a dict by name. The probabilities are taken as given: keep their sum at 1.
            A dict may have each sender's own, such as `mu_a`, as `sns` and `mode_pairing` need on unequal arms.
        protocol: A built-in protocol's name, or your own `Protocol`.
        bound, asymptotic_bound, phase_reference: The choices of `pm` and `pm_bright`. The bounds `joint` and
            `discrete` are this project's, and are not peer reviewed.
        concentration: That of `efficient_bb84`.
        parameters: The link parameters that `Link` lacks, such as `intensity_error` or those of your own protocol.

    Example:
        >>> settings = Settings(mu=0.08, nu=0.03, p_signal=0.8, p_weak=0.15, p_vacuum=0.05, groups=3)
        >>> print(f"{key_rate(Link.symmetric(300.0, rounds=1e12), settings):.3g}")
        5.4e-07
    """
    options = {"asymptotic_bound": asymptotic_bound, "phase_reference": phase_reference, "concentration": concentration}
    choices = _choices(protocol, settings, False, bound=bound, **options)
    sizes = _sizes(link, choices, parameters)
    # A user's rate is traced anew each time, since what it closes over may have changed.
    function = _key_rate if choices.protocol.is_built_in else traced.key_rate
    return function(
        _link(link, choices, parameters), _settings(settings, choices, choices.serving(sizes)), choices, sizes
    )


@_guarded
def expected_counts(
    link: Link,
    settings: Settings | Mapping[str, ArrayLike],
    *,
    protocol: str | Protocol = "pm",
    phase_reference: str = "locked",
    parameters: Mapping[str, ArrayLike] | None = None,
) -> dict[str, Array]:
    """The counts expected in one round of a steady link, by name. docs/python.md lists the names.

    Args:
        link, settings, protocol, phase_reference, parameters: As for `key_rate`. The link's `rounds` plays no part.

    Example:
        >>> settings = Settings(mu=0.08, nu=0.03, p_signal=0.8, p_weak=0.15, p_vacuum=0.05, groups=3)
        >>> print(f"{expected_counts(Link.symmetric(300.0), settings)['signal']:.3g}")
        1.03e-05
    """
    choices = _choices(protocol, settings, phase_reference=phase_reference)
    chosen = _settings(settings, choices, [traced.counting_formula(choices)])
    return traced.expected_counts(_link(link, choices, parameters), chosen, choices)


@_guarded
def key_from_counts(
    counts: Mapping[str, ArrayLike],
    settings: Settings | Mapping[str, ArrayLike],
    *,
    rounds: ArrayLike,
    protocol: str | Protocol = "pm",
    bound: str = "chernoff",
    concentration: str = "chernoff",
    slack: ArrayLike | None = None,
    parameters: Mapping[str, ArrayLike] | None = None,
) -> Array:
    """The key in bits that a whole run's counts give, never negative, by the formula that predictions use.

    It is NaN for impossible counts or settings. For `pm` it leaves out the finishing cost that `analyze` charges.

    Args:
        counts: Under the names of `expected_counts`. Arrays broadcast.
        settings, protocol, bound, concentration: As for `key_rate`.
        rounds: All rounds of the run.
        slack: That of the bound `discrete`, which needs it. `optimize` reports the one that it plans.
        parameters: Any of `epsilon`, `ec_efficiency`, `phase_slices` and the protocol's own.

    Example:
        >>> settings = Settings(mu=0.08, nu=0.03, p_signal=0.8, p_weak=0.15, p_vacuum=0.05, groups=3)
        >>> counts = {name: 1e12 * x for name, x in expected_counts(Link.symmetric(300.0), settings).items()}
        >>> print(f"{key_from_counts(counts, settings, rounds=1e12):.3g}")
        5.4e+05
    """
    choices = _choices(protocol, settings, bound=bound, concentration=concentration)
    declared, formula = choices.protocol, traced.counting_formula(choices)
    chosen = _settings(settings, choices, [formula])
    if (slack is None) == bool(formula.planned):
        raise InputError("slack must be given for the bound discrete, and for no other")
    lacking = [name for one in formula.counts for name in (one.name, one.part_of) if name and name not in counts]
    if lacking:
        raise InputError(f"{declared.name} needs the count {lacking[0]}")
    unseen = {*declared.converted, *([BLOCK] if formula.block else [])}
    own = [one.name for one in declared.own if one.role == "parameter" and one.name not in unseen]
    given = _parameters(declared, parameters, ["epsilon", "ec_efficiency", "phase_slices", *own])
    arrays = Fields({name: jnp.asarray(value, jnp.float64) for name, value in counts.items()})
    chosen = chosen if slack is None else Fields(chosen, slack=jnp.asarray(slack, jnp.float64))
    return traced.key_bits(arrays, chosen, Fields(given, rounds=jnp.asarray(rounds, jnp.float64)), choices)


@_guarded
def optimum(
    link: Link,
    *,
    protocol: str | Protocol = "pm",
    bound: str = "chernoff",
    asymptotic_bound: str = "even",
    phase_reference: str = "locked",
    concentration: str = "chernoff",
    per_sender: bool = False,
    parameters: Mapping[str, ArrayLike] | None = None,
) -> Optimum:
    """The best `settings` (NaN where there is no key), their `key_rate`, and whether the search `converged`.

    Only `key_rate` carries a derivative. Arrays broadcast.

    Args:
        link, protocol, bound, asymptotic_bound, phase_reference, concentration, parameters: As for `key_rate`.
        per_sender: Give each sender of `sns` or `mode_pairing` its own settings. Without it, unequal arms give NaN.

    Example:
        >>> print(f"{optimum(Link.symmetric(50.0), protocol='bb84').settings.mu:.2f}")
        0.55
    """
    options = {"asymptotic_bound": asymptotic_bound, "phase_reference": phase_reference, "concentration": concentration}
    choices = _choices(protocol, None, per_sender, bound=bound, **options)
    fields, sizes = _link(link, choices, parameters), _sizes(link, choices, parameters)
    if not choices.protocol.is_built_in:
        return jax.jit(lambda fields: traced.optimum(fields, choices, sizes))(fields)
    found = _optimum(fields, choices, sizes)
    return found._replace(settings=Settings(**found.settings)) if _has_released_settings(choices.protocol) else found


@_guarded
def optimal_key_rate(
    link: Link,
    *,
    protocol: str | Protocol = "pm",
    bound: str = "chernoff",
    asymptotic_bound: str = "even",
    phase_reference: str = "locked",
    concentration: str = "chernoff",
    per_sender: bool = False,
    parameters: Mapping[str, ArrayLike] | None = None,
) -> Array:
    """The optimised key rate in bits per round; NaN if the search did not converge.

    Its first derivatives in the link parameters are exact, by the envelope theorem. Higher ones are not: they
    would need the motion of the settings.

    Args:
        link, protocol, bound, asymptotic_bound, phase_reference, concentration, parameters: As for `key_rate`.
        per_sender: Give each sender of `sns` or `mode_pairing` its own settings. Without it, unequal arms give NaN.

    Example:
        >>> print(f"{optimal_key_rate(Link.symmetric(50.0), protocol='bb84'):.3g}")
        0.00139
    """
    best = optimum(
        link,
        protocol=protocol,
        bound=bound,
        asymptotic_bound=asymptotic_bound,
        phase_reference=phase_reference,
        concentration=concentration,
        per_sender=per_sender,
        parameters=parameters,
    )
    return jnp.where(best.converged, best.key_rate, jnp.nan)


@_guarded
def plob(link: Link) -> Array:
    """The linear bound −log2(1 − η_d·T) in bits per round, detector included.

    Args:
        link: T is its transmittance from Alice to Bob, and η_d its detector efficiency.

    Example:
        >>> print(f"{plob(Link.symmetric(100.0)):.3g}")
        0.00289
    """
    return channel.plob(Link(**_floats(link._asdict(), LINK)))


@_guarded
def plob_fibre(link: Link) -> Array:
    """The linear bound −log2(1 − T) in bits per round, for perfect detectors; inf without loss.

    Args:
        link: T is its transmittance from Alice to Bob.

    Example:
        >>> print(f"{plob_fibre(Link.symmetric(100.0)):.3g}")
        0.0145
    """
    return channel.plob_fibre(Link(**_floats(link._asdict(), LINK)))


@_guarded
def binary_entropy(p: ArrayLike) -> Array:
    """h(p) = −p·log2 p − (1 − p)·log2(1 − p) in bits, with a finite slope.

    Args:
        p: An error rate. The entropy is 0 for p ≤ 0, and 1 for p ≥ ½.

    Example:
        >>> print(f"{binary_entropy(0.11):.2f}")
        0.50
    """
    return entropy.binary_entropy(jnp.asarray(p, jnp.float64))


@_guarded
def expected_lower(count: ArrayLike, confidence: ArrayLike) -> Array:
    """The Chernoff lower limit on a count's mean: the root E < x of E − x + x·ln(x/E) = b.

    Args:
        count: The count x that was seen. For 0 the limit is 0.
        confidence: b = ln(1/failure probability).

    Example:
        >>> print(f"{expected_lower(1000, 20):.0f}")
        813
    """
    return chernoff.expected_lower(count, confidence)


@_guarded
def expected_upper(count: ArrayLike, confidence: ArrayLike) -> Array:
    """The Chernoff upper limit on a count's mean: the root E > x of E − x + x·ln(x/E) = b.

    Args:
        count: The count x that was seen. For 0 the limit is b.
        confidence: b = ln(1/failure probability).

    Example:
        >>> print(f"{expected_upper(1000, 20):.0f}")
        1214
    """
    return chernoff.expected_upper(count, confidence)


@_guarded
def click_probability(dark_count: Array, arrival: Array) -> Array:
    """1 − (1 − 2p_d)(1 − `arrival`), that either of two detectors clicks.

    Args:
        dark_count: p_d, for each detector in a round.
        arrival: The probability that light is detected: 1 − e^(−ημ) gives the gain, and η the yield Y₁.

    Example:
        >>> print(f"{click_probability(1e-6, 1e-4):.3g}")
        0.000102
    """
    return channel.click_probability(dark_count, arrival)


@_guarded
def live_fraction(link: Fields, gain: Array) -> Array:
    """1/(1 + τ·clock·c/2), the part of all expected counts that two non-paralysable detectors record.

    Args:
        link: The one that your rate is given, with its `dead_time_ns` τ and `clock_hz`.
        gain: The probability c of a click at the mean intensity sent.

    Example:
        >>> from types import SimpleNamespace
        >>> print(f"{live_fraction(SimpleNamespace(dead_time_ns=50.0, clock_hz=1e9), 0.01):.2f}")
        0.80
    """
    return dead_time.live_fraction(link, gain)
