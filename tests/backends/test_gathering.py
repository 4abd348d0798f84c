"""Trades that share the launches of their derivatives and their finer grids, as they do on a GPU."""

import threading
import time

import pytest

import gpupricer as gp
from gpupricer.backends import LocalExecutor
from gpupricer.backends.gathering import gathered
from gpupricer.montecarlo.exercise import training
from tests.backends.gpu.budgets import FIFTY_DATES, desk


def test_gathering_changes_no_bit_and_saves_calls(monkeypatch):
    book = [trade | {"strike": 35 + number} for number, trade in enumerate(desk(3))]
    book += [FIFTY_DATES | {"exercise_times": 3, "paths": 4096, "strike": strike} for strike in (38, 39, 40)]
    # Two of the three refits fit in one set.
    monkeypatch.setattr(training, "_TRAINED_TOGETHER", 2 * 8192)
    calls, sum_paths = [], LocalExecutor.sum_paths
    monkeypatch.setattr(LocalExecutor, "sum_paths", lambda *given: calls.append(None) or sum_paths(*given))

    def figures():
        calls.clear()
        return [(each.price, each.bias, each.greeks, each.greeks_stderr) for each in gp.price_book(book, greeks=True)]

    apart, count = figures(), len(calls)
    monkeypatch.setattr(LocalExecutor, "has_gpus", True)
    assert figures() == apart
    assert apart[0][0] > 0
    assert len(calls) < count


def test_a_failed_task_stops_the_others():
    def work(number, executor):
        [doubled] = executor.map(lambda backend, item: 2 * item, [number])
        return 1 / (doubled - 2)

    before = threading.active_count()
    assert gathered(LocalExecutor("numpy"), work, [2, 3]) == [1 / 2, 1 / 4]
    with pytest.raises(ZeroDivisionError):
        gathered(LocalExecutor("numpy"), work, [0, 1, 2, 3])
    deadline = time.monotonic() + 30
    while threading.active_count() > before:
        assert time.monotonic() < deadline
        time.sleep(0.01)
