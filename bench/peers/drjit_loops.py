"""Dr.Jit's LLVM backend: one kernel with a symbolic loop, PCG32 normals and opaque inputs, so that nothing recompiles.

It needs the system's libLLVM, through DRJIT_LIBLLVM_PATH.
"""

import math

import drjit as dr
from drjit.llvm import PCG32, Float, Float64, UInt32

from bench.peers import Estimate, from_sums
from bench.peers.textbook import step_terms
from bench.workloads import BARRIER, Workload

dr.set_thread_count(1)

KINDS = {"asian", "barrier"}


def price(w: Workload, paths: int) -> Estimate:
    real, is_asian = Float64 if w.dtype == "float64" else Float, w.kind == "asian"
    drift, deviation, limit = (dr.opaque(real, x) for x in (*step_terms(w), math.log(BARRIER / w.spot)))

    def goes_on(date, generator, log_return, total):
        return (date < w.dates) & (is_asian or log_return > limit)

    def step(date, generator, log_return, total):
        normal = generator.next_float64_normal() if real is Float64 else generator.next_float32_normal()
        log_return = dr.fma(deviation, normal, log_return + drift)
        return date + 1, generator, log_return, total + dr.exp(log_return) if is_asian else total

    start = dr.zeros(UInt32, paths), PCG32(paths), dr.zeros(real, paths), dr.zeros(real, paths)
    _, _, log_return, total = dr.while_loop(start, goes_on, step)
    level = total / w.dates if is_asian else dr.select(log_return > limit, dr.exp(log_return), 0)
    paid = Float64(dr.maximum(w.spot * level - w.strike, 0))
    dr.eval(paid)
    return from_sums(dr.sum(paid)[0], dr.dot(paid, paid)[0], paths, math.exp(-w.rate * w.maturity))
