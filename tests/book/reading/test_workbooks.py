"""What a sheet shows and its cells do not hold: formulas, formats, merges and hidden rows."""

import datetime
import io
import zipfile

import openpyxl
import pytest

from tests.book.books import PLAIN, TRADE, WITH_YIELD, priced

HEADER, ROW = [*TRADE, "dividend"], [*TRADE.values(), 0.04]


def saved(*rows, merges=(), formats=(), hidden=(), edits=()):
    """`edits` are replacements in the XML, for what only other programs write."""
    book = openpyxl.Workbook()
    for row in rows:
        book.active.append(row)
    for cells in merges:
        book.active.merge_cells(cells)
    for cell, number_format in formats:
        book.active[cell].number_format = number_format
    for place in hidden:
        book.active.row_dimensions[place].hidden = True
    book.save(file := io.BytesIO())
    with zipfile.ZipFile(file) as source, zipfile.ZipFile(edited := io.BytesIO(), "w") as target:
        for name in source.namelist():
            part = source.read(name).replace(b"<v />", b"<v></v>").replace(b"<v/>", b"<v></v>")
            for old, new in edits:
                part = part.replace(old, new)
            target.writestr(name, part)
    return edited.getvalue()


def test_a_formula_saved_as_0_counts_only_if_it_was_computed():
    rows, zero = (HEADER, [*ROW[:-1], "=F2-0.03"]), (b"<v></v>", b"<v>0</v>")
    assert "G2 has no saved value" in priced(saved(*rows, edits=[zero]))[0].error
    assert priced(saved(*rows, edits=[zero, (b'fullCalcOnLoad="1"', b"")]))[0].price == pytest.approx(PLAIN)
    assert priced(saved(*rows, edits=[(b"<v></v>", b"<v>0.04</v>")]))[0].price == pytest.approx(WITH_YIELD)


def test_a_kept_formula_with_no_value_costs_only_itself():
    [result] = priced(saved([*HEADER, "Notional"], [*ROW, "=B2*10"]), keep="Notional")
    assert (result.price, result.extra) == (pytest.approx(WITH_YIELD), {"Notional": None})
    assert "H2" in result.warnings[0]


def test_a_cell_merged_down_serves_each_trade_and_makes_no_new_one():
    results = priced(saved(HEADER, ROW, ROW[:-1], [], ROW[:-1], ROW[:-1], merges=["G2:G5"]))
    assert [result.price for result in results] == pytest.approx([WITH_YIELD] * 3 + [PLAIN])


def test_a_cell_merged_across_fields_is_refused():
    assert "F2:G2 are merged" in priced(saved(HEADER, ROW, merges=["F2:G2"]))[0].error


def test_title_bands_and_a_date_above_the_header():
    today, expiry = datetime.datetime(2026, 12, 18), datetime.datetime(2027, 12, 18)
    rows = [["Valuation date", None, today], ["type", "Product", None, "Model"], HEADER, [*ROW[:2], expiry, *ROW[3:]]]
    [result] = priced(saved(*rows, merges=["A1:B1", "A2:A3", "B2:C2", "D2:G2"]))
    assert (result.price, result.warnings) == (pytest.approx(WITH_YIELD), [])


def test_percent_formats():
    rows = HEADER, ["call", 0.95, *ROW[2:]], [*ROW[:-1], 4], [*ROW[:4], 5.5, *ROW[5:]]
    strike, quoted, large = priced(saved(*rows, formats=[("B2", "0%"), ("G3", '0.0"%"'), ("E4", "0.00%")]))
    assert "strike = 95% is a percentage" in strike.error
    assert quoted.price == pytest.approx(WITH_YIELD)
    assert (large.error, large.warnings) == (None, [])


def test_a_hidden_row_is_priced_with_a_warning():
    shown, hidden = priced(saved(HEADER, ROW, [], ROW, hidden=[3, 4]))
    assert [shown.price, hidden.price] == pytest.approx([WITH_YIELD] * 2)
    assert (shown.warnings, "row 4 is hidden" in hidden.warnings[0]) == ([], True)
