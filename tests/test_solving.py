import numpy as np
import pytest

import gpupricer as gp

MARKET = gp.BlackScholes(spot=96, vol=0.25, rate=0.04, dividend=0.015)
NOTE = gp.Note(maturity=2, initial=100, coupon_times=8, coupon=0.02, coupon_level=0.7, call_times=4, protection=0.6)
PUT = gp.Vanilla(type="put", strike=100, maturity=1)
BARRIER = gp.Barrier(type="call", strike=100, maturity=1, barrier=80, barrier_type="down_out")
FEW = gp.MonteCarlo(paths=2**14)


@pytest.mark.parametrize(
    ("product", "name", "values"),
    [
        (PUT, "strike", [55, 99, 400]),
        (PUT, "vol", [0.02, 1.5]),
        (PUT, "rate", [-0.03, 0.3]),
        (BARRIER, "barrier", [60, 95.9]),
        (BARRIER, "rebate", [0.0, 30]),
        (PUT.replace(exercise="american"), "spot", [85, 150]),
    ],
)
def test_a_price_leads_back_to_the_value_that_gave_it(product, name, values):
    for value in values:
        is_term = name in type(product).model_fields
        moved = (product.replace(**{name: value}), MARKET) if is_term else (product, MARKET.replace(**{name: value}))
        quote = gp.price(*moved).price
        result = gp.solve(product, MARKET, name, quote)
        assert (result.solved, result.price) == pytest.approx((value, quote), rel=1e-5, abs=1e-7)
        assert result.solved_stderr is None


@pytest.mark.parametrize(("name", "value"), [("coupon", 0.013), ("protection", 0.8), ("call_level", 1.2)])
def test_the_error_of_a_solution_is_its_spread_over_seeds(name, value):
    truth = gp.price(NOTE.replace(**{name: value}), MARKET, gp.MonteCarlo(paths=2**22, seed=99)).price
    results = [gp.solve(NOTE, MARKET, name, truth, FEW.replace(seed=seed)) for seed in range(40)]
    scores = [(result.solved - value) / result.solved_stderr for result in results]
    assert abs(np.mean(scores)) < 0.6
    assert 0.65 < np.std(scores) < 1.4
    assert all(abs(result.price - truth) < result.stderr for result in results)


def test_a_book_solves_each_row_for_its_own_field():
    market = {"spot": 96, "vol": 0.25, "rate": 0.04, "dividend": 0.015, "maturity": 2}
    note = {"product": "note", "initial": 100, "coupon_times": 8, "coupon_level": 0.7, "call_times": 4, "paths": 2**14}
    rows = [
        note | {"protection": 0.6, "solve_for": "Coupon", "quote": 1},
        {"type": "put", "solve_for": "strike", "quote": 5},
    ]
    coupon, strike = gp.price_book([market | row for row in rows])
    assert coupon.solved == pytest.approx(gp.solve(NOTE, MARKET, "coupon", 1, FEW).solved, rel=1e-3)
    assert gp.price(PUT.replace(maturity=2, strike=strike.solved), MARKET).price == pytest.approx(5)
    assert list(gp.to_frame(strike))[-2:] == ["solved", "solved_stderr"]


@pytest.mark.parametrize(
    ("product", "name", "quote", "message"),
    [
        (NOTE, "coupon", 0.5, "no coupon was found that gives quote = 0.5: coupon from .* gives 0.9"),
        (NOTE, "cupon", 1, "solve_for = 'cupon' is not a number of this trade: did you mean coupon"),
        (NOTE, "memory", 1, "is not a number of this trade"),
        (NOTE.replace(coupon=[0.02] * 8), "coupon", 1, "solve_for finds one number"),
        (NOTE, "coupon", "par", "quote = 'par' is not a number"),
        (PUT.replace(type="forward"), "vol", 1, "the price hardly depends on vol"),
        (gp.Digital(type="call", strike=90, maturity=0), "strike", 0.5, "no strike was found"),
    ],
)
def test_a_quote_with_no_solution_says_why(product, name, quote, message):
    with pytest.raises(gp.InputError, match=message):
        gp.solve(product, MARKET, name, quote, FEW if product is NOTE else None)
