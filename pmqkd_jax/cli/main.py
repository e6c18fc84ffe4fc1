"""The `pmqkd` program: its commands, and how warnings and failures reach the user."""

from __future__ import annotations

import gc
import io
import sys
import warnings
from collections.abc import Sequence

import click

from pmqkd_jax.cli import devices, files, lab, studies, sweep
from pmqkd_jax.model.messages import InputError, ModelWarning, ProcessError
from pmqkd_jax.version import __version__

_NO_MEMORY = "out of memory. `sweep` streams a large grid to disk, and --select reads a part of a result"


@click.group(context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 110})
@click.version_option(__version__, message="pmqkd_jax %(version)s")
def pmqkd() -> None:
    """Optimal key rates for phase-matching quantum key distribution.

    \b
    pmqkd optimize --distance-km 0:500:1 --rounds 1e12,1e13,inf -o curve.csv --plot curve.png

    The exit status is 0 also where there is no key, 2 for bad input, and 1 for any other failure.
    """


for _command in (
    studies.optimize,
    studies.evaluate,
    studies.limits,
    studies.solve,
    sweep.sweep,
    files.plot,
    files.convert,
    lab.simulate,
    lab.analyze,
    lab.fit,
    devices.devices,
):
    pmqkd.add_command(_command)


def _show_warning(message: Warning | str, *details: object, **more: object) -> None:
    click.echo(f"warning: {message}", err=True)


def run(arguments: Sequence[str] | None = None) -> int:
    """Run one command, and return its exit status."""
    if isinstance(sys.stdout, io.TextIOWrapper) and sys.stdout.errors in ("strict", "surrogateescape"):
        sys.stdout.reconfigure(errors="backslashreplace")  # a link's name may have letters that the code page lacks
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("always", ModelWarning)
            warnings.showwarning = _show_warning
            return pmqkd.main(arguments, prog_name="pmqkd", standalone_mode=False) or 0
    except click.ClickException as error:
        error.show()
        return error.exit_code
    except InputError as error:
        click.echo(f"error: {error}", err=True)
        return 2
    except click.Abort:
        click.echo("interrupted", err=True)
    except (OSError, MemoryError, ProcessError) as error:
        click.echo(f"error: {str(error) or _NO_MEMORY}", err=True)
    return 1


def main() -> None:
    # Importing and tracing create many objects and little garbage. Collecting it would take a fifth of a short run.
    gc.set_threshold(1_000_000)
    status = run()
    gc.freeze()  # skips the final collection at exit
    sys.exit(status)
