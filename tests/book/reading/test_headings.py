"""Headings, titles, and the columns that are renamed or kept."""

import json

import pytest

import gpupricer as gp
from gpupricer.book.reading.headings import guess_field, meaning_of
from tests.book.books import HEADER, LINE, PLAIN, TRADE, WITH_YIELD, one, priced
from tests.truth import black_scholes

DATED = "type,strike,expiry,spot,vol,rate\ncall,100,2027-12-18,100,0.2,0.03\n"


@pytest.mark.parametrize(
    "text",
    [
        "option_type,K,T,S,sigma,r,q\ncall,100,1,100,0.2,0.03,0.04",
        "Call/Put,strike price (K),Time to Maturity (years),Spot Price ($),IV,Risk-Free Rate,Div. Yield\n"
        "C,100,1,100,20%,300bp,0.04",
        "[OPTION_TYP],[STRIKE],[DTE],[UNDERLYING_LAST],Vol (%),rate_bps,Dividend Yield %\nCE,100,365,100,20,300,4%",
        "As Of;Expiration;Right;Strike;Underlying Price;impliedVolatility;Interest Rate;Div\n"
        "18.12.2026;18.12.2027;C;100;100;0,2;0,03;0,04",
    ],
)
def test_the_usual_headings(text):
    [result] = priced(text)
    assert (result.price, result.warnings) == (pytest.approx(WITH_YIELD), [])


@pytest.mark.parametrize(
    "heading", ["Volume", "Date", "Trade Date", "Price", "Size", "Strike (%)", "Strike (% of spot)", "Vol (30d)", "ty"]
)
def test_a_heading_that_may_mean_something_else_is_no_field(heading):
    assert meaning_of(heading) is None


def test_guesses_are_sensible():
    slips = {"strik": "strike", "sopt": "spot", "Annual Div": "dividend", "midIV": "vol", "Volatilty": "vol"}
    assert {heading: guess_field(heading) for heading in slips} == slips
    assert not any(map(guess_field, ["Desk", "Volume", "Date", "delta", "Trader", "Desk", "Open Int", "Notes"]))
    assert not any(map(guess_field, ["Bid", "Mid", "inTheMoney", "lastTradeDate", "contractSize"]))


def test_days_to_expiry_beside_the_date():
    text = "type,strike,Expiration,DTE,spot,vol,rate\ncall,100,2027-12-18,365,100,0.2,0.03"
    with pytest.raises(gp.InputError, match="'Expiration' and 'DTE'"):
        priced(text)
    assert priced(text, keep="Expiration")[0].price == pytest.approx(PLAIN)
    assert "DTE=maturity days" in priced("DTE,type\n365,call", keep="DTE")[0].warnings[0]
    [result] = gp.price_book([TRADE | {"maturity": 5, "expiry": "1Y"}], keep="maturity")
    assert (result.price, len(result.warnings)) == (pytest.approx(PLAIN), 1)


def test_decimals_under_a_percent_heading_draw_a_warning():
    text = f"{HEADER.replace('vol', 'Vol (%)')}\n{LINE}"
    assert "read as percentages" in priced(text)[0].warnings[0]
    [result] = priced(text, rename={"Vol (%)": "vol"})
    assert (result.price, result.warnings) == (pytest.approx(PLAIN), [])


def test_volume_beside_an_implied_vol():
    text = "type,strike,maturity,spot,Vol,rate,IV\ncall,100,1,100,1,0.03,0.2"
    with pytest.raises(gp.InputError, match=r"'Vol' and 'IV'.*IV=vol"):
        priced(text)
    with pytest.raises(gp.InputError, match="mark_iv=vol"):
        priced(text.replace("IV", "mark_iv"))
    [kept] = priced(text, keep="IV")
    assert kept.price == pytest.approx(black_scholes("call", 100, 100, 1, 1, 0.03))
    assert "'IV' looks like vol" in kept.warnings[0]
    for keep, extra in (((), {"Vol": "1"}), (["IV", "Vol"], {"IV": "0.2", "Vol": "1"})):
        [renamed] = priced(text, rename={"iv": "vol"}, keep=keep)
        assert (renamed.price, renamed.warnings, renamed.extra) == (pytest.approx(PLAIN), [], extra)


