"""Layer 3: the real cupy backend, from end to end, on the test double."""

import sys

import numpy as np
import pytest

import gpupricer as gp
from gpupricer.backends import engine
from gpupricer.studies.parity import check
from tests.gpu import double
from tests.gpu.kernels import CASES

MARKET = gp.BlackScholes(spot=100, vol=0.2, rate=0.05)
CALL = gp.Vanilla(type="call", strike=100, maturity=1)


def raising(error):
    def fail(*args, **kwargs):
        raise error

    return fail


@pytest.mark.parametrize("name", CASES)
def test_parity(gpu, name):
    backends = [gp.get_backend("cupy", fuse=fuse, device=1) for fuse in (False, True)]
    comparisons = list(check(CASES[name], backends))
    assert comparisons
    assert [each.fault for each in comparisons] == [None] * len(comparisons)
    assert {each.result.backend for each in comparisons} == {"numpy" if name == "pde" else "cupy"}


def test_the_double_is_strict(gpu):
    xp = gp.get_backend("cupy").xp
    array, waits = xp.ones(3), gpu.waits
    for misuse in (
        lambda: np.asarray(array),
        lambda: array + np.ones(3),
        lambda: array * [1, 2, 3],
        lambda: xp.eye(2, size=2),
    ):
        with pytest.raises(TypeError):
            misuse()
    with pytest.raises(AttributeError):
        xp.errstate  # noqa: B018
    assert float(xp.sum(array[array > 0])) == 3
    assert gpu.waits == waits + 2


@pytest.mark.parametrize("fuse", [True, False])
def test_waits_and_uploads_do_not_grow_with_the_dates(gpu, fuse):
    backend, traffic = gp.get_backend("cupy", fuse=fuse), []
    for dates in (3, 9):
        before = gpu.waits + gpu.uploads
        put = gp.Vanilla(type="put", strike=100, maturity=1, exercise="bermudan", exercise_times=dates)
        gp.price(put, MARKET, gp.MonteCarlo(paths=500, training_paths=500), backend=backend)
        traffic.append(gpu.waits + gpu.uploads - before)
    assert traffic[0] == traffic[1]


@pytest.mark.parametrize("name", ["tree", "barrier formula", "two-asset formula"])
def test_trees_and_formulas_wait_only_for_their_price(gpu, name):
    backend = gp.get_backend("cupy")
    before = gpu.waits
    gp.price(*CASES[name].trade[:3], backend=backend)
    assert gpu.waits == before + 1


def test_like_trades_compile_once_and_launch_together(gpu):
    backend = gp.get_backend("cupy")
    compiled, launches = len(gpu.compiled), len(gpu.launches)
    book = [
        {"type": "put", "strike": strike, "maturity": 1, "spot": 100, "vol": 0.2, "rate": 0, "paths": 500}
        for strike in range(90, 110)
    ]
    on_gpu, on_cpu = gp.price_book(book, backend=backend), gp.price_book(book, backend="numpy")
    assert (len(gpu.compiled) - compiled, len(gpu.launches) - launches) == (1, 2)  # The pilot, and the paths.
    assert [result.price for result in on_gpu] == pytest.approx([result.price for result in on_cpu], rel=1e-12)


@pytest.mark.parametrize(("fuse", "largest"), [(True, 500), (False, 100_000)])
def test_running_out_of_memory_shrinks_the_batch_and_changes_no_bit(gpu, fuse, largest):
    backend, method = gp.get_backend("cupy", fuse=fuse), gp.MonteCarlo(paths=19_000)
    roomy = gp.price(CALL, MARKET, method, backend=backend)
    gpu.largest_allocation = largest
    cramped = gp.price(CALL, MARKET, method, backend=backend)
    assert gpu.refusals
    assert (cramped.price, cramped.stderr) == (roomy.price, roomy.stderr)


def test_training_replays_paths_when_memory_is_short(gpu):
    put = gp.Vanilla(type="put", strike=100, maturity=1, exercise="bermudan", exercise_times=60)
    backend, method = gp.get_backend("cupy", fuse=False), gp.MonteCarlo(paths=500, training_paths=1000)
    roomy = gp.price(put, MARKET, method, backend=backend)
    gpu.largest_allocation = 30 * 1024 * 8
    assert gp.price(put, MARKET, method, backend=backend).price == roomy.price
    assert gpu.refusals


