"""python -m experiments.benchmark [--device gpu] [--only PART,PART]"""

import argparse
import os
import platform
import warnings

import jax

import pmqkd_jax as pm
from experiments.benchmark.blocks import blocks
from experiments.benchmark.command import command
from experiments.benchmark.designs import designs
from experiments.benchmark.files import files
from experiments.benchmark.gpu import gpu
from experiments.benchmark.optima import bright, cost, throughput
from experiments.benchmark.own_starts import starts
from experiments.benchmark.passes import passes
from experiments.benchmark.protocols import protocols
from experiments.benchmark.questions import pins, questions
from experiments.benchmark.scale import scale
from pmqkd_jax.cores import usable_cores
from pmqkd_jax.engine.devices import choose_hardware


def main() -> None:
    every = (
        gpu,
        throughput,
        bright,
        protocols,
        pins,
        starts,
        passes,
        questions,
        designs,
        blocks,
        cost,
        command,
        files,
        scale,
    )
    parts = {part.__name__: part for part in every}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--device", choices=("cpu", "gpu"), default="cpu")
    parser.add_argument("--only", default=",".join(parts), help="a comma list of the parts to run")
    arguments = parser.parse_args()
    if unknown := set(arguments.only.split(",")) - parts.keys():
        parser.error(f"unknown part {unknown.pop()!r}; known: {', '.join(parts)}")
    try:
        kind = choose_hardware(arguments.device).devices[0].device_kind
    except ValueError as error:
        parser.error(str(error))
    os.environ.pop("PYTHONDONTWRITEBYTECODE", None)  # an installed package has its byte code
    warnings.simplefilter("ignore", pm.ModelWarning)
    print(f"{kind}, {usable_cores()} cores, Python {platform.python_version()}, JAX {jax.__version__}")
    for name in arguments.only.split(","):
        print(f"\n{name}")
        parts[name](arguments.device)


if __name__ == "__main__":
    main()
