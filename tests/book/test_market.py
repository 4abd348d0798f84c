"""Trades that take their market from a file."""

import io

import pandas
import pytest

import gpupricer as gp

MARKET = """Ticker;Spot;Vol (%);Rate;Div Yield;cash_dividends;correlation;valuation_date
A;100,5;20;3%;1%;;1|0,5|0,2;2027-01-04
B;50;30;3%;;2027-04-05:1,5;0,5|1|-0,1;2027-01-04
NA;80;25;3%;;;0,2|-0,1|1;2027-01-04
"""
CALL = {"underlying": "A", "type": "call", "strike": 100, "maturity": 1}
ROW = {"spot": 100, "vol": 0.2, "rate": 0.03, "correlation": 0.5}
BASKET = CALL | {"underlying": "A|B", "product": "basket", "paths": 1024}


def test_a_joined_trade_is_the_trade_written_out():
    basket = BASKET | {"underlying": "NA|B|A", "strike": 75, "quantity": -3}
    joined = gp.price_book([CALL, CALL | {"vol": 0.4}, basket], market=io.StringIO(MARKET))
    one, three = {"spot": 100.5, "vol": 0.2, "rate": 0.03, "dividend": 0.01}, {"spot": [80, 50, 100.5], "rate": 0.03}
    three |= {
        "vol": [0.25, 0.3, 0.2],
        "dividend": [0, 0, 0.01],
        "cash_dividends": [None, gp.Curve([91 / 365], [1.5]), None],
    }
    three |= {"correlation": [[1, -0.1, 0.2], [-0.1, 1, 0.5], [0.2, 0.5, 1]]}
    written = gp.price_book([CALL | one, CALL | one | {"vol": 0.4}, basket | three])
    assert [result.price for result in joined] == [result.price or 0 for result in written]
    assert joined[2].extra["quantity"] == -3


def test_a_quote_and_an_override_win_over_the_market():
    market = pandas.DataFrame([ROW], index=pandas.Index(["A"], name="underlying"))
    [priced] = gp.price_book([CALL], market=market, vol=0.35)
    assert gp.price_book([CALL | {"quote": priced.price}], market=market)[0].implied_vol == pytest.approx(0.35)


def test_keep_and_rename_serve_the_market_too():
    market = [{"Name": "A", "Sector": "metals", **ROW}]
    [result] = gp.price_book(
        [CALL | {"desk": "x"}], market=market, rename={"Name": "underlying"}, keep=["sector", "desk"]
    )
    assert (result.error, result.extra["desk"]) == (None, "x")


@pytest.mark.parametrize(
    ("trade", "other", "message"),
    [
        (
            {"type": "call", "strike": 100, "maturity": 1},
            ROW,
            "underlying is missing: give the name of the trade's row in the market",
        ),
        (CALL | {"underlying": "b"}, ROW, "underlying 'b' is not in the market: did you mean 'B'"),
        (BASKET | {"underlying": "A|A"}, ROW, "names an asset twice"),
        (BASKET, ROW | {"rate": 0.04}, "rate differs between 'A' and 'B'"),
        (BASKET, ROW | {"correlation": 0.6}, "two correlations, 0.5 and 0.6, between 'A' and 'B'"),
        (BASKET, ROW | {"correlation": [1, 0.5]}, "for 'B' is not its row of the matrix"),
        (BASKET, ROW | {"vol": None}, "no vol for 'B'"),
        (BASKET, ROW | {"spot": "n0ne"}, "the market's row 2, for 'B': spot = 'n0ne' is not a number"),
        (BASKET, ROW | {"sector": "metals"}, "'sector' is not a field"),
    ],
)
def test_a_fault_fails_only_the_trades_that_need_it(trade, other, message):
    good, bad = gp.price_book([CALL, trade], market={"A": ROW, "B": other})
    assert good.error is None
    assert message in bad.error


@pytest.mark.parametrize(
    ("market", "message"),
    [
        ([ROW | {"underlying": "A"}] * 2, "has 'A' in rows 1 and 2"),
        ([ROW], "does not name one underlying"),
        ({"A": ROW | {"strike": 100}}, "gives strike, which belongs to a trade"),
        ("nowhere.csv", "the market 'nowhere.csv' cannot be read"),
    ],
)
def test_a_market_that_makes_no_sense_is_refused(market, message):
    with pytest.raises(gp.InputError, match=message):
        gp.price_book([CALL], market=market)
