"""Longstaff-Schwartz by its whole error: the standard error and the rule's loss, added in quadrature.

Losses are measured on long runs of ours. Numba's is that of its regression, fitted and priced on our paths.
"""

import math
import statistics
from collections.abc import Iterator
from functools import partial

import gpupricer as gp
from bench.peers import Estimate, numba_loops, ours
from bench.timing import interleaved, print_table, ratio
from bench.workloads import WORKLOADS, Workload

_SEEDS, _LONG_RUN = 4, 2**22


def _best_price(w: Workload, trade: dict[str, object], backend: gp.Backend) -> float:
    """The PDE's for one asset. For several it is the dual bound, which overstates every loss a little."""
    settings = {"paths": 4 * _LONG_RUN, "upper_bound": True, "outer_paths": 2048} if w.assets > 1 else {"method": "pde"}
    [result] = gp.price_book([trade | settings], backend=backend)
    return result.upper_bound or result.price


def _loss(best: float, trade: dict[str, object], backend: gp.Backend) -> float:
    book = [trade | {"paths": _LONG_RUN, "seed": seed} for seed in range(1, _SEEDS + 1)]
    return best - statistics.mean(result.price for result in gp.price_book(book, backend=backend))


def _rows(w: Workload, backend: gp.Backend, rounds: int) -> Iterator[list[str]]:
    set_by_race = ("paths", "training_paths", "antithetic", "control_variate", "dtype")
    trade = {name: value for name, value in ours.trade(w, w.paths, w.strike).items() if name not in set_by_race}
    best, trade = _best_price(w, trade, backend), trade | {"method": "mc"}
    our_loss = _loss(best, trade, backend)
    their_loss = _loss(best, trade | {"training_paths": w.paths, **ours.peers_rule(w)}, backend)

    def price(**settings: float) -> Estimate:
        [result] = gp.price_book([trade | settings], backend=backend)
        return result.price, result.stderr

    numba = partial(numba_loops.price, w, w.paths)
    calls = {
        "Numba": numba,
        "ours, with its whole error as target_error": partial(price, target_error=math.hypot(their_loss, numba()[1])),
        "ours, by default": price,
    }
    timings = interleaved(calls, rounds)
    for name, timing in timings.items():
        stderr, loss = timing.value[1], their_loss if name == "Numba" else our_loss
        errors = (f"{error:.5f}" for error in (stderr, loss, math.hypot(stderr, loss)))
        yield [w.name, name, f"{timing.median:.3f}", *errors, f"{ratio(timings['Numba'], timing):.1f}x"]


def early_exercise(backend: gp.Backend, rounds: int) -> None:
    rows = [row for w in WORKLOADS if w.is_early for row in _rows(w, backend, rounds)]
    headings = ["workload", "pricer", "seconds", "stderr", "loss", "whole error", "Numba's time over this"]
    print_table("Early exercise: the whole error", headings, rows)
