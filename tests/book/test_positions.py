"""Positions, markets and scenarios as a desk keeps them."""

import io
import re

import numpy as np
import openpyxl
import pandas
import pytest

import gpupricer as gp
from gpupricer.book import market as market_module
from tests.truth import black_scholes

MARKET = {"X": {"spot": 50, "vol": 0.3, "rate": 0.02}, "Y": {"spot": 20, "vol": 0.2, "rate": 0.02}}
CALL, PUT = black_scholes("call", 50, 55, 1, 0.3, 0.02), black_scholes("put", 20, 18, 2, 0.2, 0.02)
VALUE = 400 * CALL - 300 * PUT


def book(headings, first, second, more=""):
    return f"id,underlying,type,strike,maturity,{headings}\nc,X,call,55,1,{first}\np,Y,put,18,2,{second}\n{more}"


PLAIN = book("quantity", 400, -300)


def risk(text, **options):
    return gp.risk(io.StringIO(text) if isinstance(text, str) else text, **{"market": MARKET} | options)


def said(report):
    return " ".join([*report.warnings, *(text for trade in report.trades for text in trade.warnings)])


@pytest.mark.parametrize("is_kept", [False, True])
@pytest.mark.parametrize(
    "columns",
    [
        ("Side,quantity", "Buy,400", "SELL,300"),
        ("B/S,Qty", "B,400", "S,300"),
        ("Position,Units", "Long,400", "Short,300"),
        ("Contracts", 400, -300),
        ("Lots,Contract Size", "4,100", "(3),100"),
        ("Direction,Lots,Multiplier", 'long,0.4,"1,000"', "short,30,10"),
    ],
)
def test_a_side_and_a_multiplier_count_even_if_they_are_kept(columns, is_kept):
    report = risk(book(*columns), keep=columns[0].split(",") * is_kept)
    assert (report.value, said(report)) == (pytest.approx(VALUE), "")
    assert report.to_frame()["quantity"].tolist() == pytest.approx([400, -300])
    assert report.underlyings["Y"].vega < 0


@pytest.mark.parametrize(
    ("columns", "named"),
    [
        (("side,quantity", "buy,400", "sell,-300"), "both give a sign"),
        (("side,quantity", "buy,400", "flat,300"), "side = 'flat' is not known"),
        (("multiplier", 1, 0), "multiplier = 0 is not a positive number"),
        (("multiplier", 1, "many"), "multiplier = 'many'"),
    ],
)
@pytest.mark.parametrize("is_kept", [False, True])
def test_a_size_that_is_not_plain_fails_its_row(columns, named, is_kept):
    report = risk(book(*columns), keep=columns[0].split(",")[:is_kept])
    assert report.failed == ["p"]
    assert named in report.trades[1].error
    assert report.to_frame()["error"].count() == 1


@pytest.mark.parametrize(
    ("text", "keep", "doubt"),
    [
        *((book("quantity", 400, gap), [], "quantity is not given") for gap in ("N/A", "", "-")),
        (book("quantity,side", "400,buy", "300,"), [], "side is not given"),
        (book("quantity,side", "400,buy", "-300,buy"), [], "taken as a sale"),
        (book("quantity,multiplier", "4,100", "3,"), [], "multiplier is not given"),
        (book("quantity,Action", "400,Buy", "300,Sell"), ["Action"], '--rename "Action=side"'),
        (book("quantity,Side", "400,Achat", "300,Vente"), ["Side"], "'Side' is only kept"),
        (book("Stueck", 400, -300), ["Stueck"], '--rename "Stueck=quantity"'),
        (book("Notional", 400, 300), ["Notional"], "'Notional' is only kept"),
        (book("quantity,Lots", "400,4", "300,3"), ["Lots"], "'Lots' is only kept"),
        ("Multiplier,100\n" + PLAIN, [], "multiplier is above the header"),
        ("Short positions\n" + PLAIN, [], "speaks of sales"),
        (PLAIN + "Total,,,,,900\n", [], "its quantity is 900 and those above it add up to 100"),
        (PLAIN.replace("c,X", "X270319C00055000,X"), [], "multiplier is not given"),
    ],
)
def test_nothing_that_may_size_a_position_is_set_aside_in_silence(text, keep, doubt):
    report = risk(text, keep=keep)
    assert not report.failed
    assert report.warnings
    assert doubt in said(report)


