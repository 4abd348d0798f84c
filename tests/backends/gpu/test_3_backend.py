"""Layer 3: the cupy backend from end to end, on the real CuPy and a simulated GPU."""

import contextlib
import gc
import io
import itertools
from functools import partial

import numpy as np
import pytest

import gpupricer as gp
from bench import note_book
from gpupricer import progress
from gpupricer.backends import probe, runner, running_on
from gpupricer.methods.timeline import Timeline
from gpupricer.montecarlo import pricer
from gpupricer.montecarlo.dynamics.particles import Particles, fit_of
from gpupricer.parity.comparison import check
from gpupricer.pricing import RunOptions, price_all
from tests.backends.gpu.budgets import ASIAN, BUDGETS, FIFTY_DATES, PUT, desk
from tests.backends.gpu.kernels import CASES, EVERY_OR_SLOW, ON_LANES, SAMPLED_OR_SLOW
from tests.backends.gpu.simulator import compute_with_numpy, counting_backend

MARKET = gp.BlackScholes(spot=100, vol=0.2, rate=0.05)
CALL = gp.Vanilla(type="call", strike=100, maturity=1)
BERMUDAN = CALL.replace(type="put", exercise="bermudan", exercise_times=5)
FEW = gp.MonteCarlo(paths=500)


def raising(error):
    def fail(*arguments, **options):
        raise error

    return fail


def lose_cublas(monkeypatch):
    import array_api_compat.cupy as xp
    from cuda.pathfinder import DynamicLibNotFoundError

    missing = ImportError("libcublas.so.12")
    missing.__cause__ = DynamicLibNotFoundError("libcublas.so.12")
    monkeypatch.setattr(xp, "matrix_transpose", raising(missing))
    monkeypatch.delitem(probe._EAGER_TRIALS, "array arithmetic")


@pytest.mark.parametrize("name", SAMPLED_OR_SLOW)
def test_fused_trades_get_true_prices_with_none_of_cupys_own_kernels(gpu, monkeypatch, name):
    if "upper bound" in name:
        compute_with_numpy(monkeypatch, "take", "astype", "mean", "concat")
    comparisons = list(check(CASES[name], [gp.get_backend("cupy", device=1)]))
    assert [(each.fault, each.result.backend, each.result.fused) for each in comparisons] == [(None, "cupy", True)] * 2
    assert gpu.counts["foreign"] == 0


@pytest.mark.slow
@pytest.mark.parametrize("name", ON_LANES)
def test_grids_get_true_prices_with_none_of_cupys_own_kernels(gpu, name):
    [each] = check(CASES[name], [gp.get_backend("cupy", device=1)])
    assert (each.fault, each.result.backend, each.result.fused, gpu.counts["foreign"]) == (None, "cupy", True, 0)


# Eagerly the others on lanes are millions of launches of the same operations.
@pytest.mark.parametrize("name", [case for case in EVERY_OR_SLOW if case.values[0] not in ("pde", *ON_LANES[1:])])
def test_cupy_accepts_every_eager_operation(gpu, name):
    """Their values are checked on array-api-strict. Here all arrays stay 0, so the price may not even be finite."""
    [result] = price_all(
        [CASES[name].trade], RunOptions(backend=counting_backend(fuse=False), wanted=CASES[name].wanted)
    )
    assert result.backend == "cupy" or "not a finite number" in result.error
    assert gpu.counts["foreign"] == gpu.counts["launches"] - gpu.counts["cleared"] > 20


@pytest.mark.parametrize("name", BUDGETS)
def test_launches_and_waits_are_within_budget(gpu, name):
    book, most_launches, most_waits = BUDGETS[name]
    results = gp.price_book(book, backend=counting_backend())
    assert gpu.counts["launches"] <= most_launches, gpu.counts
    assert gpu.counts["waits"] <= most_waits, gpu.counts
    if most_launches:
        assert gpu.grids
    else:
        assert {result.backend for result in results} == {"numpy"}


