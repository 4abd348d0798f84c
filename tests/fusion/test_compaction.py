"""Loops that drop the paths that are over."""

import numpy as np
import pytest

import gpupricer as gp
from gpupricer.backends import fused
from gpupricer.backends.runner import KernelRunner
from gpupricer.fusion import JobBatch, flatten, jit
from tests.backends.gpu.budgets import NOTE, SMILES
from tests.fusion.kernels import two_walks

FUSED, EAGER = gp.get_backend("numpy"), gp.get_backend("numpy", fuse=False)


@pytest.fixture(params=[(16, 64), None], ids=["in stages", "uncut"])
def _either_way(request, monkeypatch):
    monkeypatch.setattr(jit, "_in_stages", lambda trace, processor: request.param)
    fused.compiled.cache_clear()
    yield
    fused.compiled.cache_clear()


@pytest.mark.usefixtures("_either_way")
@pytest.mark.parametrize("dtype", ["float64", "float32"])
@pytest.mark.parametrize("count", [1, 37, 2100])
def test_paths_that_are_over_are_skipped_and_change_no_sum(count, dtype):
    jobs = [(-50.0, 200), (0.5, 200), (1e9, 200), (0.5, 3), (0.5, 0)]
    batch = JobBatch.of([flatten((wall, np.uint64(steps))) for wall, steps in jobs], dtype)
    runners = [KernelRunner(backend, batch) for backend in (FUSED, EAGER)]
    packed, plain = (runner.total(two_walks, 1024, count, 1, {})[:, 0] for runner in runners)
    assert runners[0].provenance.fused
    tolerance = 1e-10 if dtype == "float64" else 1e-4
    for found, truth in zip(packed[:, :-1, :-1], plain[:, :-1, :-1], strict=True):
        assert found == pytest.approx(truth, abs=tolerance * abs(truth).max())
    all_stop, most_stop, none_stops, *_ = packed[:, 0, -1] / count
    assert all_stop == 20  # One stretch, which is the root of twice the trips.
    assert most_stop < 100 or count == 1
    assert none_stops == 200


_HESTON = {"model": "heston", "spot": 36, "rate": 0.02, "v0": 0.04, "kappa": 1, "theta": 0.04, "xi": 0.5, "rho": -0.5}
_LOGNORMAL = {"spot": [36, 37], "vol": 0.2, "rate": 0.02, "correlation": 0.5}
_BARE = {"control_variate": False}
_WATCHED = {"maturity": 1, "barrier": 40, "barrier_type": "up_out"}
_BARRIER = {"product": "barrier", "type": "call", "strike": 34, **_WATCHED}
_ONE = {"spot": 36, "vol": 0.2, "rate": 0.02}


@pytest.mark.parametrize(
    ("terms", "is_packed"),
    [
        (NOTE | SMILES | _BARE | {"steps": 12, "antithetic": False, "knock_in_times": 6}, True),
        (NOTE | _HESTON | {"steps": 12}, True),
        (NOTE | _LOGNORMAL | _BARE | {"call_times": [0, 0.25, 0.5, 0.6, 0.7, 0.8, 1], "call_level": 1.05}, True),
        (NOTE | _LOGNORMAL | {"call_times": 12}, False),
        (_BARRIER | _HESTON | _BARE | {"rebate": 1, "steps": 70}, True),
        (_WATCHED | _ONE | {"product": "touch", "barrier_type": "up_in", "monitoring": 70, "paid": "at_hit"}, True),
        (_BARRIER | _ONE | _BARE | {"barrier_type": "up_in", "monitoring": 70}, False),
        (_BARRIER | _ONE | {"monitoring": 70}, False),
    ],
    ids=[
        "local vol",
        "heston",
        "observed today",
        "controlled note",
        "knock-out",
        "touch",
        "knock-in",
        "controlled barrier",
    ],
)
def test_a_path_that_is_over_is_dropped_and_its_price_is_the_same(terms, is_packed, monkeypatch):
    def figures(finder):
        monkeypatch.setattr(jit, "shrinking_loop", finder)
        fused.compiled.cache_clear()
        [result] = gp.price_book([terms | {"paths": 3000, "method": "mc"}], backend=FUSED)
        fused.compiled.cache_clear()
        return result.price, result.stderr, result.bias

    loops, shrinking_loop = [], jit.shrinking_loop
    packed = figures(lambda trace: loops.append(shrinking_loop(trace)) or loops[-1])
    assert any(loops) == is_packed
    assert packed[0] > 0
    assert packed == pytest.approx(figures(lambda trace: None), rel=1e-12, abs=1e-14)