def test_rename_finds_a_header_in_any_language_and_may_give_a_unit():
    names = {"Art": "type", "Basis": "strike", "Tage": "maturity days", "Vola": "vol %"}
    [result] = priced("Depot\nArt;Basis;Tage;Vola\ncall;100;365;20", rename=names, spot=100, rate=0.03)
    assert result.price == pytest.approx(PLAIN)


@pytest.mark.parametrize(
    ("rename", "message"),
    [({"IV": "vol"}, "'IV', which no file has"), ({"vol": "voll"}, "did you mean vol"), ("IV=vol", "rename = ")],
)
def test_a_wrong_rename(rename, message):
    with pytest.raises(gp.InputError, match=message):
        priced(f"{HEADER}\n{LINE}", rename=rename)


def test_a_fault_in_the_header_is_one_short_message():
    text = f"{HEADER},Desk,Annual Div,delta,theta\n" + f"{LINE},1,0.04,0.5,-3\n" * 50
    with pytest.raises(gp.InputError) as fault:
        priced(text)
    assert len(str(fault.value)) < 250
    assert '--rename "Annual Div=dividend"' in str(fault.value)
    assert '--keep "Desk,delta,theta"' in str(fault.value)
    results = priced(text, keep=["Desk", "delta", "theta"], rename={"Annual Div": "dividend"})
    assert [result.price for result in results] == pytest.approx([WITH_YIELD] * 50)


@pytest.mark.parametrize("heading", ["Div Yield", "divident"])
def test_a_kept_lookalike_is_not_used_and_warns(heading):
    [result] = priced(f"{HEADER},{heading}\n{LINE},0.04", keep=heading)
    assert result.price == pytest.approx(PLAIN)
    assert f"{heading}=dividend" in result.warnings[0]


def test_a_kept_field_is_used_where_it_applies():
    greeks = {"dividend": 0.04, "theta": -3.1, "rho": "n.m."}
    heston = {"model": "heston", "v0": 0.04, "kappa": 1, "theta": 0.04, "xi": 1e-4, "rho": 0, "vol": None}
    first, second = gp.price_book([TRADE | greeks, TRADE | heston], keep=list(greeks))
    assert (first.price, first.warnings, first.extra) == (pytest.approx(WITH_YIELD), [], greeks)
    assert second.price == pytest.approx(PLAIN, abs=1e-5)
    assert "theta does not belong" in gp.price_book([TRADE | greeks], keep=list(greeks), theta=0.04)[0].error


def test_a_kept_field_that_cannot_be_used_is_not_passed_over_in_silence():
    book = [TRADE | {"product": "Equity Option"}, TRADE | {"barrier": 80}, TRADE | {"strike": "ATM"}]
    unknown, idle, needed = gp.price_book(book, keep=["product", "barrier", "strike"])
    assert [unknown.price, idle.price] == pytest.approx([PLAIN] * 2)
    assert "priced without product" in unknown.warnings[0]
    assert "barrier is only kept" in idle.warnings[0]
    assert "strike = 'ATM'" in needed.error


@pytest.mark.parametrize("depth", [800, 1400])
def test_a_deeply_nested_kept_value(depth):
    text = json.dumps(TRADE | {"id": "é", "note": None}, ensure_ascii=False).replace("null", "[" * depth + "]" * depth)
    try:
        assert priced(text.encode("cp1252"), keep="note")[0].price == pytest.approx(PLAIN)
    except gp.InputError:
        assert depth > 1000  # Too deep for the JSON parser of some Pythons.


