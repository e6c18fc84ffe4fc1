"""The commands for measured counts: analyze and simulate."""

from __future__ import annotations

import functools
import json
import shlex
from typing import Any

import click

from pmqkd_jax.atomic import as_path, check_writable, replacing
from pmqkd_jax.cli.arguments import Command, config_option, merged_arguments
from pmqkd_jax.cli.delivery import say_written
from pmqkd_jax.cli.options import choice_options, flag_of, list_option, quantity_options
from pmqkd_jax.cli.overwriting import check_configured_output
from pmqkd_jax.lab import plan
from pmqkd_jax.lab.inputs import MEASURED_BOUNDS, PER_SENDER, PROTOCOLS, QUANTITIES, for_analysis, for_one_protocol
from pmqkd_jax.model.messages import InputError, shown
from pmqkd_jax.protocols.pm import SOURCES
from pmqkd_jax.protocols.register import CHOICES

_options = functools.partial(quantity_options, metavar="VALUE", known=QUANTITIES)
_protocol = list_option(
    "--protocol", metavar="|".join(PROTOCOLS), help="pm_bright if the decoy is brighter than the signal  [default: pm]"
)
_bound = list_option(
    "--bound",
    metavar="|".join(MEASURED_BOUNDS),
    help="the decoy bound: chernoff is the paper's; joint and discrete are this project's, not peer reviewed  "
    f"[default: {CHOICES['bound'].default}]",
)


@click.command(cls=Command)
@click.argument("counts")
@_protocol
@_options(["mu", "nu"], absent="none; required, or each sender's own")
@_options(PER_SENDER)
@_options(SOURCES)
@_options(["p_signal", "p_weak", "p_bright", "p_vacuum"], absent="from the rounds sent")
@list_option(
    "--kept-groups",
    metavar="LIST",
    help="the kept groups, such as 0,1,7 (not how many), fixed before the clicks were seen  "
    "[default: chosen from the data, and paid for in epsilon]",
)
@list_option(
    "--groups", metavar="LIST", help="the same as --kept-groups; in a configuration, a bare number is how many"
)
@_bound
@_options(["tilt", "slack"], absent="chosen like the groups")
@_options(["epsilon", "secrecy", "ec_efficiency", "leaked_bits", "phase_slices", "signal_slices"])
@_options(["clock_hz", "duration_s", "dead_time_ns"])
@list_option(
    "--rounds",
    metavar="VALUE",
    help="all rounds of the run, for the key rate  [default: the squared sum of the roots of sent]",
)
@config_option
@click.option("--json", "as_json", is_flag=True, help="print one JSON object in place of the report")
def analyze(counts: str, as_json: bool, **flags: Any) -> None:
    """Turn an experiment's counts into key bits.

    COUNTS is a text, .xlsx or .parquet table like this one, or - for standard input. sent counts the rounds in which
    both senders chose the setting. Only signal groups with a row can be kept. A further column, disclosed,
    gives the size of the sample in which a group's errors were counted. pm_bright has bright in place of weak.

    \b
    setting,group,sent,clicks,errors
    signal,all,599400000000,9562000,
    signal,0,,1195000,36600
    weak,all,30300000000,167400,
    vacuum,all,2670000000,53,
    """
    from pmqkd_jax.lab.analyze import analyze as run_analysis

    result = run_analysis(counts, **merged_arguments(flags, adapt=for_analysis))
    click.echo(json.dumps(result.to_dict(), indent=2, allow_nan=False) if as_json else result)


@click.command(cls=Command)
@_protocol
@_options(name for name in plan.LINK if name not in ("rounds", "min_elevation_deg"))
@list_option(
    "--rounds", metavar="VALUE", help="rounds sent, N  [required, or --duration-s; valid: a whole number up to 1e16]"
)
@_bound
@choice_options(["phase_reference"])
@_options(plan.SETTINGS, absent="optimised")
@list_option(
    "--drift-deg",
    metavar="VALUES",
    help="phase of Bob's light against Alice's; a list or start:stop:step shares the run equally  "
    "[unit: degree; default: 0]",
)
@click.option("--post-compensate", is_flag=True, help="shift the groups by the slice nearest to the drift")
@click.option("--seed", type=int, help="the same seed gives the same counts  [default: fresh, and printed]")
@config_option
@click.option(
    "-o", "--output", metavar="FILE", multiple=True, help="write this .csv file  [default: -, standard output]"
)
def simulate(**flags: Any) -> None:
    """Draw the counts of one run, and print its analyze command.

    The light interferes at two threshold detectors, without the paper's approximations.
    """
    from pmqkd_jax.lab.simulate import simulate as run_simulation

    arguments = merged_arguments(flags, adapt=for_one_protocol)
    outputs = list(dict.fromkeys(arguments.pop("output", ["-"])))
    files = [output for output in outputs if output != "-"]
    for path in files:
        if as_path(path).suffix.lower() != ".csv":
            raise InputError(f"cannot write {path}: a counts file ends in .csv")
        check_writable(path)
        check_configured_output(path, "simulate", arguments["config"])
    counts = run_simulation(**arguments)
    if "seed" not in arguments:
        click.echo(f"seed: {counts.attrs['seed']}", err=True)
    for path in files:
        with replacing(path) as temporary:
            counts.to_csv(temporary, index=False)
    if "-" in outputs:
        click.echo(counts.to_csv(index=False, lineterminator="\n"), nl=False)
    # Standard output must hold nothing but a table that is written there.
    click.echo(_analyze_command(files[0] if files else "counts.csv", counts.attrs["analyze"]), err="-" in outputs)
    say_written(*files)


def _analyze_command(path: str, arguments: dict[str, str | float | list[int]]) -> str:
    """The shell command that analyses `path` with these arguments, leaving out those at their defaults."""
    words = ["pmqkd", "analyze", f"./{path}" if path.startswith("-") else path]
    for name, value in arguments.items():
        if value == (CHOICES.get(name) or QUANTITIES[name]).default:
            continue
        if isinstance(value, list):
            value = ",".join(map(str, value))
        words += [flag_of(name), value if isinstance(value, str) else shown(value)]
    return shlex.join(words)
