"""Trades that are priced together: their jobs, and the launches that they share."""

from dataclasses import dataclass

import numpy as np
import pytest

import gpupricer as gp
from gpupricer.backends import LocalExecutor
from gpupricer.fusion import JobBatch, Stored, Table, batches_of, equals_among
from gpupricer.montecarlo import runs
from gpupricer.montecarlo.exercise import training
from gpupricer.montecarlo.job import joined
from gpupricer.montecarlo.plan import plans_for
from gpupricer.pricing import to_trade
from tests.backends.gpu.budgets import ASIAN, FIFTY_DATES, desk


@dataclass(frozen=True)
class Part:
    name: str
    amount: float
    rows: Table
    whole: Stored


def random_job(rng, common):
    part = Part(
        "ab"[rng.integers(2)], rng.random(), Table(rng.random((3, 2))), Stored.of(rng.random(rng.integers(1, 3)))
    )
    return common if rng.random() < 0.5 else part, np.uint64(rng.integers(9)), {"steps": Table(rng.integers(9, size=3))}


def test_packing_by_column_gives_each_job_what_it_has_alone():
    rng = np.random.default_rng(0)
    common = Part("a", 0.5, Table(np.ones((3, 2))), Stored.of(np.ones(2)))
    jobs = [random_job(rng, common) for _ in range(40)]
    batches = batches_of(jobs)
    assert sorted(at for positions, _ in batches for at in positions) == list(range(40))
    assert len(batches) == len({JobBatch.of([job]).layout for job in jobs}) == 4
    for positions, batch in batches:
        for at, reals, integers in zip(positions, batch.reals, batch.integers, strict=True):
            alone = JobBatch.of([jobs[at]])
            assert (batch.layout, [*reals], [*integers]) == (alone.layout, [*alone.reals[0]], [*alone.integers[0]])
    assert equals_among([(1.0, "a"), (2.0, "a"), (1.0, "b"), (1.0, "a")]) == [[0, 3], [1], [2]]


@pytest.mark.parametrize(
    ("field", "values", "mixings", "dynamics"),
    [("spot", ([1, 1], [1, 2]), 1, 1), ("vol", (0.2, 0.3), 1, 2), ("correlation", (0.1, 0.2), 2, 2)],
)
def test_a_job_works_out_once_what_its_markets_have_in_common(field, values, mixings, dynamics):
    market, option = (
        gp.BlackScholes(spot=[1, 1], vol=0.2, rate=0, correlation=0),
        gp.BestOf(type="call", strike=1, maturity=1),
    )
    plans = plans_for([to_trade(option, market.replace(**{field: value}), "mc") for value in values])
    job = joined([plan.job for plan in plans])
    assert (len(job.mixings), len(job.dynamics), len(job.payoffs)) == (mixings, dynamics, 2)


def test_a_batch_changes_no_bit_and_saves_calls(monkeypatch):
    book = [trade | {"strike": 35 + number} for number, trade in enumerate(desk(3))]
    book += [FIFTY_DATES | {"exercise_times": 3, "paths": 4096, "strike": strike} for strike in (38, 39, 40)]
    # Two of the three refits fit in one set.
    monkeypatch.setattr(training, "_TRAINED_TOGETHER", 2 * 8192)
    calls, sum_paths = [], LocalExecutor.sum_paths
    monkeypatch.setattr(LocalExecutor, "sum_paths", lambda *given: calls.append(None) or sum_paths(*given))

    def figures(*books):
        calls.clear()
        results = [result for each in books for result in gp.price_book(each, greeks=True)]
        return [(each.price, each.bias, each.greeks, each.greeks_stderr) for each in results], len(calls)

    (together, few), (apart, many) = figures(book), figures(*([trade] for trade in book))
    assert together == apart
    assert apart[0][0] > 0
    assert 2 * few < many


def test_a_trade_that_needs_bumps_leaves_the_rest_of_its_batch_pathwise():
    class Struck(gp.Product):
        strike: float

        def payoff(self, xp, state, spots):
            return xp.where(xp.maximum(spots[0] - self.strike, 0) <= 0, 0.0, spots[0])

    terms = {"product": Struck, "maturity": 1, "spot": 100, "vol": 0.2, "rate": 0, "paths": 4096}
    tied, clear = gp.price_book([terms | {"strike": 100.0}, terms | {"strike": 1.0}], greeks=True)
    assert any("came from bumps" in warning for warning in tied.warnings)
    assert not any("came from bumps" in warning for warning in clear.warnings)


def test_payoffs_and_scenarios_in_one_job_are_worth_what_they_are_apart(monkeypatch):
    book = [ASIAN | {"fixings": 3, "strike": 33 + n, "underlying": "A", "paths": 4096} for n in range(7)]
    sizes = []
    monkeypatch.setattr(runs, "joined", lambda jobs: sizes.append(len(jobs)) or joined(jobs))

    def figures():
        report = gp.risk(book, greeks=False, shocks={"spot": [-0.1, 0.1], "vol": [0, 0.05]})
        changes = [number for scenario in report.scenarios for number in (scenario.change, scenario.stderr)]
        return [report.stderr, *changes, *(trade.price for trade in report.trades)]

    together, count = figures(), len(sizes)
    monkeypatch.setattr(runs, "_MOST_PAYOFFS", 1)
    assert figures() == pytest.approx(together, rel=1e-9)
    assert sizes[0] == 7
    assert len(sizes) == count
