"""The command that streams a large grid to disk."""

from __future__ import annotations

from typing import Any

import click

from pmqkd_jax.cli.arguments import merged_arguments, under
from pmqkd_jax.cli.headings import Heading
from pmqkd_jax.cli.options import (
    VALUES_HELP,
    StudyCommand,
    list_option,
    sensitivity_option,
    sharing_options,
    study_options,
)
from pmqkd_jax.model.messages import InputError
from pmqkd_jax.model.quantities import Quantity
from pmqkd_jax.model.values import parse_number


@click.command(cls=StudyCommand, epilog=VALUES_HELP)
@study_options()
@sharing_options
@sensitivity_option
@under(
    Heading.OUTPUT,
    click.option("-o", "--output", metavar="STORE.zarr", help="the store to make, or to resume  [required]"),
    list_option("--variables", metavar="NAMES", help="comma list of the results to store  [default: all]"),
)
@under(
    Heading.COMPUTING,
    click.option("--scheduler", metavar="ADDRESS", help="join this Dask cluster, such as tcp://host:8786"),
    click.option("--workers", metavar="N", type=int, help="start N Dask workers on this machine"),
    click.option("--chunk-points", metavar="N", help="most points in a chunk  [default: to suit the hardware]"),
)
def sweep(**flags: Any) -> None:
    """Optimise a grid of up to 1e10 points into a Zarr store.

    The same command again resumes a sweep that was stopped.
    """
    from pmqkd_jax.sweeps.run import sweep as run_sweep

    arguments = merged_arguments(flags)
    if "output" not in arguments:
        raise InputError("a sweep needs a store to write to; give one, such as -o big.zarr")
    if "chunk_points" in arguments:
        arguments["chunk_points"] = parse_number(Quantity("chunk_points", whole=True), arguments["chunk_points"])
    try:
        result = run_sweep(arguments.pop("output"), progress=True, **arguments)
    except KeyboardInterrupt as interrupt:
        advice = getattr(interrupt, "__notes__", ["Run the same sweep again to go on"])
        click.echo(f"\ninterrupted. {advice[0]}", err=True)
        raise click.exceptions.Exit(1) from None
    if result.encoding["status_counts"]["not_converged"]:
        raise click.exceptions.Exit(1)
