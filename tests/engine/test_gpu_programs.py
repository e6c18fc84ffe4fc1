"""The way to a GPU, as far as it can be checked without one. Some of it needs JAX's CUDA plug-in."""

from dataclasses import replace

import jax
import numpy as np
import pytest
from jax import export

import pmqkd_jax as pm
from experiments import gpu_program
from experiments.benchmark.own_starts import STARTS, with_starts
from pmqkd_jax.engine.batches import kernel_for
from pmqkd_jax.engine.compilation import jitted
from pmqkd_jax.engine.devices import gpu_hardware
from pmqkd_jax.engine.kernels import OF_DESIGNS, Slopes
from pmqkd_jax.model.protocol import Choices
from pmqkd_jax.physics.link import LinkBuilder
from pmqkd_jax.protocols.design import design_solver
from pmqkd_jax.protocols.planner import planner_for, solver_for
from pmqkd_jax.protocols.pm import groups
from pmqkd_jax.protocols.register import PROTOCOLS
from pmqkd_jax.search import pool
from tests.support.own_protocols import SINGLE_PHOTON, WITH_COUNTS


def every_kernel():
    for protocol in (*PROTOCOLS.values(), SINGLE_PHOTON, with_starts(SINGLE_PHOTON, *STARTS), WITH_COUNTS):
        choices = Choices.of(protocol, {})
        builder = LinkBuilder.of(choices)
        ideal = builder({"distance_km": np.array(0.0)})
        given = ("distance_km", "rounds", "misalignment")
        for formula in protocol.formulas:
            if protocol.name == "pm_bright" and "nu" not in formula.settings:  # these rates are those of `pm`
                continue
            if formula.per_sender and protocol.senders.are_totals and formula.name != "discrete_per_sender":
                continue  # the general search, on rates that are here already
            planner, general = planner_for(formula), solver_for(choices, formula)
            yield "sensitivity", general, (given, Slopes(builder, given))
            solvers = [solver for _, solver in planner.cases(general, ideal, {})]
            restrictions = ((), ("mu",), ("p_vacuum",), ("p_vacuum", "tilt"))
            # Those with the fewest parts and with the most. The others are mixtures of the two.
            kinds = dict.fromkeys([solvers[0], solvers[-1]], restrictions)
            if formula.per_sender:
                kinds = {solvers[-1]: restrictions[:2]}
            elif formula.key:
                kinds[replace(solvers[0], nodes=(10, ("weight", "ratio_a")))] = ((),)
                yield "counts", general, (tuple(count.name for count in formula.counts),)
            for solver, pins in kinds.items():
                yield "evaluate", solver, ()
                intervals = (dict.fromkeys(formula.settings.keys() & names, (0.1, 0.1)) for names in pins)
                searchers = [planner.for_search(solver, each) for each in intervals]
                for searcher in dict.fromkeys([*searchers, *filter(None, map(planner.fallback, searchers))]):
                    for operation in ("start", "search") if searcher.start_rows else ("search",):
                        yield operation, searcher, ()


def design_kernels():
    """With a ceiling and a planned setting, with fixed starts, and of a user."""
    for protocol, options in ((PROTOCOLS["pm"], {"bound": "discrete"}), (PROTOCOLS["sns"], {}), (WITH_COUNTS, {})):
        choices = Choices.of(protocol, options)
        given = (solver_for(choices, choices.formula(True)), protocol, (), {"phase_slices": np.array(16)})
        solver = design_solver(*given, is_assured=protocol.name != "sns", is_shared=True)
        yield from ((operation, solver, ()) for operation in OF_DESIGNS)


def case(operation, solver, more):
    is_rare = operation in ("sensitivity", *OF_DESIGNS) or solver.confined or solver.nodes[0]
    is_default = solver.formula.name in ("chernoff", "even", "sns")
    marks = [] if is_default and not is_rare else [pytest.mark.slow]
    return pytest.param(
        operation, solver, more, id=f"{operation}-{type(solver).__name__}-{solver.formula.name}", marks=marks
    )


EVERY_KERNEL = pytest.mark.parametrize(
    ("operation", "solver", "more"), [case(*kernel) for kernel in (*every_kernel(), *design_kernels())]
)


@pytest.fixture(scope="module")
def card():
    return gpu_program.absent_card() or pytest.skip("JAX has no CUDA plug-in")


@EVERY_KERNEL
def test_every_kernel_lowers_for_cuda_in_float64_and_calls_no_python(operation, solver, more):
    cpu = tuple(jax.devices("cpu")[:1])
    function, shapes = jitted(kernel_for(gpu_hardware(cpu), operation, solver, *more), cpu)
    exported = export.export(function, platforms=["cuda"])(*(jax.ShapeDtypeStruct(s.shape, s.dtype) for s in shapes))
    assert exported.out_avals[0].dtype == np.float64
    assert "custom_call" not in exported.mlir_module() and "f32" not in exported.mlir_module()


@pytest.mark.slow
@EVERY_KERNEL
def test_every_kernel_compiles_for_an_a100_and_seldom_waits(card, operation, solver, more):
    program = gpu_program.compiled_for(card, operation, solver, *more)
    assert 0 < gpu_program.memory_of(program) < 2e9
    if operation == "search":
        step = gpu_program.search_step(program.as_text())
        # The general search, and any for a user's rate, has a branch for derivatives that are NaN.
        branches = type(solver).__name__ == "GeneralSolver" or solver.formula.models is None
        assert step.open_loops == 0 and step.waits == 1 / pool.STEPS_A_WAIT + branches
        assert 5 < step.launches < 100


@pytest.mark.slow
def test_the_count_sees_the_waits_of_the_loops_that_the_cpu_uses(card, monkeypatch, request):
    monkeypatch.setattr(groups, "all_at_once", groups.pair_by_pair)
    monkeypatch.setattr(pool, "STEPS_A_WAIT", 1)
    jax.clear_caches()
    request.addfinalizer(jax.clear_caches)
    program = gpu_program.compiled_for(card, "search", gpu_program.usual_search("pm", "even"))
    step = gpu_program.search_step(program.as_text())
    assert (step.open_loops, step.waits) == (1, 3)


def test_the_sum_over_groups_is_the_same_on_either_kind_of_device():
    random = np.random.default_rng(0)
    slices = 2 * random.integers(2, 65, 2000)
    kept = np.ceil(random.random(2000) * slices / 2)
    arguments = (10 ** random.uniform(-12, -0.3, 2000), random.random(2000), kept, np.sin(np.pi / slices) ** 2)
    for gpu, cpu in zip(
        *(jax.jit(sums)(*arguments) for sums in (groups.all_at_once, groups.pair_by_pair)), strict=True
    ):
        np.testing.assert_allclose(gpu, cpu, rtol=1e-11, atol=0)


def test_steps_between_waits_change_no_optimum(monkeypatch):
    """The pool as a GPU runs it."""
    links = {"distance_km": "0:600:0.25", "protocol": "bb84"}
    usual = pm.optimize(**links)
    monkeypatch.setattr(pool, "_steps_a_pass", lambda: pool.STEPS_A_WAIT)
    assert pm.optimize(**links).equals(usual)
