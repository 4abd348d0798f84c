"""Chains in the layouts that vendors use, and what is left out of them."""

import datetime
import io
import json

import numpy as np
import pandas as pd
import pytest

import gpupricer as gp
from bench import chains

ROWS = list(chains.chain(100, [35, 182], 9, 2.5, 0.01))
MARKET = {"spot": 100, "valuation_date": chains.TODAY}
# With every parameter held there is no search, so these tests take the time of reading alone.
HELD = {"v0": 0.04, "kappa": 1, "theta": 0.04, "xi": 0.5, "rho": -0.6}


def calibrated(source, **fields):
    return gp.calibrate(io.StringIO(source) if isinstance(source, str) else source, "heston", **HELD | fields)


def long():
    return pd.DataFrame(ROWS)


def wide(headings):
    table = long().pivot(index=["expiry", "strike"], columns="type").reset_index()
    return table.set_axis([headings(name, side) if side else name for name, side in table.columns], axis=1)


def symbols(root, table):
    return [f"{root}{r.expiry:%y%m%d}{r.type[0].upper()}{round(r.strike * 1000):08}" for r in table.itertuples()]


def puts_on_the_left():
    table = wide(lambda name, side: f"{side} {name}")[
        ["expiry", "put bid", "put ask", "strike", "call bid", "call ask"]
    ]
    return ",Puts,,,Calls,\n" + table.to_csv(index=False, header=["Expiry", "Bid", "Ask", "Strike", "Bid", "Ask"])


def a_table_for_each_side():
    return "\n".join(f"{side}s\n{own.drop(columns='type').to_csv(index=False)}" for side, own in long().groupby("type"))


