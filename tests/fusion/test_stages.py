"""Kernels that are cut into stages, on random programs, against the same programs run eagerly."""

import random

import numpy as np
import pytest

import gpupricer as gp
from gpupricer.backends import KernelRunner
from gpupricer.fusion import JobBatch, Stored, chosen, jit, loop, split_place, stages, when

FUSED, EAGER = gp.get_backend("numpy"), gp.get_backend("numpy", fuse=False)
VARIABLES, SLOTS, CELLS = 4, 2, 16
KINDS = ["mix", "mix", "chain", "swap", "copy", "flag", "choose", "look up", "store", "load"]


def random_program(rng, depth=0):
    kinds = [rng.choice([*KINDS, *["loop", "when"] * (depth < 2)]) for _ in range(rng.randint(3, 8))]
    return [
        (kind, rng.sample(range(VARIABLES), 3), random_program(rng, depth + 1) if kind in ("loop", "when") else None)
        for kind in kinds
    ]


def kernel_of(program):
    def kernel(paths, job):
        xp, (table, trips), memory = paths.xp, job, paths.scratch(SLOTS, 1)

        def run(statements, step, state):
            values, flag = list(state[0]), state[1]
            for kind, (target, left, right), body in statements:
                a, b = values[left], values[right]
                if kind == "mix":
                    values[target] = xp.where(flag, 0.5 * a - 0.3 * b, b * b / (1 + b * b))
                elif kind == "chain":
                    values[target] = xp.exp(-a * a) - 0.5 * xp.sqrt(1 + b * b)
                elif kind == "swap":
                    values[left], values[right] = b, a
                elif kind == "copy":
                    values[target] = a
                elif kind == "flag":
                    flag = flag ^ (a > 0.123 + 0.7 * b)
                elif kind == "choose":
                    values[target] = chosen(xp, [a, b], step & 1)
                elif kind == "look up":
                    cell, share = split_place(xp, 8.01 + 9 * a, CELLS - 1.5)
                    values[target] = (1 - share) * table.element(cell) + share * table.element(cell + 1)
                elif kind == "store":
                    memory.store((step + left) & 1, a[None, :])
                elif kind == "load":
                    values[target] = memory.load((step + right) & 1)[0, ...] * 1  # Eagerly, that is a copy.
                    if left % 2:
                        memory.store((step + right) & 1, b[None, :])
                elif kind == "when":
                    values, flag = when(
                        (step & 1) == left % 2, lambda held, body=body: run(body, step, held), (values, flag)
                    )
                else:
                    values, flag = loop(
                        left, trips, lambda inner, held, body=body: run(body, inner, held), (values, flag)
                    )
                values = list(values)
            return values, flag

        place = xp.astype(paths.index, paths.zero.dtype) / 137 - 0.5
        for slot in range(SLOTS):
            memory.store(slot, (slot - place)[None, :])
        values, flag = run(program, trips, ([place * (1 - 0.6 * each) for each in range(VARIABLES)], place > 0.1))
        return xp.stack([paths.zero + 1, *values, xp.where(flag, memory.load(0)[0, ...], 1.0)])[None, ...]

    return kernel


@pytest.mark.parametrize("seed", [*range(24), *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(24, 120))])
def test_random_programs_give_the_same_sums_however_they_are_cut(seed, monkeypatch):
    rng, traces = random.Random(seed), []
    shape, kernel = rng.choice([(8, 64), (8, 32), (16, 64), (16, 16)]), kernel_of(random_program(rng))
    monkeypatch.setattr(jit, "_in_stages", lambda trace, processor: traces.append(trace) or shape)
    monkeypatch.setattr(stages, "_WAITING", rng.choice([0.5, 3, 14]))
    batch = JobBatch.of([(Stored.of(0.5 * np.cos(np.arange(CELLS) / 4)), np.uint64(3))], "float64")
    runners = [KernelRunner(backend, batch) for backend in (FUSED, EAGER)]
    staged, plain = (runner.total(kernel, 0, 137, 1, {}) for runner in runners)
    assert runners[0].provenance.fused
    assert traces
    np.testing.assert_allclose(staged, plain, rtol=1e-9, atol=1e-9)


def test_paths_that_share_a_value_are_not_taken_with_others():
    def kernel(paths, job):
        group, within = (paths.xp.astype(each, paths.zero.dtype) for each in (paths.index >> 5, paths.index & 31))
        return paths.xp.stack([paths.zero + 1, group + paths.zero, within])[None, ...]

    runner = KernelRunner(FUSED, JobBatch.of([(1.0, np.uint64(1))], "float64"))
    assert runner.total(kernel, 0, 128, 1, {})[0, 0, 0].tolist() == [128, 32 * (1 + 2 + 3), 4 * sum(range(32))]
    assert runner.provenance.fused
