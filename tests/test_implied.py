"""Vols from quotes, and options on futures."""

import csv
import json

import mpmath as mp
import numpy as np
import pytest

import gpupricer as gp

MARKET = gp.BlackScholes(spot=100, vol=0.9, rate=0.03, dividend=0.01)
PUT = gp.Vanilla(type="put", strike=100, maturity=1)
ROW = {"type": "put", "strike": 100, "maturity": 1, "spot": 100, "rate": 0.03, "quote": 7.0}


@mp.workdps(40)
def exact_price(type, strike, maturity, spot, rate, dividend, vol):
    sign, deviation = 1 if type == "call" else -1, vol * mp.sqrt(maturity)
    forward = spot * mp.exp((mp.mpf(rate) - dividend) * maturity)
    high = mp.log(forward / strike) / deviation + deviation / 2
    gain = forward * mp.ncdf(sign * high) - strike * mp.ncdf(sign * (high - deviation))
    return sign * gain * mp.exp(-mp.mpf(rate) * maturity)


def chain(count, deviations):
    rng = np.random.default_rng(0)
    for _ in range(count):
        maturity, vol = np.exp(rng.uniform(np.log([1e-4, 0.01]), np.log([10, 1.5]))).tolist()
        away = rng.uniform(-deviations, deviations) * vol * maturity**0.5
        trade = {"type": "call" if away > 0 else "put", "strike": 100 * float(np.exp(away)), "maturity": maturity}
        rate = rng.uniform(-0.02, 0.1)
        yield trade | {"spot": 100.0, "rate": rate, "dividend": rate + rng.uniform(-0.01, 0.01), "vol": vol}


def quoted(trade, quote):
    return {name: value for name, value in trade.items() if name != "vol"} | {"quote": float(quote)}


def test_european_vols_come_back_to_their_last_digits_far_into_the_tails():
    trades = list(chain(400, 20))
    book = [quoted(trade, exact_price(**trade)) for trade in trades]
    results = gp.price_book(book, greeks=True)
    assert [result.implied_vol for result in results] == pytest.approx([trade["vol"] for trade in trades], rel=1e-11)
    for row, result in list(zip(book, results, strict=True))[:60]:
        [alone] = gp.price_book([row], greeks=True)
        assert (alone.implied_vol, alone.price, alone.greeks) == (result.implied_vol, result.price, result.greeks)


def test_greeks_by_column_are_the_derivatives_of_the_exact_price():
    trades = list(chain(130, 2))
    for trade, result in list(zip(trades, gp.price_book(trades, greeks=True), strict=True))[:20]:
        with mp.workdps(15):
            true = {
                greek: sign
                * float(mp.diff(lambda x, f=field, t=trade: exact_price(**t | {f: x}), trade[field], n, h=1e-11))
                for greek, field, n, sign in [
                    ("delta", "spot", 1, 1),
                    ("gamma", "spot", 2, 1),
                    ("vega", "vol", 1, 1),
                    ("rho", "rate", 1, 1),
                    ("theta", "maturity", 1, -1),
                ]
            }
        assert result.greeks == pytest.approx(true, rel=1e-8)


@pytest.mark.parametrize("cash", [None, {"times": [0.01], "values": [1.5]}])
def test_american_vols_come_back(cash):
    terms = {"exercise": "american", "cash_dividends": cash}
    trades = [trade | terms for trade in chain(120, 1.5) if trade["maturity"] > 0.02 and trade["vol"] > 0.08]
    book = [quoted(trade, result.price) for trade, result in zip(trades, gp.price_book(trades), strict=True)]
    results = gp.price_book(book)
    assert len(trades) > 20
    assert [result.implied_vol for result in results] == pytest.approx([trade["vol"] for trade in trades], abs=1e-5)
    assert gp.price_book(book[:1])[0].implied_vol == results[0].implied_vol


