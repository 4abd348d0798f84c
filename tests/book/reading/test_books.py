"""Whole books, as people save them."""

import datetime
import io
import json
import random
from dataclasses import replace

import openpyxl
import pandas
import pytest

import gpupricer as gp
from gpupricer.book import bulk, valuation
from gpupricer.book.reading import decoding
from gpupricer.fusion import jit
from tests.truth import black_scholes

HEADER = ["id", "type", "strike", "expiry", "valuation_date", "spot", "vol", "rate"]
ROWS = [
    ["Zoë", "call", "1234.5", "2027-04-03", "2026-12-20", "1200", "0.2", "0.035"],
    ["b", "put", "0.125", "2028-01-05", "2026-12-20", "0.1", "0.3", "-0.01"],
]
PRICES = [
    black_scholes("call", 1200, 1234.5, 104 / 365, 0.2, 0.035),
    black_scholes("put", 0.1, 0.125, 381 / 365, 0.3, -0.01),
]
CLEAN = "".join(",".join(row) + "\n" for row in [HEADER, *ROWS])
EUROPEAN = CLEAN.replace(",", ";").replace("1234.5", "1 234.5").replace(".", ",").replace("1200", "1.200")
TRADE = {"type": "call", "strike": 100, "maturity": 1, "spot": 100, "vol": 0.2, "rate": 0.03}


def workbook(*sheets):
    book = openpyxl.Workbook()
    for rows in sheets:
        sheet = book.create_sheet()
        for row in rows:
            sheet.append(row)
    book.save(file := io.BytesIO())
    return file.getvalue()


def typed(row):
    return [*row[:2], float(row[2]), *map(datetime.datetime.fromisoformat, row[3:5]), *map(float, row[5:])]


def priced(data, **options):
    return gp.price_book(io.BytesIO(data.encode() if isinstance(data, str) else data), **options)


FILES = {
    "clean": CLEAN,
    "byte-order mark and CRLF": CLEAN.replace("\n", "\r\n").encode("utf-8-sig"),
    "UTF-16 with tabs": CLEAN.replace(",", "\t").encode("utf-16"),
    "UTF-16 with no mark": CLEAN.encode("utf-16-be"),
    "Windows code page": CLEAN.encode("cp1252"),
    "decimal commas": "sep=;\n" + EUROPEAN,
    "title and gaps": "Desk book, December\n\n" + CLEAN.replace("\nb", "\n,,,\n\nb") + "\n\n",
    "capitals and spaces": CLEAN.replace("valuation_date", "Valuation Date")
    .replace(",", " , ")
    .replace("call", "C")
    .replace("0.2 ", "20%"),
    "day first": CLEAN.replace("2027-04-03", "03/04/2027").replace("2026-12-20", "20/12/2026"),
    "month first": CLEAN.replace("2027-04-03", "04/03/2027").replace("2026-12-20", "12/20/2026"),
    "saved from pandas": pandas.read_csv(io.StringIO(CLEAN)).to_csv(),
    "JSON": json.dumps([dict(zip(HEADER, row, strict=True)) for row in ROWS]),
    "JSON lines": "\n".join(json.dumps(dict(zip(HEADER, row, strict=True))) for row in ROWS),
    "xlsx": workbook([["Notes"]], [["Desk book"], [], HEADER, *map(typed, ROWS)]),
}


@pytest.mark.parametrize("name", FILES)
def test_every_form_gives_the_same_prices(name):
    results = priced(FILES[name])
    assert [result.price for result in results] == pytest.approx(PRICES, rel=1e-12)
    assert [result.id for result in results] == ["Zoë", "b"]
    assert bool(results[0].warnings) == (name == "Windows code page")


def test_dataframes_in_and_out():
    frame = pandas.DataFrame(map(typed, ROWS), columns=HEADER).assign(Desk=["A", None], dividend=float("nan"))
    table = gp.to_frame(gp.price_book(frame.set_index("id"), keep="desk", greeks=True))
    assert list(table.price) == pytest.approx(PRICES)
    assert (table.id["Zoë"], table.Desk["Zoë"], table.delta["b"] < 0) == ("Zoë", "A", True)


