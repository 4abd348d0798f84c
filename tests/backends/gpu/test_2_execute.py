"""Layer 2: the CUDA text, run on the host, gives what eager NumPy gives. Layer 3 runs every product this way."""

import numpy as np
import pytest

import gpupricer as gp
from gpupricer.backends.runner import KernelRunner
from gpupricer.fusion import cuda
from gpupricer.fusion.cuda_sums import THREADS
from gpupricer.fusion.jobs import JobBatch
from gpupricer.fusion.kernel import BLOCK, argument_types, buffer_values, trace
from gpupricer.montecarlo.estimator import sample
from gpupricer.montecarlo.exercise.regression import solve
from gpupricer.montecarlo.moments import no_fit
from gpupricer.montecarlo.plan import plans_for
from gpupricer.numerics.pairwise import sum_blocks
from tests.backends.gpu import host
from tests.backends.gpu.kernels import CASES
from tests.backends.gpu.requirements import require_compiler
from tests.fusion.kernels import every_operation, many_features

EAGER = gp.get_backend("numpy", fuse=False)


@pytest.fixture(autouse=True)
def _needs_compiler():
    require_compiler()


def on_host(program, function, first, count, arguments, passes=1, tamper=lambda text: text):
    traced = trace(function, program.layout, argument_types(arguments), program.dtype, cuda.LOWERINGS)
    source = cuda.render(traced)
    blocks = -(-count // (passes * source.threads))
    values = {"first": first, "count": count, "blocks": blocks, "passes": passes, "replicas": 1}
    values["gram"] = np.full((program.jobs, *traced.gram_entries.shape), np.nan)
    values["sums"] = np.full((program.jobs, blocks, len(traced.pairs)), np.nan)
    values["arrivals"] = np.zeros(program.jobs * blocks, np.uint32)
    for name, value in {"reals": program.reals, "integers": program.integers, **arguments}.items():
        values.update([(name, value)] if isinstance(value, int) else buffer_values(name, value))
    passed = [values[each.name] if each.pointer else np.uint64(values[each.name]) for each in source.parameters]
    host.launch(tamper(source.text), cuda.KERNEL_NAME, program.jobs * blocks, source.threads, passed)
    assert not values["arrivals"].any()
    return values["gram"]


def assert_agrees(program, function, first, count, arguments, **options):
    expected = KernelRunner(EAGER, program).total(function, first, count, 1, arguments)
    np.testing.assert_allclose(
        on_host(program, function, first, count, arguments, **options), expected, rtol=1e-10, atol=1e-9
    )


def two_asians():
    trade = CASES["asian"].trade
    plans = plans_for([trade._replace(product=trade.product.replace(strike=strike)) for strike in (95.0, 105.0)])
    return JobBatch.of([plan.job for plan in plans], "float64"), {
        "stream": 3,
        "fit": no_fit(2, "float64")[:, None] + 0.5,
    }


@pytest.mark.parametrize(
    ("first", "count"), [(0, 1), (0, 257), (BLOCK, 2 * BLOCK + 31), (2**32 - BLOCK, 1500), (2**43, 70)]
)
@pytest.mark.parametrize("passes", [1, 16])
def test_ragged_counts_and_large_path_numbers(first, count, passes):
    program, arguments = two_asians()
    assert_agrees(program, sample, first, count, arguments, passes=passes)


@pytest.mark.parametrize("blocks", [2, 3, 16, 17, 23])
def test_blocks_are_added_along_the_fixed_tree(blocks):
    program, arguments = two_asians()
    each = [on_host(program, sample, THREADS * block, THREADS, arguments) for block in range(blocks)]
    together = on_host(program, sample, 0, THREADS * blocks, arguments)
    np.testing.assert_array_equal(together, sum_blocks(np, np.stack(each, axis=1)))


@pytest.mark.parametrize("size", [1, 6, 31])
def test_least_squares_in_a_kernel(size):
    rng = np.random.default_rng(size)
    columns = rng.normal(size=(3, size + 2, 200)) * 10.0 ** rng.integers(-6, 6, (size + 2, 1))
    columns[:, -1], columns[2] = 1, 0
    columns[1, 0] = 2 * columns[1, size - 1]
    rule, residuals = np.zeros((3, 2, size, 1)), np.zeros((3, 2, 2, 1))
    arguments = {"date": 1, "normal_equations": (columns @ columns.mT)[:, None], "rule": rule, "residuals": residuals}
    on_host(JobBatch.of([1e-12] * 3, "float64"), solve, 0, 1, arguments)
    for (*design, target, ones), found, (squares, count) in zip(
        columns, rule[:, 1, :, 0], residuals[:, 1], strict=True
    ):
        scaled = np.array(design).T / np.maximum(np.linalg.norm(design, axis=1), 1e-300)
        fitted = scaled @ np.linalg.lstsq(scaled, target)[0]
        np.testing.assert_allclose(found @ design, fitted, atol=1e-9 * abs(target).max())
        assert (squares, count) == pytest.approx((((target - fitted) ** 2).sum(), ones.sum()), rel=1e-9)


@pytest.mark.parametrize("function", [every_operation, many_features])
def test_kernels_that_use_everything(function):
    assert_agrees(JobBatch.of([(0.75, np.uint64(5))], "float64"), function, 0, 1100, {})


@pytest.mark.parametrize(
    ("right", "wrong"),
    [
        (" ^ ", " | "),
        ("position < count", "true"),
        ("gap > 0", "gap > 1"),
        ("__syncthreads();", ""),
        ("others > 2", "others > 3"),
        ("if (!is_last) return;", ""),
        ("const unsigned long long v", "const unsigned int v"),
    ],
)
def test_a_fault_in_the_text_is_caught(right, wrong):
    program, arguments = two_asians()
    with pytest.raises(AssertionError):
        assert_agrees(program, sample, 0, 300, arguments, tamper=lambda text: text.replace(right, wrong))


def test_a_read_outside_an_array_is_caught():
    program, arguments = two_asians()
    with pytest.raises(host.KernelFaultError, match="heap-buffer-overflow"):
        on_host(program, sample, 0, 32, arguments, tamper=lambda text: text.replace("fit[", "fit[7 + "))
