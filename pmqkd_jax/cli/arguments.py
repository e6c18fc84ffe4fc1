"""A command's arguments: its flags, merged with any configuration files."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any
from weakref import WeakKeyDictionary

import click

from pmqkd_jax.cli.headings import Heading
from pmqkd_jax.inputs.config import INPUT_FILES, Adapt, as_typed, name_value_pairs, stored_arguments, with_stored
from pmqkd_jax.model.messages import InputError, warn

Callback = Callable[..., None]
Decorator = Callable[[Callback], Callback]
_headings: WeakKeyDictionary[click.Parameter, Heading] = WeakKeyDictionary()


def listed_under(heading: Heading, option: click.Parameter) -> click.Parameter:
    """`option`, which help now lists under `heading` unless it had one."""
    _headings.setdefault(option, heading)
    return option


def under(heading: Heading, *decorators: Decorator) -> Decorator:
    """One decorator that adds several options, which help lists in this order under `heading`."""

    def apply(command: Callback) -> Callback:
        before = len(getattr(command, "__click_params__", ()))  # where Click collects a function's options
        for decorator in reversed(decorators):
            command = decorator(command)
        for option in getattr(command, "__click_params__", ())[before:]:
            listed_under(heading, option)
        return command

    return apply


config_option = under(
    Heading.INPUT,
    click.option(
        "--config",
        metavar="FILE",
        multiple=True,
        help="TOML file with the flags of any command as keys; a later file overrides it, and flags override both",
    ),
)


class Command(click.Command):
    """A command whose help has headings, and which reports a flag that is repeated but takes one value."""

    def format_options(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        sections: dict[Heading, list[tuple[str, str]]] = {heading: [] for heading in Heading}
        for option in self.get_params(ctx):
            record = option.get_help_record(ctx) if isinstance(option, click.Option) else None
            if record:
                sections[_headings.get(option, Heading.OTHER)].append(record)
        for heading, records in sections.items():
            if records:
                with formatter.section(heading.value):
                    formatter.write_dl(records)

    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        # Click alone would silently keep the last value.
        used = self.make_parser(ctx).parse_args(list(args))[2]
        single = [one for one in used if isinstance(one, click.Option) and not (one.multiple or one.is_flag)]
        for option in dict.fromkeys(one for one in single if single.count(one) > 1):
            repeated = f"{option.opts[-1]} is given {single.count(option)} times"
            if option.name in (*INPUT_FILES, "output"):
                raise InputError(f"{repeated}, and {self.name} takes one; use one file, or a command for each")
            warn(f"{repeated}, and only the last is used")
        return super().parse_args(ctx, args)


def _as_flag(option: click.Parameter, value: object) -> object:
    """Convert a value from a TOML file to what the corresponding flag would give."""
    if option.name in ("within", "select") or getattr(option, "is_flag", False):
        return value
    text = as_typed(str(option.name), value)
    if option.multiple and not option.callback:
        return tuple(map(str, value)) if isinstance(value, list) else (text,)
    return option.type.convert(text, option, None)


def merged_arguments(flags: dict[str, Any], parameter: str | None = None, adapt: Adapt | None = None) -> dict[str, Any]:
    """The running command's arguments: its flags override its `--config` files, and unset ones are left out."""
    arguments = {
        name: value
        for name, value in flags.items()
        if value is not None and value is not False and value not in ((), {})
    }
    if "within" in arguments:
        arguments["within"] = name_value_pairs("--within", arguments["within"], "NAME=0.01:0.1")
    paths = arguments.pop("config", ())
    context = click.get_current_context()
    options = {str(option.name): option for option in context.command.get_params(context) if option.name in flags}
    stored = stored_arguments(paths, options, arguments, adapt)
    try:
        stored = {key: _as_flag(options[key], value) for key, value in stored.items() if key in options}
    except InputError as error:
        raise InputError(f"{' or '.join(paths)}: {error}") from None
    return with_stored(stored, arguments, str(context.command.name), parameter)
