"""The `devices` command."""

from __future__ import annotations

import click

from pmqkd_jax.engine.cache import cache_folder
from pmqkd_jax.engine.devices import choose_hardware, find_devices, usable_cores


@click.command()
def devices() -> None:
    """List the devices that JAX can compute on."""
    for device in find_devices("cpu"):
        click.echo(f"cpu {device.id}: {usable_cores()} cores")
    gpus = find_devices("gpu")
    for device in gpus:
        click.echo(f"gpu {device.id}: {device.device_kind}")
    if not gpus:
        click.echo("gpu: none found (an NVIDIA card needs this package's cuda extra)")
    click.echo(f"--device auto uses: {choose_hardware('auto').devices[0].platform}")
    click.echo(f"compilation cache: {cache_folder() or 'off'}")
