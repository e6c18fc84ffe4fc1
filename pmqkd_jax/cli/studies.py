"""The commands that compute a result in memory: optimize, evaluate, limits and solve."""

from __future__ import annotations

import functools
from typing import Any

import click

from pmqkd_jax.atomic import is_same_file
from pmqkd_jax.cli.arguments import merged_arguments, under
from pmqkd_jax.cli.delivery import OUTPUT_HELP, say_written, write_result
from pmqkd_jax.cli.figures import figure_options
from pmqkd_jax.cli.headings import Heading
from pmqkd_jax.cli.options import (
    VALUES_HELP,
    StudyCommand,
    flag_of,
    list_option,
    sensitivity_option,
    sharing_options,
    study_options,
    user_flag_names,
)
from pmqkd_jax.cli.overwriting import check_configured_output
from pmqkd_jax.inputs.config import INPUT_FILES
from pmqkd_jax.model.common import WINDOW
from pmqkd_jax.model.messages import InputError
from pmqkd_jax.plots.options import OPTION_NAMES

# The keyword arguments of `run_study`. All other arguments describe the link.
_OPTIONS = (
    "target",
    "points",
    "profile",
    "bridge_gaps",
    "within",
    "per_sender",
    "best",
    "shared",
    "objective",
    "sensitivity",
    "in_db",
    "device",
    "config",
)
_outputs = under(
    Heading.OUTPUT,
    click.option(
        "-o",
        "--output",
        metavar="FILE",
        multiple=True,
        help=f"{OUTPUT_HELP}  [default: print a short table]",
    ),
    under(
        Heading.PLOT,
        click.option(
            "--plot",
            metavar="FILE",
            multiple=True,
            help="draw the result as .png, .pdf or .svg, with the flags that follow",
        ),
        figure_options,
    ),
)


def _checked_destinations(
    study: str, arguments: dict[str, Any], flags: dict[str, Any]
) -> tuple[list[str], list[str], dict[str, Any]]:
    """Take the result's paths, the figure's paths and the figure's options out of `arguments`."""
    from pmqkd_jax.formats.results import check_output

    outputs, figures = (list(dict.fromkeys(arguments.pop(name, ()))) for name in ("output", "plot"))
    names = [name for name in OPTION_NAMES if name not in user_flag_names(click.get_current_context())]
    plot_options = {name: arguments.pop(name) for name in names if name in arguments}
    for output in outputs:
        check_output(output)
        for name, path in (arguments | plot_options).items():
            if name in INPUT_FILES and is_same_file(output, path):
                raise InputError(f"the output {output} would replace the {name} file; choose another name")
        check_configured_output(output, study, arguments["config"])
    if figures:
        from pmqkd_jax.plots.files import check_figure

        check_figure(*figures, **plot_options)
    else:
        # Only flags count, since a configuration may hold plot options for other runs.
        unused = [name for name in plot_options if flags[name]]
        if unused:
            raise InputError(f"{flag_of(unused[0])} describes a figure, and there is none; give --plot FILE")
    return outputs, figures, plot_options


def _run(study: str, flags: dict[str, Any], parameter: str | None = None) -> None:
    """Check the output paths, run the study, and write or print its result."""
    from pmqkd_jax.formats.results import check_room, save_plain
    from pmqkd_jax.studies.runner import run_study

    arguments = merged_arguments(flags, parameter)
    outputs, figures, plot_options = _checked_destinations(study, arguments, flags)
    options = {name: arguments.pop(name) for name in _OPTIONS if name in arguments}
    options["check_count"] = functools.partial(check_room, outputs)
    if study == "limits" and not outputs:
        options["in_db"] = True
    result, written = run_study(study, arguments, unknown=parameter, progress=True, **options), []
    for output in outputs:
        written += write_result(save_plain, result, output)
    if not outputs:
        from pmqkd_jax.cli.summary import summary

        click.echo(summary(result))
    if figures:
        from pmqkd_jax.plots.files import write_plot

        write_plot([result.to_xarray()], *figures, **plot_options)
        written += figures
    say_written(*written)
    if (result.data_vars["status"].values == "not_converged").any():
        raise click.exceptions.Exit(1)


@click.command(cls=StudyCommand, epilog=VALUES_HELP)
@study_options()
@sharing_options
@sensitivity_option
@_outputs
def optimize(**flags: Any) -> None:
    """Find the settings that give the most key. A setting that is given is pinned."""
    _run("optimize", flags)


@click.command(cls=StudyCommand, epilog=VALUES_HELP)
@study_options(optimised=False)
@_outputs
def evaluate(**flags: Any) -> None:
    """Compute the key rate at given settings."""
    _run("evaluate", flags)


@click.command(cls=StudyCommand, epilog=VALUES_HELP)
@study_options(without=("distance_km", "loss_db", "profile", "min_elevation_deg", *WINDOW))
@under(Heading.OUTPUT, click.option("--in-db", is_flag=True, help="write the limits as losses too, such as reach_db"))
@_outputs
def limits(**flags: Any) -> None:
    """Find the reach, and where the rate passes PLOB.

    The station is in the middle; or give one arm's length or loss, and the other arm is sought.
    """
    _run("limits", flags)


@click.command(cls=StudyCommand, epilog=VALUES_HELP)
@click.argument("parameter")
@under(
    Heading.QUESTION,
    list_option(
        "--target",
        metavar="VALUES|plob|plob_fibre",
        help="what to meet; 0 is any key at all  "
        "[unit: bit/round, or as in 100bit/s and 1Mbit; or a column of --points]",
    ),
)
@study_options()
@sharing_options
@_outputs
def solve(parameter: str, **flags: Any) -> None:
    """Find the value of PARAMETER that meets a target.

    PARAMETER is any continuous link parameter, such as duration_s, dark_count_hz, loss_db or distance_b_km.
    """
    _run("solve", flags, parameter=parameter)
