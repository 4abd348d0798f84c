"""The CUDA source of the kernels that a trade launches."""

from unittest import mock

import pytest

import gpupricer as gp
from gpupricer.backends import lanes, runner
from gpupricer.fusion import cuda
from gpupricer.fusion.jobs import JobBatch
from gpupricer.fusion.kernel import argument_types, trace
from gpupricer.montecarlo.exercise import regression
from gpupricer.parity.trades import parity_set
from gpupricer.pricing import RunOptions, price_all

CASES = {case.trade.id: case for case in parity_set()}
SAMPLED = [name for name, case in CASES.items() if isinstance(case.trade.method, gp.MonteCarlo)]
ON_LANES = ["american by its boundary", "american grid with Greeks", "barrier grid", "heston grid", "local vol grid"]
SLOW_EAGERLY = [*ON_LANES, "american worst-of", "heston bermudan", "american with cash dividend", "two-asset heston"]
SLOW_EAGERLY += [name for name in CASES if "shared paths" in name]
SLOW_EAGERLY += [name for name in CASES if "derivatives" in name or "local vol" in name or "slv" in name]
SLOW_EAGERLY += [name for name in CASES if "merton" in name or "bates" in name or "callable" in name]
_QUICK = ("vanilla", "barrier", "asian", "sobol asian", "best-of", "heston")
SAMPLED_OR_SLOW = [pytest.param(name, marks=[pytest.mark.slow] * (name not in _QUICK)) for name in SAMPLED]
EVERY_OR_SLOW = [pytest.param(name, marks=[pytest.mark.slow] * (name in SLOW_EAGERLY)) for name in CASES]


def cuda_sources(run):
    """Each kernel function's name and CUDA source, for the kernels that `run(backend)` asks for."""
    sources, layouts = {}, {}

    def record(backend, function, layout, arguments, dtype):
        name = getattr(function, "__name__", "gradient")
        if name == "sample" and layouts.setdefault(layout, len(layouts)):
            name = f"sample {layouts[layout]}"  # With a tilt, on a finer grid's draws, or with bumps.
        if name not in sources:
            sources[name] = cuda.render(trace(function, layout, arguments, dtype, cuda.LOWERINGS))
        return "only recorded"

    def solve_too(self, date, gram):
        """Only a GPU solves in a kernel."""
        arguments = {"date": date, "normal_equations": gram, "rule": self.rule, "residuals": self._residuals}
        record("cupy", regression.solve, JobBatch.of([0.0]).layout, argument_types(arguments), "float64")
        fit(self, date, gram)

    fit = regression.Regressions.fit
    with mock.patch.object(runner, "fuse", record), mock.patch.object(regression.Regressions, "fit", solve_too):
        run(gp.get_backend("numpy"))
    return sources


def lane_source(case):
    """The CUDA source of the one kernel that a trade on lanes runs."""
    asked, fuse = [], lanes.fuse
    with mock.patch.object(lanes, "fuse", lambda *arguments: asked.append(arguments) or fuse(*arguments)):
        price_all([case.trade], RunOptions("numpy", case.wanted))
    return cuda.render(trace(*asked[0][1:], cuda.LOWERINGS))


def sources_of(case, dtype):
    trade = case.trade._replace(method=case.trade.method.replace(dtype=dtype))
    return cuda_sources(lambda backend: price_all([trade], RunOptions(backend=backend, wanted=case.wanted)))