@pytest.mark.slow
def test_a_leverage_is_fitted_in_a_few_launches_a_step_with_one_wait(gpu):
    market, backend = CASES["slv barrier"].trade.market, counting_backend()
    with running_on(backend):
        fit = fit_of(market, 0, Timeline.of(market, np.array([0.0, 0.4])), Particles(2**10, seed=12345))
    assert len(fit.times) < gpu.counts["launches"] < 5 * len(fit.times), gpu.counts
    assert (gpu.counts["foreign"], gpu.counts["waits"]) == (0, 1)


def test_the_launches_of_a_risk_report_follow_its_kinds_of_trade_alone(gpu):
    def launches(copies, spots):
        gpu.counts.clear()
        gp.risk(desk(copies), shocks={"spot": f"-9%:9%:{spots}"}, backend=counting_backend())
        return gpu.counts["launches"]

    counts = [launches(2, 7), launches(20, 7), launches(2, 63)]
    assert 0 < min(counts) == max(counts), counts


@pytest.mark.slow
def test_the_greeks_of_early_exercise_share_their_launches(gpu):
    """Rules are fitted on what the kernels return, so here they must really run."""
    basket = FIFTY_DATES | {"product": "basket", "spot": [36] * 3, "correlation": 0.3, "exercise_times": 4}

    def launches(copies):
        gpu.counts.clear()
        book = [basket | {"paths": 1024, "underlying": f"A{copy}|B|C"} for copy in range(copies)]
        assert not gp.risk(book, backend="cupy").failed
        return gpu.counts["launches"]

    assert launches(1) >= launches(4) > 0


@pytest.mark.slow
def test_a_risk_report_is_the_cpus(gpu):
    on_gpu, on_cpu = (gp.risk(desk(2), shocks={"spot": "-9%:9%:4"}, backend=name) for name in ("cupy", "numpy"))
    assert {(trade.backend, trade.fused) for trade in on_gpu.trades} == {("cupy", True)}
    assert (on_gpu.value, on_gpu.stderr, on_gpu.rho) == pytest.approx(
        (on_cpu.value, on_cpu.stderr, on_cpu.rho), rel=1e-8
    )
    assert on_gpu.underlyings["U1"] == pytest.approx(on_cpu.underlyings["U1"], rel=1e-6)
    for first, second in zip(on_gpu.scenarios, on_cpu.scenarios, strict=True):
        assert (first.change, first.stderr) == pytest.approx((second.change, second.stderr), rel=1e-8)


def risk_on_a_tile(notes, backend, **options):
    book, market = note_book.notes(notes, 3, longest=0.6, paths=256), note_book.market(3, np.array([0.5]))
    return gp.risk(book, market=market, backend=backend, **options)


@pytest.mark.slow
def test_a_tile_gives_the_cpus_figures(gpu):
    on_cpu, on_gpu = (risk_on_a_tile(4, name, sensitivities=True, by_trade=False) for name in ("numpy", "cupy"))
    assert ({(trade.backend, trade.fused) for trade in on_gpu.trades}, gpu.counts["foreign"]) == ({("cupy", True)}, 0)
    assert (on_gpu.value, on_gpu.stderr) == pytest.approx((on_cpu.value, on_cpu.stderr), rel=1e-8)
    assert on_gpu.underlyings["N1"] == pytest.approx(on_cpu.underlyings["N1"], rel=1e-4)
    assert on_gpu.sensitivities == pytest.approx(on_cpu.sensitivities, rel=1e-4, abs=1)


@pytest.mark.slow
def test_a_tiles_launches_do_not_follow_its_trades(gpu, monkeypatch):
    # No kernel runs, so every trade would then be handed back to be priced alone.
    monkeypatch.setattr(pricer, "price_batch", lambda executor, plans, *more: [gp.Result(price=0.0) for _ in plans])

    def launches(notes):
        gpu.counts.clear()
        risk_on_a_tile(notes, counting_backend())
        return gpu.counts["launches"]

    counts = [launches(10), launches(100)]
    assert counts[0] == counts[1] > 64, counts


