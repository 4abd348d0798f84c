"""Dr.Jit's LLVM backend, with the steps unrolled into one kernel. It needs the system's libLLVM."""

import drjit as dr
from drjit.llvm.ad import PCG32, Float64

from bench.peers.gradients import DATES, INPUTS, PATHS, paid, start, step, step_terms

dr.set_thread_count(1)

# It takes a minute to compile the barrier's 252 steps.
KINDS = ("asian", "barrier")


def vega(kind: str) -> float:
    """Every other derivative is worked out too."""
    inputs = [dr.opaque(Float64, INPUTS[name]) for name in ("spot", "vol", "rate", "dividend")]
    dr.enable_grad(inputs)
    (spot, vol, rate, dividend), generator = inputs, PCG32(PATHS)
    state = start(dr, spot, dr.zeros(Float64, PATHS))
    # With a copy of these for each path, their derivatives are summed over the paths once and not on every step.
    terms = [term + state[1] for term in step_terms(kind, vol, rate, dividend)]
    for _ in range(DATES[kind]):
        state = step(dr, kind, terms, state, generator.next_float64_normal())
    payoff = paid(dr, kind, rate, state)
    value = dr.detach(payoff)
    dr.backward(payoff)
    dr.eval(value, dr.grad(inputs))
    dr.sync_thread()
    return dr.grad(vol)[0] / PATHS
