"""Books that are frames, Parquet files or records, and the index that results bring back."""

import io
from decimal import Decimal

import numpy as np
import pandas
import polars
import pyarrow
import pytest

import gpupricer as gp
from tests.book.books import PLAIN, TRADE, WITH_YIELD, one, priced
from tests.truth import black_scholes


def frame_of(rows):
    strikes = np.random.default_rng(0).permutation(rows) + 50.0
    frame = pandas.DataFrame(TRADE | {"strike": strikes})
    return frame, lambda book: [black_scholes("call", 100, strike, 1, 0.2, 0.03) for strike in book.strike]


ARRANGEMENTS = {
    "sorted": lambda frame: frame.sort_values("strike"),
    "filtered": lambda frame: frame[frame.strike % 2 == 0],
    "repeated": lambda frame: pandas.concat([frame, frame[::-1]]),
    "named": lambda frame: frame.rename_axis("line")[::-1],
    "by id": lambda frame: frame.assign(id=frame.strike.astype(str)).set_index("id", drop=False),
    "two levels": lambda frame: frame.assign(desk="A").set_index(["desk", "type"], append=True)[::-1],
}


@pytest.mark.parametrize("rows", [5, 300])
@pytest.mark.parametrize("name", ARRANGEMENTS)
def test_prices_assigned_to_a_frame_land_on_their_trades(name, rows):
    frame, truth = frame_of(rows)
    book = ARRANGEMENTS[name](frame)
    table = gp.to_frame(gp.price_book(book))
    assert table.index.equals(book.index)
    assert list(book.assign(price=table.price).price) == pytest.approx(truth(book))
    assert len(table.sort_values("id")) == len(book)


def test_labels_follow_results_past_blank_rows_failures_and_reordering():
    frame, truth = frame_of(4)
    book = frame.reindex([3, 9, 1, 0, 2])
    book.loc[0, "vol"] = -1
    table = gp.to_frame(gp.price_book(book)[:0:-1])
    assert list(table.index) == [2, 0, 1]
    assert list(table.price[[1, 2]]) == pytest.approx(truth(frame.loc[[1, 2]]))


def test_other_results_are_numbered_from_0():
    book = frame_of(2)[0][::-1]
    for results in (gp.price_book([TRADE] * 2), gp.sweep(book, {"spot": [1]}), [gp.price_book(book)[0], one()]):
        assert list(gp.to_frame(results).index) == [0, 1]


FORMS = {
    "CSV with its index": lambda frame: io.StringIO(frame.to_csv()),
    "CSV saved twice": lambda frame: io.StringIO(pandas.read_csv(io.StringIO(frame.to_csv())).to_csv()),
    "index reset": lambda frame: frame.reset_index(),
    "Parquet": lambda frame: io.BytesIO(frame.to_parquet()),
    "Arrow": pyarrow.Table.from_pandas,
    "Arrow stream": lambda frame: pyarrow.Table.from_pandas(frame).to_reader(),
    "Polars": polars.from_pandas,
    "lazy Polars": lambda frame: polars.from_pandas(frame).lazy(),
    "records": lambda frame: frame.to_dict("records"),
}


@pytest.mark.parametrize("name", FORMS)
def test_every_kind_of_frame(name):
    frame, truth = frame_of(5)
    dates = {"valuation_date": pandas.Timestamp("2026-12-18"), "expiry": pandas.Timestamp("2027-12-18")}
    book = frame.assign(**dates, dividend=np.nan).sort_values("strike")
    book.loc[:, "maturity"], book.loc[2, "expiry"] = 1, pandas.NaT
    book["maturity"] = book.maturity.where(book.expiry.isna())
    assert [result.price for result in gp.price_book(FORMS[name](book))] == pytest.approx(truth(book))


def test_a_damaged_parquet_file():
    with pytest.raises(gp.InputError, match="Parquet"):
        priced(b"PAR1junk")


@pytest.mark.parametrize("absent", ["-", "N/A", float("nan"), np.float32("nan"), pandas.NaT, pandas.NA, Decimal("NaN")])
def test_what_stands_for_an_absent_field(absent):
    names = ("id", "dividend", "exercise", "expiry", "barrier", "fixings", "paths", "quantity", "notes")
    assert one(**dict.fromkeys(names, absent)).price == pytest.approx(PLAIN)
    assert "strike is missing" in one(strike=absent).error


def test_numbers_of_other_types():
    numbers = {"strike": Decimal(100), "spot": [Decimal(100)], "dividend": Decimal("0.04"), "maturity": np.int64(1)}
    assert one(**numbers).price == pytest.approx(WITH_YIELD)
