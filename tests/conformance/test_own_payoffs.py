"""The Greeks of users' payoffs, above all of those that test numbers which can be exactly equal."""

import inspect

import numpy as np
import pytest

import gpupricer as gp
from tests.conformance.checks import assert_agree, figures_of
from tests.conformance.random_payoffs import MARKET, bumped_figures, plain_price, product_of, source_of

PAIR = gp.BlackScholes(spot=[100, 104], vol=[0.25, 0.2], rate=0.03, correlation=0.4)


def rebate(xp, high, spots):
    put = xp.maximum(100 - spots[0], 0)
    return xp.where(put == 0, 3.0, put), xp.where(spots[0] >= 100, 3.0, 100 - spots[0])


def bonus(xp, high, spots):
    return 5.0 * (xp.minimum(spots[0], 110) != 110), 5.0 * (spots[0] < 110)


def number_as_condition(xp, high, spots):
    return xp.where(xp.maximum(spots[1] - 100, 0), 4.0, 1.0), xp.where(spots[1] > 100, 4.0, 1.0)


def laggard(xp, high, spots):
    return spots[1] * (spots[1] <= xp.min(spots, axis=0)), spots[1] * (spots[1] <= spots[0])


def new_high(xp, high, spots):
    return 10.0 * (spots[0] >= xp.maximum(high, spots[0])), 10.0 * (spots[0] >= high)


def reset_level(xp, high, spots):
    level, is_up = xp.where(spots[1] > 104, 110.0, 90.0), spots[1] > 104
    return 1.0 * (spots[0] > level), 1.0 * (is_up & (spots[0] > 110)) + 1.0 * (~is_up & (spots[0] > 90))


def with_payoff(pays, which):
    class Note(gp.Product):
        def dates(self):
            return 3

        def start(self, xp, spots):
            return 100.0

        def step(self, xp, high, spots, time):
            return xp.where(time < 0.9, xp.where(spots[0] > high, spots[0], high), high)

        def payoff(self, xp, high, spots):
            return pays(xp, high, spots)[which]

    return Note(maturity=1)


@pytest.mark.parametrize("dtype", ["float64", pytest.param("float32", marks=pytest.mark.slow)])
@pytest.mark.parametrize("pays", [rebate, bonus, number_as_condition, laggard, new_high, reset_level])
def test_a_payoff_that_ties_has_the_greeks_of_its_twin_that_does_not(pays, dtype):
    method = gp.MonteCarlo(paths=2**18, dtype=dtype)
    tied, twin = (gp.price(with_payoff(pays, which), PAIR, method, greeks=True) for which in (0, 1))
    assert tied.price == pytest.approx(twin.price, rel=1e-5)
    assert_agree(figures_of(tied), figures_of(twin), share=0.0)
    lines, first = inspect.getsourcelines(pays)
    assert f"{pays.__name__} on line {first + len(lines) - 1} tests a number that can tie or jump" in tied.warnings[0]
    assert not twin.warnings


class Drawdown(gp.Product):
    def dates(self):
        return 3

    def start(self, xp, spots):
        return 0.0

    def step(self, xp, high, spots, time):
        return xp.maximum(high, spots[0])

    def payoff(self, xp, high, spots):
        return 1.0 * ((high - spots[0]) / high > 0)


@pytest.mark.parametrize("dtype", ["float64", "float32"])
def test_the_difference_of_equal_numbers_is_0_in_a_kernel_too(dtype):
    method, eager = gp.MonteCarlo(paths=4096, dtype=dtype), gp.get_backend("numpy", fuse=False)
    found, truth = (gp.price(Drawdown(maturity=1), PAIR, method, backend=each).price for each in ("numpy", eager))
    assert found == pytest.approx(truth, rel=1e-5)


@pytest.mark.parametrize(
    "seed", [pytest.param(seed, marks=pytest.mark.slow if seed > 3 else ()) for seed in range(120)]
)
def test_a_random_payoff_has_the_price_and_the_sensitivities_of_plain_numpy(seed):
    product, method = product_of(source_of(seed)), gp.MonteCarlo(paths=2**18, seed=seed)
    result = gp.price(product, gp.BlackScholes(**MARKET), method, sensitivities=True)
    truth = {
        ("sensitivities", name, (asset,) * np.ndim(MARKET[name])): figure
        for (name, asset), figure in bumped_figures(product, 2**17).items()
    }
    assert_agree(figures_of(result), truth, share=0.0)
    assert_agree({("price",): (result.price, result.stderr)}, {("price",): plain_price(product, 2**17)}, share=0.0)
