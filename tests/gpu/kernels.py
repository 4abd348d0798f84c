"""The CUDA source of the kernels that a trade launches."""

from unittest import mock

import gpupricer as gp
from gpupricer.backends import engine
from gpupricer.fusion import cuda
from gpupricer.fusion.kernel import trace
from gpupricer.pricing import price_all
from gpupricer.studies.parity_set import parity_set

CASES = {case.trade.id: case for case in parity_set()}
SAMPLED = [name for name, case in CASES.items() if isinstance(case.trade.method, gp.MonteCarlo)]


def cuda_sources(run):
    """Each kernel function's name and CUDA source, for the kernels that `run(backend)` asks for."""
    sources = {}

    def record(backend, function, layout, arguments, dtype):
        if function.__name__ not in sources:
            sources[function.__name__] = cuda.render(trace(function, layout, arguments, dtype, cuda.LOWERINGS))
        return "only recorded"

    with mock.patch.object(engine, "fuse", record):
        run(gp.get_backend("numpy"))
    return sources


def sources_of(case, dtype):
    trade = case.trade._replace(method=case.trade.method.replace(dtype=dtype))
    return cuda_sources(lambda backend: price_all([trade], backend=backend, greeks=case.greeks))