def test_launches_are_sized_from_work_and_free_memory(gpu, monkeypatch):
    backend = gp.get_backend("cupy")

    def blocks_of_first_launch():
        gpu.launches.clear()
        gp.price(CALL, MARKET, gp.MonteCarlo(paths=2**13), backend=backend)
        return gpu.launches[1]  # After the pilot's.

    assert blocks_of_first_launch() == 4
    gpu.free_bytes = 2000
    assert blocks_of_first_launch() == 2
    monkeypatch.setattr(engine, "_FIRST_GPU_LAUNCH", 2048)
    assert blocks_of_first_launch() == 1
    gpu.free_bytes, gpu.multiprocessors, backend = 2**33, 3, gp.get_backend("cupy")
    assert blocks_of_first_launch() == 4


def test_a_users_product_behaves_as_on_numpy(gpu):
    class Mix(gp.Product):
        wrapped: bool

        def payoff(self, xp, state, spots):
            return xp.where(self.wrapped, (xp.asarray if self.wrapped else np.array)([0.5]) @ spots, 0.0)

    eager, few = gp.get_backend("cupy", fuse=False), gp.MonteCarlo(paths=500)
    right = Mix(maturity=1, wrapped=True)
    assert gp.price(right, MARKET, few, backend=eager).price == pytest.approx(gp.price(right, MARKET, few).price)
    with pytest.raises(gp.InputError, match="asarray"):
        gp.price(right.replace(wrapped=False), MARKET, few, backend=eager)


def test_simulate_leaves_the_paths_on_the_device(gpu):
    spots = gp.simulate(MARKET, [0.5, 1.0], 100, backend="cupy")
    assert isinstance(spots, double.DeviceArray)
    np.testing.assert_allclose(spots.get(), gp.simulate(MARKET, [0.5, 1.0], 100, backend="numpy"), rtol=1e-12)


@pytest.mark.parametrize(
    ("part", "replacement", "cause"),
    [
        ("linalg.solve", raising(ImportError("libcublas.so.12")), "libcublas"),
        ("compile", raising(RuntimeError("no CUDA headers")), "no CUDA headers"),
        ("sum", lambda array, **options: np.sum(array, **options) + 1, "wrong values"),
    ],
)
def test_a_half_installed_box(gpu, part, replacement, cause):
    gpu.broken[part] = replacement
    auto = gp.get_backend("auto")
    assert auto.name == "numpy"
    assert cause in auto.reason
    with pytest.raises(gp.BackendError, match=f"{cause}.*pip install"):
        gp.price(CALL, MARKET, backend="cupy")


def test_devices(gpu):
    assert gp.get_backend("auto").name == "cupy"
    assert gp.get_backend("cupy", device=1).device.id == 1
    with pytest.raises(gp.BackendError, match="no device 2"):
        gp.get_backend("cupy", device=2)


def test_a_kernel_that_does_not_compile_runs_eagerly_and_says_so(gpu):
    backend = gp.get_backend("cupy")
    gpu.broken["compile"] = raising(RuntimeError("ptxas failed"))
    result = gp.price(CALL, MARKET, gp.MonteCarlo(paths=2000), backend=backend)
    assert (result.backend, result.fused) == ("cupy", False)
    assert "ptxas failed" in result.warnings[0]


def test_a_fault_on_the_device_stops_the_book_and_keeps_what_was_priced(gpu):
    backend = gp.get_backend("cupy")
    gpu.broken["launch"] = raising(
        type("CUDADriverError", (RuntimeError,), {"__module__": "cupy_backends"})("timed out")
    )
    call = {"type": "call", "strike": 100, "maturity": 1, "spot": 100, "vol": 0.2, "rate": 0}
    with pytest.raises(gp.BackendError, match="timed out") as caught:
        gp.price_book([call | {"method": "mc"}, call], backend=backend)
    assert [result.price is None for result in caught.value.results] == [True, False]


def test_doctor_lists_the_devices(gpu, cli):
    status, out, _ = cli("doctor")
    assert status == 0
    assert "Pretend, sm_80, 16.0 GiB, display watchdog on" in out
    assert "GPU 0 passed" in out
    assert sys.modules["cupy"].RawKernel is double.RawKernel