@pytest.mark.parametrize("rows", [1, 200])
def test_underlying_and_quantity_are_carried(rows):
    *results, bad = priced(f"{HEADER},Ticker,Qty\n" + f'{LINE},NA,"-1,000"\n' * rows + f"{LINE},T,lots")
    assert (results[-1].price, results[-1].extra) == (pytest.approx(PLAIN), {"underlying": "NA", "quantity": -1000})
    assert "quantity = 'lots'" in bad.error


def test_several_underlyings_and_a_quantity_that_is_kept():
    assert one(product="basket", spot="1|1", correlation=0, underlying="A | B").extra == {"underlying": ["A", "B"]}
    [result] = priced(f"{HEADER},Quantity\n{LINE},10 lots", keep="Quantity")
    assert (result.price, result.extra) == (pytest.approx(PLAIN), {"Quantity": "10 lots"})


class Shares(gp.Product):
    K: float
    quantity: float

    def payoff(self, xp, state, spots):
        return self.quantity * self.K + 0 * spots[0, ...]


def test_the_fields_of_a_users_product_stay_its_own():
    trade = {"K": 2, "quantity": 3, "maturity": 1, "spot": 1, "vol": 0.2, "rate": 0, "paths": 64}
    results = gp.price_book([trade | {"product": Shares}]) + gp.price_book([trade], product=Shares)
    assert [result.price for result in results] == pytest.approx([6, 6])


def test_records_may_differ_in_what_they_call_a_field():
    assert one("strike", K=100).price == pytest.approx(PLAIN)
    results = gp.price_book([TRADE, TRADE | {"strike": None, "K": 100}, TRADE | {"K": 90}])
    assert [result.price for result in results] == pytest.approx([PLAIN, PLAIN, None])


@pytest.mark.parametrize(
    ("second", "expected"),
    [
        ("type,spot,strike,maturity,vol,rate\ncall,100,90,1,0.2,0.03", black_scholes("call", 100, 90, 1, 0.2, 0.03)),
        ("\nWith dividends\nq,r,sigma,S,T,K,type\n0.04,0.03,0.2,100,1,100,call", WITH_YIELD),
        (f"\nAs of,2026-12-18\n\n{DATED}", PLAIN),
    ],
)
def test_each_table_is_read_by_its_own_header(second, expected):
    results = priced(f"{HEADER}\n{LINE}\n{second}")
    assert [(result.id, result.price) for result in results] == [
        ("1", pytest.approx(PLAIN)),
        ("2", pytest.approx(expected)),
    ]


@pytest.mark.parametrize(
    "title",
    [
        "Valuation date,2026-12-18",
        "Desk A,,As of:,18/12/2026",
        "Option book as of 18 Dec 2026",
        "Valuation Date: December 18, 2026",
        "Underlying,ACME\nPricing date,2026-12-18\nProduct,,,Model,,Method",
    ],
)
def test_a_valuation_date_above_the_header(title):
    [result] = priced(f"{title}\n{DATED}")
    assert (result.price, result.warnings) == (pytest.approx(PLAIN), [])
    assert priced(f"{title}\n{DATED}", valuation_date="2027-12-18")[0].price == 0


def test_other_fields_above_the_header_are_never_missed_in_silence():
    assert "dividend is above the header" in priced(f"Div Yield,4%\n{HEADER}\n{LINE}")[0].warnings[0]
    assert priced(f"dividend,4%\n{HEADER}\n{LINE}", dividend=0.04)[0].price == pytest.approx(WITH_YIELD)
    assert "--date-order" in priced(f"As of,03/04/2026\n{DATED}")[0].error
    assert priced(f"As of,03/04/2026\n{HEADER}\n{LINE}")[0].price == pytest.approx(PLAIN)


def test_european_is_true_of_any_product_with_no_choice():
    for product in ({"product": "digital"}, {"product": "barrier", "barrier": 80, "barrier_type": "down_out"}):
        assert one(**product, exercise="European").price == one(**product).price > 0
        assert "exercise does not belong" in one(**product, exercise="american").error
