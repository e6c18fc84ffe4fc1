"""The commands for measured counts: analyze, fit and simulate."""

from __future__ import annotations

import functools
import json
import shlex
from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import click

from pmqkd_jax.atomic import as_path, check_writable, is_same_file, is_standard_stream, replacing
from pmqkd_jax.cli.arguments import Decorator, config_option, merged_arguments, under
from pmqkd_jax.cli.delivery import OUTPUT_HELP, say_written, write_result
from pmqkd_jax.cli.headings import Heading
from pmqkd_jax.cli.options import (
    StudyCommand,
    choice_options,
    flag_of,
    list_option,
    protocol_option,
    quantity_options,
    typed_protocol,
)
from pmqkd_jax.cli.overwriting import check_configured_output
from pmqkd_jax.lab.configuration import for_analysis, for_fit, for_simulation
from pmqkd_jax.lab.inputs import LINK, PROTOCOLS, QUANTITIES, SETTINGS
from pmqkd_jax.lab.pm.counts import DECOYS
from pmqkd_jax.lab.pm.options import MEASURED_BOUNDS, PER_SENDER
from pmqkd_jax.model.common import BLOCK
from pmqkd_jax.model.messages import InputError, shown
from pmqkd_jax.model.result import Result
from pmqkd_jax.protocols.pm import SOURCES
from pmqkd_jax.protocols.register import CHOICES

_INTENSITIES = ("mu", "nu", *PER_SENDER)
_SECURITY = ("epsilon", "secrecy", "correctness", "ec_efficiency", "phase_slices", "signal_slices")
_TIMING = ("clock_hz", "duration_s", "duty_cycle", "dead_time_ns", "pairing_interval")

_options = functools.partial(quantity_options, metavar="VALUE", known=QUANTITIES)
_protocol = protocol_option(PROTOCOLS, "the protocol that the counts are of")
_bound = under(
    Heading.PROTOCOL,
    list_option(
        "--bound",
        metavar="|".join(MEASURED_BOUNDS),
        help="phase matching's decoy bound: chernoff is the paper's; joint and discrete are this project's, not peer "
        f"reviewed  [default: {CHOICES['bound'].default}]",
    ),
)
_declared = under(
    Heading.SETTINGS,
    click.argument("counts", nargs=-1, required=True),
    _protocol,
    under(
        Heading.RUN,
        click.option("--pool", is_flag=True, help="take all blocks as one run; decide that before the counts are seen"),
    ),
    _options(_INTENSITIES[:2], absent="none; required, or each sender's own"),
    _options(PER_SENDER),
    _options(SOURCES),
    _options(
        (name for name in SETTINGS if name not in (*_INTENSITIES, "groups", "tilt", "alice_share")),
        absent="from the rounds sent",
    ),
    list_option(
        "--kept-groups",
        metavar="LIST",
        help="the kept groups, such as 0,1,7 (not how many), fixed before the clicks were seen  "
        "[default: chosen from the data, and paid for in epsilon]",
    ),
    list_option(
        "--groups", metavar="LIST", help="the same as --kept-groups; in a configuration, a bare number is how many"
    ),
    _bound,
    _options(["tilt", "slack"], absent="chosen like the groups"),
    choice_options(["concentration"]),
    _options([*_SECURITY, "leaked_bits", *_TIMING]),
    under(
        Heading.RUN,
        list_option(
            "--rounds", metavar="VALUE", help="all rounds of the run, or of each block  [default: from the rounds sent]"
        ),
    ),
)


def _delivery(output_help: str, plot_help: str) -> Decorator:
    return under(
        Heading.OUTPUT,
        config_option,
        click.option("--json", "as_json", is_flag=True, help="print one JSON object in place of the report"),
        click.option("-o", "--output", metavar="FILE", multiple=True, help=output_help),
        click.option("--plot", metavar="FILE", multiple=True, help=f"draw {plot_help} as .png, .pdf or .svg"),
    )