@pytest.mark.slow
def test_cash_flows_are_the_cpus(gpu, monkeypatch):
    compute_with_numpy(monkeypatch, "astype", "square", "sum", "stack")
    trade = CASES["issuer-callable note"].trade
    [on_gpu], [on_cpu] = (price_all([trade], RunOptions(name, cash_flows=True)) for name in ("cupy", "numpy"))
    assert on_gpu.cash_flows == [pytest.approx(row) for row in on_cpu.cash_flows]


def test_a_large_tree_goes_to_the_gpu(gpu):
    market = MARKET.replace(spot=[100] * 3, correlation=0.2)
    basket = gp.Basket(type="put", strike=100, maturity=1)
    assert gp.price(basket, market, gp.Tree(steps=48), backend=counting_backend()).backend == "cupy"
    assert gp.price(basket, market, gp.Tree(steps=8), backend=counting_backend()).backend == "numpy"


@pytest.mark.parametrize("fuse", [True, False])
def test_waits_and_uploads_do_not_grow_with_the_dates(gpu, fuse):
    traffic = []
    for dates in (3, 9):
        gpu.reset()
        gp.price_book([FIFTY_DATES | {"exercise_times": dates, "paths": 500}], backend=counting_backend(fuse))
        traffic.append((gpu.counts["waits"], len(gpu.uploads)))
    assert traffic[0] == traffic[1]


def test_sobols_tables_are_sent_once(gpu):
    gp.price_book([ASIAN | {"sampler": "sobol"}], backend=counting_backend())
    assert gpu.uploads.count(60 * 4096) == 1


def test_default_training_and_pilot_runs_reach_every_multiprocessor(gpu):
    gp.price_book([FIFTY_DATES], backend=counting_backend())
    assert len(gpu.grids) > 100, gpu.grids
    assert min(blocks for blocks in gpu.grids if blocks > 1) >= 128, gpu.grids  # The solver's launches have one block.


def test_a_cold_start_compiles_only_what_the_job_needs_and_says_so(gpu, monkeypatch):
    assert gp.price(CALL, MARKET, backend="auto").backend == "numpy"
    assert not gpu.counts
    monkeypatch.setattr(progress, "_CACHED_SECONDS", 0)
    with progress.announcing((said := []).append):
        assert gp.price(CALL, MARKET, FEW, backend="auto").backend == "cupy"
    assert gpu.counts["compiled"] == 2  # The trial's kernel, and the trade's.
    assert ["compiling" in text for text in said] == [True]


def test_like_trades_compile_once_and_launch_together(gpu):
    backend = gp.get_backend("cupy")
    gpu.reset()
    book = [FIFTY_DATES | {"strike": strike, "exercise_times": 3, "paths": 300} for strike in (36, 38, 40)]
    on_gpu, on_cpu = gp.price_book(book, backend=backend), gp.price_book(book, backend="numpy")
    # The kernels record, regress on three dates, solve on two, and sample for the pilot and for the price.
    assert (gpu.counts["compiled"], len(gpu.grids)) == (4, 8)
    for found, expected in zip(on_gpu, on_cpu, strict=True):
        assert found.price == pytest.approx(expected.price, rel=1e-12)
        assert found.details.residual_variance == pytest.approx(expected.details.residual_variance, rel=1e-6)
    assert gp.price_book(book[1:2], backend=backend)[0].price == on_gpu[1].price


@pytest.mark.parametrize("dtype", ["float64", "float32"])
def test_running_out_of_memory_shrinks_the_launch_and_changes_no_bit(gpu, monkeypatch, dtype):
    monkeypatch.setattr(runner, "_THREADS_PER_CARD", 2048)  # So that each thread takes four paths.
    backend, method = gp.get_backend("cupy"), gp.MonteCarlo(paths=19_000, dtype=dtype)
    roomy = gp.price(CALL, MARKET, method, backend=backend)
    assert gpu.grids[-1] == 38
    gpu.largest_allocation = 1400
    cramped = gp.price(CALL, MARKET, method, backend=backend)
    assert gpu.counts["refusals"]
    assert (cramped.price, cramped.stderr) == (roomy.price, roomy.stderr)


