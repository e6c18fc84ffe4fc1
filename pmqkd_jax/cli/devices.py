"""The `devices` command."""

from __future__ import annotations

import click

from pmqkd_jax.cores import usable_cores
from pmqkd_jax.engine.cache import cache_folder
from pmqkd_jax.engine.devices import find_devices, why_no_gpu


@click.command()
def devices() -> None:
    """List the devices that JAX can compute on."""
    for device in find_devices("cpu"):
        click.echo(f"cpu {device.id}: {usable_cores()} cores")
    gpus = find_devices("gpu")
    for device in gpus:
        click.echo(f"gpu {device.id}: {device.device_kind}")
    if not gpus:
        click.echo(
            f"gpu: none found ({why_no_gpu() or 'an NVIDIA card needs the extra cuda or cuda12 of this package'})"
        )
    click.echo(f"--device auto uses: {'gpu' if gpus else 'cpu'}")
    click.echo(f"compilation cache: {cache_folder() or 'off'}")