def test_an_option_settles_what_the_file_does_not():
    text = "type;strike;expiry;valuation_date;spot;vol;rate\ncall;1,234;03/04/2027;02/01/2027;1234;20%;0\n"
    [unsettled] = priced(text)
    assert all(part in unsettled.error for part in ("row 2", "strike", "--decimal", "expiry", "--date-order"))
    [settled] = priced(text, decimal="point", date_order="dmy")
    assert settled.price == pytest.approx(black_scholes("call", 1234, 1234, 91 / 365, 0.2, 0))


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (CLEAN.replace("rate", "rate,divident").replace("035", "035,0.02"), "row 2.*divident.*dividend"),
        (CLEAN.replace("1234.5", "1,234.5"), "row 2.*no heading"),
        (CLEAN.replace("rate", "rate,dividend").replace("035", "035,#N/A"), "row 2.*dividend"),
        ('[{"type": "call", "strike": 1, "strike": 2}]', "row 1.*strike.*twice"),
        ("[3]", "row 1.*not a trade"),
        (
            'product,type,strike,maturity,spot,vol,rate,correlation\nbest_of,call,100,1,"100,100",0.2,0.01,0',
            r"row 2.*spot.*100\|",
        ),
        (workbook([[*HEADER, "dividend"], [*typed(ROWS[0]), "=1/50"]]), "row 2.*I2.*no saved value"),
    ],
    ids=["misspelt", "unquoted comma", "unknown value", "repeated key", "no object", "list with commas", "formula"],
)
def test_nothing_is_dropped_in_silence(data, message):
    result = priced(data)[0]
    assert result.price is None
    assert pandas.Series([result.error]).str.match(message)[0], result.error


@pytest.mark.parametrize(
    ("data", "message"),
    [
        ("", "empty"),
        ("1,2,3\n4,5,6", "no header"),
        (CLEAN.replace("id", "Vol", 1), "two columns"),
        (CLEAN.replace("Zoë", '"Zoë'), "quote"),
        ("dividend,0.02\n" + CLEAN, "above the header"),
        ('[{"type": "call",]', "not valid JSON"),
        ("[" * 100_000, "not valid JSON"),
        (b"PK\x03\x04junk", "xlsx"),
        (workbook([HEADER, ROWS[0]], [HEADER, ROWS[1]]), "FILE.xlsx:Sheet1"),
    ],
    ids=lambda value: value if isinstance(value, str) and len(value) < 17 else "",
)
def test_an_unreadable_book_raises(data, message):
    with pytest.raises(gp.InputError, match=message):
        priced(data)


def test_limits_are_checked_before_reading(tmp_path, monkeypatch):
    with (tmp_path / "huge.csv").open("wb") as file:
        file.truncate(decoding.MAX_BYTES + 1)
    with pytest.raises(gp.InputError, match="512 MiB"):
        gp.price_book(tmp_path / "huge.csv")
    monkeypatch.setattr(decoding, "MAX_ROWS", 1)
    with pytest.raises(gp.InputError, match="limit of 1 rows"):
        priced(CLEAN)


def test_a_long_book_has_the_bits_and_the_errors_of_its_rows_alone(monkeypatch):
    draw = random.Random(0).uniform
    book = [
        TRADE | {"strike": draw(50, 150), "vol": draw(0, 0.5), "product": ("vanilla", "digital")[n % 2]}
        for n in range(1500)
    ]
    for position, change in (
        (3, {"vol": 20.0}),
        (700, {"maturity": 0}),
        (702, {"spot": float("nan")}),
        (1201, {"spot": [1, 2]}),
    ):
        book[position] |= change
    built, build = [], valuation.split_quote
    monkeypatch.setattr(valuation, "split_quote", lambda fields, *more: built.append(fields) or build(fields, *more))
    together = gp.price_book(book)
    assert len(built) < 500
    monkeypatch.setattr(bulk, "_FEWEST_ROWS", 10**9)
    assert [(r.id, r.price, r.error, r.method) for r in together] == [
        (r.id, r.price, r.error, r.method) for r in gp.price_book(book)
    ]
    assert sum(bool(result.error) for result in together) == 3


