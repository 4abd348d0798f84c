"""The compiler, apart from finance."""

import re
import subprocess
import sys

import mpmath
import numpy as np
import pytest

import gpupricer as gp
from gpupricer.backends import fused
from gpupricer.backends.runner import KernelRunner
from gpupricer.fusion import jit
from gpupricer.fusion.jobs import JobBatch
from gpupricer.fusion.kernel import trace
from gpupricer.fusion.primitives import log_of_normal, sincospi
from gpupricer.pricing import RunOptions, price_all
from tests.backends.gpu.kernels import CASES
from tests.fusion.kernels import every_operation, many_features

FUSED, EAGER = gp.get_backend("numpy"), gp.get_backend("numpy", fuse=False)
JOB = (0.75, np.uint64(5))
AVX2 = jit.Processor("x86_64-unknown-linux-gnu", "haswell", "+avx,+avx2,+fma")
FUNCTIONS = {
    "exp": (lambda xp, x: xp.exp(x), mpmath.exp),
    "log": (lambda xp, x: xp.log(x), mpmath.log),
    "log_of_normal": (log_of_normal, mpmath.log),
    "sinpi": (lambda xp, x: sincospi(xp, x)[0], mpmath.sinpi),
    "cospi": (lambda xp, x: sincospi(xp, x)[1], mpmath.cospi),
}


@pytest.fixture(params=["host", "portable"])
def target(request, monkeypatch):
    """The processor at hand, and the same with no use of AVX-512."""
    if request.param == "portable":
        host = jit.host_processor()
        monkeypatch.setattr(
            jit, "host_processor", lambda: host._replace(features=host.features.replace("+avx512", "-avx512"))
        )
    fused.compiled.cache_clear()
    yield
    fused.compiled.cache_clear()


def compiled(name, values):
    def apply(paths, job, numbers):
        numbers.store(0, FUNCTIONS[name][0](paths.xp, numbers.load(0)))

    engine = KernelRunner(FUSED, JobBatch.of([JOB], values.dtype.name))
    buffer = engine.buffer(1, 1, len(values))
    buffer[..., : len(values)] = values
    engine.run(apply, len(values), 1, numbers=buffer)
    assert engine.provenance.fused
    return buffer.ravel()[: len(values)]


@pytest.mark.usefixtures("target")
@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize(
    ("name", "most_ulps"), [("exp", 1.5), ("log", 2.5), ("log_of_normal", 2.5), ("sinpi", 4), ("cospi", 4)]
)
def test_elementary_functions_against_mpmath(name, most_ulps, dtype):
    rng, info = np.random.default_rng(0), np.finfo(dtype)
    logs = rng.uniform(np.log(float(info.smallest_subnormal)), np.log(float(info.max)) - 1e-3, 1000)
    near = rng.uniform(-1, 1, 1000)
    xs = {"exp": [logs, near], "log": [np.exp(logs), 1 + near**5], "log_of_normal": [np.exp(23 * near), 1 + near**5]}
    xs = np.concatenate(xs.get(name, [near, [-1, -0.5, 0, 0.5, 1]])).astype(dtype)
    with mpmath.workdps(40):
        for x, found in zip(xs.tolist(), compiled(name, xs).tolist(), strict=True):
            exact = FUNCTIONS[name][1](mpmath.mpf(x))
            # Box-Muller multiplies these two by a radius, so it is their absolute error that matters.
            ulp = info.eps if name.endswith("pi") else np.spacing(dtype(abs(exact)))
            assert abs(found - exact) <= most_ulps * float(ulp), x


@pytest.mark.usefixtures("target")
@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_special_values(dtype):
    for name, values in (("exp", [0, -0.0, 1e3, -1e3, 1e30, -1e30]), ("log", [0, -0.0, 1, -1, -1e-40])):
        xs = np.array([*values, np.inf, -np.inf, np.nan], dtype)
        with np.errstate(all="ignore"):
            np.testing.assert_array_equal(compiled(name, xs), getattr(np, name)(xs))


@pytest.mark.usefixtures("target")
@pytest.mark.parametrize("function", [every_operation, many_features])
@pytest.mark.parametrize(("first", "count"), [(0, 1), (0, 2100), (2**32 - 1024, 1057)])
def test_fused_gives_what_eager_gives(function, first, count):
    engines = [KernelRunner(backend, JobBatch.of([JOB, (0.5, np.uint64(0))], "float64")) for backend in (FUSED, EAGER)]
    np.testing.assert_allclose(
        *(engine.total(function, first, count, 1, {}) for engine in engines), rtol=1e-10, atol=1e-9
    )
    assert engines[0].provenance.fused


@pytest.mark.parametrize(
    "processor",
    [
        AVX2,
        AVX2._replace(triple="x86_64-pc-windows-msvc-elf"),
        AVX2._replace(name="skylake-avx512", features="+avx,+avx2,+fma,+avx512f,+avx512dq,+avx512vl"),
        jit.Processor("aarch64-unknown-linux-gnu", "neoverse-n1", "+neon"),
    ],
    ids=["avx2", "windows", "avx512", "aarch64"],
)
def test_other_processors_compile_with_no_call_to_a_maths_library(processor, monkeypatch):
    import llvmlite.binding as llvm

    llvm.initialize_all_targets()
    llvm.initialize_all_asmprinters()
    try:
        llvm.Target.from_triple(processor.triple)
    except RuntimeError:
        pytest.skip(f"this build of llvmlite has no target for {processor.triple}")
    objects = []

    def cross_compile(backend, function, layout, arguments, dtype):
        traced = trace(function, layout, arguments, dtype, jit.lowerings_for(processor))
        objects.append(jit.object_code(jit.source_for(traced, processor), processor))
        return "only compiled"

    monkeypatch.setattr("gpupricer.backends.runner.fuse", cross_compile)
    price_all([CASES[name].trade for name in ("sobol asian", "heston")], RunOptions())
    KernelRunner(FUSED, JobBatch.of([JOB], "float32")).run(every_operation, 1, 1)
    assert len(objects) >= 3
    assert all(
        b"kernel\0" in code and not re.search(rb"\0(exp|log|sin|cos|floor|fma|sqrt)f?\0", code) for code in objects
    )


def test_a_launch_refuses_an_array_of_the_wrong_kind():
    def copy(paths, job, numbers):
        numbers.store(0, numbers.load(1))

    engine = KernelRunner(FUSED, JobBatch.of([JOB], "float64"))
    with pytest.raises(TypeError, match="contiguous"):
        engine.run(copy, 1, 1, numbers=engine.buffer(2, 1, 2048)[..., ::2])


def test_without_llvmlite_or_cupy_numpy_runs_eagerly_and_says_so():
    program = (
        "import sys; sys.modules['llvmlite'] = sys.modules['cupy'] = None; import gpupricer as gp;"
        "print(gp.price(gp.Vanilla(type='call', strike=1, maturity=1), gp.BlackScholes(spot=1, vol=0.2, rate=0),"
        " gp.MonteCarlo(paths=9999), backend='auto'))"
    )
    printed = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True, check=True).stdout
    assert re.search(r"price=0\.0[78].*backend=numpy, .*ran eagerly.*llvmlite", printed)
