"""What XLA makes of the kernels for an NVIDIA A100. It needs JAX's CUDA plug-in, and no card.

JAX_PLATFORMS=cpu python -m experiments.gpu_program
"""

import re
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from jax.experimental import topologies

from pmqkd_jax.engine.batches import kernel_for
from pmqkd_jax.engine.compilation import jitted
from pmqkd_jax.engine.devices import gpu_hardware
from pmqkd_jax.engine.kernels import Operation
from pmqkd_jax.model.protocol import Choices
from pmqkd_jax.physics.link import LinkBuilder
from pmqkd_jax.protocols.planner import planner_for, solver_for
from pmqkd_jax.protocols.register import PROTOCOLS
from pmqkd_jax.protocols.solver import Solver

# The card with 80 GB, as a GpuTargetConfigProto.
_A100 = """
platform_name: "CUDA"
device_description_str: "A100 80GB"
gpu_device_info {
  cuda_compute_capability { major: 8 }
  core_count: 108  fpus_per_core: 64  clock_rate_ghz: 1.41
  threads_per_warp: 32  threads_per_block_limit: 1024  threads_per_core_limit: 2048
  block_dim_limit_x: 2147483647  block_dim_limit_y: 65535  block_dim_limit_z: 65535
  registers_per_core_limit: 65536  registers_per_block_limit: 65536
  shared_memory_per_block: 49152  shared_memory_per_block_optin: 166912  shared_memory_per_core: 167936
  l2_cache_size: 41943040  device_memory_size: 85899345920  memory_bandwidth: 2039000000000
}
"""
_FREE = {"parameter", "constant", "tuple", "get-tuple-element", "bitcast", "after-all", "add-dependency"}


class Step(NamedTuple):
    """One pass of the loop in which every lane evaluates its rate once."""

    launches: int  # of kernels, and copies on the card
    waits: float  # for the host, which decides each branch and each pass of a loop with no fixed count
    open_loops: int  # inside it; each adds launches and a wait for every further pass


def absent_card() -> Any:
    """An A100 to compile for, or None without the plug-in."""
    try:
        return topologies.get_topology_desc("a100", "cuda", target_config=_A100, topology="1x1x1").devices[0]
    except NotImplementedError:
        return None


def compiled_for(card: Any, operation: Operation, solver: Solver, *more: Any) -> Any:
    function, shapes = jitted(kernel_for(gpu_hardware((card,)), operation, solver, *more), (card,))
    return function.lower(*shapes).compile()


def memory_of(program: Any) -> int:
    """In bytes: its arguments, its results and what lies between."""
    memory = program.memory_analysis()
    return memory.argument_size_in_bytes + memory.output_size_in_bytes + memory.temp_size_in_bytes


def _instructions(program: str) -> dict[str, list[tuple[str, str]]]:
    """The opcode and the line of each instruction, by computation."""
    bodies = re.findall(r"^(?:ENTRY )?%(\S+) [^\n]*\{\n(.*?)^\}", program, re.MULTILINE | re.DOTALL)
    opcode = re.compile(r" = .*? ([a-z][a-z-]*)\(")
    return {name: [(found[1], x) for x in body.splitlines() if (found := opcode.search(x))] for name, body in bodies}


def search_step(program: str) -> Step:
    """Counted in the text of a compiled search, with any open loop inside at one pass and no branch taken."""
    computations = _instructions(program)

    def inside(line: str) -> Iterator[tuple[str, str]]:
        for name in re.findall(r"(?:body|condition)=%([\w.-]+)", line):
            for opcode, inner in computations[name]:
                yield opcode, inner
                yield from inside(inner) if opcode == "while" else ()

    loops = (line for lines in computations.values() for opcode, line in lines if opcode == "while")
    pools = [line for line in loops if "search_step" not in line and any("search_step" in x for _, x in inside(line))]
    loop = min(pools, key=lambda line: len([*inside(line)]))
    opcodes = [(opcode, _passes(line)) for opcode, line in inside(loop) if opcode not in _FREE]
    open_loops, branches = opcodes.count(("while", None)), opcodes.count(("conditional", None))
    launches = sum(opcode not in ("while", "conditional") for opcode, _ in opcodes)
    return Step(launches, 1 / (_passes(loop) or 1) + 2 * open_loops + branches, open_loops)


def _passes(line: str) -> int | None:
    found = re.search(r'"known_trip_count":\{"n":"(\d+)"', line)
    return int(found[1]) if found else None


def usual_search(protocol: str, formula: str, *pinned: str) -> Solver:
    """The solver for equal arms and ideal hardware."""
    choices, intervals = Choices.of(PROTOCOLS[protocol], {}), dict.fromkeys(pinned, (0.1, 0.1))
    link = LinkBuilder.of(choices)({"distance_km": np.array(100.0)})
    general = solver_for(choices, next(one for one in choices.protocol.formulas if one.name == formula))
    planner = planner_for(general.formula)
    return planner.for_search(next(one for mask, one in planner.cases(general, link, intervals) if mask), intervals)


def main() -> None:
    if (card := absent_card()) is None:
        raise SystemExit('JAX has no CUDA plug-in here: pip install ".[cuda]"')
    searches = {f"`{bound}`": usual_search("pm", bound) for bound in ("chernoff", "joint", "discrete")}
    searches["asymptotic"] = usual_search("pm", "even")
    searches |= {f"`{name}`": usual_search(name, name) for name in ("efficient_bb84", "sns", "mode_pairing")}
    searches["`sns` with a pin"] = pinned = usual_search("sns", "sns", "mu")
    searches["the general search, for `sns`"] = planner_for(pinned.formula).fallback(pinned)
    print("| search | launches a step | waits a step | links in a batch | its memory, MB |\n|---|--:|--:|--:|--:|")
    for name, solver in searches.items():
        program = compiled_for(card, "search", solver)
        step, others = search_step(program.as_text()), ["start"] * bool(solver.start_rows) + ["evaluate"]
        size = max(map(memory_of, [program, *(compiled_for(card, other, solver) for other in others)]))
        batch = kernel_for(gpu_hardware((card,)), "search", solver).batch
        waits = f"{step.waits:.3g}{' or more' * bool(step.open_loops)}"
        print(f"| {name} | {step.launches} | {waits} | {batch:,} | {size / 1e6:.0f} |", flush=True)


if __name__ == "__main__":
    main()
