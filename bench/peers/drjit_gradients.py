"""Dr.Jit's LLVM backend, with the steps unrolled into one kernel. It needs the system's libLLVM."""

import drjit as dr
import numpy as np
from drjit.llvm.ad import PCG32, Float64

from bench.peers.gradients import ASSETS, CORRELATION, DATES, INPUTS, PATHS, paid, start, step, step_terms

dr.set_thread_count(1)


def vega(kind: str) -> float:
    """The sum over the assets. Every other derivative is worked out too, but a basket's stop at the Cholesky factor."""
    generator, inputs = PCG32(PATHS), []

    def given(value):
        inputs.append(dr.opaque(Float64, float(value)))
        dr.enable_grad(inputs[-1])
        return inputs[-1]

    rate, assets = given(INPUTS["rate"]), ASSETS if kind == "basket" else 1
    spots, vols, dividends = ([given(INPUTS[name]) for _ in range(assets)] for name in ("spot", "vol", "dividend"))
    if kind == "basket":
        factor = np.linalg.cholesky(np.where(np.eye(ASSETS), 1.0, CORRELATION))
        normals, total = [generator.next_float64_normal() for _ in range(ASSETS)], 0
        for row, (spot, vol, dividend) in enumerate(zip(spots, vols, dividends, strict=True)):
            shock = sum(given(factor[row, column]) * normals[column] for column in range(row + 1))
            total += spot * dr.exp(rate - dividend - 0.5 * vol * vol + vol * shock)
        payoff = dr.exp(-rate) * dr.maximum(total / ASSETS - 100, 0)
    else:
        state = start(dr, spots[0], dr.zeros(Float64, PATHS))
        # With a copy of these for each path, their derivatives are summed over the paths once and not on every step.
        terms = [term + state[1] for term in step_terms(kind, vols[0], rate, dividends[0])]
        for _ in range(DATES[kind]):
            state = step(dr, kind, terms, state, generator.next_float64_normal())
        payoff = paid(dr, kind, rate, state)
    value = dr.detach(payoff)
    dr.backward(payoff)
    dr.eval(value, [dr.grad(each) for each in inputs])
    dr.sync_thread()
    return sum(dr.grad(vol)[0] for vol in vols) / PATHS
