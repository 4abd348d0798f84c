import math

import numpy as np
import pytest

import gpupricer as gp
from examples.autocallable import MARKET as THREE_ASSETS
from examples.autocallable import NOTE
from examples.lookback import Lookback
from gpupricer.fusion import jit
from tests.truth import SIGMAS, assert_within_error, black_scholes, call_greeks

MARKET = gp.BlackScholes(spot=100, vol=0.3, rate=0.05)
FEW = gp.MonteCarlo(paths=2**14)
LEVEL = 100.0


class Call(gp.Product):
    strike: float = 100.0

    def payoff(self, xp, state, spots):
        return xp.maximum(spots[0, :] - self.strike, 0.0)


def test_the_autocallable_against_a_plain_loop():
    rng, paths = np.random.default_rng(0), 200_000
    factor, vols = np.linalg.cholesky(0.6 + 0.4 * np.eye(3)), np.array(THREE_ASSETS.vol)
    levels, paid, alive = np.ones((paths, 3)), np.zeros(paths), np.ones(paths, bool)
    for time in np.arange(1, 13) / 4:
        levels *= np.exp((0.01 - vols**2 / 2) / 4 + vols / 2 * (rng.standard_normal((paths, 3)) @ factor.T))
        called = alive & (levels.min(axis=1) >= 1)
        paid[called], alive[called] = math.exp(-0.03 * time) * (1 + 0.08 * time), False
    worst = levels[alive].min(axis=1)
    paid[alive] = math.exp(-0.09) * np.where(worst < 0.6, worst, 1)
    result = gp.price(NOTE, THREE_ASSETS, gp.MonteCarlo(sampler="sobol"))
    assert result.fused
    assert abs(result.price - paid.mean()) < SIGMAS * math.hypot(result.stderr, paid.std() / math.sqrt(paths))


def test_the_lookback_against_spitzers_identity():
    # E exp(lowest log return) follows from n a(n) = sum over k of E exp(min(X(k), 0)) a(n - k).
    capped = [1 - math.exp(0.05 * k / 12) * black_scholes("put", 1, 1, k / 12, 0.3, 0.05) for k in range(1, 13)]
    lowest = [1.0]
    for n in range(1, 13):
        lowest.append(np.dot(capped[:n], lowest[::-1]) / n)
    truth = 100 * (1 - math.exp(-0.05) * lowest[-1])
    result = gp.price(
        Lookback(maturity=1, observations=12), MARKET, gp.MonteCarlo(paths=2**18, sampler="sobol"), greeks=True
    )
    assert_within_error(result, truth)
    assert result.greeks["delta"] == pytest.approx(result.price / 100)


def test_greeks_come_free():
    result = gp.price(Call(maturity=1), MARKET, greeks=True)
    for name, truth in call_greeks(100, 100, 1, 0.3, 0.05, 0).items():
        assert abs(result.greeks[name] - truth) < SIGMAS * result.greeks_stderr[name] + 5e-4 * abs(truth)


def test_early_exercise_with_coupons():
    class Put(gp.Product):
        def dates(self):
            return 4

        def cash_flow(self, xp, state, spots, time):
            return xp.where(time < 0.3, 2.0, 0.0)

        def payoff(self, xp, state, spots):
            return xp.maximum(110 - spots[0, :], 0.0)

        def exercise_value(self, xp, state, spots, time):
            return 110 - spots[0, :]

    bermudan = gp.price(gp.Vanilla(type="put", strike=110, maturity=1, exercise="bermudan", exercise_times=4), MARKET)
    result = gp.price(Put(maturity=1), MARKET, gp.MonteCarlo(upper_bound=True, outer_paths=256))
    assert_within_error(result, bermudan.price + 2 * math.exp(-0.05 / 4), bias=0.01)
    assert 0 <= result.upper_bound - result.price < 0.05


def test_a_field_changes_the_price_and_compiles_nothing():
    gp.price(Call(maturity=1), MARKET, FEW)
    before = jit.compiled_count()
    assert_within_error(
        gp.price(Call(maturity=2, strike=120), MARKET, FEW), black_scholes("call", 100, 120, 2, 0.3, 0.05)
    )
    assert jit.compiled_count() == before


def test_a_changed_global_is_never_stale(monkeypatch):
    class Forward(gp.Product):
        def payoff(self, xp, state, spots):
            return spots[0, :] - LEVEL

    first = gp.price(Forward(maturity=1), MARKET, FEW)
    monkeypatch.setitem(globals(), "LEVEL", 90.0)
    assert gp.price(Forward(maturity=1), MARKET, FEW).price - first.price == pytest.approx(10 * math.exp(-0.05))


def test_plain_python_on_a_field_is_still_fused():
    class LogCall(Call):
        def payoff(self, xp, state, spots):
            return xp.maximum(spots[0, :] - math.exp(math.log(self.strike)), 0.0) if self.strike > 0 else 0.0

    for strike in (90, 110):
        result = gp.price(LogCall(maturity=1, strike=strike), MARKET, FEW)
        assert result.fused
        assert result.price == pytest.approx(gp.price(Call(maturity=1, strike=strike), MARKET, FEW).price)


def test_what_cannot_be_traced_runs_eagerly_and_says_so():
    class Odd(Call):
        def payoff(self, xp, state, spots):
            return xp.sinh(xp.asinh(super().payoff(xp, state, spots)))

    result = gp.price(Odd(maturity=1), MARKET, FEW)
    assert not result.fused
    assert "xp.sinh" in result.warnings[0]
    assert result.price == pytest.approx(gp.price(Call(maturity=1), MARKET, FEW).price)


@pytest.mark.parametrize("fuse", [True, False])
@pytest.mark.parametrize(
    ("methods", "message"),
    [
        ({"payoff": lambda self, xp, state, spots: 1.0 if spots[0] > 100 else 0.0}, r"xp\.where"),
        ({"payoff": lambda self, xp, state, spots: max(spots[0], 0)}, r"xp\.where"),
        ({"payoff": lambda self, xp, state, spots: xp.maximum(xp.log(spots[0] - 100), 0)}, "not a finite number"),
        ({"payoff": lambda self, xp, state, spots: xp.stack([spots[0], spots[0]])}, "one amount for each path"),
        ({"payoff": lambda self, xp, state, spots: spots[0] - xp.mean(spots)}, "across paths"),
        ({"payoff": lambda self, xp, state, spots: None}, "one amount for each path"),
        ({"payoff": lambda self, xp, state, spots: spots[1]}, r"line \d+ \(IndexError"),
        ({"step": lambda self, xp, state, spots, time: spots[0]}, "turns the state"),
        ({"dates": lambda self: [0.5, 2.0]}, "after maturity"),
    ],
)
def test_mistakes_are_named(methods, message, fuse):
    product = type("Mistaken", (Call,), methods | {"__module__": __name__})(maturity=1)
    with pytest.raises(gp.InputError, match=message):
        gp.price(product, MARKET, FEW, backend=gp.get_backend("numpy", fuse=fuse))
