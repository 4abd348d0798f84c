"""The CUDA source of the kernels that a trade launches."""

from unittest import mock

import pytest

import gpupricer as gp
from gpupricer.backends import engine
from gpupricer.fusion import cuda
from gpupricer.fusion.kernel import argument_types, trace
from gpupricer.fusion.program import flatten
from gpupricer.methods.monte_carlo import regression
from gpupricer.pricing import price_all
from gpupricer.studies.parity_set import parity_set

CASES = {case.trade.id: case for case in parity_set()}
SAMPLED = [name for name, case in CASES.items() if isinstance(case.trade.method, gp.MonteCarlo)]
# Early exercise has four kernels or more, and long ones, to compile.
SAMPLED_OR_SLOW = [
    pytest.param(name, marks=[pytest.mark.slow] * CASES[name].trade.product._is_early) for name in SAMPLED
]


def cuda_sources(run):
    """Each kernel function's name and CUDA source, for the kernels that `run(backend)` asks for."""
    sources = {}

    def record(backend, function, layout, arguments, dtype):
        if function.__name__ not in sources:
            sources[function.__name__] = cuda.render(trace(function, layout, arguments, dtype, cuda.LOWERINGS))
        return "only recorded"

    def solve_too(self, date, gram):
        """Only a GPU solves in a kernel."""
        arguments = {"date": date, "normal_equations": gram, "rule": self.rule, "residuals": self._residuals}
        record("cupy", regression.solve, flatten(0.0).layout, argument_types(arguments), "float64")
        fit(self, date, gram)

    fit = regression.Regressions.fit
    with mock.patch.object(engine, "fuse", record), mock.patch.object(regression.Regressions, "fit", solve_too):
        run(gp.get_backend("numpy"))
    return sources


def sources_of(case, dtype):
    trade = case.trade._replace(method=case.trade.method.replace(dtype=dtype))
    return cuda_sources(lambda backend: price_all([trade], backend=backend, greeks=case.greeks))
