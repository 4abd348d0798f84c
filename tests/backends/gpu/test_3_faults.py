"""Layer 3: what goes wrong in the first hour on a GPU, injected through the simulated driver."""

import contextlib
import io
import itertools
import re
import warnings
from functools import partial

import pytest

import gpupricer as gp
from gpupricer.backends import lanes, runner
from gpupricer.cli import diagnostics, trial
from gpupricer.methods.figures import Wanted
from gpupricer.parity.trades import wide_set
from gpupricer.pricing import RunOptions, price_all
from tests.backends.gpu.budgets import AMERICAN, ASIAN, PUT
from tests.backends.gpu.kernels import CASES
from tests.backends.gpu.simulator import counting_backend, driver_error

OUT_OF_MEMORY, ILLEGAL_ADDRESS = 2, 700
SAMPLED = PUT | {"paths": 500}
HESTON = {"model": "heston", "vol": None, "v0": 0.04, "kappa": 1, "theta": 0.04, "xi": 0.5, "rho": -0.5}


def americans(count, **terms):
    return [AMERICAN | {"strike": 30 + 10 * number / count} | terms for number in range(count)]


def prices(results):
    return [result.price for result in results]


def printed(command, *arguments):
    with contextlib.redirect_stdout(io.StringIO()) as out:
        try:
            return command(*arguments), out.getvalue()
        except gp.BackendError as error:
            return str(error), out.getvalue()


@pytest.mark.parametrize(
    ("count", "terms", "ran_on"),
    [
        (1000, {}, "numpy"),
        pytest.param(2000, {"cash_dividends": "0.5:1"}, "cupy+numpy", marks=pytest.mark.slow),
        pytest.param(512, HESTON, "numpy", marks=pytest.mark.slow),
    ],
)
def test_no_default_grid_launch_is_too_narrow_to_pay(gpu, count, terms, ran_on):
    backend = counting_backend()
    gpu.multiprocessors = 80
    results = gp.price_book(americans(count, **terms), backend=backend, greeks=True)
    assert {result.backend for result in results} == {ran_on}
    assert all(blocks * 32 >= 64 * gpu.multiprocessors for blocks in gpu.grids)
    assert bool(gpu.grids) == (ran_on != "numpy")


@pytest.mark.slow
def test_a_lane_that_could_trip_a_watchdog_stays_on_the_cpu(gpu):
    backend, gpu.multiprocessors = counting_backend(), 1
    gp.price_book(americans(1024, method="pde", points=400, steps=800), backend=backend)
    assert len(gpu.grids) == 2  # The two coarser grids of the three.


@pytest.mark.parametrize(("seconds", "blocks"), [(1e-3, [32, 32, 64, 128]), (0.2, [32] * 8), (2.0, [32])])
def test_grid_launches_follow_the_clock(gpu, monkeypatch, seconds, blocks):
    backend, gpu.multiprocessors = counting_backend(), 16
    monkeypatch.setattr(lanes.time, "perf_counter", partial(next, itertools.count(0, seconds)))
    gp.price_book(americans(8192), backend=backend)
    assert gpu.grids[: 2 * len(blocks)] == blocks * 2


@pytest.mark.slow
def test_grids_that_do_not_fit_are_shared_with_the_cpu(gpu):
    gpu.multiprocessors = 2
    backend, book = gp.get_backend("cupy"), americans(1100)
    shared = gp.price_book(book, backend=backend)
    gpu.largest_allocation = 2**14
    cramped = gp.price_book(book, backend=backend)
    assert (shared[0].backend, cramped[0].backend) == ("cupy+numpy", "numpy")
    assert gpu.counts["refusals"]
    assert prices(shared) == pytest.approx(prices(cramped), rel=1e-9)


def test_a_grids_kernel_that_does_not_load_is_explained_and_not_remembered(gpu, monkeypatch):
    from cupy.cuda import compiler

    def refuse(*arguments, **options):
        raise driver_error(218)

    gpu.multiprocessors = 2
    auto, book = gp.get_backend("auto"), americans(1024)
    gpu.executes = False
    with monkeypatch.context() as patch:
        patch.setattr(compiler, "_compile_module_with_cache", refuse)
        moved = gp.price_book(book, backend=auto)
        with pytest.raises(gp.BackendError, match=r"grid's kernel could not be compiled .*status 218"):
            gp.price_book(book, backend="cupy")
    assert prices(moved) == prices(gp.price_book(book, backend="numpy"))
    assert "ran on the CPU, because the grid's kernel" in moved[0].warnings[0]
    gpu.grids.clear()
    gp.price_book(book, backend=auto)
    assert gpu.grids


def test_a_tape_is_budgeted_by_the_cards_memory(gpu):
    def frame_bytes():
        gpu.sources.clear()
        barrier = SAMPLED | {"product": "barrier", "barrier": 30, "barrier_type": "down_out", "monitoring": 500}
        gp.price_book([barrier], backend=counting_backend(), greeks=True)
        sources = (text for text in gpu.sources if text and "accumulators" in text)
        return max(8 * sum(map(int, re.findall(r"^ +double \w+\[(\d+)\];", text, re.M))) for text in sources)

    resident = 108 * 1024
    assert frame_bytes() * resident > 2**29
    gpu.free_bytes = 2**29
    assert frame_bytes() * resident <= gpu.free_bytes / 4