@pytest.mark.parametrize("scale", [1e-12, 1e12])
def test_float32_sums_keep_the_fourth_moment_in_range(gpu, scale):
    trade = CALL.replace(strike=100 * scale), MARKET.replace(spot=100 * scale)
    result = gp.price(*trade, gp.MonteCarlo(paths=4000, dtype="float32"), backend="cupy")
    assert result.warnings == []
    assert result.stderr == pytest.approx(scale * gp.price(CALL, MARKET, gp.MonteCarlo(paths=4000)).stderr, rel=1e-4)


def test_training_replays_paths_when_memory_is_short(gpu):
    put, method = BERMUDAN.replace(exercise_times=12), gp.MonteCarlo(paths=500, training_paths=1000)
    roomy = gp.price(put, MARKET, method, backend="cupy")
    gpu.largest_allocation = 10 * 1024 * 8
    assert gp.price(put, MARKET, method, backend="cupy").price == roomy.price
    assert gpu.counts["refusals"]


def test_a_fit_leaves_nothing_on_the_device(gpu):
    backend = counting_backend()
    gc.collect()
    gc.disable()  # CuPy's pool collects garbage only once it has run out of memory.
    try:
        before = gpu.used_bytes
        gp.price_book([FIFTY_DATES], backend=backend)
        assert gpu.used_bytes == before
    finally:
        gc.enable()


def test_launches_are_sized_from_work_free_memory_and_the_card(gpu, monkeypatch):
    def blocks_of_first_launch():
        gpu.grids.clear()
        gp.price_book([ASIAN | {"fixings": 200, "paths": 2**19}], backend=counting_backend())
        return gpu.grids[1]  # After the pilot's.

    assert blocks_of_first_launch() == 2**18 // 64
    gpu.free_bytes = 8 * 80 * 600
    assert blocks_of_first_launch() == 512
    monkeypatch.setattr(runner, "_FIRST_GPU_LAUNCH", 1)
    gpu.free_bytes = 2**34
    assert blocks_of_first_launch() == 1024  # Eight for each of 108 multiprocessors, rounded up.


def test_eager_arrays_have_the_same_shapes_whatever_the_clock_says(gpu, monkeypatch):
    backend, run = counting_backend(fuse=False), runner.run_eagerly
    monkeypatch.setattr(runner, "_FIRST_GPU_LAUNCH", 1)  # Or one span sized from the work would hold the whole run.

    def spans(seconds):
        seen = []
        monkeypatch.setattr(runner.time, "perf_counter", partial(next, itertools.count(0, seconds)))
        monkeypatch.setattr(runner, "run_eagerly", lambda *given: seen.append(given[4:6]) or run(*given))
        gp.price_book([PUT | {"paths": 2**22}], backend=backend)
        return seen

    assert spans(1e-4) == spans(10.0)
    assert len(spans(1e-4)) > 3


def test_one_factor_quantization_works_in_blocks(gpu):
    gpu.largest_allocation = 2**26
    method = gp.Quantization(points=4000)
    assert gp.price(BERMUDAN.replace(exercise_times=2), MARKET, method, backend=counting_backend()).backend == "cupy"


def test_a_users_product_gets_cupys_rules_explained(gpu):
    class Mix(gp.Product):
        wrapped: bool

        def payoff(self, xp, state, spots):
            return xp.where(self.wrapped, (xp.asarray if self.wrapped else np.array)([0.5]) @ spots, 0.0)

    eager = counting_backend(fuse=False)
    [right] = gp.price_book(
        [{"product": Mix, "maturity": 1, "wrapped": True, "paths": 500} | dict(MARKET)], backend=eager
    )
    assert "Mix" not in (right.error or "")
    with pytest.raises(gp.InputError, match="asarray"):
        gp.price(Mix(maturity=1, wrapped=False), MARKET, FEW, backend=eager)


def test_a_cuda_error_inside_a_users_product_stops_the_book(gpu):
    import cupy

    class Unlucky(gp.Product):
        def payoff(self, xp, state, spots):
            if isinstance(spots, cupy.ndarray):
                raise cupy.cuda.runtime.CUDARuntimeError(700)
            return spots[0, :]

    with pytest.raises(gp.BackendError, match=r"the GPU failed .*IllegalAddress"):
        gp.price_book([{"product": Unlucky, "maturity": 1} | dict(MARKET)], backend=counting_backend(fuse=False))


