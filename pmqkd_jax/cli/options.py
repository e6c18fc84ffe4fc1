"""Flags made from the protocols' declarations."""

from __future__ import annotations

import itertools
import os
from collections.abc import Iterable, Mapping
from typing import Any

import click

from pmqkd_jax.atomic import as_path
from pmqkd_jax.cli.arguments import Callback, Command, Decorator, config_option, listed_under, under
from pmqkd_jax.cli.headings import Heading, heading_of
from pmqkd_jax.engine.cache import CACHE_OFF, CACHE_VARIABLE, check_local
from pmqkd_jax.engine.devices import BATCH_VARIABLE, DEVICE_OPTIONS, checked_batch_size
from pmqkd_jax.inputs.sharing import MOST_LINKS, OBJECTIVE
from pmqkd_jax.model.common import WINDOW
from pmqkd_jax.model.protocol import Protocol, side_by_side
from pmqkd_jax.model.quantities import Quantity
from pmqkd_jax.model.variants import merged
from pmqkd_jax.protocols.loading import names_a_file, protocol_from, split_options
from pmqkd_jax.protocols.register import CHOICES, PARAMETERS, QUANTITIES, SETTINGS, valid_ranges

# Keys of a context's `meta`.
_USER_PROTOCOLS, _TYPED_PROTOCOLS, _USER_OPTIONS = "pmqkd.protocols", "pmqkd.typed", "pmqkd.options"

VALUES_HELP = """\b
VALUES: a number, inf, a comma list, start:stop:step (stop included) or
log:start:stop:count. A number may carry its unit: 3%, 10Hz, 1.25GHz, 2h.
Each flag with many values, --protocol and --bound too, spans one dimension of a grid."""


def flag_of(name: str) -> str:
    return "--" + name.replace("_", "-")


def stacked(*decorators: Decorator) -> Decorator:
    """One decorator that adds several options, which help lists in this order."""

    def apply(command: Callback) -> Callback:
        for decorator in reversed(decorators):
            command = decorator(command)
        return command

    return apply


def _joined(context: click.Context, option: click.Parameter, texts: tuple[str, ...]) -> str | None:
    """Join the values of a repeated flag into one comma list."""
    return ",".join(texts) if texts else None


def list_option(*names: str, **fields: Any) -> Decorator:
    """A flag whose value is a comma list, or None."""
    return click.option(*names, multiple=True, callback=_joined, **fields)


def _quantity_fields(quantity: Quantity, metavar: str, absent: str, valid: str) -> dict[str, Any]:
    """Click's keywords for a quantity's flag. Help shows `absent` as the default if the quantity has none."""
    unit = "no unit" if quantity.units == "1" else f"unit: {quantity.units}"
    default = absent if quantity.default is None else f"{quantity.default:g}"
    text = f"{quantity.description}  [{unit}; default: {default}; valid: {valid}]".lstrip()
    return {"metavar": metavar, "multiple": True, "callback": _joined, "help": text}


def quantity_options(
    names: Iterable[str], *, metavar: str = "VALUES", absent: str = "none", known: Mapping[str, Quantity] | None = None
) -> Decorator:
    """A flag for each name. Its quantity is looked up in `known`, or else in the built-in protocols."""

    def option(name: str) -> Decorator:
        quantity = (known or QUANTITIES)[name]
        valid = quantity.valid_range if known else valid_ranges(name)
        flag = click.option(flag_of(name), **_quantity_fields(quantity, metavar, absent, valid))
        return under(heading_of(quantity), flag)

    return stacked(*map(option, names))


def choice_options(names: Iterable[str] = CHOICES) -> Decorator:
    """A flag for each choice. The library checks its value, and suggests the nearest."""

    def option(name: str) -> Decorator:
        choice = CHOICES[name]
        if name == "protocol":
            return protocol_option(choice.options, choice.description)
        text = f"{choice.description}  [default: {choice.default}]"
        return list_option(flag_of(name), metavar="|".join(choice.options), help=text)

    return under(Heading.PROTOCOL, *map(option, names))


def protocol_option(names: Iterable[str], description: str) -> Decorator:
    text = f"{description}, or your own, whose names become flags  [default: {CHOICES['protocol'].default}]"
    metavar = "|".join([*names, "FILE.py:NAME"])
    flag = click.option("--protocol", metavar=metavar, help=text, multiple=True, callback=_protocol_value)
    return under(Heading.PROTOCOL, flag)


def typed_protocol() -> str | None:
    """The value of `--protocol` as it was typed, if it loads a file."""
    return click.get_current_context().meta.get(_TYPED_PROTOCOLS)


def _protocol_value(context: click.Context, option: click.Parameter, texts: tuple[str, ...]) -> object:
    """The value of `--protocol`: the protocols that `StudyCommand` loaded, or else the names as typed."""
    protocols = context.meta.get(_USER_PROTOCOLS)
    if not protocols:
        return _joined(context, option, texts)
    return protocols if len(protocols) > 1 else protocols[0]


def user_flag_names(context: click.Context) -> set[str]:
    """The flags that users' protocols have added to the running command. They displace any of the same name."""
    return {option.name for option in context.meta.get(_USER_OPTIONS, ())}


