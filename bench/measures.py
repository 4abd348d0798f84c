"""Ratios measured within one process: scaling, and the cost of features."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from importlib.util import find_spec

import gpupricer as gp
from bench.peers import ours, textbook
from bench.timing import Timing, interleaved, on_cores, print_table, ratio
from bench.workloads import ASIAN, BEST_OF, Workload
from examples.autocallable import MARKET, NOTE

HEADINGS = ["measure", "seconds", "against seconds", "ratio"]
ASIAN_TRADE = gp.Asian(type="call", strike=100, maturity=1, fixings=60), gp.BlackScholes(spot=100, vol=0.2, rate=0.1)


def ratio_row(name: str, a: Timing, b: Timing, scale: float = 1) -> list[str]:
    """Sets the first time, multiplied by `scale`, against the second."""
    times = f"{scale * a.median:.3f} ± {a.spread:.0%}", f"{b.median:.3f} ± {b.spread:.0%}"
    return [name, *times, f"{scale * ratio(a, b):.2f}x"]


def side_by_side(
    name: str, first: Callable[[], object], second: Callable[[], object], rounds: int, scale: float = 1
) -> list[str]:
    return ratio_row(name, *interleaved({"first": first, "second": second}, rounds).values(), scale)


def scaling(backend: gp.Backend, rounds: int) -> None:
    def run(w: Workload, on: gp.Backend = backend) -> Callable[[], object]:
        return partial(ours.price, w, w.paths, on)

    ten = replace(BEST_OF, assets=10, paths=2**19)
    eager, small = gp.get_backend(backend.name, fuse=False), replace(ASIAN, paths=2**17)
    rows = [
        side_by_side("Asian: 10x the paths", run(replace(ASIAN, paths=10 * ASIAN.paths)), run(ASIAN), rounds),
        side_by_side("Asian: 10x the dates", run(replace(ASIAN, dates=600)), run(ASIAN), rounds),
        side_by_side("best-of: 30 assets against 3", run(replace(BEST_OF, assets=30)), run(BEST_OF), rounds),
        side_by_side("best-of: 100 assets against 10", run(replace(ten, assets=100)), run(ten), rounds),
        side_by_side(
            "Asian: eager against textbook NumPy",
            run(small, eager),
            partial(textbook.price, small, small.paths),
            rounds,
        ),
    ]
    with on_cores(2):
        one, two = (run(replace(ASIAN, paths=2**22), gp.get_backend("numpy", threads=threads)) for threads in (1, 2))
        rows.append(side_by_side("Asian: one CPU thread against two", one, two, rounds))
    print_table("Scaling", HEADINGS, rows)


def features(backend: gp.Backend, rounds: int) -> None:
    price, eager = partial(gp.price, backend=backend), gp.get_backend(backend.name, fuse=False)
    note = partial(price, NOTE, MARKET, gp.MonteCarlo())
    rows = [
        side_by_side("autocallable: eager against fused", partial(note, backend=eager), note, rounds),
    ]
    if find_spec("QuantLib"):
        rows += [_tree(backend, rounds), _time_to_error(backend, rounds)]
    print_table("Features", HEADINGS, rows)


def _tree(backend: gp.Backend, rounds: int) -> list[str]:
    import QuantLib as ql

    from bench.peers import quantlib

    def theirs() -> float:
        option = ql.VanillaOption(
            ql.PlainVanillaPayoff(ql.Option.Put, 100), ql.AmericanExercise(quantlib.TODAY, quantlib.date(0.5))
        )
        option.setPricingEngine(
            ql.BinomialVanillaEngine(quantlib.process(replace(ASIAN, vol=0.3, rate=0.04)), "crr", 10_000)
        )
        return option.NPV()

    put, market = (
        gp.Vanilla(type="put", strike=100, maturity=0.5, exercise="american"),
        gp.BlackScholes(spot=100, vol=0.3, rate=0.04),
    )
    tree = partial(gp.price, put, market, gp.Tree(steps=10_000), backend=backend)
    assert abs(theirs() - tree().price) < 1e-4
    return side_by_side("American put, 10,000 steps: QuantLib's tree against ours", theirs, tree, rounds)


def _time_to_error(backend: gp.Backend, rounds: int, target: float = 1e-4, pairs: int = 2**15) -> list[str]:
    """QuantLib gives no error for Sobol points, so its best with an error bar is antithetic pairs and a control."""
    import QuantLib as ql

    from bench.peers import quantlib

    def theirs() -> tuple[float, float]:
        option, best = quantlib.asian(ASIAN, ASIAN.strike), {"antitheticVariate": True, "controlVariate": True}
        option.setPricingEngine(
            ql.MCDiscreteArithmeticAPEngine(quantlib.process(ASIAN), "pr", requiredSamples=pairs, seed=1, **best)
        )
        return option.NPV(), option.errorEstimate()

    run = partial(gp.price, *ASIAN_TRADE, gp.MonteCarlo(sampler="sobol", target_error=target), backend=backend)
    (price, stderr), result = theirs(), run()
    assert result.stderr <= target
    assert abs(price - result.price) < 4.5 * stderr
    return side_by_side(
        "Asian to 1e-4: QuantLib (extrapolated) against ours", theirs, run, rounds, (stderr / target) ** 2
    )
