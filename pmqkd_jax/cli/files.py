"""The commands that read saved results: plot and convert."""

from __future__ import annotations

from typing import Any

import click

from pmqkd_jax.cli.arguments import Command, config_option, merged_arguments, under
from pmqkd_jax.cli.delivery import OUTPUT_HELP, say_written, write_result
from pmqkd_jax.cli.figures import figure_options
from pmqkd_jax.cli.headings import Heading
from pmqkd_jax.inputs.config import name_value_pairs
from pmqkd_jax.model.messages import InputError
from pmqkd_jax.plots.options import OPTION_NAMES

_VALUES_HELP = """\b
VALUES: a number, 3%, inf, a comma list, start:stop:step (stop included) or
log:start:stop:count. Each must be among the values that the result holds."""

_select = under(
    Heading.INPUT,
    click.option(
        "--select",
        multiple=True,
        metavar="NAME=VALUES",
        help="take only these values of a parameter; may be repeated",
        callback=lambda context, option, items: name_value_pairs("--select", items, "rounds=1e12"),
    ),
)


@click.command(cls=Command, epilog=_VALUES_HELP)
@click.argument("files", nargs=-1, required=True)
@under(
    Heading.OUTPUT,
    click.option("-o", "--output", metavar="FILE", required=True, multiple=True, help="write .png, .pdf or .svg"),
)
@_select
@under(
    Heading.PLOT,
    figure_options,
    click.option("--label", "labels", multiple=True, metavar="TEXT", help="legend entry; give one for each file"),
)
@config_option
def plot(files: tuple[str, ...], output: tuple[str, ...], **flags: Any) -> None:
    """Draw saved results, or a slice of a sweep.

    \b
    pmqkd plot a.csv b.nc -o figure.pdf
    """
    from pmqkd_jax.plots.files import check_figure, write_plot

    arguments = merged_arguments(flags)
    del arguments["config"]
    check_figure(*output, **{name: value for name, value in arguments.items() if name in OPTION_NAMES})
    write_plot(files, *output, **arguments)
    say_written(*output)


@click.command(cls=Command, epilog=_VALUES_HELP)
@click.argument("file")
@under(Heading.OUTPUT, click.option("-o", "--output", metavar="FILE", required=True, multiple=True, help=OUTPUT_HELP))
@_select
@config_option
def convert(file: str, output: tuple[str, ...], **flags: Any) -> None:
    """Write a saved result, or a slice of a sweep, in another format.

    \b
    pmqkd convert big.zarr --select rounds=1e12 -o slice.csv
    """
    from pmqkd_jax.atomic import is_same_file
    from pmqkd_jax.formats.results import check_output, in_writing_order, opened_for, write

    for path in output:
        if is_same_file(file, path):
            raise InputError(f"{path} is the file that is being read; choose another name for the output")
        check_output(path)
    paths, written = in_writing_order(output), []
    with opened_for(paths, file, merged_arguments(flags).get("select")) as result:
        for path in paths:
            written += write_result(write, result, path)
    say_written(*written)