@pytest.mark.parametrize(
    "columns",
    [
        ("quantity,Action", "400,Buy", "300,Sell"),
        ("Shares Held", 400, -300),
        ("quantity,Price Multiplier", "4,100", "-3,100"),
        ("quantity,Funding Rate (%)", "400,2", "-300,2"),
        ("quantity,Funding Rate bp", "400,200", "-300,200"),
    ],
)
def test_following_the_advice_gives_the_right_number(columns):
    with pytest.raises(gp.InputError) as refusal:
        risk(book(*columns))
    assert "--keep" not in str(refusal.value)
    rename = dict(re.findall(r'--rename "(.+)=(.+)"', str(refusal.value)))
    assert risk(book(*columns), rename=rename).value == pytest.approx(VALUE)


@pytest.mark.parametrize(
    "columns", [("Long Qty,Short Qty", "400,", ",300"), ("Long,Short", "4,0", "0,3"), ("Qty (000s)", 4, 3)]
)
def test_quantities_that_cannot_be_taken_as_they_stand_must_be_worked_out(columns):
    with pytest.raises(gp.InputError, match="work out the units held") as refusal:
        risk(book(*columns))
    assert "--" not in str(refusal.value)


@pytest.mark.parametrize("model", ["black_scholes", "heston", "local_vol"])
def test_a_share_needs_only_its_spot(model):
    assert risk("underlying,product,quantity\nZ,Stock,3", market={"Z": {"spot": 9}}, model=model).value == 27


def test_no_advice_turns_a_percentage_into_a_price_or_hides_a_multiplier():
    with pytest.raises(gp.InputError, match="strike cannot be a percentage"):
        risk("underlying,type,Strike %,maturity\nX,call,110,1\n")
    market = {name: row | {"multiplier": 100} for name, row in MARKET.items()}
    with pytest.raises(gp.InputError, match=r"move it to the book$"):
        risk(PLAIN, market=market)
    assert "changes no position" in said(risk(PLAIN, market=market, keep=["multiplier"]))


@pytest.mark.parametrize(
    "total", ["Total,,,,,100", "Total,,,73,3,100", ",GRAND TOTAL:,,,,700", "Y Total,,,,,-300\nTotals,,,,,"]
)
def test_a_totals_row_is_no_trade(total):
    report = risk(PLAIN + total)
    assert (report.value, len(report.trades), said(report)) == (pytest.approx(VALUE), 2, "")


def test_remarks_are_kept_unasked():
    report = risk(book("quantity,Remarks", "400,rolled", "-300,"))
    assert (report.value, report.trades[0].extra["Remarks"]) == (pytest.approx(VALUE), "rolled")


def test_a_brokers_symbols_are_american_options_on_100_shares_and_a_bare_ticker_is_a_share():
    text = "Symbol,Qty\nX,250\nX     280101C00055000,-3\nY290101P00018500,2\nZ,-7\nTotal,242\n"
    options = {"market": MARKET | {"Z": {"spot": 9}}, "valuation_date": "2027-01-01", "shocks": {"vol": [-0.05]}}
    report = risk(text, **options)
    terms = [("X", -300, "call", 55, "2028-01-01"), ("Y", 200, "put", 18.5, "2029-01-01")]
    rows = [dict(zip(("underlying", "quantity", "type", "strike", "expiry"), each, strict=True)) for each in terms]
    by_hand = risk(rows, exercise="american", **options)
    assert (report.value, said(report)) == (pytest.approx(by_hand.value + 250 * 50 - 7 * 9), "")
    assert report.underlyings["X"].delta == pytest.approx(by_hand.underlyings["X"].delta + 250)
    assert (report.underlyings["Z"].delta, report.theta) == (-7, pytest.approx(by_hand.theta))
    assert report.scenarios[0].change == pytest.approx(by_hand.scenarios[0].change)