def _check_destinations(counts: Sequence[str], tables: Sequence[str], figures: Sequence[str], as_json: bool) -> None:
    from pmqkd_jax.formats.results import check_output

    for path in tables:
        check_output(path)
        if any(is_same_file(path, source) for source in counts):
            raise InputError(f"the output {path} would replace the counts; choose another name")
    if as_json and any(map(is_standard_stream, tables)):
        raise InputError("--json and -o - both write to standard output; give one")
    if figures:
        from pmqkd_jax.plots.files import check_figure

        check_figure(*figures)


def _deliver(one: Any, table: Result, tables: Sequence[str], as_json: bool, remarks: str = "") -> list[str]:
    """Write the `table` of blocks, and print it or the report of the `one` run. Gives what was written."""
    from pmqkd_jax.cli.summary import summary
    from pmqkd_jax.formats.results import in_writing_order, save_plain
    from pmqkd_jax.lab.result import strict_json

    written = [text for path in in_writing_order(tables) for text in write_result(save_plain, table, path)]
    if as_json:
        columns = {name: variable.values.tolist() for name, variable in (table.coords | table.data_vars).items()}
        click.echo(json.dumps(strict_json(table.attrs | columns) if one is None else one.to_dict(), indent=2))
        return written
    text = "\n\n".join(filter(None, ["" if tables else summary(table), remarks])) if one is None else str(one)
    if text:  # standard output must hold nothing but a table that is written there
        click.echo(text, err=any(map(is_standard_stream, tables)))
    return written


def _draw(result: object, figures: Sequence[str]) -> Sequence[str]:
    from pmqkd_jax.plots.files import write_plot

    write_plot([result], *figures)
    return figures


def _one_or_list(counts: Sequence[str]) -> object:
    return counts[0] if len(counts) == 1 else list(counts)


@click.command(cls=StudyCommand)
@_declared
@_delivery(f"for the key of each block, {OUTPUT_HELP}", "the key of each block")
def analyze(counts: Sequence[str], as_json: bool, output: Sequence[str], plot: Sequence[str], **flags: Any) -> None:
    """Turn an experiment's counts into key bits.

    COUNTS is a text, .xlsx or .parquet table, or - for standard input. Several files, or a column block, hold several
    runs. simulate shows the table of each protocol; this one is of pm. sent counts the rounds in which both senders
    chose the setting. Only signal groups with a row can be kept. A further column, disclosed, gives the size of the
    sample in which a group's errors were counted. pm_bright has bright in place of weak.

    \b
    setting,group,sent,clicks,errors
    signal,all,599400000000,9562000,
    signal,0,,1195000,36600
    weak,all,30300000000,167400,
    vacuum,all,2670000000,53,
    """
    from pmqkd_jax.lab.analyze import analyzed
    from pmqkd_jax.lab.blocks import totals_text

    _check_destinations(counts, output, plot, as_json)
    one, table = analyzed(**merged_arguments(flags | {"counts": _one_or_list(counts)}, adapt=for_analysis))
    written = _deliver(one, table, output, as_json, totals_text(table))
    say_written(*written, *(_draw(table.to_xarray(), plot) if plot else ()))


@click.command(cls=StudyCommand)
@under(
    Heading.QUESTION,
    list_option(
        "--free",
        metavar="NAMES",
        help="the link parameters to find  [default: loss_db, misalignment, dark_count and drift_deg, unless a flag "
        "gives one]",
    ),
)
@_declared
@_options(name for name in LINK if name not in (*SOURCES, *_SECURITY, *_TIMING, "rounds", "min_elevation_deg", BLOCK))
@_options(["drift_deg", "alice_share"])
@choice_options(["phase_reference"])
@_delivery(
    f"write the link as .toml, for --config; or, for the link of each block as points, {OUTPUT_HELP}",
    "the counts beside the model, or the link of each block,",
)
def fit(counts: Sequence[str], as_json: bool, output: Sequence[str], plot: Sequence[str], **flags: Any) -> None:
    """Find the link that an experiment's counts imply.

    COUNTS and the settings are as for analyze. Link parameters that are not free have the values given, or their
    defaults. A fit never changes a key.
    """
    from pmqkd_jax.lab.fit import fitted

    links = [path for path in output if as_path(path).suffix.lower() == ".toml"]
    tables = [path for path in output if path not in links]
    _check_destinations(counts, tables, plot, as_json)
    for path in links:
        check_writable(path)
        if any(is_same_file(path, source) for source in flags["config"]):
            raise InputError(f"the output {path} would replace the configuration; choose another name")
    one, table = fitted(**merged_arguments(flags | {"counts": _one_or_list(counts)}, adapt=for_fit))
    for path in links:
        if one is None:
            raise InputError(f"{path} holds one link, and there are several blocks; give --pool, or write a table")
        one.save(path)
    written = _deliver(one, table, tables, as_json)
    say_written(*links, *written, *(_draw(one or table.to_xarray(), plot) if plot else ()))
    if (table.data_vars["status"].values == "not_converged").any():
        raise click.exceptions.Exit(1)