class StudyCommand(Command):
    """A command that gains a flag for each name of a protocol that `--protocol` loads from a file."""

    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        words = [part for word in args for part in (word.split("=", 1) if word.startswith("--protocol=") else [word])]
        values = [value for flag, value in itertools.pairwise(words) if flag == "--protocol"]
        items = [item for value in values for item in split_options(value)]
        if any(map(names_a_file, items)):
            protocols = ctx.meta[_USER_PROTOCOLS] = [protocol_from(item) for item in items]
            ctx.meta[_USER_OPTIONS], ctx.meta[_TYPED_PROTOCOLS] = self._user_options(protocols), ",".join(items)
        return super().parse_args(ctx, args)

    def _user_options(self, protocols: list[Protocol]) -> list[click.Parameter]:
        takes_settings = self.name in ("evaluate", "analyze", "fit")
        absent = {"parameter": "none, required", "setting": "none" if takes_settings else "optimised"}
        users = (protocol for protocol in protocols if not protocol.is_built_in)
        names = {one.name for protocol in users for one in protocol.own if one.name not in protocol.general}
        return [
            listed_under(
                Heading.OWN,
                click.Option(
                    [flag_of(name), name], **_quantity_fields(one, "VALUES", absent[one.role], one.valid_range)
                ),
            )
            for name, one in merged(side_by_side(protocols), "quantities").items()
            if name in names and one.role in absent
        ]

    def get_params(self, ctx: click.Context) -> list[click.Parameter]:
        options = super().get_params(ctx)
        protocols = ctx.meta.get(_USER_PROTOCOLS)
        if protocols is None:
            return options
        others = (SETTINGS.keys() - WINDOW.keys() - merged(protocols, "all_settings").keys()) | user_flag_names(ctx)
        return [*ctx.meta[_USER_OPTIONS], *(option for option in options if option.name not in others)]


def _set_cache(context: click.Context, option: click.Parameter, value: str | bool | None) -> None:
    if value is True:
        os.environ[CACHE_VARIABLE] = CACHE_OFF
    elif value:
        check_local(value)
        os.environ[CACHE_VARIABLE] = str(as_path(value).absolute())


def _set_batch_size(context: click.Context, option: click.Parameter, value: str | None) -> None:
    if value is not None:
        os.environ[BATCH_VARIABLE] = str(checked_batch_size(value))


compiling_options = stacked(
    click.option(
        "--batch-size",
        metavar="N",
        expose_value=False,
        callback=_set_batch_size,
        help=f"most links sent to a device at once  [default: ${BATCH_VARIABLE}, or to suit the device]",
    ),
    click.option(
        "--cache-dir",
        metavar="FOLDER",
        expose_value=False,
        callback=_set_cache,
        help=f"where compiled code is kept  [default: ${CACHE_VARIABLE}, or the user's cache folder]",
    ),
    click.option("--no-cache", is_flag=True, expose_value=False, callback=_set_cache, help="keep no compiled code"),
)
machine_options = under(
    Heading.COMPUTING,
    click.option("--device", metavar="|".join(DEVICE_OPTIONS), help="where to compute  [default: auto]"),
    compiling_options,
)


sensitivity_option = under(
    Heading.OUTPUT,
    click.option("--sensitivity", is_flag=True, help="add d ln R / d ln x for each continuous link parameter x"),
)


sharing_options = under(
    Heading.SEARCH,
    list_option(
        "--shared",
        metavar="NAMES",
        help=f"give all links along these flags' values, or along point, the same settings; at most {MOST_LINKS:,}",
    ),
    click.option(
        "--objective",
        metavar="|".join(OBJECTIVE.options),
        help="what shared settings maximise: the least key, the mean key, or the least ratio to a link's own optimum. "
        "Without --shared, it makes --best choose one candidate for all links  "
        f"[default: {OBJECTIVE.default} with --shared]",
    ),
)


def study_options(*, without: Iterable[str] = (), optimised: bool = True) -> Decorator:
    """The flags that describe the links, and those that pin or confine their settings."""
    within = click.option("--within", multiple=True, metavar="NAME=LOW:HIGH", help="confine a setting; may be repeated")
    profile = under(
        Heading.PROFILE,
        click.option(
            "--profile",
            metavar="FILE",
            help="table of loss against time, such as a satellite's pass, for one block of key",
        ),
        click.option(
            "--bridge-gaps", is_flag=True, help="count a long step between a profile's rows as time with light"
        ),
    )
    return under(
        Heading.SEARCH,
        choice_options(),
        *([] if "profile" in without else [profile]),
        quantity_options(name for name in PARAMETERS if name not in without),
        quantity_options(
            (name for name in SETTINGS if name not in without), absent="optimised" if optimised else "none"
        ),
        *([within] if optimised else []),
        click.option(
            "--per-sender",
            is_flag=True,
            help="report each sender's own settings, and let those of sns and mode_pairing differ on equal arms too",
        ),
        under(
            Heading.INPUT,
            click.option(
                "--points",
                metavar="FILE",
                help="table with one link a row, or - for standard input; flags fill in absent columns",
            ),
        ),
        list_option(
            "--best",
            metavar="NAMES",
            help="keep only the most key over these flags' values, such as protocol, or a text column of --points; "
            "the winner becomes a result",
        ),
        config_option,
        machine_options,
    )
