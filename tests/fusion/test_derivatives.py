"""Reverse mode on random programs, against finite differences of the same programs in 40 digits."""

import random
from types import SimpleNamespace

import mpmath
import numpy as np
import pytest

import gpupricer as gp
from gpupricer.backends import KernelRunner
from gpupricer.fusion import JobBatch, Table, frozen, loop, order, when, with_slope
from gpupricer.fusion.derivatives import tape
from gpupricer.fusion.derivatives.discontinuities import Discontinuities
from gpupricer.fusion.derivatives.gradient import Gradient
from gpupricer.fusion.kernel import BufferType, Recorder
from gpupricer.fusion.tracer import Tracer

PATHS, STEPS, SLOTS = 64, 11, 3
OPERATIONS = [
    lambda xp, a, b: a + 0.3 * b,
    lambda xp, a, b: 0.5 * a - b,
    lambda xp, a, b: a * b / (1 + a * a),
    lambda xp, a, b: xp.exp(-a * a) * b,
    lambda xp, a, b: xp.log(1 + b * b) - xp.sqrt(1 + a * a),
    lambda xp, a, b: xp.maximum(a, 0.9 * b + 0.01),
    lambda xp, a, b: xp.minimum(abs(a), b + 0.02),
    # The branch not chosen is not finite.
    lambda xp, a, b: xp.where(frozen(xp, a > 0.11), xp.sqrt(a - 0.1) * b, b),
]
EXACT = SimpleNamespace(
    exp=mpmath.exp, log=mpmath.log, sqrt=mpmath.sqrt, maximum=max, minimum=min, where=lambda c, a, b: a if c else b
)


def random_program(rng, depth):
    """Statements that each change one of three variables or the memory."""
    kinds = ["set", "set", "set", "table", "store", "load", *["loop", "fixed loop", "when"] * (depth < 2)]
    return [
        (kind := rng.choice(kinds), rng.choices(range(3), k=3), rng.choice(OPERATIONS), rng.randrange(SLOTS),
         random_program(rng, depth + 1) if kind in ("loop", "fixed loop", "when") else None)
        for _ in range(rng.randint(3, 6))
    ]  # fmt: skip


def value_of(program, xp, job, path, memory, whole):
    constants, table, trips = job

    def run(statements, step, variables):
        for kind, (target, left, right), operation, slot, body in statements:
            variables = list(variables)
            if kind in ("set", "table"):
                other = table[step] if kind == "table" else variables[right] + constants[slot]
                variables[target] = 0.6 * operation(xp, variables[left], other)  # Undamped, a few are chaotic.
            elif kind == "store":
                memory.store((step & 1) + slot % 2, variables[left] if target else path)
            elif kind == "load":
                variables[target] = operation(xp, variables[left], memory.load(slot))
            elif kind == "when":
                variables = when((step & 1) == slot % 2, lambda held, body=body: run(body, step, held), variables)
            else:
                ends = (whole(slot), trips) if kind == "loop" else (0, whole(3))
                variables = loop(*ends, lambda inner, held, body=body: run(body, inner, held), variables)
        return variables

    for slot in range(SLOTS):
        memory.store(slot, constants[slot] * path)
    start = [constants[0] + path, path, constants[1] * path]
    return sum(run(program, whole(0), start)) + memory.load(0)


def kernel_of(program):
    def kernel(paths, job):
        xp, rows = paths.xp, paths.scratch(SLOTS, 1)
        memory = SimpleNamespace(store=rows.store, load=lambda slot: rows.load(slot)[0])
        path = xp.astype(paths.index & 1, xp.real) - 0.37
        return value_of(program, xp, job, path, memory, lambda number: xp.asarray(number, dtype="uint64"))

    return kernel


def exact(program, reals):
    total = 0
    for path in (-0.37, 1 - 0.37):
        held = {}
        memory = SimpleNamespace(store=held.__setitem__, load=held.__getitem__)
        total += value_of(program, EXACT, (reals[:SLOTS], reals[SLOTS:], STEPS), mpmath.mpf(path), memory, int)
    return total * PATHS / 2


def accumulators(function, job, backend, widths=None, paths=PATHS, slots=tape.TAPE_SLOTS):
    batch = JobBatch.of([job])
    runner, gradient = KernelRunner(backend, batch), Gradient(function, (STEPS, STEPS), slots)
    jumps = Discontinuities.of(runner.total(gradient, 0, paths, 1, Gradient.survey(1, "float64"))[0] / paths, "float64")
    arguments = Gradient.arguments(
        jumps, np.full_like(jumps.distance, widths or 1), np.ones(1), 1 + batch.reals.size, "float64"
    )
    found = runner.total(gradient, 0, paths, 1, arguments)[0]
    assert runner.provenance.fallback is None
    return found


