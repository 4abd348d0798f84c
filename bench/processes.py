"""Ratios that involve files, fresh processes or a cluster."""

import csv
import gc
import os
import random
import subprocess
import sys
import tempfile
import time
from contextlib import suppress
from functools import partial
from importlib.util import find_spec
from pathlib import Path
from unittest.mock import patch

import gpupricer as gp
from bench.measures import ASIAN_TRADE, HEADINGS, ratio_row, side_by_side
from bench.peers import ours
from bench.timing import Timing, on_cores, print_table
from bench.workloads import WORKLOADS
from gpupricer import cli
from gpupricer.backends import cluster
from gpupricer.backends.selector import Request
from gpupricer.fusion import jit

_ASIAN_FLAGS = "--product asian --type call --strike 100 --maturity 1 --fixings 60 --spot 100 --vol 0.2 --rate 0.1"
_PUT_FLAGS = "--type put --strike 40 --maturity 1 --spot 36 --vol 0.2 --rate 0.06 --exercise bermudan"
_CALL_FLAGS = "--type call --strike 100 --maturity 1 --spot 100 --vol 0.2 --rate 0.05"


def _write_vanillas(path: Path, count: int) -> list[list]:
    """Every number differs from row to row, so that nothing can be remembered from one to the next."""
    draw = random.Random(1).uniform
    rows = [
        ["call" if number % 2 else "put", round(draw(80, 120), 4), round(draw(30, 720)) / 360, round(draw(80, 120), 4)]
        + [round(draw(low, high), 6) for low, high in ((0.1, 0.5), (0.0, 0.06), (0.0, 0.03))]
        for number in range(count)
    ]
    with path.open("w", newline="") as file:
        csv.writer(file).writerows([["type", "strike", "maturity", "spot", "vol", "rate", "dividend"], *rows])
    return rows


def _quantlib_loop(rows: list[list], reusing: bool) -> list[float]:
    """Prices from numbers already in memory. `reusing` keeps one engine and moves its quotes."""
    import QuantLib as ql

    from bench.peers.quantlib import DAYS, TODAY, date

    def market(numbers: list[float]) -> tuple[list, object]:
        quotes = list(map(ql.SimpleQuote, numbers))
        spot, vol, *rates = map(ql.QuoteHandle, quotes)
        rate, dividend = (ql.YieldTermStructureHandle(ql.FlatForward(TODAY, each, DAYS)) for each in rates)
        vols = ql.BlackVolTermStructureHandle(ql.BlackConstantVol(TODAY, ql.NullCalendar(), vol, DAYS))
        return quotes, ql.AnalyticEuropeanEngine(ql.BlackScholesMertonProcess(spot, dividend, rate, vols))

    prices, (quotes, engine) = [], market(rows[0][3:])
    for kind, strike, maturity, *numbers in rows:
        if reusing:
            for quote, number in zip(quotes, numbers, strict=True):
                quote.setValue(number)
        else:
            quotes, engine = market(numbers)
        payoff = ql.PlainVanillaPayoff(ql.Option.Call if kind == "call" else ql.Option.Put, strike)
        option = ql.VanillaOption(payoff, ql.EuropeanExercise(date(maturity)))
        option.setPricingEngine(engine)
        prices.append(option.NPV())
    return prices


def books(backend: gp.Backend, rounds: int) -> None:
    def file_to_file(book: Path) -> None:
        with suppress(SystemExit):
            cli.main(["price", str(book), "-o", str(book.with_suffix(".out.csv")), "--backend", backend.name])
        gc.unfreeze()  # The command expects its process to end.

    with tempfile.TemporaryDirectory() as folder:
        large, small = Path(folder, "large.csv"), Path(folder, "small.csv")
        trades, _ = _write_vanillas(large, 100_000), _write_vanillas(small, 10_000)
        run = partial(file_to_file, large)
        rows = [
            side_by_side("vanillas, file to file: 100,000 against 10,000", run, partial(file_to_file, small), rounds)
        ]
        if find_spec("QuantLib"):
            with large.with_suffix(".out.csv").open() as file:
                priced = zip(csv.DictReader(file), _quantlib_loop(trades, reusing=True), strict=True)
                assert all(abs(float(row["price"]) - theirs) < 1e-9 for row, theirs in priced)
            for name, reusing in (("builds each market", False), ("reuses its quotes", True)):
                loop = partial(_quantlib_loop, trades, reusing)
                rows.append(
                    side_by_side(
                        f"100,000 vanillas: a QuantLib loop that {name}, against file to file", loop, run, rounds
                    )
                )
        _write_vanillas(held := Path(folder, "held.csv"), 20_000)
        risk, prices = (partial(each, held, greeks=True, backend=backend) for each in (gp.risk, gp.price_book))
        rows.append(side_by_side("20,000 vanillas: net risk, against prices with Greeks", risk, prices, rounds))
    print_table("Books", HEADINGS, rows)
    if backend.name == "numpy":
        before = jit.compiled_count()
        # Settings that no other section uses, so that the kernel cannot be there already.
        book = [ours.trade(WORKLOADS[-1], 4096, strike) | {"type": "put"} for strike in WORKLOADS[-1].strikes]
        gp.price_book(book, backend=backend)
        print(f"\nKernels compiled for 1,000 like Asians: {jit.compiled_count() - before}")