def test_a_row_overrules_its_symbols_defaults_and_may_not_contradict_its_terms():
    rows = "X280101C00055000,european,10,\nX280101C00055000,,,60\nX281301C00055000,,,"
    text = f"Option Symbol,exercise,multiplier,strike\n{rows}"
    report = risk(text, valuation_date="2027-01-01")
    assert report.value == pytest.approx(10 * CALL)
    assert "strike = 60.0 is not the 55.0 of the symbol" in report.trades[1].error
    assert "no such expiry" in report.trades[2].error


def test_a_users_product_keeps_its_own_side_and_multiplier(tmp_path, cli):
    source = (
        "import gpupricer as gp\nclass Geared(gp.Product):\n"
        "    side: int\n    multiplier: list[float]\n    bias: float = 0\n"
        "    def payoff(self, xp, state, spots): return self.side * sum(self.multiplier) + self.bias + 0 * spots[0]\n"
    )
    exec(source, names := {"__name__": __name__})
    row = {"product": names["Geared"], "underlying": "X", "maturity": 1, "side": -1, "multiplier": [1, 2], "rate": 0}
    assert risk([row | {"quantity": 2, "paths": 64}], greeks=False).value == pytest.approx(-6)
    (path := tmp_path / "geared.py").write_text(source)
    flags = "--product Geared --side -1 --multiplier 1|2 --bias 1 --maturity 1 --spot 1 --vol 0.2 --rate 0 --paths 64"
    assert cli("price", flags, "--format csv --load", path)[1].splitlines()[1].startswith("1,-2.0,")
    unbiased = flags.replace("--bias 1 ", "")
    assert cli("price", unbiased, "--format csv --load", path)[1].splitlines()[1].startswith("1,-3.0,")


def test_each_argument_finds_its_own_sheet(tmp_path):
    sheets = {
        "Scenarios": "date,X.spot\n2027-01-04,0.1",
        "Market": "underlying,spot,vol,rate\nX,50,0.3,0.02\nY,20,0.2,0.02",
        "Positions": PLAIN,
        "Last week": book("quantity", 1, 0),
    }
    workbook = openpyxl.Workbook()
    for title, text in sheets.items():
        sheet = workbook.create_sheet(title)
        for line in text.splitlines():
            sheet.append(line.split(","))
    workbook.save(path := tmp_path / "desk.xlsx")
    report = risk(path, market=path, scenarios=path)
    assert report.value == pytest.approx(VALUE)
    assert report.scenarios[0].change == pytest.approx(400 * (black_scholes("call", 55, 55, 1, 0.3, 0.02) - CALL))
    assert "the sheet 'Last week' is not read" in said(report)
    named = gp.risk(f"{path}:last week", market=f"{path}:Market")
    assert (named.value, said(named)) == (pytest.approx(CALL), "")


BASKET = [{"underlying": "C|A", "product": "best_of", "type": "call", "strike": 100, "maturity": 1}]


@pytest.mark.parametrize("rows", [("1,.2,.7", ".2,1,.4", ".7,.4,1"), ("1,,", ".2,,", "70%,.4,1")])
def test_a_markets_columns_may_hold_the_correlations(rows):
    lines = (f"{name},100,0.2,0,{row}\n" for name, row in zip("ATC", rows, strict=True))
    found = risk(BASKET, market=io.StringIO("underlying,spot,vol,rate,A,T,C\n" + "".join(lines)))
    model = gp.BlackScholes(spot=[100, 100], vol=0.2, rate=0, correlation=0.7)
    assert found.value == pytest.approx(gp.price(gp.BestOf(type="call", strike=100, maturity=1), model).price)


def test_a_matrix_from_corrcoef_is_accepted():
    matrices = [np.corrcoef(np.random.default_rng(seed).normal(size=(3, 99))) for seed in range(10)]
    assert any((each != each.T).any() or (each.diagonal() != 1).any() for each in matrices)
    for matrix in matrices:
        market = {name: MARKET["X"] | {"correlation": row.tolist()} for name, row in zip("ABC", matrix, strict=True)}
        assert not risk(BASKET, market=market, greeks=False).failed


