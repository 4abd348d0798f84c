"""Dr.Jit's LLVM backend: one kernel with a symbolic loop, and opaque inputs, so that nothing recompiles.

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
# Each trip of the loop takes this many dates. Of 2, 4, 6 and 12, none is clearly quicker.
_DATES_PER_TRIP = 6


def normal_pair(generator: PCG32, real: type) -> tuple:
    """A pair by Box and Muller, from single-precision uniforms. That is quicker than its own normals."""
    radius = dr.sqrt(-2 * dr.log(1 - real(generator.next_float32())))
    sine, cosine = dr.sincos(2 * math.pi * real(generator.next_float32()))
    return radius * cosine, radius * sine


def price(w: Workload, paths: int) -> Estimate:
    assert w.dates % _DATES_PER_TRIP == 0
    real, is_asian = Float64 if w.dtype == "float64" else Float, w.kind == "asian"
    drift, deviation, limit = (dr.opaque(real, x) for x in (*step_terms(w), math.log(BARRIER / w.spot)))

    def goes_on(date, generator, log_return, seen):
        return (date < w.dates) & (is_asian or seen > limit)

    def step(date, generator, log_return, seen):
        """`seen` is the sum of the spots, or the lowest log return."""
        for _ in range(_DATES_PER_TRIP // 2):
            for normal in normal_pair(generator, real):
                log_return = dr.fma(deviation, normal, log_return + drift)
                seen = seen + dr.exp(log_return) if is_asian else dr.minimum(seen, log_return)
        return date + _DATES_PER_TRIP, generator, log_return, seen

    start = dr.zeros(UInt32, paths), PCG32(paths), dr.zeros(real, paths), dr.zeros(real, paths)
    _, _, log_return, seen = dr.while_loop(start, goes_on, step)
    level = seen / w.dates if is_asian else dr.select(seen > limit, dr.exp(log_return), 0)
    paid = Float64(dr.maximum(w.spot * level - w.strike, 0))
    dr.eval(paid)
    return from_sums(dr.sum(paid)[0], dr.dot(paid, paid)[0], paths, math.exp(-w.rate * w.maturity))