@click.command(cls=StudyCommand)
@_protocol
@_options(name for name in LINK if name not in ("rounds", "min_elevation_deg", BLOCK))
@under(
    Heading.RUN,
    list_option(
        "--rounds",
        metavar="VALUE",
        help="rounds sent, N  [required, or --duration-s; valid: a whole number up to 1e16]",
    ),
)
@_bound
@choice_options(["phase_reference", "concentration"])
@_options(SETTINGS, absent="optimised")
@under(
    Heading.SETTINGS,
    click.option("--per-sender", is_flag=True, help="let the senders of sns and mode_pairing differ on equal arms too"),
)
@under(
    Heading.HARDWARE,
    list_option(
        "--drift-deg",
        metavar="VALUES",
        help="phase of Bob's light against Alice's; a list or start:stop:step shares the run equally  "
        "[unit: degree; default: 0]",
    ),
)
@under(
    Heading.PROTOCOL,
    click.option("--post-compensate", is_flag=True, help="shift the groups by the slice nearest to the drift"),
)
@config_option
@under(
    Heading.OUTPUT,
    click.option(
        "-o", "--output", metavar="FILE", multiple=True, help="write this .csv file  [default: -, standard output]"
    ),
    click.option("--runs", type=int, help="draw so many runs, and number them in a column block  [default: one]"),
    click.option("--seed", type=int, help="the same seed gives the same counts  [default: fresh, and printed]"),
)
def simulate(**flags: Any) -> None:
    """Draw the counts of a run, and print its analyze command.

    For phase matching the light interferes at two threshold detectors, without the paper's approximations.
    """
    from pmqkd_jax.lab.simulate import simulate as run_simulation

    arguments = merged_arguments(flags, adapt=for_simulation)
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
    click.echo(_analyze_command(files[0] if files else "counts.csv", _to_declare(counts.attrs)), err="-" in outputs)
    say_written(*files)


def _to_declare(run: Mapping[Hashable, Any]) -> dict[str, Any]:
    """What the senders of a simulated run know. Without their probabilities, its key would be an approximation."""
    declared = {"kept_groups" if name == "groups" else name: value for name, value in run["analyze"].items()}
    if run["protocol"] not in DECOYS:  # the other protocols declare all their settings
        return declared
    names = ("p_signal", f"p_{DECOYS[run['protocol']]}")
    total = sum(run[name] for name in (*names, "p_vacuum"))
    return declared | {name: float(f"{run[name] / total:.14g}") for name in names}


def _analyze_command(path: str, arguments: dict[str, Any]) -> str:
    """The shell command that analyses `path` with these arguments, leaving out those at their defaults."""
    known = getattr(arguments.get("protocol"), "quantities", {})
    words = ["pmqkd", "analyze", f"./{path}" if path.startswith("-") else path]
    for name, value in arguments.items():
        declared = known.get(name) or CHOICES.get(name) or QUANTITIES.get(name)
        if declared and value == declared.default:
            continue
        if name == "protocol":
            value = typed_protocol() or value
        elif isinstance(value, list):
            value = ",".join(map(str, value))
        words += [flag_of(name), value if isinstance(value, str) else shown(value)]
    return shlex.join(words)