MARKET = {
    "A": {"spot": 100, "vol": 0.2, "rate": 0.03, "dividend": 0},
    "B": {"spot": 90, "vol": "25%", "rate": "2%", "dividend": 0.01},
}
ODD_CELLS = {
    "strike": ["x", -1, None],
    "expiry": ["3M", "2020-01-01", "2026-12-19 16:00", None],
    "maturity": [45],
    "valuation_date": ["2026-12-17", "x", None],
    "underlying": ["A|B", "Z", "A270115C00100000", None],
    "vol": [0, 3, "300%", "0.5:0.2|1:0.3"],
    "rate": [0.3, "x"],
    "quantity": ["lots", -3, -4, None],
    "side": ["hold", None],
    "multiplier": [0, None],
    "quote": [1e9, "x"],
    "exercise": ["american"],
    "barrier": [80],
    "dividend": ["x", 0.02],
    "Desk": ["Sell", None],
}


def mixed_book(count):
    rng = random.Random(1)
    book = [
        {"id": f"T{n}", "underlying": rng.choice("AB"), "type": rng.choice("CP"), "strike": rng.uniform(92, 98)}
        | {"expiry": f"2027-0{rng.randint(5, 9)}-15", "valuation_date": "2026-12-18", "Desk": rng.choice("xyz")}
        | {"quantity": rng.randint(1, 9), "side": rng.choice(["buy", "sell"]), "multiplier": rng.choice([10, 100])}
        | ({"quote": rng.uniform(11, 14)} if n % 2 else {})
        for n in range(count)
    ]
    # Early rows, since a row that is not valid sends its neighbours to be priced one by one.
    for name, cells in ODD_CELLS.items():
        for cell in cells * 2:
            book[rng.randrange(count // 10)][name] = cell
    return book


@pytest.mark.parametrize("overrides", [{}, {"multiplier": 100, "valuation_date": "2026-12-18"}])
def test_a_mixed_book_gives_by_column_what_each_row_gives_alone(overrides, monkeypatch):
    book, options = mixed_book(1200), {"market": MARKET, "keep": ["Desk", "barrier", "dividend"], "greeks": True}
    built, build = [], valuation.split_quote
    monkeypatch.setattr(valuation, "split_quote", lambda fields, *more: built.append(fields) or build(fields, *more))
    together = gp.price_book(book, **options, **overrides)
    assert len(built) < len(book) / 2
    assert 20 < sum(bool(result.error) for result in together) < 100
    blank = dict.fromkeys(name for row in book for name in row)
    for number in [*range(120), *range(120, 1200, 11)]:
        [alone] = gp.price_book([blank | book[number]], **options, **overrides)
        error = alone.error and alone.error.replace("row 1:", f"row {number + 1}:", 1)
        assert replace(together[number], seconds=0) == replace(alone, seconds=0, error=error)


def test_results_share_no_list_and_no_dict():
    first, second, *_ = gp.price_book([TRADE] * 200, greeks=True)
    assert not any(getattr(first, name) is getattr(second, name) for name in ("warnings", "extra", "greeks"))


def test_rows_with_the_same_market_or_method_share_one_object(monkeypatch):
    seen, price_trades = [], valuation.price_trades
    monkeypatch.setattr(valuation, "price_trades", lambda own, run: seen.extend(own.values()) or price_trades(own, run))
    basket = TRADE | {"product": "basket", "correlation": 0.5, "paths": 1024}
    book = [basket | {"strike": 90 + n, "spot": [100, 90 + n % 2]} for n in range(6)]
    # Only a percentage that is written out may be so high.
    results = gp.price_book([*book, TRADE | {"vol": "600%"}, TRADE | {"vol": 6.0}])
    assert [len({id(trade[part]) for trade in seen[:6]}) for part in (1, 2)] == [2, 1]
    assert [bool(result.error) for result in results[6:]] == [False, True]


def test_like_trades_compile_once_and_do_not_feel_each_other():
    asian = TRADE | {"product": "asian", "type": "put", "paths": 2500}
    book = [asian | {"spot": 90 + n, "fixings": 5 + n % 3, "maturity": 1 + n / 9, "seed": n} for n in range(24)]
    before = jit.compiled_count()
    together = gp.price_book([*book, asian | {"fixings": 5, "spot": 1e300}, TRADE])
    assert jit.compiled_count() - before <= 1
    assert [result.price for result in together[:24:5]] == [gp.price_book([trade])[0].price for trade in book[::5]]


def test_a_result_reads_well_in_a_notebook():
    [result] = gp.price_book([TRADE | {"id": "<b>", "paths": 4096}])
    assert "&lt;b&gt;" in result._repr_html_()
    assert f"{result.price:.3f} +- {result.stderr:.3f}" in repr(result)
