"""Layer 2: the CUDA text, run on the host, gives what eager NumPy gives. Layer 3 runs every product this way."""

import numpy as np
import pytest

import gpupricer as gp
from gpupricer.backends.engine import Engine
from gpupricer.fusion import cuda
from gpupricer.fusion.kernel import BLOCK, argument_types, buffer_values, trace
from gpupricer.fusion.program import Program, flatten
from gpupricer.methods.monte_carlo.estimates import no_fit
from gpupricer.methods.monte_carlo.plan import Plan
from gpupricer.methods.monte_carlo.sampling import sample
from tests.gpu import host
from tests.gpu.kernels import CASES
from tests.gpu.requirements import require_compiler
from tests.kernels import every_operation, many_features

EAGER = gp.get_backend("numpy", fuse=False)


@pytest.fixture(autouse=True)
def _needs_compiler():
    require_compiler()


def on_host(program, function, first, count, arguments, tamper=lambda text: text):
    traced = trace(function, program.layout, argument_types(arguments), program.dtype, cuda.LOWERINGS)
    source, blocks = cuda.render(traced), -(-count // BLOCK)
    sums = np.full((program.jobs, blocks, len(traced.pairs)), np.nan)
    values = {"sums": sums, "first": first, "count": count, "blocks": blocks}
    for name, value in {"reals": program.reals, "integers": program.integers, **arguments}.items():
        values.update([(name, value)] if isinstance(value, int) else buffer_values(name, value))
    passed = [values[each.name] if each.pointer else np.uint64(values[each.name]) for each in traced.parameters]
    host.launch(tamper(source.text), cuda.KERNEL_NAME, program.jobs * blocks, source.threads, passed)
    return sums.sum(axis=1)[:, traced.gram_entries]


def assert_agrees(program, function, first, count, arguments, **tampering):
    expected = Engine(EAGER, program).total(function, first, count, 1, arguments)
    np.testing.assert_allclose(
        on_host(program, function, first, count, arguments, **tampering), expected, rtol=1e-10, atol=1e-9
    )


def two_asians():
    trade = CASES["asian"].trade
    plans = [Plan(trade._replace(product=trade.product.replace(strike=strike)), False) for strike in (95.0, 105.0)]
    return Program.of([plan.parts[0].flat for plan in plans], "float64"), {"stream": 3, "fit": no_fit(2, 1) + 0.5}


@pytest.mark.parametrize(
    ("first", "count"), [(0, 1), (0, 257), (BLOCK, 2 * BLOCK + 31), (2**32 - BLOCK, 1500), (2**43, 70)]
)
def test_ragged_counts_and_large_path_numbers(first, count):
    program, arguments = two_asians()
    assert_agrees(program, sample, first, count, arguments)


@pytest.mark.parametrize("function", [every_operation, many_features])
def test_kernels_that_use_everything(function):
    assert_agrees(Program.of([flatten((0.75, np.uint64(5)))], "float64"), function, 0, 1100, {})


@pytest.mark.parametrize(
    ("right", "wrong"),
    [
        (" ^ ", " | "),
        ("position < count", "true"),
        ("gap > 0", "gap > 1"),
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
        on_host(program, sample, 0, 32, arguments, tamper=lambda text: text.replace("fit[", "fit[6 + "))