def test_simulate_leaves_the_paths_on_the_device(gpu, monkeypatch):
    import cupy

    compute_with_numpy(monkeypatch, "reshape", "max", "isfinite")
    spots = gp.simulate(MARKET, [0.5, 1.0], 2048, backend="cupy")
    assert isinstance(spots, cupy.ndarray)
    np.testing.assert_allclose(spots.get(), gp.simulate(MARKET, [0.5, 1.0], 2048, backend="numpy"), rtol=1e-12)


@pytest.mark.parametrize(
    ("fault", "message"),
    [
        (RuntimeError("no CUDA headers"), "no CUDA headers.*pip install"),
        (PermissionError(13, "Permission denied"), "Permission denied.*CUPY_CACHE_DIR"),
        (None, "wrong values.*pip install"),
    ],
)
def test_auto_says_when_it_passes_over_a_gpu(gpu, monkeypatch, fault, message):
    from cupy.cuda import compiler

    if fault:
        monkeypatch.setattr(compiler, "_compile_module_with_cache", raising(fault))
    gpu.executes = False
    result = gp.price(CALL, MARKET, FEW, backend="auto")
    assert result.backend == "numpy"
    assert result.warnings == [f"ran on the CPU, because {gp.get_backend('auto').reason}"]
    with pytest.raises(gp.BackendError, match=message):
        gp.price(CALL, MARKET, backend="cupy")


def test_work_that_needs_a_missing_library_moves_to_the_cpu_only_under_auto(gpu, monkeypatch):
    class Unfusable(gp.Product):
        def payoff(self, xp, state, spots):
            return xp.asinh(spots[0, :])

    lose_cublas(monkeypatch)
    result = gp.price(Unfusable(maturity=1), MARKET, FEW, backend="auto")
    assert (result.backend, result.price) == ("numpy", gp.price(Unfusable(maturity=1), MARKET, FEW).price)
    assert "libcublas" in result.warnings[-1]
    with pytest.raises(gp.BackendError, match=r"libcublas.*pip install"):
        gp.price(Unfusable(maturity=1), MARKET, FEW, backend="cupy")


def test_devices(gpu):
    assert gp.get_backend("auto").name == "cupy"
    assert gp.get_backend("cupy", device=1).device.id == 1
    with pytest.raises(gp.BackendError, match="no device 2"):
        gp.get_backend("cupy", device=2)


def test_a_kernel_that_does_not_compile_runs_eagerly_and_says_so(gpu, monkeypatch):
    import cupy

    monkeypatch.setattr(cupy, "RawKernel", raising(RuntimeError("ptxas failed")))
    fallen = runner.KernelRunner(counting_backend(), runner.JobBatch.of([(0.25, np.uint64(7))], "float64"))
    fallen.run(probe._trial_kernel, 100, 1)
    assert fallen.provenance == ("cupy", False, "RuntimeError: ptxas failed")
    assert gpu.counts["foreign"]


def test_a_fault_on_the_device_stops_the_book_and_keeps_what_was_priced(gpu, monkeypatch):
    import cupy

    backend = gp.get_backend("cupy")
    monkeypatch.setattr(cupy, "empty", raising(cupy.cuda.runtime.CUDARuntimeError(702)))
    with pytest.raises(gp.BackendError, match="LaunchTimeout") as caught:
        gp.price_book([PUT | {"method": "mc"}, PUT], backend=backend)
    assert [result.price is None for result in caught.value.results] == [True, False]


def test_doctor_lists_the_devices_and_tries_cupys_own_operations(gpu, monkeypatch):
    from gpupricer.cli.diagnostics import print_diagnosis

    lose_cublas(monkeypatch)
    with contextlib.redirect_stdout(io.StringIO()) as out:
        print_diagnosis()
    assert "Simulated, sm_80, 16.0 GiB, display watchdog on, float64 2x slower than float32" in out.getvalue()
    assert "GPU 0 passed" in out.getvalue()
    assert "libcublas" in out.getvalue()