def _command(backend: gp.Backend, flags: str) -> list[str]:
    return [sys.executable, "-m", "gpupricer", "price", *flags.split(), "--method", "mc", "--backend", backend.name]


def cold(backend: gp.Backend, rounds: int) -> None:
    def run(command: list[str], checkout: str = ".") -> None:
        subprocess.run(command, check=True, stdout=subprocess.DEVNULL, cwd=checkout)

    imports = partial(run, [sys.executable, "-c", "import numpy, llvmlite.binding"])
    rows = [
        side_by_side(
            f"{name} by Monte Carlo, against importing NumPy and llvmlite",
            partial(run, _command(backend, flags)),
            imports,
            rounds,
        )
        for name, flags in (("a call", _CALL_FLAGS), ("an Asian", _ASIAN_FLAGS))
    ]
    example = [sys.executable, "-m", "gpupricer", "price", "examples/book.csv", "--backend", backend.name]
    with tempfile.TemporaryDirectory() as folder, patch.dict(os.environ, GPUPRICER_KERNEL_CACHE=folder):

        def first_run() -> None:
            for path in Path(folder).iterdir():
                path.unlink()
            run(example)

        rows.append(
            side_by_side("the example book: a first run, against a second", first_run, partial(run, example), rounds)
        )
        if baseline := os.environ.get("BASELINE"):
            calls = partial(run, example), partial(run, example, baseline)
            rows.append(side_by_side("the example book with its kernels on disk, against the baseline", *calls, rounds))
    print_table("A cold start", HEADINGS, rows)


def dask(backend: gp.Backend, rounds: int) -> None:
    if not find_spec("distributed"):
        return
    run = partial(gp.price, *ASIAN_TRADE, backend="numpy")

    def seconds_on(workers: int) -> float:
        """Each run has a cluster to itself, since even an idle one takes time from two cores."""
        with cluster.connect("local", Request("numpy")) as client:
            client.retire_workers(list(client.nthreads())[workers:])
            run(gp.MonteCarlo(paths=2**22), client=client)
            return run(gp.MonteCarlo(paths=2**27), client=client).seconds

    with on_cores(2):
        one, two = (
            Timing(None, 0.0, list(times))
            for times in zip(*[map(seconds_on, (1, 2)) for _ in range(rounds)], strict=True)
        )
        # This process is both the client and the scheduler, so on tiny tasks its CPU time is what a task costs those.
        with (
            cluster.connect("local", Request("numpy")) as client,
            patch.multiple(cluster, TASK_SECONDS=0, _FIRST_TASK_DRAWS=1),
        ):
            started, tasks = time.process_time(), []
            run(gp.MonteCarlo(paths=2**20), client=client, progress=tasks.append)
            cost = (time.process_time() - started) / len(tasks)
    print_table("Dask", HEADINGS, [ratio_row("Asian on 2^27 paths: one worker against two", one, two)])
    print(f"\nCPU time of the client and scheduler for each task: {1e3 * cost:.1f} ms")


def memory(backend: gp.Backend, rounds: int) -> None:
    def peak(flags: str) -> str:
        # The child reads its own peak, because the one that `wait` reports starts from this process's.
        report = "import atexit, runpy; atexit.register(lambda: print(open('/proc/self/status').read()))"
        python, _, _, *arguments = _command(backend, flags)
        command = [python, "-c", f"{report}; runpy.run_module('gpupricer', run_name='__main__')", *arguments]
        printed = subprocess.run(command, check=True, capture_output=True, text=True).stdout
        return f"{int(printed.split('VmHWM:')[1].split()[0]) / 1024:.0f}"

    best_of = "--product best_of --type call --strike 1 --maturity 1 --spot 1|1|1 --vol 0.3 --rate 0 --correlation 0.3"
    runs = {
        "best-of, 1e7 paths": f"{best_of} --paths 1e7",
        "best-of, 1e9 paths": f"{best_of} --paths 1e9",
        "best-of, eager, 1e6 paths": f"{best_of} --paths 1e6 --no-fuse",
        "best-of, eager, 1e8 paths": f"{best_of} --paths 1e8 --no-fuse",
        "put, 1e6 training paths x 1,000 dates": f"{_PUT_FLAGS} --exercise-times 1000 --training-paths 1e6 --paths 1e4",
    }
    print_table("Peak memory of the process", ["run", "MiB"], [[name, peak(flags)] for name, flags in runs.items()])
