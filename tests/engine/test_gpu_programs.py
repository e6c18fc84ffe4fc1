"""The way to a GPU, as far as it can be gone without one. Some of it needs JAX's CUDA plug-in."""

import jax
import numpy as np
import pytest
from jax import export

import pmqkd_jax as pm
from experiments import gpu_program
from pmqkd_jax.engine.batches import kernel_for
from pmqkd_jax.engine.compilation import jitted
from pmqkd_jax.engine.devices import gpu_hardware
from pmqkd_jax.model.common import ARM_LOSSES
from pmqkd_jax.model.protocol import Choices
from pmqkd_jax.physics.mixture import Node, named_rows
from pmqkd_jax.protocols.general import solver_for
from pmqkd_jax.protocols.pm import groups
from pmqkd_jax.protocols.register import PROTOCOLS
from pmqkd_jax.search import pool
from tests.support.own_protocols import SINGLE_PHOTON


def every_kernel():
    ideal = dict.fromkeys((*ARM_LOSSES, "dead_time_ns", "intensity_error", "phase_reference"), np.array(0.0))
    ideal["extinction_db"] = ideal["min_extinction_db"] = np.array(np.inf)
    for protocol in (*PROTOCOLS.values(), SINGLE_PHOTON):
        for formula in protocol.formulas:
            solvers = [solver for _, solver in solver_for(Choices.of(protocol, {}), formula).cases(ideal, {})]
            restrictions = ((), ("mu",), ("p_weak",), ("p_weak", "tilt"))
            # Those with the fewest parts and with the most. The others are mixtures of the two.
            kinds = dict.fromkeys([solvers[0], solvers[-1]], restrictions)
            if formula.over_pass:
                kinds[solvers[0].for_links(named_rows(Node(np.ones(10), np.ones(10))))] = ((),)
            for solver, pins in kinds.items():
                yield from (("evaluate", solver), ("sensitivity", solver))
                searches = (solver.confined_to(dict.fromkeys(formula.settings.keys() & names)) for names in pins)
                for searcher in dict.fromkeys(searches):
                    yield from (
                        (operation, searcher) for operation in ["start"] * bool(searcher.start_rows) + ["search"]
                    )


def case(operation, solver):
    is_rare = operation == "sensitivity" or solver.confined or solver.is_mixture
    return pytest.param(operation, solver, id=f"{operation}-{solver.formula.name}", marks=[pytest.mark.slow] * is_rare)


EVERY_KERNEL = pytest.mark.parametrize(("operation", "solver"), [case(*kernel) for kernel in every_kernel()])


@pytest.fixture(scope="module")
def card():
    return gpu_program.absent_card() or pytest.skip("JAX has no CUDA plug-in")


@EVERY_KERNEL
def test_every_kernel_lowers_for_cuda_in_float64_and_calls_no_python(operation, solver):
    cpu = tuple(jax.devices("cpu")[:1])
    function, shapes = jitted(kernel_for(gpu_hardware(cpu), operation, solver), cpu)
    exported = export.export(function, platforms=["cuda"])(*(jax.ShapeDtypeStruct(s.shape, s.dtype) for s in shapes))
    assert exported.out_avals[0].dtype == np.float64
    assert "custom_call" not in exported.mlir_module() and "f32" not in exported.mlir_module()


@pytest.mark.slow
@EVERY_KERNEL
def test_every_kernel_compiles_for_an_a100_and_seldom_waits(card, operation, solver):
    program = gpu_program.compiled_for(card, operation, solver)
    assert 0 < gpu_program.memory_of(program) < 2e9
    if operation == "search":
        step = gpu_program.search_step(program.as_text())
        # The general search has a branch, for derivatives that are NaN.
        assert step.open_loops == 0 and step.waits == 1 / pool.STEPS_A_WAIT + (type(solver).__name__ == "GeneralSolver")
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
