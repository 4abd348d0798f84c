"""Dr.Jit's LLVM backend, with the steps unrolled into one kernel. It needs the system's libLLVM."""

from itertools import chain

import drjit as dr
import numpy as np
from drjit.llvm.ad import PCG32, Float64, UInt64

from bench.peers.drjit_loops import normal_pair
from bench.peers.gradients import ASSETS, CORRELATION, DATES, INPUTS, PATHS, paid, start, step, step_terms

dr.set_thread_count(1)

# It takes a minute to compile the barrier's 252 steps.
KINDS = ("asian", "barrier", "basket")
_BLOCK, _FACTOR = 2**16, np.linalg.cholesky(np.where(np.eye(ASSETS), 1.0, CORRELATION)).tolist()


def _with_gradient(value):
    dr.enable_grad(value)
    return value


def _normals(generator: PCG32, count: int):
    return (normal for _ in range(count // 2) for normal in normal_pair(generator, Float64))


def _along_path(kind: str) -> float:
    inputs = _with_gradient([dr.opaque(Float64, INPUTS[name]) for name in ("spot", "vol", "rate", "dividend")])
    (spot, vol, rate, dividend), generator = inputs, PCG32(PATHS)
    state = start(dr, spot, dr.zeros(Float64, PATHS))
    # With a copy of these for each path, their derivatives are summed over the paths once and not on every step.
    terms = [term + state[1] for term in step_terms(kind, vol, rate, dividend)]
    for normal in _normals(generator, DATES[kind]):
        state = step(dr, kind, terms, state, normal)
    payoff = paid(dr, kind, rate, state)
    value = dr.detach(payoff)
    dr.backward(payoff)
    dr.eval(value, dr.grad(inputs))
    dr.sync_thread()
    return dr.grad(vol)[0]


def _basket(block: int) -> float:
    """Each path has a copy of every input, which is many times quicker. The correlation's is its factor."""

    def copies(value):
        return _with_gradient(dr.opaque(Float64, value) + dr.zeros(Float64, _BLOCK))

    generator = PCG32(_BLOCK, initstate=dr.opaque(UInt64, block))
    rate, normals, total = copies(INPUTS["rate"]), list(_normals(generator, ASSETS)), 0.0
    spots, vols, dividends = ([copies(INPUTS[name]) for _ in range(ASSETS)] for name in ("spot", "vol", "dividend"))
    factor = [[copies(entry) for entry in row if entry] for row in _FACTOR]
    for spot, vol, dividend, row in zip(spots, vols, dividends, factor, strict=True):
        shock = sum(entry * normal for entry, normal in zip(row, normals, strict=False))
        total = total + spot * dr.exp(rate - dividend - 0.5 * vol * vol + vol * shock)
    payoff = dr.exp(-rate) * dr.maximum(total / ASSETS - 100, 0.0)
    dr.backward(payoff)
    by_path = [*dr.grad([*vols, *spots, *dividends, rate, *chain(*factor)]), dr.detach(payoff)]
    dr.eval(by_path)
    return sum([dr.sum(each)[0] for each in by_path][:ASSETS])


def vega(kind: str) -> float:
    """The sum over the assets. The other derivatives are worked out too."""
    return (sum(map(_basket, range(PATHS // _BLOCK))) if kind == "basket" else _along_path(kind)) / PATHS
