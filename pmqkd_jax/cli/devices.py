"""The `devices` command."""

from __future__ import annotations

import importlib.metadata
import platform

import click

from pmqkd_jax.cli.options import compiling_options
from pmqkd_jax.cores import usable_cores
from pmqkd_jax.engine.cache import cache_folder
from pmqkd_jax.engine.devices import choose_hardware, chosen_batch_size, find_devices, gpu_hardware, why_no_gpu
from pmqkd_jax.version import __version__


def _echo_row(*cells: str) -> None:
    """A row of a Markdown table, which a bug report shows as one. Rows are printed as soon as they are known."""
    click.echo("| " + " | ".join(f"{cell:<14}" for cell in cells) + " |")


def _echo_header(title: str, *cells: str) -> None:
    click.echo(f"\n{title}\n")
    _echo_row(*cells)
    _echo_row(*["-" * 14] * len(cells))


def _check() -> bool:
    """Print the comparisons and the timings, and return whether every device passed."""
    from pmqkd_jax.studies import device_check

    libraries = ", ".join(f"{name} {importlib.metadata.version(name)}" for name in ("jax", "jaxlib", "numpy"))
    click.echo(f"pmqkd_jax {__version__}, Python {platform.python_version()}, {libraries}, {platform.platform()}")
    fastest, gpus = choose_hardware("auto"), find_devices("gpu")
    others = {f"gpu {gpu.id}": gpu_hardware((gpu,)) for gpu in gpus} | ({"all gpus": fastest} if len(gpus) > 1 else {})
    limits = f"{device_check.REFERENCE_TOLERANCE:g} and {device_check.CPU_TOLERANCE:g}"
    title = f"Relative differences of the optimised rate, which may be {limits}:"
    _echo_header(title, "device", "protocol", "from reference", "from the CPU", "verdict")
    verdicts = []
    for row in device_check.agreements(choose_hardware("cpu"), others):
        fault = row.error or (f"{row.other_statuses} statuses differ" if row.other_statuses else "rates differ")
        differences = (f"{value:.1e}" for value in (row.from_reference, row.from_cpu))
        _echo_row(row.device, row.protocol, *differences, "ok" if row.passed else f"FAILED: {fault}")
        verdicts.append(row.passed)
    title = f"Speed of pm at finite size on the {'cpu' if fastest.is_cpu else 'gpu'}:"
    _echo_header(title, "batch size", "links", "from reference", "links a second")
    for timing in device_check.timings(fastest):
        size = f"{timing.batch}{' (used)' if timing.batch == fastest.batch else ''}"
        speed = timing.error or f"{timing.links / timing.seconds:,.0f}"
        _echo_row(size, f"{timing.links:,}", f"{timing.from_reference:.1e}", speed)
        is_too_large = bool(timing.error) and timing.batch > fastest.batch  # it need not fit the memory
        verdicts.append(is_too_large or timing.from_reference <= device_check.REFERENCE_TOLERANCE)
    click.echo(f"\n{'All checks passed.' if all(verdicts) else 'A check FAILED. Please report these tables.'}")
    return all(verdicts)


@click.command()
@click.option("--check", is_flag=True, help="solve reference links on every device, and time a few batch sizes")
@compiling_options
def devices(check: bool) -> None:
    """List the devices that JAX can compute on, or verify them.

    The exit status is 1 if a device fails the check.
    """
    batch_size = chosen_batch_size()
    for device in find_devices("cpu"):
        click.echo(f"cpu {device.id}: {usable_cores()} cores")
    gpus = find_devices("gpu")
    for device in gpus:
        click.echo(f"gpu {device.id}: {device.device_kind} ({' '.join(device.client.platform_version.split())})")
    if not gpus:
        click.echo(
            f"gpu: none found ({why_no_gpu() or 'an NVIDIA card needs the extra cuda or cuda12 of this package'})"
        )
    click.echo(f"--device auto uses: {'gpu' if gpus else 'cpu'}")
    click.echo(f"compilation cache: {cache_folder() or 'off'}")
    if batch_size:
        click.echo(f"batch size: {batch_size}")
    if check and not _check():
        raise click.exceptions.Exit(1)