def test_a_launch_with_no_room_frees_the_pool_and_tries_again(gpu, monkeypatch):
    import cupy

    class Pool(cupy.cuda.MemoryPool):
        def free_all_blocks(self):
            gpu.counts.update(freed=1)

    [roomy] = gp.price_book([SAMPLED], backend="cupy")
    monkeypatch.setattr(cupy, "get_default_memory_pool", Pool)
    gpu.statuses = [OUT_OF_MEMORY]
    [retried] = gp.price_book([SAMPLED], backend="cupy")
    assert (retried.price, retried.backend, gpu.counts["freed"]) == (roomy.price, "cupy", 1)


def test_with_no_room_at_all_a_trade_moves_to_the_cpu_or_fails_alone(gpu):
    auto, book = gp.get_backend("auto"), [SAMPLED, ASIAN | {"fixings": 2, "paths": 500}]
    gpu.statuses = [OUT_OF_MEMORY] * 2
    moved, stayed = gp.price_book(book, backend=auto)
    assert (moved.backend, stayed.backend, moved.price) == ("numpy", "cupy", gp.price_book(book)[0].price)
    assert "too little free memory" in moved.warnings[-1]
    gpu.statuses = [OUT_OF_MEMORY] * 2
    failed, priced = gp.price_book(book, backend="cupy")
    assert ("too little free memory" in failed.error, priced.price) == (True, stayed.price)
    gpu.largest_allocation = 0
    assert "the GPU ran out of memory" in gp.price_book(book, backend=auto)[0].warnings[-1]


@pytest.mark.parametrize(("slowdown", "dtype", "told"), [(64, "float64", 1), (2, "float64", 0), (64, "float32", 0)])
def test_a_long_run_on_a_consumer_card_says_once_what_float32_would_do(gpu, monkeypatch, slowdown, dtype, told):
    gpu.float64_slowdown = slowdown
    monkeypatch.setattr(runner.time, "perf_counter", partial(next, itertools.count(0, 3.0)))
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        for _ in range(8):
            gp.price_book([SAMPLED], backend=counting_backend(), dtype=dtype)
    assert ["64 times slower in float64" in str(each.message) for each in said] == [True] * told


def test_parity_keeps_its_rows_and_names_the_trade_after_a_fault(gpu, monkeypatch):
    monkeypatch.setattr(diagnostics, "parity_set", lambda: [CASES["vanilla"], CASES["barrier"]])
    monkeypatch.setattr(diagnostics, "backends_at_hand", lambda *_: ([gp.get_backend("cupy")], None))
    gp.get_backend("cupy")
    gpu.statuses = [0] * 4 + [ILLEGAL_ADDRESS]
    fault, out = printed(diagnostics.print_parity, None, "cupy", None, None, Wanted())
    assert len(re.findall(r"vanilla +cupy fused.* ok", out)) == 2
    assert fault.startswith("at the trade 'barrier', the GPU failed")


def test_paritys_wide_runs_put_several_paths_on_a_thread_and_thousands_of_blocks_in_a_launch(gpu, monkeypatch):
    passes, launch = [], runner.Launch
    monkeypatch.setattr(runner, "Launch", lambda *given: passes.append(launch(*given).passes) or launch(*given))
    for case in wide_set():
        passes.clear()
        gpu.grids.clear()
        price_all([case.trade], RunOptions(counting_backend(), case.wanted))
        assert (max(passes) > 1, max(gpu.grids) > 2000) == (True, True), case.trade.id


@pytest.mark.slow
def test_trial_runs_every_job_on_the_gpu(gpu, monkeypatch):
    for name, (work, _) in trial.JOBS.items():
        monkeypatch.setitem(
            trial.JOBS, name, (partial(work, **{"training_paths": 1024} if "Berm" in name else {}), 256)
        )
    status, out = printed(diagnostics.print_trial, "cupy")
    assert status == 0, out
    report = out.partition("```text")[2]
    assert len(re.findall(r"\dx +agrees, and repeats", report)) == 2 * len(trial.JOBS) == 10
    assert "Simulated, sm_80" in report


def test_trial_reports_a_gpu_that_disagrees_or_fails(gpu, monkeypatch):
    name, (work, _) = next(iter(trial.JOBS.items()))
    monkeypatch.setattr(diagnostics, "JOBS", [name])
    monkeypatch.setitem(trial.JOBS, name, (work, 256))
    monkeypatch.setattr(diagnostics, "print_diagnosis", list)
    gp.get_backend("cupy")
    gpu.statuses = [ILLEGAL_ADDRESS]
    status, out = printed(diagnostics.print_trial, "cupy")
    assert (status, out.count("FAILED: the GPU failed")) == (1, 2)
    monkeypatch.setitem(trial.JOBS, name, (lambda backend, **rest: work(backend, seed=len(backend.name), **rest), 256))
    status, out = printed(diagnostics.print_trial, "cupy")
    assert (status, "FAILED: on cupy" in out) == (1, True)