def test_implied_vol_allows_for_curves_and_ignores_the_models_own_vol():
    market = MARKET.replace(rate=gp.Curve([0.5, 2], [0.01, 0.05]))
    barrier = gp.Barrier(type="put", strike=100, maturity=1, barrier=80, barrier_type="down_in")
    for product in (PUT, barrier):
        quote = gp.price(product, market.replace(vol=0.21)).price
        assert gp.implied_vol(product, market, quote) == pytest.approx(0.21, abs=1e-6)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"quote": 98.0}, r"quote = 98 is not the price at any one vol.* from 0 to 97\.04"),
        ({"quote": -1.0}, "quote = -1 is not the price"),
        ({"quote": 0.0}, "quote = 0 is not the price"),
        ({"exercise": "american", "spot": 70, "quote": 30.0}, "quote = 30 is not the price.* prices from 30 to"),
        ({"type": "forward"}, "is not the price at any one vol"),
        ({"product": "digital", "type": "call", "strike": 120, "quote": 0.2}, "several vols, near 0.2. and 1.[0-9]"),
        ({"product": "asian", "fixings": 12}, "no sampling error"),
        ({"maturity": 0}, "already certain"),
        ({"vol": 0.2}, "quote and vol are both given"),
        ({"product": "basket", "spot": [100, 90], "correlation": 0.5}, "several assets"),
        ({"model": "heston", "v0": 0.04, "kappa": 1, "theta": 0.04, "xi": 0.5, "rho": 0}, "which has no single vol"),
        ({"quote": "dear"}, "quote = 'dear'"),
    ],
)
@pytest.mark.parametrize("others", [1, 200])
def test_an_impossible_quote_fails_only_its_row(change, message, others):
    bad, *good = gp.price_book([ROW | change, *[ROW] * others])
    with pytest.raises(gp.InputError, match=message):
        raise gp.InputError(bad.error)
    assert [result.price for result in good] == pytest.approx([7.0] * others, rel=1e-13)


def test_a_quote_that_hardly_fixes_the_vol_says_so():
    deep = {"type": "call", "strike": 50.0, "maturity": 1.0, "spot": 100.0, "rate": 0.0, "dividend": 0.0, "vol": 0.1}
    [result] = gp.price_book([quoted(deep, exact_price(**deep))])
    assert "implied_vol may be off" in result.warnings[0]
    assert result.implied_vol == pytest.approx(0.1, abs=1e-3)


def test_a_kept_quote_beside_a_vol_stays_only_kept():
    [result] = gp.price_book([ROW | {"vol": 0.2}], keep=["quote"])
    plain = gp.price(PUT, MARKET.replace(vol=0.2, dividend=0))
    assert (result.price, result.implied_vol, result.extra) == (plain.price, None, {"quote": 7.0})
    assert gp.price_book([ROW], vol=0.2)[0].price == plain.price
    assert gp.price_book([ROW | {"vol": 0.2}], keep=["vol"])[0].price == pytest.approx(7.0)


def test_a_chain_goes_in_and_vols_and_greeks_come_out(cli, tmp_path):
    (path := tmp_path / "chain.csv").write_text("Call/Put,Strike Price,Option Price\nC,100,9.5\nP,90,3\nC,50,1\n")
    flags = "--spot 100 --rate 3% --maturity 1 --greeks"
    status, out, _ = cli("price", path, flags, "--format csv")
    call, put, bad = csv.DictReader(out.splitlines())
    assert (status, bad["implied_vol"], list(call)[-2:]) == (1, "", ["error", "implied_vol"])
    assert float(exact_price("put", 90, 1, 100, 0.03, 0, float(put["implied_vol"]))) == pytest.approx(3, rel=1e-13)
    assert json.loads(cli("price", path, flags, "--format json")[1])[0]["implied_vol"] == float(call["implied_vol"])
    assert "implied vol" in cli("price", path, flags)[1]


@pytest.mark.parametrize("method", ["analytic", "pde", "tree", gp.MonteCarlo(paths=2**18)])
def test_a_future_has_no_drift_and_rho_holds_it(method):
    result = gp.price(PUT, gp.Black76(spot=100, vol=0.2, rate=0.05), method, greeks=True)
    true = float(exact_price("put", 100, 1, 100, 0.05, 0.05, 0.2))
    assert result.price == pytest.approx(true, abs=4.5 * (result.stderr or 0) + 1e-4)
    assert result.greeks["rho"] == pytest.approx(
        -true, abs=4.5 * (result.greeks_stderr or {}).get("rho", 0) + 1e-4 * true
    )


def test_a_future_takes_no_dividend():
    with pytest.raises(gp.InputError, match="'dividend' is not a field of Black76"):
        gp.Black76(spot=100, vol=0.2, rate=0.05, dividend=0.01)
    [result] = gp.price_book([ROW | {"model": "black76", "dividend": 0.01}])
    assert "dividend does not belong to the model black76" in result.error
