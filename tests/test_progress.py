"""What a user is told while waiting."""

import time

import pytest

import gpupricer as gp
from gpupricer import progress

MARKET = gp.BlackScholes(spot=100, vol=0.2, rate=0.05)
CALL = gp.Vanilla(type="call", strike=100, maturity=1)


def shares_told(product, method):
    shares = []
    gp.price(product, MARKET, method, progress=shares.append)
    assert shares == sorted(shares)
    assert shares[-1] == 1
    return shares


@pytest.mark.parametrize(("sampler", "target"), [("pseudo", 1e-3), ("sobol", 2e-5)])
def test_a_target_error_does_not_start_at_the_end(sampler, target):
    shares = shares_told(CALL, gp.MonteCarlo(target_error=target, sampler=sampler))
    assert shares[0] < 0.1
    assert shares.count(1) <= 2  # When the trade ends, and when the book does.


def test_the_upper_bound_has_a_share_of_its_own():
    put = CALL.replace(type="put", exercise="bermudan", exercise_times=3)
    shares = shares_told(put, gp.MonteCarlo(paths=2000, upper_bound=True, inner_paths=64))
    assert len({share for share in shares if 0.5 < share < 1}) == 3


def test_the_bar_appears_with_no_share_to_report_and_names_what_is_slow(monkeypatch, capsys):
    monkeypatch.setenv("FORCE_COLOR", "1")
    monkeypatch.setenv("TERM", "xterm")
    monkeypatch.setattr(progress, "_QUIET_SECONDS", 0)
    shown, deadline = "", time.monotonic() + 60
    with progress.reporting(True), progress.activity("compiling"):
        while "compiling" not in shown and time.monotonic() < deadline:
            time.sleep(0.01)
            shown += capsys.readouterr().err
    assert "compiling" in shown