CBOE = chains.side_by_side(ROWS, 100, "IDX")
LAYOUTS = {
    "titles and repeated headings": lambda: (CBOE, {}),
    "those read by pandas": lambda: (pd.read_csv(io.StringIO(CBOE), skiprows=2), MARKET),
    "sides in the headings": lambda: (wide(lambda name, side: f"[{side[0]}_{name}]".upper()), MARKET),
    "sides after the headings": lambda: (wide(lambda name, side: f"{name} {side} ($)"), MARKET),
    "puts on the left": lambda: (puts_on_the_left(), MARKET),
    "a table for each side": lambda: (a_table_for_each_side(), MARKET),
    "symbols for terms": lambda: (long()[["bid", "ask"]].assign(contractSymbol=symbols("IDX", long())), MARKET),
    "a vendor's columns": lambda: (long().assign(Vol=7, IV=0.5, last=1.0, delta=0.5, date="2026-12-18", S=100), {}),
    "decimal commas": lambda: ("Spot;100\nAs of 18.12.2026\n" + long().to_csv(sep=";", decimal=",", index=False), {}),
    "days to expiry": lambda: (
        long().assign(DTE=[(r["expiry"] - chains.TODAY).days for r in ROWS]).iloc[:, 1:],
        MARKET,
    ),
    "renamed": lambda: (long().rename(columns={"ask": "Brief"}), MARKET | {"rename": {"Brief": "ask"}}),
    "JSON": lambda: (json.dumps(ROWS, default=str), MARKET),
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_every_layout_gives_the_same_quotes_and_market(layout):
    source, fields = LAYOUTS[layout]()
    found, order = calibrated(source, **fields), ["maturity", "type", "strike"]
    read = found.to_frame().sort_values(order)
    assert read[["type", "strike", "bid", "ask"]].to_dict("records") == long().iloc[:, 1:].to_dict("records")
    assert sorted(set(read.maturity)) == [35 / 365, 182 / 365]
    assert (found.model, found.warnings) == (calibrated(long(), **MARKET).model, [])


def test_each_quote_that_is_left_out_has_its_reason():
    good = {"expiry": ROWS[-1]["expiry"], "type": "put", "strike": 91, "bid": 1.0, "ask": 1.1, "ticker": "A"}
    twin = next(row for row in ROWS if (row["type"], row["strike"]) == ("call", 100))
    spoilt = {
        "no bid": {"bid": 0},
        "no ask": {"ask": None},
        "crossed": {"bid": 1.2},
        "expired": {"expiry": chains.TODAY - datetime.timedelta(1)},
        "expires today": {"expiry": chains.TODAY},
        "another underlying": {"ticker": "B"},
        "duplicate": twin | {"ask": twin["ask"] + 1},
        "no vol gives its price": {"bid": 95, "ask": 96},
        "unreadable": {"bid": "#N/A"},
    }
    rows = [row | {"ticker": "A"} for row in ROWS] + [good | change for change in spoilt.values()]
    found = calibrated(rows, underlying="A", **MARKET)
    assert [reason.partition(":")[0] for reason in found.to_frame().left_out[len(ROWS) :]] == list(spoilt)
    assert found.model == calibrated(ROWS, **MARKET).model
    [warning] = found.warnings
    assert f"in row {len(rows)}, bid = '#N/A'" in warning


@pytest.mark.parametrize("column", ["symbol", "settlement"])
def test_the_evening_series_is_kept_though_the_mornings_is_tighter(column):
    evening, morning = long(), long().query("expiry == expiry.min()").assign(ask=lambda table: table.bid + 0.001)
    labels = symbols("IDX", morning) + symbols("IDXW", evening) if column == "symbol" else None
    both = pd.concat([morning, evening]).assign(**{column: labels or ["AM"] * len(morning) + ["PM"] * len(evening)})
    found = calibrated(both, **MARKET)
    assert set(found.to_frame().left_out[: len(morning)]) == {"a morning series beside an evening one", "no bid"}
    assert found.model == calibrated(evening, **MARKET).model


def test_a_repeated_heading_is_kept_for_its_own_side():
    frame = calibrated(CBOE, keep=["Bid"]).to_frame()
    assert frame.Bid.astype(float).tolist() == frame.bid.tolist()


def test_one_day_is_taken_from_several_and_a_rate_from_its_column():
    later = long().assign(date="2026-12-21", bid=1.0, ask=2.0)
    both = pd.concat([long().assign(date="2026-12-18"), later]).assign(rate=0.04)
    assert calibrated(both, **MARKET).model == calibrated(ROWS, rate=0.04, **MARKET).model
    with pytest.raises(gp.InputError, match="from 2026-12-18 to 2026-12-21"):
        calibrated(both, spot=100)


REFUSED = [
    (lambda: long().assign(bid=0), {}, r"none of the 36 quotes can be used. Left out: no bid \(36\)"),
    (long, {"valuation_date": "2028-01-01"}, r"Left out: expired \(36\)"),
    (lambda: long().query("type == 'call'"), {}, "only calls, so put-call parity .* give rate and dividend"),
    (lambda: long().query("type == 'put'"), {"rate": 0.04}, "only puts, .* give dividend"),
    (lambda: long().assign(ticker=np.resize(["A", "B"], 36)), {}, r"quotes of \['A', 'B'\]"),
    (lambda: long().replace({"call": "put", "put": "call"}), {}, "seem to be swapped"),
    (lambda: long().drop(columns="type"), {}, "no column gives the type"),
    (lambda: long().drop(columns="ask"), {}, "no column gives the ask"),
    (lambda: long().assign(expiry="03/04/2027"), {}, "--date-order"),
    (lambda: long().assign(expiry=182), {}, "write days as 90D"),
    (long, {"valuation_date": None}, "valuation_date is missing"),
    (long, {"spot": 10_000}, "spot = 10000 is far from the first forward"),
    (long, {"spot": [100, 90]}, "is a list"),
    (long, {"exercise": "american"}, "rate is missing"),
    (long, {"exercise": "bermudan"}, "european or american"),
    (long, {"cash_dividends": "1M:150"}, "more than the spot"),
    (long, {"vol": 0.2}, "vol does not apply"),
    (long, {"rho": 2}, "rho = 2 is outside"),
    (long, {"rte": 0.02}, "did you mean rate"),
    (long, {"keep": ["desk"]}, "no file has"),
]


@pytest.mark.parametrize(("source", "fields", "message"), REFUSED)
def test_a_refusal_names_its_cause(source, fields, message):
    with pytest.raises(gp.InputError, match=message):
        calibrated(source(), **MARKET | fields)


@pytest.mark.parametrize("model", ["sabr", "black_scholes"])
def test_a_model_with_no_calibration_is_refused_by_name(model):
    with pytest.raises(gp.InputError, match=f"'{model}' cannot be calibrated: give local_vol, heston"):
        gp.calibrate(ROWS, model, **MARKET)


def test_cash_dividends_may_be_dated_and_past_ones_are_out_of_the_spot():
    found = calibrated(ROWS, cash_dividends="2026-11-01:5|2027-03-01:0.5", **MARKET)
    assert found.model.cash_dividends == gp.Curve([73 / 365], [0.5])


def test_an_accent_may_be_written_either_way():
    names = np.resize(["Soci\u00e9t\u00e9", "Socie\u0301te\u0301"], len(ROWS))
    assert calibrated(long().assign(ticker=names), **MARKET).model == calibrated(ROWS, **MARKET).model