def test_files_of_different_days_draw_a_warning():
    market = "As of 2027-02-01\nunderlying,spot,vol,rate\nX,50,0.3,0.02\nY,20,0.2,0.02\n"
    doubt = "the book is valued on 2027-01-04, but the market is of 2027-02-01"
    assert doubt in said(risk("As of 2027-01-04\n" + PLAIN, market=io.StringIO(market)))
    assert not said(risk("As of 2027-02-01\n" + PLAIN, market=io.StringIO(market)))


def test_few_unknown_tickers_are_searched_for(monkeypatch):
    searched = []
    monkeypatch.setattr(market_module, "nearest", lambda name, known: searched.extend(known))
    rows = [{"underlying": f"U{n}", "product": "share"} for n in range(500)]
    assert len(risk(rows).failed) == 500
    assert len(searched) <= 20 * len(MARKET)


def scenarios(text, **options):
    return risk(PLAIN, scenarios=io.StringIO(text), greeks=False, **options)


@pytest.mark.parametrize(
    ("text", "options"),
    [
        ("Date,X.spot (%),vol (%),rate (bp)\n2027-01-04,-60,2,-5", {}),
        ("Shocks\nScenario Name;X Spot %;Implied Vol;rate_bps\nCrash;-60;0,02;-5", {}),
        ("Desk,X,vol,rate\nEQ,-60,0.02,-0.0005", {"keep": ["Desk"], "rename": {"X": "X.spot %"}}),
    ],
)
def test_a_scenario_file_has_a_books_headings_units_and_options(text, options):
    report = scenarios(text, **options)
    assert report.scenarios[0].shocks == pytest.approx({"X.spot": -0.6, "vol": 0.02, "rate": -0.0005})
    assert not [warning for warning in report.warnings if "shock" in warning]


@pytest.mark.parametrize(
    ("cells", "doubt"),
    [
        ((-0.7, 1.1), "write 1.1% if it is a percentage"),
        ((0.97, 1.02), "give 0.02 if it is a ratio"),
        ((0.3, -0.2), "0.3%"),
    ],
)
def test_shocks_in_a_doubtful_unit_draw_a_warning(cells, doubt):
    assert doubt in scenarios("date,X.spot\n2027-01-04,{}\n2027-01-05,{}".format(*cells)).warnings[0]


def test_a_name_before_a_dot_is_always_an_underlying():
    report = scenarios("IMP.vol,BRK.B.spot\n0.1,0.2", market=MARKET | dict.fromkeys(["IMP", "BRK.B"], MARKET["X"]))
    assert (report.scenarios[0].shocks, report.scenarios[0].change) == ({"IMP.vol": 0.1, "BRK.B.spot": 0.2}, 0)


def test_a_maturity_that_looks_like_a_payment_date_draws_a_warning():
    note = {
        "product": "autocallable",
        "underlying": "X",
        "initial": 50,
        "coupon": 0.02,
        "protection": 0.6,
        "paths": 256,
    }
    note |= {"valuation_date": "2027-01-04", "call_times": "2027-07-05|2028-01-04"}
    late, due = gp.price_book([note | {"expiry": day} for day in ("2028-01-07", "2028-01-04")], market=MARKET)
    assert "only the day of payment" in late.warnings[0]
    assert not [warning for warning in due.warnings if "payment" in warning]


def test_an_index_that_holds_sides_is_not_dropped():
    frame = pandas.read_csv(io.StringIO(book("quantity,Action", "400,Buy", "300,Sell")), index_col="Action")
    with pytest.raises(gp.InputError, match="Action=side"):
        risk(frame)


def test_a_report_has_a_form_for_a_notebook():
    page = risk(PLAIN + "<b>,Q,put,1,1,1\n", shocks={"spot": [0.1]})._repr_html_()
    assert all(part in page for part in ("&lt;b&gt;: row 4", f"<td>{VALUE:,.6g}</td>", "<th>delta</th>", "scenarios"))