@pytest.mark.parametrize("seed", [pytest.param(seed, marks=[pytest.mark.slow] * (seed >= 12)) for seed in range(40)])
def test_a_random_program_has_its_exact_derivatives(seed):
    rng = random.Random(seed)
    program, reals = random_program(rng, 0), np.array([rng.uniform(-1, 1) for _ in range(SLOTS + STEPS)])
    job = reals[:SLOTS], Table(reals[SLOTS:]), np.uint64(STEPS)
    with mpmath.workdps(40):
        point, bump = np.array(list(map(mpmath.mpf, reals))), mpmath.mpf("1e-22")
        value = exact(program, point)
        truth = np.array(
            [value, *((exact(program, point + bump * unit) - value) / bump for unit in np.eye(len(reals)))], float
        )
    # With little room for tapes, loops keep checkpoints.
    slots = tape.TAPE_SLOTS if seed % 2 else 8
    for fuse in (True, False):
        found = accumulators(kernel_of(program), job, gp.get_backend("numpy", fuse=fuse), slots=slots)
        assert found == pytest.approx(truth, rel=1e-9, abs=1e-9 * abs(truth).max())


@pytest.mark.parametrize("seed", [pytest.param(seed, marks=[pytest.mark.slow] * (seed >= 6)) for seed in range(40)])
def test_sparing_registers_changes_no_result(seed, monkeypatch):
    """These programs overwrite their memory, so a read that is moved or repeated too late finds another number."""
    rng = random.Random(seed)
    program = [statement for _ in range(3) for statement in random_program(rng, 1)]
    job = np.array([rng.uniform(-1, 1) for _ in range(SLOTS)]), Table(np.linspace(-1, 1, STEPS)), np.uint64(STEPS)
    monkeypatch.setattr(order, "_FEW_ROWS", -1)
    fused, eager = (accumulators(kernel_of(program), job, gp.get_backend("numpy", fuse=fuse)) for fuse in (True, False))
    assert fused == pytest.approx(eager, rel=1e-9, abs=1e-9 * abs(eager).max())


def test_loops_over_many_rows_have_their_derivatives():
    def kernel(paths, scales):
        xp = paths.xp
        grown = xp.exp(scales[:, None] * (xp.astype(paths.index & 1, xp.real) + 1))
        not_chosen = xp.where(frozen(xp, grown < 0), xp.log(0 * grown), 0.0)
        return xp.sum(xp.log(1 + grown) + xp.log(grown) + xp.exp(-grown) + not_chosen, axis=0)

    scales, paths = np.linspace(-1, 1, 20), np.array([[1], [2]])
    grown = np.exp(scales * paths)
    truth = PATHS * np.mean(paths * (grown / (1 + grown) + 1 - grown * np.exp(-grown)), axis=0)
    for fuse in (True, False):
        assert accumulators(kernel, scales, gp.get_backend("numpy", fuse=fuse))[1:] == pytest.approx(truth, rel=1e-12)


def count_above(xp, x, level):
    return xp.sum(xp.stack([x > level, x > level + 0.2, x > level + 0.4]), axis=0)


# For x uniform from 0 to 1: a function of x and a level of 0.3, its mean, and that mean's derivative to the level.
JUMPS = {
    "where": (lambda xp, x, level: xp.where(x > level, x, 0.0), 0.455, -0.3),
    "logic": (lambda xp, x, level: xp.where((x < level) | ~(x <= 2 * level) & (x < 0.9), 1.0, 0.0), 0.6, -1),
    "inside a curve": (lambda xp, x, level: xp.where(x >= level, 3.0, 1.0) ** 2, 6.6, -8),
    "a count that ties": (lambda xp, x, level: xp.astype(count_above(xp, x, level) >= 2, xp.real), 0.5, -1),
    "a count that equals": (lambda xp, x, level: xp.astype(count_above(xp, x, level) == 0, xp.real), 0.3, 1),
    "a count as a condition": (lambda xp, x, level: xp.where(1.0 * count_above(xp, x, level), 1.0, 0.0), 0.7, -1),
    "floor": (lambda xp, x, level: xp.floor(x + level), 0.3, 1),
    "ceil": (lambda xp, x, level: xp.ceil(x - level), 0.7, -1),
    "round": (lambda xp, x, level: xp.round(x + level), 0.8, 1),
}


@pytest.mark.parametrize("name", JUMPS)
def test_a_jump_has_its_part_of_the_derivative(name):
    function, mean, slope = JUMPS[name]
    paths = 2**18

    def kernel(kernel_paths, level):
        xp = kernel_paths.xp
        return function(xp, (xp.astype(kernel_paths.index, xp.real) + 0.5) / paths, level)

    found = accumulators(kernel, 0.3, gp.get_backend("numpy"), 0.01, paths) / paths
    assert found[:2] == pytest.approx([mean, slope], rel=1e-3)


def test_a_slope_given_by_hand_cannot_leave_out_an_input():
    xp = Tracer("float64")
    first, second = Recorder(xp).buffer("reals", BufferType("float64", 2)).load(0)
    assert with_slope(xp, first, first * first, lambda: 2 * first).node.op == "sloped"
    with pytest.raises(AssertionError, match="depends on more than its x"):
        with_slope(xp, first, first * second, lambda: second)
